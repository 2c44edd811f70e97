"""Matches a robot's latest keyframes with a static map: searches, registers, and measures the fit."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from lsq_ros.geometry import se2, se3_matrix
from lsq_ros.registration import Target, voxel_downsample
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.backend.localization.static_map import StaticCloud, StaticGrid, StaticMap
from lsq_ros.slam.loops.detection.submap_view import MAX_WALL_SLOPE, Heights, levelling, top_view
from lsq_ros.slam.loops.detection.top_view import TopView, likely_poses, one_per_cell
from lsq_ros.slam.loops.verification.correlation import SearchWindow
from lsq_ros.slam.loops.verification.submap import Submap
from lsq_ros.support.arrays import Floats

logger = logging.getLogger(__name__)

# Metres: the finest voxel that a map is matched at, a few times each sensor's noise. Large scenes get coarser ones.
_MIN_VOXEL_SIZES = {"laser2d": 0.075, "lidar3d": 0.1, "depth": 0.03}
_VOXELS_PER_CELL = 3.0
# A larger map is matched at a larger voxel, which bounds its memory at about 1 GB.
_MAX_MAP_POINTS = 5_000_000
# More points cost time and barely improve a pose.
_MAX_REGISTERED_POINTS = 3000
# The map's walls within this many scene scales are tested against the free space of the scans, up to this many points.
_CONFLICT_RADIUS = 2.0
_MAX_CONFLICT_POINTS = 2000


@dataclass(frozen=True, eq=False)
class MapFit:
    """A registered pose. `overlap` is the share of the scans' walls that lie on the map's.

    `conflict` is the share, of the map's walls in view, that the scans saw through. What is new in the building lowers
    only the overlap.
    """

    T_map_base: Floats
    information: Floats
    well_constrained: bool
    overlap: float
    conflict: float

    @property
    def score(self) -> float:
        """From 0 to 1; ranks poses of the same scans."""
        return self.overlap * max(1.0 - 2.0 * self.conflict, 0.0)


class StaticMatcher:
    """A static map, prepared for the sensor and the size of scene of a first submap."""

    def __init__(self, static_map: StaticMap, first: Submap) -> None:
        voxel_size = max(_MIN_VOXEL_SIZES[first.centre.sensor], first.cell / _VOXELS_PER_CELL)
        points = static_map.points
        if isinstance(static_map, StaticGrid):
            voxel_size = max(_MIN_VOXEL_SIZES["laser2d"], static_map.grid.resolution)
        elif first.planar:
            voxel_size = _MIN_VOXEL_SIZES["laser2d"]
            points = static_map.slice_at(first.centre.T_base_sensor[2, 3])
        while len(points) > _MAX_MAP_POINTS:
            points = voxel_downsample(points - points[0], voxel_size) + points[0]
            if len(points) > _MAX_MAP_POINTS:
                voxel_size *= 1.5
                logger.warning("the map is very large, so it is matched with voxels of %.2f m", voxel_size)
        self._target = target = Target(points, voxel_size, first.planar)
        self._tree = cKDTree(target.points, balanced_tree=False)
        self._is_wall = np.abs(target.normals[:, 2]) < MAX_WALL_SLOPE
        self._heights = None if first.planar else Heights(target.points)
        walls = one_per_cell(target.points[self._is_wall, :2], voxel_size)
        self._view = TopView(walls) if isinstance(static_map, StaticCloud) else TopView(walls, static_map.free(0.1))

    def cell(self, submap: Submap) -> float:
        """The resolution, in metres, at which a submap and the map can be compared."""
        return max(submap.cell, 2 * self._target.voxel_size)

    def search(
        self, submap: Submap, count: int, guess: Floats | None = None, window: SearchWindow | None = None
    ) -> list[MapFit]:
        """Up to `count` fits, the best first: anywhere, or in a window about a 4×4 guess of T_map_base."""
        T_level_base = levelling(submap.up)
        moving = top_view(submap, T_level_base)
        start = None if guess is None else se2.from_matrix(guess @ T_level_base.T)
        window = window or SearchWindow(math.inf, math.pi)
        poses = likely_poses(self._view, moving, self.cell(submap), count, start, window.shift, window.turn)
        starts: list[Floats] = [T_map_level @ T_level_base for T_map_level in poses]
        if self._heights:
            starts = [self._heights.lifted(submap, start) for start in starts]
        return sorted((self.fit(submap, start) for start in starts), key=lambda fit: -fit.score)

    def fit(self, submap: Submap, guess: Floats) -> MapFit:
        """Registers the newest keyframe from a 4×4 guess that is good to two cells, and judges the whole submap."""
        cell = self.cell(submap)
        points = submap.clouds[0]
        result = self._target.align(points[spread_indices(len(points), _MAX_REGISTERED_POINTS)], guess, 2.5 * cell)
        T = result.T_fixed_moving
        well_constrained = not len(result.degenerate_directions)
        return MapFit(
            T, result.information, well_constrained, self._overlap(submap, T, cell), self._conflict(submap, T, cell)
        )

    def _overlap(self, submap: Submap, T_map_base: Floats, cell: float) -> float:
        points = se3_matrix.transform(T_map_base, submap.points[submap.walls])
        distances, nearest = self._tree.query(points, distance_upper_bound=cell)
        nearest[np.isinf(distances)] = 0
        off_surface = np.einsum("ni,ni->n", points - self._target.points[nearest], self._target.normals[nearest])
        return float(submap.weights @ (np.isfinite(distances) & (np.abs(off_surface) < cell / 2)))

    def _conflict(self, submap: Submap, T_map_base: Floats, cell: float) -> float:
        radius = _CONFLICT_RADIUS * submap.centre.scene_scale
        near = np.array(self._tree.query_ball_point(T_map_base[:3, 3], radius, return_sorted=False), int)
        near = near[self._is_wall[near]]
        points = self._target.points[near[spread_indices(len(near), _MAX_CONFLICT_POINTS)]]
        points = se3_matrix.transform(se3_matrix.inverse(T_map_base), points)
        clearance = submap.free_space.clearance(points)
        in_view = clearance > max(-2 * cell, -0.99)  # What is hidden or out of view has -1.
        unmatched = np.isinf(submap.tree.query(points[clearance > 2 * cell], distance_upper_bound=cell)[0])
        return float(unmatched.sum() / max(in_view.sum(), 1))
