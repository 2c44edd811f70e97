"""A landmark seen from a pose. A measurement row is what was measured, then T_base_sensor.

Azimuth turns anticlockwise from the sensor's x axis, and elevation rises from its x-y plane.
"""

import math

import numpy as np

from lsq_ros.factors.variables import SE2, SE3, Point2, Point3
from lsq_ros.geometry import se2, se3
from lsq_ros.geometry.scalar import Vector, add_scaled, inverse, pose_at, rotate
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Differentiable, Floats
from lsq_ros.support.jit import compiled, compiled_helper


def with_mount(readings: Floats, T_base_sensor: Floats) -> Floats:
    """Appends T_base_sensor to (n, k) measurements. It is one pose, (3,) or (7,), or one for each row."""
    return np.hstack([readings, np.broadcast_to(T_base_sensor, (len(readings), T_base_sensor.shape[-1]))])


class PointObservation2(Factor):
    """Measures (x, y) in the sensor's frame."""

    variables = (SE2, Point2)
    relative = True

    def linearize(self, pose: Floats, point: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        error = np.empty((len(pose), 2))
        jacobian = np.empty((len(pose), 2, 5))
        _observe2(pose, point, measurement, error, jacobian)
        return error, jacobian


class PointObservation3(Factor):
    """Measures (x, y, z) in the sensor's frame."""

    variables = (SE3, Point3)
    relative = True

    def linearize(self, pose: Floats, point: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        error = np.empty((len(pose), 3))
        jacobian = np.empty((len(pose), 3, 9))
        _observe3(pose, point, measurement, error, jacobian)
        return error, jacobian


class Range2(Factor):
    """Measures the distance."""

    variables = (SE2, Point2)
    relative = True

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        return _length(_seen2(pose, point, measurement)) - measurement[:, :1]


class Range3(Factor):
    """Measures the distance."""

    variables = (SE3, Point3)
    relative = True

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        return _length(_seen3(pose, point, measurement)) - measurement[:, :1]


class Bearing2(Factor):
    """Measures the azimuth."""

    variables = (SE2, Point2)
    relative = True

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        return se2.wrap(_azimuth(_seen2(pose, point, measurement)) - measurement[:, :1])


class Bearing3(Factor):
    """Measures (azimuth, elevation)."""

    variables = (SE3, Point3)
    relative = True

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        return se2.wrap(_direction(_seen3(pose, point, measurement)) - measurement[:, :2])


class RangeBearing2(Factor):
    """Measures (range, azimuth)."""

    variables = (SE2, Point2)
    relative = True

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        seen = _seen2(pose, point, measurement)
        return np.concatenate([_length(seen) - measurement[:, :1], se2.wrap(_azimuth(seen) - measurement[:, 1:2])], -1)


class RangeBearing3(Factor):
    """Measures (range, azimuth, elevation)."""

    variables = (SE3, Point3)
    relative = True

    def error(self, pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
        seen = _seen3(pose, point, measurement)
        angles = se2.wrap(_direction(seen) - measurement[:, 1:3])
        return np.concatenate([_length(seen) - measurement[:, :1], angles], -1)


def _seen2(pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
    return se2.untransform(measurement[:, -3:], se2.untransform(pose, point))


def _seen3(pose: Differentiable, point: Differentiable, measurement: Floats) -> Differentiable:
    return se3.untransform(measurement[:, -7:], se3.untransform(pose, point))


def _length(v: Differentiable) -> Differentiable:
    """NaN at zero, where neither range nor bearing has a derivative: the factor is invalid there."""
    squared = (v * v).sum(axis=-1, keepdims=True)
    return np.sqrt(np.where(squared > 0, squared, np.nan))


def _azimuth(v: Differentiable) -> Differentiable:
    flat = v[:, :2] / _length(v[:, :2])
    return np.arctan2(flat[:, 1:], flat[:, :1])


def _direction(v: Differentiable) -> Differentiable:
    return np.concatenate([_azimuth(v), np.arctan2(v[:, 2:], _length(v[:, :2]))], -1)


@compiled
def _observe2(pose: Floats, point: Floats, measurement: Floats, error: Floats, jacobian: Floats) -> None:
    for n in range(len(pose)):
        cos, sin = math.cos(pose[n, 2]), math.sin(pose[n, 2])
        dx, dy = point[n, 0] - pose[n, 0], point[n, 1] - pose[n, 1]
        x, y = cos * dx + sin * dy, cos * dy - sin * dx
        a, b = math.cos(measurement[n, 4]), math.sin(measurement[n, 4])
        for row in range(2):  # (a, b) is the sensor's axis in the base frame.
            error[n, row] = a * (x - measurement[n, 2]) + b * (y - measurement[n, 3]) - measurement[n, row]
            jacobian[n, row, 0], jacobian[n, row, 1], jacobian[n, row, 2] = -a, -b, a * y - b * x
            jacobian[n, row, 3], jacobian[n, row, 4] = cos * a - sin * b, sin * a + cos * b
            a, b = -b, a


@compiled
def _observe3(pose: Floats, point: Floats, measurement: Floats, error: Floats, jacobian: Floats) -> None:
    for n in range(len(pose)):
        x, y, z = point_in_pose(pose, point, n)
        mount = (measurement[n, 6], measurement[n, 7], measurement[n, 8], measurement[n, 9])
        for row in range(3):  # (a, b, c) is the sensor's axis in the base frame.
            a, b, c = rotate(mount, (1.0 * (row == 0), 1.0 * (row == 1), 1.0 * (row == 2)))
            along = a * (x - measurement[n, 3]) + b * (y - measurement[n, 4]) + c * (z - measurement[n, 5])
            error[n, row] = along - measurement[n, row]
            chain_to_pose_and_point(pose, n, (x, y, z), (a, b, c), jacobian, row)


@compiled_helper
def point_in_pose(pose: Floats, point: Floats, n: int) -> Vector:
    """Point n in the frame of pose n."""
    position, rotation = pose_at(pose, n)
    return rotate(inverse(rotation), add_scaled((point[n, 0], point[n, 1], point[n, 2]), -1.0, position))


@compiled_helper
def chain_to_pose_and_point(pose: Floats, n: int, seen: Vector, gradient: Vector, jacobian: Floats, row: int) -> None:
    """Fills a Jacobian row's first nine columns from its gradient by `seen`, the point in the pose's frame."""
    x, y, z = seen
    a, b, c = gradient
    jacobian[n, row, 0], jacobian[n, row, 1], jacobian[n, row, 2] = -a, -b, -c
    jacobian[n, row, 3], jacobian[n, row, 4], jacobian[n, row, 5] = b * z - c * y, c * x - a * z, a * y - b * x
    in_map = rotate(pose_at(pose, n)[1], gradient)
    jacobian[n, row, 6], jacobian[n, row, 7], jacobian[n, row, 8] = in_map
