"""The skewness of an estimate, and the first Cornish-Fisher term that allows for it.

A sample that lacks its large costs has both a low mean and a low standard error, so a symmetric
interval misses mostly on one side. The limit on that side moves out by (2 q^2 + 1) / 6 standard
errors for each unit of the estimate's skewness, q being the t quantile. No limit ever moves in:
shifting both covers worse than the plain t interval when costs are lognormal.
"""

import math
from dataclasses import dataclass

import numpy as np

from cearegress._arrays import Array


@dataclass(frozen=True)
class Skewness:
    """The second and third cumulants of a few estimates, found in two ways along the first axis.

    The first comes from each patient's own residual. The second gives every patient the residuals'
    pooled moments, since a small arm hides its own skewness just when its interval misses.
    """

    second: Array
    third: Array

    def linear(self, matrix: Array) -> "Skewness":
        """The cumulants of ``matrix @ values``."""
        third = np.einsum("eijk,ai,bj,ck->eabc", self.third, matrix, matrix, matrix)
        return Skewness(matrix @ self.second @ matrix.T, third)

    def of(self, weights: Array) -> tuple[float, ...]:
        """Both figures for the combination ``weights @ values``."""
        variances = (self.second @ weights @ weights).tolist()
        cubes = (self.third @ weights @ weights @ weights).tolist()
        return tuple(c / v**1.5 if v > 0 else 0.0 for v, c in zip(variances, cubes, strict=True))


def lean(skewness: tuple[float, ...], side: float) -> float:
    """The larger skewness towards the upper (``side`` = 1) or the lower (-1) limit, or zero."""
    return max(0.0, *(side * value for value in skewness)) if skewness else 0.0


def widened(quantile: float, leaning: float) -> float:
    """How many standard errors a limit lies from the estimate."""
    return quantile + leaning * (2 * max(quantile, 0.0) ** 2 + 1) / 6 if leaning else quantile


def narrowed(distance: float, leaning: float) -> float:
    """The inverse of `widened`: the quantile at which a limit lies this far away."""
    excess = distance - leaning / 6
    if excess <= 0 or math.isinf(excess):
        return excess
    return 2 * excess / (1 + math.sqrt(1 + 4 * leaning * excess / 3))


def moment_sums(terms: Array) -> tuple[Array, Array]:
    """Sums over patients of the products of two and of three terms.

    ``terms`` is shaped (patients, ..., width), and each sum has two or three last axes that long.
    """
    width, rows = terms.shape[-1], np.ascontiguousarray(np.moveaxis(terms, 0, -1))
    columns = np.swapaxes(rows, -1, -2)
    pairs = (rows[..., None, :] * rows[..., None, :, :]).reshape(*rows.shape[:-2], width**2, -1)
    return rows @ columns, (pairs @ columns).reshape(*rows.shape[:-2], width, width, width)
