"""Fontaine's steps: regression for the moments, and Kendall's tau for the dependence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from cearegress._arrays import Array, transposed
from cearegress.data.formula import OUTCOMES
from cearegress.distributions.copulas import Copula
from cearegress.distributions.elementary import normal_logit
from cearegress.distributions.margins import Margin
from cearegress.exceptions import CEAError, DataError
from cearegress.inference.sandwich import Linearisation
from cearegress.models.base.estimator import Predictor
from cearegress.models.copula.structure import Structure
from cearegress.models.sur.estimator import SUREstimator

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


@dataclass(frozen=True)
class MatchedArm:
    """One arm's margins, each as (location, *shapes), and its copula's parameters."""

    margins: tuple[tuple[float, ...], ...]
    dependence: tuple[float, ...]

    def outcomes(self, structure: Structure, u: Array, v: Array) -> list[Array]:
        """Cost and effect at these logits, less their means."""
        return [
            item.margin.quantile(logit, np.array(own[0]), np.array(own[1:]).tolist())
            - item.margin.mean(own[0], own[1:])
            for item, own, logit in zip(structure.outcomes, self.margins, (u, v), strict=True)
        ]

    def correlation(self, structure: Structure, copula: Copula) -> float:
        """The correlation of cost and effect that the copula implies, by quadrature."""
        u, level = np.meshgrid(*[normal_logit(_NODES)] * 2, indexing="ij")
        weights = np.outer(_WEIGHTS, _WEIGHTS)
        # Nodes that carry no weight lie too far out for the quantiles to be found.
        kept = weights > 1e-30
        u, level, weights = u[kept], level[kept], weights[kept]
        v = copula.conditional_quantile(u, level, np.array(self.dependence).tolist())
        cost, effect = self.outcomes(structure, u, v)
        return float(
            weights @ (cost * effect) / np.sqrt((weights @ cost**2) * (weights @ effect**2))
        )


def match_arm(
    structure: Structure, arm: int, means: Array, sds: Array, tau: float, residuals: Array
) -> MatchedArm:
    """The margins with these moments, and the copula with this tau."""
    margins = tuple(
        _match(structure, side, arm, item.margin, means[side], sds[side])
        for side, item in enumerate(structure.outcomes)
    )
    copula = structure.copulas[arm]
    dependence = [copula.theta(tau)] if copula.parameters else []
    if len(copula.parameters) > 1:
        # Tau says nothing of Student's degrees of freedom; the ranks' likelihood does.
        u, v = special.logit(stats.rankdata(residuals, axis=0) / (len(residuals) + 1)).T
        df = copula.parameters[1]
        best = optimize.minimize_scalar(
            lambda x: -copula.log_probability(u, v, [dependence[0], df.natural(x)]).sum(),
            bounds=df.bounds,
        )
        dependence.append(float(df.natural(best.x)))
    return MatchedArm(margins, tuple(dependence))


def _match(
    structure: Structure, side: int, arm: int, margin: Margin, mean: float, sd: float
) -> tuple[float, ...]:
    family = structure.options[f"{OUTCOMES[side]}_family"]
    if len(margin.shapes) > 1:
        raise CEAError(
            f"method='itau' matches two moments, but the {family} family has three parameters. "
            "Use method='mle', or a gamma, lognormal or Weibull margin."
        )
    matched = margin.from_moments(float(mean), float(sd))
    if matched is None:
        raise DataError(
            f"No {family} distribution has the mean {mean:g} and standard deviation {sd:g} of "
            f"the {OUTCOMES[side]} in arm {structure.layout.arms[arm]!r}. Use another family."
        )
    return (matched[0], *matched[1])


def exact_residuals(outcomes: Array, design: Array, spans: list[slice], params: Array) -> Array:
    """Residuals in which equal patients tie exactly, as a matrix product does not promise."""
    fitted = [sum(design[:, j] * params[j] for j in np.r_[span]) for span in spans]
    return outcomes - np.column_stack(fitted)


class MomentEstimator:
    """Least squares, with errors that have each arm's variances and its copula's correlation."""

    def __init__(
        self, regression: SUREstimator, arm: Array, correlations: Array, options: dict[str, Any]
    ) -> None:
        self._regression, self._correlations = regression, correlations
        self._members = np.eye(len(correlations))[:, arm]
        self._robust, self._pooled = options["cov_type"] != "nonrobust", options["share_shapes"]
        self.predictor: Predictor = regression.predictor

    def refit(self, weights: Array) -> Array:
        return self._regression.refit(weights)

    def _variances(self, weights: Array | None) -> tuple[Array, Array]:
        """Each arm's cross-products, and its unbiased scaled residual variances."""
        moments = self._regression.moments
        weights = np.ones((1, moments.patients)) if weights is None else weights
        cross = np.stack([moments.cross_products(weights * own) for own in self._members], axis=1)
        total = cross.sum(axis=1)
        variances = np.empty((*cross.shape[:2], 2))
        for side, span in enumerate(moments.spans):
            inverse = np.linalg.inv(total[:, span, span])
            maker = np.zeros((len(total), moments.width))
            maker[:, span] = -(inverse @ total[:, span, side - 2, None])[..., 0]
            maker[:, side - 2] = 1.0
            squares = np.einsum("bi,baij,bj->ba", maker, cross, maker)
            freedom = weights @ self._members.T
            freedom -= np.einsum("bij,baij->ba", inverse, cross[:, :, span, span])
            if self._pooled:
                squares, freedom = (x.sum(axis=1, keepdims=True) for x in (squares, freedom))
            variances[..., side] = squares / freedom
        return cross, variances

    def standard_deviations(self) -> Array:
        """The full sample's residual standard deviations, shaped (arms, 2)."""
        return np.sqrt(self._variances(None)[1][0]) * self._regression.moments.scale

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        fit = self._regression.linearise(params, weights)
        if self._robust:
            return fit
        cross, variances = self._variances(weights)
        meat = np.zeros_like(fit.bread)
        for arm, correlation in enumerate(self._correlations):
            sd = np.sqrt(variances[:, arm])
            sigma = sd[:, :, None] * sd[:, None] * [[1, correlation], [correlation, 1]]
            meat += self._regression.blocks(cross[:, arm], sigma)
        return replace(fit, covariance=fit.bread @ meat @ transposed(fit.bread))
