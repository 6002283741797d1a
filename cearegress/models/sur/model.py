"""The simultaneous model of cost and effect."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np

from cearegress._arguments import check_choice, check_count, strict_keywords
from cearegress._arrays import Array, row_chunks
from cearegress.data.checks import as_term
from cearegress.data.formula import OUTCOMES, Formula
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.data.rows import as_frame
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.estimation.estimator import Solution
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.moments import Moments
from cearegress.estimation.predictor import Predictor
from cearegress.exceptions import ConvergenceError, DesignWarning, NoLikelihoodError, warn
from cearegress.models.base import FrequentistModel
from cearegress.models.sur.estimator import SUREstimator, SURSurface
from cearegress.models.sur.results import METHOD_NAMES, SURDetails, SURRatioResults
from cearegress.models.sur.sweeping import Absorbed
from cearegress.results.wrapper import CEResultsWrapper

# From this many levels, and levels times patients, indicators are slow.
_MANY_LEVELS, _SLOW_INDICATORS = 50, 2_000_000


def _suggest_absorbing(layout: Layout) -> None:
    cost, effect = ({own.codes for own in layout.equations[key].products} for key in OUTCOMES)
    for code, factor in layout.factors.items():
        count, name = len(factor.levels or ()), factor.columns[0]
        whole = code in (as_term(name), f"C({as_term(name)})") and (code,) in cost & effect
        if whole and count >= _MANY_LEVELS and count * sum(layout.counts) >= _SLOW_INDICATORS:
            warn(
                f"The term {code!r} has {count:,} levels, which makes the fit slow. Leave it out "
                f"of the formulas and give absorb={name!r}, for the same results much sooner.",
                DesignWarning,
            )


class SURRatioModel(FrequentistModel):
    """Linear regressions of cost and effect with correlated errors.

    These are seemingly unrelated regressions (Zellner 1962), as Liu and Zhao (1999) apply them to
    cost-effectiveness. Each outcome may have its own covariates, and the covariance between the two
    equations carries into the ICER and the net benefit.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog : array_like of shape (patients, 2)
        Cost, then effect.
    exog : array_like or dict, optional
        The design of both equations, or a dict of two with the keys "cost" and "effect". Each must
        include a constant; the default is a constant alone.
    treatment : array_like, str or int, optional
        Each patient's arm, or the name or position of the arm's column in ``exog``. Indicators
        of the arms enter both equations. Interactions with the arm need `from_formula`.
    control : label, optional
        The comparator. It may be left out for 0/1 or Boolean arms.
    missing : {"drop", "raise"}
        What to do with incomplete rows. Dropping warns.
    weights : array_like, optional
        Sampling or propensity weights, treated as known.

    References
    ----------
    Liu, G. and Zhao, Z. (1999). Stochastic cost-effectiveness analysis: a simultaneous
    marginal-effect approach.

    Zellner, A. (1962). An efficient method of estimating seemingly unrelated regressions and tests
    for aggregation bias. *Journal of the American Statistical Association* 57, 348-368.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> model = cea.SURRatioModel(
    ...     trial[["cost", "qaly"]], treatment=trial["arm"], control="usual care"
    ... )
    >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                   cost  cost_se  effect  effect_se
    arm
    new therapy  725.03   239.97    0.07       0.01
    """

    results_class: ClassVar[type[Any]] = SURRatioResults
    records: ClassVar[tuple[type, ...]] = (SURDetails,)
    has_surface = True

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
    ) -> None:
        self.attach(
            sample_from_arrays(
                endog,
                exog,
                treatment=treatment,
                control=control,
                missing=missing,
                weights=weights,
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
        absorb: Hashable | None = None,
    ) -> "SURRatioModel":
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula : str or dict
            ``"cost + qaly ~ arm + age"``, cost first, or a dict with one formula under each of
            the keys "cost" and "effect". A formula is code: never take one from a stranger.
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
            A column of sampling weights, treated as known. They weigh both the fit and the
            averaging of the means.
        absorb : str, optional
            A category with many levels, such as the hospital. The results are those of adding
            ``C(category)`` to both formulas, found without a column for each level.

        Returns
        -------
        SURRatioModel

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> model = cea.SURRatioModel.from_formula(
        ...     {"cost": "cost ~ arm + age", "effect": "qaly ~ arm + baseline_utility"},
        ...     trial, treatment="arm", control="usual care",
        ... )
        >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  741.65   238.79    0.07       0.01
        """
        sample = sample_from_formula(
            formula,
            data,
            treatment=treatment,
            control=control,
            subset=subset,
            missing=missing,
            weights=weights,
            further=None if absorb is None else Absorbed(absorb),
        )
        if absorb is None:
            _suggest_absorbing(sample.layout)
            return cls.from_sample(sample)
        from cearegress.models.sur.absorbing import absorbing  # whose model derives from this one

        return absorbing(sample, absorb, as_frame(data, subset))

    def attach(self, sample: Sample, options: Any = None) -> None:
        super().attach(sample, options)
        self._moments = None if sample.patients is None else self._checked_moments(sample.patients)
        self._latest: SUREstimator | None = None

    def _checked_moments(self, patients: Patients) -> Moments:
        return Moments(self.layout, patients)

    def _configured(self, settings: Settings) -> SUREstimator:
        """The estimator. A fit's tables get the one that solved it, with what it has found."""
        latest = self._latest
        if latest is None or latest.settings != settings:
            latest = self._latest = self._estimator_for(self.patients, settings)
        return latest

    def _estimator_for(self, patients: Patients, settings: Settings) -> SUREstimator:
        assert self._moments is not None
        return SUREstimator(self.layout, patients, self._moments, settings)

    def is_whole(self) -> bool:
        return True

    def outcome_weights(self) -> Array:
        weights = self.patients.weights
        return np.broadcast_to(1.0 if weights is None else weights[:, None], (self.nobs, 2))

    def residuals(self, fit: Fit) -> Array:
        layout, patients = self.layout, self.patients
        found, cost = np.empty((2, len(patients))), layout.spans["cost"]
        for rows in row_chunks(len(patients), cost.stop):
            for side, span in enumerate(layout.spans.values()):
                design = patients.exog[rows, cost if layout.shares_design else span]
                fitted = design @ fit.params[span]
                np.subtract(patients.outcomes[rows, side], fitted, out=found[side, rows])
        return found.T

    def cov_types(self, method: str) -> tuple[str, ...]:
        return (*super().cov_types(method), "nonrobust")

    def estimator(self, fit: Fit) -> SUREstimator:
        return self._configured(fit.settings)

    def surface(self, fit: Fit) -> SURSurface:
        maxiter = max(fit.settings.maxiter, 500)
        return SURSurface(
            self._configured(Settings(method="mle", cov_type="nonrobust", maxiter=maxiter))
        )

    @strict_keywords
    def fit(
        self,
        method: str = "fgls",
        *,
        cov_type: str = "HC2",
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 500,
    ) -> CEResultsWrapper:
        """Estimate both equations.

        Parameters
        ----------
        method : {"fgls", "mle", "ols"}
            Two-step generalised least squares; the same iterated to the Gaussian maximum; or
            each equation alone, keeping their covariance. With the same regressors in both
            equations, all three agree.
        cov_type : {"HC2", "HC0", "HC1", "HC3", "nonrobust", "cluster"}
            "nonrobust" assumes that all patients share one error covariance. "cluster" is CR2,
            with Satterthwaite degrees of freedom.
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "site"}``.
        maxiter : int, default 500
            The most iterations for "mle".

        Returns
        -------
        SURRatioResults

        Raises
        ------
        ConvergenceError
            If "mle" does not converge.

        References
        ----------
        Zellner, A. (1962). An efficient method of estimating seemingly unrelated regressions and
        tests for aggregation bias. *Journal of the American Statistical Association* 57, 348-368.

        MacKinnon, J. G. and White, H. (1985). Some heteroskedasticity-consistent covariance matrix
        estimators with improved finite sample properties. *Journal of Econometrics* 29, 305-325.

        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear
        regression with multi-stage samples. *Survey Methodology* 28, 169-181.

        Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
        estimation and hypothesis testing in fixed effects models. *Journal of Business & Economic
        Statistics* 36, 672-683.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> model = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... )
        >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  745.23   238.74    0.07       0.01

        Allow for correlation between the patients of one site, here 30 arbitrary ones:

        >>> import numpy as np
        >>> site = np.arange(len(trial)) % 30
        >>> res = model.fit(cov_type="cluster", cov_kwds={"groups": site})
        >>> res.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  745.23   177.97    0.07       0.01
        """
        check_choice("method", method, METHOD_NAMES)
        settings = Settings(
            method=method, cov_type=cov_type, maxiter=check_count("maxiter", maxiter, 1)
        )
        return self.finished(settings, cov_kwds)

    def solve(self, settings: Settings) -> Solution:
        estimator = self._configured(settings)
        found, scale = estimator.full_sample, estimator.moments.scale
        if not found.succeeded[0]:
            raise ConvergenceError(
                f"Maximum likelihood did not converge in {found.iterations} iterations. "
                "Raise maxiter, or use method='fgls'."
            )
        sigma = estimator.residual_covariance(found.cross, found.step)[0] * np.outer(scale, scale)
        return Solution(
            estimator,
            estimator.params(found)[0],
            self._concentrated(sigma),
            SURDetails(sigma, found.iterations),
            () if settings.cov_type == "nonrobust" else self._leverage_notes(estimator),
            estimator.covariance(),
        )

    @classmethod
    def estimates(cls, sample: Sample, options: Any, settings: Settings) -> tuple[Predictor, Array]:
        layout, patients = sample.layout, sample.patients
        if patients is None or patients.further is not None or settings.method == "mle":
            return super().estimates(sample, options, settings)
        estimator = SUREstimator(layout, patients, Moments(layout, patients), settings)
        return estimator.predictor, estimator.params(estimator.full_sample)[0]

    def _leverage_notes(self, estimator: SUREstimator) -> tuple[str, ...]:
        if not (alone := estimator.exactly_fitted):
            return ()
        message = (
            f"{alone:,} of the patients have a coefficient to themselves, such as a category of "
            "one. Their variance cannot be estimated, so robust standard errors that rest on them "
            "are too small. Merge rare categories."
        )
        return (warn(message, DesignWarning),)

    def _concentrated(self, sigma: Array) -> float:
        return -self.nobs * (math.log(2 * math.pi) + 1 + np.linalg.slogdet(sigma)[1] / 2)

    def _residuals(self, params: Any) -> tuple[Array, Array, Array]:
        """Residuals, their covariance, and the equation of each parameter."""
        patients = self.patients
        if patients.weights is not None:
            raise NoLikelihoodError("A weighted fit has no likelihood.")
        residuals = patients.outcomes - self.predict_rows(
            self._checked_params(params), patients.exog, None
        )
        equation = (np.arange(len(params)) >= self.layout.spans["effect"].start).astype(int)
        return residuals, residuals.T @ residuals / self.nobs, equation

    def _design(self) -> Array:
        return self.exog

    def loglike(self, params: Any) -> float:
        """The Gaussian log-likelihood, maximised over the error covariance.

        Parameters
        ----------
        params : array_like
            The coefficients of both equations.

        Returns
        -------
        float
        """
        return self._concentrated(self._residuals(params)[1])

    def score_obs(self, params: Any) -> Array:
        """Each patient's contribution to `score`, shaped (patients, parameters)."""
        residuals, sigma, equation = self._residuals(params)
        return self._design() * (residuals @ np.linalg.inv(sigma))[:, equation]

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        residuals, sigma, equation = self._residuals(params)
        precision = np.linalg.inv(sigma)
        design = self._design()
        products = design.T @ residuals
        weighted = products @ precision
        within = design.T @ design - weighted @ products.T / self.nobs
        crossed = weighted[:, equation]
        return crossed * crossed.T / self.nobs - within * precision[np.ix_(equation, equation)]
