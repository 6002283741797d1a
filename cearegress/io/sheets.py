"""What the readers of every kind of workbook supply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cearegress.exceptions import DataError


class Merge(NamedTuple):
    """The first and last rows of a merged range, and its first column, all from zero."""

    top: int
    bottom: int
    column: int


@dataclass(frozen=True)
class Uncalculated:
    """Stands for a formula whose result the file does not hold."""

    row: int
    column: int

    def error(self) -> DataError:
        return DataError(
            f"Cell {column_letters(self.column)}{self.row + 1} has a formula that was never "
            "calculated. Open the workbook in Excel, recalculate and save it, or leave the "
            "column out with columns=."
        )


@dataclass(frozen=True)
class Contents:
    """A sheet's rows of values, with None for an empty cell, and any warnings about them."""

    rows: list[list[Any]]
    merges: Sequence[Merge] = ()
    doubts: Sequence[str] = ()


@dataclass(frozen=True)
class Sheet:
    """A sheet, which is read only if it is wanted."""

    title: str
    visible: bool
    read: Callable[[], Contents]


def column_letters(column: int) -> str:
    """A spreadsheet's name for the column at this position."""
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)
