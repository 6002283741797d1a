"""OLS, two-step and iterated GLS for a batch of case weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cearegress._arrays import Array, transposed
from cearegress._linear import EXACTLY_FITTED, full_rank, leverage_inflation
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.coordinates import Coordinates
from cearegress.estimation.estimator import SmoothEstimator, WorkingRegression
from cearegress.estimation.fit import Settings
from cearegress.estimation.moments import Moments
from cearegress.exceptions import ConvergenceError
from cearegress.inference.sandwich import Linearisation

# In the orthonormal coordinates a step of 1 is about one standard error.
_CONVERGED = 1e-9


@dataclass(frozen=True)
class Batch:
    """A batch of fits in the coordinates of `Moments`.

    ``sigma`` is the error covariance that the last step used, and ``precision`` the weights
    that it gave the two equations.
    """

    cross: Array
    step: Array
    sigma: Array
    precision: Array
    succeeded: Array
    iterations: int


class SUREstimator(SmoothEstimator):
    """Fits both equations from their cross-products, never forming a Kronecker product."""

    def __init__(
        self, layout: Layout, patients: Patients, moments: Moments, settings: Settings
    ) -> None:
        super().__init__(layout, patients)
        self.moments, self._method = moments, settings.method
        self._cov_type, self._maxiter = settings.cov_type, settings.maxiter

    @cached_property
    def full_sample(self) -> Batch:
        """The fit without weights."""
        return self._solve(self.moments.full[None].copy())

    def params(self, solution: Batch) -> Array:
        """The parameters on the user's scale, NaN where the fit failed."""
        params = self.moments.origin + solution.step @ self.moments.transform.T
        params[~solution.succeeded] = np.nan
        return params

    def refit(self, weights: Array) -> Array:
        return self.params(self._solve(self.moments.cross_products(weights)))

    def _solve(self, cross: Array) -> Batch:
        moments = self.moments
        cost, effect = moments.spans
        succeeded = full_rank(cross[:, cost, cost])
        if not moments.shared:
            succeeded &= full_rank(cross[:, effect, effect])
        # Replace singular matrices, so that the rest of the batch can be solved in one call.
        cross[~succeeded] = moments.full
        if moments.shared:
            both = np.linalg.solve(cross[:, cost, cost], cross[:, cost, -2:])
            step = transposed(both).reshape(len(cross), -1)
        else:
            parts = [
                np.linalg.solve(cross[:, span, span], cross[:, span, outcome, None])[..., 0]
                for span, outcome in ((cost, -2), (effect, -1))
            ]
            step = np.concatenate(parts, axis=1)
        sigma = self.residual_covariance(cross, step)
        precision = np.broadcast_to(np.eye(2), sigma.shape)
        # With the same regressors in both equations, GLS is OLS.
        if self._method == "ols" or moments.shared:
            return Batch(cross, step, sigma, precision, succeeded, 0)
        iterations = 0
        while True:
            iterations += 1
            succeeded &= np.linalg.det(sigma) > 1e-13
            sigma[~succeeded] = np.eye(2)
            precision = np.linalg.inv(sigma)
            right = (cross[:, moments.column, -2:] * precision[:, moments.equation]).sum(axis=-1)
            previous = step
            step = np.linalg.solve(moments.blocks(cross, precision), right[..., None])[..., 0]
            if self._method == "fgls":
                break
            settled = np.abs(step - previous).max(axis=1) < _CONVERGED
            if settled[succeeded].all() or iterations == self._maxiter:
                succeeded &= settled
                break
            sigma = self.residual_covariance(cross, step)
        return Batch(cross, step, sigma, precision, succeeded, iterations)

    def residual_covariance(self, cross: Array, step: Array) -> Array:
        """The covariance of the scaled residuals, with divisor N."""
        maker = self.moments.residual_maker(step)
        return transposed(maker) @ cross @ maker / self.moments.patients

    def _leverage(self, solution: Batch) -> "_Leverage":
        spans = self.moments.spans[: 1 if self.moments.shared else 2]
        return _Leverage([(span, np.linalg.inv(solution.cross[:, span, span])) for span in spans])

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        moments = self.moments
        solution = (
            self.full_sample if weights is None else self._solve(moments.cross_products(weights))
        )
        precision = solution.precision
        bread = moments.transform @ np.linalg.inv(moments.blocks(solution.cross, precision))
        maker = moments.residual_maker(solution.step) @ precision
        leverage = self._leverage(solution)
        terms = np.bincount(moments.equation)

        def scores(rows: slice) -> Array:
            z = moments.rows(rows).T
            weighted = transposed(maker) @ z
            if self._cov_type == "HC1":
                weighted *= np.sqrt(moments.patients / (moments.patients - terms))[:, None]
            elif self._cov_type in ("HC2", "HC3"):
                weighted *= leverage_inflation(self._cov_type, leverage(z))
            parts = [z[span] * weighted[:, i, None] for i, span in enumerate(moments.spans)]
            return transposed(np.concatenate(parts, axis=1))

        covariance = None
        if self._cov_type == "nonrobust":
            meat = moments.blocks(solution.cross, precision @ solution.sigma @ precision)
            covariance = bread @ meat @ transposed(bread)
        return Linearisation(bread, scores, moments.patients, covariance)

    def working_regression(self, params: Array) -> WorkingRegression:
        scale, precision = self.moments.scale, self.full_sample.precision[0]
        sigma = np.linalg.inv(precision) * np.outer(scale, scale)
        return replace(super().working_regression(params), sigma=sigma)

    def exactly_fitted(self, rows: slice) -> int:
        """How many of these patients have a coefficient to themselves in the full sample."""
        leverage = self._leverage(self.full_sample)(self.moments.rows(rows).T)
        return int((leverage[0] >= 1 - EXACTLY_FITTED).any(axis=0).sum())


@dataclass(frozen=True)
class _Leverage:
    """Each design's OLS leverages for columns of z, shaped (batch, designs, rows)."""

    inverses: list[tuple[slice, Array]]

    def __call__(self, z: Array) -> Array:
        parts = [np.einsum("bkn,kn->bn", inverse @ z[s], z[s]) for s, inverse in self.inverses]
        return np.stack(parts, axis=1)


class SURSurface:
    """The Gaussian log-likelihood, maximised over the error covariance."""

    def __init__(self, estimator: SUREstimator) -> None:
        self._estimator, moments = estimator, estimator.moments
        solution = estimator.full_sample
        if not solution.succeeded[0]:
            raise ConvergenceError("Maximum likelihood did not converge, so it has no profile.")
        self.coordinates = Coordinates(moments.origin, moments.transform, {})
        self.top = solution.step[0]
        self.curvature = moments.blocks(solution.cross, np.linalg.inv(solution.sigma))[0]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        moments = self._estimator.moments
        sigma = self._estimator.residual_covariance(moments.full, x)
        slopes = moments.full @ moments.residual_maker(x) @ np.linalg.inv(sigma)
        height = -moments.patients / 2 * np.linalg.slogdet(sigma)[1]
        return height, slopes[:, moments.column, moments.equation]
