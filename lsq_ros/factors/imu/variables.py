"""The variables of inertial navigation, beside the pose."""

import math

import numpy as np

from lsq_ros.geometry import so3
from lsq_ros.geometry.scalar import Vector, add_scaled, cross, rotate
from lsq_ros.geometry.scalar_so3 import exp_rotation, scaled
from lsq_ros.solver import Variable
from lsq_ros.support.arrays import Differentiable, Floats
from lsq_ros.support.jit import compiled, compiled_helper

# Standard gravity (m/s²) in a map frame whose z axis is up.
GRAVITY = (0.0, 0.0, -9.80665)
# Any basis of a sphere's tangent planes is singular somewhere. Ours is so along this axis, which is far from
# every axis and diagonal that a sensor is mounted along.
_POLE = (0.8314, 0.4619, 0.309)


class Velocity(Variable):
    """The linear velocity (m/s) of the IMU, in the map frame."""

    dim = 3


class ImuBias(Variable):
    """The accelerometer's bias (m/s²), then the gyroscope's (rad/s), in the IMU's frame."""

    dim = 6


class Gravity(Variable):
    """The gravity vector (m/s²) in the map frame. A perturbation is two tilt angles (rad), so its length is kept."""

    dim = 2
    size = 3

    @staticmethod
    def boxplus(values: Floats, delta: Differentiable) -> Differentiable:
        first, second = _tilt_axes(values)
        return so3.rotate(so3.exp(delta[:, :1] * first + delta[:, 1:] * second), values)

    @staticmethod
    def boxminus(values: Differentiable, origin: Floats) -> Differentiable:
        axis = so3.cross(origin, values) / (origin * origin).sum(axis=-1, keepdims=True)
        return np.stack([(axis * tilt).sum(axis=-1) for tilt in _tilt_axes(origin)], -1)

    @classmethod
    def retract(cls, values: Floats, delta: Floats) -> Floats:
        moved = np.empty(values.shape)
        _retract(values, delta, moved)
        return moved

    @classmethod
    def local_coordinates(cls, values: Floats, origin: Floats) -> tuple[Floats, Floats]:
        delta = np.empty((len(values), 2))
        jacobian = np.empty((len(values), 2, 2))
        _local_coordinates(values, origin, delta, jacobian)
        return delta, jacobian


def _tilt_axes(gravity: Floats) -> tuple[Floats, Floats]:
    first = so3.normalize(so3.cross(np.array(_POLE), gravity))
    return first, so3.cross(so3.normalize(gravity), first)


@compiled_helper
def vector_at(rows: Floats, row: int, column: int) -> Vector:
    """Three consecutive numbers in a row."""
    return rows[row, column], rows[row, column + 1], rows[row, column + 2]


@compiled_helper
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled_helper
def tilt_axes(gravity: Vector) -> tuple[Vector, Vector]:
    """The unit axes about which the two components of a perturbation turn `gravity`."""
    first = cross(_POLE, gravity)
    first = scaled(1.0 / math.sqrt(_dot(first, first)), first)
    return first, scaled(1.0 / math.sqrt(_dot(gravity, gravity)), cross(gravity, first))


@compiled
def _retract(values: Floats, delta: Floats, moved: Floats) -> None:
    for row in range(len(values)):
        gravity = vector_at(values, row, 0)
        first, second = tilt_axes(gravity)
        tilt = add_scaled(scaled(delta[row, 0], first), delta[row, 1], second)
        moved[row, 0], moved[row, 1], moved[row, 2] = rotate(exp_rotation(tilt), gravity)


@compiled
def _local_coordinates(values: Floats, origin: Floats, delta: Floats, jacobian: Floats) -> None:
    for row in range(len(values)):
        gravity = vector_at(values, row, 0)
        start = vector_at(origin, row, 0)
        for i in range(2):
            gradient = scaled(1.0 / _dot(start, start), cross(tilt_axes(start)[i], start))
            delta[row, i] = _dot(gradient, gravity)
            for j in range(2):
                jacobian[row, i, j] = _dot(gradient, cross(tilt_axes(gravity)[j], gravity))
