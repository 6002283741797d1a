"""The closed-form integrals of a random-effects model, for many small matrices at once.

What centres say about a vector is held as a precision W and a score h = W y, which add up over
a cluster and allow a centre to lack an arm. Matrix axes come first, and batch axes after them.
"""

from dataclasses import dataclass

import numpy as np

from cearegress._arrays import Array


def product(left: Array, right: Array) -> Array:
    """Matrix products over the first two axes."""
    return np.einsum("ij...,jk...->ik...", left, right)


def applied(matrix: Array, vector: Array) -> Array:
    """Matrices times vectors."""
    return np.einsum("ij...,j...->i...", matrix, vector)


def identity(like: Array) -> Array:
    """The identity, ready to broadcast against ``like``."""
    return np.eye(len(like)).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def inverse(matrix: Array) -> tuple[Array, Array]:
    """Inverses and log-determinants, by elimination without pivoting."""
    result, determinant = matrix.copy(), 1.0
    for k in range(len(matrix)):
        pivot = result[k, k].copy()
        determinant = determinant * pivot
        column, row = result[:, k].copy(), result[k] / pivot
        result -= column[:, None] * row
        result[:, k], result[k] = -column / pivot, row
        result[k, k] = 1 / pivot
    return result, np.log(determinant)


def log_integral(precision: Array, score: Array) -> Array:
    """log of the integral of exp(h'x - x'Wx / 2) over x, up to a constant."""
    quadratic, determinant = 0.0, 1.0
    for _ in range(len(score)):
        pivot, column = precision[0, 0], precision[1:, 0] / precision[0, 0]
        quadratic, determinant = quadratic + score[0] ** 2 / pivot, determinant * pivot
        precision = precision[1:, 1:] - column[:, None] * precision[0, 1:]
        score = score[1:] - column * score[0]
    return (quadratic - np.log(determinant)) / 2


def normal_draws(precision: Array, score: Array, generator: np.random.Generator) -> Array:
    """Draws from the normal distributions with these precisions and scores."""
    matrices = np.moveaxis(precision, (0, 1), (-2, -1))
    vectors = np.moveaxis(score, 0, -1)[..., None]
    noise = np.linalg.cholesky(matrices) @ generator.standard_normal(vectors.shape)
    return np.moveaxis(np.linalg.solve(matrices, vectors + noise)[..., 0], -1, 0)


@dataclass(frozen=True)
class Evidence:
    """Centres' precisions (d, d, centres) and scores (d, centres), in units of the prior's scale.

    ``pattern`` is how one outcome's random effects covary across the vector's comparisons.
    """

    precision: Array
    score: Array
    pattern: Array

    def root(self, spread: Array) -> Array:
        """A square root of the random effects' covariance, for (SD, SD, correlation) in rows."""
        cost, effect, rho = spread
        pair = np.array([[cost, 0 * cost], [rho * effect, np.sqrt(1 - rho**2) * effect]])
        full = np.einsum("ab,ij...->aibj...", np.linalg.cholesky(self.pattern), pair)
        return full.reshape(len(self.score), len(self.score), *cost.shape)

    def clusters(self, members: Array) -> tuple[Array, Array]:
        """The sums over clusters, for ``members`` shaped (..., centres)."""
        return np.tensordot(self.precision, members, (-1, -1)), np.tensordot(
            self.score, members, (-1, -1)
        )


def about_the_mean(precision: Array, score: Array, root: Array) -> tuple[Array, Array, Array]:
    """Integrate a cluster's effect out: its log factor, and its precision and score of the mean."""
    turned = root.swapaxes(0, 1)
    across, along = product(turned, precision), applied(turned, score)
    inner = product(across, root)
    spread, log_determinant = inverse(inner + identity(inner))
    gain = product(across.swapaxes(0, 1), spread)
    factor = ((along * applied(spread, along)).sum(axis=0) - log_determinant) / 2
    return factor, precision - product(gain, across), score - applied(gain, along)
