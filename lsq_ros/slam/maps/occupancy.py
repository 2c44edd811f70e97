"""The occupancy grid: for each cell, how many keyframes saw something in it, and how many saw through it."""

import math
from dataclasses import dataclass

import numpy as np

from lsq_ros.config.map import MapConfig
from lsq_ros.slam.maps.changes import UNCHANGED, ChangedPoints
from lsq_ros.slam.maps.drawing import TooLargeError
from lsq_ros.slam.records import Keyframe
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.jit import compiled

UNKNOWN = -1
FREE = 0
OCCUPIED = 100

# Rays graze walls and miss thin things, so a cell is occupied even if most keyframes saw through it.
_OCCUPIED_SHARE = 0.2
# Further hits for something new, so that one keyframe outweighs the sixty that saw through the cell before it came.
_APPEARED_WEIGHT = 15
# Passes for a point that is gone: enough to cancel the hit of a keyframe that had no witnesses there.
_GONE_WEIGHT = 5
# Radians. A rocking robot lifts the distant floor, so low points far away count as neither floor nor obstacle.
_MAX_TILT = 0.025
# Azimuth sectors of 0.25°, the beam spacing of a fine laser.
_SECTORS = 1440
# The channels of a cell's counts.
_HITS, _PASSES, _LAST_VISIT = range(3)
# Spare cells on each side when the array grows, so that it is seldom copied.
_GROWTH_MARGIN_CELLS = 64


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """As in nav_msgs: `cells[row, column]` is UNKNOWN, FREE or OCCUPIED, with x along columns and y along rows.

    `origin` is the map position of the outer corner of `cells[0, 0]`.
    """

    cells: Ints
    resolution: float
    origin: tuple[float, float]


class GridCanvas:
    def __init__(self, resolution: float, config: MapConfig) -> None:
        self._resolution = resolution
        self._config = config
        self._counts = np.zeros((0, 0, 3), np.uint16)
        self._corner = np.zeros(2, np.int64)
        self._bounds: Ints | None = None  # The lowest and highest (column, row) ever drawn.
        self._visit = 0

    def draw(
        self, keyframe: Keyframe, points: Floats, T_map_base: Floats, sign: int, changed: ChangedPoints = UNCHANGED
    ) -> None:
        if not len(points):
            return
        origin = (T_map_base @ keyframe.T_base_sensor)[:2, 3]
        offsets, is_obstacle, rays = self._seen_from_above(keyframe, points, T_map_base)
        gone = changed.gone[is_obstacle[changed.gone]]
        is_obstacle[gone] = False
        origin, ends, rays = (xy / self._resolution for xy in (origin, origin + offsets, origin + rays))
        hits = ends[is_obstacle]
        everything = np.vstack([origin, hits, ends[gone], rays])
        self._cover(np.floor([everything.min(axis=0) - 1, everything.max(axis=0) + 1]).astype(np.int64))
        self._count(origin, hits, rays, sign)
        if len(appeared := changed.appeared[is_obstacle[changed.appeared]]):
            self._count(origin, ends[appeared], rays[:0], sign * _APPEARED_WEIGHT)
        if len(gone):
            columns, rows = (np.floor(ends[gone]).astype(np.int64) - self._corner).T
            passes = self._counts[..., _PASSES]
            passes[rows, columns] = passes[rows, columns].astype(int) + sign * _GONE_WEIGHT

    def grid(self) -> OccupancyGrid:
        """Cropped to what has been seen."""
        hits, passes = self._counts[..., _HITS], self._counts[..., _PASSES]
        seen = (hits | passes) != 0
        rows = np.flatnonzero(seen.any(axis=1))
        columns = np.flatnonzero(seen.any(axis=0))
        if not len(rows):
            return OccupancyGrid(np.full((1, 1), UNKNOWN, np.int8), self._resolution, (0.0, 0.0))
        window = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        hits = hits[window]
        passes = passes[window]
        cells = seen[window].astype(np.int8) + np.int8(UNKNOWN)
        hit = hits.nonzero()
        cells[hit] = np.where(hits[hit] * (1 - _OCCUPIED_SHARE) >= passes[hit] * _OCCUPIED_SHARE, OCCUPIED, FREE)
        x, y = (self._corner + (columns[0], rows[0])) * self._resolution
        return OccupancyGrid(cells, self._resolution, (float(x), float(y)))

    def _count(self, origin: Floats, hits: Floats, rays: Floats, weight: int) -> None:
        self._visit += 1
        if self._visit == 1 << 16:
            self._visit = 1
            self._counts[..., _LAST_VISIT] = 0
        _trace(self._counts, self._corner, origin, hits, rays, self._visit, weight)

    def _seen_from_above(self, keyframe: Keyframe, points: Floats, T_map_base: Floats) -> tuple[Floats, Bools, Floats]:
        """The points, which of them are obstacles, and the ends of the rays through free space.

        Positions are (x, y) from the sensor, in the map's axes.
        """
        config = self._config
        offsets = (points - keyframe.T_base_sensor[:3, 3]) @ T_map_base[:2, :3].T
        ranges = np.hypot(offsets[:, 0], offsets[:, 1])
        obstacle = np.ones(len(points), bool)
        floor = np.zeros(len(points), bool)
        if keyframe.sensor != "laser2d":
            floor = points[:, 2] < config.min_height
            obstacle = (points[:, 2] >= config.min_height + _MAX_TILT * ranges) & (points[:, 2] <= config.max_height)
        # A sector is free up to its nearest obstacle or, if it has none, as far as the floor was seen.
        sectors = ((np.arctan2(offsets[:, 1], offsets[:, 0]) / math.tau + 0.5) * _SECTORS).astype(np.intp) % _SECTORS
        nearest = np.full(_SECTORS, np.inf)
        np.minimum.at(nearest, sectors[obstacle], ranges[obstacle])
        if keyframe.sensor != "laser2d":  # Downsampling leaves gaps in a wall, which show the floor behind it.
            nearest = np.min([np.roll(nearest, shift) for shift in range(-4, 5)], axis=0)
        free_range = np.minimum(np.minimum(ranges, nearest[sectors]), config.max_range)
        rays = offsets * (free_range / ranges.clip(1e-9))[:, None]
        return offsets, obstacle & (ranges <= config.max_range), rays[obstacle | floor]

    def _cover(self, box: Ints) -> None:
        """Grows the grid to hold a box of cells, with a margin so that it seldom has to."""
        if self._bounds is not None:
            box = np.array([np.minimum(box[0], self._bounds[0]), np.maximum(box[1], self._bounds[1])])
        if math.prod((box[1] - box[0] + 1).tolist()) > self._config.max_cells:
            raise TooLargeError
        old = self._counts
        size = self._counts.shape[1::-1]
        if (box[0] < self._corner).any() or (box[1] >= self._corner + size).any():
            margin = _GROWTH_MARGIN_CELLS + (box[1] - box[0]) // 16
            corner = box[0] - margin
            self._counts = np.zeros((*(box[1] + margin - corner + 1)[::-1], 3), np.uint16)
            if self._bounds is not None:
                (left, low), (right, high) = self._bounds - self._corner
                column, row = self._bounds[0] - corner
                drawn = old[low : high + 1, left : right + 1]
                self._counts[row : row + drawn.shape[0], column : column + drawn.shape[1]] = drawn
            self._corner = corner
        self._bounds = box


@compiled
def _trace(counts: Ints, corner: Ints, origin: Floats, hits: Floats, rays: Floats, visit: int, sign: int) -> None:
    """Positions are in cells. A keyframe counts once in a cell, and as a hit if it has both hits and passes there."""
    for n in range(len(hits)):
        row = math.floor(hits[n, 1]) - corner[1]
        column = math.floor(hits[n, 0]) - corner[0]
        if counts[row, column, _LAST_VISIT] != visit:
            counts[row, column, _LAST_VISIT] = visit
            counts[row, column, _HITS] += sign
    for n in range(len(rays)):
        dx, dy = rays[n, 0] - origin[0], rays[n, 1] - origin[1]
        steps = max(abs(dx), abs(dy))
        for step in range(int(steps)):  # This stops a cell short, so that range noise does not erase the wall.
            row = math.floor(origin[1] + dy * step / steps) - corner[1]
            column = math.floor(origin[0] + dx * step / steps) - corner[0]
            if counts[row, column, _LAST_VISIT] != visit:
                counts[row, column, _LAST_VISIT] = visit
                counts[row, column, _PASSES] += sign
