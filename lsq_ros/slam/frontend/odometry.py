"""One trajectory's odometry: each sweep is forecast, registered, smoothed, and added to the local map."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import RegistrationResult
from lsq_ros.slam.frontend.checks.monitor import SensorMonitor
from lsq_ros.slam.frontend.keyframes import TrackedScan
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.preprocessing.timeline import Timeline
from lsq_ros.slam.frontend.result import Extrapolation
from lsq_ros.slam.frontend.smoother.forecast import Forecast
from lsq_ros.slam.frontend.smoother.smoother import Smoother
from lsq_ros.slam.frontend.smoother.wheels import AXES, WheelStep
from lsq_ros.slam.frontend.smoother.window import Timing
from lsq_ros.slam.frontend.tracking.tracker import Track, Tracker
from lsq_ros.slam.frontend.tracking.uncertainty import Uncertainty
from lsq_ros.slam.scans import Scan, WheelMeasurement
from lsq_ros.support.arrays import Floats

# Seconds after the last scan for which wheels and IMU alone still give odometry.
_MAX_EXTRAPOLATION = 5.0


class OdometryStep(NamedTuple):
    """What became of a sweep.

    Attributes:
        first: the trajectory's first scan, if this one gave the velocity to deskew it.
        lost: why the scan does not fit the local map, or "".
        wheel_step: the (6,) motion since the last sweep by the wheels, if they told.
        skipped: the scan came too early to be used, and its pose is a prediction.
        upkeep: updates the local map and checks the sensors. Call it before the next step; the pose need not wait.
    """

    scan: TrackedScan
    twist: Floats
    twist_covariance: Floats
    registration: RegistrationResult | None = None
    first: TrackedScan | None = None
    lost: str = ""
    wheel_step: Floats | None = None
    skipped: bool = False
    upkeep: Callable[[], None] = lambda: None


class Odometer:
    """Starts at the identity with its first sweep. `counts` gets the `irregular_stamps`."""

    def __init__(
        self, config: FrontendConfig, smoother: Smoother, monitor: SensorMonitor, counts: Counter[str]
    ) -> None:
        self.timeline = Timeline()
        self.tracker = Tracker(config)
        self._smoother = smoother
        self._monitor = monitor
        self._counts = counts
        self._last: TrackedScan | None = None
        self._first: TrackedScan | None = None  # While it is still to be deskewed.
        self._sweep_velocity: Floats | None = None
        smoother.start(np.eye(4), np.zeros(6))
        smoother.wheels.restart()

    def step(
        self,
        scan: Scan,
        sweep: Sweep,
        T_base_sensor: Floats,
        T_wheel_base: Floats | None,
        located: RegistrationResult | None,
    ) -> OdometryStep:
        """Takes a scan's sweep. `located` is its registration, for a scan that needs no local map."""
        smoother = self._smoother
        if self._first is not None and sweep.frame != self._first.sweep.frame and self._waits_for_second(scan.stamp):
            return self._passed_over(scan, sweep, T_base_sensor)
        timing, sweep, out_of_order = self.timeline.advance(scan.stamp, sweep)
        self._counts["irregular_stamps"] += out_of_order
        if T_wheel_base is not None and not smoother.wheels.streamed:
            smoother.wheels.add(WheelMeasurement(scan.stamp, T_wheel_base), streamed=False)
        self._monitor.before_scan(timing.end + round(sweep.duration * 5e8))
        if self._last is None:
            return self._begin(scan, sweep, T_base_sensor, T_wheel_base, located, timing)

        reported = smoother.wheels.measure(timing, sweep.middle, T_wheel_base)
        wheels = None if reported is None or smoother.is_jump(reported, timing) else reported
        first = self._deskew_first(timing, sweep, wheels) if self._first is not None else None

        forecast = smoother.forecast(timing, sweep, wheels, use_imu=True)
        if located is None:
            track = self.tracker.track(forecast, partial(smoother.forecast, timing, sweep, None, use_imu=False))
        else:
            track = Track(forecast, forecast.velocity, located, located, surprising=True)
        estimate = smoother.update(track.forecast, track.measurement, track.surprising, overruled=forecast)
        smoother.slide(registered=track.measurement is not None)
        smoother.wheels.advance(wheels, timing, sweep.middle, T_wheel_base)

        sweep = track.forecast.sweep or sweep
        T_odom_base = estimate.T_odom_base @ self._T_middle_stamp(track, sweep, estimate.twist)
        uncertainty = Uncertainty.of(track, estimate)
        state = (sweep, estimate.T_odom_base, track.velocity, uncertainty)
        self._last = TrackedScan(scan.stamp, scan.sensor, T_odom_base, T_base_sensor, *state)
        twist = (estimate.twist, estimate.twist_covariance)

        def upkeep() -> None:
            if located is None:
                self.tracker.update_map(track, estimate.T_odom_base)
            registration = None if track.lost else track.registration
            self._monitor.after_scan(timing, registration, reported, wheels is not reported)

        return OdometryStep(self._last, *twist, track.registration, first, track.lost, _as_twist(wheels), upkeep=upkeep)

    def predict(self, stamp: int, T_wheel_base: Floats | None) -> Forecast:
        """The state at a stamp at which there is no sweep. Changes nothing."""
        timing = self.timeline.until(stamp)
        wheels = self._smoother.wheels.measure(timing, 0.0, T_wheel_base) if self._last else None
        wheels = None if wheels is None or self._smoother.is_jump(wheels, timing) else wheels
        planar = self._last is not None and self._last.sweep.planar
        return self._smoother.forecast(timing, None, wheels, use_imu=self._last is not None, planar=planar)

    def extrapolate(self, after: int) -> Extrapolation | None:
        """The pose at the newest sample of the IMU or the wheels, if that is later than the state and `after`."""
        wheels = self._smoother.wheels
        streams = [self._smoother.inertial.samples, *[wheels.samples] * wheels.streamed]
        stamps = [samples.newest_stamp for samples in streams if len(samples)]
        stamps = [stamp for stamp in stamps if 1e6 < stamp - self.timeline.stamp < _MAX_EXTRAPOLATION * 1e9]
        if self._last is None or max(stamps, default=after) <= after:
            return None
        moved = self._smoother.extrapolate(self.timeline.until(max(stamps)), self._last.sweep.planar)
        return None if moved is None else Extrapolation(max(stamps), *moved)

    def _begin(
        self,
        scan: Scan,
        sweep: Sweep,
        T_base_sensor: Floats,
        T_wheel_base: Floats | None,
        located: RegistrationResult | None,
        timing: Timing,
    ) -> OdometryStep:
        smoother = self._smoother
        sweep = smoother.deskew(sweep, timing.end, smoother.window)
        T_odom_base = np.eye(4) if located is None else located.T_fixed_moving
        T_odom_middle = T_odom_base @ se3_matrix.inverse(sweep.T_middle_stamp)
        smoother.start(T_odom_middle, np.zeros(6))
        smoother.wheels.advance(None, timing, sweep.middle, T_wheel_base)
        if located is None:
            self.tracker.restart(sweep, T_odom_middle, np.zeros(6))
        state = (sweep, T_odom_middle, np.zeros(6), Uncertainty.certain())
        self._last = TrackedScan(scan.stamp, scan.sensor, T_odom_base, T_base_sensor, *state)
        self._first = self._last if sweep.skewed else None
        return OdometryStep(self._last, np.zeros(6), smoother.window.covariance("twist"), located)

    def _waits_for_second(self, stamp: int) -> bool:
        """Whether the first sensor's second scan may still come. Other sensors' scans cannot deskew its first."""
        return abs(stamp - self.timeline.stamp) < 0.5e9

    def _passed_over(self, scan: Scan, sweep: Sweep, T_base_sensor: Floats) -> OdometryStep:
        forecast = self.predict(scan.stamp, None)
        uncertainty = Uncertainty(forecast.covariance, np.zeros((6, 6)), np.eye(6))
        T = forecast.T_odom_base
        frame = TrackedScan(scan.stamp, scan.sensor, T, T_base_sensor, sweep, T, np.zeros(6), uncertainty)
        return OdometryStep(frame, forecast.velocity, forecast.window.covariance("twist"), skipped=True)

    def _deskew_first(self, timing: Timing, second: Sweep, wheels: WheelStep | None) -> TrackedScan:
        """The first two sweeps are skewed alike, so aligning them as they are gives the velocity that deskews both."""
        smoother = self._smoother
        first = self._first
        assert first is not None
        self._first = None
        as_first = replace(smoother.deskew(second, timing.end, smoother.window), times=None)
        track = self.tracker.locate(
            smoother.forecast(timing, as_first, wheels, use_imu=True),
            partial(smoother.forecast, timing, as_first, None, use_imu=False),
        )
        T_odom_second = track.forecast.T_odom_base
        if (result := track.measurement) is not None:
            T_odom_second = se3_matrix.reset_along(result.T_fixed_moving, T_odom_second, result.null_space_projector)
        twist = se3_matrix.local_coordinates(first.T_odom_middle, T_odom_second) / timing.seconds
        # A gyro has already taken the rotation out of the first sweep.
        velocity = twist * np.repeat([1.0, not first.sweep.by_imu], 3)
        T_odom_middle = first.T_odom_middle @ se3_matrix.exp(velocity * first.sweep.middle)
        smoother.start(T_odom_middle, twist)
        self.tracker.restart(first.sweep, T_odom_middle, velocity)
        self._sweep_velocity = velocity
        return replace(first, T_odom_middle=T_odom_middle, velocity=velocity)

    def _T_middle_stamp(self, track: Track, sweep: Sweep, twist: Floats) -> Floats:
        """From a sweep's middle back to its stamp. `twist` is the mean since the last sweep's middle."""
        timing = track.forecast.timing
        back = -sweep.middle * track.velocity
        steady = not (timing.sigma or sweep.by_imu or timing.seconds < 0.6 * timing.period)
        if steady and sweep.times is not None and self._sweep_velocity is not None:
            # Along the parabola through the last two sweeps, each of whose poses is a mean over its times.
            acceleration = (track.velocity - self._sweep_velocity) / timing.seconds
            bend = sweep.middle * (sweep.middle - timing.seconds) - float(sweep.times[sweep.sample].var())
            back = acceleration * (bend / 2) - twist * sweep.middle
        self._sweep_velocity = None if track.lost or timing.irregular or sweep.by_imu else track.velocity
        return se3_matrix.exp(back) @ sweep.T_middle_stamp


def _as_twist(wheels: WheelStep | None) -> Floats | None:
    if wheels is None:
        return None
    twist = np.zeros(6)
    twist[AXES] = wheels.step
    return twist
