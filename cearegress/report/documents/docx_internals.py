"""All that we use of python-docx beyond its documented interface, which lacks these."""

from collections.abc import Iterable
from typing import Any

from cearegress._optional import require


def _element(tag: str, attributes: str = "", inside: str = "") -> Any:
    namespace = require("docx.oxml.ns").nsdecls("w")
    return require("docx.oxml").parse_xml(f"<w:{tag} {namespace} {attributes}>{inside}</w:{tag}>")


def add_borders(cell: Any, sides: Iterable[str]) -> None:
    """Rule a table's cell on these sides."""
    lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
    cell._tc.get_or_add_tcPr().append(_element("tcBorders", inside=lines))


def set_padding(table: Any, points: float) -> None:
    """Set the space to the left and right of every cell's text."""
    sides = "".join(f'<w:{x} w:w="{round(20 * points)}" w:type="dxa"/>' for x in ("left", "right"))
    # Word is strict about the order of a table's properties.
    table._tbl.tblPr.insert_element_before(_element("tblCellMar", inside=sides), "w:tblLook")


def keep_whole(row: Any, repeated: bool) -> None:
    """Keep a row on one page, and if ``repeated``, put it at the top of each."""
    for tag in ("cantSplit", "tblHeader")[: 1 + repeated]:
        row._tr.get_or_add_trPr().append(_element(tag))


def add_field(paragraph: Any, instruction: str, shown: str) -> None:
    """Append a field, such as a page number, which reads ``shown`` until Word updates it."""
    paragraph.add_run()._r.append(_element("fldChar", 'w:fldCharType="begin"'))
    paragraph.add_run()._r.append(_element("instrText", 'xml:space="preserve"', f" {instruction} "))
    paragraph.add_run()._r.append(_element("fldChar", 'w:fldCharType="separate"'))
    paragraph.add_run(shown)
    paragraph.add_run()._r.append(_element("fldChar", 'w:fldCharType="end"'))


def describe_picture(picture: Any, text: str) -> None:
    """Give a picture the text that a screen reader says for it."""
    picture._inline.docPr.set("descr", text)
