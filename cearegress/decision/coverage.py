"""Predict where the normal approximation will cover too rarely, or a joint test reject too often.

The prediction treats each arm of each subgroup as an independent weighted mean of residuals.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from cearegress._arrays import Array, all_ones, pieces, row_chunks, taken, tallied

# By the Edgeworth expansion, a 95% interval loses about this share of the square of its estimate's
# skewness in coverage, and this much over its standard error's degrees of freedom.
_LOSS_BY_SKEWNESS = 0.25
_LOSS_BY_FREEDOM = 0.277
# It also loses this much for each share by which its variance is too small.
_LOSS_BY_BIAS = 0.115
TOLERATED_LOSS = 0.01
TOLERATED_SIZE = 0.065


def coverage_loss(skewness: Array | float, needed: Array | float, used: float) -> Array:
    """What a 95% interval on ``used`` degrees of freedom loses, if it should have ``needed``."""
    shortfall = np.maximum(1 / needed - 1 / used, 0.0)
    return _LOSS_BY_SKEWNESS * np.square(skewness) + _LOSS_BY_FREEDOM * shortfall


@dataclass(frozen=True)
class CellMoments:
    """How uncertain and how skewed the mean of each arm of each group is.

    ``errors``, shaped (2, groups, arms, outcomes), holds standard errors under one spread for all
    cells and then under each cell's own. ``second`` and ``third`` are the moments of the scaled
    residuals, of whose skewness a cell's mean keeps the share ``kept``. ``modelled`` says that the
    fit's likelihood has that skewness in it. ``bias`` is -1 if the fit's variances make no
    allowance for leverage, as HC0's do not, and 1 if they make it twice, as HC3's do. ``own`` is
    the covariance of each cell's mean residuals, shaped (groups, arms, 2, 2), with nothing pooled.
    """

    errors: Array
    kept: Array
    df: Array
    second: Array
    third: Array
    modelled: bool = False
    bias: int = 0
    own: Array | None = None

    @property
    def skewness(self) -> Array:
        """That of the cost's residuals, and of the effect's."""
        return np.einsum("iii->i", self.third)

    def _variances(self, scaled: Array) -> Array:
        return np.einsum("...i,ij,...j->...", scaled, self.second, scaled)

    def loss(
        self, group: int, signs: Array, weights: Array, covariance: Array, used: float | None
    ) -> float:
        """The most coverage lost by a contrast of arms, over the rows of outcomes' ``weights``.

        The interval has this ``covariance``, and ``used`` degrees of freedom; None if the method
        allows for a small sample in a way of its own.
        """
        scaled = self.errors[:, None, group] * signs[:, None] * weights[:, None]
        parts = self._variances(scaled)
        cubes = np.einsum("ijk,...i,...j,...k->...", self.third, scaled, scaled, scaled)
        totals = parts.sum(axis=-1)
        if not (varies := (totals > 0).all(axis=0)).any():
            return 0.0
        parts, totals, cubes = parts[:, varies], totals[:, varies], cubes[:, varies]
        # A small arm that lacks its large costs looks narrow, and that is when its interval misses.
        skewness = np.abs(cubes @ self.kept[group] / totals**1.5).max(axis=0)
        if used is None:
            return float(coverage_loss(skewness, 1.0, 1.0).max())
        shares, noise = parts[1] / totals[1, :, None], 1 / self.df[group]
        stated = np.einsum("wi,ij,wj->w", weights[varies], covariance, weights[varies])
        by_pooling = np.maximum(totals[1] / np.maximum(totals[0], stated) - 1, 0.0)
        understated = by_pooling - self.bias * shares @ noise
        loss = coverage_loss(skewness, 1 / (shares**2 @ noise), used) + _LOSS_BY_BIAS * understated
        return float(loss.max())

    def test_size(self, wtp: float) -> float:
        """How often a 5% chi-square test rejects that net benefit is equal in all groups."""
        groups, arms = self.df.shape
        variances = self._variances(self.errors[1] * [-1.0, wtp]).ravel()
        gaps = [np.eye(size)[1:] - np.eye(size)[0] for size in (groups, arms)]
        basis = np.linalg.qr((np.kron(*gaps) * np.sqrt(np.maximum(variances, 0.0))).T)[0]
        k = basis.shape[1]
        eta = k * (k + 1) / (2 * np.sum((basis**2).sum(axis=1) ** 2 / self.df.ravel()))
        denominator = max(eta - k + 1, 1.0)
        critical = special.chdtri(k, 0.05) * denominator / (eta * k)
        critical *= 1 + self.bias * (basis**2).sum(axis=1) @ (1 / self.df.ravel()) / k
        return float(special.fdtrc(k, denominator, critical))


def cell_moments(
    residuals: Array, weights: Array, cell: Array, shape: tuple[int, int], terms: int
) -> CellMoments:
    """The moments of independent units' residuals, shaped (units, 2) like their ``weights``.

    ``cell`` numbers each unit's group and arm, and the fit has ``terms`` coefficients an outcome.
    """
    count = math.prod(shape)

    def per(top: Array, bottom: Array) -> Array:
        return top / np.where(bottom > 0, bottom, np.inf)

    sizes, whole, squares, cubes, *powers = _cell_sums(residuals, weights, cell, count)
    spreads, crossed, cubed, mixed, fourth, pulled, copulled = powers
    spare = np.maximum(sizes - 1, 0)
    common = np.sqrt(per(spreads.sum(axis=0), spare.sum(axis=0)))
    kurtosis = per(fourth.sum(axis=0), common**4) / np.maximum(sizes.sum(axis=0), 1)
    ratios = _shrunk(np.sqrt(per(spreads, spare * common**2)), kurtosis, sizes)
    scales = per(np.ones(2), ratios * common)
    scales = per(scales, np.sqrt(per((spreads * scales**2).sum(axis=0), sizes.sum(axis=0))))
    units, both = max(sizes.sum(axis=0).max(), 1), scales.prod(axis=1, keepdims=True)
    second = _matrix((spreads * scales**2).sum(axis=0), (crossed * both).sum(axis=0)) / units
    pure, lean = (cubed * scales**3).sum(axis=0), (mixed * scales * both).sum(axis=0)
    # An entry depends only on how many of its three outcomes are the effect.
    third = np.array([pure[0], *lean, pure[1]])[np.indices((2, 2, 2)).sum(axis=0)] / units

    errors = per(np.sqrt(squares), whole) * common
    kept = per(cubes, squares**1.5).max(axis=1)
    effective = per(whole**2, squares).min(axis=1)
    df = effective * (1 - max(terms - count, 0) / len(cell)) - 1
    factors = per(np.sqrt(per(sizes, spare)), whole)
    own = _matrix(pulled * factors**2, copulled * factors * factors[:, ::-1])
    return CellMoments(
        np.stack([errors, errors * ratios]).reshape(2, *shape, 2),
        kept.reshape(shape),
        np.maximum(df, 1.0).reshape(shape),
        second,
        third,
        own=own.reshape(*shape, 2, 2),
    )


def _cell_sums(residuals: Array, weights: Array, cell: Array, count: int) -> Array:
    """Sums of the weights' powers and the centred residuals', shaped (11, cells, outcomes).

    Units of weight zero are left out, whatever their residuals.
    """
    plain, sums = all_ones(weights), np.zeros((count, 11, 2))
    centres = np.zeros((count, 2))
    for side, rows in product(range(2), row_chunks(len(cell), 2)):
        own, e, w = cell[rows], residuals[rows, side], weights[rows, side]
        centres[:, side] += np.bincount(own, e if plain else np.where(w > 0, e, 0.0), count)
        for power, term in enumerate(() if plain else (w > 0, w, w * w, w * w * w)):
            sums[:, power, side] += np.bincount(own, term, count)
    if plain:
        sums[:, :4] = tallied(cell, count)[:, None, None]
    centres /= np.maximum(sums[:, 0], 1)
    for code, rows, places in pieces(cell, count):
        e = pulls = taken(residuals, rows, places)
        e -= centres[code, :, None]
        if not plain:
            w = taken(weights, rows, places)
            e = np.where(w > 0, e, 0.0)
            pulls = e * w
        squared = e * e
        pairs = [(e, e), (e, e[::-1]), (squared, e), (squared, e[::-1]), (squared, squared)]
        pairs += [(pulls, pulls), (pulls, pulls[::-1])]
        sums[code, 4:] += [(a[0] @ b[0], a[1] @ b[1]) for a, b in pairs]
    return sums.swapaxes(0, 1)


def _matrix(diagonal: Array, off: Array) -> Array:
    return np.where(np.eye(2, dtype=bool), diagonal[..., None], off[..., None])


def _shrunk(ratios: Array, fourth: Array, sizes: Array) -> Array:
    """Ratios of standard deviations, each moved towards 1 by its standard error.

    Heavy tails make equal spreads look unequal, which would raise false alarms.
    """
    inverse = 1 / np.maximum(sizes, 1) - 1 / np.maximum(sizes.sum(axis=0), 1)
    noise = np.sqrt(np.maximum(fourth - 1, 0) * inverse / 4)
    logs = np.log(np.maximum(ratios, 1e-3))
    return np.exp(np.sign(logs) * np.maximum(np.abs(logs) - noise, 0))
