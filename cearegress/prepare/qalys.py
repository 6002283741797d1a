"""Quality-adjusted life years from utilities measured at visits."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_choice, check_number, listing, strict_keywords
from cearegress._arrays import Array
from cearegress.data.follow_up import check_cuts, check_horizon, check_times
from cearegress.data.precision import nearly_equal, snapped
from cearegress.data.rows import as_frame
from cearegress.exceptions import CEAError, DesignWarning, warn
from cearegress.io.history import imputation_model
from cearegress.prepare.discounting import Discounter
from cearegress.prepare.schedule import (
    Guess,
    check_schedule,
    common_end,
    guess_schedule,
    with_missed_visits,
)
from cearegress.prepare.visits import UNBOUNDED, Visits, check_visits, read_long, read_wide

# After this many of the usual intervals, a visit is overdue.
_OVERDUE = 1.5


@strict_keywords
def qaly(
    data: pd.DataFrame,
    utilities: Hashable | Sequence[Hashable],
    times: Hashable | Sequence[Any],
    *,
    id: Hashable | None = None,
    death: Hashable | None = None,
    horizon: float | None = None,
    cuts: Sequence[float] | None = None,
    time_unit: str = "years",
    discount_rate: float = 0.0,
    timing: str = "continuous",
    interpolate: bool = False,
    before_death: str = "linear",
    schedule: Sequence[float] | str | None = None,
    death_within: float | None = None,
) -> pd.Series | pd.DataFrame:
    """Quality-adjusted life years: the area under each patient's curve of utility over time.

    Utilities at successive visits are joined by straight lines (the trapezium rule), and utility is
    zero after death. The baseline utility is part of the area, so adjust for it when comparing
    arms, even in a randomised trial (Manca et al. 2005).

    Parameters
    ----------
    data : DataFrame
        Wide, with a row per patient; or long, with a row per visit.
    utilities : list of str, or str
        The visits' columns (wide), or the utility column (long). Negative values count, but
        -1.5 or less is refused as a code for a missing value.
    times : list or str
        Wide: each visit's time, as a number or as a column of the patients' own times.
        Long: the time column. The first visit is at time 0.
    id : str, optional
        The patient column of long data.
    death : str, optional
        A column with the time of death, empty for patients not known to have died.
    horizon : float, optional
        Where to stop; by default the last visit, if all patients share one schedule.
    cuts : list of float, optional
        The ends of periods, to get a column for each.
    time_unit : {"years", "months", "weeks", "days"}, default "years"
        The unit of every time given. A year has 365.25 days.
    discount_rate : float, default 0
        The yearly discount rate as a fraction, such as 0.035.
    timing : {"continuous", "annual"}, default "continuous"
        Whether to divide what accrues at ``t`` years by ``(1 + discount_rate) ** t``, or to leave
        the first year undiscounted and step once a year.
    interpolate : bool, default False
        Whether to bridge a missing visit that lies between two known values. Nothing is ever
        extrapolated.
    before_death : {"linear", "constant"}
        Whether utility falls to zero from the last visit, or stays until death.
    schedule : list of float or "irregular", optional
        For long data, the planned times. Each row stands for the planned visit nearest to it, and
        a planned visit without a row is missing. With ``"irregular"``, each patient's rows are
        joined as they are. By default it is guessed from the times that patients share.
    death_within : float, optional
        How long after the last visit, attended or planned, a death still ends the line. By default
        the patient's longest interval between visits, and at least a year if there is no plan.

    Returns
    -------
    Series or DataFrame
        By patient: ``qaly``, or ``qaly_1``, ``qaly_2`` and so on. It is missing wherever a
        stretch of time is not covered.

    Warns
    -----
    DesignWarning
        If a guess at ``schedule``, ``horizon`` or ``death_within`` decides a patient's value.

    References
    ----------
    Manca, A., Hawkins, N. and Sculpher, M. J. (2005). Estimating mean QALYs in trial-based
    cost-effectiveness analysis: the importance of controlling for baseline utility. *Health
    Economics* 14, 487-496.

    Examples
    --------
    Wide data, in which the second patient dies at 9 months and the third misses a visit:

    >>> import pandas as pd
    >>> import cearegress as cea
    >>> wide = pd.DataFrame({
    ...     "u0": [0.5, 0.8, 0.6],
    ...     "u6": [0.75, 0.4, None],
    ...     "u12": [0.5, None, 0.8],
    ...     "died": [None, 9, None],
    ... })
    >>> columns, months = ["u0", "u6", "u12"], [0, 6, 12]
    >>> cea.qaly(wide, columns, months, death="died", time_unit="months").round(3).tolist()
    [0.625, 0.35, nan]

    ``interpolate=True`` bridges the missed visit:

    >>> cea.qaly(
    ...     wide, columns, months, death="died", time_unit="months", interpolate=True
    ... ).round(3).tolist()
    [0.625, 0.35, 0.7]

    Long data, over two years and discounted:

    >>> long = pd.DataFrame({"id": 1, "year": [0, 1, 2], "utility": [0.6, 0.8, 0.8]})
    >>> cea.qaly(long, "utility", "year", id="id", discount_rate=0.035).round(3).tolist()
    [1.447]
    """
    discounter, data = Discounter(discount_rate, time_unit, timing), as_frame(data)
    check_choice("before_death", before_death, ("linear", "constant"))
    if death_within is not None and check_number("death_within", death_within) < 0:
        raise CEAError(f"death_within is a length of time, so it cannot be {death_within!r}.")
    if id is None and schedule is not None:
        raise CEAError("schedule= is for long data. In wide data, each column is a planned visit.")
    irregular = isinstance(schedule, str) and schedule == "irregular"
    planned = None if schedule is None or irregular else check_schedule(schedule)
    visits = (
        read_wide(data, utilities, times, death)
        if id is None
        else read_long(data, utilities, times, death, id)
    ).aligned()
    check_times(times, visits.when)
    check_times(death, visits.died)
    if death is None and (imputed := imputation_model(data)) and imputed["death"] is not None:
        warn(
            f"This table was imputed with death={imputed['death']!r}. Pass the same here, or the "
            "zeros after death are taken as reported at the visits, whenever the death was.",
            DesignWarning,
        )
    unbounded = {*map(str, as_list(utilities))} & {*data.attrs.get(UNBOUNDED, ())}
    check_visits(visits, utilities, bounded=not unbounded)
    guess = guess_schedule(visits) if id is not None and schedule is None else None
    if horizon is None and cuts is None:
        horizon = _default_horizon(visits, planned, guess, long=id is not None)
    ends = _ends(horizon, cuts, discounter)
    if planned is not None:
        visits = with_missed_visits(visits, planned)

    rule = _Rule(discounter, ends, interpolate, before_death, death_within)
    areas = rule.areas(visits)
    if guess is not None:
        scheduled = rule.areas(with_missed_visits(visits, guess.times, exact=guess.firm))
        _report_guess(visits, guess, areas, scheduled)
        areas = scheduled if guess.firm else areas
    if not visits.planned and death_within is None and not (guess and guess.firm):
        _report_late_deaths(visits, rule, areas)
    if planned is not None:
        _report_early_ends(visits, planned, ends[-1], areas)
    if cuts is None:
        return pd.Series(areas[:, 0], index=visits.index, name="qaly")
    names = [f"qaly_{k + 1}" for k in range(len(ends))]
    return pd.DataFrame(areas, index=visits.index, columns=names)


def _default_horizon(
    visits: Visits, planned: Array | None, guess: Guess | None, long: bool
) -> float:
    """The end of follow-up when none is given: the last planned visit, or a shared last one."""
    if planned is not None:
        return planned[-1]
    last = visits.when[:, -1]
    shared = last.max() if nearly_equal(last, last.max()).all() else None
    end = common_end(visits, guess) if long else shared
    if end is None:
        raise CEAError("The last visit's time varies, so give horizon=, a common end for all.")
    return end


def _ends(horizon: Any, cuts: Any, discounter: Discounter) -> Array:
    """The ends of the periods, of which there is one unless there are cuts."""
    ends = np.array([check_horizon(horizon)]) if cuts is None else check_cuts(cuts)
    if horizon is not None and not nearly_equal(check_horizon(horizon), ends[-1]):
        check_horizon(horizon, ends)
    return snapped(ends, [discounter.year * np.round(discounter.years(ends))])


@dataclass(frozen=True)
class _Rule:
    """The options of `qaly` that turn each patient's visits into discounted areas."""

    discounter: Discounter
    ends: Array
    interpolate: bool
    before_death: str
    death_within: float | None

    def reach(self, visits: Visits) -> Array | float:
        """How long after a patient's last visit a death can still end the line."""
        if self.death_within is not None:
            return self.death_within
        longest, year = visits.longest_interval, self.discounter.year
        # Without a plan, short intervals so far do not show when the next visit was due.
        return np.where(longest > 0, longest, year) if visits.planned else np.maximum(longest, year)

    def areas(self, visits: Visits, reach: Array | float | None = None) -> Array:
        """QALYs, shaped (patients, periods)."""
        visits, ends = visits.aligned(self.ends), self.ends
        value, when, died = visits.value, visits.when, visits.died
        integrals = self.discounter.integrals
        areas = np.zeros((len(died), len(ends)))
        since, level = np.zeros(len(died)), np.full(len(died), np.nan)
        bridged = np.ones(len(died), dtype=bool)
        for now, known in zip(when.T, value.T, strict=True):
            seen = ~np.isnan(known) & ~(now > died)
            after = np.where(bridged | self.interpolate, known, np.nan)
            areas += integrals(since, np.where(seen, now, since), level, after, ends)
            since, level = np.where(seen, now, since), np.where(seen, known, level)
            # A visit that was due after death is not missing, nor is one never booked by then.
            bridged = seen | (
                bridged & ((now >= died) | np.isnan(now) & _none_later(value, when, since))
            )
        limit = visits.last + (self.reach(visits) if reach is None else reach)
        joined = (bridged | self.interpolate) & (snapped(died, [limit]) <= limit)
        final = np.where(joined, 0.0 if self.before_death == "linear" else level, np.nan)
        areas += integrals(since, np.where(np.isnan(died), ends[-1], died), level, final, ends)
        # Give all patients in full health exactly the same total, whatever the rounding in their
        # sums, so that a model with a point mass at the ceiling recognises them.
        full = integrals(np.zeros(1), ends[-1:], np.ones(1), np.ones(1), ends)
        return np.where(np.abs(areas - full) <= 1e-12 * full, full, areas) / self.discounter.year


def _none_later(value: Array, when: Array, since: Array) -> Array:
    """Whether each patient has no known utility after the time ``since``."""
    return np.count_nonzero((when > since[:, None]) & ~np.isnan(value), axis=1) == 0


def _affected(visits: Visits, one: Array, other: Array) -> str | None:
    """Name, for a warning, the patients whose QALYs are missing in only one of two results."""
    differs = (np.isnan(one) != np.isnan(other)).any(axis=1)
    if not differs.any():
        return None
    return f"{differs.sum():,} of {len(differs):,} patients ({listing(visits.index[differs], 3)})"


def _report_guess(visits: Visits, guess: Guess, joined: Array, scheduled: Array) -> None:
    """Warn if guessing the schedule decides whether some patients' QALYs are missing."""
    if patients := _affected(visits, joined, scheduled):
        times = ", ".join(f"{time:g}" for time in guess.times)
        done = (
            "A planned visit without a row was taken as missing"
            if guess.firm
            else "As the times vary, each patient's visits were joined as they are, across any "
            "that was missed"
        )
        warn(
            f"Visits seem to be planned at times {times}, and whether they were decides the QALYs "
            f"of {patients}. {done}. State the plan with schedule=[{times}], or pass "
            "schedule='irregular' to join each patient's visits as they are.",
            DesignWarning,
        )


def _report_early_ends(visits: Visits, planned: Array, horizon: float, areas: Array) -> None:
    """Warn if patients who missed no visit have no total, because their last one came early."""
    attended = (np.isnan(visits.value) == np.isnan(visits.when)).all(axis=1) & np.isnan(visits.died)
    short = attended & np.isnan(areas[:, -1]) & (visits.last < horizon) & (horizon <= planned[-1])
    if short.any():
        warn(
            f"{short.sum():,} patients ({listing(visits.index[short], 3)}) attended every visit, "
            f"but the last came before {horizon:g}. Nothing is extrapolated, so their QALYs are "
            f"missing. Give the visits their planned times, or pass "
            f"horizon={visits.last[short].min():.10g}.",
            DesignWarning,
        )


def _report_late_deaths(visits: Visits, rule: _Rule, areas: Array) -> None:
    """Warn if the default for ``death_within`` decides whether some QALYs are missing.

    The default is compared with a limit taken from the whole sample's intervals between visits.
    """
    if np.isnan(visits.died).all():
        return
    longest = visits.longest_interval
    usual = max(_OVERDUE * np.median(longest[longest > 0]), longest.max()) if longest.any() else 0.0
    if patients := _affected(visits, areas, rule.areas(visits, usual)):
        warn(
            f"The QALYs of {patients} depend on how long after the last visit a death may come. "
            "Utility was carried to a death within a year, or within the patient's longest "
            "interval between visits; a later one leaves it missing. State the limit with "
            "death_within=.",
            DesignWarning,
        )
