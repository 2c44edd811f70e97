"""From a decoded scan to a `Sweep`, at a resolution that follows the size of the scene."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import check_camera
from lsq_ros.registration.downsampling import downsample_sweep, spread_indices
from lsq_ros.registration.target import MIN_POINTS
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep, reduce_depth
from lsq_ros.slam.scans import CloudScan, DepthScan, LaserScan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

RangeScan = CloudScan | LaserScan | DepthScan
_VOXELS_A_REACH = 30.0
# Point times that span less than the first are all equal; more than the second, and they are not of one sweep.
_SHORTEST_SWEEP = 1e-3
_LONGEST_SWEEP = 2.0


@dataclass(frozen=True)
class _Detail:
    """The bounds of the voxel size, the thinning as a share of it, and the most points that are registered."""

    finest: float
    coarsest: float
    thinning: float
    points: int


_DETAIL = {
    "lidar3d": _Detail(finest=1 / 4, coarsest=2.0, thinning=0.75, points=2500),
    "laser2d": _Detail(finest=1 / 8, coarsest=1 / 2, thinning=0.2, points=1000),
    "depth": _Detail(finest=1 / 64, coarsest=1.0, thinning=0.0, points=5000),
}


class Preprocessor:
    """Remembers the scene's size, so that the resolution changes rarely."""

    def __init__(self) -> None:
        self._reach = self._voxel_size = 0.0

    def prepare(self, scan: RangeScan, T_base_sensor: Floats, config: FrontendConfig) -> Sweep:
        """Raises `InputError` for a scan with too little in it."""
        _check_shapes(scan)
        detail = _DETAIL[scan.sensor]
        limits = (config.min_range, config.max_range)
        reach, voxel_size = self._scale(scan, config, detail)
        times = None
        middle = 0.0
        view = None
        if isinstance(scan, DepthScan):
            points, view = reduce_depth(scan.depth, scan.camera, T_base_sensor, *limits)
        else:
            stated = scan.times if config.deskew else None
            points, seconds = downsample_sweep(scan.points, stated, detail.thinning * voxel_size, *limits)
            points = se3_matrix.transform(T_base_sensor, points)
            if stated is not None and len(points) and _SHORTEST_SWEEP < np.ptp(seconds) < _LONGEST_SWEEP:
                middle = float(seconds.min() + seconds.max()) / 2
                times = seconds - middle
        if len(points) < MIN_POINTS:
            raise InputError(_why_too_few(scan, config, len(points)))
        if planar := isinstance(scan, LaserScan):
            points[:, 2] = 0.0
        self._reach = reach
        self._voxel_size = voxel_size
        sample = spread_indices(len(points), max(config.max_points or detail.points, MIN_POINTS))
        return Sweep(points, times, middle, sample, reach, voxel_size, planar, view)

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
        reach = float(ranges[len(ranges) * 3 // 4])
        reach = self._reach + 0.03 * (reach - self._reach) if self._reach else reach
        ideal = min(max(reach / _VOXELS_A_REACH, detail.finest), detail.coarsest)
        size = self._voxel_size or 1.0
        if not (self._voxel_size and 0.6 * ideal < size < 1.7 * ideal):
            size *= 2.0 ** round(math.log2(ideal / size))  # The local map's grids survive doubling and halving.
        return reach, config.voxel_size or size


def _check_shapes(scan: RangeScan) -> None:
    if isinstance(scan, DepthScan):
        check_camera(scan.camera)
        if scan.depth.ndim != 2:
            raise InputError(f"A depth image has rows and columns, but this one has shape {scan.depth.shape}.")
    elif scan.points.shape[1:] != ((2,) if isinstance(scan, LaserScan) else (3,)):
        raise InputError(f"The points of a {scan.sensor} scan cannot have shape {scan.points.shape}.")
    elif scan.times is not None and scan.times.shape != scan.points.shape[:1]:
        raise InputError(f"The scan has {len(scan.points)} points but {scan.times.size} times.")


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
            f"Only {left} of the scan's {within} points are left after thinning. Check frontend.voxel_size and units."
        )
    return (
        f"The range filter leaves {within} of {len(ranges)} points. All are {ranges.min():.3g} to {ranges.max():.3g} m "
        f"away, and frontend.min_range to max_range is {config.min_range:g} to {config.max_range:g} m. "
        "Is the cloud in a world frame and not the sensor's, or not in metres?"
    )
