"""Which visits were due, in long data where a missed visit may have no row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cearegress._arguments import check_number, listing
from cearegress._arrays import Array
from cearegress.data.precision import ROUNDING, nearly_equal, snapped
from cearegress.exceptions import CEAError, DesignWarning, warn
from cearegress.prepare.visits import Visits

# A visit time that less than this share of the patients have is not taken as planned.
_FEW = 0.2


@dataclass(frozen=True)
class Guess:
    """The times at which visits seem to have been due.

    It is ``firm`` if nearly all patients were seen at exactly these times and no others.
    """

    times: Array
    firm: bool


def check_schedule(schedule: Any) -> Array:
    """The planned times, which must rise from zero."""
    if isinstance(schedule, str) or not np.iterable(schedule):
        raise CEAError(
            f"schedule must list the planned times, as in [0, 6, 12], or be 'irregular', "
            f"not {schedule!r}."
        )
    times = np.array([check_number("schedule", time) for time in schedule])
    if not len(times) or times[0] != 0 or (np.diff(times) <= 0).any():
        raise CEAError(
            f"schedule must rise from 0, the baseline, as in [0, 6, 12], but is [{listing(times)}]."
        )
    return times


def with_missed_visits(visits: Visits, schedule: Array, exact: bool = True) -> Visits:
    """Add an empty visit at each planned time for which a patient has no row.

    If visits do not keep to ``exact`` times, the empty one is placed at the end of its window, so
    that a patient who died just after the planned time does not count as having missed it.
    """
    due = schedule if exact else schedule + _leeway(schedule)
    visits = visits.aligned(schedule)
    attended = _attended(_nearest(visits.when, schedule), visits.when, len(schedule))
    when = np.c_[visits.when, np.where(attended, np.nan, due)]
    value = np.c_[visits.value, np.full(attended.shape, np.nan)]
    order = np.argsort(when, axis=1)[:, : np.isfinite(when).sum(axis=1).max()]
    value, when = (np.take_along_axis(item, order, axis=1) for item in (value, when))
    return replace(visits, value=value, when=when, planned=exact)


def _leeway(times: Array) -> Array:
    """How early or late a visit may be, and still be close to its time."""
    return np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf)) / 4


def _nearest(when: Array, schedule: Array) -> Array:
    """The planned visit that each time is nearest to; the earlier, if it lies halfway."""
    return np.searchsorted((schedule[1:] + schedule[:-1]) / 2 * (1 + ROUNDING), when)


def _attended(place: Array, when: Array, count: int) -> Array:
    """Whether each patient has a row for each planned visit, shaped (patients, visits)."""
    attended = np.zeros((len(when), count), dtype=bool)
    known = ~np.isnan(when)
    attended[np.nonzero(known)[0], place[known]] = True
    return attended


def _on_schedule(when: Array, schedule: Array) -> Array:
    return nearly_equal(when, schedule[_nearest(when, schedule)])


def _distinct_times(when: Array) -> tuple[Array, Array]:
    """The distinct times and their counts, merging times that differ only by rounding."""
    times = np.sort(when[~np.isnan(when)])
    starts = np.flatnonzero(np.r_[True, ~nearly_equal(times[1:], times[:-1])])
    return times[starts], np.diff(starts, append=len(times))


def guess_schedule(visits: Visits) -> Guess | None:
    """The schedule that the patients share, if any, which a few odd visits do not alter."""
    patients = len(visits.index)
    times = max(_shared_times(visits), _typical_times(visits.when), key=len)
    if patients < 2 or len(times) < 2:
        return None
    odd = (~_on_schedule(visits.when, times) & ~np.isnan(visits.when)).any(axis=1).sum()
    return Guess(times, bool(odd <= max(1, _FEW * patients) and 2 * odd < patients))


def _shared_times(visits: Visits) -> Array:
    """The times at which many of the living patients have a row."""
    times, counts = _distinct_times(visits.when)
    dead = np.searchsorted(np.sort(visits.died), times * (1 + ROUNDING))
    share = counts / np.maximum(len(visits.index) - dead, counts)
    common = times[(share >= 0.5) | (share >= _FEW) & (counts > 1)]
    # Accept these times only if some patient attended them all. Otherwise they may be early and
    # late dates of the same planned visit.
    if len(common) and _on_schedule(visits.when, common).sum(axis=1).max() >= len(common):
        return common
    return times[(share > 0.5) & (counts > 1)]


def _typical_times(when: Array) -> Array:
    """The median time of each visit, among patients with the commonest number of visits."""
    counts = np.isfinite(when).sum(axis=1)
    frequency = np.bincount(counts)
    usual = len(frequency) - 1 - frequency[::-1].argmax()
    rows = when[counts == usual, :usual]
    times = np.quantile(rows, 0.5, axis=0, method="lower")
    # Visits at haphazard times have medians too, but do not keep close to them.
    close = np.abs(rows - times) <= _leeway(times) + 2 * ROUNDING * times[-1]
    return times if len(rows) > 1 and close.mean(axis=0).min() >= 1 - _FEW else times[:0]


def common_end(visits: Visits, guess: Guess | None) -> float | None:
    """The time at which follow-up ends in long data, or None if they do not show one."""
    last = visits.last
    latest = float(last.max())
    reached = nearly_equal(last, latest)
    if reached.all() or (reached.sum() > 1 and (reached | (visits.died <= latest)).all()):
        return latest
    end = None
    if guess is not None and guess.firm:
        planned = float(guess.times[-1])
        later = np.count_nonzero(snapped(last, [planned]) > planned)
        if not later:
            return planned
        end = planned if later == 1 else None
    if end is None and len(_distinct_times(visits.when)[0]) == visits.when.shape[1]:
        end = latest
    if end is not None:
        warn(
            f"Only {reached.sum():,} of {len(last):,} patients have a visit as late as {latest:g}, "
            f"and the end of follow-up was taken to be {end:g}. State it with horizon=.",
            DesignWarning,
        )
    return end
