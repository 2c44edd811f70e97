"""The C allocator, set up to keep the memory that every scan needs, and to give back the rest."""

import ctypes
from contextlib import suppress

from lsq_ros.support.memory import release_freed_memory

# The options of glibc's mallopt and of Linux's prctl.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_PR_SET_THP_DISABLE = 41

_MIN_BLOCK_BYTES = 256 << 10  # Smaller arrays are too many to map each on its own.
_MAX_BLOCK_BYTES = 32 << 20  # glibc's limit.
_KEPT_BLOCKS = 4  # A scan's temporaries, in blocks of twice its message.

_block_bytes = 0


def tune_allocator() -> None:
    """Call it before any thread starts. Without glibc it does nothing."""
    _call("mallopt", _M_ARENA_MAX, 1)  # Otherwise each thread keeps its own peak, though they take turns.
    # A huge page takes 2 MB, and the time to clear them, when one byte of it is touched.
    _call("prctl", _PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    fit_allocator_to_scan(0)


def fit_allocator_to_scan(size: int) -> None:
    """Keeps room for scans of `size` bytes, each of whose pages would otherwise fault again in every scan.

    Larger arrays, such as maps, go back to the system when they are freed.
    """
    global _block_bytes
    if (wanted := min(max(2 * size, _MIN_BLOCK_BYTES), _MAX_BLOCK_BYTES)) > _block_bytes:
        _block_bytes = wanted
        _call("mallopt", _M_MMAP_THRESHOLD, wanted)
        _call("mallopt", _M_TRIM_THRESHOLD, _KEPT_BLOCKS * wanted)


def release_unused_memory() -> None:
    """Gives back the free pages within the heap, unless scans are so large that the next one would need them."""
    if _block_bytes <= _MIN_BLOCK_BYTES:
        release_freed_memory()


def _call(function: str, *arguments: object) -> None:
    with suppress(OSError, AttributeError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)
