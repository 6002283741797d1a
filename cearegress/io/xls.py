"""The sheets of an .xls workbook, the format of Excel 97 to 2003."""

import datetime
import io
import re
from functools import partial
from typing import Any

from cearegress._optional import require
from cearegress.io.grid import check_size
from cearegress.io.sheets import Contents, Merge, Sheet
from cearegress.io.source import Source


def sheets(source: Source) -> list[Sheet]:
    """Every worksheet."""
    book = require("xlrd").open_workbook(
        file_contents=source.content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    return [
        Sheet(item.name, not item.visibility, partial(_read, item, source.name))
        for item in book.sheets()
    ]


def _read(sheet: Any, name: str) -> Contents:
    xlrd = require("xlrd")
    check_size(sheet.nrows * sheet.ncols, name)
    rows = [[_value(cell, sheet.book, xlrd) for cell in row] for row in sheet.get_rows()]
    return Contents(rows, [Merge(top, end - 1, left) for top, end, left, _ in sheet.merged_cells])


def _value(cell: Any, book: Any, xlrd: Any) -> Any:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_DATE:
        shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        if cell.value < 1 or re.search(r"(?i)\[(h+|m+|s+)\]", shown):
            return datetime.timedelta(seconds=round(cell.value * 86_400, 3))
        return xlrd.xldate_as_datetime(cell.value, book.datemode)
    return None if cell.value == "" else cell.value
