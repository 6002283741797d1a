"""Degrees of freedom of an HC2 covariance, in memory that is linear in the patients.

A sandwich is a quadratic form in the errors. Under a working model of independent errors, the
entries G_ij of its matrix, one for each pair of independent units, give its mean and its variance.
With O_i the outer product of a unit's inflated weights and B_i its loadings on the coefficients,
G_ij = O_i [i = j] - B_i' B_j. The sum over pairs therefore needs only the sum of the B_i's outer
products.

Where even that is too large, the sum over pairs is taken as that of G_ii O_i. For two regressions
on one design this can only lower the degrees of freedom, by a share of at most the largest
leverage, and it is exact when every arm of every subgroup has its own mean.

The rules are Bell and McCaffrey's, and Pustejovsky and Tipton's; `inference.clusters` cites both.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from cearegress._arrays import Array, row_chunks, transposed
from cearegress._linear import inverse_root, leverage_inflation
from cearegress.inference.freedom import Satterthwaite

# The limits on the exact sum over pairs: stored values, and multiplications.
_MOST_VALUES = 2**23
_MOST_WORK = 4e9

# For a chunk of units: O_i, G_ii and, if the sum over pairs is to be exact, B_i.
_Terms = tuple[Array, Array, Array | None]


@dataclass(frozen=True)
class PatientInformation:
    """Each patient's rows of a fit's design, weighted so that the errors are independent.

    Attributes
    ----------
    rows : callable
        Takes a slice of patients, and returns their rows, shaped (patients, values each, k). Over
        all patients the k columns are orthonormal.
    patients : int
        Their number.
    to_coefficients : ndarray of shape (k, k)
        Maps those coordinates to the first k parameters.
    """

    rows: Callable[[slice], Array]
    patients: int
    to_coefficients: Array

    def directions(self, slopes: Array) -> Array:
        """Combinations of the parameters, along the last axis, in the rows' coordinates."""
        return slopes[..., : len(self.to_coefficients)] @ self.to_coefficients


def _affordable(units: int, values: int) -> bool:
    return values <= _MOST_VALUES and units * values <= _MOST_WORK


def _terms(information: PatientInformation, directions: Array) -> Iterator[_Terms]:
    """The terms for directions shaped (vectors, length, k), with the vectors on the first axis."""
    vectors, length, k = directions.shape
    exact = _affordable(information.patients, vectors * (length * k) ** 2)
    width = vectors * length * max(length, k if exact else 2)
    for chunk in row_chunks(information.patients, max(width, 2 * k)):
        rows = information.rows(chunk)
        leverages, turn = np.linalg.eigh(rows @ transposed(rows))
        rows, inflation = transposed(turn) @ rows, leverage_inflation("HC2", leverages)[..., None]
        weights = (rows.reshape(-1, k) @ transposed(directions)).reshape(
            vectors, *leverages.shape, length
        )
        inflated, kept = weights * inflation, weights * (inflation > 0)
        loadings = transposed(rows) @ inflated if exact else None
        yield transposed(inflated) @ inflated, transposed(kept) @ kept, loadings


def variance_moments(information: PatientInformation, slopes: Array) -> tuple[Array, Array]:
    """The ``mean`` and ``variance`` of `BellMcCaffrey`, for slopes (vectors, length, params)."""
    vectors, length = slopes.shape[:2]
    mean, variance = np.zeros((vectors, length, length)), np.zeros((vectors, length**2, length**2))
    products: Array | float = 0.0
    for outer, own, loadings in _terms(information, information.directions(slopes)):
        mean += own.sum(axis=1)
        other = own if loadings is None else 2 * own - outer
        variance += transposed(outer.reshape(vectors, -1, length**2)) @ other.reshape(
            vectors, -1, length**2
        )
        if loadings is not None:
            flat = loadings.reshape(*loadings.shape[:2], -1)
            products += transposed(flat) @ flat
    if isinstance(products, np.ndarray):
        k = products.shape[1] // length
        pairs = products.reshape(vectors, k, length, k, length).swapaxes(2, 3)
        pairs = pairs.reshape(vectors, k * k, length**2)
        variance += transposed(pairs) @ pairs
    return mean, variance.reshape(vectors, *[length] * 4)


def patient_hotelling(information: PatientInformation, slopes: Array) -> float | None:
    """Hotelling's degrees of freedom for the rows of ``slopes``; None if they are all zero."""
    directions = information.directions(slopes)
    directions = inverse_root(directions @ directions.T) @ directions
    if not len(directions):
        return None
    return _hotelling(_terms(information, directions[None]), len(directions))


def cluster_hotelling(rule: Satterthwaite) -> float:
    """Hotelling's degrees of freedom for all the estimates of a clustered rule together."""
    expected = rule.squares.sum(axis=0) - np.einsum("gks,gkt->st", rule.loadings, rule.loadings)
    whitener = inverse_root(expected)
    if not len(whitener):  # as in `Satterthwaite.of`
        return len(rule.squares) - 1.0
    own = rule.linear(whitener)
    diagonal = own.squares - transposed(own.loadings) @ own.loadings
    exact = _affordable(len(diagonal), own.loadings[0].size ** 2)
    terms = own.squares[None], diagonal[None], own.loadings[None] if exact else None
    return _hotelling([terms], len(whitener))


def _hotelling(terms: Iterable[_Terms], restrictions: int) -> float:
    """Match the total variance of the covariance's entries to that of a Wishart matrix.

    That variance is the sum over pairs of G_ij's squared trace and its squared entries.
    """
    total = 0.0
    products: Array | float = 0.0
    for outer, own, loadings in terms:
        other = own if loadings is None else 2 * own - outer
        total += np.sum(outer * other) + np.einsum("vnss->n", outer) @ np.einsum("vnss->n", other)
        if loadings is not None:
            flat = loadings.reshape(loadings.shape[1], -1)
            products += flat.T @ flat
    if isinstance(products, np.ndarray):
        pairs = products.reshape(-1, restrictions, len(products) // restrictions, restrictions)
        total += np.sum(pairs**2) + np.sum(np.einsum("ksls->kl", pairs) ** 2)
    return max(restrictions * (restrictions + 1) / total, 1.0) if total > 1e-14 else 1.0
