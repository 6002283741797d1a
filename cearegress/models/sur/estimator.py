"""OLS, two-step and iterated GLS for a batch of case weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cearegress._arrays import Array, row_chunks, transposed
from cearegress._linear import EXACTLY_FITTED, full_rank, leverage_inflation
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.coordinates import Coordinates
from cearegress.estimation.estimator import SmoothEstimator, WorkingRegression
from cearegress.estimation.fit import Settings
from cearegress.estimation.moments import Moments
from cearegress.exceptions import ConvergenceError
from cearegress.inference.sandwich import Linearisation, outer_sum, symmetric

# In the orthonormal coordinates a step of 1 is about one standard error.
_CONVERGED = 1e-9
_ROUNDING = 1e-11

Weigher = Callable[[Array, Array | float], tuple[Array, Array | float]]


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
        self.moments, self.settings, self._method = moments, settings, settings.method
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

    def solution(self, weights: Array | None) -> Batch:
        """The fits under these case weights, or without any."""
        return (
            self.full_sample
            if weights is None
            else self._solve(self.moments.cross_products(weights))
        )

    def _weigher(self, solution: Batch, weights: Array | None) -> Weigher:
        """From some patients' rows z, their corrected, weighted residuals and their leverages."""
        moments = self.moments
        maker = transposed(moments.residual_maker(solution.step) @ solution.precision)
        spans = moments.spans[: 1 if moments.shared else 2]
        inverses = [(span, np.linalg.inv(solution.cross[:, span, span])) for span in spans]
        # Unless levels are swept out, the full sample's designs are orthonormal already.
        orthonormal = all(abs(own - np.eye(own.shape[1])).max() < _ROUNDING for _, own in inverses)
        terms = np.bincount(moments.equation) + moments.swept_terms
        # At the least squares fit, the last two rows of z are the residuals already.
        used = slice(None) if solution.step.any() else slice(-2, None)
        levered = weights is None or self._cov_type in ("HC2", "HC3")

        def weigh(z: Array, further: Array | float) -> tuple[Array, Array | float]:
            weighted, leverage = maker[..., used] @ z[:, used], further
            if levered:
                parts = [
                    np.einsum("bkn,bkn->bn", z[:, s] if orthonormal else own @ z[:, s], z[:, s])
                    for s, own in inverses
                ]
                leverage = parts[0][:, None] if moments.shared else np.stack(parts, axis=1)
                if moments.swept_terms:
                    leverage = leverage + further
            if self._cov_type == "HC1":
                weighted *= np.sqrt(moments.patients / (moments.patients - terms))[:, None]
            elif self._cov_type in ("HC2", "HC3"):
                weighted *= leverage_inflation(self._cov_type, np.asarray(leverage))
            return weighted, leverage

        return weigh

    def _scores(self, z: Array, weighted: Array, spare: int = 0) -> Array:
        """Shaped (batch, patients, parameters), with ``spare`` further columns to be filled."""
        width = len(self.moments.column) + spare
        scores, start = np.empty((len(weighted), width, z.shape[-1])), 0
        for side, span in enumerate(self.moments.spans):
            place = slice(start, start := start + span.stop - span.start)
            np.multiply(z[:, span], weighted[:, side, None], out=scores[:, place])
        return transposed(scores)

    @cached_property
    def _parallel(self) -> bool:
        """Whether all patients count alike, and have the same effects of treatment."""
        patients = self.patients
        alike = patients.weights is None and not self.moments.swept_terms
        return alike and all(len(own) == 1 for own in patients.assigned)

    def _departures(self) -> Callable[[slice, Array], None]:
        """What writes how far parallel patients' predictions are from the average, in any arm."""
        layout, patients, params = self.layout, self.patients, self.params(self.full_sample)[0]
        # Each equation has a constant, so its fitted values average to the outcome's mean.
        centres, varying = patients.outcomes.mean(axis=0), patients.varying
        arms = np.average(np.vstack(patients.assigned), axis=0, weights=layout.counts)
        centres -= np.bincount(self.moments.equation[varying], arms * params[varying], 2)
        params[varying] = 0.0
        spans = [layout.spans[key] for key in OUTCOMES]
        designs = [patients.exog[:, spans[0] if self.moments.shared else own] for own in spans]

        def write(rows: slice, out: Array) -> None:
            for side, span in enumerate(spans):
                np.subtract(designs[side][rows] @ params[span], centres[side], out=out[:, side])

        return write

    @cached_property
    def _full_pass(self) -> tuple[Array, Array, int]:
        """The full sample's weighted residuals, its scores' products, and who is fitted exactly.

        If the patients are parallel, those are the `Linearisation.products`.
        """
        moments, alone, spare = self.moments, 0, 2 * self._parallel
        read, weigh = moments.reader(None), self._weigher(self.full_sample, None)
        departures = self._departures() if spare else None
        weighted = np.empty((1, 2, moments.patients))
        products = np.zeros((1, *[len(moments.column) + spare] * 2))
        for rows in row_chunks(moments.patients, moments.width):
            z, further = read(rows)
            weighted[..., rows], leverage = weigh(z, further)
            if np.max(leverage) >= 1 - EXACTLY_FITTED:
                alone += int((np.max(leverage, axis=1) >= 1 - EXACTLY_FITTED).sum())
            terms = self._scores(z, weighted[..., rows], spare)
            if departures:
                departures(rows, terms[0, :, -spare:])
            products += outer_sum(terms, None, rows)
        return weighted, products[0], alone

    @property
    def exactly_fitted(self) -> int:
        """How many patients have a coefficient to themselves in the full sample."""
        return self._full_pass[2]

    def weighted_rows(
        self, solution: Batch, weights: Array | None
    ) -> Callable[[slice], tuple[Array, Array]]:
        """For some patients, the rows z and the corrected, weighted residuals, patients last."""
        read, weigh = self.moments.reader(weights), self._weigher(solution, weights)

        def both(rows: slice) -> tuple[Array, Array]:
            z, further = read(rows)
            return z, self._full_pass[0][..., rows] if weights is None else weigh(z, further)[0]

        return both

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        moments, solution = self.moments, self.solution(weights)
        precision, own = solution.precision, self.weighted_rows(solution, weights)
        bread = moments.transform @ np.linalg.inv(moments.blocks(solution.cross, precision))
        covariance = None
        if self._cov_type == "nonrobust":
            meat = moments.blocks(solution.cross, precision @ solution.sigma @ precision)
            covariance = bread @ meat @ transposed(bread)
        summed = weights is None and len(params) == 1 and covariance is None and self._parallel
        return Linearisation(
            bread,
            lambda rows: self._scores(*own(rows)),
            moments.patients,
            covariance,
            products=self._full_pass[1] if summed else None,
        )

    def covariance(self) -> Array:
        """That of the full sample's parameters."""
        fit = self.linearise(self.params(self.full_sample), None)
        if fit.covariance is not None:
            return symmetric(fit.covariance[0])
        bread = fit.bread[0]
        return symmetric(bread @ self._full_pass[1][: len(bread), : len(bread)] @ bread.T)

    def working_regression(self, params: Array) -> WorkingRegression:
        scale, precision = self.moments.scale, self.full_sample.precision[0]
        sigma = np.linalg.inv(precision) * np.outer(scale, scale)
        return replace(super().working_regression(params), sigma=sigma)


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
