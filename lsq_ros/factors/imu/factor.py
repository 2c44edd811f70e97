"""The factor between two inertial states (T_map_base, velocity, bias), with analytic Jacobians.

R and p are those of T_map_imu = T_map_base · T_base_imu, and v is the velocity of the IMU in the map frame.
Over T seconds from state i to state j, with Δp, ΔR and Δv corrected to the bias of i, the 15 errors are:

    position   Riᵀ (pj - pi - vi T - g T² / 2) - Δp
    rotation   Log(ΔRᵀ Riᵀ Rj)
    velocity   Riᵀ (vj - vi - g T) - Δv
    bias       bj - bi, the random walk
"""

from dataclasses import dataclass

import numpy as np

from lsq_ros.factors.imu.integration import DURATION, MEASUREMENT_SIZE, bias_derivative, corrected, imu_pose, set_column
from lsq_ros.factors.imu.preintegration import NO_OFFSET, checked_row
from lsq_ros.factors.imu.variables import GRAVITY, Gravity, ImuBias, Velocity, tilt_axes, vector_at
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry.scalar import add_scaled, compose, cross, inverse, pose_at, rotate
from lsq_ros.geometry.scalar_so3 import (
    inverse_right_jacobian_times,
    log_rotation,
    right_jacobian_times,
    scaled,
    unit_axis,
)
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled, compiled_helper


class _Inertial(Factor):
    T_base_imu: tuple[float, ...]

    def error(self, *arguments: Floats) -> Floats:
        return self._evaluate(0, arguments)[0]

    def linearize(self, *arguments: Floats) -> tuple[Floats, Floats]:
        return self._evaluate(len(arguments[0]), arguments)

    def _evaluate(self, jacobians: int, arguments: tuple[Floats, ...]) -> tuple[Floats, Floats]:
        measurement = arguments[-1]
        if measurement.shape[1] != MEASUREMENT_SIZE:
            raise InputError(f"{type(self).__name__} takes the `measurement` of a preintegration as its measurement")
        error = np.empty((len(measurement), 15))
        jacobian = np.zeros((jacobians, 15, 30 if len(self.variables) == 6 else 32))
        mount = checked_row(self.T_base_imu, 7, "T_base_imu")
        inputs = (*arguments[:6], self._gravity(arguments), mount, measurement, error, jacobian)
        _linearize(*inputs)
        return error, jacobian

    def _gravity(self, arguments: tuple[Floats, ...]) -> Floats:
        return arguments[6]


@dataclass(frozen=True)
class ImuFactor(_Inertial):
    """Measures the motion between two states, where `gravity` (m/s², in the map frame) is known.

    For a constant bias, give both states the same bias variable.
    """

    variables = (SE3, Velocity, ImuBias, SE3, Velocity, ImuBias)
    gravity: tuple[float, ...] = GRAVITY
    T_base_imu: tuple[float, ...] = NO_OFFSET

    def _gravity(self, arguments: tuple[Floats, ...]) -> Floats:
        return checked_row(self.gravity, 3, "gravity").repeat(len(arguments[0]), axis=0)


@dataclass(frozen=True)
class ImuGravityFactor(_Inertial):
    """Measures the motion between two states, and the direction of gravity in the map frame."""

    variables = (SE3, Velocity, ImuBias, SE3, Velocity, ImuBias, Gravity)
    T_base_imu: tuple[float, ...] = NO_OFFSET


@compiled_helper
def _chain_to_base(J: Floats, first: int, mount: Floats) -> None:
    """Turns six columns of derivatives by the IMU's pose into derivatives by the base's."""
    lever, rotation = pose_at(mount, 0)
    for row in range(9):
        by_translation = rotate(rotation, vector_at(J, row, first))
        by_rotation = add_scaled(rotate(rotation, vector_at(J, row, first + 3)), 1.0, cross(lever, by_translation))
        for axis in range(3):
            J[row, first + axis] = by_translation[axis]
            J[row, first + 3 + axis] = by_rotation[axis]


@compiled
def _linearize(
    pose_i: Floats,
    velocity_i: Floats,
    bias_i: Floats,
    pose_j: Floats,
    velocity_j: Floats,
    bias_j: Floats,
    gravity: Floats,
    mount: Floats,
    measurement: Floats,
    error: Floats,
    jacobian: Floats,
) -> None:
    for row in range(len(measurement)):
        T = measurement[row, DURATION]
        p_i, q_i = imu_pose(pose_i, row, mount)
        p_j, q_j = imu_pose(pose_j, row, mount)
        v_i = vector_at(velocity_i, row, 0)
        g = vector_at(gravity, row, 0)
        dp, dq, dv, correction = corrected(measurement, bias_i, row)

        to_i = inverse(q_i)
        q_ij = compose(to_i, q_j)
        position = rotate(to_i, add_scaled(add_scaled(add_scaled(p_j, -1.0, p_i), -T, v_i), -T * T / 2, g))
        velocity = rotate(to_i, add_scaled(add_scaled(vector_at(velocity_j, row, 0), -1.0, v_i), -T, g))
        q_error = compose(inverse(dq), q_ij)
        angle = log_rotation(q_error)
        for axis in range(3):
            error[row, axis] = position[axis] - dp[axis]
            error[row, 3 + axis] = angle[axis]
            error[row, 6 + axis] = velocity[axis] - dv[axis]
        for axis in range(6):
            error[row, 9 + axis] = bias_j[row, axis] - bias_i[row, axis]
        if not len(jacobian):
            continue

        # Columns: translation 0, rotation 3, velocity 6 and bias 9 of state i; the same from 15 for j; gravity 30.
        J = jacobian[row]
        for k in range(3):
            unit = unit_axis(k)
            in_i = rotate(to_i, unit)
            J[k, k] = -1.0
            set_column(J, 0, 3 + k, cross(position, unit))
            set_column(J, 3, 3 + k, scaled(-1.0, inverse_right_jacobian_times(angle, rotate(inverse(q_ij), unit))))
            set_column(J, 6, 3 + k, cross(velocity, unit))
            set_column(J, 0, 6 + k, scaled(-T, in_i))
            set_column(J, 6, 6 + k, scaled(-1.0, in_i))
            set_column(J, 0, 15 + k, rotate(q_ij, unit))
            set_column(J, 3, 18 + k, inverse_right_jacobian_times(angle, unit))
            set_column(J, 6, 21 + k, in_i)
        for k in range(6):
            turned = rotate(inverse(q_error), right_jacobian_times(correction, bias_derivative(measurement, row, 3, k)))
            set_column(J, 0, 9 + k, scaled(-1.0, bias_derivative(measurement, row, 0, k)))
            set_column(J, 3, 9 + k, scaled(-1.0, inverse_right_jacobian_times(angle, turned)))
            set_column(J, 6, 9 + k, scaled(-1.0, bias_derivative(measurement, row, 6, k)))
            J[9 + k, 9 + k] = -1.0
            J[9 + k, 24 + k] = 1.0
        for k in range(J.shape[1] - 30):
            tilted = rotate(to_i, cross(tilt_axes(g)[k], g))
            set_column(J, 0, 30 + k, scaled(-T * T / 2, tilted))
            set_column(J, 6, 30 + k, scaled(-T, tilted))
        _chain_to_base(J, 0, mount)
        _chain_to_base(J, 15, mount)
