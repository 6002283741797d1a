"""The joint repeated-measures model of utilities and costs."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.formula import Formula
from cearegress.data.interactions import Modifier
from cearegress.data.sample import Sample
from cearegress.estimation.estimator import Solution
from cearegress.estimation.finishing import row_notes
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.model_core import Part
from cearegress.exceptions import CEAError, ConvergenceError, NoLikelihoodError
from cearegress.models.base import FrequentistModel
from cearegress.models.repeated import visits
from cearegress.models.repeated.coefficients import Coefficients
from cearegress.models.repeated.estimator import RepeatedEstimator, ScaledVisits, followed_up
from cearegress.models.repeated.imputation import Filler, imputed_tables
from cearegress.models.repeated.records import (
    Endpoint,
    RepeatedDetails,
    RepeatedOptions,
    VisitValues,
)
from cearegress.models.repeated.results import RepeatedMeasuresCEResults
from cearegress.models.repeated.rules import MAR, read_rules
from cearegress.prepare.discounting import Discounter
from cearegress.results.wrapper import CEResultsWrapper

_MAXITER = 2000
_METHOD = "maximum likelihood"


class RepeatedMeasuresCEModel(FrequentistModel):
    """Every visit's utility and cost in one normal likelihood, with no imputation.

    A patient who missed visits contributes the others, which is valid if values are missing at
    random. Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    utilities : array_like of shape (patients, visits)
        The baseline comes first. Missing values are NaN.
    costs : array_like of shape (patients, visits) or (patients, visits - 1)
        The cost of the period that each visit ends, with or without the baseline's.
    exog : array_like or dict, optional
        A design with a constant, or a dict of two under "cost" and "effect".
    times : list of float
        The visits' times, rising from 0.
    treatment : array_like, str or int, optional
        Each patient's arm, or the name or position of the arm's column in ``exog``.
    control : label, optional
        The comparator. It may be left out for 0/1 or Boolean arms.
    time_unit : {"years", "months", "weeks", "days"}
        The unit of ``times``.
    discount_rate : float, default 0
        The yearly rate, such as 0.035.
    timing : {"continuous", "annual"}
        Whether to discount continuously, or in yearly steps after the first year.
    missing : {"raise", "drop"}
        What to do with rows that lack a covariate or the arm.
    weights : array_like, optional
        Sampling weights, treated as known.

    References
    ----------
    After Gabrio, Plumpton, Banerjee and Leurent (2022), but with costs and utilities in one vector.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_visits(rng=1)
    >>> model = cea.RepeatedMeasuresCEModel(
    ...     trial[["u0", "u6", "u12"]], trial[["c6", "c12"]], times=[0, 0.5, 1],
    ...     treatment=trial["arm"], control="usual care",
    ... )
    >>> model.fit().nobs
    400
    """

    results_class = RepeatedMeasuresCEResults
    records = (RepeatedOptions, Endpoint, VisitValues, RepeatedDetails)
    options: RepeatedOptions
    # The analysed rows with all their columns, for `impute`. They are never saved.
    _rows: pd.DataFrame | None = None

    @strict_keywords
    def __init__(
        self,
        utilities: Any,
        costs: Any,
        exog: Any = None,
        *,
        times: Sequence[float],
        treatment: Any = None,
        control: Any = None,
        time_unit: str = "years",
        discount_rate: float = 0.0,
        timing: str = "continuous",
        missing: str = "raise",
        weights: Any = None,
    ) -> None:
        discounter = Discounter(discount_rate, time_unit, timing)
        arms = {"treatment": treatment, "control": control}
        self.attach(
            *visits.from_arrays(
                utilities, costs, exog, times, discounter, **arms, missing=missing, weights=weights
            )
        )

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: Formula,
        data: Any,
        *,
        utilities: Sequence[Hashable],
        costs: Sequence[Hashable],
        times: Sequence[float],
        treatment: Hashable | None = None,
        control: Any = None,
        time_unit: str = "years",
        discount_rate: float = 0.0,
        timing: str = "continuous",
        baseline: str = "outcome",
        death: Hashable | None = None,
        subset: Any = None,
        missing: str = "raise",
        weights: Hashable | None = None,
    ) -> Self:
        """Build the model from a formula and a table with a row for each patient.

        Parameters
        ----------
        formula : str or dict
            The terms for every visit, as in ``"~ arm + age"``, or a dict with the costs' under
            "cost" and the utilities' under "effect". Each visit has its own coefficients.
        data : DataFrame
            One row per patient. It is not changed.
        utilities : list of str
            The utility's column at each visit, baseline first.
        costs : list of str
            The column of the cost of the period that each visit ends. The baseline's may be left
            out; if given, it is adjusted for but not counted.
        times : list of float
            The visits' times, rising from 0.
        treatment : str, optional
            The arm column. Without it there is one group.
        control : label, optional
            The comparator. It may be left out for 0/1 or Boolean arms.
        time_unit : {"years", "months", "weeks", "days"}
            The unit of ``times`` and ``death``.
        discount_rate : float, default 0
            The yearly rate, such as 0.035. A cost is discounted from the end of its period.
        timing : {"continuous", "annual"}
            Whether to discount continuously, or in yearly steps after the first year.
        baseline : {"outcome", "covariate"}
            As an outcome, the baseline has the same mean in all arms, which keeps patients who
            lack it. That suits a randomised trial. As a covariate, it must be complete.
        death : str, optional
            The column of the time of death, empty for the living. If anybody died during
            follow-up, use `impute` in place of `fit`.
        subset : array_like, optional
            A Boolean mask, or the index labels, of the rows to use.
        missing : {"raise", "drop"}
            What to do with rows that lack a covariate or the arm. A missed visit drops nobody.
        weights : str, optional
            A column of sampling weights, treated as known.

        Returns
        -------
        RepeatedMeasuresCEModel

        Examples
        --------
        >>> import cearegress as cea
        >>> model = cea.RepeatedMeasuresCEModel.from_formula(
        ...     "~ arm + age", cea.datasets.simulate_visits(rng=1),
        ...     treatment="arm", control="usual care",
        ...     utilities=["u0", "u6", "u12"], costs=["c6", "c12"],
        ...     times=[0, 6, 12], time_unit="months",
        ... )
        >>> model.fit().increments().index.tolist()
        ['new therapy']
        """
        discounter = Discounter(discount_rate, time_unit, timing)
        sample, options, rows = visits.from_formula(
            formula,
            data,
            visits.Schedule(utilities, costs, times, discounter, baseline),
            death,
            subset,
            treatment=treatment,
            control=control,
            missing=missing,
            weights=weights,
        )
        model = cls.from_sample(sample, options)
        model._rows = rows
        return model

    @strict_keywords
    def fit(
        self,
        *,
        share_covariance: bool = False,
        cov_type: str = "HC2",
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = _MAXITER,
    ) -> CEResultsWrapper:
        """Estimate every visit's means by maximum likelihood, and add them up.

        Parameters
        ----------
        share_covariance : bool, default False
            Whether all arms have one covariance of the visits. That helps a small trial, but biases
            the estimates if the arms' visits are in truth correlated differently.
        cov_type : {"HC2", "HC0", "HC3", "nonrobust", "cluster"}
            All use the observed information. The robust kinds stay valid for skewed costs.
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "site"}``.
        maxiter : int, default 2000
            The most iterations.

        Returns
        -------
        RepeatedMeasuresCEResults

        Raises
        ------
        ConvergenceError
            If a covariance is singular, or the iterations do not settle.

        Examples
        --------
        >>> import cearegress as cea
        >>> res = cea.RepeatedMeasuresCEModel.from_formula(
        ...     "~ arm", cea.datasets.simulate_visits(rng=1), treatment="arm", control="usual care",
        ...     utilities=["u0", "u6", "u12"], costs=["c6", "c12"], times=[0, 0.5, 1],
        ... ).fit()
        >>> res.increments()["effect"].round(2).tolist()
        [0.05]
        """
        if self.patients.own(VisitValues).lived is not None:
            raise CEAError(
                "Some patients died, and visits after death are neither missing nor values of the "
                "living, so this likelihood's totals would be biased. Call impute() on this model, "
                "which fits the living and fills only gaps before death. Then total each table "
                "with qaly(death=), fit SURRatioModel to each, and pool(). With clusters, use the "
                "function impute(death=, times=, cluster=) instead."
            )
        settings = Settings(
            method=_METHOD, cov_type=cov_type, maxiter=check_count("maxiter", maxiter, 1)
        )
        results = self._sharing(share_covariance).finished(settings, cov_kwds)
        results.model._rows = self._rows
        return results

    def _sharing(self, shared: bool) -> Self:
        if not isinstance(shared, bool | np.bool_):
            raise CEAError(f"share_covariance must be True or False, not {shared!r}.")
        if shared == self.options.share_covariance:
            return self
        return self.from_sample(self.sample, replace(self.options, share_covariance=bool(shared)))

    @strict_keywords
    def impute(
        self,
        m: int = 50,
        *,
        rule: str | Mapping[str, str] = MAR,
        reference: Any = None,
        rng: Seed = None,
        share_covariance: bool = False,
        maxiter: int = _MAXITER,
    ) -> list[pd.DataFrame]:
        """Fill the gaps several times from this model. This is the route to take after deaths.

        Parameters
        ----------
        m : int, default 50
            The number of completed tables.
        rule : str or dict, default "missing-at-random"
            What happens to utilities after a patient's last observed one: also
            "jump-to-reference", "copy-increments", "copy-reference" or
            "last-mean-carried-forward". A dict gives a rule under "effect", "cost" or both.
        reference : label, optional
            The reference arm, which the three rules that name it need.
        rng : int or numpy.random.Generator, optional
            The seed. With one seed, values that stay missing at random are alike under all rules.
        share_covariance : bool, default False
            Whether all arms have one covariance of the visits.
        maxiter : int, default 2000
            The most iterations of each refit.

        Returns
        -------
        list of DataFrame
            Copies of the analysed rows, in which observed values are untouched and those after
            death are zero. Imputed values are normal, and are not cut to any range.

        References
        ----------
        After Carpenter, Roger and Kenward (2013).

        Examples
        --------
        >>> import cearegress as cea
        >>> model = cea.RepeatedMeasuresCEModel.from_formula(
        ...     "~ arm", cea.datasets.simulate_visits(rng=1), treatment="arm", control="usual care",
        ...     utilities=["u0", "u6", "u12"], costs=["c6", "c12"], times=[0, 0.5, 1],
        ... )
        >>> [int(table["u12"].isna().sum()) for table in model.impute(2, rng=1)]
        [0, 0]
        """
        if self.patients.cluster is not None:
            raise CEAError(
                "This imputation takes patients as independent, and reference-based rules are not "
                "defined for clusters. Report the clustered fit, or use impute(cluster=)."
            )
        rules, seed = read_rules(rule, reference, self.arms, self.options), check_seed(rng)
        settings = Settings(method=_METHOD, maxiter=check_count("maxiter", maxiter, 1))
        estimator = RepeatedEstimator(self._sharing(share_covariance)._visits, settings)
        row_notes(self)
        return imputed_tables(estimator, self._table(), rules, check_count("m", m, 1), seed)

    def _table(self) -> pd.DataFrame:
        """The analysed rows; after loading, or from arrays, the columns that the model holds."""
        if self._rows is not None:
            return self._rows
        # The totals' names hold placeholders, which must not pass for values.
        totals = {equation.outcome for equation in self.layout.equations.values()}
        held = {name: own for name, own in self.patients.columns.items() if name not in totals}
        return pd.DataFrame(held, index=self.patients.index)

    @cached_property
    def _visits(self) -> ScaledVisits:
        return ScaledVisits(self.layout, self.patients, self.options)

    def parameter_names(self) -> list[str]:
        return Coefficients(self.layout, self.options).names

    def cov_types(self, method: str) -> tuple[str, ...]:
        return ("HC2", "HC0", "HC3", "nonrobust")

    def estimator(self, fit: Fit) -> RepeatedEstimator:
        return RepeatedEstimator(self._visits, fit.settings)

    def solve(self, settings: Settings) -> Solution:
        estimator = RepeatedEstimator(self._visits, settings)
        found, seen, scale = estimator.full_sample, estimator.likelihood.seen, self._visits.scale
        details = RepeatedDetails(
            found.sigma[0] * np.outer(scale, scale),
            found.iterations,
            np.array([seen[self.patients.arm == arm].sum(axis=0) for arm in range(len(self.arms))]),
            int((~seen).any(axis=1).sum()),
        )
        return Solution(estimator, estimator.params(found)[0], estimator.loglike(found), details)

    def outcome_weights(self) -> Array:
        return followed_up(self._visits)

    def options_for(self, sample: Sample) -> RepeatedOptions:
        return visits.tied_to(sample, self.options)

    def refitted(self, fit: Fit, modifier: Modifier) -> CEResultsWrapper:
        if modifier.source in self.options.columns:
            raise CEAError(
                f"{modifier.source!r} is among the modelled visits, so it cannot define subgroups. "
                "To use a baseline value, build the model with baseline='covariate'."
            )
        return super().refitted(fit, modifier)

    def parts(self) -> list[Part]:
        options, weights = self.options, self._visits.counted.T * self._visits.weights
        return [
            (side, name, own)
            for (side, visit), name, own in zip(
                options.cells, options.columns, weights, strict=True
            )
            if options.endpoints[side].times[visit] > 0
        ]

    def raw_outcomes(self, fit: Fit) -> Array:
        # Complete cases may rightly differ from the fit, so each gap takes its expected value.
        estimator = self.estimator(fit)
        noise = np.zeros((2, 1, *self._visits.values.shape))
        values = Filler(estimator).completed(estimator.full_sample, noise)[0]
        return visits.totals(self.layout, self.patients, self.options, values)

    def loglike(self, params: Any) -> float:
        """The log-likelihood of the observed values, maximised over their covariance.

        Parameters
        ----------
        params : array_like
            In the order of ``exog_names``.

        Returns
        -------
        float
        """
        if self.patients.weights is not None:
            raise NoLikelihoodError("A weighted fit has no likelihood.")
        estimator = RepeatedEstimator(self._visits, Settings(method=_METHOD, maxiter=_MAXITER))
        slopes = self._visits.slopes(self._checked_params(params)[None])
        found = estimator.likelihood.maximise(np.ones((1, self.nobs)), None, _MAXITER, slopes)
        if not found.succeeded[0]:
            raise ConvergenceError("The covariance could not be estimated at these parameters.")
        return estimator.loglike(found)
