"""Read a long, regular text file without making a Python string of every number.

The general reader judges the first and last lines. The rest is then shown, in bulk, to hold nothing
that it would have treated differently. A column with any doubt stays text, and a file with any
doubt is left to the general reader, so both give the same table.
"""

import functools
import io
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor

import joblib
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
_HEAD, _TAIL, _BLOCK, _MOST_THREADS = 250, 40, 2**21, 4
_NEWLINE, _RETURN, _QUOTE, _ZERO, _MINUS = b'\n\r"0-'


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
    if content.endswith((b"\n\n", b"\n\r\n")):
        content = content.rstrip(b"\r\n")
    if b"\0" in content or not (judged := _ends(content, separator)):
        return None
    sample, separator = judged
    kept = {spelt_as(name, sample.columns) for name in text}
    cells = {
        i: CellColumn(sample[x], conventions.missing) for i, x in enumerate(sample) if x not in kept
    }
    cells = {i: column for i, column in cells.items() if column.holds_numbers}
    marks = {mark for column in cells.values() for mark in column.evidence}
    mark = conventions.decimal or next(iter(marks), ".")
    if marks - {mark} or mark == separator or not any(map(is_number, sample.iloc[0, [*cells]])):
        return None

    width, words = sample.shape[1], [x for x in ("", *conventions.missing) if not is_number(x)]
    parse = functools.partial(
        pd.read_csv, sep=separator, header=None, decimal=mark, keep_default_na=False,
        skip_blank_lines=False, low_memory=False, **_exact_parsing(),
    )  # fmt: skip

    others = {i: object for i in range(width) if i not in cells}

    def read(block: bytes) -> list[Array] | None:
        if (fields := _fields(block, ord(separator), width)) is None:
            return None
        table = parse(io.BytesIO(block), dtype=others, na_values=dict.fromkeys(cells, words))
        return [*(own.to_numpy() for _, own in table.items()), *fields]

    def as_text(block: bytes) -> list[Array]:
        table = parse(io.BytesIO(block), usecols=doubted, dtype=object)
        return [own.to_numpy() for _, own in table.items()]

    if (parts := _by_blocks(read, content, width, source.name)) is None:
        return None
    columns, spellings = dict(enumerate(parts[:width])), parts[width:]
    del parts
    doubted: list[int] = []
    for i, own in cells.items():
        marked = bool(conventions.decimal or own.evidence)
        if (numbers := _numbers(columns[i], [own[i] for own in spellings], marked)) is None:
            doubted.append(i)
        else:
            columns[i] = numbers
    if doubted:
        columns |= zip(doubted, _by_blocks(as_text, content, width, source.name) or (), strict=True)
    # A repeat of the header leaves no column of numbers.
    if len(doubted) == len(cells) or _has_empty_row([*columns.values()]):
        return None
    lines = pd.RangeIndex(2, len(columns[0]) + 2)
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


def _by_blocks(
    read: Callable[[bytes], list[Array] | None], content: bytes, width: int, name: str
) -> list[Array] | None:
    """Join the arrays that blocks of lines below the header give, unless one gives None."""
    cuts, found, lines = [content.find(b"\n") + 1], [], 1
    while cuts[-1] < len(content):
        cuts.append(content.find(b"\n", cuts[-1] + _BLOCK) + 1 or len(content))
    # NumPy and pandas' parser both let other threads run.
    pool = ThreadPoolExecutor(min(joblib.cpu_count(), _MOST_THREADS))
    try:
        for own in pool.map(lambda start, stop: read(content[start:stop]), cuts[:-1], cuts[1:]):
            if own is None:
                return None
            check_size((lines := lines + len(own[0])) * width, name, MOST_CELLS)
            found.append(own)
    finally:
        pool.shutdown(cancel_futures=True)
    joined = []
    while found[0]:
        parts = [own.pop(0) for own in found]
        # NumPy would turn a block of Booleans into numbers.
        plain = all(part.dtype.kind in "ifu" for part in parts)
        joined.append(np.concatenate(parts, axis=-1, dtype=None if plain else object))
    return joined


def _fields(block: bytes, separator: int, width: int) -> list[Array] | None:
    """The length up to 255, the first two bytes and the last of each field, by column and line.

    None unless every line has ``width`` fields, and quotes only enclose whole ones.
    """
    block = block.replace(b"\r\n", b"\n") if _RETURN in block else block
    values = np.frombuffer(block if block.endswith(b"\n") else block + b"\n", np.uint8)
    breaks, splits = values == _NEWLINE, values == separator
    if quoted := _QUOTE in block:
        splits &= ~np.logical_xor.accumulate(values == _QUOTE)
    ends, lines = (
        np.flatnonzero(np.logical_or(breaks, splits, out=splits)),
        np.count_nonzero(breaks),
    )
    if _RETURN in block or len(ends) != lines * width or not breaks[ends[width - 1 :: width]].all():
        return None
    starts = np.r_[0, ends[:-1] + 1]
    lengths, first, last = ends - starts, values.take(starts), values.take(ends - 1)
    enclosed = (first == _QUOTE) & (last == _QUOTE) & (lengths > 1) if quoted else False
    if quoted and np.count_nonzero(values == _QUOTE) != 2 * np.count_nonzero(enclosed):
        return None
    found = (
        lengths.clip(max=255).astype(np.uint8),
        first,
        values.take(starts + 1, mode="clip"),
        last,
    )
    return [own.reshape(lines, width).T.copy() for own in found]


def _numbers(values: Array, spelling: list[Array], marked: bool) -> Array | None:
    """A column as the general reader would convert it, or None if it must judge the spellings.

    ``marked`` says that the column's decimal mark is known.
    """
    if values.dtype.kind not in "if":
        return None
    lengths, first, second, last = spelling
    sizes, negative = np.abs(values.astype(float, copy=False)), first == _MINUS
    absent = np.isnan(sizes)
    bare = ((first - _ZERO < 10) | negative) & (last - _ZERO < 10)
    if not (bare | absent).all() or np.fmax.reduce(sizes) >= 2**53:
        return None
    fraction, padded = np.floor(sizes) < sizes, (first == _ZERO) & (second - _ZERO < 10)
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
