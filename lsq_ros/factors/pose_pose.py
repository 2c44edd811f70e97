"""Measurements of one pose from another: the edges of a pose graph."""

import numpy as np

from lsq_ros.factors.variables import SE2, SE3
from lsq_ros.geometry.scalar import add_scaled, compose, cos_sin, cross, inverse, pose_at, rotate, wrap
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled


class _Between(Factor):
    relative = True

    def error(self, a: Floats, b: Floats, T_a_b: Floats) -> Floats:
        return self._evaluate(a, b, T_a_b, 0)[0]

    def linearize(self, a: Floats, b: Floats, T_a_b: Floats) -> tuple[Floats, Floats]:
        return self._evaluate(a, b, T_a_b, len(a))

    def _evaluate(self, a: Floats, b: Floats, T_a_b: Floats, jacobians: int) -> tuple[Floats, Floats]:
        kind = self.variables[0]
        if not a.shape == b.shape == T_a_b.shape == (len(a), kind.size):
            raise InputError(f"{type(self).__name__} measures {kind.size} numbers a factor, not shape {T_a_b.shape}")
        error = np.empty((len(a), kind.dim))
        jacobian = np.zeros((jacobians, kind.dim, 2 * kind.dim))
        (_between2 if kind is SE2 else _between3)(a, b, T_a_b, error, jacobian)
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
def _between2(a: Floats, b: Floats, z: Floats, error: Floats, J: Floats) -> None:
    for row in range(len(a)):
        cos, sin = cos_sin(a[row, 2] + z[row, 2])
        cos_z, sin_z = cos_sin(z[row, 2])
        dx, dy = b[row, 0] - a[row, 0], b[row, 1] - a[row, 1]
        x, y = cos * dx + sin * dy, cos * dy - sin * dx
        angle = wrap(b[row, 2] - a[row, 2] - z[row, 2])
        error[row, 0] = x - cos_z * z[row, 0] - sin_z * z[row, 1]
        error[row, 1] = y - cos_z * z[row, 1] + sin_z * z[row, 0]
        error[row, 2] = angle
        if len(J):
            cos, sin = cos_sin(angle)
            J[row, 0, 0], J[row, 0, 1], J[row, 0, 2], J[row, 0, 3], J[row, 0, 4] = -cos_z, -sin_z, y, cos, -sin
            J[row, 1, 0], J[row, 1, 1], J[row, 1, 2], J[row, 1, 3], J[row, 1, 4] = sin_z, -cos_z, -x, sin, cos
            J[row, 2, 2] = -1.0
            J[row, 2, 5] = 1.0


@compiled
def _between3(a: Floats, b: Floats, z: Floats, error: Floats, J: Floats) -> None:
    for row in range(len(a)):
        t_a, q_a = pose_at(a, row)
        t_b, q_b = pose_at(b, row)
        t_z, q_z = pose_at(z, row)
        undo_z = inverse(q_z)
        t_ab = rotate(inverse(q_a), add_scaled(t_b, -1.0, t_a))
        t = rotate(undo_z, add_scaled(t_ab, -1.0, t_z))
        q = compose(undo_z, compose(inverse(q_a), q_b))
        if q[3] < 0:
            q = -q[0], -q[1], -q[2], -q[3]
        for i in range(3):
            error[row, i] = t[i]
            error[row, 3 + i] = 2.0 * q[i]
        for column in range(3 if len(J) else 0):
            axis = (1.0 if column == 0 else 0.0, 1.0 if column == 1 else 0.0, 1.0 if column == 2 else 0.0)
            in_z = rotate(undo_z, axis)
            swung = rotate(undo_z, cross(t_ab, axis))
            moved = rotate(q, axis)
            turned_a = compose((in_z[0], in_z[1], in_z[2], 0.0), q)
            turned_b = compose(q, (axis[0], axis[1], axis[2], 0.0))
            for i in range(3):
                J[row, i, column] = -in_z[i]
                J[row, i, 3 + column] = swung[i]
                J[row, i, 6 + column] = moved[i]
                J[row, 3 + i, 3 + column] = -turned_a[i]
                J[row, 3 + i, 9 + column] = turned_b[i]
