"""The colour image that goes with a depth image: where it was taken from, and which points it shows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import Pinhole, check_camera, intrinsics
from lsq_ros.geometry.distortion import distort
from lsq_ros.geometry.se3_matrix import transform_point
from lsq_ros.registration.image_pyramid import ImageLevel, build_pyramid
from lsq_ros.slam.scans import ColourImage, DepthScan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled, inlined

Intrinsics = tuple[float, float, float, float]
# A cell of the depth buffer is as wide as this many points, so that it has no gaps.
_POINTS_PER_CELL = 2.0
# A point is seen if its depth is within this share of its cell's nearest: the slope of a floor across one cell.
_DEPTH_TOLERANCE = 0.08
_MAX_CELLS_ACROSS = 640


class DepthBuffer(NamedTuple):
    """The nearest depth in each cell of an image, and the camera whose pixels are those cells, from their corners."""

    depths: Floats
    camera: Intrinsics


@dataclass(frozen=True, eq=False)
class ColourView:
    """An image with its 4×4 mount, taken `delay` seconds after the depth image.

    `point_spacing` is the angle between the depth image's points, in radians.
    """

    image: ColourImage
    T_base_camera: Floats
    delay: float
    point_spacing: float

    @classmethod
    def of(cls, scan: DepthScan, T_base_depth: Floats, reduced: Pinhole) -> "ColourView | None":
        """Of a scan whose points are the pixels of the camera `reduced`. Raises `InputError` for a bad image."""
        image = scan.colour
        if image is None:
            return None
        check_camera(image.camera)
        pixels = image.pixels
        if pixels.dtype != np.uint8 or pixels.shape[2:] not in ((1,), (3,)) or not pixels.size:
            raise InputError(f"A colour image is (height, width, 1 or 3) uint8, not {pixels.shape} {pixels.dtype}.")
        mount = T_base_depth if image.T_depth_colour is None else T_base_depth @ image.T_depth_colour
        if not se3_matrix.is_rigid(mount):
            raise InputError("The colour camera's mount is not a rigid transform. Check what tf publishes for it.")
        return cls(image, mount, (image.stamp - scan.stamp) * 1e-9, 1 / abs(reduced.fx))

    @cached_property
    def levels(self) -> list[ImageLevel]:
        """The grey pyramid, finest first."""
        return build_pyramid(self.image.pixels, self.image.camera, self.image.lens)

    def T_camera_base(self, velocity: Floats) -> Floats:
        """From the base at the depth image's stamp to the camera at its own, given the base's (6,) twist."""
        return se3_matrix.inverse(se3_matrix.exp(velocity * self.delay) @ self.T_base_camera)

    def depth_buffer(self, T_camera_base: Floats, points: Floats) -> DepthBuffer:
        """Of the depth image's (n, 3) points in the base frame."""
        camera = self.image.camera
        height, width = self.image.pixels.shape[:2]
        cell = max(_POINTS_PER_CELL * self.point_spacing * abs(camera.fx), width / _MAX_CELLS_ACROSS)
        cells = (camera.fx / cell, camera.fy / cell, (camera.cx + 0.5) / cell, (camera.cy + 0.5) / cell)
        depths = np.full((math.ceil(height / cell), math.ceil(width / cell)), np.inf)
        _keep_nearest(T_camera_base, points, cells, depths)
        return DepthBuffer(depths, cells)

    def colours(self, points: Floats, occluders: Floats, velocity: Floats) -> Floats:
        """The (n, 3) colours of points in the base frame; NaN for those out of view, or behind the `occluders`."""
        image = self.image
        T_camera_base = self.T_camera_base(velocity)
        in_camera = se3_matrix.transform(T_camera_base, points)
        seen = np.empty(len(points), bool)
        _mark_seen(in_camera, *self.depth_buffer(T_camera_base, occluders), seen)
        rays: Floats = in_camera[seen, :2] / in_camera[seen, 2:]
        rays = rays if image.lens is None else distort(rays, *image.lens)
        fx, fy, cx, cy = intrinsics(image.camera)
        u, v = np.rint(rays * (fx, fy) + (cx, cy)).T
        inside = (u >= 0) & (u < image.pixels.shape[1]) & (v >= 0) & (v < image.pixels.shape[0])
        colours = np.full((len(points), 3), np.nan, np.float32)
        colours[np.flatnonzero(seen)[inside]] = image.pixels[v[inside].astype(int), u[inside].astype(int)]
        return colours


@inlined
def is_seen(depths: Floats, camera: Intrinsics, x: float, y: float, z: float) -> bool:
    """Whether a point in the camera's frame lies on the nearest surface of a depth buffer."""
    u, v = camera[0] * x / z + camera[2], camera[1] * y / z + camera[3]
    if not (z > 0.0 and 0.0 <= u < depths.shape[1] and 0.0 <= v < depths.shape[0]):
        return False
    return abs(depths[int(v), int(u)] - z) < _DEPTH_TOLERANCE * z


@compiled
def _mark_seen(points: Floats, depths: Floats, camera: Intrinsics, seen: Floats) -> None:
    for row in range(len(points)):
        seen[row] = is_seen(depths, camera, points[row, 0], points[row, 1], points[row, 2])


@compiled
def _keep_nearest(T: Floats, points: Floats, camera: Intrinsics, depths: Floats) -> None:
    for row in range(len(points)):
        x, y, z = transform_point(T, points[row, 0], points[row, 1], points[row, 2])
        u, v = camera[0] * x / z + camera[2], camera[1] * y / z + camera[3]
        if z > 0.0 and 0.0 <= u < depths.shape[1] and 0.0 <= v < depths.shape[0]:
            depths[int(v), int(u)] = min(depths[int(v), int(u)], z)
