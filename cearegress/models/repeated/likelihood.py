"""Multivariate normal regression with missing values, for a batch of case weights.

Patients enter only through the cross-products of each pattern of missing values, so an iteration
costs nothing per patient. Generalised least squares for the coefficients B alternates with an EM
step for the covariance. Throughout, P is the inverse of a pattern's observed block of the
covariance, padded with zeros.
"""

import math
from dataclasses import dataclass

import numpy as np

from cearegress._arrays import Array, row_chunks, transposed
from cearegress._linear import full_rank, leverage_inflation
from cearegress.inference.leverage import PatientInformation

_SETTLED = 1e-8
# A covariance that creeps towards singularity takes tiny steps, but not relative to itself.
_SETTLED_RELATIVE = 1e-5
# The smallest eigenvalue of the scaled columns' covariance.
_SINGULAR = 1e-6


@dataclass(frozen=True)
class Estimate:
    """A batch of fits: B shaped (batch, columns, terms), and each group's covariance.

    ``singular`` and ``settled`` say how each ended.
    """

    slopes: Array
    sigma: Array
    singular: Array
    settled: Array
    iterations: int

    @property
    def succeeded(self) -> Array:
        return self.settled & ~self.singular


class PatternLikelihood:
    """The likelihood of well-scaled outcomes ``y``, NaN where missing, on a design ``x``.

    ``free`` marks the entries of B that are estimated, and ``group`` each patient's covariance.
    """

    def __init__(self, x: Array, y: Array, free: Array, group: Array, weights: Array) -> None:
        self.x, self.seen, self.free, self.group = x, ~np.isnan(y), free, group
        self.y, self._weights = np.nan_to_num(y), weights
        self._column, self._term = np.nonzero(free)
        codes = group
        for byte in np.packbits(self.seen, axis=1).T:
            codes = np.unique(codes * 256 + byte, return_inverse=True)[1]
        self.pattern, order = codes, np.argsort(codes, kind="stable")
        self.members = np.split(order, np.cumsum(np.bincount(codes))[:-1])
        first = [rows[0] for rows in self.members]
        self.masks = self.seen[first]
        self._pairs = self.masks[:, :, None] & self.masks[:, None]
        # Patients without any value say nothing of a covariance, and would only slow EM down.
        self._in_group = np.eye(group.max() + 1)[:, group[first]] * self.masks.any(axis=1)

    def cross_products(self, cases: Array) -> tuple[Array, Array]:
        """Each pattern's weight, and its products of (x, y), shaped (batch, patterns, ...)."""
        width = self.x.shape[1] + self.y.shape[1]
        counts = np.empty((len(cases), len(self.members)))
        products = np.zeros((*counts.shape, width, width))
        for pattern, members in enumerate(self.members):
            own = cases[:, members] * self._weights[members]
            counts[:, pattern] = own.sum(axis=1)
            for part in row_chunks(len(members), len(cases) * width):
                z = np.hstack([self.x[members[part]], self.y[members[part]]])
                products[:, pattern] += (z.T * own[:, None, part]) @ z
        return counts, products

    def precisions(self, sigma: Array) -> Array:
        """P for each pattern."""
        return np.linalg.inv(self._padded(sigma)) * self._pairs

    def _padded(self, sigma: Array) -> Array:
        own = sigma[:, self._in_group.argmax(axis=0)]
        return np.where(self._pairs, own, np.eye(self.y.shape[1]))

    def _blocks(self, products: Array) -> tuple[Array, Array, Array]:
        k = self.x.shape[1]
        return products[..., :k, :k], products[..., k:, :k], products[..., k:, k:]

    def _information(self, precision: Array, xx: Array) -> Array:
        """The sum over patterns of P kron X'X, for the free entries of B."""
        full = _summed_products(precision, xx)
        return full[:, self._column[:, None], self._column, self._term[:, None], self._term]

    def _residual_products(self, products: Array, slopes: Array) -> tuple[Array, Array]:
        """The residuals' products with x, and with themselves. P removes the missing cells."""
        (xx, yx, yy), b = self._blocks(products), slopes[:, None]
        with_x = yx - b @ xx
        return with_x, yy - with_x @ transposed(b) - b @ transposed(yx)

    def identified(self, counts: Array, products: Array) -> Array:
        """Whether each resample informs every coefficient, and every covariance of two columns."""
        xx, enough = self._blocks(products)[0], np.ones(len(counts), dtype=bool)
        for seen, terms in zip(self.masks.T, self.free, strict=True):
            enough &= full_rank(xx[:, seen].sum(axis=1)[:, terms][:, :, terms] / len(self.x))
        return enough & (self.together(counts) > 0).all(axis=(1, 2, 3))

    def together(self, counts: Array) -> Array:
        """The weight of the patients who have both of two columns, by covariance group."""
        return np.tensordot(counts[:, None] * self._in_group, self._pairs, 1)

    def maximise(
        self, cases: Array, start: Array | None, maxiter: int, fixed: Array | None = None
    ) -> Estimate:
        """The maximum for each row of case weights; over the covariance alone if B is ``fixed``."""
        counts, products = self.cross_products(cases)
        batch, columns = len(cases), self.y.shape[1]
        start = np.eye(columns) if start is None else start
        # In C order, as pickling leaves it, so that workers round exactly as this process does.
        sigma = np.broadcast_to(start, (batch, len(self._in_group), columns, columns)).copy("C")
        slopes = np.zeros((batch, *self.free.shape)) if fixed is None else fixed
        singular, settled = np.zeros((2, batch), dtype=bool)
        active, iterations = np.flatnonzero(self.identified(counts, products)), 0
        counts, products = counts[active], products[active]
        while len(active) and iterations < maxiter:
            iterations += 1
            own, precision = sigma[active], self.precisions(sigma[active])
            if fixed is None:
                xx, yx, _ = self._blocks(products)
                right = (precision @ yx).sum(axis=1)[:, self.free, None]
                solved = np.linalg.solve(self._information(precision, xx), right)[..., 0]
                slopes[active[:, None], self._column, self._term] = solved
            squares = self._residual_products(products, slopes[active])[1]
            pulls = precision @ squares @ precision - counts[..., None, None] * precision
            pulls = np.einsum("gr,brij->bgij", self._in_group, pulls)
            relative = pulls @ own / (counts @ self._in_group.T)[..., None, None]
            step = own @ relative
            sigma[active] = own + (step + transposed(step)) / 2
            singular[active] = np.linalg.eigvalsh(sigma[active]).min(axis=(1, 2)) < _SINGULAR
            settled[active] = (np.abs(step).max(axis=(1, 2, 3)) < _SETTLED) & (
                np.abs(relative).max(axis=(1, 2, 3)) < _SETTLED_RELATIVE
            )
            if not (going := ~singular[active] & ~settled[active]).all():
                active, counts, products = active[going], counts[going], products[going]
        return Estimate(slopes, sigma, singular, settled, iterations)

    def loglike(self, estimate: Estimate) -> float:
        """The log-likelihood of the scaled outcomes of the full sample."""
        counts, products = self.cross_products(np.ones((1, len(self.x))))
        squares = self._residual_products(products, estimate.slopes)[1]
        sizes = np.linalg.slogdet(self._padded(estimate.sigma))[1]
        sizes += self.masks.sum(axis=1) * math.log(2 * math.pi)
        return (
            -float((counts * sizes).sum() + (self.precisions(estimate.sigma) * squares).sum()) / 2
        )

    def observed_information(self, estimate: Estimate, cases: Array) -> tuple[Array, Array, Array]:
        """The information on B with the covariance known; with it estimated; and the link.

        When values are missing at random, B and the covariance are not orthogonal. The link, shaped
        (batch, groups, free, columns squared), takes zz' - P to the share of a patient's score for
        B that the covariance accounts for.
        """
        counts, products = self.cross_products(cases)
        precision, columns = self.precisions(estimate.sigma), self.y.shape[1]
        with_x, squares = self._residual_products(products, estimate.slopes)
        known = self._information(precision, self._blocks(products)[0])
        # The symmetric 0/1 matrix that marks each distinct entry of a covariance, as a column.
        first, second = np.triu_indices(columns)
        marks, entry = np.zeros((columns**2, len(first))), np.arange(len(first))
        marks[first * columns + second, entry] = marks[second * columns + first, entry] = 1
        bend = precision @ squares @ precision - counts[..., None, None] * precision / 2
        information, links = known.copy(), []
        for inside in self._in_group > 0:
            own = precision[:, inside]
            cross = _summed_products(own, own @ with_x[:, inside]).transpose(0, 1, 4, 2, 3)
            cross = cross[:, self.free].reshape(len(cases), -1, columns**2) @ marks
            curvature = _summed_products(own, bend[:, inside]).transpose(0, 4, 1, 2, 3)
            curvature = marks.T @ curvature.reshape(-1, columns**2, columns**2) @ marks
            gain = transposed(np.linalg.solve(curvature, transposed(cross)))
            information -= gain @ transposed(cross)
            links.append(gain @ marks.T / 2)
        return known, information, np.stack(links, axis=1)

    def scores(self, estimate: Estimate, known: Array, links: Array, cov_type: str) -> Array:
        """Each patient's efficient score for B, shaped (batch, patients, free)."""
        batch, precisions = len(known), self.precisions(estimate.sigma)
        scores = np.zeros((batch, len(self.x), known.shape[1]))
        inverse, terms = np.linalg.inv(known), np.eye(self.x.shape[1])[self._term]
        for members, precision, mask in zip(
            self.members, precisions.swapaxes(0, 1), self.masks, strict=True
        ):
            link = transposed(links[:, self.group[members[0]]])
            # A patient's leverage is x' reach x: the mean over their observed cells.
            reach = terms.T @ (inverse * precision[:, self._column[:, None], self._column]) @ terms
            for part in row_chunks(len(members), batch * max(links.shape[2:])):
                rows = members[part]
                x = self.x[rows]
                z = (self.y[rows] - x @ transposed(estimate.slopes)) @ precision
                of_sigma = z[..., :, None] * z[..., None, :] - precision[:, None]
                own = z[..., self._column] * x[:, self._term]
                own -= of_sigma.reshape(batch, len(rows), -1) @ link
                factor = self._weights[rows]
                if cov_type in ("HC2", "HC3"):
                    leverage = factor * ((x @ reach) * x).sum(axis=-1) / max(mask.sum(), 1)
                    factor = factor * leverage_inflation(cov_type, leverage)
                scores[:, rows] = own * factor[..., None]
        return scores

    def patient_information(self, estimate: Estimate, transform: Array) -> PatientInformation:
        """Each patient's rows for B, with the covariance known. ``transform`` maps B onwards."""
        precisions = self.precisions(estimate.sigma)
        values, vectors = np.linalg.eigh(precisions[0])
        roots = transposed(vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., self._column]
        xx = self._blocks(self.cross_products(np.ones((1, len(self.x))))[1])[0]
        whitener = np.linalg.inv(np.linalg.cholesky(self._information(precisions, xx)[0])).T

        def rows(chunk: slice) -> Array:
            x = self.x[chunk][:, self._term] * np.sqrt(self._weights[chunk, None])
            return (roots[self.pattern[chunk]] * x[:, None]) @ whitener

        return PatientInformation(rows, len(self.x), transform @ whitener)

    def cluster_information(self, estimate: Estimate, cluster: Array) -> Array:
        """Each cluster's share of the information on B, with the covariance known."""
        size = len(self._column)
        shares = np.zeros((cluster.max() + 1, size, size))
        for members, precision in zip(
            self.members, self.precisions(estimate.sigma)[0], strict=True
        ):
            present, place = np.unique(cluster[members], return_inverse=True)
            x = self.x[members]
            outer = (x * self._weights[members, None])[:, :, None] * x[:, None]
            xx = np.zeros((len(present), *outer.shape[1:]))
            np.add.at(xx, place, outer)
            own = precision[self._column[:, None], self._column]
            shares[present] += own * xx[:, self._term[:, None], self._term]
        return shares


def _summed_products(left: Array, right: Array) -> Array:
    """The sum over patterns of every entry of ``left`` times every entry of ``right``."""
    flat = (item.reshape(*item.shape[:2], -1) for item in (left, right))
    total = transposed(next(flat)) @ next(flat)
    return total.reshape(len(left), *left.shape[2:], *right.shape[2:])
