"""Fit a table to a page, so that no cell breaks inside a number or an interval."""

import re
from dataclasses import dataclass

import numpy as np

from cearegress.report.documents.content import MARGIN, PAPERS
from cearegress.report.text_table import Table, plain

# A generous mean width of a character, in font sizes, and a cell's padding on each side, in points.
_CHARACTER = 0.56
PADDING = 4.0
_SIZES = (9, 8, 7)
# Text may wrap once it has this many characters on a line.
_LABEL, _WORDS = 20, 24
_HYPHEN_AS_MINUS = re.compile(r"(?<![\w)-])-(?=[£$€¥]?\d)")


def with_minus(text: str) -> str:
    """Text with true minus signs, after which a line cannot break as it can after a hyphen."""
    return _HYPHEN_AS_MINUS.sub("\N{MINUS SIGN}", text)


def is_heading(row: tuple[str, ...]) -> bool:
    """Whether a row only names the rows below it."""
    return len(row) > 1 and not any(row[1:]) and not row[0].startswith(" ")


@dataclass(frozen=True)
class Fitted:
    """A table's lines, in which a line feed is a chosen break; font size and widths in points."""

    lines: list[list[str]]
    size: int
    widths: list[float]


def fit(table: Table, paper: str) -> Fitted:
    """Take the largest font that fits, with intervals below their estimates if need be."""
    room = 72 * (PAPERS[paper][0] - 2 * MARGIN)
    for size in _SIZES:
        for stacked in (False, True):
            lines = _lines(table, stacked)
            least, most = (own * size * _CHARACTER + 2 * PADDING for own in _lengths(table, lines))
            if least.sum() <= room:
                break
        else:
            continue
        break
    widths = least * min(1.0, room / least.sum())
    for columns in (slice(0, table.labels), slice(None)):
        if (wanted := np.maximum(most - widths, 0)[columns]).any():
            widths[columns] += wanted * min(1.0, (room - widths.sum()) / wanted.sum())
    return Fitted(lines, size, (widths * room / widths.sum()).tolist())


def _lines(table: Table, stacked: bool) -> list[list[str]]:
    def cell(text: str, column: int) -> str:
        if column < table.labels:
            return plain(text)
        text = with_minus(plain(text))
        return text.replace(" (", "\n(", 1) if stacked else text

    return [[*map(plain, table.header)]] * bool(table.header) + [
        [cell(text, column) for column, text in enumerate(row)] for row in table.rows
    ]


def _lengths(table: Table, lines: list[list[str]]) -> tuple[np.ndarray, np.ndarray]:
    """The characters that each column must have, and those with which nothing would wrap."""
    least, most = [], []
    for place, column in enumerate(zip(*lines, strict=True)):
        pieces = [piece for text in column[bool(table.header) :] for piece in text.split("\n")]
        longest = max(map(len, pieces), default=0)
        words = (word for text in column for word in text.split())
        word = max((len(x) + 0.4 * sum(map(str.isupper, x)) for x in words), default=1)
        is_label = place < table.labels
        numeric = [len(x) for x in pieces if not is_label and not re.search("[a-z]{3}| or ", x)]
        wrapped = min(longest, _LABEL if is_label else _WORDS)
        least.append(max(min(word, 2 * _WORDS), wrapped, *numeric))
        most.append(max(longest, len(column[0])))
    return np.array(least, dtype=float), np.array(most, dtype=float)
