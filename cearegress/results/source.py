"""What post-estimation asks of a results object, and how it picks methods and subgroups."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import pandas as pd

from cearegress._arguments import check_choice, listing
from cearegress._arrays import Array, Seed
from cearegress.data.checks import as_term
from cearegress.data.fixed_values import numeric_covariate
from cearegress.data.formula import OUTCOMES
from cearegress.data.subgroups import By, by_columns
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.coverage import CellMoments
from cearegress.decision.labels import cell_names
from cearegress.estimation.model_core import ModelCore
from cearegress.exceptions import CEAError, CoverageWarning, DesignWarning, MisfitWarning, warn
from cearegress.inference.combinations import Scalar
from cearegress.inference.intervals import (
    ANALYTIC_METHODS,
    ANDERSON_RUBIN,
    BOOTSTRAP_METHODS,
    RATIO_ONLY_METHODS,
    SMALL_SAMPLE,
    STUDENTISED_METHODS,
)
from cearegress.report.description import Description
from cearegress.results.coverage_check import Asked, coverage_problem, modifier_problem

DEFAULT_REPS = 2000
# With more patients, no value of a modifier is short of them, and the check would be slow.
_MOST_JUDGED = 10_000

Grid = dict[Hashable, tuple[float, ...]]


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

    def _moments(self, by: tuple[Hashable, ...]) -> CellMoments | None:
        """What predicts the coverage of intervals, if it is known."""
        return self._arm_means(by).moments

    def _small_sample(self, by: tuple[Hashable, ...]) -> ArmMeans:
        """The means by subgroup, with the corrections of the small-sample method."""
        if (found := self._arm_means(by).small_sample) is None:
            raise CEAError(f"These estimates hold no small-sample corrections for by={list(by)}.")
        return found

    def _model_for(self, purpose: str) -> ModelCore:
        """The model, or that of the first imputation."""
        raise CEAError(f"{purpose} needs the patients' data. Ask the fitted results for it.")

    def _means_at(self, by: tuple[Hashable, ...], at: Grid, method: str) -> ArmMeans:
        """The means by subgroup, with everybody given each of these values in turn."""
        raise NotImplementedError

    def _with_factor(self, name: Hashable, cuts: Any, method: str) -> tuple[Self, Hashable]:
        """The results of a refit with the arm's interaction with a factor, and its column."""
        raise CEAError("subgroups needs the patients' data. Ask the fitted results for it.")

    def _public(self) -> Any:
        """These results as users get them."""
        return self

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
        if ANDERSON_RUBIN in self._methods:
            return ANDERSON_RUBIN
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
        if method == SMALL_SAMPLE and method not in offered:
            raise CEAError(
                f"method={method!r} needs a frequentist fit to the patients' data, such as "
                f"SURRatioModel's. These results offer {listing(offered)}."
            )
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
        if method == SMALL_SAMPLE:
            means = self._small_sample(names)
        else:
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

    def _judged(self, by: By, method: str, asked: Asked) -> ArmMeans:
        """`_grouped` for a table of intervals, with a warning if they will not hold their level."""
        means = self._grouped(by, method, asked.compared, asked.joint)
        self._coverage_notes(means, method, asked)
        return means

    def _along(self, by: By, at: Grid, method: str, wtp: Array) -> ArmMeans:
        """`_judged` for net benefit at fixed values of covariates."""
        model, names = self._model_for("at="), by_columns(by)
        if self._description.estimand:
            raise CEAError(
                "These means are not averaged predictions, so they cannot be moved to fixed "
                "values. Cut the covariate into bands, with subgroups(cuts=)."
            )
        if method == "profile":
            raise CEAError("at= has no profile intervals. Use 'small-sample', or a bootstrap.")
        base, means = self._grouped(names, method), self._means_at(names, at, method)
        if means.unknown is not None and base.unknown is None:
            warn(means.unknown_note, DesignWarning)
        if problem := self._fixed_effect_problem((*at,)) or self._one_sided_problem((*at,), True):
            warn(problem, DesignWarning)
        for name, values in at.items():
            column = numeric_covariate(model.layout, model.patients, name)
            if beyond := [value for value in values if not column.min() <= value <= column.max()]:
                warn(
                    f"The patients' {name!r} runs from {column.min():g} to {column.max():g}, so "
                    f"the results at {listing(beyond, 4)} rest on the formulas alone.",
                    DesignWarning,
                )
        judged = method in ANALYTIC_METHODS and SMALL_SAMPLE in self._methods
        if not judged or model.nobs > _MOST_JUDGED:
            self._coverage_notes(base, method, Asked(wtp=wtp))
        elif problem := modifier_problem(means, self._means_at(names, at, SMALL_SAMPLE), wtp):
            self._warn_of_coverage(problem)
        return means

    def _coverage_notes(self, means: ArmMeans, method: str, asked: Asked) -> list[str]:
        # Subgroups that the formulas tie together do not rest on their own patients alone.
        if method == SMALL_SAMPLE or (means.by and self._design_problems(means, asked.compared)):
            return []
        moments = self._moments(means.by)
        if not moments or not (problem := coverage_problem(means, moments, asked, method)):
            return []
        return [self._warn_of_coverage(problem)]

    def _warn_of_coverage(self, problem: str) -> str:
        model = "" if SMALL_SAMPLE in self._methods else " on a fit of SURRatioModel"
        return warn(f"{problem} Use method={SMALL_SAMPLE!r}{model}.", CoverageWarning)

    def _test_method(self, method: str | None) -> str:
        """The method of a joint test, or of probabilities: with the corrections or without."""
        if method is None or check_choice("method", method, ("wald", SMALL_SAMPLE)) == "wald":
            return "wald"
        return self._for_method(method, False, None, None, None, None)[1]

    def _design_problems(self, means: ArmMeans, compared: bool) -> list[str]:
        """Why the formulas, or the patients, cannot give each subgroup its own results."""
        if (description := self._description).estimand:
            return []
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
        if not fixed or description.estimand:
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
