"""Linear regression of censored costs and effects."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cearegress._arguments import check_choice, check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.follow_up import Censoring
from cearegress.data.formula import OUTCOMES, Formula
from cearegress.data.sample import Sample
from cearegress.data.subgroups import find_subgroups
from cearegress.estimation.censoring import CensoredSample
from cearegress.estimation.clustering import check_cov_kwds, with_clusters
from cearegress.estimation.coverage import coverage_notes
from cearegress.estimation.estimator import Estimator, Fit, Working
from cearegress.estimation.misfit import Cells
from cearegress.estimation.resampling import REFIT_FAILURE, Bootstrap, failure_note, resampler
from cearegress.estimation.weighted_regression import WeightedEstimator
from cearegress.exceptions import CEAError, CensoringWarning, warn
from cearegress.inference.sandwich import HC_TYPES
from cearegress.models.base import CEModel
from cearegress.models.censored.estimator import BuckleyJamesEstimator
from cearegress.models.censored.results import CensoredCostResults
from cearegress.results.fitted import CEResultsWrapper, finished
from cearegress.survival.buckley_james import LONGEST_CYCLE

_COV_TYPES = {
    "ipcw": ("HC3", *HC_TYPES[:3], "cluster"),
    "buckley-james": ("bootstrap", "classical", "cluster"),
}
_DEFAULT_REPS = 500


class CensoredCostRegression(CEModel):
    """Linear regressions of cost and effect when some patients' totals are cut short.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog, exog, treatment, control, missing
        As for `SURRatioModel`.
    time, event, horizon, strata, periods, cuts, observed
        As for `from_formula`, with values in place of column names.
    """

    _results_class = CensoredCostResults

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any = None,
        control: Any = None,
        missing: str = "drop",
        time: Any = None,
        event: Any = None,
        horizon: float | None = None,
        strata: Any = None,
        periods: Mapping[str, Any] | None = None,
        cuts: Sequence[float] | None = None,
        observed: Mapping[str, Any] | None = None,
    ) -> None:
        censoring = Censoring(time, event, horizon, strata, observed, periods, cuts)
        self._attach(
            *censoring.from_arrays(
                endog, exog, treatment=treatment, control=control, missing=missing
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
        time: Hashable | None = None,
        event: Hashable | None = None,
        horizon: float | None = None,
        strata: Hashable | None = None,
        periods: Mapping[str, Sequence[Hashable]] | None = None,
        cuts: Sequence[float] | None = None,
        observed: Mapping[str, Hashable] | None = None,
    ) -> Self:
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula, data, treatment, control, subset, missing
            As for `SURRatioModel.from_formula`. The outcomes are totals up to the horizon. If
            the effect is the ``time`` column, it is survival restricted to the horizon.
        time, event : str
            The columns of the follow-up time, and of the flag that is 1 if it ended in death.
        horizon : float
            The time up to which costs and effects count.
        strata : str, optional
            A column within whose levels, as well as the arms, censoring is estimated.
        periods : dict, optional
            Under "cost", "effect" or both, the columns of what accrued in each period. This
            selects the partitioned estimator, and the formula then only names those outcomes.
        cuts : list of float, optional
            The periods' ends. The last is the horizon.
        observed : dict, optional
            In place of ``time`` and ``event``: under "cost", "effect" or both, a column that is
            1 where the value is whole, and 0 where it is censored on its own scale.

        Returns
        -------
        CensoredCostRegression
        """
        censoring = Censoring(time, event, horizon, strata, observed, periods, cuts)
        return cls._build(
            *censoring.from_formula(
                formula, data, treatment=treatment, control=control, subset=subset, missing=missing
            )
        )

    def _attach(self, sample: Sample, options: dict[str, Any]) -> None:
        if options["censoring"] is None:
            raise CEAError(
                "Say who is censored, with time=, event= and horizon=, or with observed=. "
                "Without censoring, use SURRatioModel."
            )
        super()._attach(sample, options)

    @cached_property
    def _censored(self) -> CensoredSample:
        return CensoredSample(self._layout, self._patients, self._options)

    def _weighted(self, cov_type: str) -> WeightedEstimator:
        cuts = self._options.get("cuts")
        return WeightedEstimator(self._layout, self._patients, self._censored, cuts, cov_type)

    def _imputing(self, maxiter: int, covariance: Array | None = None) -> BuckleyJamesEstimator:
        observed = self._censored.observed
        return BuckleyJamesEstimator(self._layout, self._patients, observed, maxiter, covariance)

    def _estimator(self, fit: Fit) -> Estimator:
        if fit.settings["method"] == "ipcw":
            return self._weighted(fit.settings["cov_type"])
        return self._imputing(fit.settings["maxiter"], fit.covariance)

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
            Weight complete patients by one over their chance of being complete; or impute
            censored values. Buckley-James is valid only if censoring is independent of the
            outcome on the outcome's own scale, and all errors share one distribution.
        cov_type : str, optional
            For "ipcw": "HC3" (the default), "HC0", "HC1" or "HC2". For "buckley-james":
            "bootstrap" (the default), or "classical", which serves coefficients and increments
            but nothing that combines cost with effect. Both take "cluster".
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "site"}``.
        maxiter : int, default 200
            The most Buckley-James iterations.
        reps, rng, n_jobs
            For the bootstrap covariance: 500 replicates from seed 0, so repeated fits agree.

        Returns
        -------
        CensoredCostResults

        Warns
        -----
        CensoringWarning
            If weights are large, or Buckley-James meets loss to follow-up or does not settle.
        """
        offered = _COV_TYPES[check_choice("method", method, _COV_TYPES)]
        cov_type = check_choice("cov_type", offered[0] if cov_type is None else cov_type, offered)
        check_cov_kwds(cov_type, cov_kwds)
        if reps is not None and (method == "ipcw" or cov_type == "classical"):
            raise CEAError("reps is for Buckley-James's bootstrap covariance. Call bootstrap().")
        settings = {
            "method": method,
            "cov_type": {"ipcw": "HC0", "buckley-james": "bootstrap"}[method]
            if cov_kwds
            else cov_type,
            "maxiter": check_count("maxiter", maxiter, 1),
        }
        if method == "ipcw":
            return finished(self, self._fit_weighted(settings), cov_kwds)
        reps = check_count("reps", _DEFAULT_REPS if reps is None else reps, 20)
        settings |= {"reps": reps, "rng": check_seed(rng)}
        if not cov_kwds:
            return finished(self, self._fit_imputing(settings, n_jobs))
        sample, notes = with_clusters(self._layout, self._patients, cov_kwds["groups"])
        model = self._build(sample, self._options)
        return finished(model, model._for_clusters(model._fit_imputing(settings, n_jobs), notes))

    def _outcome_weights(self) -> Array:
        return self._censored.outcome_weights()

    def _misfit(self, fit: Fit, cells: Cells) -> list[str]:
        weighted = fit.settings["method"] == "ipcw"
        return (self._censored.misfit(cells) if weighted else []) or super()._misfit(fit, cells)

    def _spread_advice(self, by: tuple[Hashable, ...]) -> str:
        return "Buckley-James assumes one distribution of errors: use method='ipcw'."

    def _equal_spread(self, fit: Fit, fitted: Array) -> Array | None:
        if fit.settings["method"] == "ipcw":
            return None
        return np.where(self._censored.uncensored, self._patients.outcomes - fitted, np.nan)

    def _working(self, fit: Fit) -> Working:
        return Working(self._outcome_weights())

    def _for_clusters(self, fit: Fit, notes: tuple[str, ...]) -> Fit:
        """Correct a covariance from resampled clusters for their number."""
        sizes = resampler(self._patients, 0).sizes
        df = float(sizes.sum() - len(sizes))
        details = fit.details | {"clusters": int(sizes.sum())}
        covariance = fit.covariance * sizes.sum() / df
        return replace(fit, covariance=covariance, details=details, notes=fit.notes + notes, df=df)

    def _fit_weighted(self, settings: dict[str, Any]) -> Fit:
        notes, options = self._censored.check_weights(), self._options
        estimator = self._weighted(settings["cov_type"])
        params = estimator.refit(None)
        covariance = estimator.linearise(params, None).parameter_covariance(None)[0]
        as_totals = any(f"{key}_periods" not in self._patients.extra for key in OUTCOMES)
        simple = options["censoring"] == "follow-up" and as_totals
        if simple and (past := int((self._patients.extra["time"] > options["horizon"]).sum())):
            notes.append(
                f"{past:,} patients were followed past the horizon. Their totals are taken "
                "to be those up to the horizon; later costs must not be in them."
            )
        notes += coverage_notes(self._patients, np.isfinite(self._patients.outcomes[:, 0]))
        details = {"censoring": self._censored.describe(weighted=True)}
        return Fit(params[0], covariance, None, settings, details, notes=tuple(notes))

    def _fit_imputing(self, settings: dict[str, Any], n_jobs: int | None) -> Fit:
        estimator, notes = self._imputing(settings["maxiter"]), []
        if self._options["censoring"] == "follow-up":
            message = (
                "Buckley-James is biased on totals cut short by follow-up time, since patients "
                "who accrue quickly are also censored at higher totals. Use method='ipcw'."
            )
            notes.append(warn(message, CensoringWarning))
        fits = estimator.full_sample()
        for key, fit in zip(OUTCOMES, fits, strict=True):
            if not fit.cycle[0]:
                message = (
                    f"The {key} equation neither converged nor cycled in {settings['maxiter']} "
                    f"iterations, so the last {LONGEST_CYCLE} are averaged. Raise maxiter."
                )
                notes.append(warn(message, CensoringWarning))
        params = estimator.designs.params([fit.step for fit in fits])[0]
        if settings["cov_type"] == "classical":
            covariance = estimator.classical(fits)
        else:
            bootstrap = Bootstrap(estimator, self._patients, len(params), settings["rng"], n_jobs)
            everybody = find_subgroups(self._layout, self._patients, ())
            replicates = bootstrap.refit(settings["reps"], everybody)[0]
            covariance = np.cov(replicates.params[replicates.succeeded].T)
            notes += filter(None, [failure_note(replicates.succeeded, REFIT_FAILURE)])
        details = {
            "censoring": self._censored.describe(weighted=False),
            "cycle": [int(fit.cycle[0]) for fit in fits],
            "iterations": [int(fit.iterations[0]) for fit in fits],
        }
        return Fit(params, covariance, None, settings, details, notes=tuple(notes))
