"""The copula model of cost and effect."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cearegress._arguments import check_choice, check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.censoring import CensoringColumns, CensoringPlan
from cearegress.data.follow_up import Censoring
from cearegress.data.formula import Formula
from cearegress.distributions.copulas import COPULAS
from cearegress.distributions.margins import MARGINS
from cearegress.estimation.censoring import CensoredArm, CensoredSample, observed_flags
from cearegress.estimation.estimator import Estimator, Solution
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.misfit import Cells
from cearegress.exceptions import CEAError, DataError, NoLikelihoodError
from cearegress.models.base import FrequentistModel
from cearegress.models.copula import diagnostics, fitting
from cearegress.models.copula.contribution import PRECISE
from cearegress.models.copula.estimator import CopulaEstimator
from cearegress.models.copula.likelihood import Likelihood
from cearegress.models.copula.moment_matching import MomentEstimator
from cearegress.models.copula.options import COST_FAMILIES, onto_ceiling, read_options
from cearegress.models.copula.predictor import CopulaPredictor
from cearegress.models.copula.records import (
    SPIKES,
    CopulaOptions,
    CopulaSettings,
    LikelihoodDetails,
    MatchedArm,
    MomentDetails,
    Spike,
)
from cearegress.models.copula.results import METHOD_NAMES, CopulaCEResults
from cearegress.models.copula.selection import (
    CRITERIA,
    WEIGHTED_CRITERIA,
    CopulaSelection,
    check_candidates,
    run_selection,
)
from cearegress.models.copula.structure import Structure
from cearegress.results.wrapper import CEResultsWrapper

_TWO_PARAMETERS = ("normal", "gamma", "lognormal", "weibull")


class CopulaCEModel(FrequentistModel):
    """Regression with a distribution for each outcome, and a copula between them.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog, exog, treatment, control, missing
        As for `SURRatioModel`.
    cost_family, effect_family, copula, share_shapes, share_dependence, hurdle, effect_ceiling
        As for `from_formula`.
    time, event, horizon, strata, observed
        As for `from_formula`, with values in place of column names.

    References
    ----------
    Chen Y-I. Interval estimation of the cost-effectiveness ratio.

    Fontaine C, Daures J-P, Landais P. On the censored cost-effectiveness analysis using copula
    information. 2017.
    """

    results_class = CopulaCEResults
    records = (
        *(CopulaOptions, Spike, CopulaSettings, LikelihoodDetails, MomentDetails, MatchedArm),
        *(CensoringPlan, CensoringColumns, CensoredArm),
    )
    options: CopulaOptions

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
        cost_family: str = "gamma",
        effect_family: str = "normal",
        copula: str | Mapping[Any, str] = "frank",
        share_shapes: bool = False,
        share_dependence: bool = False,
        hurdle: bool | None = None,
        effect_ceiling: float | None = None,
        time: Any = None,
        event: Any = None,
        horizon: float | None = None,
        strata: Any = None,
        observed: Mapping[str, Any] | None = None,
    ) -> None:
        sample, censoring = Censoring(time, event, horizon, strata, observed).from_arrays(
            endog, exog, treatment=treatment, control=control, missing=missing, weights=weights
        )
        sample = onto_ceiling(sample, censoring, effect_ceiling)
        options = read_options(
            sample,
            censoring,
            cost_family=cost_family,
            effect_family=effect_family,
            copula=copula,
            share_shapes=share_shapes,
            share_dependence=share_dependence,
            hurdle=hurdle,
            effect_ceiling=effect_ceiling,
        )
        self.attach(sample, options)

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
        weights: Any = None,
        cost_family: str = "gamma",
        effect_family: str = "normal",
        copula: str | Mapping[Any, str] = "frank",
        share_shapes: bool = False,
        share_dependence: bool = False,
        hurdle: bool | None = None,
        effect_ceiling: float | None = None,
        time: Any = None,
        event: Any = None,
        horizon: float | None = None,
        strata: Any = None,
        observed: Mapping[str, Any] | None = None,
    ) -> Self:
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula : str or dict
            As for `SURRatioModel.from_formula`; each formula sets its margin's location. A dict
            may add covariates for the chance of a zero cost, as in ``"zero": "~ age"``, and
            for that of an effect at the ceiling, as in ``"ceiling": "~ arm * sex"``.
        data, treatment, control, subset, missing
            As for `SURRatioModel.from_formula`.
        cost_family : {"gamma", "normal", "lognormal", "weibull", "gengamma"}
        effect_family : {"normal", "gamma", "lognormal", "weibull", "gengamma", "beta"}
        copula : str or dict, default "frank"
            "independence", "gaussian", "student", "frank", "clayton", "gumbel" or "joe". The
            last three take a rotation, as in "clayton90"; 90 and 270 give negative dependence.
            A dict gives each arm its own.
        share_shapes, share_dependence : bool, default False
            Whether all arms have the same shapes, and the same dependence.
        hurdle : bool, optional
            Whether zero costs have their own probability in each arm. By default they do,
            unless the cost family is normal.
        effect_ceiling : float, optional
            The highest possible effect. Patients there have their own probability in each arm.
            It is also the top of the beta family. For restricted survival it is the horizon.
        time, event, horizon, strata : optional
            Loss to follow-up, as for `CensoredCostRegression.from_formula`. Complete patients
            are weighted by one over their chance of being complete.
        observed : dict, optional
            Censoring on an outcome's own scale, as there. It enters the likelihood itself.

        Returns
        -------
        CopulaCEModel
        """
        sample, censoring = Censoring(time, event, horizon, strata, observed).from_formula(
            formula,
            data,
            treatment=treatment,
            control=control,
            subset=subset,
            missing=missing,
            weights=weights,
            optional=SPIKES,
        )
        sample = onto_ceiling(sample, censoring, effect_ceiling)
        options = read_options(
            sample,
            censoring,
            cost_family=cost_family,
            effect_family=effect_family,
            copula=copula,
            share_shapes=share_shapes,
            share_dependence=share_dependence,
            hurdle=hurdle,
            effect_ceiling=effect_ceiling,
        )
        return cls.from_sample(sample, options)

    @classmethod
    @strict_keywords
    def select(
        cls,
        formula: Formula,
        data: Any,
        *,
        treatment: Hashable | None = None,
        control: Any = None,
        subset: Any = None,
        missing: str = "drop",
        weights: Any = None,
        cost_families: Sequence[str] = _TWO_PARAMETERS,
        effect_families: Sequence[str] = (*_TWO_PARAMETERS, "beta"),
        copulas: Sequence[str] = tuple(COPULAS),
        criterion: str = "aic",
        share_shapes: bool = False,
        share_dependence: bool = False,
        effect_ceiling: float | None = None,
        time: Any = None,
        event: Any = None,
        horizon: float | None = None,
        strata: Any = None,
        observed: Mapping[str, Any] | None = None,
        draws: int = 4000,
        rng: Seed = None,
    ) -> CopulaSelection:
        """Choose the margins by deviance, then a copula for each arm in turn.

        Parameters
        ----------
        formula, data, treatment, control, subset, missing
            As for `from_formula`.
        cost_families, effect_families, copulas : sequence of str
            The candidates. "gengamma" is left out by default: it contains the other positive
            families, so its deviance is never higher.
        criterion : {"aic", "bic", "dic", "deviance"}
            What chooses the copulas. Under loss to follow-up, "aic" (or "tic") takes Takeuchi's
            penalty, which is valid under weights; "bic" and "dic" are refused.
        share_shapes, share_dependence, effect_ceiling, time, event, horizon, strata, observed
            As for `from_formula`.
        draws, rng
            For "dic"; see `CopulaCEResults.sample_posterior`.

        Returns
        -------
        CopulaSelection
            With every candidate in ``table``, and the ``best`` results.
        """
        candidates = (
            check_candidates("cost_families", cost_families, COST_FAMILIES),
            check_candidates("effect_families", effect_families, tuple(MARGINS)),
            check_candidates("copulas", copulas, tuple(COPULAS)),
        )
        unweighted = time is None and weights is None
        check_choice("criterion", criterion, CRITERIA if unweighted else WEIGHTED_CRITERIA)
        seed, draws = check_seed(rng), check_count("draws", draws, 100)
        sample, censoring = Censoring(time, event, horizon, strata, observed).from_formula(
            formula,
            data,
            treatment=treatment,
            control=control,
            subset=subset,
            missing=missing,
            weights=weights,
            optional=SPIKES,
        )
        sample = onto_ceiling(sample, censoring, effect_ceiling)
        assert sample.patients is not None
        # A density at zero and a mass at zero cannot be compared: their ratio changes with the
        # currency. So the normal gets the hurdle too.
        costs = sample.patients.outcomes[observed_flags(sample.patients, censoring)[:, 0], 0]
        comparable = costs.min() == 0 and candidates[0] != ["normal"]

        def fit(cost: str, effect: str, names: tuple[str, ...]) -> CEResultsWrapper:
            options = read_options(
                sample,
                censoring,
                cost_family=cost,
                effect_family=effect,
                copula=dict(zip(sample.layout.arms, names, strict=True)),
                share_shapes=share_shapes,
                share_dependence=share_dependence,
                hurdle=True if comparable else None,
                effect_ceiling=effect_ceiling,
            )
            return cls.from_sample(sample, replace(options, selected=criterion)).fit()

        def score(results: Any, measure: str) -> float:
            if measure == "dic":
                return results.sample_posterior(draws, rng=seed).dic
            if measure == "deviance":
                return results._fit.details.deviance
            return getattr(results, measure) if unweighted else results._fit.details.tic

        return run_selection(
            fit, score, sample.layout.arms, candidates, criterion, share_dependence
        )

    @cached_property
    def structure(self) -> Structure:
        """Which parameter is which."""
        return Structure(self.layout, self.options)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The batched likelihood of the patients."""
        return Likelihood(self.structure, self.patients)

    @property
    def censored(self) -> CensoredSample:
        """The follow-up and the censoring curves."""
        return self.likelihood.censored

    def parameter_names(self) -> list[str]:
        # A fit by moments has only the regressions' coefficients.
        return super().parameter_names() if self.options.by_moments else [*self.structure.names]

    def predictor(self) -> CopulaPredictor:
        return CopulaPredictor(self.structure, self.patients)

    def cov_types(self, method: str) -> tuple[str, ...]:
        censoring = self.options.censoring
        uses_weights = censoring.by_time or (censoring.kind and method == "itau")
        return ("HC0", "nonrobust") if uses_weights else ("nonrobust", "HC0")

    def solve(self, settings: Settings) -> Solution:
        assert isinstance(settings, CopulaSettings)
        run = fitting.fit_by_moments if self.options.by_moments else fitting.fit_by_likelihood
        return run(self.likelihood, settings)

    def estimator(self, fit: Fit) -> Estimator:
        if not self.options.by_moments:
            return self.surface(fit)
        model_based = fit.settings.cov_type == "nonrobust"
        return MomentEstimator(self.likelihood, fit.details if model_based else None)

    def is_whole(self) -> bool:
        return bool(self.censored.observed.all())

    def outcome_weights(self) -> Array:
        return self.censored.outcome_weights()

    def misfit(self, fit: Fit, cells: Cells) -> list[str]:
        likelihood, by_moments = self.likelihood, fit.settings.method == "itau"
        notes = likelihood.censored.misfit(cells) if by_moments or likelihood.by_time else []
        if not by_moments:
            notes += diagnostics.spike_notes(likelihood, fit.params, cells)
        return notes or super().misfit(fit, cells)

    def equally_spread(self, fit: Fit, fitted: Array) -> Array | None:
        residuals = super().equally_spread(fit, fitted)
        if residuals is None or fit.settings.method == "itau":
            return residuals
        return diagnostics.quantile_residuals(self.likelihood, fit.params)

    def spread_advice(self, by: tuple[Hashable, ...]) -> str:
        return "Fit with a robust cov_type, such as 'HC0', and take no posterior from it."

    def surface(self, fit: Fit) -> CopulaEstimator:
        return CopulaEstimator(self.likelihood, fit.params, fit.settings.cov_type)

    @strict_keywords
    def fit(
        self,
        method: str = "mle",
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 200,
        variances: str = "regression",
    ) -> CEResultsWrapper:
        """Estimate the margins and the dependence.

        Parameters
        ----------
        method : {"mle", "itau"}
            Joint maximum likelihood; or linear regression for the means, margins matched to the
            moments, and dependence from Kendall's tau. With "itau" the parameters are those of
            the linear regressions, and the distributions move only their covariance.
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            The model's own covariance, or the sandwich. The first is the default, unless the fit
            uses censoring weights.
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "site"}``.
        maxiter : int, default 200
            The most Newton steps.
        variances : {"regression", "buckley-james"}
            For "itau", where the margins' variances come from. The second is the paper's choice.

        Returns
        -------
        CopulaCEResults

        Raises
        ------
        ConvergenceError
            If no strict maximum is found.

        Warns
        -----
        MisfitWarning
            If a margin seems to bias a mean or its variance, or a parameter ends on a limit.
        """
        if (cov_type, method) == ("nonrobust", "mle") and self.options.censoring.by_time:
            raise CEAError(
                "A weighted likelihood's Hessian is not a covariance. Use cov_type='HC0'."
            )
        by_moments = check_choice("method", method, METHOD_NAMES) == "itau"
        sources = ("regression", "buckley-james") if by_moments else ("regression",)
        settings = CopulaSettings(
            method=method,
            cov_type=cov_type,
            maxiter=check_count("maxiter", maxiter, 1),
            variances=check_choice("variances", variances, sources),
        )
        model = self
        if by_moments != self.options.by_moments:
            model = self.from_sample(self.sample, replace(self.options, by_moments=by_moments))
        return model.finished(settings, cov_kwds)

    def predict_rows(self, params: Array, design: Array, arm: Array | None) -> Array:
        if self.options.by_moments:
            return super().predict_rows(params, design, arm)
        if arm is None or design.shape[1] < len(self.layout.names):
            raise DataError("These coded rows lack the arm or the hurdle. Use transform=True.")
        return fitting.predict_rows(self.structure, params, design, arm)

    def _located(self, params: Any) -> tuple[Array, Array]:
        """The search coordinates of ``params``, and their derivatives in it."""
        if self.options.by_moments:
            raise NoLikelihoodError("A fit by method='itau' has no likelihood. Use method='mle'.")
        if self.likelihood.weighted:
            raise NoLikelihoodError("A fit with sampling or censoring weights has no likelihood.")
        coordinates = self.likelihood.coordinates
        x = coordinates.locate(self._checked_params(params)[None])
        return x, np.linalg.inv(coordinates.jacobian(x)[0])

    def loglike(self, params: Any) -> float:
        """The log-likelihood.

        Parameters
        ----------
        params : array_like
            In the order of ``exog_names``.

        Returns
        -------
        float
        """
        return float(self.likelihood.loglike(self._located(params)[0])[0])

    def score_obs(self, params: Any) -> Array:
        """Each patient's contribution to `score`, shaped (patients, parameters)."""
        x, slopes = self._located(params)
        return self.likelihood.scores(x)[0] @ slopes

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        x, slopes = self._located(params)
        _, gradient, curvature = self.likelihood.evaluate(self.likelihood.blocks, x, None, PRECISE)
        for i, parameter in self.structure.linked.items():
            bend = (parameter.slope(x[0, i] + 1e-5) - parameter.slope(x[0, i] - 1e-5)) / 2e-5
            curvature[0, i, i] += gradient[0, i] * bend * slopes[i, i]
        return -slopes.T @ curvature[0] @ slopes
