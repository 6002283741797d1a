"""Covariances from each patient's contribution to the estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cearegress._arrays import Array, row_chunks, transposed

HC_TYPES = ("HC0", "HC1", "HC2", "HC3")


@dataclass(frozen=True)
class Linearisation:
    """The parts of a sandwich covariance, for a batch of fits.

    To first order, a patient's influence on the estimates is ``bread @ score``. The sandwich is the
    sum of the influences' outer products.

    Attributes
    ----------
    bread : ndarray of shape (batch, parameters, parameters)
        The inverse of minus the derivative of the summed estimating equations.
    scores : callable
        Takes a slice of units, and returns their terms of the estimating equations, shaped (batch,
        units, parameters), with any correction for leverage.
    units : int
        The number of independent units: patients, or clusters if there are any.
    covariance : ndarray, optional
        The model-based covariance, if the fit uses one in place of the sandwich.
    cluster : ndarray, optional
        With clusters, the number of each patient's cluster.
    member : ndarray, optional
        With clusters, the position of one patient of each.
    products : ndarray, optional
        For one fit whose treatment effects are the same for all patients, the summed outer products
        of each patient's scores followed by their two predictions less the average ones. The
        overall means then need no further pass through the patients.

    References
    ----------
    MacKinnon, J. G. and White, H. (1985). Some heteroskedasticity-consistent covariance matrix
    estimators with improved finite sample properties. *Journal of Econometrics* 29, 305-325.
    """

    bread: Array
    scores: Callable[[slice], Array]
    units: int
    covariance: Array | None = None
    cluster: Array | None = None
    member: Array | None = None
    products: Array | None = None

    @classmethod
    def given(cls, covariance: Array, patients: int) -> "Linearisation":
        """One fit whose covariance was found some other way, and whose influences are unknown."""

        def scores(rows: slice) -> Array:
            return np.zeros((1, rows.stop - rows.start, len(covariance)))

        return cls(np.zeros_like(covariance)[None], scores, patients, covariance[None])

    def row_weights(self, weights: Array | None) -> Array | None:
        """How often each row was drawn, given how often each patient was."""
        return weights if weights is None or self.member is None else weights[:, self.member]

    def parameter_covariance(self, weights: Array | None) -> Array:
        """The covariance of each fit's parameters."""
        if self.covariance is not None:
            return self.covariance
        (batch, _, width), weights = self.bread.shape, self.row_weights(weights)
        meat = np.zeros((batch, width, width))
        for rows in row_chunks(self.units, batch * width):
            meat += outer_sum(self.scores(rows), weights, rows)
        return symmetric(self.bread @ meat @ transposed(self.bread))

    def influence_moments(self) -> tuple[Array, Array]:
        """Sums of squares and cubes of the influences on each parameter of a single fit."""
        second, third = np.zeros((2, self.bread.shape[1]))
        for rows in row_chunks(self.units, len(second)):
            influence = self.scores(rows)[0] @ self.bread[0].T
            second += (influence**2).sum(axis=0)
            third += (influence**3).sum(axis=0)
        return second, third


def outer_sum(terms: Array, weights: Array | None, rows: slice) -> Array:
    """The sum over patients of outer products; a patient drawn twice counts twice."""
    return transposed(terms if weights is None else terms * weights[:, rows, None]) @ terms


def cluster_sums(terms: Array, cluster: Array, count: int) -> Array:
    """Add up terms shaped (batch, patients, columns) within clusters."""
    entries = np.ones(len(cluster)), cluster, np.arange(len(cluster) + 1)
    members = sparse.csc_array(entries, shape=(count, len(cluster)))
    sums = members @ terms.swapaxes(0, 1).reshape(len(cluster), -1)
    return sums.reshape(count, len(terms), -1).swapaxes(0, 1)


def symmetric(matrices: Array) -> Array:
    """Remove the asymmetry that rounding leaves."""
    return (matrices + transposed(matrices)) / 2
