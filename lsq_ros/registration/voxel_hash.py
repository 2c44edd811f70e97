"""A hash table from grid cells to row numbers, for use inside compiled functions."""

import math

import numpy as np

from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import compiled_helper

EMPTY = -1
# Indices wrap after 2^19 cells, far beyond any sensor's range, so travel has no limit.
_BITS = 19
_MASK = (1 << _BITS) - 1
_SCRAMBLE = 0x2545F4914F6CDD1D


def new_table(rows: int) -> Ints:
    """An empty table of (key, row) slots that `rows` cells fill to a half at most."""
    return np.full((1 << max(2 * rows - 1, 1).bit_length(), 2), EMPTY, np.int64)


@compiled_helper
def cell_key(i: int, j: int, k: int, scale: int) -> int:
    """One number for a cell of the grid numbered `scale`."""
    return (((scale & 31) << _BITS | i & _MASK) << _BITS | j & _MASK) << _BITS | k & _MASK


@compiled_helper
def key_at(x: float, y: float, z: float, scale: int) -> int:
    """The key of the cell that holds a point given in cells."""
    return cell_key(math.floor(x), math.floor(y), math.floor(z), scale)


@compiled_helper
def find_slot(table: Ints, key: int) -> int:
    """The slot that holds the key, or else the empty slot where it belongs."""
    mask = len(table) - 1
    slot = (((key ^ key >> 29) * _SCRAMBLE) >> 36) & mask
    while table[slot, 0] != key and table[slot, 0] != EMPTY:
        slot = (slot + 1) & mask
    return slot
