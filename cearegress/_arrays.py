"""Array types and the row chunking that bounds memory."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

# Small enough for the temporaries of one chunk to stay in the processor's cache.
_CHUNK_VALUES = 2**17
# Up to this many codes, comparing with each is faster than counting.
_FEW_CODES = 6


def batches_of(count: int, size: int) -> Iterator[slice]:
    """Cut ``range(count)`` into slices of ``size``."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def row_chunks(rows: int, values_per_row: int) -> Iterator[slice]:
    """Cut ``range(rows)`` into slices that each hold a bounded number of values."""
    return batches_of(rows, max(32, _CHUNK_VALUES // max(values_per_row, 1)))


def looked_up(table: Array, codes: Array) -> Array:
    """``table[codes]``, without the long temporary that NumPy makes of narrow codes."""
    out = np.empty(len(codes), table.dtype)
    for rows in row_chunks(len(codes), 4):
        table.take(codes[rows], out=out[rows], mode="wrap")
    return out


def tallied(codes: Array, count: int) -> Array:
    """How often each of ``range(count)`` occurs."""
    if count > _FEW_CODES:
        return np.bincount(codes, minlength=count)
    totals = np.zeros(count, dtype=np.intp)
    for rows in row_chunks(len(codes), 2):
        totals += [np.count_nonzero(codes[rows] == code) for code in range(count)]
    return totals


def pieces(codes: Array, count: int) -> Iterator[tuple[int, slice, Array]]:
    """Some of one code's rows at a time: the code, a chunk, and their positions within that."""
    for rows in batches_of(len(codes), _CHUNK_VALUES // 4 * max(1, count // _FEW_CODES)):
        own = codes[rows]
        if count <= _FEW_CODES:
            found = [np.flatnonzero(own == code) for code in range(count)]
        else:
            order = np.argsort(own.astype(np.min_scalar_type(count)), kind="stable")
            found = np.split(order, np.bincount(own, minlength=count).cumsum()[:-1])
        yield from ((code, rows, places) for code, places in enumerate(found) if len(places))


def taken(columns: Array, rows: slice, places: Array) -> Array:
    """One of those pieces of some columns, with the rows last."""
    piece = np.empty((columns.shape[1], len(places)), columns.dtype)
    for column, out in zip(columns[rows].T, piece, strict=True):
        column.take(places, out=out, mode="clip")
    return piece


def all_ones(values: Array) -> bool:
    """Whether every value is 1. One that is broadcast is read only once."""
    return bool(((values if any(values.strides) else values.flat[:1]) == 1).all())


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def diagonals(matrices: Array) -> Array:
    """The diagonal of each matrix of a stack."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)
