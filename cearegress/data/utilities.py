"""Quality-adjusted life years from utilities measured at visits."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice, listing, strict_keywords
from cearegress._arrays import Array
from cearegress.data.columns import get_column, read_numbers
from cearegress.data.discounting import Discounter
from cearegress.data.follow_up import check_cuts, check_horizon, check_times
from cearegress.data.rows import as_frame, patient_ids
from cearegress.exceptions import CEAError, DataError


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
) -> pd.Series | pd.DataFrame:
    """The area under each patient's utilities, joined by straight lines.

    Parameters
    ----------
    data : DataFrame
        Wide, with a row per patient; or long, with a row per visit.
    utilities : list of str, or str
        The visits' columns (wide), or the utility column (long). Negative values count.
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
    time_unit : {"years", "months", "weeks", "days"}
    discount_rate, timing
        As for `discount`.
    interpolate : bool, default False
        Whether to bridge a missing visit that lies between two known values. Nothing is ever
        extrapolated.
    before_death : {"linear", "constant"}
        Whether utility falls to zero from the last visit, or stays until death.

    Returns
    -------
    Series or DataFrame
        By patient: ``qaly``, or ``qaly_1``, ``qaly_2`` and so on. It is missing wherever a
        stretch of time is not covered.

    Examples
    --------
    >>> visits = pd.DataFrame({"u0": [0.5], "u6": [0.75], "u12": [0.5]})
    >>> qaly(visits, ["u0", "u6", "u12"], [0, 6, 12], time_unit="months").round(6).tolist()
    [0.625]
    """
    discounter, data = Discounter(discount_rate, time_unit, timing), as_frame(data)
    check_choice("before_death", before_death, ("linear", "constant"))
    index, value, when, died = (
        _wide(data, utilities, times, death)
        if id is None
        else _long(data, utilities, times, death, id)
    )
    check_times(times, when)
    check_times(death, died)
    _check_visits(index, value, when, died, utilities)
    ends = None if cuts is None else check_cuts(cuts)
    if horizon is None and ends is None:
        last = np.unique(when[:, -1])
        if len(last) > 1 or np.isnan(last[0]):
            raise CEAError("The last visit's time varies, so give horizon=, a common end for all.")
        horizon = last[0]
    horizon = check_horizon(horizon, ends)
    ends = np.array([horizon]) if ends is None else ends
    discounter.years(horizon)

    areas = np.zeros((len(index), len(ends)))
    since, level = np.zeros(len(index)), np.full(len(index), np.nan)
    bridged = np.ones(len(index), dtype=bool)
    for now, known in zip(when.T, value.T, strict=True):
        seen = ~np.isnan(known) & ~(now > died)
        after = np.where(bridged | interpolate, known, np.nan)
        areas += discounter.integrals(since, np.where(seen, now, since), level, after, ends)
        since, level = np.where(seen, now, since), np.where(seen, known, level)
        # A visit that was due after death is not missing, nor is one never booked by then.
        bridged = seen | (
            bridged & ((now >= died) | np.isnan(now) & _none_later(value, when, since))
        )
    final = np.where(bridged | interpolate, 0.0 if before_death == "linear" else level, np.nan)
    dead = ~np.isnan(died)
    areas += discounter.integrals(
        since, np.where(dead, died, horizon), level, np.where(dead, final, np.nan), ends
    )
    areas *= discounter.years(1.0)
    if cuts is None:
        return pd.Series(areas[:, 0], index=index, name="qaly")
    return pd.DataFrame(areas, index=index, columns=[f"qaly_{k + 1}" for k in range(len(ends))])


def _none_later(value: Array, when: Array, since: Array) -> Array:
    return np.count_nonzero((when > since[:, None]) & ~np.isnan(value), axis=1) == 0


def _wide(data: pd.DataFrame, utilities: Any, times: Any, death: Any) -> tuple[Any, ...]:
    listed = all(pd.api.types.is_list_like(item) for item in (utilities, times))
    if not listed or len(utilities) != len(times):
        raise CEAError(
            "For wide data, give a list of utility columns and one time for each. "
            "For long data, give id= too."
        )
    value = np.array([read_numbers(get_column(data, name)) for name in utilities]).T
    when = np.array(
        [
            np.full(len(data), float(t))
            if isinstance(t, Real)
            else read_numbers(get_column(data, t))
            for t in times
        ]
    ).T
    died = np.full(len(data), np.nan) if death is None else read_numbers(get_column(data, death))
    return data.index, value, when, died


def _long(data: pd.DataFrame, utility: Any, time: Any, death: Any, id: Hashable) -> tuple[Any, ...]:
    if not all(isinstance(name, Hashable) for name in (utility, time)):
        raise CEAError("With id=, the data are long: give one utility column and one time column.")
    patient, index = patient_ids(data, id)
    times = read_numbers(get_column(data, time))
    if np.isnan(times).any():
        raise DataError(f"Column {time!r} has missing times. Give each visit its planned time.")
    order = np.lexsort([times, patient])
    patient, times = patient[order], times[order]
    if (repeated := (np.diff(patient) == 0) & (np.diff(times) == 0)).any():
        raise DataError(
            f"Patient {listing([index[patient[repeated.argmax()]]])} has two rows at time "
            f"{times[repeated.argmax()]:g}. Keep one."
        )
    schedule, visits = np.unique(times), np.bincount(patient)
    value, when = np.full((2, len(index), visits.max()), np.nan)
    # If someone attended at every time that occurs, that is the schedule, and an absent row is
    # a missing visit.
    if len(schedule) == visits.max():
        place, when[:] = np.searchsorted(schedule, times), schedule
    else:
        place = np.arange(len(times)) - np.repeat(np.cumsum(visits) - visits, visits)
    value[patient, place] = read_numbers(get_column(data, utility))[order]
    when[patient, place] = times
    died = np.full(len(index), np.nan)
    if death is not None:
        recorded = pd.Series(read_numbers(get_column(data, death))[order]).groupby(patient)
        if (several := recorded.nunique() > 1).any():
            raise DataError(
                f"Patient {listing([index[several.idxmax()]])} has several values of {death!r}."
            )
        died = recorded.first().to_numpy()
    return index, value, when, died


def _check_visits(index: pd.Index, value: Array, when: Array, died: Array, name: Any) -> None:
    latest = np.fmax.accumulate(when, axis=1)
    problems = {
        "is above 1. Rescale percentages to utilities": value > 1,
        "has no time. Give the visit's time": ~np.isnan(value) & np.isnan(when),
        "is not zero after death. Check the time of death": (when > died[:, None])
        & (np.nan_to_num(value) != 0),
        "is not later than the visit before. List visits in order": np.c_[
            np.zeros(len(when), bool), when[:, 1:] <= latest[:, :-1]
        ],
    }
    for problem, found in problems.items():
        if found.any():
            row, visit = np.argwhere(found)[0]
            column = name if isinstance(name, str) else list(name)[visit]
            raise DataError(
                f"The utility {value[row, visit]:g} in {column!r} "
                f"of patient {listing([index[row]])} {problem}."
            )
    if not (when[:, 0] == 0).any():
        raise DataError("No visit is at time 0. Give times since the start, baseline included.")
