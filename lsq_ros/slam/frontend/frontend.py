"""The front-end: one algorithm for every sensor."""

import time
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from lsq_ros.config import Config
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.keyframes import NO_KEYFRAME, KeyframeChain, NewKeyframe, TrackedScan
from lsq_ros.slam.frontend.preprocessing.clock import Interval, ScanClock
from lsq_ros.slam.frontend.preprocessing.preprocessor import Preprocessor
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.result import FrontendResult
from lsq_ros.slam.frontend.tracking.pixels import track_pixels
from lsq_ros.slam.frontend.tracking.prediction import MotionModel
from lsq_ros.slam.frontend.tracking.sweep_factor import Prediction
from lsq_ros.slam.frontend.tracking.tracker import Track, Tracker
from lsq_ros.slam.frontend.tracking.uncertainty import Uncertainty
from lsq_ros.slam.records import new_trajectory_id
from lsq_ros.slam.scans import PixelScan, Scan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError


class Frontend:
    """Turns the scans of one sensor into odometry, keyframes and constraints. Not thread-safe.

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
        self._motion = MotionModel()
        self._start(new_trajectory_id() if trajectory is None else trajectory)

    def process(
        self, scan: Scan, T_base_sensor: Floats | None = None, T_wheel_base: Floats | None = None
    ) -> FrontendResult:
        """Tracks a scan, given its mount and the wheel odometry at its stamp. A bad scan is refused, not raised."""
        started = time.perf_counter()
        T_base_sensor = _mount(T_base_sensor)
        T_wheel_base = _finite(T_wheel_base)
        try:
            sweep, track = self._prepare(scan, T_base_sensor)
        except InputError as error:
            return self._refuse(scan.stamp, T_wheel_base, str(error), started)

        new = self._next_trajectory() if self._clock.jumped_back(scan.stamp, self._config.clock_jump) else NO_KEYFRAME
        interval = self._clock.interval(scan.stamp, sweep.duration)
        self._clock.tick(interval)
        self.counts["irregular_stamps"] += interval.stamped <= 0
        if self._last and not self._keyframes.latest:
            new = self._add_first_keyframe(self._last, sweep, self._motion.predict(interval, T_wheel_base, sweep))

        prediction = self._motion.predict(interval, T_wheel_base, sweep)
        track = track or self._tracker.track(sweep, prediction)
        uncertainty = Uncertainty.of(track, sweep, prediction)
        T_odom_base = self._motion.update(interval, T_wheel_base, sweep, track, uncertainty.blind)

        frame = TrackedScan(scan.stamp, scan.sensor, T_odom_base, T_base_sensor, sweep, track, uncertainty)
        self._keyframes.advance(uncertainty)
        if not track.lost:
            self._last = frame
            if new is NO_KEYFRAME and self._keyframes.is_due(frame, self._config):
                new = self._keyframes.add(frame)
        return self._report(frame, interval, new, started)

    def add_gyro(self, stamp: int, rate_in_base: Floats) -> None:
        """Takes a rate of turn in radians a second, to predict the rotation of the scans that follow."""
        self._motion.add_gyro(stamp, rate_in_base)

    def reconfigure(self, config: Config) -> None:
        """Takes new settings from the next scan on, and keeps the trajectory."""
        resized = config.frontend.voxel_size not in (0.0, self._config.voxel_size)
        self._config = config.frontend
        self._tracker.reconfigure(self._config)
        if resized and self._last:
            sweep = self._preprocessor.resized(self._last.sweep, self._config.voxel_size)
            self._tracker.restart(sweep, self._last.track.T_odom_base, self._last.track.velocity)

    def finish(self) -> FrontendResult | None:
        """Makes the last tracked scan a keyframe and returns its result again; None if it already is one."""
        latest = self._keyframes.latest
        result = self._last_result
        if self._last is None or result is None or (latest and latest.stamp >= self._last.stamp):
            return None
        keyframe, constraints = self._keyframes.add(self._last)
        reference = self._reference(result.T_odom_base)
        return replace(result, keyframe=keyframe, constraints=constraints, **reference)

    def _start(self, trajectory: int) -> None:
        self._clock, self._tracker = ScanClock(), Tracker(self._config)
        self._keyframes = KeyframeChain(trajectory, self._robot)
        self._motion.restart()
        self._last = self._last_result = None

    def _next_trajectory(self) -> NewKeyframe:
        """Returns the old one's first keyframe if that is still owed."""
        owed = self._keyframes.add(self._last) if self._last and not self._keyframes.latest else NO_KEYFRAME
        self.counts["clock_jumps"] += 1
        self._start(self._keyframes.trajectory + 1)
        return owed

    def _prepare(self, scan: Scan, T_base_sensor: Floats) -> tuple[Sweep, Track | None]:
        """The sweep; and for pixels, which give their pose outright, its track."""
        if self._last and scan.sensor != self._last.sensor:
            raise InputError(f"This front-end tracks {self._last.sensor} scans. Start another for {scan.sensor}.")
        if not se3_matrix.is_rigid(T_base_sensor):
            raise InputError("The sensor's mount is not a rigid transform. Check what tf publishes for it.")
        if isinstance(scan, PixelScan):
            return track_pixels(scan, T_base_sensor)
        return self._preprocessor.prepare(scan, T_base_sensor, self._config), None

    def _add_first_keyframe(self, first: TrackedScan, second: Sweep, prediction: Prediction) -> NewKeyframe:
        """The first two sweeps are skewed alike, so aligning them as they are gives the velocity to deskew both."""
        if first.sweep.times is None:
            return self._keyframes.add(first)
        T_first_second = self._tracker.locate(replace(second, times=None), prediction).T_odom_base
        track = self._motion.begin_at(se3_matrix.log(T_first_second) / prediction.interval)
        self._tracker.restart(first.sweep, track.T_odom_base, track.velocity)
        return self._keyframes.add(replace(first, track=track))

    def _reference(self, T_odom_base: Floats) -> dict[str, Any]:
        latest = self._keyframes.latest
        return {
            "reference_key": self._keyframes.key if self._last else None,
            "T_reference_base": se3_matrix.inverse(latest.T_odom_base) @ T_odom_base if latest else T_odom_base,
        }

    def _refuse(self, stamp: int, T_wheel_base: Floats | None, reason: str, started: float) -> FrontendResult:
        """Changes nothing, so the next scan is predicted across the gap."""
        interval = self._clock.interval(stamp)
        prediction = self._motion.predict(interval, T_wheel_base)
        covariance = np.diag(prediction.pose_sigma**2)
        self.counts["refused"] += 1
        return FrontendResult(
            stamp=stamp,
            status="refused",
            reason=reason,
            T_odom_base=prediction.T_odom_base,
            covariance=covariance + self._keyframes.unseen_covariance,
            twist=prediction.velocity,
            twist_covariance=covariance / interval.likely**2,
            degenerate_directions=np.eye(6),
            keyframe=None,
            constraints=[],
            registration=None,
            seconds=time.perf_counter() - started,
            **self._reference(prediction.T_odom_base),
        )

    def _report(self, frame: TrackedScan, interval: Interval, new: NewKeyframe, started: float) -> FrontendResult:
        track = frame.track
        uncertainty = frame.uncertainty
        unseen = len(uncertainty.directions)
        result = FrontendResult(
            stamp=frame.stamp,
            status="lost" if track.lost else "degenerate" if unseen else "tracking",
            reason=track.lost or (f"The scene leaves {unseen} direction(s) to the prediction." if unseen else ""),
            T_odom_base=frame.T_odom_base,
            covariance=uncertainty.seen + (uncertainty.unseen if new[0] else self._keyframes.unseen_covariance),
            twist=self._motion.velocity,
            twist_covariance=(2 * uncertainty.seen + uncertainty.unseen) / interval.likely**2,
            degenerate_directions=uncertainty.directions,
            keyframe=new[0],
            constraints=list(new[1]),
            registration=track.registration,
            seconds=time.perf_counter() - started,
            **self._reference(frame.T_odom_base),
        )
        self.counts[result.status] += 1
        if not track.lost:
            self._last_result = result
        return result


def _mount(T_base_sensor: Floats | None) -> Floats:
    return np.eye(4) if T_base_sensor is None else np.array(T_base_sensor, np.float64, order="C")


def _finite(T_wheel_base: Floats | None) -> Floats | None:
    return np.array(T_wheel_base, np.float64) if T_wheel_base is not None and np.isfinite(T_wheel_base).all() else None
