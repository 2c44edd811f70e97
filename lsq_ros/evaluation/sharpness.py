"""A score for trajectories that have no truth: the better the poses, the fewer cells the same scans fill."""

import numpy as np

from lsq_ros.evaluation.metrics import poses_at
from lsq_ros.geometry import se3, so3
from lsq_ros.io.sources import Source
from lsq_ros.io.trajectories import Trajectory
from lsq_ros.slam.scans import DepthScan, ReadyScan, Scan
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError

# The sample is at most a million points, which are scored in about a second.
_MAX_SCANS = 1000
_POINTS_PER_SCAN = 1000
# Cells must be coarse enough for the sample to fill them, and fine enough to show a doubled wall.
_CELLS_PER_MEDIAN_RANGE = 40
# The grid is tilted: a wall parallel to the cells' faces would fill one layer of cells or two, by chance.
_GRID_ROTATION = so3.to_matrix(so3.exp(np.array([0.4, 0.7, 0.5])))


class Sharpness:
    """Holds a sample of a recording's points. A ranking by it is a guide: standing still would also score well."""

    def __init__(self, source: Source) -> None:
        rng = np.random.default_rng(0)
        stride = 1
        samples = []
        for number, ready in enumerate(event for event in source if isinstance(event, ReadyScan)):
            if number % stride == 0:
                samples.append(_sample(ready, rng))
            if len(samples) > _MAX_SCANS:
                samples = samples[::2]
                stride = 2 * stride
        if not sum(len(stamps) for stamps, _ in samples):
            raise InputError(f"{source.name} holds no points. `lsq inspect` says what is in it.")
        stamps, self._points = map(np.concatenate, zip(*samples, strict=True))
        self._stamps, self._stamp_of_point = np.unique(stamps, return_inverse=True)

    def cells(self, trajectory: Trajectory) -> int:
        """How many cells the sample fills when this trajectory places each point, at its own time."""
        poses = se3.from_matrix(poses_at(trajectory, self._stamps)[0])
        placed = se3.transform(poses[self._stamp_of_point], self._points)
        width = np.median(np.linalg.norm(self._points, axis=1)) / _CELLS_PER_MEDIAN_RANGE
        return len(np.unique(np.floor(placed @ _GRID_ROTATION / width).astype(np.int64) @ [1, 1 << 21, 1 << 42]))


def _sample(ready: ReadyScan, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Some of a scan's points in the base frame, with their stamps to the millisecond."""
    points, times = timed_points(ready.scan)
    kept = rng.choice(len(points), min(len(points), _POINTS_PER_SCAN), replace=False)
    mount = np.eye(4) if ready.T_base_sensor is None else ready.T_base_sensor
    stamps = ready.scan.stamp + np.round(times[kept] * 1e3).astype(np.int64) * 10**6
    return stamps, points[kept] @ mount[:3, :3].T + mount[:3, 3]


def timed_points(scan: Scan) -> tuple[Floats, Floats]:
    """Any scan's (n, 3) points in the sensor's frame, and their seconds after its stamp."""
    if isinstance(scan, DepthScan):
        rows, columns = np.nonzero(scan.depth)
        points = scan.camera.unproject(np.stack([columns, rows], -1), scan.depth[rows, columns])
    else:
        points = np.pad(scan.points, ((0, 0), (0, 3 - scan.points.shape[1])))
    times = getattr(scan, "times", None)
    return points, np.zeros(len(points)) if times is None else times
