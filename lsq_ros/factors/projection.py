"""A point seen by a camera whose optical frame is the pose, or is mounted on it.

A point that is not in front of the camera makes its factor invalid until it is.
"""

from dataclasses import dataclass

import numpy as np

from lsq_ros.factors.variables import SE3, Point3
from lsq_ros.geometry import se3
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Differentiable, Floats


@dataclass(frozen=True)
class _Projection(Factor):
    variables = (SE3, Point3)
    relative = True
    camera: Pinhole
    T_base_camera: tuple[float, ...] = tuple(se3.IDENTITY.tolist())

    def _seen(self, pose: Differentiable, point: Differentiable) -> Differentiable:
        return se3.untransform(np.array(self.T_base_camera), se3.untransform(pose, point))


class PinholeProjection(_Projection):
    """Measures the pixel (u, v)."""

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        return self.camera.project(self._seen(pose, point)) - measurement


class DepthProjection(_Projection):
    """Measures (u, v, depth along z)."""

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        seen = self._seen(pose, point)
        return np.concatenate([self.camera.project(seen), seen[:, 2:]], -1) - measurement


@dataclass(frozen=True, kw_only=True)
class StereoProjection(_Projection):
    """Measures (u left, v, u right) in a rectified pair. The right camera is `baseline` along the left one's x."""

    baseline: float

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        seen = self._seen(pose, point)
        right = self.camera.project(seen - np.array([self.baseline, 0.0, 0.0]))
        return np.concatenate([self.camera.project(seen), right[:, :1]], -1) - measurement
