"""All that we use of python-docx beyond its documented interface."""

from collections.abc import Iterable
from typing import Any

from cearegress._optional import require


def add_borders(cell: Any, sides: Iterable[str]) -> None:
    """Rule a table's cell on these sides, which python-docx has no method for."""
    namespace = require("docx.oxml.ns").nsdecls("w")
    lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
    borders = require("docx.oxml").parse_xml(f"<w:tcBorders {namespace}>{lines}</w:tcBorders>")
    cell._tc.get_or_add_tcPr().append(borders)
