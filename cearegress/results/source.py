"""What post-estimation asks of a results object, and how it picks methods and subgroups."""

from collections.abc import Hashable, Sequence
from typing import Self

import pandas as pd

from cearegress._arguments import check_choice, listing
from cearegress._arrays import Seed
from cearegress.data.checks import as_term
from cearegress.data.formula import OUTCOMES
from cearegress.data.subgroups import By, by_columns
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.labels import cell_names
from cearegress.exceptions import CEAError, DesignWarning, MisfitWarning, warn
from cearegress.inference.combinations import Scalar
from cearegress.inference.intervals import (
    BOOTSTRAP_METHODS,
    RATIO_ONLY_METHODS,
    STUDENTISED_METHODS,
)
from cearegress.report.description import Description

DEFAULT_REPS = 2000


class Source:
    """The interface through which every table gets its arm means, whatever the model."""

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
        """The means, with each replicate's own covariance if that can still be computed."""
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
        """The means by subgroup, with a warning wherever the model cannot be trusted for them.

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
        compared = compared and len(means.arms) > 1
        if means.unknown is not None and means.unknown[..., int(compared)].any():
            warn(means.unknown_note, DesignWarning)
        # Where the formulas are at fault, a second warning about misfit would add nothing.
        for problem in (problems := self._design_problems(means, compared) if names else []):
            warn(problem, DesignWarning)
        for note in () if problems else means.misfit or ():
            warn(note, MisfitWarning)
        return means

    def _design_problems(self, means: ArmMeans, compared: bool) -> list[str]:
        """Why the formulas, or the patients, cannot give each subgroup its own results."""
        description = self._description
        names = tuple(name for name in means.by if compared or name not in description.covariates)
        problem = self._fixed_effect_problem(names) or self._one_sided_problem(means.by, compared)
        problems = [problem] if problem else []
        for place, name in enumerate(means.by):
            levels = {group[place] for group in means.groups}
            if name in description.slopes and len(levels) > 2:
                problems.append(
                    f"{name!r} is a number in the formulas, so its {len(levels)} subgroups follow "
                    "a fitted trend, and a subgroup test is a test of that trend. "
                    f"Write C({as_term(name)}) to let each have its own treatment effect."
                )
        if not problems and means.counts is not None and not means.counts.all():
            empty = [(arm, group) for arm, group in means.cells() if not means.counts[group, arm]]
            where = cell_names(means.arms, means.by, means.groups, empty)
            problems.append(
                f"There is no patient in {where}, so the results there rest on "
                "the formulas alone. Merge the subgroup with another."
            )
        return problems

    def _fixed_effect_problem(self, names: tuple[Hashable, ...]) -> str | None:
        description = self._description
        fixed = [name for name in names if name not in description.modifiers]
        if not fixed:
            return None
        subject = "the means" if description.treatment is None else "the treatment effect"
        return (
            f"No formula lets {subject} vary with {listing(fixed)}, so these subgroups can "
            f"differ only through other covariates. {self._better_formulas(fixed, OUTCOMES)}"
        )

    def _one_sided_problem(self, names: tuple[Hashable, ...], compared: bool) -> str | None:
        """Whether one equation tells the subgroups apart and the other does not."""
        description = self._description
        kinds = {"its increment": description.modifiers_of}
        kinds |= {} if compared else {"its mean": description.covariates_of}
        for subject, columns in kinds.items():
            for key, other in (OUTCOMES, OUTCOMES[::-1]) if columns else ():
                assert columns is not None
                if fixed := [n for n in names if n in columns[other] and n not in columns[key]]:
                    return (
                        f"The {key} formula does not let {subject} vary with {listing(fixed)}, "
                        f"although the {other} formula does. Any real difference in {key} is "
                        f"missed, and can leak into the {other}, so net benefit by subgroup may "
                        f"even have the wrong sign. {self._better_formulas(fixed, [key])}"
                    )
        return None

    def _better_formulas(self, names: Sequence[Hashable], outcomes: Sequence[str]) -> str:
        description, terms = self._description, " + ".join(map(as_term, names))
        if description.treatment is not None:
            terms = terms if len(names) == 1 else f"({terms})"
            terms = f"{as_term(description.treatment)} * {terms}"
        better = {
            key: f"{text} + {terms}" if key in outcomes else text
            for key, text in description.formulas.items()
        }
        advice = f"Fit the formulas {better}" if better else f"Use from_formula, with {terms}"
        return f"{advice}, dropping any term that it repeats."
