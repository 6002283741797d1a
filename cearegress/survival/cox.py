"""Censoring that depends on baseline covariates: a stratified Cox model, and its weights."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cearegress._arrays import Array, transposed
from cearegress.survival.censoring import CensoringCurve, FollowUp

_MOST_STEPS = 30
# In standard deviations of the covariates. A coefficient that diverges keeps taking long steps.
_CONVERGED, _LONGEST_STEP = 1e-9, 1.0


def every_loss(own: FollowUp) -> FollowUp:
    """The follow-up with its censorings past the horizon too, since they inform the coefficients.

    A planned end, at the horizon or at a stratum's last time, says nothing of who tends to be lost.
    """
    last = np.array([own.time[own.strata == stratum].max() for stratum in range(len(own.runs))])
    planned = (own.time == own.horizon) | (own.time == np.maximum(last, own.horizon)[own.strata])
    return FollowUp(own.time, own.event | planned, own.strata, np.inf, own.recorded, own.sampling)


@dataclass(frozen=True)
class _Hazards:
    """Breslow's estimates at some coefficients. Bins, or patients, lie along the last axis.

    ``steps`` are the baseline hazard's increments and ``centres`` the covariates' means among those
    at risk. Each ``before`` sums over a stratum's earlier bins.
    """

    relative: Array
    at_risk: Array
    steps: Array
    centres: Array
    steps_before: Array
    centres_before: Array


@dataclass(frozen=True)
class CoxCurve(CensoringCurve):
    """Each patient's own chance of escaping censoring, under case weights.

    ``covariates`` is shaped (columns, patients), with unit variances, and ``losses`` comes from
    `every_loss`. The inherited Kaplan-Meier curves still describe each stratum as a whole. Deaths
    leave before tied censorings.
    """

    covariates: Array
    losses: FollowUp

    @cached_property
    def _counts(self) -> Array:
        return self.losses.weighted(self.cases)

    def _at_risk(self, values: Array) -> Array:
        """Sums over those at risk at each bin's censoring time."""
        own = self.losses
        return own.later(own.binned(values)) + own.binned(values * own.censored)

    def _before(self, binned: Array) -> Array:
        sums = np.zeros_like(binned)
        for run in self.losses.runs:
            sums[..., run][..., 1:] = np.cumsum(binned[..., run][..., :-1], axis=-1)
        return sums

    def _while_at_risk(self, binned: Array, before: Array) -> Array:
        """Each patient's sum over the censoring times at which they were at risk."""
        own = self.losses
        return before.take(own.bin, axis=-1) + own.censored * binned.take(own.bin, axis=-1)

    def _hazards_at(self, coefficients: Array) -> _Hazards:
        own, relative = self.losses, np.exp(coefficients @ self.covariates)
        at_risk = self._at_risk(self._counts * relative)
        at_risk[at_risk <= 0] = np.inf
        steps = own.binned(self._counts * own.censored) / at_risk
        centres = self._at_risk((self._counts * relative)[:, None] * self.covariates)
        centres /= at_risk[:, None]
        before = self._before(steps), self._before(centres * steps[:, None])
        return _Hazards(relative, at_risk, steps, centres, *before)

    def _scores(self, found: _Hazards) -> tuple[Array, Array]:
        """Each patient's score residuals, and the information."""
        own, z = self.losses, self.covariates
        exposure = (found.relative * self._while_at_risk(found.steps, found.steps_before))[:, None]
        passed = self._while_at_risk(found.centres * found.steps[:, None], found.centres_before)
        scores = own.censored * (z - found.centres.take(own.bin, axis=-1))
        scores += found.relative[:, None] * passed - exposure * z
        lost = own.binned(self._counts * own.censored)[:, None]
        information = (z * exposure * self._counts[:, None]) @ z.T
        return scores, information - (found.centres * lost) @ transposed(found.centres)

    @cached_property
    def coefficients(self) -> Array:
        """The log hazard ratios, by Newton's method; NaN where there is no maximum."""
        found = np.zeros((len(self.cases), len(self.covariates)))
        going, failed = np.ones(len(found), dtype=bool), np.zeros(len(found), dtype=bool)
        for _ in range(_MOST_STEPS):
            scores, information = self._scores(self._hazards_at(found))
            failed |= np.linalg.eigvalsh(information)[:, 0] < 1e-8
            information[failed] = np.eye(found.shape[1])
            step = np.linalg.solve(information, scores @ self._counts[..., None])[..., 0]
            length, going = np.abs(step).max(axis=1), going & ~failed
            found[going] += (step / np.maximum(length / _LONGEST_STEP, 1)[:, None])[going]
            if not (going := going & (length > _CONVERGED)).any():
                break
        found[going | failed] = np.nan
        return found

    @cached_property
    def _hazards(self) -> _Hazards:
        return self._hazards_at(np.nan_to_num(self.coefficients))

    @property
    def at_horizon(self) -> Array:
        """Each stratum's chance of reaching the horizon; zero if the model could not be fitted."""
        return super().at_horizon * np.isfinite(self.coefficients[:, :1])

    def _last_bins(self, end: float) -> Array:
        """The bin in which each patient's follow-up, or else the period, ends."""
        own = self.losses
        return np.where(own.time >= end, own.last_bins(end)[own.strata], own.bin)

    def chances(self, end: float) -> Array:
        """Each patient's chance of escaping censoring until then."""
        return np.exp(-self._hazards.relative * self._hazards.steps_before[:, self._last_bins(end)])

    def weights(self, end: float) -> Array:
        own = self.follow_up
        complete = own.event | (own.time >= end)
        complete = complete if own.recorded is None else complete & own.recorded
        return own.weighted(complete / np.where(complete, self.chances(end), 1.0))

    def excess(self) -> tuple[Array, Array]:
        found = self._hazards
        expected = found.relative * self._while_at_risk(found.steps, found.steps_before)
        return self.losses.censored, expected[0]

    @property
    def lost_to_ties(self) -> float:
        """The largest share by which tied censorings make a stratum's weights too small."""
        own, found = self.losses, self._hazards
        tied = own.binned(own.censored * 1.0)
        steps = found.steps[0] ** 2 / 2 * (1 - 1 / np.maximum(tied, 1))
        return max(float(steps[run].sum()) for run in own.runs)

    def influence(self, periods: Iterable[tuple[float, Array]]) -> Array:
        own, found = self.losses, self._hazards
        total = ending = slopes = np.zeros(())
        for end, scores in periods:
            bins, weighted = self._last_bins(end), scores * (self.cases * found.relative)[:, None]
            rows = [np.bincount(bins, row, own.bins) for row in weighted.reshape(-1, len(bins))]
            gaps = self.covariates * found.steps_before[:, None, bins]
            total, ending = total + scores, ending + np.reshape(rows, (*scores.shape[:2], -1))
            slopes = slopes + weighted @ transposed(gaps - found.centres_before[..., bins])
        average = own.later(ending) / found.at_risk[:, None]
        steps = average * found.steps[:, None]
        through_baseline = own.censored * average.take(own.bin, axis=-1)
        through_baseline -= found.relative[:, None] * self._while_at_risk(
            steps, self._before(steps)
        )
        scores, information = self._scores(found)
        return total + own.weighted(
            through_baseline + slopes @ np.linalg.solve(information, scores)
        )
