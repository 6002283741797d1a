"""Reports as Word documents."""

import io
from pathlib import Path
from typing import Any

from cearegress._optional import require
from cearegress.report.documents import docx_internals, layout
from cearegress.report.documents.content import (
    MARGIN,
    PAPERS,
    Document,
    Exhibit,
    Figure,
    Heading,
    Lead,
    Listing,
    Numbered,
)
from cearegress.report.text_table import plain

_LEFT, _CENTRE, _RIGHT = 0, 1, 2  # python-docx's paragraph alignments
# A longer table may run over a page, under a repeated header.
_KEPT_TOGETHER = 32
# Each style's font size, and its space before and after, in points.
_STYLES = {
    "Normal": (10.5, 0, 8),
    "Title": (20, 0, 12),
    "Heading 1": (14, 16, 4),
    "Heading 2": (11.5, 12, 3),
    "Caption": (9.5, 8, 4),
}


def _points(size: float) -> Any:
    return require("docx.shared").Pt(size)


def _blank(document: Document) -> Any:
    word, shared = require("docx").Document(), require("docx.shared")
    properties, page = word.core_properties, word.sections[0]
    properties.title = plain(document.title)[:255]
    properties.author = properties.last_modified_by = properties.comments = ""
    page.page_width, page.page_height = map(shared.Inches, PAPERS[document.paper])
    page.left_margin = page.right_margin = shared.Inches(MARGIN)
    page.top_margin = page.bottom_margin = shared.Inches(MARGIN)
    for name, (size, before, after) in _STYLES.items():
        style = word.styles[name]
        style.font.name, style.font.size = "Calibri", _points(size)
        style.font.color.rgb = shared.RGBColor(0, 0, 0)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after = _points(before), _points(after)
    word.styles["Caption"].font.bold = False
    footer = page.footer.paragraphs[0]
    footer.alignment = _CENTRE
    docx_internals.add_field(footer, "PAGE", "1")
    return word


def _add_caption(word: Any, numbered: Numbered) -> Any:
    """A caption that Word numbers itself, and so can renumber and list."""
    caption = word.add_paragraph(style="Caption")
    caption.add_run(f"{numbered.kind} ")
    docx_internals.add_field(caption, f"SEQ {numbered.kind} \\* ARABIC", str(numbered.number))
    caption.add_run(".")
    for run in caption.runs:
        run.bold = True
    caption.add_run(f" {plain(numbered.caption)}")
    caption.paragraph_format.keep_together = True
    return caption


def _add_table(word: Any, exhibit: Exhibit, paper: str) -> None:
    table, fitted = exhibit.table, layout.fit(exhibit.table, paper)
    widths, lines = [_points(width) for width in fitted.widths], fitted.lines
    grid = word.add_table(len(lines), len(widths))
    grid.autofit = False
    docx_internals.set_padding(grid, layout.PADDING)
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for number, (line, row) in enumerate(zip(lines, grid.rows, strict=True)):
        is_header, is_last = number == 0 and bool(table.header), number == len(lines) - 1
        is_heading = layout.is_heading(tuple(line))
        docx_internals.keep_whole(row, repeated=is_header)
        for position, (text, cell) in enumerate(zip(line, row.cells, strict=True)):
            cell.width, paragraph = widths[position], cell.paragraphs[0]
            run, spacing = paragraph.add_run(text.lstrip(" ")), paragraph.paragraph_format
            run.bold, run.font.size = is_header or is_heading, _points(fitted.size)
            paragraph.alignment = _LEFT if position < table.labels else _RIGHT
            spacing.space_before = spacing.space_after = _points(1.5)
            spacing.line_spacing, spacing.left_indent = 1.0, _points(9 * text.startswith("  "))
            spacing.keep_with_next = (
                bool(exhibit.note)
                if is_last
                else is_header or is_heading or len(lines) < _KEPT_TOGETHER
            )
            if sides := "top " * (number == 0) + "bottom" * (is_header or is_last):
                docx_internals.add_borders(cell, sides.split())
    note = word.add_paragraph()
    note.add_run(layout.with_minus(plain(exhibit.note))).font.size = _points(8.5)
    note.paragraph_format.space_before, note.paragraph_format.line_spacing = _points(3), 1.0


def _add_figure(word: Any, figure: Figure, paper: str) -> None:
    width = require("docx.shared").Inches(figure.shown_size(paper)[0])
    picture = word.add_picture(io.BytesIO(figure.render()), width=width)
    docx_internals.describe_picture(picture, plain(figure.caption))
    paragraph = word.paragraphs[-1]
    paragraph.alignment, paragraph.paragraph_format.keep_with_next = _CENTRE, True
    paragraph.paragraph_format.space_after = _points(0)


def as_docx(document: Document, path: Path) -> dict[Path, bytes]:
    """Real tables, captions and page numbers, in Word's own styles."""
    word = _blank(document)
    word.add_heading(plain(document.title), 0)
    for block in document.blocks():
        if isinstance(block, Heading):
            word.add_heading(plain(block.text), block.level)
        elif isinstance(block, Listing):
            paragraph = word.add_paragraph()
            font = paragraph.add_run("\n".join(map(plain, block.text.splitlines()))).font
            font.name, font.size, paragraph.paragraph_format.line_spacing = (
                "Courier New",
                _points(8),
                1.0,
            )
        elif isinstance(block, str):
            paragraph = word.add_paragraph(layout.with_minus(plain(block)))
            paragraph.paragraph_format.keep_with_next = isinstance(block, Lead)
        elif isinstance(block.item, Figure):
            _add_figure(word, block.item, document.paper)
            _add_caption(word, block).paragraph_format.space_after = _points(12)
        else:
            _add_caption(word, block).paragraph_format.keep_with_next = True
            _add_table(word, block.item, document.paper)
    buffer = io.BytesIO()
    word.save(buffer)
    return {path: buffer.getvalue()}
