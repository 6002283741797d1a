"""Decode a text file, find its separator, and split it into cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from cearegress.data.reading.grid import as_cells, check_size
from cearegress.exceptions import CEAError, DataError, FileWarning, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, by its byte-order mark, as UTF-8, or else as Windows-1252."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if marked is None and encoding is None and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise CEAError(f"encoding={encoding!r} is unknown. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = DataError(
            f"Line {line:,} is not valid {error.encoding}. Give the file's encoding=, "
            "such as 'cp1250'."
        )
        # Valid accents elsewhere mean that two encodings are mixed.
        if marked or encoding or _is_mostly_utf8(content):
            raise problem from None
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        raise problem from None
    # Currency signs and hard spaces cannot change a label, but another code page's letters can.
    if word := re.search(r"\w*[^\x00-\x7f£€¥\xa0]\w*", text):
        warn(
            f"The file is not UTF-8, and was read as Windows-1252, giving {word[0]!r}. "
            "If that looks wrong, give encoding=.",
            FileWarning,
        )
    return text


def _is_mostly_utf8(content: bytes) -> bool:
    text = content[:1_000_000].decode("utf-8", "replace")
    return len(re.findall("[^\x00-\x7f]", text)) > 2 * text.count("\ufffd")


def _records(text: str, separator: str) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=separator != "\t"
    )


def _find_separator(text: str) -> str:
    """The separator under which the most lines have the same number of fields."""
    scores = {}
    for separator in _SEPARATORS:
        try:
            widths = Counter(
                map(len, itertools.islice(_records(text[:1_000_000], separator), _SAMPLE_ROWS))
            )
        except csv.Error:
            continue
        scores[separator] = max((count for width, count in widths.items() if width > 1), default=0)
    if not any(scores.values()):
        raise DataError(
            "The file has no columns separated by commas, semicolons, tabs or bars. "
            "Give separator=."
        )
    return max(scores, key=lambda separator: scores[separator])


def read_cells(path: Path, encoding: str | None, separator: str | None) -> tuple[pd.DataFrame, str]:
    """The file's cells as text, by line number, and its separator. A short line ends in None."""
    text = decode(path.read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise DataError(f"{path.name} is empty.")
    if "\0" in text:
        raise DataError(f"{path.name} is not a text file, or its encoding= is needed.")
    # Excel's own hint, which stands alone on the first line.
    if hint := re.match(r'"?sep=(.)"?\r?\n', text):
        text, separator = "\n" + text[hint.end() :], separator or hint[1]
    separator = _find_separator(text) if separator is None else separator.replace("\\t", "\t")
    if len(separator) != 1:
        raise CEAError(f"separator must be one character, not {separator!r}.")
    check_size(text.count(separator), path.name)
    # The csv module tells a short line from empty fields, which pandas' parser does not.
    reader, rows, lines = _records(text, separator), [], [0]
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
    check_size(len(rows) * width, path.name)
    for row, first, last in zip(rows, lines, lines[1:], strict=False):
        # A stray quote swallows whole lines of patients into one field.
        if last - first > 1 and any(
            cell.count(separator) >= width - 1 and re.search("[\r\n]", cell) for cell in row
        ):
            raise DataError(f"Line {first + 1:,} has an unclosed quote. Close or remove it.")
    return as_cells(rows, [line + 1 for line in lines[:-1]]), separator
