"""Compare a fit with the raw data within the subgroups that it is asked about."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from cearegress._arrays import Array, row_chunks
from cearegress.data.sample import Patients
from cearegress.data.subgroups import Subgroups
from cearegress.decision.labels import cell_names

# Each comparison's chance of a false alarm, shared among its cells. A model makes up to six.
_LEVEL = 0.002
_FEWEST_PATIENTS = 8
# A spread this far from the arm's takes a 95% interval down to about 88%.
_TOLERATED_RATIO = 1.25


class Cells:
    """Every arm of every subgroup. Each comparison reports its worst cell, if that is clear.

    A cell is set against the rest of its arm, so what a prior or a margin does to a whole arm
    does not count here.
    """

    def __init__(self, arms: Sequence[Hashable], patients: Patients, groups: Subgroups) -> None:
        self._labels, self.by = (arms, groups.by, groups.labels), groups.by
        self._shape = len(groups.labels), len(arms)
        self._arm, self._cluster = patients.arm, patients.cluster
        self._cell = groups.cells(patients.arm, len(arms))
        self._tail = _LEVEL / (2 * len(arms) * len(groups.labels))

    def _sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """Totals of these patients' values, shaped (groups, arms)."""
        return np.bincount(self._cell[rows], values, math.prod(self._shape)).reshape(self._shape)

    def _totals(self, terms: Callable[[slice], list[Array]]) -> Array:
        """The `_sums` of several terms, which are made a chunk of patients at a time."""
        chunks = row_chunks(len(self._cell), 4)
        return np.sum([[self._sums(own, rows) for own in terms(rows)] for rows in chunks], axis=0)

    def _worst(self, scores: Array) -> tuple[tuple[int, int], str] | None:
        """The cell whose score is highest, and its name, if that is above 1."""
        group, arm = divmod(int(np.nan_to_num(scores).argmax()), self._shape[1])
        if not scores[group, arm] > 1:
            return None
        return (group, arm), cell_names(*self._labels, [(arm, group)])

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Each patient's piece of a cluster, one for each cell, and each piece's cell."""
        assert self._cluster is not None
        count = self._cluster.max() + 1
        codes, piece = np.unique(self._cell * count + self._cluster, return_inverse=True)
        return piece, codes // count

    @np.errstate(divide="ignore", invalid="ignore")
    def mean_notes(
        self, subject: str, raw: Array, fitted: Array, weights: Array, advice: str
    ) -> list[str]:
        """Test each cell's mean residual. Patients of weight zero are left out."""

        def pulls(rows: slice, centres: Array | None = None) -> Array:
            """Weighted residuals, about zero or about their cells' ``centres``."""
            residuals = np.where(weights[rows] > 0, raw[rows] - fitted[rows], 0.0)
            if centres is not None:
                residuals -= centres.take(self._cell[rows])
            return weights[rows] * residuals

        size, reach, counted, total = self._totals(
            lambda rows: [weights[rows], weights[rows] ** 2, weights[rows] > 0, pulls(rows)]
        )
        gap = np.nan_to_num(total / size)
        (own,) = self._totals(lambda rows: [pulls(rows, gap) ** 2])
        # A small cell that happens to lack large costs would understate its own variance.
        squares = np.maximum(own, reach * own.sum(axis=0) / reach.sum(axis=0))
        df = counted.sum(axis=0) - (size > 0).sum(axis=0)
        if self._cluster is not None:
            (piece, cell), terms = self._parts, pulls(slice(None), gap)
            totals = np.bincount(piece, terms) ** 2, np.bincount(piece, weights) > 0
            between, count = (np.bincount(cell, t, size.size).reshape(size.shape) for t in totals)
            df = count - 1
            squares = np.maximum(squares, between * count / np.maximum(df, 1))
        share, variance = size / size.sum(axis=0), np.nan_to_num(squares / size**2)
        variance = (1 - 2 * share) * variance + (share**2 * variance).sum(axis=0)
        gap -= (share * gap).sum(axis=0)
        scores = np.abs(gap) / np.sqrt(variance) / -special.stdtrit(df, self._tail)
        if not (worst := self._worst(np.where((share < 1) & (variance > 0), scores, 0.0))):
            return []
        observed, expected = (
            (self._sums(np.where(weights > 0, weights * x, 0.0)) / size)[worst[0]]
            for x in (raw, fitted)
        )
        return [
            f"In {worst[1]}, the fitted {subject} is {expected:,.4g} but the raw one is "
            f"{observed:,.4g}, so the results by subgroup are biased. {advice}"
        ]

    @np.errstate(divide="ignore", invalid="ignore")
    def spread_notes(self, subject: str, residuals: Array, advice: str) -> list[str]:
        """Test that residuals, NaN where unknown, are as spread in each cell as in its arm.

        This is Levene's test about the median (Brown and Forsythe), which skewness leaves valid.

        References
        ----------
        Brown, M. B. and Forsythe, A. B. (1974). Robust tests for the equality of variances.
        *Journal of the American Statistical Association* 69, 364-367.
        """
        known = ~np.isnan(residuals)
        size = self._sums(known)
        medians = np.zeros(size.size)
        for code in np.flatnonzero(size):
            medians[code] = np.median(residuals[known & (self._cell == code)])
        distance = np.where(known, np.abs(residuals - medians[self._cell]), 0.0)
        total, arm_size = self._sums(distance), size.sum(axis=0)
        within = np.nan_to_num(self._sums(distance**2) - total**2 / size)
        pooled = within.sum(axis=0) / (arm_size - (size > 0).sum(axis=0))
        gap = total / size - total.sum(axis=0) / arm_size
        # A wide cell's variance is partly its own, so that one outlier does not cause a warning.
        variance = np.where(gap > 0, np.fmax(pooled, np.sqrt(pooled * within / size)), pooled)
        scores = np.abs(gap) / np.sqrt(variance * (1 / size - 1 / arm_size))
        centred = np.where(known, residuals, 0.0)
        squares = np.nan_to_num(self._sums(centred**2) - self._sums(centred) ** 2 / size)
        ratio = np.sqrt(squares / size / (squares.sum(axis=0) / arm_size))
        matters = np.abs(np.log(ratio)) > np.log(_TOLERATED_RATIO)
        matters &= (size >= _FEWEST_PATIENTS) & (size < arm_size)
        scores = np.where(matters, scores / -special.ndtri(self._tail), 0.0)
        # An interval that is too short matters more than one that is too long.
        if not (worst := self._worst(scores * (ratio > 1)) or self._worst(scores)):
            return []
        return [
            f"In {worst[1]}, the {subject} is {ratio[worst[0]]:.2f} times as spread as the model "
            f"takes it to be, so intervals and tests by subgroup have the wrong width. {advice}"
        ]

    @np.errstate(divide="ignore", invalid="ignore")
    def count_notes(self, subject: str, observed: Array, expected: Array, advice: str) -> list[str]:
        """The log-rank test of each cell's number of events."""
        seen, due = self._sums(observed), self._sums(expected)
        variance = due * (1 - due / due.sum(axis=0))
        scores = (np.abs(seen - due) - 1) / np.sqrt(variance) / -special.ndtri(self._tail)
        if not (worst := self._worst(np.where(variance > 1, scores, 0.0))):
            return []
        return [
            f"In {worst[1]}, {seen[worst[0]]:,.0f} patients were {subject} where the model expects "
            f"{due[worst[0]]:,.0f}, so the results by subgroup are biased. {advice}"
        ]
