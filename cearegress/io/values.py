"""Turn columns of text into numbers, where they are numbers."""

import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice
from cearegress.exceptions import DataError, FileWarning, warn
from cearegress.io.grid import trimmed
from cearegress.io.sheets import Uncalculated

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", ".", "#N/A", "NULL", "null", "<NA>")

_CURRENCY = r"[£$€¥₹₩]|[A-Z]{1,2}\$|GBP|USD|EUR|CHF|AUD|CAD|NZD|SEK|NOK|DKK|JPY|kr\.?"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<inner>-)?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.])?)(?P<exponent>[eE][-+]?[0-9]+)?"
    rf" ?(?P<after>{_CURRENCY}|%)?(?(open)\))(?P<trailing>-)?"
)
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | {chr(ord(mark) + 0xFEE0): mark for mark in "0123456789.,-"}  # typed at full width
)
# Spellings such as 0.80 and 2.00 are taken to be measurements.
_CODE = re.compile(r"(?!0\.)[0-9]+(\.0*[1-9][0-9]*)?")
_SAMPLE_CELLS = 100
_MOST_STRAYS = 5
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
        return replace(self, presumed="." if separator in ", " else None)

    @property
    def missing_numbers(self) -> list[float]:
        readings = filter(None, map(_read, self.missing))
        return [next(iter(reading.values.values())) for reading in readings]

    @property
    def missing_labels(self) -> list[str]:
        """The codes beyond the defaults. A label such as "NA" was put in the file on purpose."""
        stated = list(self.missing)
        if set(MISSING) <= set(stated):
            for default in MISSING:
                stated.remove(default)
        return stated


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


def is_number(cell: Any) -> bool:
    """Whether a cell can be read as a number."""
    return _read(cell) is not None


def _is_among(cell: Any, numbers: Sequence[float]) -> bool:
    reading = _read(cell) if numbers else None
    return reading is not None and any(value in numbers for value in reading.values.values())


def _duration(cell: Any) -> Any:
    if not isinstance(cell, datetime.time):
        return cell
    return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min


class CellColumn:
    """A column's distinct cells, and what they could mean as numbers."""

    def __init__(self, column: pd.Series, missing: Sequence[str]) -> None:
        self.column = column
        spellings, distinct = pd.factorize(column.astype(object).to_numpy())
        tidied = pd.Series([trimmed(cell) for cell in distinct], dtype=object)
        codes, cells = pd.factorize(tidied.where(~tidied.isin([*missing, ""])).to_numpy())
        self._codes, self._cells = np.append(codes, -1)[spellings], list(cells)
        # Each distinct cell's value under either mark, NaN where that mark cannot explain it.
        self._values = {mark: np.empty(len(cells)) for mark in ".,"}
        self._units: dict[str | None, Any] = {}
        # A text that only one decimal mark can explain is evidence for that mark.
        self.evidence: dict[str, Any] = {}
        self.holds_numbers = bool(self._cells)
        for place, cell in enumerate(self._cells):
            if (reading := _read(cell)) is None:
                self.holds_numbers, self.evidence, self._values = False, {}, {}
                break
            self._units[reading.unit] = cell
            for mark, values in self._values.items():
                values[place] = reading.values.get(mark, np.nan)
            if len(reading.values) == 1:
                self.evidence[next(iter(reading.values))] = cell

    def _line(self, cell: Any) -> int:
        return int(self.column.index[np.argmax(self._codes == self._cells.index(cell))])

    def _where(self, cell: Any) -> str:
        return f"{cell!r} in line {self._line(cell):,}"

    def check_calculated(self) -> None:
        """Refuse a formula without a result."""
        if not self.holds_numbers and Uncalculated in set(map(type, self._cells)):
            raise next(cell for cell in self._cells if isinstance(cell, Uncalculated)).error()

    def strays(self) -> dict[str, int]:
        """The first texts in a column that is mostly numbers, with their lines."""
        sample = self._cells[:_SAMPLE_CELLS]
        if self.holds_numbers or 2 * sum(map(is_number, sample)) < len(sample):
            return {}
        texts = (cell for cell in self._cells if isinstance(cell, str) and not is_number(cell))
        return {text: self._line(text) for text in itertools.islice(texts, _MOST_STRAYS)}

    def labels(self, absent: Sequence[float]) -> pd.Series:
        """The cells as text. Numbers among ``absent`` are missing, however they are written."""
        labels: list[Any] = []
        for cell in self._cells:
            reading = _read(cell)
            if _is_among(cell, absent):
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
        for place in np.flatnonzero(pd.Series(self._values[mark]).duplicated(keep=False)):
            if isinstance(cell := self._cells[place], str) and _CODE.fullmatch(cell):
                if (twin := first.setdefault(self._values[mark][place], cell)) == cell:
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
        if not self.holds_numbers:
            cells = self._cells
            if all(str(cell).casefold() in _TRUTH for cell in cells):
                cells = [_TRUTH[str(cell).casefold()] for cell in cells]
            if datetime.timedelta in set(map(type, cells)):
                # A workbook shows a duration of under a day as a time of day.
                cells = [_duration(cell) for cell in cells]
            elif absent := conventions.missing_numbers:
                cells = [np.nan if _is_among(cell, absent) else cell for cell in cells]
            # The type is inferred from the distinct values, and from NaN only if it occurs.
            used = [*cells, np.nan] if self._codes.min() < 0 else cells
            distinct = pd.Series(np.array([*used, None], dtype=object)[:-1]).infer_objects()
            return distinct.take(self._codes).reset_index(drop=True)
        name = self.column.name
        units = self._units
        if len(units.keys() - {None}) > 1 or ("%" in units and len(units) > 1):
            first, second, *_ = (
                self._where(cell) for unit, cell in units.items() if unit or "%" in units
            )
            raise DataError(
                f"Column {name!r} mixes units: {first}, and {second}. Convert them to one."
            )
        mark = self._mark(conventions, elsewhere)
        self._warn_of_merged_codes(mark)
        values = np.append(self._values[mark], np.nan)[self._codes]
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
        unclear = [self._cells[i] for i in np.flatnonzero(self._values["."] != self._values[","])]
        if not unclear or len(elsewhere) == 1:
            return next(iter(elsewhere), ".")
        # Between commas, an unquoted 1.200 is a decimal; but a quoted 1,200 could be either.
        if conventions.presumed and not elsewhere and not any("," in cell for cell in unclear):
            return conventions.presumed
        raise DataError(
            f"Column {name!r} holds {self._where(unclear[0])}, which could have a decimal mark or "
            "a thousands separator. Say which mark is decimal, with decimal='.' or decimal=','."
        )
