"""The IMU against the scans and against gravity: its clock, its units and its mount."""

import math
from collections.abc import Callable

import numpy as np

from lsq_ros.geometry import so3
from lsq_ros.slam.frontend.checks.finding import Finding
from lsq_ros.slam.frontend.checks.gains import Stretches
from lsq_ros.slam.frontend.checks.sensor_check import ScanStep, SensorCheck
from lsq_ros.slam.frontend.smoother.inertial import STANDARD_GRAVITY
from lsq_ros.slam.frontend.smoother.smoother import Smoother
from lsq_ros.support.arrays import Floats

# Radians of turn over which gyro and scans are compared, at a rate (rad/s) that a bias does not reach.
_STRETCH = 0.04
_MIN_RATE = 0.1
# Rad/s. No scan can be registered at two turns a second, so a gyro that reads more is taken to count degrees.
_MAX_RATE = 12.0
# A scale within this factor, or an angle within this (15°), may come from a bias or from the scans' own error.
_MAX_SCALE = 1.35
_MAX_ANGLE = 0.26
# The IMU disagrees once its learned noise has been this multiple of the stated one for so many scans.
_MAX_NOISE_SCALE = 30.0
_DISAGREEING_SCANS = 100
_DEGREES_PER_RADIAN = math.degrees(1.0)


class ImuCheck(SensorCheck):
    """Sets the IMU's clock offset and gains, and decides whether its accelerometer is used."""

    name = "imu"

    def __init__(self, smoother: Smoother, report: Callable[[Finding], None]) -> None:
        super().__init__(smoother.inertial.samples, report)
        self._smoother = smoother
        self._imu = smoother.inertial
        self._turns = Stretches(_STRETCH)
        self._disagreeing = 0
        self._scale = 1.0
        self._rotation: Floats = np.eye(3)
        self._force_scale = 0.0  # Until the accelerometer has shown gravity.

    def before_scan(self, stamp: int) -> None:
        super().before_scan(stamp)
        if not self._force_scale and len(self._samples):
            self._check_gravity()
        if self._scale == 1.0 and len(self._samples):
            _, rows = self._samples.around(self._samples.times[-1] - 0.1, self._samples.times[-1])
            if np.median(np.linalg.norm(rows[:, :3], axis=1)) > _MAX_RATE:
                self._rescale(1 / _DEGREES_PER_RADIAN)
                self._apply_gains()

    def after_scan(self, step: ScanStep | None) -> None:
        """Takes the step by the scans, where there is one."""
        if len(self._samples) < 2:
            return
        self._check_noise()
        if step is None:
            return
        self._check_clock(step)
        turn = step.twist[3:]
        start = self._samples.time_of(step.start)
        end = self._samples.time_of(step.end)
        times, rows = self._samples.around(start, end)
        if math.hypot(*turn) > _MIN_RATE * (end - start) and times[0] <= start and times[-1] >= end - 0.05:
            if self._turns.add(turn, rows[:, :3].mean(axis=0) * (end - start)):
                self._check_turns()

    def _check_noise(self) -> None:
        scale = self._imu.noise_scale
        self._disagreeing = self._disagreeing + 1 if scale > _MAX_NOISE_SCALE else 0
        if self._disagreeing == _DISAGREEING_SCANS:
            message = (
                f"The IMU and the scans disagree by {scale:.0f} times its stated noise, so the scans are followed. "
                "Check its units and its mount in tf. If it vibrates, raise frontend.gyro_noise."
            )
            self._find("disagreement", scale, False, message)

    def _check_gravity(self) -> None:
        size = float(np.median(np.linalg.norm(self._samples.rows[-200:, 3:], axis=1)))
        if 1 / _MAX_SCALE < size < _MAX_SCALE:
            self._force_scale = STANDARD_GRAVITY
            message = "The accelerometer reports in g, not m/s². This is corrected. Set its driver's units."
            self._find("units", 1 / STANDARD_GRAVITY, True, message, "accelerometer")
        elif 1 / _MAX_SCALE < size / STANDARD_GRAVITY < _MAX_SCALE:
            self._force_scale = 1.0
            self._find("units", 0.0, True, "", "accelerometer")
        elif size:
            message = (
                f"The accelerometer reads {size:.3g} where gravity is 9.81 m/s², so only the gyro is used. "
                "Publish the raw acceleration, with gravity in it."
            )
            self._find("units", size / STANDARD_GRAVITY, False, message, "accelerometer")
        self._imu.force_gain = self._force_scale * np.eye(3)
        self._imu.use_force = bool(self._force_scale)

    def _check_turns(self) -> None:
        if (gain := self._turns.spatial_gain()) is None:
            return
        scale, rotation, complete = gain
        rescaled = not 1 / _MAX_SCALE < scale / self._scale < _MAX_SCALE
        turned = _angle(self._rotation.T @ rotation) > _MAX_ANGLE
        if rescaled:
            self._rescale(scale)
        if turned:
            self._rotation = rotation
            # Turns about one axis leave the accelerometer's heading open.
            self._imu.use_force = complete and bool(self._force_scale)
            self._imu.force_gain = self._force_scale * rotation
            turn = ", ".join(f"{part:.0f}°" for part in np.degrees(so3.log(so3.from_matrix(rotation))) + 0.0)
            message = (
                f"The IMU and the scans turn about different axes, so a mount in tf is wrong. The IMU fits when turned "
                f"by the rotation vector ({turn}) in the base frame, which is done from now on."
            )
            self._find("mount", math.degrees(_angle(rotation)), True, message)
        if rescaled or turned:
            self._apply_gains()

    def _rescale(self, scale: float) -> None:
        in_radians = 1 / _MAX_SCALE < scale < _MAX_SCALE
        in_degrees = 1 / _MAX_SCALE < scale * _DEGREES_PER_RADIAN < _MAX_SCALE
        self._scale = 1.0 if in_radians else 1 / _DEGREES_PER_RADIAN if in_degrees else scale
        cause = "degrees a second, not radians" if in_degrees else f"{1 / scale:.3g} times the turn of the scans"
        message = f"The gyro reports {cause}. This is corrected. Set its driver's units."
        self._find("units", 0.0 if in_radians else 1 / self._scale, True, message, "gyro")

    def _apply_gains(self) -> None:
        self._imu.rate_gain = self._scale * self._rotation
        self._relearn()

    def _relearn(self) -> None:
        self._imu.noise_scale = 1.0
        self._smoother.window.forget("imu bias", "velocity", "gravity")

    def _start_over(self) -> None:
        self._relearn()
        self._turns.clear()

    def _sizes(self, twists: Floats) -> Floats:
        return np.linalg.norm(twists[:, 3:], axis=1, keepdims=True)

    def _motion(self, starts: Floats, ends: Floats) -> Floats:
        times = self._samples.times
        rates = self._samples.rows[:, :3].T
        totals = np.zeros_like(rates)
        totals[:, 1:] = np.cumsum((rates[:, 1:] + rates[:, :-1]) / 2 * np.diff(times), axis=1)
        turns = [np.interp(ends, times, each) - np.interp(starts, times, each) for each in totals]
        return np.linalg.norm(turns, axis=0)[..., None]


def _angle(rotation: Floats) -> float:
    return math.acos(min(max((rotation.trace() - 1) / 2, -1.0), 1.0))
