"""The cells of the one sheet that holds the trial."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from cearegress._arguments import listing
from cearegress._optional import require
from cearegress.data.reading.grid import as_cells, check_size
from cearegress.exceptions import CEAError, DataError

LARGEST_UNPACKED = 1024**3


def read_cells(path: Path, sheet: str | int | None) -> pd.DataFrame:
    """The sheet's values by row number. Empty cells are empty text."""
    openpyxl = require("openpyxl")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > LARGEST_UNPACKED:
                raise DataError(
                    f"{path.name} unpacks to over the limit of 1 GiB. Save the sheet as CSV."
                )
        with path.open("rb") as values, path.open("rb") as formulas, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(values, read_only=True, data_only=True)
            name, rows = _chosen(book, sheet, path.name)
            _check_calculated(openpyxl.load_workbook(formulas, read_only=True)[name], rows)
    except CEAError:
        raise
    except Exception as error:  # a damaged workbook can raise many kinds
        raise DataError(
            f"Cannot read {path.name} as an Excel workbook: {error}. Save it as .xlsx or CSV."
        ) from error
    cells = as_cells(rows, range(1, len(rows) + 1))
    return cells.where(cells.notna(), "")


def _rows(sheet: Any, name: str) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the stated size is often wrong
    rows, width = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append(row)
        width = max(width, len(row))
        check_size(len(rows) * width, name)
    return rows


def _chosen(book: Any, sheet: str | int | None, name: str) -> tuple[str, list[tuple[Any, ...]]]:
    names = [item.title for item in book.worksheets]
    if sheet is not None:
        numbered = dict(zip(map(str, range(1, len(names) + 1)), names, strict=True))
        title = sheet if sheet in names else numbered.get(str(sheet))
        if title is None:
            raise DataError(f"{name} has no sheet {sheet!r}. Its sheets are {listing(names)}.")
        return str(title), _rows(book[title], name)
    found = {
        item.title: _rows(item, name) for item in book.worksheets if item.sheet_state == "visible"
    }
    # A sheet of notes has no three rows of several cells.
    tables = [
        t for t, rows in found.items() if sum(len(row) - row.count(None) > 1 for row in rows) > 2
    ]
    if not tables:
        raise DataError(f"No sheet of {name} has column names with patients below them.")
    if len(tables) > 1:
        raise DataError(
            f"{len(tables)} sheets of {name} hold a table. Choose one of "
            f"{listing(tables)} with sheet=."
        )
    return tables[0], found[tables[0]]


def _check_calculated(sheet: Any, values: list[tuple[Any, ...]]) -> None:
    """Refuse formulas without stored results, which would read as missing values."""
    if not any(None in row for row in values):
        return
    sheet.reset_dimensions()
    blank, calculated = None, False
    for cells, row in zip(sheet.iter_rows(), values, strict=True):
        for cell, value in zip(cells, row, strict=True):
            if cell.data_type == "f":
                # A formula may also give empty text; then the others have results.
                calculated, blank = calculated or value is not None, blank or cell.coordinate
    if blank and not calculated:
        raise DataError(
            f"Cell {blank} has a formula but no stored result. Open and save the workbook in Excel."
        )
