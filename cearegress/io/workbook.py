"""The cells of the one sheet that holds the trial."""

import warnings
import zipfile

import pandas as pd

from cearegress._arguments import listing
from cearegress.exceptions import CEAError, DataError, FileWarning, warn
from cearegress.io import ods, xls, xlsx
from cearegress.io.grid import as_cells
from cearegress.io.sheets import Contents, Sheet
from cearegress.io.source import Source

LARGEST_UNPACKED = 1024**3


def read_cells(source: Source, kind: str, sheet: str | int | None) -> pd.DataFrame:
    """The sheet's values by row number. Empty cells are empty text."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            sheets = xls.sheets(source) if kind == "xls" else _zipped_sheets(source)
            contents = _chosen(sheets, sheet, source.name)
    except CEAError:
        raise
    except Exception as error:  # a damaged workbook can raise many kinds
        raise DataError(
            f"Cannot read {source.name} as a workbook: {error}. Save it as .xlsx or CSV, "
            "without a password."
        ) from error
    for doubt in contents.doubts:
        warn(doubt, FileWarning)
    _fill_merged(contents)
    cells = as_cells(contents.rows, range(1, len(contents.rows) + 1))
    return cells.where(cells.notna(), "")


def _zipped_sheets(source: Source) -> list[Sheet]:
    with zipfile.ZipFile(source.open()) as archive:
        if sum(item.file_size for item in archive.infolist()) > LARGEST_UNPACKED:
            raise DataError(
                f"{source.name} unpacks to over the limit of 1 GiB. Save the sheet as CSV."
            )
        if "content.xml" in archive.namelist():
            return ods.sheets(archive, source.name)
        if "[Content_Types].xml" in archive.namelist():
            return xlsx.sheets(source, archive)
    raise DataError(f"{source.name} is a zip archive, and not a workbook. Unpack it first.")


def _chosen(sheets: list[Sheet], sheet: str | int | None, name: str) -> Contents:
    if sheet is not None:
        titled = {item.title: item for item in sheets}
        known = {str(number): item for number, item in enumerate(sheets, 1)}
        wanted = (
            titled[sheet] if isinstance(sheet, str) and sheet in titled else known.get(str(sheet))
        )
        if wanted is None:
            raise DataError(f"{name} has no sheet {sheet!r}. Its sheets are {listing(titled)}.")
        return wanted.read()
    found = {item.title: item.read() for item in sheets if item.visible}
    # A sheet of notes has no three rows of several cells.
    tables = [
        title
        for title, contents in found.items()
        if sum(len(row) - row.count(None) > 1 for row in contents.rows) > 2
    ]
    if not tables:
        raise DataError(f"No sheet of {name} has column names with patients below them.")
    if len(tables) > 1:
        raise DataError(
            f"{len(tables)} sheets of {name} hold a table. Choose one of "
            f"{listing(tables)} with sheet=."
        )
    return found[tables[0]]


def _fill_merged(contents: Contents) -> None:
    """Give a merged cell's value to each of its rows, in place.

    It is not spread sideways, where it is a title or a note. Nor does it make a patient of a row
    that holds nothing else.
    """
    rows = contents.rows
    for top, bottom, column in contents.merges:
        if top >= len(rows) or column >= len(rows[top]):
            continue
        for row in rows[top + 1 : bottom + 1]:
            if row.count(None) < len(row):
                row += [None] * (column + 1 - len(row))
                if row[column] is None:
                    row[column] = rows[top][column]
