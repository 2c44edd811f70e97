"""Wheel odometry as a factor of the smoother, with its calibration and its noise learned from the scans."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.factors.motion import WheelCalibration, WheelJitter, WheelOdometry
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.smoother.samples import Samples
from lsq_ros.slam.frontend.smoother.window import Timing, Window
from lsq_ros.slam.scans import WheelMeasurement
from lsq_ros.solver import Kernel
from lsq_ros.support.arrays import Floats

AXES = se3_matrix.twist_axes(planar=True)
# Of the four parts of `WheelCalibration`, for a robot that was measured with a ruler.
_CALIBRATION_SIGMA = np.array([0.03, 0.05, 0.007, 0.05])
# The calibration changes with load and floor: by this share of `_CALIBRATION_SIGMA` in a root metre.
_CALIBRATION_WALK = 0.01
# Metres and radians: about one encoder tick. It is all the noise of a robot that stands still.
_TICK = 5e-4
# Seconds by which a pose may be mistimed, and the share of that jitter that shows on the other axes.
_TIMING_SIGMA = 0.01
_CROSS_JITTER = 0.3
# The learned noise stays within these multiples of the stated one.
_NOISE_SCALE_LIMITS = (0.3, 100.0)
_JITTER_SCALE_LIMITS = (0.2, 20.0)
# The noise is learned over legs of this many metres or radians, along which it outgrows the jitter.
_LEG = 1.0
# The weight of one step or leg in what is learned, and the most that its variance counts, against the expected one.
_LEARNING_RATE = 0.1
_MAX_VARIANCE_RATIO = 9.0
# A step is a slip if it is this many standard deviations off. The next step's noise gains that much, which then fades.
_SLIP_SIGMAS = 4.0
_SLIP_DECAY = 0.7
# m/s: no wheeled robot is faster.
MAX_SPEED = 70.0
# Seconds across which a stream is interpolated, and beyond its end extrapolated.
_MAX_GAP = 2.0
_MAX_EXTRAPOLATION = 0.25
# Slip makes the errors heavy-tailed.
_KERNEL = Kernel("cauchy", 3.0)
_FACTOR_VARIABLES = ("last pose", "pose", "wheel calibration", "last wheel jitter", "wheel jitter")


class WheelStep(NamedTuple):
    """What the wheels say of one step. Each vector is (forward, sideways, turn), in metres and radians.

    Attributes:
        reported: the step as it came, and `step` that with the mount and the units corrected.
        sigma: the standard deviation of the error that it adds for good, and `jitter` that of its end's timing.
        overshoot: the part of the step that lies beyond the scan's stamp, where that had to be extrapolated.
    """

    reported: Floats
    step: Floats
    sigma: Floats
    jitter: Floats
    overshoot: Floats


class WheelModel:
    """Takes the wheels' poses as a stream, or else with each scan.

    Attributes:
        samples: the stream, as (x, y, heading), with the heading unwrapped.
        gain: multiplies the reported (forward + i · sideways): its angle mends a mount, and its size the units.
        turn_gain: multiplies the reported turn. If it is negative, sideways is mirrored too.
        noise_scale: what the stated noise has been learned to need, for each axis. `jitter_scale` likewise.
        doubted: the axes that only a few points fixed in the last scan. Those must not calibrate the wheels.
    """

    def __init__(self, config: FrontendConfig) -> None:
        self.config = config
        self.samples = Samples(3)
        self.streamed = False
        self.gain = 1.0 + 0j
        self.turn_gain = 1.0
        self.noise_scale: Floats = np.ones(3)
        self.jitter_scale: Floats = np.ones(3)
        self.doubted = np.zeros(3, bool)
        self._stated_sigma = (0.0, 0.0)
        self.restart()

    def restart(self) -> None:
        """Forgets the last scan."""
        self._T_wheel_base: Floats | None = None
        self._last: WheelStep | None = None
        self._last_rate: Floats | None = None
        self._middle = 0.0
        self._slip: Floats = np.zeros(3)
        self._since_walk = 0.0
        self._leg = np.zeros((3, 3))  # The sums of the steps' sizes, residuals and variances.

    def add(self, measurement: WheelMeasurement, streamed: bool = True) -> None:
        """Adds a pose to the stream. One that came with a scan is kept too, in case its clock is behind."""
        self.streamed |= streamed
        T = measurement.T_wheel_base
        heading = math.atan2(T[1, 0], T[0, 0])
        if len(self.samples):
            last = self.samples.rows[-1, 2]
            heading = last + math.remainder(heading - last, math.tau)
        if math.isfinite(heading + T[0, 3] + T[1, 3]):
            self.samples.append(measurement.stamp, (T[0, 3], T[1, 3], heading))
            self._stated_sigma = (measurement.speed_sigma, measurement.turn_sigma)

    def measure(self, timing: Timing, middle: float, T_wheel_base: Floats | None) -> WheelStep | None:
        """The step to a sweep's middle, `middle` seconds after the stamp at which the wheels were at `T_wheel_base`."""
        overshoot = np.zeros(3)
        extrapolated = 0.0
        if self.streamed or self.samples.clock_offset:
            if (reported := self.reported_between(timing.start, timing.end)) is None:
                return None
        elif T_wheel_base is not None and self._T_wheel_base is not None:
            reported = se3_matrix.local_coordinates(self._T_wheel_base, T_wheel_base)[AXES]
            rate = reported / max(timing.seconds - middle + self._middle, timing.period / 2)
            overshoot = rate * middle
            reported = reported + overshoot - (rate * self._middle if self._last is None else self._last.overshoot)
            extrapolated = middle
        else:
            return None
        step = self.corrected(reported)
        variance = self._stated_variance(step, timing.seconds) * self.noise_scale**2 + self._slip**2
        rate = step / max(timing.seconds, timing.period / 2)
        last_rate = rate if self._last_rate is None else self._last_rate
        # A late pose shortens this step and lengthens the next, so the faster of two tells the speed.
        speeds = np.maximum(abs(rate), abs(last_rate))
        jitter = (speeds + _CROSS_JITTER * speeds.max()) * _TIMING_SIGMA * self.jitter_scale
        jitter = np.hypot(jitter, (rate - last_rate) * extrapolated) + _TICK
        return WheelStep(reported, step, np.sqrt(variance), jitter, overshoot)

    def reported_between(self, start: int, end: int) -> Floats | None:
        """The stream's (forward, sideways, turn) from one stamp of the scans' clock to another, if it has both."""
        before = self._pose_at(self.samples.time_of(start))
        after = self._pose_at(self.samples.time_of(end))
        if before is None or after is None:
            return None
        turn = after[2] - before[2]
        chord = complex(*(after - before)[:2]) * cmath.exp(-1j * (before[2] + turn / 2))
        arc = chord / np.sinc(min(abs(turn), math.pi) / math.tau)
        return np.array([arc.real, arc.imag, turn])

    def corrected(self, reported: Floats) -> Floats:
        """A step with the gains applied."""
        way = self.gain * complex(reported[0], reported[1] * math.copysign(1.0, self.turn_gain))
        return np.array([way.real, way.imag, self.turn_gain * reported[2]])

    def calibrated(self, window: Window, step: Floats) -> Floats:
        """A corrected step with the window's calibration applied."""
        if "wheel calibration" not in window:
            return step
        scale, turn_scale, drift, lever = window.value("wheel calibration").tolist()
        forward = step[0] / (1 + scale)
        turn = (step[2] - drift * forward) / (1 + turn_scale)
        return np.array([forward, (step[1] - lever * turn) / (1 + scale), turn])

    def add_factor(self, window: Window, wheels: WheelStep) -> None:
        """Ties the newest pose to the last."""
        if "wheel calibration" not in window:
            window.start("wheel calibration", WheelCalibration, np.zeros(4), _CALIBRATION_SIGMA)
        elif self._since_walk >= 1.0:
            window.walk("wheel calibration", _CALIBRATION_SIGMA * _CALIBRATION_WALK * math.sqrt(self._since_walk))
        if "wheel jitter" not in window:
            window.start("wheel jitter", WheelJitter, np.zeros(3), wheels.jitter)
        window.keys["last wheel jitter"] = window.keys["wheel jitter"]
        window.start("wheel jitter", WheelJitter, np.zeros(3), wheels.jitter)
        keys = [window.keys[name] for name in _FACTOR_VARIABLES]
        measurement = np.concatenate([wheels.step, (abs(wheels.step) > 2 * wheels.sigma) & ~self.doubted])
        window.graph.add_factor(WheelOdometry(), keys, measurement, np.diag(wheels.sigma**-2), _KERNEL)

    def advance(self, wheels: WheelStep | None, timing: Timing, middle: float, T_wheel_base: Floats | None) -> None:
        """Moves on to the new state. `wheels` is None if no step could be believed."""
        self._T_wheel_base = T_wheel_base
        self._middle = middle
        self._last = wheels
        self._last_rate = (
            None if wheels is None or timing.sigma else wheels.step / max(timing.seconds, timing.period / 2)
        )
        if wheels is not None:
            self._since_walk = (self._since_walk if self._since_walk < 1.0 else 0.0) + math.hypot(*wheels.step[:2])

    def learn(self, window: Window, wheels: WheelStep, fixed: Any) -> None:
        """Expectation-maximisation on both noises, from the solved window. `fixed` masks the axes that a scan fixed."""
        poses = (se3_matrix.from_value(window.value(name)) for name in ("last pose", "pose"))
        step = se3_matrix.local_coordinates(*poses)[AXES]
        size = np.maximum(abs(step), abs(wheels.step))
        residual = step - self.calibrated(window, wheels.step)
        # A slip lasts. Once a scan has shown one, even weak scans are believed until they agree with the wheels again.
        usual = np.sqrt(np.maximum(wheels.sigma**2 - self._slip**2, 0.0) + 2 * wheels.jitter**2)
        slipping = (abs(residual) > _SLIP_SIGMAS * usual) & (fixed | (self._slip > usual))
        self._slip = np.where(slipping, abs(residual), _SLIP_DECAY * self._slip)
        if size.max() < 4 * _TICK or not fixed.any():
            return
        if self._last is not None:  # The last pose's jitter has now been seen from both sides.
            square = window.value("last wheel jitter") ** 2 + window.covariance("last wheel jitter").diagonal()
            ratio = np.where(fixed, square / self._last.jitter**2, 1.0)
            self.jitter_scale = _learned(self.jitter_scale, ratio, _JITTER_SCALE_LIMITS)
        self._leg += [size, np.where(fixed, residual, np.nan), wheels.sigma**2]
        size, residual, variance = self._leg
        if size.max() >= _LEG:
            expected = variance + 2 * wheels.jitter**2
            ratio = np.nan_to_num(1.0 + variance / expected * (residual**2 / expected - 1.0), nan=1.0)
            self.noise_scale = _learned(self.noise_scale, ratio, _NOISE_SCALE_LIMITS)
            self._leg = np.zeros((3, 3))

    def distrust(self) -> None:
        """Takes note of a step that the scans overruled altogether."""
        self.noise_scale = np.minimum(self.noise_scale * 1.5, _NOISE_SCALE_LIMITS[1])

    def _stated_variance(self, step: Floats, seconds: float) -> Floats:
        metres = math.hypot(step[0], step[1])
        radians = abs(step[2])
        # A turn on the spot scrubs the wheels about as much as driving a fifth of a metre for each radian.
        linear = self.config.wheel_noise**2 * (metres + 0.2 * radians)
        angular = self.config.wheel_turn_noise**2 * (metres + radians)
        if self.streamed and len(self.samples) > 1:
            sample_seconds = self.samples.times[-1] - self.samples.times[-2]
            linear, angular = (
                _plausible(sigma**2 * seconds * sample_seconds, usual)
                for sigma, usual in zip(self._stated_sigma, (linear, angular), strict=True)
            )
        return np.array([linear, linear, angular]) + _TICK**2

    def _pose_at(self, time: float) -> Floats | None:
        times = self.samples.times
        if len(times) < 2 or not times[0] <= time <= times[-1] + _MAX_EXTRAPOLATION:
            return None
        after = min(max(int(times.searchsorted(time)), 1), len(times) - 1)
        # Extrapolation takes a long baseline, because two samples in a burst would give any speed.
        before = after - 1 if time <= times[-1] else max(int(times.searchsorted(2 * times[-1] - time)) - 1, 0)
        if times[after] - times[before] > _MAX_GAP:
            return None
        rows = self.samples.rows
        if math.dist(rows[before, :2], rows[after, :2]) * abs(self.gain) > MAX_SPEED * (times[after] - times[before]):
            return rows[before if time < times[after] else after]  # A jump is kept whole, so that it shows as one.
        return rows[before] + (rows[after] - rows[before]) * ((time - times[before]) / (times[after] - times[before]))


def _learned(scale: Floats, variance_ratio: Floats, limits: tuple[float, float]) -> Floats:
    change = _LEARNING_RATE * (np.minimum(variance_ratio, _MAX_VARIANCE_RATIO) - 1.0)
    return np.clip(scale * np.sqrt(1.0 + change), *limits)


def _plausible(stated: float, usual: float) -> float:
    """Drivers often state zeros or placeholders, so a variance counts only within a factor 3 in sigma of the usual."""
    return stated if usual / 9 < stated < usual * 9 else usual
