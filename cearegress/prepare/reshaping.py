"""From a row for each visit to a row for each patient."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, listing, strict_keywords
from cearegress._arrays import Array
from cearegress.data.columns import as_labels, is_missing, levels_of
from cearegress.data.rows import as_frame, patient_ids
from cearegress.exceptions import CEAError, DataError
from cearegress.io.lookup import get_column


@strict_keywords
def to_wide(
    data: pd.DataFrame,
    *,
    id: Hashable,
    visit: Hashable,
    columns: Sequence[Hashable],
    visits: Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Reshape a table with a row for each visit into one with a row for each patient.

    `impute` needs the wide form. A visit for which a patient has no row becomes a missing value.

    Parameters
    ----------
    data : DataFrame
        One row per patient and visit. It is not changed.
    id : str
        The patient column.
    visit : str
        The column that says which planned visit a row belongs to, by number, time or name.
    columns : list of str
        The columns that are measured at each visit. Every other column must have one value for
        each patient, which may be blank in some of their rows.
    visits : list, optional
        The planned values of ``visit``, in order; by default those that occur. With it, a row at
        any other time is refused, and a visit that nobody attended still has its columns.

    Returns
    -------
    DataFrame
        Indexed by ``id``, with the patients' own columns and then ``<column>_<visit>``.

    Examples
    --------
    >>> import pandas as pd
    >>> import cearegress as cea
    >>> long = pd.DataFrame({
    ...     "id": [1, 1, 2], "month": [0, 6, 0], "arm": ["a", "a", "b"], "u": [0.5, 0.7, 0.9]
    ... })
    >>> cea.to_wide(long, id="id", visit="month", columns=["u"])
       arm  u_0  u_6
    id
    1    a  0.5  0.7
    2    b  0.9  NaN
    """
    data, measured = as_frame(data), list(dict.fromkeys(as_list(columns)))
    if not measured or id == visit or {id, visit} & set(measured):
        raise CEAError("id, visit and columns must name different columns, as in columns=['u'].")
    patient, index = patient_ids(data, id)
    planned, place = _visits(get_column(data, visit), visits)
    row = np.full((len(index), len(planned)), -1)
    row[patient, place] = np.arange(len(data))
    if (repeated := row[patient, place] != np.arange(len(data))).any():
        first = repeated.argmax()
        raise DataError(
            f"Patient {listing([index[patient[first]]])} has two rows at which {visit!r} is "
            f"{planned[place[first]]!r}. Keep one, or add them up."
        )
    wide = {
        name: _one_each(get_column(data, name), patient, index)
        for name in data.columns
        if name not in (id, visit, *measured)
    }
    for name in measured:
        for label, rows in zip(planned, row.T, strict=True):
            if (new := f"{name}_{label}") in wide:
                raise DataError(f"The wide table would have two columns {new!r}. Rename one.")
            wide[new] = _taken(get_column(data, name), rows)
    table = pd.DataFrame(wide).set_axis(index)
    table.attrs = dict(data.attrs)
    return table


def _taken(column: pd.Series, rows: Array) -> pd.Series:
    """The column's values in these rows, and a missing value for -1."""
    return column.reset_index(drop=True).reindex(rows).reset_index(drop=True)


def _visits(column: pd.Series, visits: Any) -> tuple[tuple[Any, ...], Array]:
    """The planned visits, and each row's position among them."""
    labels = as_labels(column)
    if absent := int((labels.codes < 0).sum()):
        raise DataError(f"Column {column.name!r} is missing in {absent:,} rows. Fill it in.")
    found = levels_of(labels)
    if visits is None:
        return found, labels.codes
    given = as_labels(pd.Series(as_list(visits), dtype=object))
    planned = tuple(dict.fromkeys(given.tolist()))
    if unplanned := [label for label in found if label not in planned]:
        raise DataError(
            f"Column {column.name!r} holds {listing(unplanned, 3)}, but the visits are "
            f"{listing(planned)}. Give each row its planned visit."
        )
    return planned, np.array([planned.index(label) for label in found])[labels.codes]


def _one_each(column: pd.Series, patient: Array, index: pd.Index) -> pd.Series:
    """Each patient's one value of a column."""
    known, codes = np.flatnonzero(~is_missing(column)), as_labels(column).codes
    row = np.full(len(index), -1)
    row[patient[known]] = known
    if len(differs := known[codes[known] != codes[row[patient[known]]]]):
        own = patient[differs[0]]
        raise DataError(
            f"Column {column.name!r} holds both {listing(column.iloc[[differs[0], row[own]]])} for "
            f"patient {listing([index[own]])}. If it is measured at each visit, add it to columns; "
            "otherwise correct it or drop it."
        )
    return _taken(column, row)
