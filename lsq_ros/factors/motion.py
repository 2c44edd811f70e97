"""Factors on the step between two poses, Log(T_before⁻¹ T_after): kinematics, wheel odometry and a gyro."""

import numpy as np

from lsq_ros.factors.imu import ImuBias
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry.scalar import add_scaled, compose, cross, inverse, pose_at, rotate
from lsq_ros.geometry.scalar_so3 import inverse_right_jacobian_times, log_rotation, scaled, unit_axis
from lsq_ros.solver import Factor, Variable
from lsq_ros.solver.model.products import plain
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled

_IDENTITY = np.eye(6)


class Twist(Variable):
    """A body's velocity in its own frame: linear (m/s), then angular (rad/s)."""

    dim = 6


class WheelCalibration(Variable):
    """What wheel odometry reports too much: shares of the distance and the turn, radians a metre, and metres sideways
    for each radian, which come from a sensor that is not where its mount says.
    """

    dim = 4


class WheelJitter(Variable):
    """The error of one pose of wheel odometry that the next does not inherit, as from a late stamp: (x, y, heading)."""

    dim = 3


class Kinematics(Factor):
    """The step is the mean twist times the measurement, which is its duration in seconds."""

    variables = (SE3, SE3, Twist)
    relative = True

    def linearize(self, before: Floats, after: Floats, twist: Floats, seconds: Floats) -> tuple[Floats, Floats]:
        step, jacobian = _step(before, after, Twist.dim)
        jacobian[:, :, 12:] = -seconds[:, :, None] * _IDENTITY
        return step - twist * seconds, jacobian


class WheelOdometry(Factor):
    """Measures the step's (forward, sideways, turn) in metres and radians, up to the calibration and the jitter.

    Three more numbers, each 1 or 0, say which of those stand out from the noise. Only they inform the calibration.
    """

    variables = (SE3, SE3, WheelCalibration, WheelJitter, WheelJitter)
    relative = True

    def linearize(
        self,
        before: Floats,
        after: Floats,
        calibration: Floats,
        jitter_before: Floats,
        jitter_after: Floats,
        measurement: Floats,
    ) -> tuple[Floats, Floats]:
        step, jacobian = _step(before, after, WheelCalibration.dim + 2 * WheelJitter.dim)
        error = np.empty((len(step), 3))
        planar_jacobian = np.empty((len(step), 3, jacobian.shape[2]))
        _calibrate(step, jacobian, plain(calibration), plain(measurement), error, planar_jacobian)
        return error + (jitter_after - jitter_before), planar_jacobian


class Gyroscope(Factor):
    """The step's rotation. A measurement is the integrated rotation vector, bias included, then the seconds."""

    variables = (SE3, SE3, ImuBias)
    relative = True

    def linearize(self, before: Floats, after: Floats, bias: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        step, jacobian = _step(before, after, ImuBias.dim)
        seconds = measurement[:, 3:]
        jacobian[:, 3:, 15:] = seconds[:, :, None] * np.eye(3)
        return step[:, 3:] - measurement[:, :3] + bias[:, 3:] * seconds, jacobian[:, 3:]


def _step(before: Floats, after: Floats, more_columns: int) -> tuple[Floats, Floats]:
    """The (n, 6) steps, and their Jacobians by both poses with zero columns to spare."""
    step = np.empty((len(before), 6))
    jacobian = np.zeros((len(before), 6, 12 + more_columns))
    _linearize_step(before, after, step, jacobian)
    return step, jacobian


@compiled
def _calibrate(
    step: Floats, by_poses: Floats, calibration: Floats, measurement: Floats, error: Floats, jacobian: Floats
) -> None:
    """From the (n, 6) steps and their Jacobians to those of `WheelOdometry`, whose error still lacks the jitters."""
    for row in range(len(step)):
        distance_gain = 1.0 + calibration[row, 0]
        turn_gain = 1.0 + calibration[row, 1]
        veer = calibration[row, 2]
        swing = calibration[row, 3]
        forward, sideways, turn = step[row, 0], step[row, 1], step[row, 5]
        error[row, 0] = distance_gain * forward - measurement[row, 0]
        error[row, 1] = distance_gain * sideways + swing * turn - measurement[row, 1]
        error[row, 2] = turn_gain * turn + veer * forward - measurement[row, 2]
        for column in range(jacobian.shape[2]):
            by_forward = by_poses[row, 0, column]
            by_turn = by_poses[row, 5, column]
            jacobian[row, 0, column] = distance_gain * by_forward
            jacobian[row, 1, column] = distance_gain * by_poses[row, 1, column] + swing * by_turn
            jacobian[row, 2, column] = turn_gain * by_turn + veer * by_forward
        # The calibration scales the true step. Scaling the measured one would let its noise bias the calibration.
        jacobian[row, 0, 12] = jacobian[row, 2, 14] = forward * measurement[row, 3]
        jacobian[row, 1, 12] = sideways * measurement[row, 4]
        jacobian[row, 2, 13] = jacobian[row, 1, 15] = turn * measurement[row, 5]
        for axis in range(3):
            jacobian[row, axis, 16 + axis] = -1.0
            jacobian[row, axis, 19 + axis] = 1.0


@compiled
def _linearize_step(before: Floats, after: Floats, step: Floats, jacobian: Floats) -> None:
    for row in range(len(before)):
        t_before, q_before = pose_at(before, row)
        t_after, q_after = pose_at(after, row)
        w = log_rotation(compose(inverse(q_before), q_after))
        offset = rotate(inverse(q_before), add_scaled(t_after, -1.0, t_before))
        v = inverse_right_jacobian_times(scaled(-1.0, w), offset)
        for axis in range(3):
            step[row, axis] = v[axis]
            step[row, 3 + axis] = w[axis]
        # The inverse Jacobians of SE(3) are I ± ad/2 + ad²/12. The next term, ad⁴/720, is 0.1% at one radian.
        for column in range(6):
            linear = scaled(1.0 if column < 3 else 0.0, unit_axis(column % 3))
            angular = scaled(0.0 if column < 3 else 1.0, unit_axis(column % 3))
            once_linear = add_scaled(cross(w, linear), 1.0, cross(v, angular))
            once_angular = cross(w, angular)
            twice_linear = add_scaled(cross(w, once_linear), 1.0, cross(v, once_angular))
            even = add_scaled(linear, 1 / 12, twice_linear) + add_scaled(angular, 1 / 12, cross(w, once_angular))
            odd = scaled(0.5, once_linear) + scaled(0.5, once_angular)
            for axis in range(6):
                jacobian[row, axis, column] = odd[axis] - even[axis]
                jacobian[row, axis, 6 + column] = odd[axis] + even[axis]
