"""Per-period costs from dated records."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice, listing, strict_keywords
from cearegress._arrays import Array
from cearegress.data.columns import read_numbers
from cearegress.data.follow_up import check_cuts, check_times
from cearegress.data.plausible import missing_code_notes
from cearegress.data.precision import snapped
from cearegress.data.rows import as_frame, patient_ids
from cearegress.exceptions import CEAError, DataError, DesignWarning, warn
from cearegress.io.lookup import get_column
from cearegress.prepare.discounting import Discounter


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
    days: str | None = None,
) -> pd.DataFrame:
    """Spread cost records evenly over their spans, and add them up by patient and period.

    Costs by period are what `CensoredCostRegression` needs to use the history of patients who were
    lost to follow-up.

    Parameters
    ----------
    records : DataFrame
        One row per record. Records may overlap.
    id : str
        The patient column.
    cost : str
        The column of each record's amount.
    start : str
        The column of the time or date at which a record begins.
    cuts : list of float
        The periods' ends. A period includes its end; what falls after the last is left out.
    stop : str, optional
        The column of the time at which a record ends; by default at its start.
    origin : str, optional
        If ``start`` and ``stop`` are dates, the column of the patient's first day, which is day 1.
    patients : list, optional
        Every patient's id, so that those without records get zeros.
    time_unit : {"years", "months", "weeks", "days"}, optional
        By default days for dates, and otherwise years.
    discount_rate : float, default 0
        The yearly discount rate as a fraction, such as 0.035.
    timing : {"continuous", "annual"}, default "continuous"
        Whether to divide what accrues at ``t`` years by ``(1 + discount_rate) ** t``, or to leave
        the first year undiscounted and step once a year.
    days : {"whole", "continuous"}, optional
        Whether a record from day 3 to day 4 covers two days, or the one between those moments, as
        in other units. By default days are whole, unless the patient's times have fractions, or
        most patients' do.

    Returns
    -------
    DataFrame
        By patient: ``cost_1``, ``cost_2`` and so on. A missing amount makes its periods missing.

    Warns
    -----
    DesignWarning
        If a guess at ``days`` decides a patient's costs.
    SuspectValueWarning
        If some amounts look like codes for a missing value.

    Examples
    --------
    A stay costs 30 over days 1 to 3, and a test costs 5 on day 2. The first period, days 1 and 2,
    gets two thirds of the stay and the test. Patient 8 has no records.

    >>> import pandas as pd
    >>> import cearegress as cea
    >>> stays = pd.DataFrame({"id": [7, 7], "paid": [30, 5], "from": [1, 2], "to": [3, 2]})
    >>> cea.accrue(
    ...     stays, id="id", cost="paid", start="from", stop="to",
    ...     cuts=[2, 4], time_unit="days", patients=[7, 8],
    ... ).round(2)
        cost_1  cost_2
    id
    7     25.0    10.0
    8      0.0     0.0
    """
    records, ends = as_frame(records), check_cuts(cuts)
    if origin is not None and time_unit not in (None, "days"):
        raise CEAError("Dates are counted in days. Leave out time_unit, and give cuts in days.")
    unit = time_unit or ("years" if origin is None else "days")
    discounter = Discounter(discount_rate, unit, timing)
    discounter.years(ends[-1])
    if days is not None and check_choice("days", days, ("whole", "continuous")) and unit != "days":
        raise CEAError(
            f"days= is for times in days, not {unit}. Pass time_unit='days', or omit it."
        )
    patient, index = patient_ids(records, id, patients)
    amount = read_numbers(get_column(records, cost))
    first = _times(records, start, origin, days)
    last = first if stop is None else _times(records, stop, origin, days)
    if unit == "days":
        first, last, ends = (snapped(item, [np.round(item)]) for item in (first, last, ends))
    first = snapped(first, ends)
    last = snapped(last, [first, *ends])
    if (backwards := last < first).any():
        raise DataError(
            f"The record in row {listing([records.index[backwards.argmax()]])} has {stop!r} "
            f"before {start!r}. Correct it."
        )
    fractional = (first % 1 != 0) | (last % 1 != 0)
    if days == "whole" and fractional.any():
        row = fractional.argmax()
        name, time = (start, first[row]) if first[row] % 1 else (stop, last[row])
        raise DataError(
            f"Column {name!r} holds {time:g} in row {listing([records.index[row]])}, which is not "
            "a whole day. Round it, or pass days='continuous'."
        )
    missing_code_notes(cost, amount)

    def totals(whole_days: bool) -> Array:
        parts = _spread(amount, first - whole_days, last, ends, discounter)
        return np.column_stack([np.bincount(patient, part, len(index)) for part in parts.T])

    if unit == "days" and days is None and fractional.any():
        costs = _guess_days(totals(True), totals(False), patient, fractional, index)
    else:
        costs = totals(unit == "days" and days != "continuous")
    return pd.DataFrame(costs, index=index, columns=[f"cost_{k + 1}" for k in range(len(ends))])


def _spread(amount: Array, first: Array, last: Array, ends: Array, discounter: Discounter) -> Array:
    """Each record's discounted amount in each period."""
    span = last - first
    flow = amount / np.where(span > 0, span, 1.0)
    parts = discounter.integrals(first, last, flow, flow, ends)
    # What happens at an instant, or on day 0, has no length inside the periods.
    lump = np.where(span > 0, np.where(first < 0, -first * flow, 0.0), amount)
    at = np.where(span > 0, 0.0, last)
    rows = np.flatnonzero(at <= ends[-1])
    parts[rows, np.searchsorted(ends, at[rows])] += lump[rows] * discounter.factor(at[rows])
    return parts


def _guess_days(
    whole: Array, continuous: Array, patient: Array, fractional: Array, index: pd.Index
) -> Array:
    """Choose between costs on whole days and in continuous time, when some times have fractions."""
    has_fraction = np.bincount(patient, fractional, len(index)) > 0
    mostly = 2 * has_fraction.sum() > len(np.unique(patient))
    differs = ~np.isclose(whole, continuous, rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
    # If most patients have fractional times, those patients' times are clearly continuous.
    if (doubtful := differs & ~(has_fraction & mostly)).any():
        done = (
            "All times were taken as continuous"
            if mostly
            else "Days were counted whole, except for the patients with fractions"
        )
        warn(
            f"Some patients' times are whole days, and others, such as those of patient "
            f"{listing(index[has_fraction][:1])}, have fractions. {done}, which decides the costs "
            f"of {doubtful.sum():,} of {len(index):,} patients ({listing(index[doubtful], 3)}). "
            "State days='whole', if day 3 to day 4 covers two days, or days='continuous'.",
            DesignWarning,
        )
    return np.where((has_fraction | mostly)[:, None], continuous, whole)


def _times(
    records: pd.DataFrame, name: Hashable, origin: Hashable | None, days: str | None
) -> Array:
    """A column as times since the start; dates become days since each patient's ``origin``."""
    column = get_column(records, name)
    if origin is not None:
        began = get_column(records, origin)
        if column.dtype.kind != "M" or began.dtype.kind != "M":
            raise DataError(
                f"With origin=, {name!r} and {origin!r} must be dates. Use pandas.to_datetime."
            )
        if (column.dt.tz is None) != (began.dt.tz is None):
            raise DataError(
                f"Only one of {name!r} and {origin!r} has a time zone. Give the other its zone "
                "with .dt.tz_localize."
            )
        if days == "continuous":
            column = ((column - began).dt.total_seconds() / 86_400).rename(name)
        else:
            elapsed = (_calendar_day(column) - _calendar_day(began)).dt.days
            column = elapsed.where(elapsed < 0, elapsed + 1).rename(name)
    elif column.dtype.kind == "M":
        raise DataError(f"Column {name!r} holds dates. Give origin=, each patient's first day.")
    times = read_numbers(column)
    if np.isnan(times).any():
        row = listing([records.index[np.isnan(times).argmax()]])
        raise DataError(f"The time {name!r} is missing in row {row}. Fill it in.")
    return check_times(name, times)


def _calendar_day(dates: pd.Series) -> pd.Series:
    # With its zone, a day on which the clocks go forward would fall short of a whole one.
    return (dates if dates.dt.tz is None else dates.dt.tz_localize(None)).dt.normalize()
