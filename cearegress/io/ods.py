"""The sheets of an OpenDocument workbook.

The XML is read directly, because the libraries for it turn errors and merged cells into blanks.
"""

import datetime
import re
import zipfile
from functools import partial
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from cearegress.io.grid import check_size
from cearegress.io.sheets import Contents, Merge, Sheet, Uncalculated

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_ERROR = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_LONGEST_SPACE = 100


def sheets(archive: zipfile.ZipFile, name: str) -> list[Sheet]:
    """Every sheet."""
    with archive.open("content.xml") as part:
        root = ElementTree.parse(part).getroot()
    hidden = {
        style.get(f"{_STYLE}name")
        for style in root.iter(f"{_STYLE}style")
        if any(item.get(f"{_TABLE}display") == "false" for item in style)
    }
    return [
        Sheet(
            table.get(f"{_TABLE}name", ""),
            table.get(f"{_TABLE}style-name") not in hidden,
            partial(_read, table, name),
        )
        for table in root.iterfind(f"{_OFFICE}body/{_OFFICE}spreadsheet/{_TABLE}table")
    ]


def _read(table: Element, name: str) -> Contents:
    # Runs of empty rows and cells pad a sheet to its full size, so are filled in only on demand.
    rows: list[list[Any]] = []
    merges, row, width = [], 0, 0
    for line in table.iter(f"{_TABLE}table-row"):
        values: list[Any] = []
        column = 0
        for cell in line:
            repeats = _count(cell, "columns-repeated")
            if (value := _value(cell, row, column)) is not None:
                check_size(column + repeats, name)
                values += [None] * (column - len(values)) + [value] * repeats
                if (span := _count(cell, "rows-spanned")) > 1:
                    merges.append(Merge(row, row + span - 1, column))
            column += repeats
        repeats = _count(line, "rows-repeated")
        if values:
            width = max(width, len(values))
            check_size((row + repeats) * width, name)
            rows += [[] for _ in range(row - len(rows))] + [[*values] for _ in range(repeats)]
        row += repeats
    return Contents(rows, merges)


def _count(element: Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _value(cell: Element, row: int, column: int) -> Any:
    kind = None if cell.get(_ERROR) == "error" else cell.get(f"{_OFFICE}value-type")
    paragraphs = cell.findall(f"{_TEXT}p")
    text = "\n".join(map(_text, paragraphs))
    stored = cell.get(f"{_OFFICE}{kind}-value", cell.get(f"{_OFFICE}value"))
    if f"{_TABLE}formula" in cell.attrib and stored is None and not paragraphs and kind != "string":
        return Uncalculated(row, column)
    if stored is None or kind in (None, "string") or text.startswith(("#", "Err:")):
        return text or (stored if kind == "string" else None) or None
    if kind == "boolean":
        return stored.lower() in ("true", "1")
    if kind == "date":
        return datetime.datetime.fromisoformat(stored)
    if kind == "time" and (found := _DURATION.fullmatch(stored)):
        days, hours, minutes, seconds = (float(part or 0) for part in found.groups()[1:])
        length = datetime.timedelta(days, seconds, hours=hours, minutes=minutes)
        return -length if found[1] else length
    return float(stored)


def _text(element: Element) -> str:
    if element.tag == f"{_TEXT}s":
        return " " * min(int(element.get(f"{_TEXT}c", 1)), _LONGEST_SPACE)
    if element.tag in (f"{_TEXT}tab", f"{_TEXT}line-break"):
        return "\t" if element.tag.endswith("tab") else "\n"
    return (element.text or "") + "".join(_text(part) + (part.tail or "") for part in element)
