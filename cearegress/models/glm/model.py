"""Generalised linear regressions of cost and effect."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from cearegress._arguments import check_count, strict_keywords
from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES, Formula
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.estimation.estimator import Solution
from cearegress.estimation.fit import Fit, Settings
from cearegress.exceptions import ConvergenceError
from cearegress.models.base import FrequentistModel
from cearegress.models.glm.estimator import GLMEstimator
from cearegress.models.glm.families import Family, GLMOptions, QuasiFamily, describe_family
from cearegress.models.glm.results import GLMCEResults
from cearegress.results.wrapper import CEResultsWrapper


def _options(cost: Any, effect: Any) -> GLMOptions:
    return GLMOptions(
        describe_family("cost_family", cost), describe_family("effect_family", effect)
    )


class GLMCEModel(FrequentistModel):
    """A generalised linear model for each outcome, with one sandwich covariance over both.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog, exog, treatment, control, missing, weights
        As for `SURRatioModel`.
    cost_family, effect_family
        As for `from_formula`.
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
            weights=weights,
        )
        return cls.from_sample(sample, _options(cost_family, effect_family))

    @cached_property
    def families(self) -> list[QuasiFamily]:
        """The cost's link and variance function, and the effect's."""
        return [QuasiFamily(self.options.cost), QuasiFamily(self.options.effect)]

    def estimator(self, fit: Fit) -> GLMEstimator:
        return GLMEstimator(self.layout, self.patients, self.families, fit.settings, fit.params)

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
        maxiter = check_count("maxiter", maxiter, 1)
        settings = Settings(method="quasi-likelihood", cov_type=cov_type, maxiter=maxiter)
        return self.finished(settings, cov_kwds)

    def solve(self, settings: Settings) -> Solution:
        estimator = GLMEstimator(self.layout, self.patients, self.families, settings)
        parts = estimator.first_fit()
        for key, part in zip(OUTCOMES, parts, strict=True):
            if np.isnan(part).any():
                raise ConvergenceError(
                    f"The {key} equation did not converge. A category whose outcomes are all zero "
                    "(or all one) has an infinite coefficient: merge it, or change the link."
                )
        return Solution(estimator, np.concatenate(parts))

    def predict_rows(self, params: Array, design: Array, arm: Array | None) -> Array:
        etas = super().predict_rows(params, design, arm).T
        return np.column_stack([f.mean(eta) for f, eta in zip(self.families, etas, strict=True)])
