"""The front-end: one algorithm for every sensor."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lsq_ros.config import Config
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import RegistrationResult
from lsq_ros.slam.frontend.checks.finding import Finding
from lsq_ros.slam.frontend.checks.monitor import SensorMonitor
from lsq_ros.slam.frontend.keyframes import NO_KEYFRAME, KeyframeChain, NewKeyframe, TrackedScan
from lsq_ros.slam.frontend.landmarks import LandmarkFeed
from lsq_ros.slam.frontend.odometry import Odometer, OdometryStep
from lsq_ros.slam.frontend.preprocessing.preprocessor import Preprocessor
from lsq_ros.slam.frontend.preprocessing.self_mask import SelfMask
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.result import Extrapolation, FrontendResult
from lsq_ros.slam.frontend.smoother.smoother import Smoother
from lsq_ros.slam.frontend.tracking.pixels import locate_pixels
from lsq_ros.slam.records import Keyframe, Observation, new_trajectory_id
from lsq_ros.slam.scans import ImuMeasurement, PixelScan, Scan, WheelMeasurement
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

# The robot's own body is reported once it hides this share of a scan.
_MIN_REPORTED_BODY = 0.02
# The tilt goes to the back-end once it is known to this many radians, and counts as no better than the second.
# Its errors hardly change from one keyframe to the next, so they do not average out.
_MAX_TILT_SIGMA = 0.05
_MIN_TILT_SIGMA = 0.005


class Frontend:
    """Turns scans, wheel odometry and IMU samples into odometry, keyframes and constraints. Not thread-safe.

    The scans may come from several sensors of one kind, which are told apart by their frames.

    Args:
        trajectory: the id of the first trajectory, by default a random one. A clock that jumps back starts the next.
        robot: the name that keyframes carry.

    Attributes:
        counts: scans by status, `irregular_stamps` (repeated or swapped) and `clock_jumps`.
    """

    # The last scan that was tracked, and its result.
    _last: TrackedScan | None
    _last_result: FrontendResult | None

    def __init__(self, config: Config, trajectory: int | None = None, robot: str = "") -> None:
        self._config = config.frontend
        self._robot = robot
        self.counts: Counter[str] = Counter()
        self._preprocessor = Preprocessor()
        self._masks: defaultdict[str, SelfMask] = defaultdict(SelfMask)
        self._smoother = Smoother(self._config)
        self._landmarks = LandmarkFeed(config, robot)
        self._monitor = SensorMonitor(self._smoother)
        self._start(new_trajectory_id() if trajectory is None else trajectory)

    def process(
        self,
        scan: Scan,
        T_base_sensor: Floats | None = None,
        T_wheel_base: Floats | None = None,
        *,
        on_pose: Callable[[FrontendResult], None] = lambda result: None,
    ) -> FrontendResult:
        """Tracks a scan, given its 4×4 mount and the wheel odometry at its stamp. A bad scan is refused, not raised.

        Unless the scan is refused, `on_pose` gets the result sooner: before the local map, the mask and the checks.
        """
        started = time.perf_counter()
        T_base_sensor = _mount(T_base_sensor)
        T_wheel_base = _finite(T_wheel_base)
        jumped_back = self._odometer.timeline.jumped_back(scan.frame, scan.stamp, self._config.clock_jump)
        try:
            whole, sweep, located = self._prepare(scan, T_base_sensor, jumped_back)
        except InputError as error:
            return self._refuse(scan.stamp, T_wheel_base, str(error), started)
        new = self._next_trajectory() if jumped_back else NO_KEYFRAME

        self._smoother.landmarks.add(self._landmarks.points_for(scan, T_base_sensor, sweep.middle))
        step = self._odometer.step(scan, sweep, T_base_sensor, T_wheel_base, located)
        if step.first is not None:
            new = self._add_keyframe(step.first)
        self._keyframes.advance(step.scan)
        if not (step.lost or step.skipped):
            self._last = step.scan
            self._landmarks.keep_reflectors(scan.stamp, step.twist)
            if new is NO_KEYFRAME and self._keyframes.is_due(step.scan, self._config):
                new = self._add_keyframe(step.scan)
        result = self._report(step, new, started)

        try:
            on_pose(result)
        finally:
            started = time.perf_counter()
            step.upkeep()
            if not (step.lost or step.skipped):
                self._learn_mask(whole, step.scan, step.wheel_step)
        return replace(result, seconds=result.seconds + time.perf_counter() - started)

    def add_imu(self, sample: ImuMeasurement) -> None:
        """Takes an IMU's sample. Those up to the end of a sweep should come before its scan."""
        self._smoother.inertial.add(sample)

    def add_gyro(self, stamp: int, rate_in_base: Floats) -> None:
        """Takes a (3,) rate of turn in radians a second, from an IMU that has no accelerometer."""
        self.add_imu(ImuMeasurement(stamp, rate_in_base))

    def add_wheel_odometry(self, measurement: WheelMeasurement) -> None:
        """Takes wheel odometry as a stream, in place of `T_wheel_base`. Only then is every clock offset corrected."""
        self._smoother.wheels.add(measurement)

    def add_landmark(self, observation: Observation) -> None:
        """Takes an observation of a fixed landmark, and passes it on, numbered, in a later result's `observations`.

        A point or a pose with an id also corrects the odometry, if it comes within 0.6 s of the scan of its time.
        """
        self._landmarks.add(observation)

    def extrapolate(self, after: int = 0) -> Extrapolation | None:
        """The pose at the newest sample of the IMU or the wheels, if that is later than the last scan and `after`."""
        return self._odometer.extrapolate(after) if self._last else None

    @property
    def findings(self) -> list[Finding]:
        """What the sensors have shown to be wrong with each other."""
        return self._monitor.findings

    def reconfigure(self, config: Config) -> None:
        """Takes new settings from the next scan on, and keeps the trajectory."""
        resized = config.frontend.voxel_size not in (0.0, self._config.voxel_size)
        self._config = config.frontend
        self._landmarks.config = config
        self._smoother.reconfigure(self._config)
        self._odometer.tracker.reconfigure(self._config)
        if resized and self._last:
            sweep = self._preprocessor.resized(self._last.sweep, self._config.voxel_size)
            self._odometer.tracker.restart(sweep, self._last.T_odom_middle, self._last.velocity)

    def finish(self) -> FrontendResult | None:
        """Makes the last tracked scan a keyframe and returns its result again; None if it already is one."""
        latest = self._keyframes.latest
        result = self._last_result
        if self._last is None or result is None or (latest and latest.stamp >= self._last.stamp):
            return None
        keyframe, constraints = self._add_keyframe(self._last)
        reference = self._reference(result.T_odom_base)
        return replace(
            result, keyframe=keyframe, constraints=constraints, observations=self._observations(keyframe), **reference
        )

    def free_local_map(self) -> None:
        """Gives up the local map's memory, after the last scan."""
        self._odometer.tracker.forget_maps()

    def _start(self, trajectory: int) -> None:
        self._odometer = Odometer(self._config, self._smoother, self._monitor, self.counts)
        self._keyframes = KeyframeChain(trajectory, self._robot)
        self._last = None
        self._last_result = None

    def _next_trajectory(self) -> NewKeyframe:
        """Returns the old one's first keyframe if that is still owed."""
        owed = self._keyframes.add(self._last) if self._last and not self._keyframes.latest else NO_KEYFRAME
        self.counts["clock_jumps"] += 1
        self._start(self._keyframes.trajectory + 1)
        return owed

    def _prepare(
        self, scan: Scan, T_base_sensor: Floats, jumped_back: bool
    ) -> tuple[Sweep, Sweep, RegistrationResult | None]:
        """The sweep with and without the robot's own returns; and for pixels, which need no map, their registration."""
        if self._last and scan.sensor != self._last.sensor:
            raise InputError(f"This front-end tracks {self._last.sensor} scans. Start another for {scan.sensor}.")
        if not se3_matrix.is_rigid(T_base_sensor):
            raise InputError("The sensor's mount is not a rigid transform. Check what tf publishes for it.")
        if not jumped_back:
            self._odometer.timeline.check(scan.frame, scan.stamp)
        if isinstance(scan, PixelScan):
            sweep, located = locate_pixels(scan, T_base_sensor)
            return sweep, sweep, located
        sweep = self._preprocessor.prepare(scan, T_base_sensor, self._config)
        return sweep, self._masks[scan.frame].apply(sweep) if self._config.self_mask else sweep, None

    def _learn_mask(self, whole: Sweep, frame: TrackedScan, wheel_step: Floats | None) -> None:
        if not self._config.self_mask or frame.sensor == "pixels":
            return
        for name, mask in self._masks.items():
            mask.move(wheel_step)
            if name == whole.frame:
                mask.learn(whole, frame.T_odom_middle)
        if (share := self._masks[whole.frame].lasting_share) > _MIN_REPORTED_BODY:
            name = whole.frame or "the sensor"
            message = (
                f"{share:.0%} of the returns of {name} travel with the robot, as its own body does. They are masked."
            )
            self._monitor.report(Finding("own_body", whole.frame, frame.stamp, share, True, message))

    def _add_keyframe(self, frame: TrackedScan) -> NewKeyframe:
        keyframe, constraints = self._keyframes.add(frame)
        if (tilt := self._smoother.up_in_odom()) is not None and tilt[1] < _MAX_TILT_SIGMA:
            constraints.append(self._keyframes.gravity_constraint(tilt[0], max(tilt[1], _MIN_TILT_SIGMA)))
        return keyframe, constraints

    def _observations(self, keyframe: Keyframe | None) -> list[Observation]:
        return self._landmarks.take_observations(self._keyframes.trajectory, keyframe)

    def _reference(self, T_odom_base: Floats) -> dict[str, Any]:
        latest = self._keyframes.latest
        return {
            "reference_key": self._keyframes.key if self._last else None,
            "T_reference_base": se3_matrix.between(latest.T_odom_base, T_odom_base) if latest else T_odom_base,
        }

    def _refuse(self, stamp: int, T_wheel_base: Floats | None, reason: str, started: float) -> FrontendResult:
        """Changes nothing, so the next scan is predicted across the gap."""
        forecast = self._odometer.predict(stamp, T_wheel_base)
        self.counts["refused"] += 1
        return FrontendResult(
            stamp=stamp,
            status="refused",
            reason=reason,
            T_odom_base=forecast.T_odom_base,
            covariance=forecast.covariance + self._keyframes.carried_covariance,
            twist=forecast.velocity,
            twist_covariance=forecast.window.covariance("twist"),
            degenerate_directions=np.eye(6),
            keyframe=None,
            constraints=[],
            registration=None,
            seconds=time.perf_counter() - started,
            **self._reference(forecast.T_odom_base),
        )

    def _report(self, step: OdometryStep, new: NewKeyframe, started: float) -> FrontendResult:
        uncertainty = step.scan.uncertainty
        degenerate = len(uncertainty.directions)
        reason = f"The scene leaves {degenerate} direction(s) to the prediction." if degenerate else ""
        result = FrontendResult(
            stamp=step.scan.stamp,
            status="lost" if step.lost else "degenerate" if degenerate else "tracking",
            reason=step.lost or reason,
            T_odom_base=step.scan.T_odom_base,
            covariance=uncertainty.measured + (uncertainty.carried if new[0] else self._keyframes.carried_covariance),
            twist=step.twist,
            twist_covariance=step.twist_covariance,
            degenerate_directions=uncertainty.directions,
            keyframe=new[0],
            constraints=list(new[1]),
            observations=self._observations(new[0]),
            registration=step.registration,
            seconds=time.perf_counter() - started,
            **self._reference(step.scan.T_odom_base),
        )
        self.counts[result.status] += 1
        if not (step.lost or step.skipped):
            self._last_result = result
        return result


def _mount(T_base_sensor: Floats | None) -> Floats:
    return np.eye(4) if T_base_sensor is None else np.array(T_base_sensor, np.float64, order="C")


def _finite(T_wheel_base: Floats | None) -> Floats | None:
    return np.array(T_wheel_base, np.float64) if T_wheel_base is not None and np.isfinite(T_wheel_base).all() else None
