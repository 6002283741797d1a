"""Fontaine's steps: regression for the moments, and Kendall's tau for the dependence."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special, stats

from cearegress._arrays import Array, transposed
from cearegress.data.formula import OUTCOMES
from cearegress.distributions.copulas import Copula
from cearegress.distributions.elementary import normal_logit
from cearegress.distributions.margins import Margin
from cearegress.estimation.estimator import SmoothEstimator, WorkingRegression
from cearegress.estimation.weighted_regression import IPCWEstimator
from cearegress.exceptions import CEAError, DataError
from cearegress.inference.sandwich import Linearisation
from cearegress.models.copula.likelihood import Likelihood
from cearegress.models.copula.records import (
    MatchedArm,
    MomentDetails,
)
from cearegress.models.copula.structure import Structure

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def matched_errors(matched: MatchedArm, structure: Structure, u: Array, v: Array) -> list[Array]:
    """Cost and effect at these logits, less their means."""
    return [
        item.margin.quantile(logit, np.array(own[0]), np.array(own[1:]).tolist())
        - item.margin.mean(own[0], own[1:])
        for item, own, logit in zip(structure.outcomes, matched.margins, (u, v), strict=True)
    ]


def implied_correlation(matched: MatchedArm, structure: Structure, copula: Copula) -> float:
    """The correlation of cost and effect that the copula implies, by Gauss-Hermite quadrature."""
    u, level = np.meshgrid(*[normal_logit(_NODES)] * 2, indexing="ij")
    weights = np.outer(_WEIGHTS, _WEIGHTS)
    # Nodes that carry no weight lie too far out for the quantiles to be found.
    kept = weights > 1e-30
    u, level, weights = u[kept], level[kept], weights[kept]
    v = copula.conditional_quantile(u, level, np.array(matched.dependence).tolist())
    cost, effect = matched_errors(matched, structure, u, v)
    return float(weights @ (cost * effect) / np.sqrt((weights @ cost**2) * (weights @ effect**2)))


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
    family = structure.options.families[side]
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


class MomentEstimator(SmoothEstimator):
    """Least squares, with errors that have each arm's variances and its copula's correlation.

    Without ``details`` the covariance is the sandwich.
    """

    def __init__(self, likelihood: Likelihood, details: MomentDetails | None) -> None:
        super().__init__(likelihood.structure.layout, likelihood.patients)
        self._regression = IPCWEstimator(likelihood.censored, "HC0")
        self._arm, self._details = self.patients.arm, details
        self._members = np.eye(len(self.layout.arms))[self._arm]
        if likelihood.structure.options.share_shapes:
            self._members = np.ones_like(self._members)

    def refit(self, weights: Array) -> Array:
        return self._regression.refit(weights)

    def working_regression(self, params: Array) -> WorkingRegression:
        return self._regression.working_regression(params)

    def variances(self, cases: Array) -> tuple[Array, Array]:
        """Unbiased residual variances, shaped (batch, arms, 2), and each residual's pull."""
        variances, pulls = [], []
        for item in self._regression.regressions(cases):
            (fit,) = item.periods()
            freedom = (cases * fit.weights * (1 - fit.leverage)) @ self._members
            for residuals in fit.residuals.swapaxes(0, 1):
                variances.append((cases * fit.weights * residuals**2) @ self._members / freedom)
                pulls.append(fit.pulls)
        return np.stack(variances, axis=-1), transposed(np.concatenate(pulls, axis=1))

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        fit = self._regression.linearise(params, weights)
        if self._details is None:
            return fit
        cases = np.ones((1, len(self._arm))) if weights is None else weights
        variances, pulls = self.variances(cases)
        sds = np.sqrt(variances * self._details.rescaling)
        side = np.repeat([0, 1], [basis.shape[1] for basis in self._regression.designs.bases])
        pulls = pulls * sds[:, self._arm][..., side]
        meat = np.zeros(fit.bread.shape)
        for arm, correlation in enumerate(self._details.correlations):
            own = transposed(pulls * (cases * (self._arm == arm))[..., None]) @ pulls
            meat += own * np.where(side[:, None] == side, 1.0, correlation)
        return replace(fit, covariance=fit.bread @ meat @ transposed(fit.bread))
