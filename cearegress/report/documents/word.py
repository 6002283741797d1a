"""Reports as Word documents."""

import io
from pathlib import Path
from typing import Any

from cearegress._optional import require
from cearegress.report.documents.content import TITLE, Document, Figure
from cearegress.report.documents.docx_internals import add_borders
from cearegress.report.text_table import Table, plain

_TEXT_WIDTH = 6.5  # inches
_LEFT, _RIGHT = 0, 2  # python-docx's paragraph alignments


def _add_table(word: Any, table: Table) -> None:
    shared = require("docx.shared")
    word.add_paragraph(plain(table.title), "Caption").paragraph_format.keep_with_next = True
    lines = table.lines
    sizes = [min(max(map(len, column)), 30) + 4 for column in zip(*lines, strict=True)]
    grid = word.add_table(len(lines), len(sizes))
    grid.autofit = False
    for column, size in zip(grid.columns, sizes, strict=True):
        column.width = shared.Inches(_TEXT_WIDTH * size / sum(sizes))
    widths = [column.width for column in grid.columns]
    for number, (line, row) in enumerate(zip(lines, grid.rows, strict=True)):
        is_header, is_last = number == 0 and bool(table.header), number == len(lines) - 1
        for position, (text, cell) in enumerate(zip(line, row.cells, strict=True)):
            cell.width, paragraph = widths[position], cell.paragraphs[0]
            run = paragraph.add_run(plain(text))
            run.bold, run.font.size = is_header, shared.Pt(9)
            paragraph.alignment = _LEFT if position < table.labels else _RIGHT
            paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = (
                shared.Pt(1)
            )
            paragraph.paragraph_format.keep_with_next = not is_last and len(lines) < 30
            if sides := "top " * (number == 0) + "bottom" * (is_header or is_last):
                add_borders(cell, sides.split())
    word.add_paragraph()


def as_docx(document: Document, path: Path) -> dict[Path, bytes]:
    """Real tables and embedded pictures, in Word's own styles."""
    word, inches = require("docx").Document(), require("docx.shared").Inches
    properties, page = word.core_properties, word.sections[0]
    properties.title, properties.author, properties.comments = TITLE, "", ""
    page.left_margin = page.right_margin = inches(1)
    word.add_heading(TITLE, 0)
    for heading, items in document.sections.items():
        word.add_heading(heading, 1)
        for item in items:
            if isinstance(item, Table):
                _add_table(word, item)
            elif isinstance(item, Figure):
                width = _TEXT_WIDTH if item.panels > 1 else min(5.4, 8 * 6.4 / item.height)
                word.add_picture(io.BytesIO(item.render()), width=inches(width))
                word.paragraphs[-1].paragraph_format.keep_with_next = True
                word.add_paragraph(plain(item.caption), "Caption")
            else:
                word.add_paragraph(plain(item))
    buffer = io.BytesIO()
    word.save(buffer)
    return {path: buffer.getvalue()}
