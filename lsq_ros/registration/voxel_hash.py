"""A hash table from grid cells to row numbers, for use inside compiled functions."""

import numpy as np

from lsq_ros.solver.linear.pointers import at
from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import inlined
from lsq_ros.support.prefetch import prefetch

EMPTY = -1
# Indices wrap after 2^19 cells, far beyond any sensor's range, so travel has no limit.
_BITS = 19
_MASK = (1 << _BITS) - 1
_SCRAMBLE = 0x2545F4914F6CDD1D
# The low bits of a whole number plus this are the number. Unlike a conversion to int64, that vectorises on x86.
_INTEGER_BITS = 1.5 * 2.0**52


def new_table(rows: int) -> Ints:
    """An empty table of (key, row) slots that `rows` cells fill to a half at most."""
    return np.full((1 << max(2 * rows - 1, 1).bit_length(), 2), EMPTY, np.int64)


@inlined
def cell_key(i: int, j: int, k: int, scale: int) -> int:
    """One number for a cell of the grid numbered `scale`."""
    return (((scale & 31) << _BITS | i & _MASK) << _BITS | j & _MASK) << _BITS | k & _MASK


@inlined
def key_at(x: float, y: float, z: float, scale: int) -> int:
    """The key of the cell that holds a point given in cells."""
    return cell_key(_index(x), _index(y), _index(z), scale)


@inlined
def _index(coordinate: float) -> int:
    return np.float64(np.floor(coordinate) + _INTEGER_BITS).view(np.int64)  # type: ignore[return-value]


@inlined
def _first_slot(table: Ints, key: int) -> int:
    return (((key ^ key >> 29) * _SCRAMBLE) >> 36) & (len(table) - 1)


@inlined
def prefetch_slot(table: Ints, key: int) -> None:
    """Starts to fetch what `find_slot` will read, so that several lookups in a large table wait for memory at once."""
    prefetch(at(table, 2 * _first_slot(table, key)))


@inlined
def find_slot(table: Ints, key: int) -> int:
    """The slot that holds the key, or else the empty slot where it belongs."""
    slots = at(table, 0)
    slot = _first_slot(table, key)
    while slots[2 * slot] != key and slots[2 * slot] != EMPTY:
        slot = (slot + 1) & (len(table) - 1)
    return slot
