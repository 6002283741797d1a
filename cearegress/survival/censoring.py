"""The Kaplan-Meier curve of censoring, its inverse weights, and their share of the variance."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cearegress._arrays import Array, transposed


class FollowUp:
    """When each patient left, and why, arranged for sums over censoring times.

    Each stratum has a run of bins. A patient is in the bin that counts the stratum's censoring
    times strictly before their own time, so a death leaves before a censoring tied with it.
    Patients and bins always lie along an array's last axis. A patient who is not ``recorded``
    counts in the curves, but has no outcome and so gets no weight. ``sampling`` weights count
    in both the curves and the outcomes.
    """

    def __init__(
        self,
        time: Array,
        event: Array,
        strata: Array,
        horizon: float,
        recorded: Array | None = None,
        sampling: Array | None = None,
    ) -> None:
        self.time, self.event, self.strata, self.horizon = time, event, strata, horizon
        self.recorded, self.sampling = recorded, sampling
        self.censored = ~event & (time < horizon)
        self.bin = np.empty(len(time), dtype=np.intp)
        self.times: list[Array] = []
        self.runs: list[slice] = []
        self.bins = 0
        for stratum in range(strata.max() + 1):
            rows = np.flatnonzero(strata == stratum)
            rows = rows[np.argsort(time[rows])]
            self.times.append(np.unique(time[rows][self.censored[rows]]))
            self.bin[rows] = self.bins + np.searchsorted(self.times[-1], time[rows])
            self.runs.append(slice(self.bins, self.bins + len(self.times[-1]) + 1))
            self.bins = self.runs[-1].stop

    def weighted(self, values: Array) -> Array:
        """Patients' values times their sampling weights."""
        return values if self.sampling is None else values * self.sampling

    def last_bins(self, end: float) -> Array:
        """Each stratum's bin for the time ``end``."""
        pairs = zip(self.runs, self.times, strict=True)
        return np.array([run.start + np.searchsorted(times, end) for run, times in pairs])

    def binned(self, values: Array) -> Array:
        """Sums within bins."""
        rows = values.reshape(-1, values.shape[-1])
        sums = [np.bincount(self.bin, row, self.bins) for row in rows]
        return np.reshape(sums, (*values.shape[:-1], self.bins))

    def later(self, binned: Array) -> Array:
        """For each bin, the sum over the stratum's later bins."""
        sums = np.zeros_like(binned)
        for run in self.runs:
            sums[..., run][..., :-1] = np.cumsum(binned[..., run][..., :0:-1], axis=-1)[..., ::-1]
        return sums


@dataclass(frozen=True)
class CensoringCurve:
    """The curves under case weights shaped (batch, patients)."""

    follow_up: FollowUp
    cases: Array

    @cached_property
    def _risk(self) -> tuple[Array, Array]:
        """At each bin's censoring time: the number who stay, and the hazard."""
        follow_up = self.follow_up
        counts = follow_up.weighted(self.cases)
        staying = follow_up.later(follow_up.binned(counts))
        lost = follow_up.binned(counts * follow_up.censored)
        return staying, np.divide(lost, lost + staying, out=np.zeros_like(lost), where=lost > 0)

    @cached_property
    def remaining(self) -> Array:
        """The chance of not having been censored before each bin, shaped (batch, bins)."""
        remaining = np.ones_like(self._risk[1])
        for run in self.follow_up.runs:
            remaining[:, run][:, 1:] = np.cumprod(1 - self._risk[1][:, run][:, :-1], axis=1)
        return remaining

    @property
    def at_horizon(self) -> Array:
        """Each stratum's curve just before the horizon, shaped (batch, strata)."""
        return self.remaining[:, [run.stop - 1 for run in self.follow_up.runs]]

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """One over the curve for each bin, and for each patient who died."""
        inverse = 1 / np.where(self.remaining > 0, self.remaining, np.inf)
        return inverse, inverse[:, self.follow_up.bin] * self.follow_up.event

    def weights(self, end: float) -> Array:
        """Any sampling weight over the chance of being complete at ``end``; zero if one is not."""
        follow_up, (by_bin, at_death) = self.follow_up, self._inverse
        at_end = by_bin[:, follow_up.last_bins(end)].take(follow_up.strata, axis=1)
        weights = follow_up.weighted(np.where(follow_up.time >= end, at_end, at_death))
        return weights if follow_up.recorded is None else weights * follow_up.recorded

    def excess(self) -> tuple[Array, Array]:
        """For the first curve, whether each patient was censored, and their cumulative hazard.

        Summed over a group, these are the log-rank test's observed and expected numbers.
        """
        follow_up = copy.copy(self.follow_up)
        follow_up.sampling = None  # the test counts patients
        hazard = CensoringCurve(follow_up, self.cases)._risk[1][0]
        before = np.zeros_like(hazard)
        for run in follow_up.runs:
            before[run][1:] = np.cumsum(hazard[run][:-1])
        own = follow_up.censored * hazard[follow_up.bin]
        return follow_up.censored, before[follow_up.bin] + own

    def influence(self, periods: Iterable[tuple[float, Array]]) -> Array:
        """Add the effect of estimating the curve to weighted scores.

        Each period gives its end, and scores shaped (batch, parameters, patients). The result
        is the exact derivative of the estimates in each patient's case weight.
        """
        follow_up, (staying, hazard) = self.follow_up, self._risk
        cases = self.cases[:, None]
        members = cases * (np.arange(len(follow_up.runs))[:, None] == follow_up.strata)
        total = to_ends = at_ends = np.zeros(())
        for end, scores in periods:
            if not total.ndim:
                total, to_ends = np.zeros((2, *scores.shape))
                at_ends = np.zeros((*scores.shape[:2], follow_up.bins))
            # A score counts until the patient's death, or until the period's end.
            followed = scores * (follow_up.time >= end)
            at_ends[..., follow_up.last_bins(end)] += followed @ transposed(members)
            total += scores
            to_ends += followed
        beyond = follow_up.later(follow_up.binned((total - to_ends) * cases) + at_ends)
        average = beyond / np.where(staying > 0, staying, np.inf)[:, None]
        expected, steps = np.zeros_like(average), average * hazard[:, None]
        for run in follow_up.runs:
            expected[..., run][..., 1:] = np.cumsum(steps[..., run][..., :-1], axis=-1)
        total += (average - steps).take(follow_up.bin, axis=-1) * follow_up.weighted(
            follow_up.censored
        )
        return total - follow_up.weighted(expected.take(follow_up.bin, axis=-1))
