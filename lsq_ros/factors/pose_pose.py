"""Measurements of one pose from another: the edges of a pose graph."""

from typing import Any

import numpy as np

from lsq_ros.factors.variables import SE2, SE3
from lsq_ros.geometry.scalar import add_scaled, compose, cos_sin, cross, inverse, pose_from, rotate, wrap
from lsq_ros.solver import Factor
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.model.products import plain, weighted_products, weighted_square
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled, inlined


class _Between(Factor):
    relative = True

    def error(self, a: Floats, b: Floats, T_a_b: Floats) -> Floats:
        return self._evaluate(a, b, T_a_b, 0)[0]

    def linearize(self, a: Floats, b: Floats, T_a_b: Floats) -> tuple[Floats, Floats]:
        return self._evaluate(a, b, T_a_b, len(a))

    def can_evaluate_in_place(self, measurement_size: int, error_size: int) -> bool:
        kind = self.variables[0]
        # A subclass may have changed the error.
        return type(self) in (Between2, Between3) and (measurement_size, error_size) == (kind.size, kind.dim)

    def evaluate_in_place(self, *arrays: Any) -> None:
        _between_in_place(*arrays)

    def _evaluate(self, a: Floats, b: Floats, T_a_b: Floats, jacobians: int) -> tuple[Floats, Floats]:
        kind = self.variables[0]
        if not a.shape == b.shape == T_a_b.shape == (len(a), kind.size):
            raise InputError(f"{type(self).__name__} measures {kind.size} numbers a factor, not shape {T_a_b.shape}")
        error = np.empty((len(a), kind.dim))
        jacobian = np.zeros((jacobians, kind.dim, 2 * kind.dim))
        _between_rows(plain(a), plain(b), plain(T_a_b), error, jacobian)
        return error, jacobian


class Between2(_Between):
    """Measures Z = T_a_b in the plane. The error is (x, y, heading) of Z⁻¹·A⁻¹·B."""

    variables = (SE2, SE2)


class Between3(_Between):
    """Measures Z = T_a_b in space. The error is the translation of Z⁻¹·A⁻¹·B, and twice its quaternion's vector.

    That is the rotation vector to second order, and gives g2o's chi2 exactly.
    """

    variables = (SE3, SE3)


@compiled
def _between_rows(a: Floats, b: Floats, z: Floats, error: Floats, J: Floats) -> None:
    derivatives = len(J) > 0
    for row in range(len(a) if a.shape[1] == 3 else 0):
        _between2(at(a, 3 * row), at(b, 3 * row), at(z, 3 * row), at(error, 3 * row), at(J, 18 * row), derivatives)
    for row in range(len(a) if a.shape[1] == 7 else 0):
        _between3(at(a, 7 * row), at(b, 7 * row), at(z, 7 * row), at(error, 6 * row), at(J, 72 * row), derivatives)


@compiled
def _between_in_place(
    numbers: Floats,
    places: Ints,
    variables: Ints,
    measurements: Floats,
    information: Floats,
    rows: Ints,
    chi2: Floats,
    H: Floats,
    b: Floats,
) -> None:
    """Fills `chi2` for the factors in `rows`; and `H` and `b`, unless they are empty."""
    size = measurements.shape[1]
    dim = information.shape[1]
    derivatives = len(H) > 0
    scratch = np.empty(150)
    for index in range(72):
        scratch[index] = 0.0
    J = at(scratch, 0)
    weighted = at(scratch, 72)
    error = at(scratch, 144)
    place_of = at(places, 0)
    for index in range(len(rows)):
        ends = at(variables, 2 * rows[index])
        first = at(numbers, place_of[ends[0]])
        second = at(numbers, place_of[ends[1]])
        z = at(measurements, size * rows[index])
        omega = at(information, dim * dim * rows[index])
        if dim == 3:
            _between2(first, second, z, error, J, derivatives)
            if derivatives:
                chi2[index] = weighted_products(error, J, omega, at(H, 36 * index), at(b, 6 * index), weighted, 3, 6)
            else:
                chi2[index] = weighted_square(error, omega, 3)
        else:
            _between3(first, second, z, error, J, derivatives)
            if derivatives:
                chi2[index] = weighted_products(error, J, omega, at(H, 144 * index), at(b, 12 * index), weighted, 6, 12)
            else:
                chi2[index] = weighted_square(error, omega, 6)
    scratch[0] = 0.0  # Keeps it alive while pointers into it are in use.


@inlined
def _between2(a: Pointer, b: Pointer, z: Pointer, error: Pointer, J: Pointer, derivatives: bool) -> None:
    """Writes one factor's error, and the entries of its 3×6 Jacobian that are not always zero."""
    cos, sin = cos_sin(a[2] + z[2])
    cos_z, sin_z = cos_sin(z[2])
    dx, dy = b[0] - a[0], b[1] - a[1]
    x, y = cos * dx + sin * dy, cos * dy - sin * dx
    angle = wrap(b[2] - a[2] - z[2])
    error[0] = x - cos_z * z[0] - sin_z * z[1]
    error[1] = y - cos_z * z[1] + sin_z * z[0]
    error[2] = angle
    if derivatives:
        cos, sin = cos_sin(angle)
        J[0], J[1], J[2], J[3], J[4] = -cos_z, -sin_z, y, cos, -sin
        J[6], J[7], J[8], J[9], J[10] = sin_z, -cos_z, -x, sin, cos
        J[14], J[17] = -1.0, 1.0


@inlined
def _between3(a: Pointer, b: Pointer, z: Pointer, error: Pointer, J: Pointer, derivatives: bool) -> None:
    """The same in space, where the Jacobian is 6×12."""
    t_a, q_a = pose_from(a)
    t_b, q_b = pose_from(b)
    t_z, q_z = pose_from(z)
    undo_z = inverse(q_z)
    t_ab = rotate(inverse(q_a), add_scaled(t_b, -1.0, t_a))
    t = rotate(undo_z, add_scaled(t_ab, -1.0, t_z))
    q = compose(undo_z, compose(inverse(q_a), q_b))
    if q[3] < 0:
        q = -q[0], -q[1], -q[2], -q[3]
    for i in range(3):
        error[i] = t[i]
        error[3 + i] = 2.0 * q[i]
    for column in range(3 if derivatives else 0):
        axis = (1.0 if column == 0 else 0.0, 1.0 if column == 1 else 0.0, 1.0 if column == 2 else 0.0)
        in_z = rotate(undo_z, axis)
        swung = rotate(undo_z, cross(t_ab, axis))
        moved = rotate(q, axis)
        turned_a = compose((in_z[0], in_z[1], in_z[2], 0.0), q)
        turned_b = compose(q, (axis[0], axis[1], axis[2], 0.0))
        for i in range(3):
            of_translation = at(J, 12 * i + column)
            of_rotation = at(J, 12 * (3 + i) + column)
            of_translation[0] = -in_z[i]
            of_translation[3] = swung[i]
            of_translation[6] = moved[i]
            of_rotation[3] = -turned_a[i]
            of_rotation[9] = turned_b[i]
