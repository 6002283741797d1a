"""Read a long, regular text file without making a Python string of every number.

The general reader judges the first and last lines. The rest is then shown, in bulk, to hold nothing
that it would have treated differently. A column with any doubt stays text, and a file with any
doubt is left to the general reader, so both give the same table.
"""

import functools
import io
import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.exceptions import CEAError, FileWarning
from cearegress.io import delimited
from cearegress.io.encodings import decode
from cearegress.io.grid import check_size, tidy, trimmed
from cearegress.io.lookup import spelt_as
from cearegress.io.source import Source
from cearegress.io.stored import Stored
from cearegress.io.values import CellColumn, Conventions, is_number

SMALLEST_FILE = 100_000
MOST_CELLS = 100_000_000
_HEAD, _TAIL, _BLOCK = 250, 40, 2**18
_NEWLINE, _RETURN, _QUOTE, _ZERO, _MINUS = b'\n\r"0-'


@dataclass(frozen=True)
class _Fields:
    """The length, up to 255, and the first and last byte of each field, by column and line."""

    lengths: Array
    first: Array
    last: Array


def read_plain(
    source: Source,
    encoding: str | None,
    separator: str | None,
    conventions: Conventions,
    text: Sequence[Hashable],
) -> tuple[Stored, str] | None:
    """The table, with its plain numbers converted, and the separator; None if it is irregular."""
    if len(content := source.content) < SMALLEST_FILE:
        return None
    if encoding or not content.isascii() or b"\0" in content[:4000]:
        content = decode(content, encoding).lstrip("\ufeff").encode()
    if b"\0" in content or not (judged := _ends(content, separator)):
        return None
    sample, separator = judged
    if not (fields := _fields(content, ord(separator), sample.shape[1], source.name)):
        return None
    kept = {spelt_as(name, sample.columns) for name in text}
    cells = {
        i: CellColumn(sample[x], conventions.missing) for i, x in enumerate(sample) if x not in kept
    }
    cells = {i: column for i, column in cells.items() if column.holds_numbers}
    marks = {mark for column in cells.values() for mark in column.evidence}
    mark = conventions.decimal or next(iter(marks), ".")
    if marks - {mark} or mark == separator or not any(map(is_number, sample.iloc[0, [*cells]])):
        return None

    def parsed(columns: list[int], **options: Any) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(content), sep=separator, header=0, names=range(sample.shape[1]),
                usecols=columns, decimal=mark, keep_default_na=False, **options,
            )  # fmt: skip

    others = [i for i in range(sample.shape[1]) if i not in cells]
    words = ["", *(code for code in conventions.missing if not is_number(code))]
    table = parsed(
        [*range(sample.shape[1])],
        dtype=dict.fromkeys(others, object),
        na_values=dict.fromkeys(cells, words),
        **_exact_parsing(),
    )
    columns = {i: table.pop(i).to_numpy() for i in [*table]}
    numbers = {
        i: _numbers(columns[i], fields, i, bool(conventions.decimal or own.evidence))
        for i, own in cells.items()
    }
    if doubted := [i for i, own in numbers.items() if own is None]:
        columns |= {i: own.to_numpy() for i, own in parsed(doubted, dtype=object).items()}
    columns |= {i: own for i, own in numbers.items() if own is not None}
    # A repeat of the header leaves no column of numbers.
    if len(doubted) == len(numbers) or _has_empty_row([*columns.values()]):
        return None
    lines = pd.RangeIndex(2, fields.lengths.shape[1] + 2)
    named = {
        name: pd.Series(own, lines, own.dtype, copy=False)
        for name, own in zip(sample, columns.values(), strict=True)
    }
    return Stored(pd.DataFrame(named, copy=False), marks=frozenset(marks)), separator


@functools.cache
def _exact_parsing() -> dict[str, str]:
    """The option that older pandas needs to round long numbers as Python does."""
    numbers = np.exp(np.linspace(-40, 40, 200)).tolist()
    found = pd.read_csv(io.StringIO("\n".join(map(repr, numbers))), header=None)[0]
    return {} if found.tolist() == numbers else {"float_precision": "round_trip"}


def _ends(content: bytes, separator: str | None) -> tuple[pd.DataFrame, str] | None:
    """The cells of the first and last lines, if they form a table that needs no mending."""
    head, tail = 0, len(content) - 1
    for _ in range(_HEAD):
        head = content.find(b"\n", head) + 1 or len(content)
    for _ in range(_TAIL):
        tail = max(content.rfind(b"\n", 0, tail), 0)
    ends = content[:head] + content[max(tail + 1, head) :]
    if re.match(b'"?sep=', ends) or head == len(content):
        return None
    try:
        with warnings.catch_warnings(action="error", category=FileWarning):
            cells, separator = delimited.read_cells(Source("", ends), None, separator)
            table = tidy(cells, None)
    except (CEAError, FileWarning):
        return None
    whole = table.shape == (len(cells) - 1, cells.shape[1]) and table.index[0] == 2
    return (table, separator) if whole and separator in ",;|\t" else None


def _fields(content: bytes, separator: int, width: int, name: str) -> _Fields | None:
    """The fields below the header, if every line has as many, and quotes only enclose them."""
    count = content.count(b"\n") + (not content.endswith(b"\n"))
    check_size(count * width, name, MOST_CELLS)
    found, start, line = np.empty((3, width, count), dtype=np.uint8), 0, 0
    while start < len(content):
        stop = content.find(b"\n", start + _BLOCK) + 1 or len(content)
        block, start = content[start:stop], stop
        block = block.replace(b"\r\n", b"\n") if _RETURN in block else block
        values = np.frombuffer(block if block.endswith(b"\n") else block + b"\n", np.uint8)
        breaks, splits = values == _NEWLINE, values == separator
        if quoted := _QUOTE in block:
            splits &= ~np.logical_xor.accumulate(values == _QUOTE)
        ends, lines = np.flatnonzero(breaks | splits), int(np.count_nonzero(breaks))
        if (
            _RETURN in block
            or len(ends) != lines * width
            or not breaks[ends[width - 1 :: width]].all()
        ):
            return None
        starts = np.r_[0, ends[:-1] + 1]
        lengths, first, last = ends - starts, values.take(starts), values.take(ends - 1)
        enclosed = np.count_nonzero((first == _QUOTE) & (last == _QUOTE) & (lengths > 1))
        if quoted and block.count(b'"') != 2 * enclosed:
            return None
        for target, own in zip(found, (np.minimum(lengths, 255), first, last), strict=True):
            target[:, line : line + lines] = own.reshape(lines, width).T
        line += lines
    return _Fields(*found[..., 1:])


def _numbers(values: Array, fields: _Fields, column: int, marked: bool) -> Array | None:
    """A column as the general reader would convert it, or None if it must judge the spellings.

    ``marked`` says that the column's decimal mark is known.
    """
    if values.dtype.kind not in "if":
        return None
    lengths, first, last = fields.lengths[column], fields.first[column], fields.last[column]
    sizes, negative = np.abs(values.astype(float, copy=False)), first == _MINUS
    absent = np.isnan(sizes)
    bare = ((first - _ZERO < 10) | negative) & (last - _ZERO < 10)
    if not (bare | absent).all() or np.fmax.reduce(sizes) >= 2**53:
        return None
    fraction, padded = np.floor(sizes) < sizes, (first == _ZERO) & (sizes >= 1)
    if values.dtype.kind == "f":
        # Only digits show no mark, and 01.5 might be a code that has a twin of the same length.
        short = sizes < 10.0 ** (lengths - 1.0 - negative) if not marked else False
        if padded.any() or (not marked and (fraction | (short & (lengths > 1))).any()):
            return None
    # As codes, 07 and 7 differ, and so do 1.10 and 1.1.
    if (spare := padded | (fraction & (last == _ZERO) & (sizes > 1))).any():
        alike = pd.Series(values).isin(values[spare]).to_numpy()
        own = pd.Series(lengths[alike]).groupby(values[alike], sort=False)
        if (own.min() != own.max()).any():
            return None
    return values if absent.any() or fraction.any() else values.astype(np.int64, copy=False)


def _has_empty_row(columns: list[Array]) -> bool:
    rows = np.arange(len(columns[0]))
    for own in sorted(columns, key=lambda own: own.dtype.kind == "O"):
        empty = (
            [not trimmed(x) for x in own[rows]] if own.dtype.kind == "O" else np.isnan(own[rows])
        )
        rows = rows[np.asarray(empty, dtype=bool)]
    return bool(len(rows))
