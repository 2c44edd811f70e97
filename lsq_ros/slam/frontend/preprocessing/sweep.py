"""A scan made ready for tracking: filtered, downsampled, and in the base frame."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import Pinhole, intrinsics
from lsq_ros.geometry.scalar import add_scaled, pose_at, rotate
from lsq_ros.geometry.se3_matrix import transform_point
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.registration.target import MIN_POINTS
from lsq_ros.slam.frontend.preprocessing.colour import ColourView
from lsq_ros.support.arrays import Floats, Ints, identity
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled

# Pixels across the reduced depth image. More would add time, and little accuracy.
_WORKING_WIDTH = 160
# A shift of a sweep's time by less than this moves its points by millimetres.
_NEGLIGIBLE_SECONDS = 2e-3


@dataclass(frozen=True, eq=False)
class DepthView:
    """Where a depth image's points lie in it: `pixels` holds the index of each pixel's point, or -1."""

    camera: Pinhole
    T_base_camera: Floats
    pixels: Ints


@dataclass(frozen=True, eq=False)
class Sweep:
    """(n, 3) points in the base frame; z is 0 if `planar`.

    Attributes:
        times: each point's seconds after the sweep's `middle`, which is in seconds after the scan's stamp.
        sample: the indices of the points that are registered.
        scene_scale: a typical range, in metres. `voxel_size` is the resolution that suits it.
        frame: the sensor's name, and `origin` its (3,) position in the base frame.
        T_middle_stamp: for a sweep that an IMU has deskewed (`by_imu`), the base's pose at the stamp.
        intensities: a lidar's, (n,); `axis` is the (3,) direction in the base frame about which it spins.
        colour: the image that goes with a depth camera's `view`.
    """

    points: Floats
    times: Floats | None
    middle: float
    sample: Ints
    scene_scale: float
    voxel_size: float
    planar: bool
    view: DepthView | None = None
    frame: str = ""
    origin: Floats = field(default_factory=lambda: np.zeros(3))
    T_middle_stamp: Floats = field(default_factory=lambda: identity(4))
    by_imu: bool = False
    intensities: Floats | None = None
    axis: Floats = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))
    colour: ColourView | None = None

    @property
    def skewed(self) -> bool:
        """Whether the points still depend on the velocity during the sweep."""
        return self.times is not None

    @property
    def duration(self) -> float:
        """The seconds from the first point to the last."""
        return 0.0 if self.times is None else float(self.times.max() - self.times.min())

    def deskewed(self, velocity: Floats) -> Floats:
        """The points in the base frame at the middle of the sweep, given the (6,) twist during it."""
        return self.points if self.times is None else se3_matrix.deskew(self.points, self.times, velocity)

    def along(self, times: Floats, poses: Floats) -> "Sweep":
        """The sweep deskewed along a path: (m,) ascending seconds from the middle, and (m, 7) poses in its frame."""
        assert self.times is not None
        points = np.empty(self.points.shape)
        _deskew_along(self.points, self.times, times, poses, points)
        at_stamp = np.array([np.interp(-self.middle, times, column) for column in poses.T])
        at_stamp[3:] /= np.linalg.norm(at_stamp[3:])
        return replace(self, points=points, T_middle_stamp=se3_matrix.from_value(at_stamp), by_imu=True)

    def about(self, middle: float) -> "Sweep":
        """The same sweep with its pose taken at another time, `middle` seconds after the stamp."""
        if self.times is None and abs(middle - self.middle) < _NEGLIGIBLE_SECONDS:
            return replace(self, middle=middle)
        times = np.zeros(len(self.points)) if self.times is None else self.times
        return replace(self, times=times + self.middle - middle, middle=middle)

    def without(self, dropped: Any) -> "Sweep":
        """The sweep less the points that a mask selects. Raises `InputError` if too few are left."""
        kept = np.flatnonzero(~dropped)
        if len(kept) < MIN_POINTS:
            raise InputError(
                f"All but {len(kept)} of the scan's points are of the robot itself, the floor or the ceiling."
            )
        view = self.view
        if view is not None:
            new_index = np.append(np.where(dropped, -1, np.cumsum(~dropped) - 1), -1)
            view = replace(view, pixels=new_index[view.pixels])
        times = None if self.times is None else self.times[kept]
        sample = spread_indices(len(kept), len(self.sample))
        intensities = None if self.intensities is None else self.intensities[kept]
        return replace(
            self, points=self.points.take(kept, axis=0), times=times, sample=sample, view=view, intensities=intensities
        )


@compiled
def _deskew_along(points: Floats, times: Floats, knots: Floats, poses: Floats, result: Floats) -> None:
    """Interpolates linearly between the poses at the knots, which are a few milliseconds apart."""
    before = 0
    for row in range(len(points)):
        while before > 0 and times[row] < knots[before]:
            before -= 1
        while before < len(knots) - 2 and times[row] > knots[before + 1]:
            before += 1
        share = (times[row] - knots[before]) / max(knots[before + 1] - knots[before], 1e-9)
        point = (points[row, 0], points[row, 1], points[row, 2])
        start, start_rotation = pose_at(poses, before)
        end, end_rotation = pose_at(poses, before + 1)
        early = add_scaled(start, 1.0, rotate(start_rotation, point))
        late = add_scaled(end, 1.0, rotate(end_rotation, point))
        for axis in range(3):
            result[row, axis] = early[axis] + share * (late[axis] - early[axis])


def reduce_depth(
    depth: Floats, camera: Pinhole, T_base_camera: Floats, min_range: float, max_range: float
) -> tuple[Floats, DepthView]:
    """Averages an image down to about 160 pixels across, which also averages its noise. Returns base-frame points."""
    step = max(round(math.sqrt(depth.size * 4 / 3) / _WORKING_WIDTH), 1)
    small = Pinhole(camera.fx / step, camera.fy / step, (camera.cx + 0.5) / step - 0.5, (camera.cy + 0.5) / step - 0.5)
    pixels = np.empty((depth.shape[0] // step, depth.shape[1] // step), np.int64)
    points = np.empty((pixels.size, 3))
    image = np.require(depth, np.float32, ["C", "W"])
    limits = (np.float32(min_range), np.float32(max_range))
    count = _average_blocks(image, step, *limits, intrinsics(small), T_base_camera, pixels, points)
    return points[:count], DepthView(small, T_base_camera, pixels)


@compiled
def _average_blocks(
    depth: Floats,
    step: int,
    nearest: np.float32,
    farthest: np.float32,
    camera: tuple[float, float, float, float],
    T: Floats,
    pixels: Ints,
    points: Floats,
) -> int:
    """A block gives a point if most of it has readings and they are of one surface, not of both sides of an edge."""
    fx, fy, cx, cy = camera
    count = 0
    sums = np.empty((4, pixels.shape[1] * step), np.float32)
    zero, one = np.float32(0.0), np.float32(1.0)
    for v in range(pixels.shape[0]):
        sums[:] = zero
        for down in range(step):  # Down the columns first, without a branch, so that it vectorises.
            line = depth[v * step + down]
            for column in range(sums.shape[1]):
                valid = (nearest < line[column]) & (line[column] < farthest)
                z = line[column] if valid else zero
                sums[0, column] += one if valid else zero
                sums[1, column] += z
                sums[2, column] += z * z
                sums[3, column] += np.float32(down) if valid else zero
        for u in range(pixels.shape[1]):
            readings = total = squares = columns = rows = 0.0
            for right in range(step):
                at = np.uint64(u * step + right)
                readings = readings + sums[0, at]
                total = total + sums[1, at]
                squares = squares + sums[2, at]
                columns = columns + sums[0, at] * right
                rows = rows + sums[3, at]
            pixels[v, u] = -1
            share = 1.0 / readings
            mean = total * share
            if 2 * readings > step * step and squares * share - mean * mean < (0.03 * mean) ** 2:
                x = (u + (columns * share + 0.5) / step - 0.5 - cx) / fx * mean
                y = (v + (rows * share + 0.5) / step - 0.5 - cy) / fy * mean
                points[count, 0], points[count, 1], points[count, 2] = transform_point(T, x, y, mean)
                pixels[v, u] = count
                count += 1
    return count
