"""Utilities from EQ-5D answers."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, listing, strict_keywords, suggestion
from cearegress._arrays import Array
from cearegress.data.columns import is_missing, read_numbers
from cearegress.data.rows import as_frame
from cearegress.exceptions import CEAError, DataError, SuspectValueWarning, warn
from cearegress.io.labels import value_codes
from cearegress.io.lookup import get_column
from cearegress.prepare import value_sets
from cearegress.prepare.value_sets import DIMENSIONS

_NOT_ANSWERED = 9
_PLACES = 10.0 ** np.arange(DIMENSIONS)[::-1]
# With this many answers, a five-level questionnaire almost always has a 4 or a 5.
_SIZEABLE = 100


@strict_keywords
def eq5d(
    data: Any,
    columns: Hashable | Sequence[Hashable] | None = None,
    *,
    value_set: str | Mapping[Any, float] | pd.Series | pd.DataFrame,
) -> Any:
    """Score EQ-5D answers with a value set.

    Parameters
    ----------
    data : DataFrame, or states
        The table of answers; or, without ``columns``, one state such as 11223, or several.
    columns : list of str, or str, optional
        The five columns, in the order mobility, self-care, usual activities, pain and anxiety; or
        one column of states. A blank or a 9 in any dimension gives a missing utility.
    value_set : str, dict, Series or DataFrame
        There is no default. A name gives the country and the levels of the *answers*: "UK-3L",
        "Netherlands-3L", "Germany-3L" or "Spain-3L"; "UK-5L", "England-5L", "Netherlands-5L",
        "Germany-5L", "USA-5L", "Australia-5L" or "China-5L"; or "UK-5L-crosswalk" and its like,
        for five-level answers on a three-level set. Your own set is a mapping from state to
        utility, or a table with the columns ``state`` and ``utility``. Any further columns of that
        table, such as sex or an age band, must be in ``data`` too, and are matched.

    Returns
    -------
    Series or float
        The ``utility`` of each row, or of the one state.

    Warns
    -----
    SuspectValueWarning
        If a sizeable sample scored on five levels has no answer of 4 or 5.

    Examples
    --------
    >>> import pandas as pd
    >>> import cearegress as cea
    >>> cea.eq5d(11223, value_set="UK-3L")
    0.255
    >>> answers = pd.DataFrame([[1, 1, 1, 1, 2], [2, 1, 9, 3, 2]], columns=[*"abcde"])
    >>> cea.eq5d(answers, [*"abcde"], value_set="UK-5L-crosswalk").round(2).tolist()
    [0.88, nan]
    """
    single = columns is None and np.ndim(data) == 0
    if columns is None:
        if np.ndim(data) > 1:
            raise CEAError("Name the five columns of answers, or one of states, as columns=.")
        states = data if isinstance(data, pd.Series) else pd.Series(as_list(data))
        data, columns = states.to_frame("state"), "state"
    data, names = as_frame(data), as_list(columns)
    if len(set(names)) != len(names) or len(names) not in (1, DIMENSIONS):
        raise CEAError(f"columns must be five different columns or one, not {listing(names)}.")
    if isinstance(value_set, str):
        found = _from_named(data, names, value_set)
    else:
        found = _from_table(data, _answers(data, names, 5), _own_table(value_set))
    return float(found[0]) if single else pd.Series(found, index=data.index, name="utility")


def _numbers(column: pd.Series) -> Array:
    """A column's numbers; for a file's labelled answers, their codes."""
    if isinstance(column.dtype, pd.CategoricalDtype) and (codes := value_codes(column)):
        column = column.astype(object).map(lambda label: codes.get(label, label))
    elif column.dtype.kind not in "iufb":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        column = numbers if (numbers.isna().to_numpy() == is_missing(column)).all() else column
    return read_numbers(column)


def _answers(data: pd.DataFrame, names: list[Hashable], levels: int) -> Array:
    """The five levels of each row, with NaN for one that was not answered."""
    given = np.column_stack([_numbers(get_column(data, name)) for name in names])
    answers, allowed = given, f"answers from 1 to {levels}"
    if len(names) == 1:
        given = np.where(given == _NOT_ANSWERED, np.nan, given)
        well_formed = (given % 1 == 0) & (given < 10 * _PLACES[0]) & (given > 0)
        answers = np.where(well_formed | np.isnan(given), given // _PLACES % 10, 0.0)
        allowed = f"states of five digits from 1 to {levels}"
    answers = np.where(answers == _NOT_ANSWERED, np.nan, answers)
    wrong = ~np.isnan(answers) & ~np.isin(answers, np.arange(1, levels + 1))
    if wrong.any():
        row, place = np.argwhere(wrong)[0]
        advice = "Make a missing answer blank or 9, and recode answers that start from 0."
        if levels == 3 and answers[row, place] in (4, 5):
            advice = "For five-level answers, use a set whose name has 5L, such as a crosswalk."
        place = min(place, len(names) - 1)
        raise DataError(
            f"Column {names[place]!r} holds {given[row, place]:g} in row "
            f"{listing([data.index[row]])}, but this value set takes {allowed}. {advice}"
        )
    return answers


def _from_named(data: pd.DataFrame, names: list[Hashable], value_set: str) -> Array:
    if value_set not in value_sets.NAMES:
        raise CEAError(
            f"value_set={value_set!r} is not known.{suggestion(value_set, value_sets.NAMES)} "
            f"Use one of {listing(value_sets.NAMES, most=30)}, or your own table."
        )
    table = value_sets.utilities(value_set)
    answers = _answers(data, names, len(table))
    complete = ~np.isnan(answers).any(axis=1)
    if len(table) == 5 and complete.sum() >= _SIZEABLE and answers[complete].max() <= 3:
        warn(
            f"None of the {complete.sum():,} states in {listing(names)} has a 4 or a 5. If they "
            f"are three-level answers, {value_set!r} scores them wrongly: use a 3L set.",
            SuspectValueWarning,
        )
    found = np.full(len(data), np.nan)
    found[complete] = table[tuple(answers[complete].astype(int).T - 1)]
    return found


def _own_table(given: Any) -> pd.DataFrame:
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame([*given.items()], columns=["state", "utility"])
    if not isinstance(given, pd.DataFrame) or not {"state", "utility"} <= {*given.columns}:
        raise CEAError(
            "value_set must be a name, a mapping from state to utility, or a table with the "
            "columns 'state' and 'utility'."
        )
    table = given.assign(state=_numbers(given["state"]), utility=read_numbers(given["utility"]))
    if (twice := table.duplicated([name for name in table if name != "utility"])).any():
        raise DataError(f"The value set has state {table['state'][twice].iloc[0]:.0f} twice.")
    if (highest := table["utility"].max()) > 1:
        raise DataError(f"The value set holds the utility {highest:g}, but full health is 1.")
    return table


def _from_table(data: pd.DataFrame, answers: Array, table: pd.DataFrame) -> Array:
    further = [name for name in table if name not in ("state", "utility")]
    keys = [answers @ _PLACES, *(get_column(data, name).to_numpy(object) for name in further)]
    known = dict(
        zip(
            zip(*(table[n] for n in ["state", *further]), strict=True),
            table["utility"],
            strict=True,
        )
    )
    found = np.full(len(data), np.nan)
    for row in np.flatnonzero(~np.any([pd.isna(key) for key in keys], axis=0)):
        state, *others = key = tuple(own[row] for own in keys)
        if np.isnan(utility := known.get(key, np.nan)):
            beside = "".join(f", {n} {v!r}" for n, v in zip(further, others, strict=True))
            raise DataError(f"The value set has no utility for state {state:.0f}{beside}. Add it.")
        found[row] = utility
    return found
