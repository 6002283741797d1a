"""The sheets of an .xlsx workbook."""

import io
import re
import zipfile
from collections import defaultdict
from functools import partial
from typing import Any
from xml.etree import ElementTree

from cearegress._optional import require
from cearegress.io.grid import check_size
from cearegress.io.sheets import Contents, Merge, Sheet, Uncalculated, column_letters
from cearegress.io.source import Source

_ESCAPE = re.compile("_x(00[0-9A-Fa-f]{2})_")
_FORMULA_OR_MERGE = re.compile(rb"<(?:\w+:)?(?:f|mergeCell)[\s/>]")


def sheets(source: Source, archive: zipfile.ZipFile) -> list[Sheet]:
    """Every worksheet."""
    book = require("openpyxl").load_workbook(source.open(), read_only=True, data_only=True)
    # Programs that write formulas without working them out ask Excel to do so on opening.
    pending = any(
        re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"', archive.read(part))
        for part in archive.namelist()
        if part.endswith("workbook.xml")
    )
    return [
        Sheet(item.title, item.sheet_state == "visible", partial(_read, item, source.name, pending))
        for item in book.worksheets
    ]


def _read(sheet: Any, name: str, pending: bool) -> Contents:
    sheet.reset_dimensions()  # the stated size is often wrong
    rows, width = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append([_decoded(x) if isinstance(x, str) and "_x" in x else x for x in row])
        width = max(width, len(row))
        check_size(len(rows) * width, name)
    # In its streaming mode openpyxl shows neither merged ranges nor a result beside its formula.
    with sheet._get_source() as part:
        markup = part.read()
    if not _FORMULA_OR_MERGE.search(markup):
        return Contents(rows)
    formulas, merges = _scan(markup)
    return Contents(rows, merges, _mark_uncalculated(rows, formulas, pending))


def _decoded(text: str) -> str:
    """Text with control characters, such as the carriage return _x000D_, restored."""
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text).replace("\r\n", "\n")


def _scan(markup: bytes) -> tuple[dict[tuple[int, int], str], list[Merge]]:
    """The merged ranges, and each formula's text unless its result is marked as text."""
    cells = require("openpyxl.utils.cell")
    formulas, merges, row = {}, [], 0
    shared: dict[str | None, str] = {}
    for _, element in ElementTree.iterparse(io.BytesIO(markup)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            left, top, _, bottom = cells.range_boundaries(element.attrib["ref"])
            merges.append(Merge(top - 1, bottom - 1, left - 1))
        elif tag == "row":
            row, column = int(element.get("r", row + 1)), 0
            for cell in element:
                column = cells.coordinate_to_tuple(at)[1] if (at := cell.get("r")) else column + 1
                if (formula := cell.find("{*}f")) is None:
                    continue
                text = shared[formula.get("si")] = formula.text or shared.get(formula.get("si"), "")
                if cell.get("t") != "str" or cell.find("{*}v") is None:
                    formulas[row - 1, column - 1] = text
            element.clear()
    return formulas, merges


def _mark_uncalculated(
    rows: list[list[Any]], formulas: dict[tuple[int, int], str], pending: bool
) -> list[str]:
    """Put a marker in place of each result that is absent or a stand-in. Return any warnings."""
    results = defaultdict(set)
    for row, column in formulas:
        results[column].add(rows[row][column])
    zeros = [
        column
        for column, values in results.items()
        if pending and values != {None} and all(map(_is_stand_in, values))
    ]
    calculated = any(values != {None} for c, values in results.items() if c not in zeros)
    for (row, column), text in formulas.items():
        # Beside true results, an absent one may be the formula's own empty text.
        absent = rows[row][column] is None and not (calculated and '""' in text)
        if absent or (column in zeros and not calculated):
            rows[row][column] = Uncalculated(row, column)
    return [
        f"Every formula in column {column_letters(column)} gives 0, and the workbook was saved "
        "without being calculated. If that looks wrong, recalculate and save it in Excel."
        for column in zeros
        if calculated
    ]


def _is_stand_in(value: Any) -> bool:
    # In a cell formatted as a date or a time, zero is read as midnight.
    return not value or str(value) == "00:00:00"
