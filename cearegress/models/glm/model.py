"""Generalised linear regressions of cost and effect."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np

from cearegress._arguments import check_choice, check_count, strict_keywords
from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES, Formula
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.data.sample import Sample
from cearegress.estimation.clustering import check_cov_kwds
from cearegress.estimation.coverage import coverage_notes
from cearegress.estimation.estimator import Fit, Working
from cearegress.estimation.standardisation import unadjusted_means
from cearegress.exceptions import ConvergenceError
from cearegress.inference.sandwich import HC_TYPES
from cearegress.models.base import CEModel
from cearegress.models.glm.estimator import GLMEstimator
from cearegress.models.glm.families import QuasiFamily, describe_family
from cearegress.models.glm.results import GLMCEResults
from cearegress.results.fitted import CEResultsWrapper, finished


def _options(cost: Any, effect: Any) -> dict[str, Any]:
    return {
        "cost": describe_family("cost_family", cost),
        "effect": describe_family("effect_family", effect),
    }


class GLMCEModel(CEModel):
    """A generalised linear model for each outcome, with one sandwich covariance over both.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog, exog, treatment, control, missing, weights
        As for `SURRatioModel`.
    cost_family, effect_family
        As for `from_formula`.
    """

    _results_class = GLMCEResults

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
            extra={"weights": weights},
        )
        self._attach(sample, _options(cost_family, effect_family))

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
        formula, data, treatment, control, subset, missing, weights
            As for `SURRatioModel.from_formula`.
        cost_family, effect_family : str or statsmodels family
            "gamma", "poisson", "tweedie" (power 1.5) or "inverse_gaussian", all with the log
            link; "gaussian"; "binomial", with the logit link; or an instance such as
            ``sm.families.Gamma(sm.families.links.Identity())``.

        Returns
        -------
        GLMCEModel
        """
        sample = sample_from_formula(
            formula,
            data,
            treatment=treatment,
            control=control,
            subset=subset,
            missing=missing,
            extra={"weights": weights},
        )
        return cls._build(sample, _options(cost_family, effect_family))

    def _attach(self, sample: Sample, options: dict[str, Any]) -> None:
        super()._attach(sample, options)
        self._families = [QuasiFamily(options[key]) for key in OUTCOMES]

    def _estimator(self, fit: Fit) -> GLMEstimator:
        return GLMEstimator(self._layout, self._patients, self._families, fit.settings, fit.params)

    def _working(self, fit: Fit) -> Working:
        return self._estimator(fit).working(fit.params)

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
        """
        check_cov_kwds(check_choice("cov_type", cov_type, (*HC_TYPES, "cluster")), cov_kwds)
        settings = {
            "method": "quasi-likelihood",
            "cov_type": "HC0" if cov_kwds else cov_type,
            "maxiter": check_count("maxiter", maxiter, 1),
        }
        estimator = GLMEstimator(self._layout, self._patients, self._families, settings)
        parts = estimator.first_fit()
        for key, part in zip(OUTCOMES, parts, strict=True):
            if np.isnan(part).any():
                raise ConvergenceError(
                    f"The {key} equation did not converge. A category whose outcomes are all zero "
                    "(or all one) has an infinite coefficient: merge it, or change the link."
                )
        params = np.concatenate(parts)
        covariance = estimator.linearise(params[None], None).parameter_covariance(None)[0]
        fit = Fit(
            params,
            covariance,
            None,
            settings,
            {},
            unadjusted_means(self._layout, self._patients),
            coverage_notes(self._patients),
        )
        return finished(self, fit, cov_kwds)

    def _predict(self, params: Array, design: Array, arm: Array | None) -> Array:
        etas = super()._predict(params, design, arm).T
        return np.column_stack([f.mean(eta) for f, eta in zip(self._families, etas, strict=True)])
