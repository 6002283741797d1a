"""What post-estimation asks of a results object, and how it picks methods and subgroups."""

from collections.abc import Hashable
from typing import Self

import pandas as pd

from cearegress._arguments import check_choice, listing
from cearegress._arrays import Seed
from cearegress.data.checks import as_term
from cearegress.data.subgroups import By, by_columns
from cearegress.decision.arm_means import ArmMeans
from cearegress.exceptions import CEAError, DesignWarning, warn
from cearegress.inference.estimates import Scalar
from cearegress.inference.intervals import (
    BOOTSTRAP_METHODS,
    RATIO_ONLY_METHODS,
    STUDENTISED_METHODS,
    WALD_METHODS,
)
from cearegress.report.description import Description

DEFAULT_REPS = 2000
ANALYTIC_METHODS = (*WALD_METHODS, "fieller", "exact")


class Source:
    """A supplier of arm means."""

    @property
    def _description(self) -> Description:
        raise NotImplementedError

    @property
    def _methods(self) -> tuple[str, ...]:
        """The interval methods on offer."""
        raise NotImplementedError

    @property
    def _posterior(self) -> bool:
        raise NotImplementedError

    @property
    def _joint(self) -> bool:
        """Whether the covariance between cost and effect is known."""
        return True

    def _separately(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self._joint else table.drop(columns="covariance")

    def _profiled(self, means: ArmMeans) -> ArmMeans:
        """The means with their likelihood-ratio test."""
        raise NotImplementedError

    def _arm_means(self, by: tuple[Hashable, ...], studentised: bool = False) -> ArmMeans:
        """The means by subgroup; if ``studentised``, each draw has its own covariance."""
        raise NotImplementedError

    def _fullest_means(self, by: tuple[Hashable, ...]) -> ArmMeans:
        """The means with all that can still be known about their draws."""
        raise NotImplementedError

    def _groupings(self) -> list[tuple[Hashable, ...]]:
        """The ``by`` values worth keeping when the patients' data are not, ``()`` first."""
        raise NotImplementedError

    def _parameters(self, method: str) -> dict[str, Scalar]:
        """Each parameter, with whatever ``method`` needs."""
        raise NotImplementedError

    def _resampled(
        self, reps: int | None, rng: Seed, n_jobs: int | None, progress: bool | None
    ) -> Self:
        """Results that carry replicates: these, unless ``reps`` or ``rng`` asks for new ones."""
        raise NotImplementedError

    def _default_method(self, ratio: bool) -> str:
        return "credible" if self._posterior else "fieller" if ratio else "wald"

    def _for_method(
        self,
        method: str | None,
        ratio: bool,
        reps: int | None,
        rng: Seed,
        n_jobs: int | None,
        progress: bool | None,
    ) -> tuple[Self, str]:
        """Check the method, and return it with results that can give it."""
        offered = [name for name in self._methods if ratio or name not in RATIO_ONLY_METHODS]
        method = self._default_method(ratio) if method is None else method
        if check_choice("method", method, offered) in BOOTSTRAP_METHODS:
            return self._resampled(reps, rng, n_jobs, progress), method
        if reps is not None or rng is not None:
            raise CEAError(
                f"reps and rng have no effect on method={method!r}. "
                "Choose a bootstrap method, such as method='percentile', or leave them out."
            )
        return self, method

    def _grouped(
        self, by: By, method: str = "wald", compared: bool = True, joint: bool = True
    ) -> ArmMeans:
        """The means by subgroup, with a warning if the model cannot tell the subgroups apart.

        The caller says whether it will compare arms, and whether it combines cost with effect.
        """
        if joint and not self._joint:
            raise CEAError(
                "This fit has no covariance between cost and effect, so it cannot combine them. "
                "Fit again with the default cov_type."
            )
        names = by_columns(by)
        means = self._arm_means(names, method in STUDENTISED_METHODS)
        means = self._profiled(means) if method == "profile" else means
        if not names:
            return means
        if not compared or len(means.arms) == 1:
            names = tuple(name for name in names if name not in self._description.covariates)
        if problem := self._fixed_effect_problem(names):
            warn(problem, DesignWarning)
        for place, name in enumerate(means.by):
            levels = {group[place] for group in means.groups}
            if name in self._description.slopes and len(levels) > 2:
                warn(
                    f"{name!r} is a number in the formulas, so its {len(levels)} subgroups follow "
                    "a fitted trend, and a subgroup test is a test of that trend. "
                    f"Write C({as_term(name)}) to let each have its own treatment effect.",
                    DesignWarning,
                )
        return means

    def _fixed_effect_problem(self, names: tuple[Hashable, ...]) -> str | None:
        description = self._description
        fixed = [name for name in names if name not in description.modifiers]
        if not fixed:
            return None
        terms = " + ".join(map(as_term, fixed))
        subject = "the means"
        if description.treatment is not None:
            subject = "the treatment effect"
            terms = (
                f"{as_term(description.treatment)} * {terms if len(fixed) == 1 else f'({terms})'}"
            )
        better = {key: f"{text} + {terms}" for key, text in description.formulas.items()}
        advice = f"Fit the formulas {better}" if better else f"Use from_formula, with {terms}"
        return (
            f"No formula lets {subject} vary with {listing(fixed)}, so these subgroups can "
            f"differ only through other covariates. {advice}, dropping any term that it repeats."
        )
