"""Linear regression of censored costs and effects."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from cearegress._arguments import check_choice, check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.censoring import CENSORING, CensoringColumns, CensoringPlan
from cearegress.data.follow_up import Censoring
from cearegress.data.formula import OUTCOMES, Formula
from cearegress.data.sample import Sample
from cearegress.estimation.censoring import CensoredArm, CensoredSample
from cearegress.estimation.estimator import Estimator, Solution
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.misfit import Cells
from cearegress.estimation.weighted_regression import IPCWEstimator
from cearegress.exceptions import CEAError, CensoringWarning, warn
from cearegress.inference.sandwich import HC_TYPES
from cearegress.models.base import FrequentistModel
from cearegress.models.censored.estimator import BuckleyJamesEstimator
from cearegress.models.censored.results import CensoredCostResults, CensoredDetails
from cearegress.results.wrapper import CEResultsWrapper
from cearegress.survival.buckley_james import LONGEST_CYCLE

_COV_TYPES = {
    "ipcw": ("HC3", *HC_TYPES[:3]),
    "buckley-james": ("bootstrap", "classical"),
}
_DEFAULT_REPS = 500


class CensoredCostRegression(FrequentistModel):
    """Linear regressions of cost and effect when some patients' totals are cut short.

    By default, patients with complete totals are weighted by the inverse of their Kaplan-Meier
    probability of being uncensored (Bang and Tsiatis 2000; Lin 2000; Willan, Lin and Manca 2005).
    The partitioned form does so period by period, and so also uses what censored patients accrued
    before they were lost.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog : array_like of shape (patients, 2)
        Cost, then effect.
    exog : array_like or dict, optional
        The design of both equations, or a dict of two with the keys "cost" and "effect". Each must
        include a constant; the default is a constant alone.
    treatment : array_like, str or int, optional
        Each patient's arm, or the name or position of the arm's column in ``exog``. Indicators of
        the arms enter both equations. Interactions with the arm need `from_formula`.
    control : label, optional
        The comparator. It may be left out for 0/1 or Boolean arms.
    missing : {"drop", "raise"}
        What to do with incomplete rows. Dropping warns.
    weights : array_like, optional
        A vector of sampling weights, treated as known. They weigh the fit, the averaging of the
        means and any censoring curves.
    time : array_like, optional
        Each patient's follow-up time, which ends in death or in censoring.
    event : array_like, optional
        1 if follow-up ended in death, and 0 if it was censored.
    horizon : float
        The time up to which costs and effects count.
    strata : array_like, optional
        Each patient's stratum. Censoring is estimated within every arm and stratum.
    periods : dict, optional
        Under "cost", "effect" or both, an array of what each patient accrued in each period. This
        selects the partitioned estimator.
    cuts : list of float, optional
        The periods' ends. The last is the horizon.
    observed : dict, optional
        In place of ``time`` and ``event``: under "cost", "effect" or both, a vector that is 1 where
        the value is whole, and 0 where it is censored on its own scale.
    censoring : array_like, optional
        Baseline covariates on which loss to follow-up depends, for a Cox model of it.

    References
    ----------
    Bang, H. and Tsiatis, A. A. (2000). Estimating medical costs with censored data. *Biometrika*
    87, 329-343.

    Lin, D. (2000). Linear regression analysis of censored medical costs. *Biostatistics* 1, 35-47.

    Willan, A., Lin, D. and Manca, A. (2005). Regression methods for cost-effectiveness analysis
    with censored data. *Statistics in Medicine* 24, 131-145.

    Buckley, J. and James, I. (1979). Linear regression with censored data. *Biometrika* 66,
    429-436.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_censored_trial(rng=1)
    >>> model = cea.CensoredCostRegression(
    ...     trial[["cost", "qaly"]], treatment=trial["treat"],
    ...     time=trial["time"], event=trial["event"], horizon=5,
    ... )
    >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
            cost  cost_se  effect  effect_se
    arm
    1    4580.69   942.38    0.62       0.13
    """

    results_class = CensoredCostResults
    records = (CensoringPlan, CensoringColumns, CensoredDetails, CensoredArm)
    options: CensoringPlan

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any = None,
        control: Any = None,
        missing: str = "drop",
        weights: Any = None,
        time: Any = None,
        event: Any = None,
        horizon: float | None = None,
        strata: Any = None,
        periods: Mapping[str, Any] | None = None,
        cuts: Sequence[float] | None = None,
        observed: Mapping[str, Any] | None = None,
        censoring: Any = None,
    ) -> None:
        follow_up = Censoring(time, event, horizon, strata, observed, periods, cuts, censoring)
        self.attach(
            *follow_up.from_arrays(
                endog, exog, treatment=treatment, control=control, missing=missing, weights=weights
            )
        )

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: Formula,
        data: Any,
        *,
        treatment: Hashable | None = None,
        control: Any = None,
        subset: Any = None,
        missing: str = "drop",
        weights: Hashable | None = None,
        time: Hashable | None = None,
        event: Hashable | None = None,
        horizon: float | None = None,
        strata: Hashable | None = None,
        periods: Mapping[str, Sequence[Hashable]] | None = None,
        cuts: Sequence[float] | None = None,
        observed: Mapping[str, Hashable] | None = None,
        censoring: str | None = None,
    ) -> Self:
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula : str or dict
            ``"cost + qaly ~ arm + age"``, cost first, or a dict with one formula under each of the
            keys "cost" and "effect". A formula is code: never take one from a stranger. The
            outcomes are totals up to the horizon. If the effect is the ``time`` column, it is
            survival restricted to the horizon.
        data : DataFrame
            One row per patient. It is not changed.
        treatment : str, optional
            The arm column, always taken as categorical. Without it there is one group.
        control : label, optional
            The comparator. It may be left out for 0/1 or Boolean arms.
        subset : array_like, optional
            A Boolean mask, or the index labels, of the rows to use.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in any column used. Dropping warns.
        weights : str, optional
            A column of sampling weights, treated as known. They weigh the fit, the averaging of the
            means and any censoring curves.
        time : str, optional
            The column of follow-up times, which end in death or in censoring.
        event : str, optional
            The column that is 1 if follow-up ended in death, and 0 if it was censored.
        horizon : float
            The time up to which costs and effects count.
        strata : str, optional
            A column within whose levels, as well as the arms, censoring is estimated.
        periods : dict, optional
            Under "cost", "effect" or both, the columns of what accrued in each period. This selects
            the partitioned estimator, and the formula then only names those outcomes.
        cuts : list of float, optional
            The periods' ends. The last is the horizon.
        observed : dict, optional
            In place of ``time`` and ``event``: under "cost", "effect" or both, a column that is 1
            where the value is whole, and 0 where it is censored on its own scale.
        censoring : str, optional
            Baseline covariates on which loss to follow-up depends, as in ``"~ age + sex"``. The
            weights then come from a Cox model, stratified by arm and by any ``strata``.

        Returns
        -------
        CensoredCostRegression

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_censored_trial(rng=1)
        >>> model = cea.CensoredCostRegression.from_formula(
        ...     "cost + qaly ~ treat + z", trial, treatment="treat",
        ...     time="time", event="event", horizon=5,
        ... )
        >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                cost  cost_se  effect  effect_se
        arm
        1    4820.43   925.01    0.58       0.13

        With the amounts for each year, the partitioned estimator uses incomplete patients too:

        >>> periods = {
        ...     "cost": [f"cost_{year}" for year in range(1, 6)],
        ...     "effect": [f"qaly_{year}" for year in range(1, 6)],
        ... }
        >>> model = cea.CensoredCostRegression.from_formula(
        ...     "cost + qaly ~ treat + z", trial, treatment="treat",
        ...     time="time", event="event", horizon=5, periods=periods, cuts=[1, 2, 3, 4, 5],
        ... )
        >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                cost  cost_se  effect  effect_se
        arm
        1    5042.41   884.49    0.59       0.13
        """
        follow_up = Censoring(time, event, horizon, strata, observed, periods, cuts, censoring)
        return cls.from_sample(
            *follow_up.from_formula(
                formula,
                data,
                treatment=treatment,
                control=control,
                subset=subset,
                missing=missing,
                weights=weights,
            )
        )

    def attach(self, sample: Sample, options: Any = None) -> None:
        if options.kind is None:
            raise CEAError(
                "Say who is censored, with time=, event= and horizon=, or with observed=. "
                "Without censoring, use SURRatioModel."
            )
        super().attach(sample, options)

    @cached_property
    def censored(self) -> CensoredSample:
        """The follow-up and the censoring curves."""
        return CensoredSample(self.layout, self.patients, self.options)

    def cov_types(self, method: str) -> tuple[str, ...]:
        return _COV_TYPES[method]

    def estimator(self, fit: Fit) -> Estimator:
        if fit.settings.method == "ipcw":
            return IPCWEstimator(self.censored, fit.settings.cov_type)
        return BuckleyJamesEstimator(self.censored, fit.settings.maxiter)

    @strict_keywords
    def fit(
        self,
        method: str = "ipcw",
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 200,
        reps: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
    ) -> CEResultsWrapper:
        """Estimate both equations.

        Parameters
        ----------
        method : {"ipcw", "buckley-james"}
            Weight complete patients by one over their chance of being complete; or impute censored
            values. Buckley-James is valid only if censoring is independent of the outcome on the
            outcome's own scale, and all errors share one distribution.
        cov_type : str, optional
            For "ipcw": "HC3" (the default), "HC0", "HC1" or "HC2". For "buckley-james": "bootstrap"
            (the default), or "classical", which serves coefficients and increments but nothing that
            combines cost with effect. Both take "cluster".
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "site"}``.
        maxiter : int, default 200
            The most Buckley-James iterations.
        reps : int, optional
            The number of replicates behind Buckley-James's bootstrap covariance; by default 500.
        rng : int or numpy.random.Generator, default 0
            The seed of that bootstrap. It is fixed by default, so that repeated fits agree.
        n_jobs : int, optional
            The number of joblib workers for that bootstrap; -1 uses every core.

        Returns
        -------
        CensoredCostResults

        Warns
        -----
        CensoringWarning
            If weights are large, or Buckley-James meets loss to follow-up or does not settle.

        References
        ----------
        Bang, H. and Tsiatis, A. A. (2000). Estimating medical costs with censored data.
        *Biometrika* 87, 329-343.

        Lin, D. (2000). Linear regression analysis of censored medical costs. *Biostatistics* 1,
        35-47.

        Buckley, J. and James, I. (1979). Linear regression with censored data. *Biometrika* 66,
        429-436.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_censored_trial(rng=1)
        >>> model = cea.CensoredCostRegression.from_formula(
        ...     "cost + qaly ~ treat + z", trial, treatment="treat",
        ...     time="time", event="event", horizon=5,
        ... )
        >>> model.fit("ipcw").increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                cost  cost_se  effect  effect_se
        arm
        1    4820.43   925.01    0.58       0.13
        """
        by_weights = check_choice("method", method, _COV_TYPES) == "ipcw"
        if not by_weights and CENSORING in self.layout.equations:
            raise CEAError("Buckley-James uses no model of censoring. Use 'ipcw' with censoring=.")
        if reps is not None and (by_weights or cov_type == "classical"):
            raise CEAError("reps is for Buckley-James's bootstrap covariance. Call bootstrap().")
        settings = Settings(
            method=method,
            cov_type=cov_type,
            maxiter=check_count("maxiter", maxiter, 1),
            reps=check_count("reps", _DEFAULT_REPS if reps is None else reps, 20),
            seed=0 if by_weights else check_seed(rng),
        )
        return self.finished(settings, cov_kwds, n_jobs)

    def solve(self, settings: Settings) -> Solution:
        return (
            self._by_weights(settings) if settings.method == "ipcw" else self._by_imputing(settings)
        )

    def _by_weights(self, settings: Settings) -> Solution:
        notes, own = self.censored.check_weights(), self.patients.own(CensoringColumns)
        estimator = IPCWEstimator(self.censored, settings.cov_type)
        as_totals = self.options.by_time and any(periods is None for periods in own.periods)
        if as_totals and (past := int((own.time > self.options.horizon).sum())):
            notes.append(
                f"{past:,} patients were followed past the horizon. Their totals are taken "
                "to be those up to the horizon; later costs must not be in them."
            )
        details = CensoredDetails(self.censored.describe(weighted=True))
        return Solution(estimator, estimator.refit(None)[0], details=details, notes=notes)

    def _by_imputing(self, settings: Settings) -> Solution:
        estimator, notes = BuckleyJamesEstimator(self.censored, settings.maxiter), []
        if self.options.by_time:
            message = (
                "Buckley-James is biased on totals cut short by follow-up time, since patients "
                "who accrue quickly are also censored at higher totals. Use method='ipcw'."
            )
            notes.append(warn(message, CensoringWarning))
        fits = estimator.full_sample()
        for key, fit in zip(OUTCOMES, fits, strict=True):
            if not fit.cycle[0]:
                message = (
                    f"The {key} equation neither converged nor cycled in {settings.maxiter} "
                    f"iterations, so the last {LONGEST_CYCLE} are averaged. Raise maxiter."
                )
                notes.append(warn(message, CensoringWarning))
        details = CensoredDetails(
            self.censored.describe(weighted=False),
            cycle=[int(fit.cycle[0]) for fit in fits],
            iterations=[int(fit.iterations[0]) for fit in fits],
        )
        return Solution(
            estimator,
            estimator.designs.params([fit.step for fit in fits])[0],
            details=details,
            notes=notes,
            covariance=estimator.classical(fits) if settings.cov_type == "classical" else None,
        )

    def is_whole(self) -> bool:
        return False

    def outcome_weights(self) -> Array:
        return self.censored.outcome_weights()

    def misfit(self, fit: Fit, cells: Cells) -> list[str]:
        by_weights = fit.settings.method == "ipcw"
        return (self.censored.misfit(cells) if by_weights else []) or super().misfit(fit, cells)

    def equally_spread(self, fit: Fit, fitted: Array) -> Array | None:
        if fit.settings.method == "ipcw":
            return None
        return np.where(self.censored.uncensored, self.patients.outcomes - fitted, np.nan)

    def spread_advice(self, by: tuple[Hashable, ...]) -> str:
        return "Buckley-James assumes one distribution of errors: use method='ipcw'."
