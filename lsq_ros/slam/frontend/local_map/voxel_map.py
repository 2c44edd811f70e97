"""The local map of a lidar or laser: the moments of its points on four nested grids.

A point is matched to the plane fitted to the 2×2×2 cells around it, on the finest grid where they span one.
So there is no search, a surface on a cell's face is not cut in two, and sparse far returns still find planes.
"""

import math
from collections import Counter

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.photometric import CueLevel
from lsq_ros.registration.quality import RegistrationResult
from lsq_ros.registration.surface import Surface
from lsq_ros.registration.voxel_hash import EMPTY, new_table
from lsq_ros.slam.frontend.local_map.intensity_map import IntensityMap
from lsq_ros.slam.frontend.local_map.voxel_planes import COLUMNS, GRIDS, SEEN, copy_cells, fit_planes, insert, pair_up
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.threads import run_parts

# About 50 MB.
_MAX_CELLS = 400_000
# Arrays are this many times as long as needed, so that they rarely move. Rows never written take no memory.
_RESERVE = 8
# Cells are forgotten after this many times the scene scale of travel: closing loops is the back-end's job.
_KEPT_TRAVEL = 6.0
# The first sweeps are all added, to average their noise. Later ones are added after a move of so many
# voxels, and of one more for so many points: large sweeps cost more and leave fewer gaps.
_FIRST_SWEEPS = 5
_MIN_MOVE = 0.5
_POINTS_PER_VOXEL_OF_MOVE = 10_000
# Fewer points are not worth waking a thread for.
_POINTS_PER_THREAD = 1000
# The share of false planes at first, and the voxels of travel over which it fades.
_FALSE_PLANES = 0.03
_FALSE_PLANE_TRAVEL = 40.0


class VoxelMap:
    """Bounded in memory, and unchanged while the robot stands still.

    Until the sensor has moved enough to fill the gaps between its beams, two rings on different walls pass for a
    plane, which moves with the sensor and so claims that it stands still. `false_planes` bounds their share.
    """

    def __init__(self) -> None:
        self._table = new_table(0)
        self._cells = np.empty((0, COLUMNS))
        self._keys = np.empty(0, np.int64)
        self._count = 0
        self._capacity = 0
        self._sweeps: Counter[str] = Counter()  # By sensor, as is the pose of the last one.
        self._T_last: dict[str, Floats] = {}
        self._travelled = 0.0
        self._tidied = 0.0
        self._T_first: Floats = np.eye(4)
        self._intensities = IntensityMap()
        self.false_planes = _FALSE_PLANES

    def __len__(self) -> int:
        return self._count

    def add(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats, result: RegistrationResult | None) -> None:
        """Adds a sweep, unless it shows what the last one did."""
        step = se3_matrix.local_coordinates(self._T_last.get(sweep.frame, T_odom_base), T_odom_base)
        near = (
            se3_matrix.displacement(step, sweep.scene_scale)
            < (_MIN_MOVE + len(sweep.points) / _POINTS_PER_VOXEL_OF_MOVE) * sweep.voxel_size
        )
        if near and result and self._sweeps[sweep.frame] >= _FIRST_SWEEPS and result.overlap > 0.5:
            return
        self._travelled += se3_matrix.displacement(step, 0.2 * sweep.scene_scale) / max(len(self._sweeps), 1)
        self._T_first = self._T_first if self._sweeps else T_odom_base
        filled = math.dist(self._T_first[:3, 3], T_odom_base[:3, 3]) / (_FALSE_PLANE_TRAVEL * sweep.voxel_size)
        self.false_planes = min(self.false_planes, _FALSE_PLANES * max(1.0 - filled, 0.0))
        self._T_last[sweep.frame] = T_odom_base
        self._sweeps[sweep.frame] += 1
        if sweep.intensities is not None:
            self._intensities.add(sweep, velocity, T_odom_base)
        room = GRIDS * len(sweep.points)
        if self._count + room > self._capacity or self._travelled - self._tidied > sweep.scene_scale:
            self._forget(self._travelled - _KEPT_TRAVEL * sweep.scene_scale, room)
        points = se3_matrix.transform(T_odom_base, sweep.deskewed(velocity))
        grid = (sweep.voxel_size, _scale(sweep.voxel_size))
        self._count = insert(points, *grid, self._travelled, self._table, self._keys, self._cells, self._count)

    def begin(self, sweep: Sweep, on_cells: bool) -> Surface:
        """Starts on a sweep. Returns the surface that `match` will index.

        Its points are the planes' centroids, or with `on_cells` those of the nearest cells, as point-to-point needs.
        """
        self._on_cells = on_cells
        self._sweep, self._planes = sweep, Surface.empty(len(sweep.sample))
        self._fitted_at = np.full(len(sweep.sample), EMPTY, np.int64)
        return self._planes

    def cue(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> list[CueLevel]:
        """The levels at which the sweep's intensities can be registered from about this 4×4 pose, finest first."""
        return self._intensities.levels(sweep, velocity, T_odom_base)

    def match(self, T_odom_base: Floats, points: Floats, stride: int, gate: float) -> Ints:
        """Pairs every `stride`th point with a plane within `gate`. A plane is kept while its point stays put."""
        pairs = np.empty((len(points), 2), np.int32)
        planes = self._planes
        voxel_size = self._sweep.voxel_size
        grid = (voxel_size, _scale(voxel_size), self._sweep.planar, self._on_cells, self._table, self._cells)
        fits = (self._fitted_at, planes.points, planes.normals, planes.variances, planes.spreads)
        parts = max(len(points) // stride // _POINTS_PER_THREAD, 1)
        starts = [len(points) * part // parts // stride * stride for part in range(parts)] + [len(points)]
        run_parts(
            lambda part: fit_planes(T_odom_base, points, (starts[part], starts[part + 1], stride), *grid, *fits), parts
        )
        return pairs[
            : pair_up(T_odom_base, points, stride, gate, planes.points, planes.normals, planes.variances, pairs)
        ]

    def _forget(self, before: float, room: int) -> None:
        """Drops the cells last seen `before`, and makes room for more. It works in place: the cells are tens of MB."""
        seen = self._cells[: self._count, SEEN]
        kept = np.flatnonzero(seen >= before)
        if len(kept) > _MAX_CELLS:
            kept = np.sort(kept[np.argpartition(seen[kept], -_MAX_CELLS)[-_MAX_CELLS:]])
        self._capacity = len(kept) + len(kept) // 4 + room + room // 2
        self._tidied = self._travelled
        if len(kept) == self._count and self._capacity <= min(len(self._keys), len(self._table) // 2):
            return
        old = self._keys, self._cells
        if self._capacity > len(self._keys):
            self._keys = np.empty(_RESERVE * self._capacity, np.int64)
            self._cells = np.empty((len(self._keys), COLUMNS))
        del self._table
        self._table = new_table(self._capacity)
        copy_cells(kept, *old, self._table, self._keys, self._cells)
        self._count = len(kept)


def _scale(voxel_size: float) -> int:
    """Grids are numbered by size, so that the map keeps those in common when the voxel size doubles or halves."""
    return math.frexp(voxel_size)[1]
