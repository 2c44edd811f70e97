"""A differential drive's wheel radii and separation, with a sensor's planar mount."""

import numpy as np

from lsq_ros.factors.calibration import DifferentialDrive
from lsq_ros.geometry import se2, se3
from lsq_ros.slam.calibration.fit import Calibration, CalibrationModel, fit
from lsq_ros.slam.calibration.series import TimeSeries, shared_intervals
from lsq_ros.support.arrays import Differentiable, Floats, Ints
from lsq_ros.support.errors import InputError

# Arcs that each interval's wheel motion is integrated over, since its curvature changes.
_STEPS_PER_INTERVAL = 10


def calibrate_wheels(
    wheel_stamps: Ints, wheel_angles: Floats, sensor_stamps: Ints, sensor_poses: Floats
) -> Calibration:
    """Estimates the drive and the mount from the (left, right) wheels' total radians and (n, 4, 4) sensor poses.

    Both angles grow when the robot drives forwards, and the sensor's z axis points up.
    """
    origin = int(sensor_stamps.min(initial=np.iinfo(np.int64).max))
    return fit(
        _DifferentialDriveModel(
            TimeSeries(wheel_stamps, wheel_angles, origin),
            TimeSeries(sensor_stamps, se3.from_matrix(sensor_poses), origin),
        )
    )


class _DifferentialDriveModel(CalibrationModel):
    factor = DifferentialDrive()
    names = ("x", "y", "yaw", "left_radius", "right_radius", "separation")
    axes = 2

    def __init__(self, wheels: TimeSeries, sensor: TimeSeries) -> None:
        intervals = shared_intervals(sensor, wheels)
        self._motions = se2.from_matrix(se3.to_matrix(sensor.motions(intervals)))
        times = np.linspace(intervals[:, 0], intervals[:, 1], _STEPS_PER_INTERVAL + 1, axis=1)
        self._turns = np.diff(np.stack([np.interp(times, wheels.times, side) for side in wheels.values.T], -1), axis=1)
        self.guess = _initial_guess(self._turns.sum(axis=1), se2.log(self._motions))

    def rows(self, mount: Floats, others: Floats) -> tuple[Floats, Floats]:
        forward, _, turn = se2.log(se2.compose(se2.compose(mount, self._motions), se2.inverse(mount))).T
        implied = (forward[:, None] + np.outer(turn, [-0.5, 0.5]) * others[2]) / others[:2]
        twin = self._turns + (implied - self._turns.sum(axis=1))[:, None] / _STEPS_PER_INTERVAL
        own_rows, twin_rows = (
            np.hstack([self._motions, turns.reshape(len(turns), -1)]) for turns in (self._turns, twin)
        )
        return own_rows, twin_rows

    def change(self, mount: Differentiable, others: Differentiable) -> Differentiable:
        return np.concatenate([mount[:, :2], se2.wrap(mount[:, 2:] - self.guess[0][2]), others - self.guess[1]], -1)

    def to_matrix(self, mount: Floats) -> Floats:
        return se2.to_matrix(mount)


def _initial_guess(turned: Floats, twists: Floats) -> tuple[Floats, Floats]:
    """Takes the wheels to be alike, and the sensor to be at the base's origin."""
    mean = turned.mean(axis=1)
    difference = turned[:, 1] - turned[:, 0]
    travel = np.linalg.lstsq(np.stack([mean, difference], -1), twists[:, :2], rcond=1e-3)[0][0]
    if (radius := float(np.hypot(*travel))) < 1e-9:
        raise InputError("The robot never drove forwards or backwards. Record a drive with straight parts and turns.")
    turning = twists[:, 2] @ difference
    if abs(turning) <= 0.5 * np.linalg.norm(twists[:, 2]) * np.linalg.norm(difference):
        separation = 0.5  # It never turned, so this will be named unobservable.
    elif (separation := float(radius * (difference @ difference) / turning)) < 0:
        raise InputError(
            "The wheels turn the robot one way and the sensor the other. Give the left wheel first, with both "
            "angles growing forwards, and a sensor frame whose z axis points up."
        )
    return np.array([0.0, 0.0, -np.arctan2(travel[1], travel[0])]), np.array([radius, radius, separation])
