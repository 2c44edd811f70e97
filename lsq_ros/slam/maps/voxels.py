"""The point map: the mean of the points in each voxel, in a hash table."""

import numpy as np

from lsq_ros.slam.maps.changes import UNCHANGED, ChangedPoints
from lsq_ros.slam.maps.drawing import TooLargeError
from lsq_ros.slam.records import Keyframe
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled

_BITS_PER_AXIS = 21  # Three of them fit a voxel's code in an int64.
_STEPS_PER_VOXEL = 256  # Positions are summed as integers, so that erasing a keyframe is exact.
_EMPTY = -1
# A voxel's sums are of x, y and z in steps, then the counts of the points that are there and of those that are gone.
_PRESENT, _GONE, _COLUMNS = 3, 4, 5
# Beyond this many metres from the origin, float32 cannot hold millimetres.
_MAX_FLOAT32_COORDINATE = 1e4
# Slots that are worked on at a time, so that temporary arrays stay small beside the table.
_SLOTS_PER_BLOCK = 1 << 14


class VoxelCanvas:
    """Points are drawn with `channels` more columns: their colour or intensity, NaN where it is unknown."""

    def __init__(self, size: float, max_points: int, channels: int = 0) -> None:
        self._size = size
        self._max_points = max_points
        self._corner: Floats | None = None
        self._used = 0
        self._codes = np.full(1 << 12, _EMPTY, np.int64)
        self._sums = np.zeros((len(self._codes), _COLUMNS), np.int32)
        # Of each channel, and the count of the points that had them.
        self._shades = np.zeros((len(self._codes), channels + bool(channels)), np.float32)

    def draw(
        self, keyframe: Keyframe, points: Floats, T_map_base: Floats, sign: int, changed: ChangedPoints = UNCHANGED
    ) -> None:
        if not len(points):
            return
        if self._corner is None:
            self._corner = np.floor(T_map_base[:3, 3] / self._size) - (1 << _BITS_PER_AXIS - 1)
        scaled = (points[:, :3] @ T_map_base[:3, :3].T + T_map_base[:3, 3]) / self._size - self._corner
        steps = np.floor(scaled * _STEPS_PER_VOXEL + 0.5).astype(np.int64)
        voxels = steps // _STEPS_PER_VOXEL
        if voxels.min() < 0 or voxels.max() >> _BITS_PER_AXIS:
            raise TooLargeError
        sums = np.full((len(points), _COLUMNS), sign, np.int32)
        sums[:, :3] *= steps - voxels * _STEPS_PER_VOXEL
        sums[:, _GONE] = 0
        sums[changed.gone] = sign * (np.arange(_COLUMNS) == _GONE)
        self._reserve(len(points))
        shades = np.full((len(points), self._shades.shape[1]), sign, np.float32)
        if shades.size:
            shades[:, :-1] *= points[:, 3:]
            shades[np.isnan(points[:, 3])] = shades[changed.gone] = 0.0
        codes = voxels @ (1 << _BITS_PER_AXIS * np.arange(3))
        self._used += _accumulate(self._codes, self._sums, self._shades, codes, sums, shades)
        if self._used > self._max_points:
            self._rehash(len(self._codes))
            if self._used > self._max_points:
                raise TooLargeError

    def points(self) -> Floats:
        """float32, unless the map lies too far from its origin for that."""
        slots = self._filled_slots()
        if self._corner is None or not len(slots):
            return np.zeros((0, 3), np.float32)
        points = np.empty((len(slots), 3), np.float32)
        for start in range(0, len(slots), _SLOTS_PER_BLOCK):
            block = self._means(slots[start : start + _SLOTS_PER_BLOCK])
            if np.abs(block).max() >= _MAX_FLOAT32_COORDINATE:
                return self._means(slots)
            points[start : start + _SLOTS_PER_BLOCK] = block
        return points

    def appearance(self) -> Floats:
        """The (n, channels) mean colour or intensity of each of `points()`."""
        shades = self._shades[self._filled_slots()]
        return shades[:, :-1] / np.where(shades[:, -1:] > 0, shades[:, -1:], np.float32(np.nan))

    def _means(self, slots: Ints) -> Floats:
        points = self._sums[slots, :3] / (self._sums[slots, _PRESENT, None] * float(_STEPS_PER_VOXEL)) + self._corner
        for axis in range(3):
            points[:, axis] += self._codes[slots] >> _BITS_PER_AXIS * axis & (1 << _BITS_PER_AXIS) - 1
        return points * self._size

    def _filled_slots(self) -> Ints:
        """A keyframe that saw a thing only through a gap has no witnesses there, and is outvoted by those that do."""
        slots = np.flatnonzero(self._sums[:, _PRESENT] > self._sums[:, _GONE])
        return slots[np.argsort(self._codes[slots])]

    def _reserve(self, extra: int) -> None:
        if 4 * (self._used + extra) > 3 * len(self._codes):
            self._rehash(1 << int(1.5 * (np.count_nonzero(self._sums.any(axis=1)) + extra)).bit_length())

    def _rehash(self, slots: int) -> None:
        """Also frees the slots of voxels that have been erased."""
        codes, sums, shades = self._codes, self._sums, self._shades
        self._shades = np.zeros((slots, shades.shape[1]), np.float32)
        self._codes = np.full(slots, _EMPTY, np.int64)
        self._sums = np.zeros((slots, _COLUMNS), np.int32)
        self._used = 0
        for start in range(0, len(codes), _SLOTS_PER_BLOCK):
            kept = start + np.flatnonzero(sums[start : start + _SLOTS_PER_BLOCK].any(axis=1))
            self._used += _accumulate(self._codes, self._sums, self._shades, codes[kept], sums[kept], shades[kept])


@compiled
def _accumulate(table: Ints, totals: Ints, shade_totals: Floats, codes: Ints, sums: Ints, shades: Floats) -> int:
    """Adds each row of `sums` and `shades` to its code's slot, and returns how many slots were taken anew."""
    taken = 0
    mask = len(table) - 1
    for row in range(len(codes)):
        code = codes[row]
        slot = ((code & 0x1FFFFF) * 73856093 ^ (code >> 21 & 0x1FFFFF) * 19349669 ^ (code >> 42) * 83492791) & mask
        while table[slot] != code and table[slot] != _EMPTY:
            slot = (slot + 1) & mask
        if table[slot] == _EMPTY:
            table[slot] = code
            taken += 1
        for column in range(_COLUMNS):
            totals[slot, column] += sums[row, column]
        for column in range(shades.shape[1]):
            shade_totals[slot, column] += shades[row, column]
    return taken
