"""The results of the simultaneous model."""

import math
from dataclasses import dataclass

import pandas as pd

from cearegress._arguments import check_alpha, check_choice, strict_keywords
from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.decision import comparisons
from cearegress.exceptions import CEAError
from cearegress.inference.intervals import ANALYTIC_METHODS
from cearegress.results.fitted import CEResults

METHOD_NAMES = {
    "fgls": "two-step generalised least squares",
    "mle": "Gaussian maximum likelihood",
    "ols": "ordinary least squares",
}


@dataclass(frozen=True)
class SURDetails:
    """The residuals' covariance, and the number of GLS steps."""

    sigma: Array
    iterations: int


class SURRatioResults(CEResults):
    """The results of `SURRatioModel.fit`, with every table of `CEResults`.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> res = cea.SURRatioModel.from_formula(
    ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
    ... ).fit()
    >>> res.sigma.round(2)
                  cost  effect
    cost    8493344.09  -97.09
    effect      -97.09    0.02
    """

    _title = "Seemingly unrelated regressions (SURRatioModel)"

    @property
    def sigma(self) -> pd.DataFrame:
        """The covariance of the cost and effect residuals, with divisor N."""
        names = list(OUTCOMES)
        return pd.DataFrame(self._fit.details.sigma, index=names, columns=names, copy=True)

    @property
    def _free_parameters(self) -> int:
        return len(self.params) + 3

    @strict_keywords
    def average_effect(self, method: str = "fieller", *, alpha: float = 0.05) -> pd.DataFrame:
        """The unadjusted ICER, from the arms' plain averages, beside the adjusted one.

        Parameters
        ----------
        method : {"fieller", "delta", "wald", "exact"}
            How the confidence set is found, from the two-sample covariance.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The unadjusted increments ``cost`` and ``effect``, the columns of `icer` for their
            ratio, and the model's ICER as ``adjusted``.

        References
        ----------
        Liu, G. and Zhao, Z. (1999). Stochastic cost-effectiveness analysis: a simultaneous
        marginal-effect approach.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.average_effect()[["estimate", "lower", "upper", "adjusted"]].round()
                     estimate   lower    upper  adjusted
        arm
        new therapy    9730.0  3106.0  19714.0   11749.0
        """
        check_choice("method", method, ANALYTIC_METHODS)
        raw, alpha = self._fit.unadjusted, check_alpha(alpha)
        if raw is None:
            raise CEAError(
                "With clusters, fit the formula without covariates for the unadjusted ratio."
            )
        increments = comparisons.increments_table(raw, "wald", alpha)[["cost", "effect"]]
        table = pd.concat([increments, comparisons.icer_table(raw, method, alpha)], axis=1)
        return table.assign(adjusted=self.icer()["estimate"])

    def _method(self) -> str:
        return (
            "Cost and effect were analysed together by seemingly unrelated linear regressions, "
            f"fitted by {METHOD_NAMES[self.method]}."
        )

    def _facts(self) -> dict[str, str]:
        robust = self.cov_type != "nonrobust"
        return {
            "Estimator": METHOD_NAMES[self.method],
            "Standard errors": f"robust ({self.cov_type})" if robust else "nonrobust",
        }

    def _statistics(self) -> dict[str, str]:
        sigma = self._fit.details.sigma
        correlation = sigma[0, 1] / math.sqrt(sigma[0, 0] * sigma[1, 1])
        return {"Residual correlation": f"{correlation:z.3f}"} | super()._statistics()
