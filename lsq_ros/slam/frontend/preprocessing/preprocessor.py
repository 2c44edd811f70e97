"""From a decoded scan to a `Sweep`, at a resolution that follows the size of the scene."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import check_camera
from lsq_ros.registration.downsampling import downsample_returns, spread_indices
from lsq_ros.registration.target import MIN_POINTS
from lsq_ros.slam.frontend.preprocessing.colour import ColourView
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep, reduce_depth
from lsq_ros.slam.scans import CloudScan, DepthScan, LaserScan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

RangeScan = CloudScan | LaserScan | DepthScan
# The voxel size is the scene scale over this, which leaves a few thousand points of a lidar's sweep.
_VOXELS_PER_SCENE_SCALE = 30.0
# A laser's return is of the floor below this share of the laser's height, which allows for a robot that rocks.
_FLOOR_MARGIN = 0.2
# Metres. A laser that is lower in the base frame says that this frame is not on the floor.
_MIN_LASER_HEIGHT = 0.05
# Metres: the height of a door.
_MIN_CEILING_HEIGHT = 2.0
# Point times that span less than the first are all equal; more than the second, and they are not of one sweep.
_SHORTEST_SWEEP = 1e-3
_LONGEST_SWEEP = 2.0


@dataclass(frozen=True)
class _Detail:
    """The bounds of the voxel size, the downsampling voxel as a share of it, and the most points to register."""

    finest: float
    coarsest: float
    downsampling: float
    points: int


_DETAIL = {
    "lidar3d": _Detail(finest=1 / 4, coarsest=2.0, downsampling=0.75, points=2500),
    "laser2d": _Detail(finest=1 / 8, coarsest=1 / 2, downsampling=0.2, points=1000),
    "depth": _Detail(finest=1 / 64, coarsest=1.0, downsampling=0.0, points=5000),
}


class Preprocessor:
    """Remembers the scene scale, so that the resolution changes rarely."""

    def __init__(self) -> None:
        self._scene_scale = self._voxel_size = 0.0

    def prepare(self, scan: RangeScan, T_base_sensor: Floats, config: FrontendConfig) -> Sweep:
        """Raises `InputError` for a scan with too little in it."""
        _check_shapes(scan)
        detail = _DETAIL[scan.sensor]
        limits = (config.min_range, config.max_range)
        scene_scale, voxel_size = self._scale(scan, config, detail)
        times = None
        middle = 0.0
        view = None
        appearance: dict[str, Any] = {}
        if isinstance(scan, DepthScan):
            points, view = reduce_depth(scan.depth, scan.camera, T_base_sensor, *limits)
            appearance = {"colour": ColourView.of(scan, T_base_sensor, view.camera)}
        else:
            stated = scan.times if config.deskew else None
            given = scan.intensities if isinstance(scan, CloudScan) else None
            cell = detail.downsampling * voxel_size
            points, seconds, intensities = downsample_returns(scan.points, stated, given, cell, *limits)
            if intensities.any():  # Simulators and converters fill the field with zeros.
                appearance = {"intensities": intensities, "axis": T_base_sensor[:3, 2].copy()}
            points = se3_matrix.transform(T_base_sensor, points)
            if stated is not None and len(points) and _SHORTEST_SWEEP < np.ptp(seconds) < _LONGEST_SWEEP:
                middle = float(seconds.min() + seconds.max()) / 2
                times = seconds - middle
        if len(points) < MIN_POINTS:
            raise InputError(_why_too_few(scan, config, len(points)))
        origin = T_base_sensor[:3, 3].copy()
        off_plane = np.zeros(0, bool)
        if planar := isinstance(scan, LaserScan):
            off_plane = _floor_or_ceiling(points[:, 2], origin[2])
            points[:, 2] = 0.0
            origin[2] = 0.0
        self._scene_scale = scene_scale
        self._voxel_size = voxel_size
        sample = spread_indices(len(points), max(config.max_points or detail.points, MIN_POINTS))
        sweep = Sweep(
            points, times, middle, sample, scene_scale, voxel_size, planar, view, scan.frame, origin, **appearance
        )
        return sweep.without(off_plane) if off_plane.any() else sweep

    def resized(self, sweep: Sweep, voxel_size: float) -> Sweep:
        """The same sweep, for a new local map with the voxel size that is to be used from now on."""
        self._voxel_size = voxel_size
        return replace(sweep, voxel_size=voxel_size)

    def _scale(self, scan: RangeScan, config: FrontendConfig, detail: _Detail) -> tuple[float, float]:
        """The running mean of the ranges' upper quartile, and a voxel size of about a thirtieth of it."""
        for count in (200, None):
            ranges = _ranges(scan, count)
            ranges = np.sort(ranges[(ranges > config.min_range) & (ranges < config.max_range)])
            if len(ranges) >= MIN_POINTS:
                break
        else:
            raise InputError(_why_too_few(scan, config, len(ranges)))
        scene_scale = float(ranges[len(ranges) * 3 // 4])
        scene_scale = self._scene_scale + 0.03 * (scene_scale - self._scene_scale) if self._scene_scale else scene_scale
        ideal = min(max(scene_scale / _VOXELS_PER_SCENE_SCALE, detail.finest), detail.coarsest)
        size = self._voxel_size or 1.0
        if not (self._voxel_size and 0.6 * ideal < size < 1.7 * ideal):
            size *= 2.0 ** round(math.log2(ideal / size))  # The local map's grids survive doubling and halving.
        return scene_scale, config.voxel_size or size


def _floor_or_ceiling(heights: Floats, sensor_height: float) -> Any:
    """Which returns of a tilted laser may be of the floor or the ceiling, by their heights in the base frame."""
    on_floor = (heights < _FLOOR_MARGIN * sensor_height) & (sensor_height >= _MIN_LASER_HEIGHT)
    return on_floor | (heights > max(_MIN_CEILING_HEIGHT, sensor_height + 0.5))


def _check_shapes(scan: RangeScan) -> None:
    if isinstance(scan, DepthScan):
        check_camera(scan.camera)
        if scan.depth.ndim != 2:
            raise InputError(f"A depth image has rows and columns, but this one has shape {scan.depth.shape}.")
    elif scan.points.shape[1:] != ((2,) if isinstance(scan, LaserScan) else (3,)):
        raise InputError(f"The points of a {scan.sensor} scan cannot have shape {scan.points.shape}.")
    elif scan.times is not None and scan.times.shape != scan.points.shape[:1]:
        raise InputError(f"The scan has {len(scan.points)} points but {scan.times.size} times.")
    elif isinstance(scan, CloudScan) and scan.intensities is not None and scan.intensities.shape != (len(scan.points),):
        raise InputError(f"The scan has {len(scan.points)} points but intensities of shape {scan.intensities.shape}.")


def _ranges(scan: RangeScan, count: int | None) -> Floats:
    """Of about `count` readings, or of all."""
    readings = scan.depth.reshape(-1, 1) if isinstance(scan, DepthScan) else scan.points
    if count and len(readings) > 2 * count:  # A golden-ratio walk, since any stride may hit one beam or column.
        readings = readings[(np.arange(count) * 0.6180339887 % 1 * len(readings)).astype(int)]
    return np.sqrt(np.square(readings, dtype=np.float64).sum(1))


def _why_too_few(scan: RangeScan, config: FrontendConfig, left: int) -> str:
    ranges = _ranges(scan, None)
    ranges = ranges[np.isfinite(ranges) & (ranges > 0)]
    if len(ranges) < MIN_POINTS:
        return f"The scan has {len(ranges)} valid points; registration needs {MIN_POINTS}."
    within = int(((ranges > config.min_range) & (ranges < config.max_range)).sum())
    if within >= MIN_POINTS:
        return (
            f"Only {left} of the scan's {within} points are left after thinning (voxel downsampling). "
            "Check frontend.voxel_size and units."
        )
    return (
        f"The range filter leaves {within} of {len(ranges)} points. All are {ranges.min():.3g} to {ranges.max():.3g} m "
        f"away, and frontend.min_range to max_range is {config.min_range:g} to {config.max_range:g} m. "
        "Is the cloud in a world frame and not the sensor's, or not in metres?"
    )
