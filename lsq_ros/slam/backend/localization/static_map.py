"""Maps that other software made. They have no keyframes, so a robot can localise in them but not extend them."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # Its parts load on first use, which ordinary mapping never comes to.

from lsq_ros.config.map import MapConfig
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.maps import FREE, OCCUPIED, OccupancyGrid
from lsq_ros.slam.maps.occupancy import UNKNOWN
from lsq_ros.support.arrays import Floats, Ints

# The floor is the lowest layer, this many metres thick, with at least this share of the fullest layer's points.
_LAYER_THICKNESS = 0.1
_MIN_FLOOR_SHARE = 0.3
# A planar laser is matched with a cloud's points within this many metres of its height.
_SLICE_HALF_HEIGHT = 0.15
# Metres. Scanners leave gaps between the points of a floor, and those up to this width count as free.
_FLOOR_GAP = 0.3


@dataclass(frozen=True, eq=False)
class StaticGrid:
    """An occupancy grid, turned by `yaw` radians about its origin."""

    grid: OccupancyGrid
    yaw: float = 0.0

    @cached_property
    def points(self) -> Floats:
        """The (n, 3) centres of the occupied cells that a sensor can see: a solid wall's inside is left out."""
        occupied = self.grid.cells == OCCUPIED
        xy = self._to_map(np.argwhere(occupied & ~scipy.ndimage.binary_erosion(occupied))[:, ::-1] + 0.5)
        return np.column_stack([xy, np.zeros(len(xy))])

    def free(self, spacing: float) -> Floats:
        """(m, 2) points of the free space, at most `spacing` metres apart if the cells allow."""
        stride = max(int(spacing / self.grid.resolution), 1)
        return self._to_map(stride * np.argwhere(self.grid.cells[::stride, ::stride] == FREE)[:, ::-1] + 0.5)

    def occupancy(self, config: MapConfig) -> OccupancyGrid:
        """The grid along the map's axes, since nav2's costmaps ignore the yaw of an origin."""
        return self._along_axes if self.yaw else self.grid

    @cached_property
    def _along_axes(self) -> OccupancyGrid:
        grid = self.grid
        height, width = grid.cells.shape
        corners = self._to_map(np.array([[0, 0], [width, 0], [0, height], [width, height]]))
        origin = corners.min(axis=0)
        shape = np.ceil(np.ptp(corners, axis=0) / grid.resolution - 1e-6).astype(int)[::-1]
        first = ((origin - grid.origin) / grid.resolution + 0.5) @ self._rotation - 0.5
        cells = scipy.ndimage.affine_transform(
            grid.cells, self._rotation, first[::-1], tuple(shape), order=0, mode="grid-constant", cval=UNKNOWN
        )
        cells[_indices(self.points, origin, grid.resolution, shape)] = OCCUPIED  # Resampling opens gaps in thin walls.
        return replace(grid, cells=cells, origin=(float(origin[0]), float(origin[1])))

    @property
    def _rotation(self) -> Floats:
        return np.array([[np.cos(self.yaw), -np.sin(self.yaw)], [np.sin(self.yaw), np.cos(self.yaw)]])

    def _to_map(self, column_row: Floats) -> Floats:
        return self.grid.resolution * column_row @ self._rotation.T + self.grid.origin


@dataclass(frozen=True, eq=False)
class StaticCloud:
    """(n, 3) float64 points in metres, with z up."""

    points: Floats

    @cached_property
    def is_flat(self) -> bool:
        """Whether it is a laser's map, with no floor."""
        return bool(np.ptp(self.points[:, 2]) < 2 * _SLICE_HALF_HEIGHT)

    @cached_property
    def floor(self) -> float:
        """The height of the lowest large level surface."""
        heights = self.points[spread_indices(len(self.points), 200_000), 2]
        layers, counts = np.unique(np.round(heights / _LAYER_THICKNESS), return_counts=True)
        return float(layers[counts >= _MIN_FLOOR_SHARE * counts.max()][0] * _LAYER_THICKNESS)

    def slice_at(self, height: float) -> Floats:
        """The (m, 3) points that a planar laser sees from `height` metres above the floor."""
        if self.is_flat:
            return self.points
        height = max(height, 2 * _SLICE_HALF_HEIGHT)  # Clear of the floor.
        return self.points[np.abs(self.points[:, 2] - self.floor - height) < _SLICE_HALF_HEIGHT]

    def occupancy(self, config: MapConfig) -> OccupancyGrid:
        """Occupied where there are points between the configured heights above the floor, and free on the floor."""
        origin = self.points[:, :2].min(axis=0)
        extent = np.ptp(self.points[:, :2], axis=0)
        resolution = config.resolution
        while np.prod(extent // resolution + 1) > config.max_cells:
            resolution *= 1.5
        shape = (extent // resolution + 1).astype(int)[::-1]
        heights = self.points[:, 2] - self.floor
        floor = np.zeros(shape, bool)
        if not self.is_flat:
            floor[_indices(self.points[np.abs(heights) < config.min_height], origin, resolution, shape)] = True
        cells = np.full(shape, UNKNOWN, np.int8)
        cells[floor | scipy.ndimage.grey_closing(floor, int(_FLOOR_GAP / resolution) | 1)] = FREE
        obstacles = self.is_flat | ((heights >= config.min_height) & (heights <= config.max_height))
        cells[_indices(self.points[obstacles], origin, resolution, shape)] = OCCUPIED
        return OccupancyGrid(cells, resolution, (float(origin[0]), float(origin[1])))


StaticMap = StaticGrid | StaticCloud


def checksum(static_map: StaticMap) -> int:
    """Tells one map from another."""
    return zlib.crc32(static_map.points[spread_indices(len(static_map.points), 1000)].tobytes())


def _indices(points: Floats, origin: Floats, resolution: float, shape: Ints) -> tuple[Ints, ...]:
    return tuple(((points[:, :2] - origin) // resolution).astype(int)[:, ::-1].clip(0, shape - 1).T)
