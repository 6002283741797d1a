"""Find a text file's separator, and split it into cells."""

import csv
import itertools
import re
from collections import Counter
from typing import Any

import pandas as pd

from cearegress.exceptions import CEAError, DataError
from cearegress.io import r_tables
from cearegress.io.encodings import decode
from cearegress.io.grid import as_cells, check_size
from cearegress.io.source import Source

_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_NUMBER = re.compile(r"-?[0-9]+([.,][0-9]+)?")


def _records(text: str, separator: str, padded: bool) -> Any:
    # StringIO would copy the text at four bytes a character.
    lines = (found[0] for found in _LINE.finditer(text))
    return csv.reader(lines, delimiter=separator, skipinitialspace=padded)


def _sample(text: str, separator: str, padded: bool) -> list[list[str]]:
    """The first rows that are not empty, or none if they cannot be split this way."""
    try:
        rows = _records(text[:1_000_000], separator, padded)
        return [row for row in itertools.islice(rows, _SAMPLE_ROWS) if row]
    except csv.Error:
        return []


def _is_even(rows: list[list[str]]) -> bool:
    """Whether the rows have one width, and the header that or, as R writes it, one less."""
    widths = {len(row) for row in rows[1:] if any(row)}
    return len(widths) == 1 and len(rows[0]) > 1 and widths.pop() - len(rows[0]) in (0, 1)


def _without_margins(text: str) -> str:
    return "\n".join(line.strip(" ") for line in re.split(r"\r\n?|\n", text))


def _is_spaced(text: str) -> bool:
    """Whether spaces separate the fields. They occur within labels too, so ask for much."""
    if r_tables.has_quoted_names(text, " "):
        return True
    if re.match(f"[^\r\n]*[{_SEPARATORS}]", text):
        return False
    return any(
        _is_even(rows)
        and any(map(_NUMBER.fullmatch, rows[-1]))
        and all(_NUMBER.fullmatch(cell) for cell in rows[1] if set(cell) & set(_SEPARATORS))
        for rows in (
            _sample(text, " ", False),
            _sample(_without_margins(text[:200_000]), " ", True),
        )
    )


def _find_separator(text: str) -> str:
    """The separator under which the most lines have the same number of fields."""
    if _is_spaced(text):
        return " "
    scores = {}
    for separator in _SEPARATORS:
        widths = Counter(map(len, _sample(text, separator, separator != "\t")))
        scores[separator] = max((count for width, count in widths.items() if width > 1), default=0)
    if not any(scores.values()):
        raise DataError(
            "The file has no columns separated by commas, semicolons, tabs, bars or spaces. "
            "Give separator=."
        )
    return max(scores, key=lambda separator: scores[separator])


def read_cells(
    source: Source, encoding: str | None, separator: str | None
) -> tuple[pd.DataFrame, str]:
    """The file's cells as text, by line number, and its separator. A short line ends in None."""
    text = decode(source.content, encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise DataError(f"{source.name} is empty.")
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise DataError(
            f"Line {line:,} holds a zero byte, so {source.name} is damaged, or is a binary file "
            "of unknown kind. Save it again as CSV."
        )
    # Excel's own hint, which stands alone on the first line.
    if hint := re.match(r'"?sep=(.)"?\r?\n', text):
        text, separator = "\n" + text[hint.end() :], separator or hint[1]
    separator = _find_separator(text) if separator is None else separator.replace("\\t", "\t")
    if len(separator) != 1:
        raise CEAError(f"separator must be one character, not {separator!r}.")
    text, padded = r_tables.with_doubled_quotes(text, separator), separator != "\t"
    if separator == " ":
        # Two spaces enclose an empty field, unless they only line the columns up.
        rows = _sample(text, " ", False)
        padded = not (_is_even(rows) and all(rows[0]))
        text = _without_margins(text) if padded else text
    check_size(text.count(separator), source.name)
    # The csv module tells a short line from empty fields, which pandas' parser does not.
    reader, rows, lines = _records(text, separator, padded), [], [0]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num)
    except csv.Error as error:
        raise DataError(
            f"Line {lines[-1] + 1:,} cannot be split into fields ({error}). Look for "
            "an unclosed quote."
        ) from None
    width = max(map(len, rows), default=0)
    check_size(len(rows) * width, source.name)
    for row, first, last in zip(rows, lines, lines[1:], strict=False):
        # A stray quote swallows whole lines of patients into one field.
        if last - first > 1 and any(
            cell.count(separator) >= width - 1 and re.search("[\r\n]", cell) for cell in row
        ):
            raise DataError(f"Line {first + 1:,} has an unclosed quote. Close or remove it.")
    r_tables.name_row_names(rows, text, separator)
    return as_cells(rows, [line + 1 for line in lines[:-1]]), separator
