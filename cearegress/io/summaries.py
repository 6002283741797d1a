"""Refuse rows of totals, means and the like, which would pass for patients."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.exceptions import DataError

_LAST_ROWS = 30
_FEWEST_PATIENTS = 5
_CERTAIN = (
    r"(grand |sub[ -]?|overall )?(totals?|sum|mean|average|median)|gesamt|summe|mittelwert|moyenne|"
    r"variance|st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)\.?"
)
# These are also names, regions and answers.
_POSSIBLE = (
    r"s\.?[de]\.?m?|std|var|avg|n|count|min(imum)?|max(imum)?|range|iqr|q[13]|\d\d?%( ci)?|"
    r"all|overall|missing|media"
)
_IS_CERTAIN = re.compile(rf"(?i)({_CERTAIN})( ?[(\u00b1].*)?:?")
_MENTIONS = re.compile(rf"(?i)({_CERTAIN}|{_POSSIBLE})([ :(,].*)?|.* (total|mean|average)")
_NAMES_A_STATISTIC = re.compile(rf"(?i).*\b({_CERTAIN}|s\.?d\.?)\b.*")
_MOST_GROUPS = 10
_WORDS = [
    spelt
    for word in ("total", "subtotal", "sum", "mean", "average", "median")
    for spelt in (word, word.title(), word.upper(), f"{word.title()}:")
]
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "standard deviation": lambda values: np.std(values, ddof=1),
}
# A patient may well have these values, so they count only beside a telling label.
_ORDER_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "median": np.median,
    "minimum": np.min,
    "maximum": np.max,
    "count": len,
    "variance": lambda values: np.var(values, ddof=1),
    "standard error": lambda values: np.std(values, ddof=1) / np.sqrt(len(values)),
}


def _refuse(line: int, reason: str) -> NoReturn:
    raise DataError(
        f"Line {line:,}{reason} not a patient. Delete it and any like it, or leave them out with "
        f"skip={line}."
    )


def _refuse_label(line: int, cell: str) -> NoReturn:
    _refuse(line, f", {cell!r}, looks like a summary and")


def _matches(pattern: re.Pattern[str], cell: Any) -> bool:
    return isinstance(cell, str) and bool(pattern.fullmatch(cell))


def refuse_labelled(cells: pd.DataFrame) -> None:
    """Refuse a closing block of rows whose labels alone show them to be summaries."""
    for _, column in cells.items():
        block: dict[int, str] = {}
        for line, cell in column.iloc[: -_LAST_ROWS - 1 : -1].items():
            if not (_matches(_MENTIONS, cell) or _matches(_IS_CERTAIN, cell)):
                break
            block[line] = cell
        # A word that recurs may be a level, such as "average".
        once = {line: cell for line, cell in block.items() if (column == cell).sum() == 1}
        if any(_matches(_IS_CERTAIN, cell) for cell in once.values()):
            _refuse_label(min(once), once[min(once)])


def refuse_calculated(cells: pd.DataFrame, table: pd.DataFrame) -> None:
    """Refuse a row whose numbers summarise the rows above it. Both tables are indexed by line."""
    numbers = table[[name for name in table if table[name].dtype.kind in "iuf"]]
    if numbers.empty:
        return
    _refuse_totals(table, numbers)
    values = np.asfortranarray(numbers.to_numpy(dtype=float))
    rows = range(max(len(table) - _LAST_ROWS, _FEWEST_PATIENTS), len(table))
    patients, labels = set(), {}
    for name, column in cells.items():
        if name in numbers or not all(isinstance(x, Hashable) for x in column.iloc[-_LAST_ROWS:]):
            continue
        if column.dtype.kind == "O":
            _refuse_subtotals(column, numbers, values)
        last = column.iloc[rows.start :]
        counts = Counter(last.dropna())
        if once := [cell for cell, count in counts.items() if count == 1]:
            earlier = column.iloc[: rows.start]
            counts.update(earlier[earlier.isin(once)].value_counts().to_dict())
        for row, cell in zip(rows, last, strict=True):
            if _matches(_MENTIONS, cell) and counts[cell] == 1:
                labels[row] = cell
            elif counts[cell] > 1 and cell != "" and not _matches(_IS_CERTAIN, cell):
                patients.add(row)  # it shares an arm or a sex with another row
    _refuse_by_group(cells, numbers, values)
    may_summarise = _screen(values[: rows.start])
    for row in rows:
        if row in labels:
            if _statistic(values[:row], values[row], labelled=True):
                _refuse_label(table.index[row], labels[row])
        elif (
            row not in patients
            and may_summarise(values[rows.start : row], values[row])
            and (found := _statistic(values[:row], values[row], labelled=False))
        ):
            name = numbers.columns[found[1]]
            _refuse(table.index[row], f" holds the {found[0]} of {name!r}, and is")


def _screen(body: Array) -> Callable[[Array, Array], bool]:
    """A quick test that a row could be a statistic of ``body`` and a few more rows above it."""

    @functools.cache
    def moments(column: int) -> tuple[int, float, float]:
        own = body[np.isfinite(body[:, column]), column]
        return (len(own), own.mean(), own.var() * len(own)) if len(own) else (0, 0.0, 0.0)

    def may_summarise(more: Array, row: Array) -> bool:
        possible = np.ones(3, dtype=bool)
        for column in np.flatnonzero(np.isfinite(row)).tolist():
            count, centre, squares = moments(column)
            gaps = more[np.isfinite(more[:, column]), column] - centre
            if count < _FEWEST_PATIENTS:
                continue
            count, shift = count + len(gaps), gaps.sum() / (count + len(gaps))
            spread = np.sqrt(max(squares + gaps @ gaps - count * shift**2, 0) / (count - 1))
            errors = abs(np.r_[count * (centre + shift), centre + shift, spread] - row[column])
            possible &= errors <= min(0.5, spread / 4) + 2e-6 * abs(row[column]) + 1e-9
            if not possible.any():
                return False
        return True

    return may_summarise


def _refuse_by_group(cells: pd.DataFrame, numbers: pd.DataFrame, values: Array) -> None:
    """Refuse closing rows that each summarise one group of patients, such as an arm."""
    tail = cells.iloc[max(len(cells) - _LAST_ROWS, _FEWEST_PATIENTS) :].astype(object)
    labelled = tail.map(lambda cell: _matches(_NAMES_A_STATISTIC, cell)).any(axis=1).to_numpy()
    blank = tail.map(lambda cell: isinstance(cell, str) and not cell).to_numpy(
        dtype=bool
    ) | tail.isna().to_numpy(dtype=bool)
    odd = labelled | blank.any(axis=1)
    count = int(np.argmin(np.r_[odd[::-1], False]))
    body = len(cells) - count
    for name in cells.columns if 0 < count < len(tail) else ():
        if not 1 < cells[name].iloc[: min(body, 1000)].astype(str).nunique() <= _MOST_GROUPS:
            continue
        codes, levels = pd.factorize(cells[name].iloc[:body].astype(str), use_na_sentinel=False)
        own = np.where(numbers.columns == name, np.nan, values[body:])
        for code, level in enumerate(levels[:_MOST_GROUPS]):
            members = np.asfortranarray(values[:body][codes == code])
            for place, row in enumerate(own):
                if found := _statistic(members, row, labelled=bool(labelled[place - count])):
                    what = f"{found[0]} of {numbers.columns[found[1]]!r} where {name!r} is {level}"
                    _refuse(numbers.index[body + place], f" holds the {what}, and is")


def _refuse_totals(table: pd.DataFrame, numbers: pd.DataFrame) -> None:
    """Refuse a last row without a label that adds up the rows above it."""
    above, last = numbers.iloc[:-1], numbers.iloc[-1:].sum(min_count=1)
    if not (close := np.isclose(above.sum(), last, rtol=1e-3, atol=0)).any():
        return
    summed = close & ((above.abs() > 0).sum() > 4)
    if summed.any() and (summed.all() or table.iloc[-1].isna().any()):
        _refuse(table.index[-1], f" holds the sum of {summed.idxmax()!r}, and is")


def _refuse_subtotals(column: pd.Series, numbers: pd.DataFrame, values: Array) -> None:
    """Refuse a summary anywhere in the table, such as one below each arm."""
    rows = np.flatnonzero(column.isin(_WORDS))
    if not 0 < len(rows) <= max(_LAST_ROWS, len(column) // 10):
        return
    others = column[~column.isin(_WORDS)].dropna()
    # No patient's identifier is "Mean", though a rating may be "average".
    numbered = others.map(lambda cell: bool(re.search(r"\d", str(cell)))).mean() > 0.75
    identifiers = numbered and others.nunique() > max(0.75 * len(others), _FEWEST_PATIENTS)
    for start, row in zip([0, *rows + 1], rows[:_LAST_ROWS], strict=False):
        if identifiers or _statistic(values[start:row], values[row], labelled=True):
            _refuse_label(numbers.index[row], column.iloc[row])


def _statistic(above: Array, row: Array, *, labelled: bool) -> tuple[str, int] | None:
    """The statistic that all of a row's numbers are, if any, and a column that shows it."""
    filled = np.flatnonzero(np.isfinite(row))
    for name, function in (_STATISTICS | _ORDER_STATISTICS if labelled else _STATISTICS).items():
        telling = []
        for column in filled:
            values = above[np.isfinite(above[:, column]), column]
            if len(values) < _FEWEST_PATIENTS:
                continue
            # Allow for the rounding that the cell shows, unless that makes a match too easy.
            decimals = len(np.format_float_positional(row[column]).partition(".")[2])
            slack = max(0.5 * 10.0**-decimals, 1e-6 * abs(row[column]))
            if (error := abs(function(values) - row[column])) > slack:
                break
            if error > (spread := np.std(values)) / 4:
                break  # as when a patient's 0 or 1 lies within rounding of the mean
            if slack < spread / (10 if labelled else 100):
                telling.append(int(column))
        else:
            if len(telling) >= (1 if labelled else 2):
                return name, telling[0]
    return None
