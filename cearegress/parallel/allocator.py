"""Keep the C library from handing every temporary array back to the system."""

import functools

import numpy as np

# glibc adapts to blocks of up to 32 MiB.
_BLOCK_BYTES = 30 * 2**20


@functools.cache
def keep_freed_memory() -> None:
    """Free one large block, once in a process, before work that makes many temporary arrays.

    glibc then keeps smaller blocks for reuse (see M_MMAP_THRESHOLD in ``man mallopt``). Otherwise
    page faults make copula refits take half as long again. The block's pages are never touched.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
