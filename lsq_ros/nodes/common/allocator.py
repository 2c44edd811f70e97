"""The C allocator, set up for a process that handles a scan of much the same size ten times a second."""

import ctypes
from contextlib import suppress

# The options of glibc's mallopt and of Linux's prctl.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_PR_SET_THP_DISABLE = 41

_MAX_HEAP_BLOCK_BYTES = 4 << 20  # A 64-beam scan reuses the heap's pages. Larger arrays, such as maps, are given back.
_KEPT_FREE_BYTES = 16 << 20  # A scan's temporaries. Giving them back would cost the next scan a fault for each page.


def tune_allocator() -> None:
    """Call it before any thread starts. Without glibc it does nothing."""
    with suppress(OSError, AttributeError, TypeError):
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_ARENA_MAX, 1)  # Otherwise each thread keeps its own peak, though they take turns.
        libc.mallopt(_M_MMAP_THRESHOLD, _MAX_HEAP_BLOCK_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
        # A huge page takes 2 MB, and the time to clear them, when one byte of it is touched.
        libc.prctl(_PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
