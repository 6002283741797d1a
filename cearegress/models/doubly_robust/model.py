"""The model for arms that were not randomised."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice, check_count, check_number, listing, strict_keywords
from cearegress._arrays import Array
from cearegress.data.censoring import CensoringColumns, CensoringPlan
from cearegress.data.follow_up import Censoring
from cearegress.data.formula import OUTCOMES, Formula, with_equations
from cearegress.data.from_formula import chosen_rows
from cearegress.data.interactions import Modifier
from cearegress.data.sample import Sample
from cearegress.data.subgroups import find_subgroups
from cearegress.estimation.censoring import CensoredArm, CensoredSample
from cearegress.estimation.estimator import Solution
from cearegress.estimation.families import Family, GLMOptions, QuasiFamily, describe_family
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.quasi_likelihood import GLMEstimator
from cearegress.estimation.weighted_regression import IPCWEstimator
from cearegress.exceptions import CEAError, ConvergenceError, FormulaError, OverlapWarning, warn
from cearegress.models.base import FrequentistModel
from cearegress.models.doubly_robust import diagnostics, interacting
from cearegress.models.doubly_robust.estimator import WeightingEstimator
from cearegress.models.doubly_robust.propensity import Logit, Tilt
from cearegress.models.doubly_robust.records import (
    ESTIMANDS,
    PROPENSITY,
    WeightingDetails,
    WeightingOptions,
)
from cearegress.models.doubly_robust.results import DoublyRobustCEResults
from cearegress.models.doubly_robust.trimming import trimmed
from cearegress.results.wrapper import CEResultsWrapper

_LINEAR = describe_family("family", "gaussian")


def _refuse_weights(weights: Any, treatment: Any) -> None:
    if treatment is None:
        raise CEAError("This model compares arms, so name their column as treatment=.")
    if weights is not None:
        raise CEAError(
            "This model estimates its own weights, and its intervals are not known to hold with "
            "sampling weights as well. Leave out weights=."
        )


def _options(
    sample: Sample, plan: CensoringPlan, estimand: str, treated: Any, cost: Any, effect: Any
) -> WeightingOptions:
    layout, estimand = sample.layout, check_choice("estimand", estimand, ESTIMANDS)
    if treated is not None and estimand != "att":
        raise CEAError("treated= names the arm that estimand='att' describes. Leave it out.")
    if estimand == "att" and treated not in (*layout.arms, *[None] * (len(layout.arms) == 2)):
        raise CEAError(
            f"Say whose patients the ATT describes: treated= one of {listing(layout.arms)}."
        )
    for product in layout.equations[PROPENSITY].products:
        if any(layout.treatment in layout.factors[code].columns for code in product.codes):
            raise FormulaError(
                f"The propensity formula holds the arm {layout.treatment!r}, which is what it "
                "predicts. List only the confounders, as in propensity='~ age + sex'."
            )
    families = GLMOptions(
        describe_family("cost_family", cost), describe_family("effect_family", effect)
    )
    if plan.by_time and families != GLMOptions(_LINEAR, _LINEAR):
        raise CEAError(
            "Censored outcomes are modelled by linear regressions. Leave out the family."
        )
    target = 1 if treated is None else layout.arms.index(treated)
    return WeightingOptions(estimand, target, families, plan)


class DoublyRobustCEModel(FrequentistModel):
    """Propensity weighting of cost and effect, with or without outcome regressions.

    For arms that were not randomised. The augmented estimator (AIPW) is consistent if either the
    model of the arms or the models of the outcomes are right. Both forms assume that every
    confounder is among the covariates, and that every patient could have had every arm.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog : array_like of shape (patients, 2)
        Cost, then effect.
    exog : array_like or dict, optional
        The design of both outcome models, or a dict of two with the keys "cost" and "effect". Each
        must include a constant; the default is a constant alone.
    treatment : array_like, str or int
        Each patient's arm, or the name or position of the arm's column in ``exog``.
    propensity : array_like
        The design of the model of the arms, with a constant.
    control : label, optional
        The comparator. It may be left out for 0/1 or Boolean arms.
    estimand : {"ate", "att", "ato"}
        Whom the means describe; see `from_formula`.
    treated : label, optional
        For "att", the arm whose patients are described.
    cost_family, effect_family : str or statsmodels family, default "gaussian"
        The outcome models, as in `GLMCEModel`.
    missing : {"drop", "raise"}
        What to do with incomplete rows. Dropping warns.
    weights : None
        Sampling weights are refused.

    Examples
    --------
    >>> import cearegress as cea
    >>> study = cea.datasets.simulate_observational(rng=1).assign(const=1)
    >>> confounders = study[["const", "x", "x2", "b"]]
    >>> res = cea.DoublyRobustCEModel(
    ...     study[["cost", "qaly"]], confounders, treatment=study["arm"], propensity=confounders
    ... ).fit()
    >>> res.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
            cost  cost_se  effect  effect_se
    arm
    1    1805.26   263.95    0.05       0.01
    """

    results_class = DoublyRobustCEResults
    records = (
        *(WeightingOptions, WeightingDetails, GLMOptions, Family),
        *(CensoringPlan, CensoringColumns, CensoredArm),
    )
    averages_predictions = False
    options: WeightingOptions
    # The labels of the rows that were trimmed. They are never saved.
    _trimmed: pd.Index | None = None

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any,
        propensity: Any,
        control: Any = None,
        estimand: str = "ate",
        treated: Any = None,
        cost_family: Any = "gaussian",
        effect_family: Any = "gaussian",
        missing: str = "drop",
        weights: None = None,
    ) -> None:
        _refuse_weights(weights, treatment)
        if propensity is None:
            raise CEAError("Give propensity=, the design of the confounders, with a constant.")
        arms = {"treatment": treatment, "control": control, "optional": {PROPENSITY: propensity}}
        sample, plan = Censoring().from_arrays(endog, exog, missing=missing, **arms)
        self.attach(sample, _options(sample, plan, estimand, treated, cost_family, effect_family))

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: Formula,
        data: Any,
        *,
        treatment: Hashable | None = None,
        propensity: str | None = None,
        control: Any = None,
        estimand: str = "ate",
        treated: Any = None,
        trim: float | None = None,
        cost_family: Any = "gaussian",
        effect_family: Any = "gaussian",
        subset: Any = None,
        missing: str = "drop",
        weights: None = None,
        time: Hashable | None = None,
        event: Hashable | None = None,
        horizon: float | None = None,
        strata: Hashable | None = None,
        periods: Mapping[str, Sequence[Hashable]] | None = None,
        cuts: Sequence[float] | None = None,
        censoring: str | None = None,
    ) -> Self:
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula : str or dict
            The outcome models: ``"cost + qaly ~ arm * (age + sex)"``, cost first, or a dict with
            the keys "cost" and "effect". A formula is code: never take one from a stranger.
        data : DataFrame
            One row per patient. It is not changed.
        treatment : str
            The arm column, always taken as categorical.
        propensity : str
            The confounders, as in ``"~ age + sex"``. Use only what was measured before treatment.
        control : label, optional
            The comparator. It may be left out for 0/1 or Boolean arms.
        estimand : {"ate", "att", "ato"}
            Whom the means describe: all patients; those of one arm; or the overlap population, in
            which patients count by how likely they were to have had any of the arms.
        treated : label, optional
            For "att", that arm. With two arms it is by default the one that is not the control.
        trim : float, optional
            Leave out the patients whose chance of some arm is below this, and refit once.
        cost_family, effect_family : str or statsmodels family, default "gaussian"
            The outcome models, as in `GLMCEModel`. Under censoring they must be linear.
        subset : array_like, optional
            A Boolean mask, or the index labels, of the rows to use.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in any column used. Dropping warns.
        weights : None
            Sampling weights are refused.
        time, event : str, optional
            Under loss to follow-up, its length, and whether it ended in death.
        horizon : float, optional
            With those, the time up to which costs and effects count.
        strata : str, optional
            A column within whose levels, as well as the arms, censoring is estimated.
        periods : dict, optional
            Under "cost", "effect" or both, the columns of what accrued in each period.
        cuts : list of float, optional
            The periods' ends. The last is the horizon.
        censoring : str, optional
            Baseline covariates on which loss to follow-up depends, for a Cox model of it.

        Returns
        -------
        DoublyRobustCEModel

        Examples
        --------
        >>> import cearegress as cea
        >>> study = cea.datasets.simulate_observational(rng=1)
        >>> model = cea.DoublyRobustCEModel.from_formula(
        ...     "cost + qaly ~ arm * (x + x2 + b)", study,
        ...     treatment="arm", propensity="~ x + x2 + b",
        ... )
        >>> model.fit().inb(20_000)[["estimate", "lower", "upper"]].round()
             estimate   lower  upper
        arm
        1      -859.0 -1525.0 -192.0
        """
        _refuse_weights(weights, treatment)
        if propensity is None:
            raise CEAError("Name the confounders, as in propensity='~ age + sex'.")
        follow_up = Censoring(time, event, horizon, strata, None, periods, cuts, censoring)
        formulas = with_equations(formula, {PROPENSITY: propensity})
        keywords = {"treatment": treatment, "control": control, "optional": (PROPENSITY,)}

        def built(table: pd.DataFrame, rows: Any) -> Any:
            sample, plan = follow_up.from_formula(
                formulas, table, subset=rows, missing=missing, **keywords
            )
            own = _options(sample, plan, estimand, treated, cost_family, effect_family)
            return cls.from_sample(sample, own)

        if trim is None:
            return built(data, subset)
        return trimmed(built, *chosen_rows(data, subset), check_number("trim", trim))

    @strict_keywords
    def fit(
        self,
        method: str = "aipw",
        *,
        cov_type: str = "HC3",
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 200,
    ) -> CEResultsWrapper:
        """Fit the propensity and the outcome models, and combine them.

        Parameters
        ----------
        method : {"aipw", "ipw"}
            Augmented weighting, which is doubly robust; or weighting alone, whose means do not use
            the outcome models.
        cov_type : {"HC3", "HC0", "cluster"}
            Each allows for the estimation of every model. HC0 is too small in small samples.
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "hospital"}``.
        maxiter : int, default 200
            The most iterations of each outcome model.

        Returns
        -------
        DoublyRobustCEResults

        Raises
        ------
        ConvergenceError
            If the covariates separate the arms.

        Warns
        -----
        OverlapWarning
            If over 2% of the patients had almost no chance of some arm.

        Examples
        --------
        >>> import cearegress as cea
        >>> study = cea.datasets.simulate_observational(rng=1)
        >>> model = cea.DoublyRobustCEModel.from_formula(
        ...     "cost + qaly ~ arm", study,
        ...     treatment="arm", propensity="~ x + x2 + b", estimand="ato",
        ... )
        >>> model.fit("ipw").inb(20_000)[["estimate", "lower", "upper"]].round()
             estimate   lower  upper
        arm
        1      -722.0 -1300.0 -144.0
        """
        method, maxiter = (
            check_choice("method", method, ("aipw", "ipw")),
            check_count("maxiter", maxiter, 1),
        )
        results = self.finished(
            Settings(method=method, cov_type=cov_type, maxiter=maxiter), cov_kwds
        )
        results.model._trimmed = self._trimmed
        results._arm_means(())  # a covariance that cannot be found is refused here, and not later
        return results

    @cached_property
    def families(self) -> list[QuasiFamily]:
        """The cost's link and variance function, and the effect's."""
        return [QuasiFamily(self.options.families.cost), QuasiFamily(self.options.families.effect)]

    @cached_property
    def censored(self) -> CensoredSample:
        """The follow-up and the censoring curves."""
        return CensoredSample(self.layout, self.patients, self.options.censoring)

    @cached_property
    def _propensity(self) -> tuple[Logit, Array]:
        logit = Logit(self.layout, self.patients)
        if np.isnan(found := logit.solve(np.ones((1, self.nobs)), None)[0]).any():
            raise ConvergenceError(
                "The propensity model has no maximum: its covariates separate the arms, so some "
                "patients had no chance of one of them. Leave those patients out with subset=, or "
                "merge the categories that an arm lacks."
            )
        return logit, found

    @cached_property
    def tilt(self) -> Tilt:
        """The full sample's propensities and weights."""
        (logit, found), own = self._propensity, self.options
        return Tilt(own.estimand, own.target, logit.chances(found[None]), logit.member)

    def parameter_names(self) -> list[str]:
        names, terms = super().parameter_names(), self.layout.equations[PROPENSITY].terms
        if len(self.arms) == 2:
            return [*names, *(f"{PROPENSITY}_{term}" for term in terms)]
        return [*names, *(f"{PROPENSITY}[{arm}]_{term}" for arm in self.arms[1:] for term in terms)]

    def cov_types(self, method: str) -> tuple[str, ...]:
        return ("HC3", "HC0")

    def _outcomes(self, settings: Settings, params: Array | None) -> GLMEstimator | IPCWEstimator:
        if self.options.censoring.by_time:
            return IPCWEstimator(self.censored, settings.cov_type)
        start = None if params is None else params[: self.layout.spans["effect"].stop]
        return self._regressions.using(settings, start)

    @cached_property
    def _regressions(self) -> GLMEstimator:
        return GLMEstimator(self.layout, self.patients, self.families, Settings(method=""))

    def _joined(
        self, inner: GLMEstimator | IPCWEstimator, settings: Settings
    ) -> WeightingEstimator:
        corrected = settings.cov_type == "HC3" or self.patients.cluster is not None
        return WeightingEstimator(
            inner, *self._propensity, self.tilt, settings.method == "aipw", corrected
        )

    def estimator(self, fit: Fit) -> WeightingEstimator:
        return self._joined(self._outcomes(fit.settings, fit.params), fit.settings)

    def solve(self, settings: Settings) -> Solution:
        by_time = self.options.censoring.by_time
        notes = self.censored.check_weights() if by_time else []
        inner = self._outcomes(settings, None)
        outcomes = inner.refit(None)[0] if isinstance(inner, IPCWEstimator) else inner.checked_fit()
        everybody = find_subgroups(self.layout, self.patients, ())
        details = WeightingDetails(
            diagnostics.balance(self.layout, self.patients, self.tilt.weights[0], everybody),
            diagnostics.overlap(self.patients, self.tilt, everybody),
            self.censored.describe(weighted=True) if by_time else (),
        )
        if problem := diagnostics.overlap_problem(self.tilt):
            notes.append(warn(problem, OverlapWarning))
        notes += diagnostics.imbalance_notes(self.layout, details.balance)
        params = np.r_[outcomes, self._propensity[1]]
        return Solution(self._joined(inner, settings), params, details=details, notes=notes)

    def refitted(self, fit: Fit, modifier: Modifier) -> CEResultsWrapper:
        sample = interacting.with_factor(modifier.added_to(self.sample), modifier)
        options = replace(self.options, interacted=(*self.options.interacted, str(modifier.name)))
        return self.from_sample(sample, options)._repeated(fit, sample)

    def predict_rows(self, params: Array, design: Array, arm: Array | None) -> Array:
        etas = super().predict_rows(params, design, arm).T
        return np.column_stack([f.mean(eta) for f, eta in zip(self.families, etas, strict=True)])

    def is_whole(self) -> bool:
        return not self.options.censoring.by_time

    def outcome_weights(self) -> Array:
        complete = np.ones(len(OUTCOMES)) if self.is_whole() else self.censored.outcome_weights()
        return self.tilt.weights[0][:, None] * complete
