"""The mean of many depth frames, as one point for each pixel of a camera that is wider than the real one."""

from dataclasses import replace

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import intrinsics
from lsq_ros.geometry.se3_matrix import Vector, transform_point
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, inlined

# Round the frame, as a share of its height. What has left the picture is kept there, for when the camera turns back.
_MARGIN = 0.5
# Points at one pixel are of one surface if they are within this share of their depth.
_SAME_SURFACE = 0.025
# An earlier view counts as this many frames at most, so that a changed scene takes over.
_MAX_CARRIED_READINGS = 100.0


class FusedView:
    """Starts from a frame at its 4×4 pose, and from what the `earlier` view shows there.

    Attributes:
        points: (n, 3) in the odometry frame. `pixels` holds the index of each pixel's point, or -1.
    """

    def __init__(self, sweep: Sweep, T_odom_base: Floats, earlier: "FusedView | None") -> None:
        assert sweep.view is not None
        view = sweep.view
        margin = 0 if earlier is None else round(_MARGIN * len(view.pixels))
        self.camera = intrinsics(replace(view.camera, cx=view.camera.cx + margin, cy=view.camera.cy + margin))
        self.T_camera_odom = se3_matrix.inverse(T_odom_base @ view.T_base_camera)
        self.pixels = np.pad(view.pixels.astype(np.int32), margin, constant_values=-1)
        carried, readings = (np.zeros((0, 3)), np.zeros(0)) if earlier is None else (earlier.points, earlier._readings)
        sources = np.empty(len(carried), np.int64)
        projection = (self.T_camera_odom, self.camera, self.pixels)
        count = _fill_margin(carried, *projection, margin, len(sweep.points), sources)
        self._readings: Floats = np.repeat([1.0, 0.0], [len(sweep.points), count])
        self.points: Floats = np.vstack([se3_matrix.transform(T_odom_base, sweep.points), carried[sources[:count]]])
        self._average(np.eye(4), carried, np.minimum(readings, _MAX_CARRIED_READINGS))

    def add(self, T_odom_base: Floats, points: Floats) -> None:
        """Averages a frame's (n, 3) points into those that they fall on, in place."""
        self._average(T_odom_base, points, np.ones(len(points)))

    def _average(self, T_odom_points: Floats, points: Floats, readings: Floats) -> None:
        projection = (self.T_camera_odom, self.camera, self.pixels)
        _average(T_odom_points, points, readings, *projection, self.points, self._readings)


@inlined
def pixel_of(
    point: Vector, camera: tuple[float, float, float, float], shape: tuple[int, ...]
) -> tuple[int, int, float]:
    """The row, column and depth of a point in the camera's frame. The row is -1 outside an image of this shape."""
    right, down, depth = point
    u, v = camera[0] * right / depth + camera[2] + 0.5, camera[1] * down / depth + camera[3] + 0.5
    if not (depth > 0.0 and 0.0 <= u < shape[1] and 0.0 <= v < shape[0]):
        return -1, -1, depth
    return int(v), int(u), depth


@compiled
def _fill_margin(
    earlier: Floats,
    T_camera_odom: Floats,
    camera: tuple[float, float, float, float],
    pixels: Ints,
    margin: int,
    first: int,
    sources: Ints,
) -> int:
    """Numbers the pixels of the margin that have an earlier point from `first` on, and lists the nearest for each."""
    depths = np.empty(len(earlier))
    count = 0
    for row in range(len(earlier)):
        x, y, z = earlier[row, 0], earlier[row, 1], earlier[row, 2]
        v, u, depth = pixel_of(transform_point(T_camera_odom, x, y, z), camera, pixels.shape)
        if v < 0 or (margin <= v < pixels.shape[0] - margin and margin <= u < pixels.shape[1] - margin):
            continue
        if pixels[v, u] < 0:
            pixels[v, u] = first + count
            depths[count] = np.inf
            count += 1
        slot = pixels[v, u] - first
        if depth < depths[slot]:
            depths[slot] = depth
            sources[slot] = row
    return count


@compiled
def _average(
    T: Floats,
    moving: Floats,
    weights: Floats,
    T_camera_odom: Floats,
    camera: tuple[float, float, float, float],
    pixels: Ints,
    points: Floats,
    readings: Floats,
) -> None:
    for row in range(len(moving)):
        x, y, z = transform_point(T, moving[row, 0], moving[row, 1], moving[row, 2])
        v, u, depth = pixel_of(transform_point(T_camera_odom, x, y, z), camera, pixels.shape)
        if v < 0 or pixels[v, u] < 0:
            continue
        i = pixels[v, u]
        x, y, z = x - points[i, 0], y - points[i, 1], z - points[i, 2]
        if x * x + y * y + z * z < (_SAME_SURFACE * depth) ** 2:
            readings[i] += weights[row]
            share = weights[row] / readings[i]
            points[i, 0] += share * x
            points[i, 1] += share * y
            points[i, 2] += share * z
