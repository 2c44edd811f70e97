"""A scan made ready for tracking: filtered, thinned, and in the base frame."""

import math
from dataclasses import dataclass

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import Pinhole, intrinsics
from lsq_ros.geometry.se3_matrix import transform_point
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled

_WORKING_WIDTH = 160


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
        reach: the scene's size, as a typical range. `voxel_size` is the detail that suits it.
    """

    points: Floats
    times: Floats | None
    middle: float
    sample: Ints
    reach: float
    voxel_size: float
    planar: bool
    view: DepthView | None = None

    @property
    def duration(self) -> float:
        """The seconds from the first point to the last."""
        return 0.0 if self.times is None else 2.0 * float(self.times.max())

    def deskewed(self, velocity: Floats) -> Floats:
        """The points in the base frame at the middle of the sweep."""
        return self.points if self.times is None else se3_matrix.deskew(self.points, self.times, velocity)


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
    for v in range(pixels.shape[0]):
        for u in range(pixels.shape[1]):
            readings = total = squares = columns = rows = 0.0
            for row in range(v * step, (v + 1) * step):
                for column in range(u * step, (u + 1) * step):
                    z = depth[np.uint64(row), np.uint64(column)]
                    if nearest < z < farthest:
                        readings = readings + 1.0
                        total = total + z
                        squares = squares + z * z
                        columns = columns + column
                        rows = rows + row
            pixels[v, u] = -1
            share = 1.0 / readings
            mean = total * share
            if 2 * readings > step * step and squares * share - mean * mean < (0.03 * mean) ** 2:
                x = ((columns * share + 0.5) / step - 0.5 - cx) / fx * mean
                y = ((rows * share + 0.5) / step - 0.5 - cy) / fy * mean
                points[count, 0], points[count, 1], points[count, 2] = transform_point(T, x, y, mean)
                pixels[v, u] = count
                count += 1
    return count
