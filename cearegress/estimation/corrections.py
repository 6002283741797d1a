"""The small-sample corrections of any fit, from its working regression and residuals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cearegress._arrays import Array, row_chunks
from cearegress._linear import leverage_inflation
from cearegress.estimation.working import WorkingRows
from cearegress.inference.leverage import PatientInformation, patient_hotelling, variance_moments
from cearegress.inference.sandwich import cluster_sums
from cearegress.inference.skewness import moment_sums
from cearegress.inference.small_sample import Corrections, scattered

# Slopes that differ between subgroups by less than this share of their size are equal.
_ROUNDING = 1e-9


class Corrector:
    """Finds the corrections of combinations of one fit's parameters.

    ``residuals`` holds each patient's two working residuals, with NaN for an unknown outcome.
    """

    def __init__(
        self,
        rows: WorkingRows,
        cluster: Array | None,
        residuals: Array,
        information: PatientInformation | None = None,
    ) -> None:
        self._rows, self._cluster, self._known = rows, cluster, ~np.isnan(residuals)
        inflation = leverage_inflation("HC2", self._rows.leverages())
        self._residuals = np.nan_to_num(residuals) * inflation / self._rows.working.spreads
        self._information = None
        if self._cluster is None:
            self._information = information or self._rows.by_patient()

    def of(self, slopes: Array) -> Corrections:
        """The corrections of vectors of estimates whose slopes are (..., length, parameters)."""
        used = np.asarray(slopes.any(axis=(-2, -1)))
        found = Corrections(*self._cumulants(slopes[used]))
        if self._information is not None:
            mean, variance = variance_moments(self._information, slopes[used])
            found = replace(found, mean=mean, variance=variance, most=len(self._known) - 1.0)
        return scattered(found, used)

    def of_means(self, slopes: Array) -> Corrections:
        """Those of means whose slopes are shaped (groups, arms, 2, parameters).

        For each group and arm they cover the means, the increments, and the increments less those
        of the first group.
        """
        increments = slopes - slopes[:, :1]
        differences = increments - increments[:1]
        sizes = np.abs(slopes).max(axis=(0, 1))
        differences[np.abs(differences) <= _ROUNDING * sizes] = 0.0
        found = self.of(np.stack([slopes, increments, differences], axis=2))
        if self._information is None or not differences.any():
            return found
        # With one design for both outcomes the two agree, and serve every willingness to pay.
        by_outcome = differences[1:, 1:].reshape(-1, *slopes.shape[2:]).swapaxes(0, 1)
        degrees = (patient_hotelling(self._information, own) for own in by_outcome)
        return replace(found, joint=min(filter(None, degrees), default=found.most))

    def _cumulants(self, slopes: Array) -> tuple[Array, Array]:
        """The ``second`` and ``third`` of `Skewness`, for each vector."""
        weights, residuals, known = self._rows.outcome_weights(slopes), self._residuals, self._known
        chunks = list(row_chunks(len(known), 4 * len(slopes) * slopes.shape[1] ** 2))
        if self._cluster is None:
            own = _summed(lambda rows: _influences(weights(rows), residuals[rows]), chunks)
            pooled = _pooled(_summed(weights, chunks), residuals, known)
        else:
            own, pooled = self._by_cluster(weights, chunks, slopes.shape[:2])
        return np.stack([own[0], pooled[0]], axis=1), np.stack([own[1], pooled[1]], axis=1)

    def _by_cluster(
        self, weights: Callable[[slice], Array], chunks: list[slice], shape: tuple[int, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Clusters' own influences; and their mean residuals pooled apart from the rest."""
        cluster, residuals, known = self._cluster, self._residuals, self._known
        assert cluster is not None
        count = int(cluster.max()) + 1

        def totals(terms: Array, rows: slice = slice(None)) -> Array:
            flat = cluster_sums(terms.reshape(1, len(terms), -1), cluster[rows], count)
            return flat.reshape(count, *terms.shape[1:])

        influences, whole = np.zeros((count, *shape)), np.zeros((count, *shape, 2))
        for rows in chunks:
            own = weights(rows) * known[rows, None, None]
            influences += totals(_influences(own, residuals[rows]), rows)
            whole += totals(own, rows)
        sizes = np.maximum(totals(known * 1.0), 1.0)
        centres, shares = (totals(residuals) / sizes)[cluster] * known, whole / sizes[:, None, None]

        def departures(rows: slice) -> Array:
            return (weights(rows) - shares[cluster[rows]]) * known[rows, None, None]

        between = _pooled(_flat_sums(whole), centres, known)
        within = _pooled(_summed(departures, chunks), residuals - centres, known)
        return moment_sums(influences), (between[0] + within[0], between[1] + within[1])


def _influences(weights: Array, residuals: Array) -> Array:
    return np.einsum("nvlo,no->nvl", weights, residuals)


def _flat_sums(terms: Array) -> tuple[Array, Array]:
    return moment_sums(terms.reshape(*terms.shape[:2], -1))


def _summed(terms: Callable[[slice], Array], chunks: list[slice]) -> tuple[Array, Array]:
    second, third = _flat_sums(terms(chunks[0]))
    for more in (_flat_sums(terms(rows)) for rows in chunks[1:]):
        second, third = second + more[0], third + more[1]
    return second, third


def _pooled(sums: tuple[Array, Array], residuals: Array, known: Array) -> tuple[Array, Array]:
    """The cumulants of weighted sums of errors that all have these residuals' moments."""
    pairs = zip(moment_sums(residuals), moment_sums(known * 1.0), strict=True)
    squares, cubes = (total / np.maximum(count, 1) for total, count in pairs)
    vectors, axes = len(sums[0]), (sums[0].shape[1] // 2, 2)
    return (
        np.einsum("vaobp,op->vab", sums[0].reshape(vectors, *axes * 2), squares),
        np.einsum("vaobpcq,opq->vabc", sums[1].reshape(vectors, *axes * 3), cubes),
    )
