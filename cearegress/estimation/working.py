"""The working linear regression behind a fit, from which small-sample corrections are found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, batches_of, transposed
from cearegress.data.checks import triangular_factor
from cearegress.inference.clusters import ClusterInformation
from cearegress.inference.leverage import PatientInformation

_STACKED_VALUES = 2**18


@dataclass(frozen=True)
class WorkingRegression:
    """The working linear regression behind a fit, from which corrections take leverages.

    Attributes
    ----------
    designs : sequence of ndarray
        One for each equation, in the order of the parameters, which they must begin.
    weights : float or ndarray
        The regression weights, by patient and equation or anything that broadcasts to that.
    sigma : ndarray or None
        The error covariance by which the fit weighs its equations together, if it does.
    spreads : float or ndarray
        The relative standard deviations of the cost's and the effect's working residuals, by
        patient, if the model says that they differ.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. *Survey Methodology* 28, 169-181.

    Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
    estimation and hypothesis testing in fixed effects models. *Journal of Business & Economic
    Statistics* 36, 672-683.
    """

    designs: Sequence[Array]
    weights: Array | float = 1.0
    sigma: Array | None = None
    spreads: Array | float = 1.0

    def weighted_design(self, equation: int) -> Array:
        """One equation's design, with each row times the root of its weight."""
        if np.ndim(self.weights) == 0 and self.weights == 1:
            return self.designs[equation]
        weights = np.broadcast_to(self.weights, (len(self.designs[0]), len(self.designs)))
        return self.designs[equation] * np.sqrt(weights[:, [equation]])


class WorkingRows:
    """A working regression with each equation's weighted design made orthonormal.

    ``covariance`` gives that of the parameters, and is called only if the regression has no sigma.
    """

    def __init__(self, working: WorkingRegression, covariance: Callable[[], Array]) -> None:
        self.working = working
        designs = [working.weighted_design(i) for i in range(len(working.designs))]
        factors = [triangular_factor(designs[0])]
        for design in designs[1:]:
            shared = np.array_equal(design, designs[0])
            factors.append(factors[0] if shared else triangular_factor(design))
        whiteners = [linalg.lapack.dtrtri(factor)[0] for factor in factors]
        self._side = side = np.repeat(range(len(factors)), [len(factor) for factor in factors])
        self._basis = np.empty((len(designs[0]), len(side)))
        for i, (design, whitener) in enumerate(zip(designs, whiteners, strict=True)):
            start = int(np.argmax(side == i))
            np.matmul(design, whitener, out=self._basis[:, start : start + len(whitener)])
        sigma = working.sigma
        if sigma is None:
            # Each equation's scale matters only for combinations across equations.
            factor = linalg.block_diag(*factors)
            variances = np.diag(factor @ covariance()[: len(side), : len(side)] @ factor.T)
            sigma = np.diag(np.bincount(side, variances) / np.bincount(side))
        self._sd = np.sqrt(np.diag(sigma))
        self._precision = np.linalg.inv(sigma / np.outer(self._sd, self._sd))
        self._to_coefficients = linalg.block_diag(*whiteners) * self._sd[side]

    def by_cluster(self, cluster: Array) -> ClusterInformation:
        """Each cluster's share of the information."""
        sizes, order = np.bincount(cluster), np.argsort(cluster, kind="stable")
        width, starts = len(self._side), np.cumsum(sizes) - sizes
        shares = np.empty((len(sizes), width, width))
        for size in np.unique(sizes).tolist():  # clusters of one size make one stack of matrices
            alike = np.flatnonzero(sizes == size)
            for some in batches_of(len(alike), max(1, _STACKED_VALUES // (size * width))):
                rows = self._basis.take(order[starts[alike[some], None] + np.arange(size)], axis=0)
                shares[alike[some]] = transposed(rows) @ rows
        shares *= self._precision[np.ix_(self._side, self._side)]
        return ClusterInformation(shares, self._to_coefficients)

    @cached_property
    def _whitener(self) -> Array:
        information = self._basis.T @ self._basis * self._precision[np.ix_(self._side, self._side)]
        return linalg.inv(linalg.cholesky(information))

    def by_patient(self) -> PatientInformation:
        """Each patient's rows, mixed so that the equations' errors are independent."""
        mixing = linalg.cholesky(self._precision)[:, self._side]
        maps = np.hstack([own[:, None] * self._whitener for own in mixing])

        def rows(chunk: slice) -> Array:
            return (self._basis[chunk] @ maps).reshape(-1, len(mixing), len(self._side))

        return PatientInformation(rows, len(self._basis), self._to_coefficients @ self._whitener)

    def leverages(self) -> Array:
        """Each patient's leverage in the cost's equation and the effect's."""
        own = (self._basis[:, self._side == side] for side in range(2))
        return np.column_stack([np.einsum("nk,nk->n", basis, basis) for basis in own])

    def outcome_weights(self, slopes: Array) -> Callable[[slice], Array]:
        """How far a unit of each patient's working cost and effect moves some estimates.

        For ``slopes`` shaped (..., parameters), a slice of patients gets (patients, ..., 2).
        """
        own = slopes[..., : len(self._side)] @ self._to_coefficients
        own = own @ self._whitener @ self._whitener.T
        maps = own[..., None, :] * (self._precision[:2, self._side] / self._sd[:2, None])
        shape = len(self._basis), len(self._sd)
        roots = np.sqrt(np.broadcast_to(self.working.weights, shape)[:, :2])
        scales = roots * self.working.spreads

        def weights(chunk: slice) -> Array:
            flat = self._basis[chunk] @ maps.reshape(-1, len(self._side)).T
            scaled = flat.reshape(len(flat), -1, 2) * scales[chunk, None]
            return scaled.reshape(len(flat), *maps.shape[:-1])

        return weights
