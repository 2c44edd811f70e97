"""The IMU as a factor of the smoother. A gyro alone, or on a planar robot, measures only the rotation."""

import math
from typing import NamedTuple

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.factors.imu import (
    GRAVITY,
    Gravity,
    ImuBias,
    ImuGravityFactor,
    ImuNoise,
    PreintegratedImu,
    Velocity,
    imu_intervals,
    preintegrate,
)
from lsq_ros.factors.motion import Gyroscope
from lsq_ros.geometry import se3, se3_matrix, so3
from lsq_ros.slam.frontend.smoother.samples import Samples
from lsq_ros.slam.frontend.smoother.window import Timing, Window
from lsq_ros.slam.scans import ImuMeasurement
from lsq_ros.solver import Kernel
from lsq_ros.support.arrays import Floats

STANDARD_GRAVITY = -GRAVITY[2]
# The biases of an uncalibrated MEMS IMU: m/s², then rad/s.
_BIAS_SIGMA = np.repeat([0.2, 0.02], 3)
# The first gravity is the mean specific force, which a start in motion tilts by up to this many radians.
_FIRST_TILT_SIGMA = 0.5
# Radians in a root second by which the local map may tilt against gravity as it drifts.
_TILT_WALK = 1e-4
# m/s: the first velocity is the twist's, which is a mean over the last step.
_FIRST_VELOCITY_SIGMA = 2.0
# A share of the rate. It covers the scale error of a MEMS gyro, and a mount that is some tenths of a degree off.
_GYRO_SCALE_SIGMA = 0.003
# Seconds without a sample after which the IMU no longer counts as having measured the motion.
_MAX_GAP = 0.25
_MAX_NOISE_SCALE = 1000.0
_KERNEL = Kernel("cauchy", 5.0)


class InertialStep(NamedTuple):
    """What the IMU says of one step. `full` is false if only its rotation counts."""

    preintegrated: PreintegratedImu
    bias: Floats
    full: bool

    @property
    def rotation(self) -> Floats:
        """The (3,) rotation vector, less the bias."""
        return so3.log(self.preintegrated.path[-1, 3:7])


class Inertial:
    """Keeps the IMU's samples, integrates them, and adds velocity, biases and gravity to the window.

    Attributes:
        samples: rows of the rate (3) and the specific force (3, zeros if there is none), along the base's axes.
        rate_gain: 3×3; multiplies the reported rate, to mend its units or its mount. `force_gain` likewise.
        noise_scale: what the stated noise has been learned to need.
    """

    def __init__(self, config: FrontendConfig) -> None:
        self.config = config
        self.samples = Samples(6)
        self.rate_gain: Floats = np.eye(3)
        self.force_gain: Floats = np.eye(3)
        self.noise_scale = 1.0
        self.use_force = False
        self._latest = ImuMeasurement(0, np.zeros(3))
        self._since_walk = 0.0

    def add(self, sample: ImuMeasurement) -> None:
        """Adds a sample, unless it is not finite."""
        row = (*sample.rate, *((0.0, 0.0, 0.0) if sample.force is None else sample.force))
        if math.isfinite(sum(row)):
            self.samples.append(sample.stamp, row)
            self._latest = sample

    def measure(self, window: Window, timing: Timing, planar: bool) -> InertialStep | None:
        """Preintegrates the step, if there are samples throughout."""
        if timing.irregular or timing.end <= timing.start or not self._covers(timing.start, timing.end):
            return None
        bias = window.value("imu bias") if "imu bias" in window else np.zeros(6)
        seconds, forces, rates = self._intervals(timing.start, timing.end, planar)
        noise = self._noise(timing, rates)
        return InertialStep(preintegrate(seconds, forces, rates, bias, noise), bias, self.use_force and not planar)

    def prepare(self, window: Window, imu: InertialStep | None) -> None:
        """Gives the newest state the variables that this step needs, and drops a velocity that it cannot carry on."""
        if imu is None or not imu.full:
            window.forget("velocity")
        if imu is None:
            return
        if "imu bias" not in window:
            window.start("imu bias", ImuBias, imu.bias, _BIAS_SIGMA)
        if not imu.full:
            return
        R_odom_base = window.T_odom_base[:3, :3]
        if "gravity" not in window:
            up = R_odom_base @ imu.preintegrated.path[-1, 7:10]
            window.start("gravity", Gravity, -STANDARD_GRAVITY * up / (np.linalg.norm(up) or 1.0), _FIRST_TILT_SIGMA)
        if "velocity" not in window:
            window.start("velocity", Velocity, R_odom_base @ window.value("twist")[:3], _FIRST_VELOCITY_SIGMA)

    def predict(self, window: Window, imu: InertialStep) -> tuple[Floats, Floats]:
        """The 4×4 pose and the (3,) velocity after a `full` step."""
        pose, velocity, gravity = map(window.value, ("pose", "velocity", "gravity"))
        pose, velocity = imu.preintegrated.predict(pose, velocity, None, gravity, self._T_base_imu)
        return se3_matrix.from_value(pose), velocity

    def add_factor(self, window: Window, before: int, imu: InertialStep, velocity: Floats | None) -> int:
        """Ties the newest pose to the one with the key `before`, and returns the factor's id."""
        pose = window.keys["pose"]
        duration = imu.preintegrated.duration
        due = self._since_walk >= 1.0  # Slow variables take their random step once a second, which saves time.
        if not imu.full:
            if due:
                walks = (self.config.accelerometer_bias_walk, self.config.gyro_bias_walk)
                window.walk("imu bias", np.repeat(walks, 3) * math.sqrt(self._since_walk))
            measurement = [*(imu.rotation + imu.bias[3:] * duration), duration]
            information = np.linalg.inv(imu.preintegrated.covariance[3:6, 3:6])
            keys = [before, pose, window.keys["imu bias"]]
            return window.graph.add_factor(Gyroscope(), keys, measurement, information, _KERNEL)
        if due:
            window.walk("gravity", _TILT_WALK * math.sqrt(self._since_walk))
        keys = [before, window.keys["velocity"], window.keys["imu bias"], pose]
        keys += [window.add("velocity", Velocity, velocity), window.add("imu bias", ImuBias, imu.bias)]
        factor = ImuGravityFactor(self._T_base_imu)
        motion = imu.preintegrated
        return window.graph.add_factor(
            factor, [*keys, window.keys["gravity"]], motion.measurement, motion.information, _KERNEL
        )

    def learn(self, chi2: float, seconds: float) -> None:
        """Takes the factor's posterior chi2. It is a few at most while the IMU agrees with the scans."""
        self._since_walk = (self._since_walk if self._since_walk < 1.0 else 0.0) + seconds
        ratio = min(chi2 / 4.0, 100.0)
        self.noise_scale = min(max(self.noise_scale * math.sqrt(0.95 + 0.05 * ratio), 1.0), _MAX_NOISE_SCALE)

    def distrust(self) -> None:
        """Takes note of a step that the scans overruled altogether."""
        self.noise_scale = min(self.noise_scale * 5.0, _MAX_NOISE_SCALE)

    def sweep_path(self, window: Window, stamps: tuple[int, int, int], planar: bool) -> tuple[Floats, Floats] | None:
        """The motion during a sweep, given its (first, middle, last) stamps, at whose middle the newest state is.

        Returns the (n,) seconds from the middle, and the (n, 7) poses of the base in its frame at the middle.
        """
        first, middle, last = stamps
        if not self._covers(first, last):
            return None
        bias = window.value("imu bias") if "imu bias" in window else np.zeros(6)
        seconds, forces, rates = self._intervals(first, last, planar)
        lever: Floats = np.zeros(3)
        velocity: Floats
        if "velocity" in window:
            R_base_odom = window.T_odom_base[:3, :3].T
            velocity = R_base_odom @ window.value("velocity")
            gravity = R_base_odom @ window.value("gravity")
            lever = np.array(self._T_base_imu[:3])
        else:  # The force that keeps the velocity constant in the body's frame.
            velocity = window.value("twist")[:3]
            gravity = np.zeros(3)
            forces = so3.cross(rates - bias[3:], velocity) + bias[:3]
        path = preintegrate(seconds, forces, rates, bias).path
        times = path[:, 10] - (middle - first) * 1e-9
        at_middle = np.array([np.interp(0.0, times, column) for column in path.T])
        to_middle = so3.inverse(so3.normalize(at_middle[3:7]))
        t = times[:, None]
        rotations = so3.compose(to_middle, path[:, 3:7])
        by_force = so3.rotate(to_middle, path[:, :3] - at_middle[:3] - t * at_middle[7:10])
        positions = by_force + t * velocity + t * t / 2 * gravity + lever - so3.rotate(rotations, lever)
        return times, np.concatenate([positions, rotations], axis=1)

    @property
    def _T_base_imu(self) -> tuple[float, ...]:
        position = self._latest.position
        return (*((0.0, 0.0, 0.0) if position is None else map(float, position)), *se3.IDENTITY[3:].tolist())

    def _covers(self, start: int, end: int) -> bool:
        if len(self.samples) < 2:
            return False
        first = self.samples.time_of(start)
        last = self.samples.time_of(end)
        times, _ = self.samples.around(first, last)
        gap = np.diff(times).max(initial=0.0)
        unmeasured = max(times[0] - first, 0.0) + max(last - times[-1], 0.0)
        return bool(gap < _MAX_GAP and unmeasured < min(max(2 * gap, 0.7 * (last - first)), _MAX_GAP))

    def _intervals(self, start: int, end: int, planar: bool) -> tuple[Floats, Floats, Floats]:
        first = self.samples.time_of(start)
        last = self.samples.time_of(end)
        times, rows = self.samples.around(first, last)
        seconds, forces, rates = imu_intervals(times, rows[:, 3:], rows[:, :3], first, last)
        rates = rates @ self.rate_gain.T
        if planar:
            rates[:, :2] = 0.0
        return seconds, forces @ self.force_gain.T, rates

    def _noise(self, timing: Timing, rates: Floats) -> ImuNoise:
        """The largest of the setting, what the messages state and the samples' own scatter, which shows vibration."""
        last = self.samples.time_of(timing.end)
        times, rows = self.samples.around(last - max(timing.seconds, 1.0), last)
        sample_seconds = (times[-1] - times[0]) / max(len(times) - 1, 1)
        # Third differences remove the motion, and multiply the variance of white noise by 20.
        scatter = np.square(np.diff(rows, 3, axis=0)).sum(axis=0) / (20 * max(len(rows) - 3, 1))
        stated = (self._latest.rate_sigma, self._latest.force_sigma)
        densities = []
        for setting, sigma, variances, gain in zip(
            (self.config.gyro_noise, self.config.accelerometer_noise),
            stated,
            (scatter[:3], scatter[3:]),
            (self.rate_gain, self.force_gain),
            strict=True,
        ):
            message = sigma * math.sqrt(sample_seconds)
            floor = message if setting / 3 < message < 10 * setting else setting
            densities.append(max(floor, math.sqrt(variances.mean() * sample_seconds * gain[0] @ gain[0])))
        # Beyond the newest sample the rate is held, and errs by the angular acceleration.
        held = max(last - times[-1] - sample_seconds, 0.0)
        turn_sigma = math.hypot(_GYRO_SCALE_SIGMA * abs(rates).max() * timing.seconds, 10.0 * held * held)
        gyro = math.hypot(densities[0], turn_sigma / math.sqrt(timing.seconds))
        walks = (self.config.accelerometer_bias_walk, self.config.gyro_bias_walk)
        return ImuNoise(densities[1] * self.noise_scale, gyro * self.noise_scale, *walks)
