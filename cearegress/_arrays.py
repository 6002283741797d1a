"""Array types and the row chunking that bounds memory."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

# Small enough for the temporaries of one chunk to stay in the processor's cache.
_CHUNK_VALUES = 2**17


def batches_of(count: int, size: int) -> Iterator[slice]:
    """Cut ``range(count)`` into slices of ``size``."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def row_chunks(rows: int, values_per_row: int) -> Iterator[slice]:
    """Cut ``range(rows)`` into slices that each hold a bounded number of values."""
    return batches_of(rows, max(32, _CHUNK_VALUES // max(values_per_row, 1)))


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(matrices, -1, -2)


def diagonals(matrices: Array) -> Array:
    """The diagonal of each matrix of a stack."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)
