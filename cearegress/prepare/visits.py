"""Read and check each patient's visits, from wide or long data."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data.columns import read_numbers
from cearegress.data.precision import nearly_equal, snapped
from cearegress.data.rows import patient_ids
from cearegress.exceptions import CEAError, DataError, SuspectValueWarning, warn
from cearegress.io.lookup import get_column

# A few value sets go below -1, so only what lies well beyond that is certainly no utility.
IMPOSSIBLE_UTILITY = -1.5
# The key of DataFrame.attrs that lists the columns with normal imputations.
UNBOUNDED = "cearegress_unbounded"
_RARELY_BELOW = -0.7


@dataclass(frozen=True)
class Visits:
    """Utilities and their times, shaped (patients, visits), with NaN where there is none.

    The visits are ``planned`` if they include every one that was due, attended or not.
    """

    index: pd.Index
    value: Array
    when: Array
    died: Array
    planned: bool = False

    @property
    def last(self) -> Array:
        """The time of each patient's last visit."""
        return np.fmax.reduce(self.when, axis=1)

    @property
    def longest_interval(self) -> Array:
        """The longest time between two of a patient's visits; 0 if there is only one."""
        steps = np.diff(np.fmax.accumulate(self.when, axis=1), axis=1)
        return np.fmax.reduce(steps, axis=1, initial=0.0)

    def aligned(self, landmarks: Iterable[float] = ()) -> "Visits":
        """A copy with times that differ only by rounding made equal.

        Visits move onto the ``landmarks``, such as the ends of periods, and deaths onto landmarks
        or visits, so that later comparisons of times are exact.
        """
        marks = list(landmarks)
        when = snapped(self.when, marks)
        return replace(self, when=when, died=snapped(self.died, [*marks, *when.T]))


def read_wide(data: pd.DataFrame, utilities: Any, times: Any, death: Any) -> Visits:
    """Visits from a row per patient."""
    listed = all(pd.api.types.is_list_like(item) for item in (utilities, times))
    if not listed or len(utilities) != len(times) or not len(times):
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
    return Visits(data.index, snapped(value, [1.0]), when, died, isinstance([*times][-1], Real))


def read_long(data: pd.DataFrame, utility: Any, time: Any, death: Any, id: Hashable) -> Visits:
    """Visits from a row per visit. Each patient's are in order, and packed to the left."""
    if not all(isinstance(name, Hashable) for name in (utility, time)):
        raise CEAError("With id=, the data are long: give one utility column and one time column.")
    patient, index = patient_ids(data, id)
    times = read_numbers(get_column(data, time))
    if np.isnan(times).any():
        raise DataError(f"Column {time!r} has missing times. Give each visit its planned time.")
    order = np.lexsort([times, patient])
    patient, times = patient[order], times[order]
    if (repeated := (np.diff(patient) == 0) & nearly_equal(times[1:], times[:-1])).any():
        raise DataError(
            f"Patient {listing([index[patient[repeated.argmax()]]])} has two rows at time "
            f"{times[repeated.argmax()]:g}. Keep one."
        )
    counts = np.bincount(patient)
    value, when = np.full((2, len(index), counts.max()), np.nan)
    place = np.arange(len(times)) - np.repeat(np.cumsum(counts) - counts, counts)
    value[patient, place] = read_numbers(get_column(data, utility))[order]
    when[patient, place] = times
    died = np.full(len(index), np.nan)
    if death is not None:
        recorded = pd.Series(read_numbers(get_column(data, death))[order]).groupby(patient)
        earliest, died = recorded.min().to_numpy(), recorded.max().to_numpy()
        if (several := (earliest < died) & ~nearly_equal(earliest, died)).any():
            raise DataError(
                f"Patient {listing([index[several.argmax()]])} has several values of {death!r}."
            )
    return Visits(index, snapped(value, [1.0]), when, died)


def check_visits(visits: Visits, name: Any, bounded: bool = True) -> None:
    """Refuse utilities and times that cannot be right. ``name`` is the column, or a list.

    Utilities that are not ``bounded`` were imputed from a normal model, and may lie anywhere.
    """
    value, when = visits.value, visits.when

    def first(found: Array) -> str:
        row, visit = np.argwhere(found)[0]
        column = list(name)[visit] if pd.api.types.is_list_like(name) else name
        return (
            f"The utility {value[row, visit]:g} in {column!r} "
            f"of patient {listing([visits.index[row]])}"
        )

    recode = "If it is a code for a missing value, replace it with NaN"
    latest = np.fmax.accumulate(when, axis=1)
    problems = {
        f"is above 1. Rescale percentages to utilities. {recode}": (value > 1) & bounded,
        f"is below the floor of any value set. {recode}": (value <= IMPOSSIBLE_UTILITY) & bounded,
        "has no time. Give the visit's time": ~np.isnan(value) & np.isnan(when),
        "is not zero after death. Check the time of death": (when > visits.died[:, None])
        & (np.nan_to_num(value) != 0),
        "is not later than the visit before. List visits in order": np.c_[
            np.zeros(len(when), bool), when[:, 1:] <= latest[:, :-1]
        ],
    }
    for problem, found in problems.items():
        if found.any():
            raise DataError(f"{first(found)} {problem}.")
    if not (when[:, 0] == 0).any():
        raise DataError("No visit is at time 0. Give times since the start, baseline included.")
    if (coded := value == -1).any() and not (value[~coded] < _RARELY_BELOW).any():
        warn(
            f"{first(coded)} lies far below the other utilities, and is counted as it stands "
            f"({coded.sum():,} such in all). {recode}.",
            SuspectValueWarning,
        )
