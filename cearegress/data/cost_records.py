"""Per-period costs from dated records."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing, strict_keywords
from cearegress._arrays import Array
from cearegress.data.columns import get_column, read_numbers
from cearegress.data.discounting import Discounter
from cearegress.data.follow_up import check_cuts, check_times
from cearegress.data.rows import as_frame, patient_ids
from cearegress.exceptions import CEAError, DataError


@strict_keywords
def accrue(
    records: pd.DataFrame,
    *,
    id: Hashable,
    cost: Hashable,
    start: Hashable,
    cuts: Sequence[float],
    stop: Hashable | None = None,
    origin: Hashable | None = None,
    patients: Sequence[Any] | None = None,
    time_unit: str | None = None,
    discount_rate: float = 0.0,
    timing: str = "continuous",
) -> pd.DataFrame:
    """Spread cost records evenly over their spans, and add them up by patient and period.

    Parameters
    ----------
    records : DataFrame
        One row per record. Records may overlap.
    id, cost, start : str
        The columns of the patient, the amount, and the time at which it begins.
    cuts : list of float
        The periods' ends. A period includes its end; what falls after the last is left out.
    stop : str, optional
        The column of the time at which a record ends; by default at its start.
    origin : str, optional
        If ``start`` and ``stop`` are dates, the column of the patient's first day, which is day 1.
    patients : list, optional
        Every patient's id, so that those without records get zeros.
    time_unit : {"years", "months", "weeks", "days"}, optional
        By default days for dates, and otherwise years. Days are counted whole, so a record from
        day 3 to day 4 covers two; other units are continuous.
    discount_rate, timing
        As for `discount`.

    Returns
    -------
    DataFrame
        By patient: ``cost_1``, ``cost_2`` and so on. A missing amount makes its periods missing.

    Examples
    --------
    >>> stays = pd.DataFrame({"id": [7, 7], "paid": [30, 5], "from": [1, 2], "to": [3, 2]})
    >>> periods = accrue(
    ...     stays, id="id", cost="paid", start="from", stop="to", cuts=[2, 4], time_unit="days"
    ... )
    >>> periods.round(6).loc[7].tolist()
    [25.0, 10.0]
    """
    records, ends = as_frame(records), check_cuts(cuts)
    if origin is not None and time_unit not in (None, "days"):
        raise CEAError("Dates are counted in days. Leave out time_unit, and give cuts in days.")
    unit = time_unit or ("years" if origin is None else "days")
    discounter = Discounter(discount_rate, unit, timing)
    discounter.years(ends[-1])
    patient, index = patient_ids(records, id, patients)
    amount = read_numbers(get_column(records, cost))
    first = _times(records, start, origin)
    last = first if stop is None else _times(records, stop, origin)
    if (backwards := last < first).any():
        raise DataError(
            f"The record in row {listing([records.index[backwards.argmax()]])} has {stop!r} "
            f"before {start!r}. Correct it."
        )
    whole_days = unit == "days" and not (np.r_[first, last] % 1).any()
    first = first - whole_days
    span = last - first
    flow = amount / np.where(span > 0, span, 1.0)
    parts = discounter.integrals(first, last, flow, flow, ends)
    # What happens at an instant, or on day 0, has no length inside the periods.
    lump = np.where(span > 0, np.where(first < 0, -first * flow, 0.0), amount)
    at = np.where(span > 0, 0.0, last)
    rows = np.flatnonzero(at <= ends[-1])
    parts[rows, np.searchsorted(ends, at[rows])] += lump[rows] * discounter.factor(at[rows])
    totals = {
        f"cost_{k + 1}": np.bincount(patient, column, len(index))
        for k, column in enumerate(parts.T)
    }
    return pd.DataFrame(totals, index=index)


def _times(records: pd.DataFrame, name: Hashable, origin: Hashable | None) -> Array:
    column = get_column(records, name)
    if origin is not None:
        began = get_column(records, origin)
        if column.dtype.kind != "M" or began.dtype.kind != "M":
            raise DataError(
                f"With origin=, {name!r} and {origin!r} must be dates. Use pandas.to_datetime."
            )
        days = (column.dt.normalize() - began.dt.normalize()).dt.days
        column = days.where(days < 0, days + 1).rename(name)
    elif column.dtype.kind == "M":
        raise DataError(f"Column {name!r} holds dates. Give origin=, each patient's first day.")
    times = read_numbers(column)
    if np.isnan(times).any():
        row = listing([records.index[np.isnan(times).argmax()]])
        raise DataError(f"The time {name!r} is missing in row {row}. Fill it in.")
    return check_times(name, times)
