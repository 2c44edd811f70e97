"""Where the next sweep is expected: from constant velocity, or from wheel odometry and a gyro where present."""

import math
from collections import deque

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.preprocessing.clock import Interval
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.tracking.sweep_factor import Prediction
from lsq_ros.slam.frontend.tracking.tracker import Track
from lsq_ros.support.arrays import Floats

# Standard deviations: of acceleration, and of the velocity before any is known.
_ACCELERATION = np.array([3.0, 3.0, 3.0, 2.0, 2.0, 2.0])
_LEAST_ACCELERATION = _ACCELERATION / 20
_FIRST_VELOCITY = np.array([5.0, 5.0, 5.0, 0.5, 0.5, 0.5])
# Wheels err by a share of each step, and know nothing of bounce, roll and pitch. A gyro errs in radians a second.
_WHEEL_ERROR = 0.1
_WHEEL_TICK = 1e-3
_WHEEL_AXES = se3_matrix.twist_axes(planar=True)
_GYRO_ERROR = 0.02
_GYRO_SCALE_ERROR = 0.05
# Metres a second: a faster wheel step is a reset of the odometry. Seconds: velocity is not kept up for longer.
_TOP_SPEED = 70.0
_LONGEST_COAST = 2.0
# Seconds in which a robot can turn far from any prediction. A driver that stalled may also send a stale scan.
_GAP = 0.4


class MotionModel:
    """The pose at the middle of the last sweep, and the velocity that led there from the one before."""

    def __init__(self) -> None:
        self._gyro: deque[tuple[int, Floats]] = deque(maxlen=4000)
        self.restart()

    def restart(self) -> None:
        """Goes back to the origin. Gyro readings stay, as those after a jump of the clock come before its scan."""
        self.velocity: Floats = np.zeros(6)
        self._steady_velocity: Floats = self.velocity
        # A running mean square. It keeps the few points of a slow robot's sweep from inventing motion within it.
        self._usual_acceleration = (_ACCELERATION / 4) ** 2
        # Of the velocity, along the directions that scans have not seen lately.
        self._unseen_covariance = np.diag(_FIRST_VELOCITY**2)
        self._T_middle: Floats = np.eye(4)
        self._T_stamp = self._T_middle
        self._T_wheel: Floats | None = None
        self._sweep_velocity: Floats | None = None
        self._middle = 0.0
        self._sweeps = 0

    def add_gyro(self, stamp: int, rate: Floats) -> None:
        """Keeps a reading of the rate of turn, in the base frame."""
        if self._gyro and stamp < self._gyro[-1][0] - 10**9:
            self._gyro.clear()
        if np.isfinite(rate).all():
            self._gyro.append((stamp, np.asarray(rate, np.float64)))

    def predict(self, interval: Interval, T_wheel_base: Floats | None, sweep: Sweep | None = None) -> Prediction:
        """For the middle of a sweep, or without one for the stamp."""
        middle = sweep.middle if sweep else 0.0
        seconds = self._seconds(interval, middle)
        velocity_sigma = (np.sqrt(self._usual_acceleration) + _LEAST_ACCELERATION) * (seconds / 2)
        sigma = (np.sqrt(abs(self._unseen_covariance.diagonal())) + _ACCELERATION * (seconds / 2)) * seconds
        if not self._sweeps:
            return Prediction(np.eye(4), self.velocity, sigma, velocity_sigma, seconds)

        step = self.velocity * min(seconds, _LONGEST_COAST)
        wheels = self._wheel_step(T_wheel_base, interval)
        if wheels is not None:
            # The wheels' step is between stamps, and this one is between the middles of sweeps.
            between = wheels * (1 + middle / interval.likely) - se3_matrix.local_coordinates(
                self._T_stamp, self._T_middle
            )
            metres = math.hypot(*wheels[:3])
            radians = abs(wheels[5])
            step[_WHEEL_AXES] = between[_WHEEL_AXES]
            sigma[_WHEEL_AXES] = _WHEEL_ERROR * np.array([metres, metres, radians + metres / 2]) + _WHEEL_TICK
        end = interval.stamp + round(middle * 1e9)
        if not interval.irregular and (rate := self._mean_rate(end - round(seconds * 1e9), end)) is not None:
            step[3:] = rate * seconds
            sigma[3:] = (_GYRO_ERROR + _GYRO_SCALE_ERROR * abs(rate)) * seconds
        if sweep and sweep.planar:
            step[2:5] = 0.0

        T_last = self._T_middle
        velocity = self.velocity
        durations = (min(interval.stamped, _LONGEST_COAST), 0.0, interval.period)
        return Prediction(
            T_odom_base=T_last @ se3_matrix.exp(step),
            velocity=velocity if interval.irregular else step / seconds,
            pose_sigma=sigma,
            velocity_sigma=velocity_sigma,
            interval=math.inf if interval.irregular else seconds,
            from_wheels=wheels is not None,
            doubtful=wheels is None and (self._sweeps == 1 or interval.uneven or interval.irregular),
            alternatives=lambda: [(T_last @ se3_matrix.exp(velocity * duration), velocity) for duration in durations],
            T_odom_last=T_last if seconds > _GAP else None,
        )

    def update(
        self, interval: Interval, T_wheel_base: Floats | None, sweep: Sweep, track: Track, blind: Floats
    ) -> Floats:
        """Takes a sweep's track, and returns the pose at its stamp. `blind` selects the directions it did not see."""
        seconds = self._seconds(interval, sweep.middle)
        middle = sweep.middle
        to_stamp = -sweep.middle * track.velocity
        if self._sweeps and not interval.irregular:
            self.velocity = se3_matrix.local_coordinates(self._T_middle, track.T_odom_base) / seconds
            self._learn_acceleration(self._wheel_step(T_wheel_base, interval), seconds)
            if sweep.times is not None and self._sweep_velocity is not None and not interval.uneven:
                # Along the parabola through the last two sweeps, each of whose poses is a mean over its times.
                acceleration = (track.velocity - self._sweep_velocity) / seconds
                bend = middle * (middle - seconds) - float(sweep.times[sweep.sample].var())
                to_stamp = acceleration * (bend / 2) - self.velocity * middle
        if self._sweeps:
            carried = 0.0 if self._T_wheel is not None and T_wheel_base is not None else self._unseen_covariance
            covariance = blind @ (carried + np.diag((_ACCELERATION * seconds) ** 2)) @ blind.T
            self._unseen_covariance = covariance / max((covariance.diagonal() / _FIRST_VELOCITY**2).max(), 1.0)
        self._T_middle, self._T_stamp = track.T_odom_base, track.T_odom_base @ se3_matrix.exp(to_stamp)
        self._sweep_velocity = None if track.lost or interval.irregular else track.velocity
        self._T_wheel = T_wheel_base
        self._middle = middle
        self._sweeps = self._sweeps + 1
        return self._T_stamp

    def begin_at(self, velocity: Floats) -> Track:
        """Learns the velocity of the first sweep after the fact, and returns that sweep's track."""
        self.velocity = self._sweep_velocity = velocity
        self._T_middle = self._T_stamp @ se3_matrix.exp(velocity * self._middle)
        return Track(self._T_middle, velocity)

    def _learn_acceleration(self, wheels: Floats | None, seconds: float) -> None:
        """From the wheels where they can tell, or the jitter of a weak registration would pass for acceleration."""
        steady = self.velocity.copy()
        if wheels is not None:
            steady[_WHEEL_AXES] = wheels[_WHEEL_AXES] / seconds
        squared = np.minimum(abs(steady - self._steady_velocity) / seconds, 3 * _ACCELERATION) ** 2
        self._steady_velocity = steady
        self._usual_acceleration = 0.8 * self._usual_acceleration + 0.2 * squared

    def _seconds(self, interval: Interval, middle: float) -> float:
        return max(interval.likely + middle - self._middle, interval.likely / 2)

    def _wheel_step(self, T_wheel_base: Floats | None, interval: Interval) -> Floats | None:
        if T_wheel_base is None or self._T_wheel is None:
            return None
        step = se3_matrix.local_coordinates(self._T_wheel, T_wheel_base)
        return step if math.hypot(*step[:3]) < _TOP_SPEED * max(interval.likely, interval.period) else None

    def _mean_rate(self, start: int, end: int) -> Floats | None:
        """The gyro's mean between two stamps, if its readings span at least a third of that time."""
        while self._gyro and self._gyro[0][0] < start - (end - start):
            self._gyro.popleft()
        readings = [reading for reading in self._gyro if start <= reading[0] <= end]
        if not readings or readings[-1][0] - readings[0][0] < (end - start) / 3:
            return None
        stamps = np.array([stamp - start for stamp, _ in readings])
        rates = np.array([rate for _, rate in readings])
        # Each reading holds until halfway to the next; the last one, to the end.
        edges = np.concatenate([[0], (stamps[1:] + stamps[:-1]) / 2, [end - start]])
        return np.diff(edges) @ rates / (end - start)
