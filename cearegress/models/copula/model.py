"""The copula model of cost and effect."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cearegress._arguments import check_choice, check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.censoring import CensoringColumns, CensoringPlan
from cearegress.data.follow_up import Censoring
from cearegress.data.formula import OUTCOMES, Formula
from cearegress.data.interactions import Modifier
from cearegress.data.sample import Sample
from cearegress.distributions.copulas import COPULAS
from cearegress.distributions.margins import MARGINS
from cearegress.estimation.censoring import CensoredArm, CensoredSample, observed_flags
from cearegress.estimation.estimator import Estimator, Solution
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.misfit import Cells
from cearegress.exceptions import (
    CEAError,
    ConvergenceError,
    DataError,
    FormulaError,
    NoLikelihoodError,
)
from cearegress.models.base import FrequentistModel
from cearegress.models.copula import diagnostics, fitting
from cearegress.models.copula.contribution import PRECISE
from cearegress.models.copula.estimator import CopulaEstimator
from cearegress.models.copula.likelihood import Likelihood
from cearegress.models.copula.moment_matching import MomentEstimator
from cearegress.models.copula.options import (
    COST_FAMILIES,
    onto_ceiling,
    read_options,
    with_spike_columns,
)
from cearegress.models.copula.predictor import CopulaPredictor, location_slopes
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

    The margins describe skewed costs and bounded effects, and the copula their dependence (Chen;
    Fontaine, Daurès and Landais 2017). The means are efficient if the margins are right and can be
    biased if they are not, so check them with `CopulaCEResults.plot_fit`.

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
        means and any censoring curves. A weighted fit has no likelihood, so its standard errors are
        robust.
    cost_family : {"gamma", "normal", "lognormal", "weibull", "gengamma"}
        The distribution of cost; "gengamma" is the generalised gamma.
    effect_family : {"normal", "gamma", "lognormal", "weibull", "gengamma", "beta"}
        The distribution of the effect.
    copula : str or dict, default "frank"
        "independence", "gaussian", "student", "frank", "clayton", "gumbel" or "joe". The last three
        take a rotation, as in "clayton90"; 90 and 270 give negative dependence. A dict gives each
        arm its own.
    share_shapes : bool, default False
        Whether all arms have the same shape parameters.
    share_dependence : bool, default False
        Whether all arms have the same copula parameters.
    hurdle : bool, optional
        Whether zero costs have their own probability in each arm. By default they do, unless the
        cost family is normal.
    effect_ceiling : float, optional
        The highest possible effect. Patients there have their own probability in each arm. It is
        also the top of the beta family. For restricted survival it is the horizon.
    time : array_like, optional
        Each patient's follow-up time, which ends in death or in censoring.
    event : array_like, optional
        1 if follow-up ended in death, and 0 if it was censored.
    horizon : float, optional
        The time up to which costs and effects count. With ``time`` and ``event``, complete patients
        are weighted by one over their chance of being complete.
    strata : array_like, optional
        Each patient's stratum. Censoring is estimated within every arm and stratum.
    observed : dict, optional
        In place of ``time`` and ``event``: under "cost", "effect" or both, a vector that is 1 where
        the value is whole, and 0 where it is censored on its own scale.

    References
    ----------
    Chen, Y.-I. Interval estimation of the cost-effectiveness ratio.

    Fontaine, C., Daurès, J.-P. and Landais, P. (2017). On the censored cost-effectiveness analysis
    using copula information. *BMC Medical Research Methodology* 17, 27.

    Examples
    --------
    >>> import cearegress as cea
    >>> sample = cea.datasets.simulate_chen(rng=1)
    >>> model = cea.CopulaCEModel(
    ...     sample[["cost", "time"]], cost_family="weibull", effect_family="weibull"
    ... )
    >>> model.fit().rce()[["estimate", "lower", "upper"]].round()
         estimate  lower  upper
    arm
    all     550.0  408.0  688.0
    """

    results_class = CopulaCEResults
    records = (
        *(CopulaOptions, Spike, CopulaSettings, LikelihoodDetails, MomentDetails, MatchedArm),
        *(CensoringPlan, CensoringColumns, CensoredArm),
    )
    options: CopulaOptions
    has_surface = fits_skewness = True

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
            ``"cost + qaly ~ arm + age"``, cost first, or a dict with one formula under each of the
            keys "cost" and "effect". A formula is code: never take one from a stranger. Each
            formula sets its margin's location. A dict may add covariates for the chance of a zero
            cost, as in ``"zero": "~ age"``, and for that of an effect at the ceiling, as in
            ``"ceiling": "~ arm * sex"``.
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
            means and any censoring curves. A weighted fit has no likelihood, so its standard errors
            are robust.
        cost_family : {"gamma", "normal", "lognormal", "weibull", "gengamma"}
            The distribution of cost; "gengamma" is the generalised gamma.
        effect_family : {"normal", "gamma", "lognormal", "weibull", "gengamma", "beta"}
            The distribution of the effect.
        copula : str or dict, default "frank"
            "independence", "gaussian", "student", "frank", "clayton", "gumbel" or "joe". The last
            three take a rotation, as in "clayton90"; 90 and 270 give negative dependence. A dict
            gives each arm its own.
        share_shapes : bool, default False
            Whether all arms have the same shape parameters.
        share_dependence : bool, default False
            Whether all arms have the same copula parameters.
        hurdle : bool, optional
            Whether zero costs have their own probability in each arm. By default they do, unless
            the cost family is normal.
        effect_ceiling : float, optional
            The highest possible effect. Patients there have their own probability in each arm. It
            is also the top of the beta family. For restricted survival it is the horizon.
        time : optional
            Loss to follow-up, as for `CensoredCostRegression.from_formula`. Complete patients are
            weighted by one over their chance of being complete.
        event : optional
            Loss to follow-up, as for `CensoredCostRegression.from_formula`. Complete patients are
            weighted by one over their chance of being complete.
        horizon : float, optional
            The time up to which costs and effects count. With ``time`` and ``event``, complete
            patients are weighted by one over their chance of being complete.
        strata : str, optional
            A column within whose levels, as well as the arms, censoring is estimated.
        observed : dict, optional
            In place of ``time`` and ``event``: under "cost", "effect" or both, a column that is 1
            where the value is whole, and 0 where it is censored on its own scale. Such censoring
            enters the likelihood itself.

        Returns
        -------
        CopulaCEModel

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> model = cea.CopulaCEModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial,
        ...     treatment="arm", control="usual care",
        ...     cost_family="gamma", copula="gaussian",
        ... )
        >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  838.64   205.47    0.07       0.01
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
        formula : str or dict
            ``"cost + qaly ~ arm + age"``, cost first, or a dict with one formula under each of the
            keys "cost" and "effect". A formula is code: never take one from a stranger. Each
            formula sets its margin's location. A dict may add covariates for the chance of a zero
            cost, as in ``"zero": "~ age"``, and for that of an effect at the ceiling, as in
            ``"ceiling": "~ arm * sex"``.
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
            means and any censoring curves. A weighted fit has no likelihood, so its standard errors
            are robust.
        cost_families : sequence of str
            The candidate distributions of cost; by default "normal", "gamma", "lognormal" and
            "weibull". "gengamma" is left out: it contains the other positive families, so its
            deviance is never higher.
        effect_families : sequence of str
            The candidate distributions of the effect; by default the same four and "beta".
        copulas : sequence of str
            The candidate copulas; by default every family and rotation.
        criterion : {"aic", "bic", "dic", "deviance"}
            What chooses the copulas. With sampling weights or loss to follow-up, "aic" (or "tic")
            is Takeuchi's criterion, which is valid under weights; "bic" and "dic" are refused.
        share_shapes : bool, default False
            Whether all arms have the same shape parameters.
        share_dependence : bool, default False
            Whether all arms have the same copula parameters.
        effect_ceiling : float, optional
            The highest possible effect. Patients there have their own probability in each arm. It
            is also the top of the beta family. For restricted survival it is the horizon.
        time : optional
            Loss to follow-up, as for `CensoredCostRegression.from_formula`. Complete patients are
            weighted by one over their chance of being complete.
        event : optional
            Loss to follow-up, as for `CensoredCostRegression.from_formula`. Complete patients are
            weighted by one over their chance of being complete.
        horizon : float, optional
            The time up to which costs and effects count. With ``time`` and ``event``, complete
            patients are weighted by one over their chance of being complete.
        strata : str, optional
            A column within whose levels, as well as the arms, censoring is estimated.
        observed : dict, optional
            In place of ``time`` and ``event``: under "cost", "effect" or both, a column that is 1
            where the value is whole, and 0 where it is censored on its own scale. Such censoring
            enters the likelihood itself.
        draws : int, default 4000
            For "dic", the number of posterior draws of each candidate.
        rng : int or numpy.random.Generator, optional
            For "dic", the seed of those draws.

        Returns
        -------
        CopulaSelection
            With every candidate in ``table``, and the ``best`` results.

        References
        ----------
        Fontaine, C., Daurès, J.-P. and Landais, P. (2017). On the censored cost-effectiveness
        analysis using copula information. *BMC Medical Research Methodology* 17, 27.

        Examples
        --------
        >>> import cearegress as cea
        >>> sample = cea.datasets.simulate_chen(rng=1)
        >>> selection = cea.CopulaCEModel.select(
        ...     "cost + time ~ 1", sample, cost_families=["weibull", "lognormal"],
        ...     effect_families=["weibull"], copulas=["frank", "clayton"],
        ... )
        >>> selection.table[["stage", "cost_family", "copula", "criterion", "chosen"]].round(1)
             stage cost_family        copula  criterion  chosen
        0  margins     weibull  independence     4874.6    True
        1  margins   lognormal  independence     4901.9   False
        2   copula     weibull         frank     4761.5    True
        3   copula     weibull       clayton     4796.2   False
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

        def fit(
            cost: str, effect: str, names: tuple[str, ...], starts: dict[Any, Any] | None
        ) -> CEResultsWrapper:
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
            model = cls.from_sample(sample, replace(options, selected=criterion))
            if starts is not None and criterion != "dic":  # whose draws would then differ
                model.likelihood.starts = [
                    starts.setdefault(key, {}) for key in enumerate([cost, effect])
                ]
            return model.fit()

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
        """The position of each margin's and each copula's parameters in ``params``."""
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

    def options_for(self, sample: Sample) -> CopulaOptions:
        return with_spike_columns(self.options, sample)

    def refitted(self, fit: Fit, modifier: Modifier) -> CEResultsWrapper:
        if fit.posterior is not None:
            raise CEAError("Ask the fit for its subgroups before sample_posterior(), not after.")
        spikes = [key for key, own in zip(SPIKES, self.options.spikes, strict=True) if own.arms]
        if spikes and not self.options.by_moments:
            # A subgroup without any zeros has no finite chance of one. The subgroups then share
            # that chance, and the check for misfit says if they should not.
            with contextlib.suppress(ConvergenceError, FormulaError):
                return self._repeated(fit, modifier.added_to(self.sample, [*OUTCOMES, *spikes]))
        return super().refitted(fit, modifier)

    def link_slopes(self, fit: Fit) -> Array | float:
        if self.options.by_moments:
            return 1.0
        return location_slopes(self.structure, fit.params, self.patients)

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
            moments, and dependence from Kendall's tau. With "itau" the parameters are those of the
            linear regressions, and the distributions move only their covariance.
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            The model's own covariance, the sandwich, or CR2 for clusters. The first is the default,
            unless the fit uses sampling or censoring weights.
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "site"}``.
        maxiter : int, default 200
            The most Newton steps.
        variances : {"regression", "buckley-james"}
            For "itau", where the margins' variances come from. The second is the choice of
            Fontaine, Daurès and Landais.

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

        References
        ----------
        Chen, Y.-I. Interval estimation of the cost-effectiveness ratio.

        Fontaine, C., Daurès, J.-P. and Landais, P. (2017). On the censored cost-effectiveness
        analysis using copula information. *BMC Medical Research Methodology* 17, 27.

        Examples
        --------
        >>> import cearegress as cea
        >>> sample = cea.datasets.simulate_chen(rng=1)
        >>> model = cea.CopulaCEModel.from_formula(
        ...     "cost + time ~ 1", sample, cost_family="weibull", effect_family="weibull"
        ... )
        >>> model.fit().means()[["cost", "cost_se", "effect", "effect_se"]].round(1)
               cost  cost_se  effect  effect_se
        arm
        all  5394.5    767.4     9.8        0.4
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
