"""Give each of a file's columns its type, and the table its labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress.exceptions import DataError, FileWarning, warn
from cearegress.io import labelled, summaries
from cearegress.io.labels import STRAY_TEXT, VALUE_LABELS, VARIABLE_LABELS
from cearegress.io.lookup import get_column, spelt_as
from cearegress.io.stored import Stored
from cearegress.io.stray_text import MISSING_MARK
from cearegress.io.values import CellColumn, Conventions, is_number

_SAMPLE_ROWS = 200


def convert(
    stored: Stored,
    conventions: Conventions,
    wanted: Sequence[Hashable] | None,
    text: Sequence[Hashable],
    codes: Sequence[Hashable],
) -> pd.DataFrame:
    """The ``wanted`` columns, with rows numbered from zero. Options are as for `read_trial`."""
    table = stored.table
    names = list(table.columns) if wanted is None else _found(table, wanted)
    text, codes = _found(table, text), _found(table, codes)
    _refuse_units(table, names, conventions)
    cells = {
        name: CellColumn(column, conventions.missing)
        for name, column in table.items()
        if name not in text and name not in stored.value_labels and _holds_cells(column)
    }
    marks = {*stored.marks, *(mark for column in cells.values() for mark in column.evidence)}
    columns, value_labels, strays = {}, {}, {}
    for name in names:
        column = table[name]
        if labels := stored.value_labels.get(name):
            column = labelled.without(column, labels, conventions.missing_labels)
            labels = value_labels[name] = labelled.distinct_labels(labels, column)
            column = _masked(column, conventions)
        if name in text:
            if labels and name not in codes:
                column = column.astype(object).map(lambda x, labels=labels: labels.get(x, x))
            read = CellColumn(column, conventions.missing)
            read.check_calculated()
            column = read.labels(conventions.missing_numbers)
        elif name in cells:
            cells[name].check_calculated()
            strays[name] = cells[name].strays()
            column = _masked(pd.Series(cells[name].converted(conventions, marks)), conventions)
        elif labels and name not in codes:
            column = labelled.with_labels(column, labels)
        else:
            column = _masked(column, conventions)
        columns[name] = column.set_axis(table.index)
    found = pd.DataFrame(columns, index=table.index)
    summaries.refuse_calculated(table, found)
    found.index = pd.RangeIndex(len(found))
    about: dict[str, dict[Any, Any]] = {
        VARIABLE_LABELS: stored.variable_labels,
        VALUE_LABELS: value_labels,
        STRAY_TEXT: strays,
    }
    for key, entries in about.items():
        if kept := {name: entries[name] for name in names if entries.get(name)}:
            found.attrs[key] = kept
    return found


def _found(table: pd.DataFrame, names: Sequence[Hashable]) -> list[Hashable]:
    return [get_column(table, spelt_as(name, table.columns)).name for name in names]


def _holds_cells(column: pd.Series) -> bool:
    """Whether a column holds text or a sheet's cells, rather than numbers, or Parquet's lists."""
    if isinstance(column.dtype, pd.StringDtype):
        return True
    if not pd.api.types.is_object_dtype(column.dtype):
        return False
    first = next((cell for cell in column.to_numpy() if cell is not None), None)
    return isinstance(first, Hashable) and not isinstance(first, tuple)


def _masked(column: pd.Series, conventions: Conventions) -> pd.Series:
    """A typed column, with NaN for the missing-value codes."""
    numbers = conventions.missing_numbers
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        coded = levels.isin([*numbers, *conventions.missing_labels, ""])
        return column.cat.set_categories(levels[~coded]) if coded.any() else column
    if column.dtype.kind in "iuf" and numbers:
        # Stata keeps numbers in single precision.
        return column.mask(column.isin(np.array(numbers, "f4" if column.dtype == "f4" else float)))
    return column


def _refuse_units(table: pd.DataFrame, names: list[Hashable], conventions: Conventions) -> None:
    """Refuse a first row that has only words, above columns of numbers."""
    if len(table) < 3 or not all(isinstance(cell, str) for cell in table.iloc[0]):
        return
    absent = ["", *conventions.missing]
    first = {name: cell for name, cell in table.iloc[0].items() if cell not in absent}
    below = table.iloc[1:_SAMPLE_ROWS]
    if any(
        is_number(cell) or MISSING_MARK.fullmatch(cell) or (below[name] == cell).any()
        for name, cell in first.items()
    ):
        return
    for name in (name for name in names if name in first):
        values = [cell for cell in below[name].dropna() if cell not in absent]
        if len(values) < 2 or not all(map(is_number, values)):
            continue
        message = (
            f"Line {table.index[0]:,} holds {first[name]!r} in {name!r}, a column of numbers, "
            f"and looks like a row of units or descriptions. Leave it out with "
            f"skip={table.index[0]}, or if it is a patient, give missing={first[name]!r}."
        )
        # A workbook's numbers stay numbers, and a model drops a row that has gaps.
        if len(first) == table.shape[1] or any(isinstance(cell, str) for cell in values):
            raise DataError(message)
        warn(message, FileWarning)
        return
