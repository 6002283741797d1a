"""Generalised linear regressions of cost and effect."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from cearegress._arguments import check_count, strict_keywords
from cearegress._arrays import Array
from cearegress.data.formula import Formula
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.estimation.estimator import Solution
from cearegress.estimation.families import Family, GLMOptions, QuasiFamily, describe_family
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.quasi_likelihood import GLMEstimator
from cearegress.models.base import FrequentistModel
from cearegress.models.glm.results import GLMCEResults
from cearegress.results.wrapper import CEResultsWrapper


def _options(cost: Any, effect: Any) -> GLMOptions:
    return GLMOptions(
        describe_family("cost_family", cost), describe_family("effect_family", effect)
    )


class GLMCEModel(FrequentistModel):
    """A generalised linear model for each outcome, with one sandwich covariance over both.

    The fit is by quasi-likelihood (Wedderburn 1974): only the mean must be right, and costs of zero
    are allowed. Predictions are averaged over the patients, so increments are in money and in units
    of effect whatever the link.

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
        Sampling or propensity weights, treated as known.
    cost_family : str or statsmodels family, default "gamma"
        The link and variance function of cost: "gamma", "poisson", "tweedie" (power 1.5) or
        "inverse_gaussian", all with the log link; "gaussian"; "binomial", with the logit link; or
        an instance such as ``sm.families.Gamma(sm.families.links.Identity())``.
    effect_family : str or statsmodels family, default "gaussian"
        The link and variance function of the effect, from the same choices.

    References
    ----------
    Wedderburn, R. W. M. (1974). Quasi-likelihood functions, generalized linear models, and the
    Gauss-Newton method. *Biometrika* 61, 439-447.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> model = cea.GLMCEModel(
    ...     trial[["cost", "qaly"]], treatment=trial["arm"], control="usual care"
    ... )
    >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                   cost  cost_se  effect  effect_se
    arm
    new therapy  725.03   239.97    0.07       0.01
    """

    results_class, records = GLMCEResults, (GLMOptions, Family)
    options: GLMOptions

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
        cost_family: Any = "gamma",
        effect_family: Any = "gaussian",
    ) -> None:
        sample = sample_from_arrays(
            endog,
            exog,
            treatment=treatment,
            control=control,
            missing=missing,
            weights=weights,
        )
        self.attach(sample, _options(cost_family, effect_family))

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
        cost_family: Any = "gamma",
        effect_family: Any = "gaussian",
    ) -> Self:
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula : str or dict
            ``"cost + qaly ~ arm + age"``, cost first, or a dict with one formula under each of the
            keys "cost" and "effect". A formula is code: never take one from a stranger.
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
            A column of sampling or propensity weights, treated as known. They weigh both the fit
            and the averaging of the means.
        cost_family : str or statsmodels family, default "gamma"
            The link and variance function of cost: "gamma", "poisson", "tweedie" (power 1.5) or
            "inverse_gaussian", all with the log link; "gaussian"; "binomial", with the logit link;
            or an instance such as ``sm.families.Gamma(sm.families.links.Identity())``.
        effect_family : str or statsmodels family, default "gaussian"
            The link and variance function of the effect, from the same choices.

        Returns
        -------
        GLMCEModel

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> model = cea.GLMCEModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care",
        ...     cost_family="poisson",
        ... )
        >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  745.36   238.91    0.07       0.01
        """
        sample = sample_from_formula(
            formula,
            data,
            treatment=treatment,
            control=control,
            subset=subset,
            missing=missing,
            weights=weights,
        )
        return cls.from_sample(sample, _options(cost_family, effect_family))

    @cached_property
    def families(self) -> list[QuasiFamily]:
        """The cost's link and variance function, and the effect's."""
        return [QuasiFamily(self.options.cost), QuasiFamily(self.options.effect)]

    def estimator(self, fit: Fit) -> GLMEstimator:
        return self._regressions.using(fit.settings, fit.params)

    @cached_property
    def _regressions(self) -> GLMEstimator:
        return GLMEstimator(self.layout, self.patients, self.families, Settings(method=""))

    @strict_keywords
    def fit(
        self,
        *,
        cov_type: str = "HC2",
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 200,
    ) -> CEResultsWrapper:
        """Estimate both equations by quasi-likelihood.

        Parameters
        ----------
        cov_type : {"HC2", "HC0", "HC1", "HC3", "cluster"}
            The sandwich covariance. HC2 and HC3 correct each residual for its leverage; "cluster"
            is CR2, with Satterthwaite degrees of freedom.
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "site"}``.
        maxiter : int, default 200
            The most Newton steps.

        Returns
        -------
        GLMCEResults

        Raises
        ------
        ConvergenceError
            If an equation has no finite solution.

        References
        ----------
        Wedderburn, R. W. M. (1974). Quasi-likelihood functions, generalized linear models, and the
        Gauss-Newton method. *Biometrika* 61, 439-447.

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
        >>> model = cea.GLMCEModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... )
        >>> res = model.fit(cov_type="HC3")
        >>> res.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                      cost  cost_se  effect  effect_se
        arm
        new therapy  744.4   233.94    0.07       0.01
        """
        maxiter = check_count("maxiter", maxiter, 1)
        settings = Settings(method="quasi-likelihood", cov_type=cov_type, maxiter=maxiter)
        return self.finished(settings, cov_kwds)

    def solve(self, settings: Settings) -> Solution:
        estimator = self._regressions.using(settings, None)
        return Solution(estimator, estimator.checked_fit())

    def link_slopes(self, fit: Fit) -> Array:
        etas = super().predict_rows(fit.params, self.patients.exog, None).T
        pairs = zip(self.families, etas, strict=True)
        return np.column_stack([family.link.inverse_deriv(eta) for family, eta in pairs])

    def predict_rows(self, params: Array, design: Array, arm: Array | None) -> Array:
        etas = super().predict_rows(params, design, arm).T
        return np.column_stack([f.mean(eta) for f, eta in zip(self.families, etas, strict=True)])
