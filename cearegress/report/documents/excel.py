"""Reports as Excel workbooks, with numbers as numbers."""

import io
import math
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from cearegress._optional import require
from cearegress.report.documents.content import Document, Figure
from cearegress.report.text_table import Table, plain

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


def as_xlsx(document: Document, path: Path) -> dict[Path, bytes]:
    """A sheet for each table of numbers, one for the methods and notes, and one for pictures."""
    book = require("openpyxl").Workbook()
    book.remove(book.active)
    for name, frame in document.sheets.items():
        _add_frame(book.create_sheet(name), frame)
    words, pictures = book.create_sheet("Methods and notes"), book.create_sheet("Figures")
    words.column_dimensions["A"].width = 120
    wrapped = require("openpyxl.styles").Alignment(wrap_text=True, vertical="top")
    text_row = picture_row = 1
    for heading, items in document.sections.items():
        paragraphs = [item for item in items if not isinstance(item, Table | Figure)]
        for number, text in enumerate([heading, *paragraphs] if paragraphs else []):
            _put(words, text_row, 1, text, bold=number == 0).alignment = wrapped
            text_row += 1
        for figure in (item for item in items if isinstance(item, Figure)):
            _put(pictures, picture_row, 1, figure.caption, bold=True)
            image = require("openpyxl.drawing.image").Image(io.BytesIO(figure.render()))
            height = figure.height * _PIXELS_PER_INCH
            image.width, image.height = image.width * height / image.height, height
            pictures.add_image(image, f"A{picture_row + 1}")
            picture_row += 3 + math.ceil(height / _PIXELS_PER_ROW)
    buffer = io.BytesIO()
    book.save(buffer)
    return {path: buffer.getvalue()}
