"""Turn columns of text into numbers, where they are numbers."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice
from cearegress.data.columns import get_column
from cearegress.data.reading.grid import trimmed
from cearegress.exceptions import DataError, FileWarning, warn

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", ".", "#N/A", "NULL", "null", "<NA>")

_CURRENCY = r"[£$€¥₹₩]|[A-Z]{1,2}\$|GBP|USD|EUR|CHF|AUD|CAD|NZD|SEK|NOK|DKK|JPY|kr\.?"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<inner>-)?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.])?)(?P<exponent>[eE][-+]?[0-9]+)?"
    rf" ?(?P<after>{_CURRENCY}|%)?(?(open)\))(?P<trailing>-)?"
)
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
# Spellings such as 0.80 and 2.00 are taken to be measurements.
_CODE = re.compile(r"(?!0\.)[0-9]+(\.0*[1-9][0-9]*)?")
_TRUTH = {"true": True, "false": False}


def _pattern(decimal: str) -> re.Pattern[str]:
    other = re.escape("," if decimal == "." else ".")
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{other}' ])(?:[0-9]{{2,3}}(?P=mark))*[0-9]{{3}}"
    return re.compile(rf"(?=.*[0-9])(?:{grouped}|[0-9]*)(?:{re.escape(decimal)}[0-9]*)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


@dataclass(frozen=True)
class Conventions:
    """How the file writes numbers. ``presumed`` is the mark that its separator implies."""

    decimal: str | None
    missing: Sequence[str]
    presumed: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))

    def for_separator(self, separator: str) -> "Conventions":
        return replace(self, presumed="." if separator == "," else None)


@dataclass(frozen=True)
class _Reading:
    """One text's value under each decimal mark that it allows, and its currency or percent sign."""

    values: dict[str, float]
    unit: str | None


def _read(cell: Any) -> _Reading | None:
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return _Reading(dict.fromkeys(".,", float(cell)), None)
    if not isinstance(cell, str) or not (found := _AMOUNT.fullmatch(cell.translate(_SPELLINGS))):
        return None
    minus = [found["open"], found["sign"] == "-", found["inner"], found["trailing"]]
    if sum(map(bool, minus)) > 1:
        return None
    factor, values = -1.0 if any(minus) else 1.0, {}
    for mark, pattern in _PATTERNS.items():
        if pattern.fullmatch(found["digits"]):
            digits = re.sub(rf"[^0-9{mark}]", "", found["digits"]).replace(",", ".")
            values[mark] = (
                factor
                * float(digits + (found["exponent"] or ""))
                / (100 if found["after"] == "%" else 1)
            )
    return _Reading(values, found["before"] or found["after"]) if values else None


class _Column:
    """A column's distinct cells, and what they could mean as numbers."""

    def __init__(self, column: pd.Series, missing: Sequence[str]) -> None:
        self.column = column = column.astype(object).map(trimmed).astype(object)
        self._codes, cells = pd.factorize(column.where(~column.isin([*missing, ""])))
        self._cells = list(cells)
        self._readings: list[_Reading] = []
        for cell in self._cells:
            if (reading := _read(cell)) is None:
                self._readings = []
                break
            self._readings.append(reading)
        # A text that only one decimal mark can explain is evidence for that mark.
        self.evidence = {
            next(iter(r.values)): c
            for r, c in zip(self._readings, self._cells, strict=False)
            if len(r.values) == 1
        }

    def _where(self, cell: Any) -> str:
        line = self.column.index[np.argmax(self._codes == self._cells.index(cell))]
        return f"{cell!r} in line {line:,}"

    def labels(self, absent: Sequence[float]) -> pd.Series:
        """The cells as text. Numbers among ``absent`` are missing, however they are written."""
        labels: list[Any] = []
        for cell in self._cells:
            reading = _read(cell)
            if reading and any(value in absent for value in reading.values.values()):
                labels.append(np.nan)
            elif reading and not isinstance(cell, str):
                if cell % 1:
                    raise DataError(
                        f"Column {self.column.name!r} stores {self._where(cell)} as a number, "
                        "so 1.1 and 1.10 cannot be told apart. Store its codes as text."
                    )
                labels.append(str(int(cell)))
            else:
                labels.append(str(cell))
        return pd.Series(np.array([*labels, np.nan], dtype=object)[self._codes]).infer_objects()

    def _warn_of_merged_codes(self, mark: str) -> None:
        """As codes, 1.1 and 1.10 are two centres, and so are 07 and 7; as numbers they are one."""
        first: dict[float, str] = {}
        for cell, reading in zip(self._cells, self._readings, strict=True):
            if isinstance(cell, str) and _CODE.fullmatch(cell):
                if (twin := first.setdefault(reading.values[mark], cell)) == cell:
                    continue
                name = self.column.name
                warn(
                    f"Column {name!r} holds {self._where(twin)} and {self._where(cell)}, which "
                    f"were read as one number. If they are codes, give text={name!r}.",
                    FileWarning,
                )
                return

    def converted(self, conventions: Conventions, elsewhere: set[str]) -> Any:
        """Numbers, Booleans or labels. ``elsewhere`` holds the marks that the whole file shows."""
        if not self._cells:
            return np.full(len(self._codes), np.nan)
        if not self._readings:
            truths = [_TRUTH.get(str(cell).casefold()) for cell in self._cells]
            cells = self._cells if None in truths else truths
            return pd.Series(np.array([*cells, np.nan], dtype=object)[self._codes]).infer_objects()
        name = self.column.name
        units = {r.unit: cell for r, cell in zip(self._readings, self._cells, strict=True)}
        if len(units.keys() - {None}) > 1 or ("%" in units and len(units) > 1):
            first, second, *_ = (
                self._where(cell) for unit, cell in units.items() if unit or "%" in units
            )
            raise DataError(
                f"Column {name!r} mixes units: {first}, and {second}. Convert them to one."
            )
        mark = self._mark(conventions, elsewhere)
        self._warn_of_merged_codes(mark)
        values = np.array([*(reading.values[mark] for reading in self._readings), np.nan])[
            self._codes
        ]
        whole = (values == np.round(values)).all() and np.abs(values).max() < 2**53
        return values.astype(np.int64) if whole else values

    def _mark(self, conventions: Conventions, elsewhere: set[str]) -> str:
        name, given = self.column.name, conventions.decimal
        if len(self.evidence.keys() | ({given} if given else set())) > 1:
            shown = " and ".join(
                self._where(cell) for mark, cell in self.evidence.items() if mark != given
            )
            other = f", against decimal={given!r}" if given else ""
            raise DataError(
                f"Column {name!r} has conflicting decimal marks: {shown}{other}. "
                "Correct the values."
            )
        if given or self.evidence:
            return given or next(iter(self.evidence))
        unclear = [
            c
            for r, c in zip(self._readings, self._cells, strict=True)
            if r.values["."] != r.values[","]
        ]
        if not unclear or len(elsewhere) == 1:
            return next(iter(elsewhere), ".")
        # Between commas, an unquoted 1.200 is a decimal; but a quoted 1,200 could be either.
        if conventions.presumed and not elsewhere and not any("," in cell for cell in unclear):
            return conventions.presumed
        raise DataError(
            f"Column {name!r} holds {self._where(unclear[0])}, which could have a decimal mark or "
            "a thousands separator. Say which mark is decimal, with decimal='.' or decimal=','."
        )


def convert(
    table: pd.DataFrame,
    conventions: Conventions,
    wanted: Sequence[Hashable] | None,
    codes: Sequence[Hashable],
) -> pd.DataFrame:
    """The table with its columns read, but for ``codes``, and its rows numbered from zero."""
    names = list(table.columns if wanted is None else wanted)
    given = {name: get_column(table, name) for name in names}
    labels = {name: _Column(get_column(table, name), conventions.missing) for name in codes}
    texts = {
        name: _Column(column, conventions.missing)
        for name, column in table.items()
        if name not in labels
        and (pd.api.types.is_object_dtype(column.dtype) or isinstance(column.dtype, pd.StringDtype))
    }
    marks = {mark for column in texts.values() for mark in column.evidence}
    readings = filter(None, map(_read, conventions.missing))
    absent = [next(iter(reading.values.values())) for reading in readings]

    def read(name: Hashable) -> Any:
        if name in labels:
            return labels[name].labels(absent)
        return texts[name].converted(conventions, marks) if name in texts else given[name].array

    found = pd.DataFrame({name: read(name) for name in names})
    for name, column in found.select_dtypes("number").items():
        # Stata keeps numbers in single precision.
        coded = column.isin(np.array(absent, dtype=column.dtype if column.dtype == "f4" else float))
        found[name] = column.mask(coded)
    _refuse_totals(found, table.index[-1] if len(table) else 0)
    return found


def _refuse_totals(table: pd.DataFrame, line: int) -> None:
    """Refuse a last row without a label that adds up the rows above it."""
    numbers = table.select_dtypes("number")
    above, last = numbers.iloc[:-1], numbers.iloc[-1:].sum(min_count=1)
    summed = np.isclose(above.sum(), last, rtol=1e-3, atol=0) & ((above.abs() > 0).sum() > 4)
    if summed.any() and (summed.all() or table.iloc[-1].isna().any()):
        raise DataError(
            f"Line {line:,} holds the sum of {summed.idxmax()!r}, and is not a patient. Delete it."
        )
