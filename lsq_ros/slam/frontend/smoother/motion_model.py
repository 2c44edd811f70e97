"""The motion model: constant velocity, with the acceleration as noise."""

import math

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.factors.motion import Kinematics, Twist
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.smoother.window import Timing, Window
from lsq_ros.solver import Kernel
from lsq_ros.support.arrays import Floats

# Metres and radians by which a young map may be off from its first scan. An IMU's biases must not absorb that.
_FIRST_POSE_SIGMA = 3e-3
# The standard deviation of the twist before anything has measured it, in m/s and rad/s: a car may start in traffic.
_FIRST_TWIST_SIGMA = np.array([5.0, 5.0, 5.0, 0.5, 0.5, 0.5])
# Across a gap in the scans the velocity is kept up for this many seconds, and this many radians of turn, at most.
_MAX_COAST_SECONDS = 2.0
_MAX_COAST_TURN = 2.0
# A longer gap counts as this many seconds. The prediction says nothing by then, and the numbers stay in range.
_MAX_STEP_SECONDS = 10.0
# With wheels or an IMU the model only has to bridge their gaps, so its noise is this many times as wide.
_WIDENING_WITH_SENSORS = 3.0
# Bumps and sudden stops make the acceleration heavy-tailed.
_KERNEL = Kernel("cauchy", 3.0)


class MotionModel:
    """Adds each new pose and twist to the window, and learns how briskly this robot accelerates."""

    def __init__(self, config: FrontendConfig) -> None:
        self.reconfigure(config)
        self._mean_square = (self._acceleration / 4) ** 2

    def reconfigure(self, config: FrontendConfig) -> None:
        """Takes new settings."""
        self._acceleration = np.repeat([config.acceleration, config.angular_acceleration], 3)

    def start(self, window: Window, T_odom_base: Floats, twist: Floats) -> None:
        """Adds the first state."""
        window.start("pose", SE3, se3_matrix.to_value(T_odom_base), _FIRST_POSE_SIGMA)
        window.start("twist", Twist, twist, _FIRST_TWIST_SIGMA)

    def expected_step(self, window: Window, timing: Timing) -> Floats:
        """The (6,) step to the next pose, if the velocity stays as it is."""
        twist = window.value("twist")
        turn_rate = math.hypot(*twist[3:])
        return twist * min(timing.seconds, _MAX_COAST_SECONDS, _MAX_COAST_TURN / max(turn_rate, 1e-9))

    def step_sigma(self, twist_covariance: Floats, twist: Floats, timing: Timing) -> Floats:
        """The (6,) standard deviation of `expected_step`."""
        variance = twist_covariance.diagonal() + self._twist_sigma(timing) ** 2
        return np.sqrt(variance * timing.seconds**2 + (twist * timing.sigma) ** 2)

    def add_state(self, window: Window, timing: Timing, step: Floats, with_sensors: bool) -> None:
        """Adds the next pose and twist, with the (6,) `step` as their starting value."""
        seconds = min(timing.seconds, _MAX_STEP_SECONDS)
        twist = window.value("twist")
        change = self.expected_step(window, timing) / seconds - twist
        sigma = self._twist_sigma(timing) * (_WIDENING_WITH_SENSORS if with_sensors else 1.0)
        before = window.keys["pose"]
        after = window.add("pose", SE3, se3_matrix.to_value(window.T_odom_base @ se3_matrix.exp(step)))
        twist_key = window.walk("twist", sigma, change, _KERNEL)
        if not timing.sigma:
            window.graph.set_value(twist_key, step / seconds)
        # The twist is the step's mean, so only a wrong duration parts the two. The rest keeps H well conditioned.
        covariance = np.diag((0.05 * sigma * seconds + 1e-4) ** 2)
        if timing.sigma:
            covariance += np.outer(twist, twist) * timing.sigma**2 + np.diag((sigma * timing.sigma) ** 2)
        window.graph.add_factor(Kinematics(), [before, after, twist_key], [seconds], np.linalg.inv(covariance))

    def sweep_velocity_sigma(self, timing: Timing) -> Floats:
        """How far the velocity during a sweep may be from the mean since the last one, (6,).

        It follows the accelerations seen lately, so that a slow robot's sparse sweep cannot invent motion within it.
        """
        return (np.sqrt(self._mean_square) + self._acceleration / 20) * (max(timing.seconds, timing.period / 2) / 2)

    def learn(self, twist_change: Floats, timing: Timing) -> None:
        """Takes the change of the twist over a step."""
        acceleration = abs(twist_change) / max(timing.seconds, timing.period / 2)
        self._mean_square = 0.8 * self._mean_square + 0.2 * np.minimum(acceleration, 3 * self._acceleration) ** 2

    def _twist_sigma(self, timing: Timing) -> Floats:
        # Where several sensors cut a period into short steps, their variances still add up to that of one period.
        seconds = min(timing.seconds, _MAX_STEP_SECONDS)
        return np.sqrt((self._acceleration**2 + self._mean_square) * seconds * max(seconds, timing.period))
