"""Reports as Excel workbooks, with numbers as numbers."""

import io
import math
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from cearegress._optional import require
from cearegress.report.documents.content import (
    Document,
    Exhibit,
    Figure,
    Heading,
    Listing,
    Numbered,
)
from cearegress.report.text_table import plain

_PIXELS_PER_INCH, _PIXELS_PER_ROW = 96, 20


def _put(sheet: Any, row: int, column: int, value: Any, bold: bool = False) -> Any:
    cell = sheet.cell(row, column)
    if isinstance(value, Real) and math.isfinite(value):
        size = abs(float(value))
        cell.value = value if isinstance(value, int) else float(value)
        cell.number_format = (
            "#,##0" if size >= 1000 or size % 1 == 0 else "0.00" if size >= 10 else "0.0000"
        )
    elif not (value is None or value != value):
        # Set after the value, the type keeps "=1+1" and "#N/A" from being read as anything else.
        cell.value = plain(str(value))
        cell.data_type, cell.quotePrefix = "s", cell.value.startswith(("=", "+", "-", "@"))
    cell.font = require("openpyxl.styles").Font(bold=bold)
    return cell


def _add_frame(sheet: Any, frame: pd.DataFrame) -> None:
    table = frame.reset_index(allow_duplicates=True)
    for column, (name, values) in enumerate(table.items(), start=1):
        letter = _put(sheet, 1, column, str(name), bold=True).column_letter
        cells = [
            _put(sheet, row, column, value) for row, value in enumerate(values.tolist(), start=2)
        ]
        texts = [len(cell.value) for cell in cells if cell.data_type == "s"]
        sheet.column_dimensions[letter].width = min(60, 2 + max(10, len(str(name)), *texts))
    sheet.freeze_panes = "B2"


def _add_printed(sheet: Any, block: Numbered, exhibit: Exhibit) -> None:
    """Append a table as the other formats print it."""
    table, top = exhibit.table, sheet.max_row + 2 * (sheet.max_row > 1)
    _put(sheet, top, 1, f"{block.label}. {block.caption}", bold=True)
    for row, line in enumerate(table.lines, start=1):
        for column, text in enumerate(line, start=1):
            cell = _put(
                sheet, top + row, column, text or None, bold=row == 1 and bool(table.header)
            )
            side = "left" if column <= table.labels else "right"
            cell.alignment = require("openpyxl.styles").Alignment(horizontal=side, wrap_text=True)
            sheet.column_dimensions[cell.column_letter].width = 44 if column == 1 else 26
    if exhibit.note:
        _put(sheet, top + len(table.lines) + 1, 1, exhibit.note)


def _add_picture(sheet: Any, row: int, block: Numbered, figure: Figure, paper: str) -> int:
    """Put a figure at a row, and give the next free one."""
    _put(sheet, row, 1, f"{block.label}. {block.caption}", bold=True)
    image = require("openpyxl.drawing.image").Image(io.BytesIO(figure.render()))
    image.width, image.height = (_PIXELS_PER_INCH * size for size in figure.shown_size(paper))
    sheet.add_image(image, f"A{row + 1}")
    return row + 3 + math.ceil(image.height / _PIXELS_PER_ROW)


def as_xlsx(document: Document, path: Path) -> dict[Path, bytes]:
    """A sheet for each table of numbers, then the text, the tables as printed, and the pictures."""
    book = require("openpyxl").Workbook()
    book.remove(book.active)
    for name, frame in document.sheets.items():
        _add_frame(book.create_sheet(name), frame)
    words, tables, pictures = map(book.create_sheet, ("Methods and notes", "Tables", "Figures"))
    words.column_dimensions["A"].width = 120
    lines, picture_row = [(document.title, True)], 1
    for block in document.blocks():
        if isinstance(block, Heading):
            lines.append((block.text, True))
        elif isinstance(block, Listing):
            lines += [(line or " ", False) for line in block.text.splitlines()]
        elif isinstance(block, str):
            lines.append((block, False))
        elif isinstance(block.item, Figure):
            picture_row = _add_picture(pictures, picture_row, block, block.item, document.paper)
        else:
            _add_printed(tables, block, block.item)
    wrapped = require("openpyxl.styles").Alignment(wrap_text=True, vertical="top")
    for row, (text, bold) in enumerate(lines, start=1):
        _put(words, row, 1, text, bold).alignment = wrapped
    for sheet in book:
        setup = sheet.page_setup
        setup.paperSize = getattr(sheet, f"PAPERSIZE_{document.paper.upper()}")
        sheet.sheet_properties.pageSetUpPr.fitToPage, setup.fitToHeight = True, 0
        sheet.oddFooter.center.text = "&P"
    buffer = io.BytesIO()
    book.save(buffer)
    return {path: buffer.getvalue()}
