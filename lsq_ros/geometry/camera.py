"""The pinhole camera, in the optical frame: x right, y down, z forward."""

import math
from dataclasses import dataclass

import numpy as np

from lsq_ros.support.arrays import Differentiable, Floats
from lsq_ros.support.errors import InputError


@dataclass(frozen=True)
class Pinhole:
    """Focal lengths and principal point, in pixels."""

    fx: float
    fy: float
    cx: float
    cy: float

    def project(self, points: Differentiable) -> Differentiable:
        """The pixels (u, v) of points; NaN for those not in front of the camera."""
        depth = np.where(points[..., 2:] > 0, points[..., 2:], np.nan)
        return points[..., :2] / depth * np.array([self.fx, self.fy]) + np.array([self.cx, self.cy])

    def unproject(self, pixels: Floats, depth: Floats) -> Floats:
        """The points seen at pixels, at depths along z."""
        x, y = (pixels[..., 0] - self.cx) / self.fx, (pixels[..., 1] - self.cy) / self.fy
        return np.stack([x * depth, y * depth, depth], -1)

    def resized(self, x_scale: float, y_scale: float) -> "Pinhole":
        """The camera of the image with so many times the pixels each way."""
        return Pinhole(
            self.fx * x_scale, self.fy * y_scale, (self.cx + 0.5) * x_scale - 0.5, (self.cy + 0.5) * y_scale - 0.5
        )


def check_camera(camera: Pinhole) -> None:
    """Refuses the zeros that an uncalibrated driver publishes."""
    if not (camera.fx and camera.fy and math.isfinite(sum(intrinsics(camera)))):
        raise InputError(f"The camera is not calibrated: {camera}. Give its focal lengths and principal point.")


def intrinsics(camera: Pinhole) -> tuple[float, float, float, float]:
    """(fx, fy, cx, cy), as compiled functions take them."""
    return float(camera.fx), float(camera.fy), float(camera.cx), float(camera.cy)
