"""Poses, points and vectors."""

import math
from typing import Any

import numpy as np

from lsq_ros.geometry import scalar, se2, se3, so3
from lsq_ros.geometry.scalar_so3 import inverse_right_jacobian_times, log_rotation, unit_axis
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.model.products import plain
from lsq_ros.solver.model.variable import Variable, vector
from lsq_ros.support.arrays import Differentiable, Floats, Ints
from lsq_ros.support.jit import compiled, inlined

__all__ = ["SE2", "SE3", "Point2", "Point3", "vector"]


class SE2(Variable):
    """A planar pose (x, y, heading), perturbed as X · Exp(delta)."""

    dim = 3

    @staticmethod
    def boxplus(values: Floats, delta: Differentiable) -> Differentiable:
        return se2.compose(values, se2.exp(delta))

    @classmethod
    def retract(cls, values: Floats, delta: Floats) -> Floats:
        return _retracted(SE2, values, delta)

    @staticmethod
    def retract_in_place(*arrays: Any) -> None:
        _retract2_in_place(*arrays)

    @staticmethod
    def boxminus(values: Differentiable, origin: Floats) -> Differentiable:
        return se2.between(origin, values)

    @classmethod
    def local_coordinates(cls, values: Floats, origin: Floats) -> tuple[Floats, Floats]:
        delta = np.empty((len(values), 3))
        jacobian = np.zeros((len(values), 3, 3))
        _local_coordinates2(values, origin, delta, jacobian)
        return delta, jacobian

    @classmethod
    def relative_jacobians(cls, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        return -se2.adjoint(se2.between(b, a)), np.eye(3)


class SE3(Variable):
    """A pose (x, y, z, qx, qy, qz, qw), perturbed as X · Exp(delta), translation first."""

    dim = 6
    size = 7

    @staticmethod
    def boxplus(values: Floats, delta: Differentiable) -> Differentiable:
        return se3.compose(values, se3.exp(delta))

    @classmethod
    def retract(cls, values: Floats, delta: Floats) -> Floats:
        return _retracted(SE3, values, delta)

    @staticmethod
    def retract_in_place(*arrays: Any) -> None:
        _retract3_in_place(*arrays)

    @staticmethod
    def boxminus(values: Differentiable, origin: Floats) -> Differentiable:
        offset = se3.between(origin, values)
        return np.concatenate([offset[:, :3], so3.log(offset[:, 3:])], -1)

    @classmethod
    def local_coordinates(cls, values: Floats, origin: Floats) -> tuple[Floats, Floats]:
        delta = np.empty((len(values), 6))
        jacobian = np.zeros((len(values), 6, 6))
        _local_coordinates3(values, origin, delta, jacobian)
        return delta, jacobian

    @classmethod
    def relative_jacobians(cls, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        return -se3.adjoint(se3.between(b, a)), np.eye(6)


class Point2(Variable):
    """A point in the plane."""

    dim = 2


class Point3(Variable):
    """A point in space."""

    dim = 3


def _retracted(kind: type[SE2 | SE3], values: Floats, delta: Floats) -> Floats:
    if values.shape[1:] != (kind.size,) or delta.shape != (len(values), kind.dim):
        raise ValueError(f"values of shape {values.shape} and perturbations of {delta.shape} are no {kind.__name__}")
    moved = np.empty(values.shape)
    _retract_rows(plain(values), plain(delta), moved)
    return moved


@compiled
def _retract_rows(values: Floats, delta: Floats, moved: Floats) -> None:
    size = values.shape[1]
    for row in range(len(values)):
        if size == 3:
            _retract2(at(values, 3 * row), at(delta, 3 * row), at(moved, 3 * row))
        else:
            _retract3(at(values, 7 * row), at(delta, 6 * row), at(moved, 7 * row))


@compiled
def _retract2_in_place(source: Floats, target: Floats, places: Ints, step: Floats, offsets: Ints) -> None:
    for row in range(len(places)):
        _retract2(at(source, places[row]), at(step, offsets[row]), at(target, places[row]))


@compiled
def _retract3_in_place(source: Floats, target: Floats, places: Ints, step: Floats, offsets: Ints) -> None:
    for row in range(len(places)):
        _retract3(at(source, places[row]), at(step, offsets[row]), at(target, places[row]))


@inlined
def _retract2(value: Pointer, delta: Pointer, moved: Pointer) -> None:
    half = delta[2] / 2
    squared = half * half
    # sin(half) / half. The series is exact to rounding below 0.01.
    chord = scalar.cos_sin(half)[1] / half if squared > 1e-4 else 1.0 - squared / 6 * (1.0 - squared / 20)
    cos, sin = scalar.cos_sin(value[2] + half)
    moved[0] = value[0] + chord * (cos * delta[0] - sin * delta[1])
    moved[1] = value[1] + chord * (sin * delta[0] + cos * delta[1])
    moved[2] = scalar.wrap(value[2] + delta[2])


@inlined
def _retract3(value: Pointer, delta: Pointer, moved: Pointer) -> None:
    t, q = scalar.pose_from(value)
    dt, dq = scalar.exp((delta[0], delta[1], delta[2]), (delta[3], delta[4], delta[5]))
    t = scalar.add_scaled(t, 1.0, scalar.rotate(q, dt))
    q = scalar.compose(q, dq)
    unit = 1.0 / math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    for axis in range(3):
        moved[axis] = t[axis]
    for axis in range(4):
        moved[3 + axis] = unit * q[axis]


@compiled
def _local_coordinates2(values: Floats, origin: Floats, delta: Floats, jacobian: Floats) -> None:
    for row in range(len(values)):
        cos, sin = math.cos(origin[row, 2]), math.sin(origin[row, 2])
        dx, dy = values[row, 0] - origin[row, 0], values[row, 1] - origin[row, 1]
        angle = scalar.wrap(values[row, 2] - origin[row, 2])
        delta[row, 0] = cos * dx + sin * dy
        delta[row, 1] = cos * dy - sin * dx
        delta[row, 2] = angle
        jacobian[row, 0, 0] = jacobian[row, 1, 1] = math.cos(angle)
        jacobian[row, 1, 0] = math.sin(angle)
        jacobian[row, 0, 1] = -math.sin(angle)
        jacobian[row, 2, 2] = 1.0


@compiled
def _local_coordinates3(values: Floats, origin: Floats, delta: Floats, jacobian: Floats) -> None:
    for row in range(len(values)):
        t, q = scalar.pose_at(values, row)
        t_origin, q_origin = scalar.pose_at(origin, row)
        offset = scalar.rotate(scalar.inverse(q_origin), scalar.add_scaled(t, -1.0, t_origin))
        turn = scalar.compose(scalar.inverse(q_origin), q)
        angle = log_rotation(turn)
        for column in range(3):
            delta[row, column] = offset[column]
            delta[row, 3 + column] = angle[column]
            moved = scalar.rotate(turn, unit_axis(column))
            turned = inverse_right_jacobian_times(angle, unit_axis(column))
            for i in range(3):
                jacobian[row, i, column] = moved[i]
                jacobian[row, 3 + i, 3 + column] = turned[i]
