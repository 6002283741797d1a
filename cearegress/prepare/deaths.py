"""Which values lie after a patient's death, and so are zero and not missing."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_number, listing, suggestion
from cearegress._arrays import Array
from cearegress.data.columns import read_numbers
from cearegress.data.precision import snapped
from cearegress.exceptions import CEAError, DataError, SuspectValueWarning, warn
from cearegress.io.lookup import get_column

_EXAMPLE = "times={'u6': 6, 'c6': (0, 6)}"
_MEANING = (
    "Give each time of death as a number in the unit of times=, and leave it empty for patients "
    "who were alive at the end. If vital status is unknown, use CensoredCostRegression."
)
_BASELINE = (-np.inf, -np.inf)
_FEWEST_LATE = 3


class Deaths:
    """Times of death, and the span of time that each follow-up column covers.

    ``died`` is infinite for survivors, who are everybody if there is no ``death`` column. A visit's
    span starts and ends at its time. A period includes its end, as in `accrue`.
    """

    def __init__(self, data: pd.DataFrame, death: Hashable | None, times: Any) -> None:
        self.name, self.died = death, np.full(len(data), np.inf)
        self.spans: dict[Hashable, tuple[float, float]] = {}
        if death is None:
            if times is not None:
                raise CEAError("times= is used only with death=. Name the column of death times.")
            return
        if not isinstance(times, Mapping) or not times:
            raise CEAError(
                "With death=, times= must give each follow-up column its visit's time or its "
                f"period, as in {_EXAMPLE}."
            )
        self.spans = {name: _span(name, given) for name, given in times.items()}
        marks = {time for span in self.spans.values() for time in span}
        died = snapped(read_deaths(data, death, max(marks)), marks)
        self.died = np.where(np.isnan(died), np.inf, died)
        for name in self.spans:
            self._check_zeros(data, name)
        final = [read_numbers(data[n]) for n, span in self.spans.items() if span[1] == max(marks)]
        for note in late_deaths(death, died, max(marks), np.column_stack(final)):
            warn(note, SuspectValueWarning)

    def span(self, name: Hashable) -> tuple[float, float]:
        """When a column's span starts and ends. The baseline comes before any death."""
        span = self.spans.get(name, _BASELINE)
        return span if span[1] > 0 else _BASELINE

    def after(self, name: Hashable) -> Array:
        """Who had died by the visit, or by the start of the period."""
        return self.died <= self.span(name)[0]

    def during(self, name: Hashable) -> Array:
        """Who died within the period."""
        return ~self.after(name) & (self.died <= self.span(name)[1])

    def share_lived(self, name: Hashable) -> Array:
        """The share of a period for which each patient was alive."""
        start, end = self.span(name)
        return np.clip((self.died - start) / (end - start), 0, 1)

    def check_among(self, columns: Collection[Hashable]) -> None:
        """Refuse a time for a column that is not in the imputation model."""
        for name in self.spans:
            if name not in columns:
                raise CEAError(
                    f"times= names {name!r}, which is not among columns="
                    f".{suggestion(name, columns)} Add it there, or leave it out of times."
                )

    def check_completed(self, table: pd.DataFrame, names: Collection[Hashable]) -> None:
        """Refuse a completed table whose imputation took no account of these deaths."""
        for name in names:
            values = read_numbers(get_column(table, name))
            if name not in self.spans:
                raise CEAError(f"times= lacks {name!r}. Give its time, which is 0 for a baseline.")
            if (wrong := (self.died < self.span(name)[0]) & (np.nan_to_num(values) != 0)).any():
                raise DataError(
                    f"Column {name!r} was imputed as {values[wrong][0]:g} after a patient's death. "
                    "Impute again with death= and times=."
                )

    def described(self, zeros: int, pro_rata: bool) -> list[str]:
        """How deaths were treated, given the number of blanks after them."""
        if self.name is None:
            return []
        count = int((self.died <= max(end for _, end in self.spans.values())).sum())
        text = (
            f"By {self.name}, {count:,} patients died during follow-up, and the others were taken "
            f"to be alive throughout. Values after death were zero ({zeros:,} of them blank in "
            "the data), and were neither donors nor predictors."
        )
        if any(start < end for start, end in self.spans.values()):
            text += " A gap in the period of a death was filled " + (
                "with a survivor's value, times the share of the period lived."
                if pro_rata
                else "from patients who died in the same period."
            )
        return [text]

    def _check_zeros(self, data: pd.DataFrame, name: Hashable) -> None:
        column = get_column(data, name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            raise DataError(
                f"Column {name!r} in times= is a category, which cannot be zero after death. "
                "Hold it as numbers, or leave it out of the imputation."
            )
        values = np.nan_to_num(read_numbers(column))
        # A value at the very time of death may have been reported, as `qaly` allows.
        wrong = (self.died < self.span(name)[0]) & (values != 0)
        if wrong.any():
            row = int(wrong.argmax())
            zero = " Survivors need an empty time, not 0." if self.died[row] == 0 else ""
            raise DataError(
                f"Column {name!r} holds {values[row]:g} in row {listing([data.index[row]])}, after "
                f"that patient's death at {self.died[row]:g} ({wrong.sum():,} such in all). "
                f"Correct the value or {self.name!r}, and check that times= has its unit.{zero}"
            )


def _span(name: Hashable, given: Any) -> tuple[float, float]:
    label = f"The time of {name!r} in times="
    if not pd.api.types.is_list_like(given):
        time = check_number(f"{label}, which is the same for every patient,", given)
        return time, time
    ends = [check_number(label, time) for time in given]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise CEAError(
            f"{label} is {given!r}, but a period is a start and a later end, as in {_EXAMPLE}."
        )
    return ends[0], ends[1]


def late_deaths(name: Hashable, died: Array, last: float, final: Array) -> list[str]:
    """A doubt about the unit, if all who died did so after the end yet have no ``final`` value."""
    dead = np.isfinite(died)
    if dead.sum() < _FEWEST_LATE or (died[dead] <= last).any() or np.nan_to_num(final[dead]).any():
        return []
    return [
        f"All {dead.sum():,} deaths in {name!r} come after the last visit, at {last:g}, yet none "
        "of those patients has a value there. They are taken as alive. Check that the column has "
        "the unit of times."
    ]


def read_deaths(data: pd.DataFrame, name: Hashable, last: float) -> Array:
    """Times of death, NaN for the living, in a follow-up that ends at ``last``."""
    if not isinstance(name, Hashable):
        raise CEAError("death must be the name of a column, as in death='died'.")
    column = get_column(data, name)
    try:
        died = read_numbers(column)
    except DataError as error:
        raise DataError(f"{error} {_MEANING}") from None
    known = died[~np.isnan(died)]
    if (known < 0).any():
        raise DataError(f"Column {name!r} holds the negative time {known.min():g}. {_MEANING}")
    is_flag = len(known) == len(died) and np.isin(known, (0, 1)).all()
    if is_flag or pd.api.types.infer_dtype(column, skipna=True) == "boolean":
        raise DataError(
            f"Column {name!r} holds {listing(column.dropna().unique(), 2)}, which says whether "
            f"patients died but not when. {_MEANING}"
        )
    if len(known) == len(died) and (died == last).mean() > 0.5:
        raise DataError(
            f"Column {name!r} holds {last:g}, the end of follow-up, for most patients, so it seems "
            f"to be the time last seen. {_MEANING}"
        )
    return died
