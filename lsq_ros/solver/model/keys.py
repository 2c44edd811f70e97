"""Variables' 64-bit keys, and the hash table from a key to its variable's index."""

import operator
from typing import Any

import numpy as np

from lsq_ros.support.arrays import Ints, Keys
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled

ABSENT = -1


def as_keys(keys: Any) -> Keys:
    """One key or nested sequences of them as a uint64 array, exactly: never by way of floats."""
    array = np.asarray(keys if not isinstance(keys, set | frozenset) else sorted(keys))
    if array.dtype != np.uint64:
        try:
            if array.dtype.kind != "i":
                exact = np.array(keys if array.dtype.kind == "f" else array, dtype=object)
                array = np.array([operator.index(key) for key in exact.flat], object).reshape(exact.shape)
            if array.size and array.min() < 0:
                raise OverflowError
            array = array.astype(np.uint64)
        except (OverflowError, TypeError):
            raise InputError("keys must be whole numbers from 0 to 2**64 - 1") from None
    array = np.ascontiguousarray(array)
    return array if array.flags.writeable else array.copy()


class KeyIndex:
    """Finds keys in an array that only grows, by open addressing."""

    def __init__(self) -> None:
        self._slots = np.full(16, ABSENT)

    def find(self, known: Keys, wanted: Keys) -> tuple[Ints, int]:
        """The index in `known` of each wanted key, or ABSENT; and how many are absent."""
        found = np.empty(wanted.shape, np.int64)
        return found, _probe(self._slots, known, wanted.ravel(), found.ravel(), -1)

    def extend(self, known: Keys, start: int) -> bool:
        """Enters the keys from `start` on. False if one was there already, and then the index is spoilt."""
        if start == 0 or 2 * len(known) > len(self._slots):
            self._slots = np.full(4 << len(known).bit_length(), ABSENT)
            start = 0
        count = len(known) - start
        return _probe(self._slots, known, known[start:], np.empty(count, np.int64), start) == count


@compiled
def _probe(slots: Ints, known: Keys, wanted: Keys, found: Ints, enter_from: int) -> int:
    mask = len(slots) - 1
    absent = 0
    for row in range(len(wanted)):
        mixed = (wanted[row] ^ wanted[row] >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(mixed >> np.uint64(32)) & mask
        while slots[slot] != ABSENT and known[slots[slot]] != wanted[row]:
            slot = (slot + 1) & mask
        found[row] = slots[slot]
        if slots[slot] == ABSENT:
            absent += 1
            if enter_from >= 0:
                slots[slot] = enter_from + row
    return absent
