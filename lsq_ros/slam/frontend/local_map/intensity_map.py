"""The photometric half of a lidar's local map: mean intensities in cells, and their slopes along surfaces."""

import math
from collections import deque
from functools import partial

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.photometric import BRIGHTNESS, GRADIENT, MIN_MATCHES, CueLevel
from lsq_ros.slam.frontend.local_map.intensity_grid import IntensityGrid
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.support.arrays import Floats

# The cells of each level in voxels, the finest as large as those of downsampling; and the points that are tried.
_LEVELS = ((0.75, 4000), (1.5, 1500))
# Sweeps wait until the geometry is degenerate, so that intensities cost nothing elsewhere. So many are kept.
_MAX_WAITING_SWEEPS = 12
# A point is used if the map's intensity changes there by this share from one cell to the next. Paint does that,
# and the changes with range and incidence do not.
_MIN_SLOPE = 0.12
# This share of the mean intensity is added before the logarithm, since asphalt reads 0 on many lidars.
_DARK_LEVEL = 0.25
# Intensities are compared with their median in bins of so many octaves of range, and radians of elevation.
_RANGE_BIN = 0.5
_ELEVATION_BIN = 0.005
_MIN_BIN_POINTS = 20
# Cells are forgotten at this many times the scene scale from the sensor.
_KEPT_RADIUS = 4.0


class IntensityMap:
    """Holds reflectances: intensities with their dependence on range and beam taken out, as logarithms."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Sweep, Floats, Floats]] = deque(maxlen=_MAX_WAITING_SWEEPS)
        self._grids: list[IntensityGrid] = []
        self._latest: tuple[Floats | None, Floats] = (None, np.zeros(0))

    def add(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> None:
        """Takes a sweep with intensities, at its 4×4 pose."""
        if len(self._waiting) == _MAX_WAITING_SWEEPS:
            self._grids = []  # They are from before a stretch that had no need of them.
        self._waiting.append((sweep, velocity, T_odom_base))

    def levels(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> list[CueLevel]:
        """The sweep's points that land on a slope of the map from about this pose, at each level, finest first."""
        self._insert_waiting(sweep.voxel_size)
        points = sweep.deskewed(velocity)
        levels = []
        for grid, (_, count) in zip(self._grids, _LEVELS, strict=True):
            tried = np.ascontiguousarray(points[:: math.ceil(len(points) / count)])
            slopes = np.linalg.norm(grid.look_up(tried, T_odom_base)[:, GRADIENT], axis=1)
            marked = tried[slopes * grid.cell > _MIN_SLOPE]
            if len(marked) < MIN_MATCHES:
                break
            own = IntensityGrid(grid.cell)  # The sweep is smoothed as the map is, in the same cells.
            own.insert(se3_matrix.transform(T_odom_base, points), self._reflectances(sweep))
            brightness = own.look_up(marked, T_odom_base, on_planes=False)[:, BRIGHTNESS]
            known = np.isfinite(brightness)
            marked = marked[known]
            levels.append(CueLevel(marked, brightness[known], partial(grid.look_up, marked), grid.cell, len(tried)))
        return levels

    def _insert_waiting(self, voxel_size: float) -> None:
        cells = [share * voxel_size for share, _ in _LEVELS]
        if not self._grids:
            self._grids = [IntensityGrid(cell) for cell in cells]
        self._grids = [grid.resized(cell) for grid, cell in zip(self._grids, cells, strict=True)]
        while self._waiting:
            sweep, velocity, T_odom_base = self._waiting.popleft()
            points = se3_matrix.transform(T_odom_base, sweep.deskewed(velocity))
            for grid in self._grids:
                grid.insert(points, self._reflectances(sweep), (T_odom_base[:3, 3], _KEPT_RADIUS * sweep.scene_scale))

    def _reflectances(self, sweep: Sweep) -> Floats:
        if self._latest[0] is not sweep.intensities:
            self._latest = (sweep.intensities, reflectances(sweep))
        return self._latest[1]


def reflectances(sweep: Sweep) -> Floats:
    """The (n,) logarithms of the intensities, less what is usual at their range and for their beam.

    Both of those travel with the sensor, and would claim that it stands still.
    """
    assert sweep.intensities is not None
    intensities = np.maximum(sweep.intensities, 0.0)
    values = np.log(intensities + _DARK_LEVEL * intensities.mean() + 1e-12)
    offsets = sweep.points - sweep.origin
    ranges = np.linalg.norm(offsets, axis=1).clip(1e-3)
    elevations = np.arcsin((offsets @ sweep.axis / ranges).clip(-1, 1))
    for places in (np.log2(ranges) / _RANGE_BIN, elevations / _ELEVATION_BIN):
        values = values - _binned_medians(places, values)
    return values


def _binned_medians(places: Floats, values: Floats) -> Floats:
    """At each place, the median of the values in bins of width 1, interpolated between those with enough of them."""
    bins = np.floor(places)
    order = np.argsort(bins * (np.ptp(values) + 1) + values)
    starts = np.flatnonzero(np.diff(bins[order], prepend=-np.inf))
    counts = np.diff(starts, append=len(order))
    full = counts >= min(_MIN_BIN_POINTS, counts.max())
    centres = np.add.reduceat(places[order], starts) / counts
    return np.interp(places, centres[full], values[order[starts + counts // 2]][full])
