"""A front-end wired straight to a back-end, with a record of every scan."""

import logging
import re
from collections import Counter
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from lsq_ros.config import Config
from lsq_ros.evaluation.run import ScanRecord
from lsq_ros.io.known_landmarks import read_known_landmarks
from lsq_ros.io.sources import Measurement
from lsq_ros.io.static_maps import load_map
from lsq_ros.io.text import format_stamp
from lsq_ros.io.trajectories import Trajectory
from lsq_ros.slam.backend import Backend, BackendUpdate
from lsq_ros.slam.frontend import Frontend, FrontendResult
from lsq_ros.slam.records import Constraint, GnssFix, Observation, TagObservation, trajectory_of
from lsq_ros.slam.scans import DroppedScan, GyroMeasurement, ImuMeasurement, ReadyScan, WheelMeasurement
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

_ROBOT = ""
# Nodes draw their trajectory ids from here up. A replay counts from 0, so that its keys repeat from run to run.
_FIRST_RANDOM_ID = 1 << 20
# Distinct reasons for dropping input that are logged; the summary counts the rest.
_MAX_WARNED_REASONS = 10


class Pipeline:
    """Takes a source's events in order. Every keyframe is optimised before the next scan, so a replay repeats."""

    def __init__(self, config: Config, map_file: str | Path | None, T_map_start: Floats | None) -> None:
        self.localizing = config.backend.mode == "localization"
        if self.localizing and map_file is None:
            raise InputError("Localisation needs a map. Give a map.lsq, a map.yaml or a cloud file with --map.")
        self.config = config
        self.backend = Backend(config, sync=False)
        if config.backend.known_landmarks:
            self.backend.add_known_landmarks(read_known_landmarks(config.backend.known_landmarks))
        if map_file is not None:
            load_map(self.backend, map_file)
        used_ids = [
            *self.backend.trajectories(),
            *self.backend.senders("constraints"),
            *self.backend.senders("observations"),
        ]
        self._trajectory = 1 + max((number for number in used_ids if number < _FIRST_RANDOM_ID), default=-1)
        self.frontend = Frontend(config, self._trajectory, _ROBOT)
        self.frames: list[ScanRecord] = []
        self.accepted = 0
        self.localized = 0  # In localisation mode, the keyframes at which the robot was not lost.
        self.unlocated: dict[int, str] = {}  # The other keyframes, each "ambiguous" or "unlocated".
        self.T_base_sensor: Floats = np.eye(4)
        self.dropped: Counter[str] = Counter()  # Scans, by the reason for dropping them.
        self.constraints: list[Constraint] = []
        self.rejections: list[str] = []
        self.keyframes: dict[int, tuple[int, Floats]] = {}  # Each one's stamp and T_odom_base.
        self._T_map_start = T_map_start
        self._placements: list[tuple[int | None, Floats, Floats]] = []  # Reference, T_reference_base, T_odom_base.
        self._observation_numbers = count()
        self._reasons: dict[str, str] = {}

    def add(self, event: Measurement) -> None:
        """Processes a scan, or takes note of any other event."""
        if isinstance(event, ReadyScan):
            self._add_scan(event)
        elif isinstance(event, ImuMeasurement):
            self.frontend.add_imu(event)
        elif isinstance(event, WheelMeasurement):
            self.frontend.add_wheel_odometry(event)
        elif isinstance(event, GyroMeasurement):
            self.frontend.add_gyro(*event)
        elif isinstance(event, DroppedScan):
            self._drop(*event)
        elif isinstance(event, TagObservation):
            self.frontend.add_landmark(event)
        elif isinstance(event, GnssFix):
            self._add_gnss_fix(event)
        else:
            self._add_observation(event)

    def finish(self) -> None:
        """Makes the last scan a keyframe, and optimises to convergence."""
        if last := self.frontend.finish():
            self._send(last)
        if self.accepted:
            self._collect_rejections(self.backend.finish())

    def close(self) -> None:
        """Releases the back-end's temporary store."""
        self.backend.close()

    @property
    def commonest_reason(self) -> str:
        """The most frequent reason for dropping a scan."""
        return max(self.dropped, key=self.dropped.__getitem__, default="It holds none.")

    def odometry(self) -> Trajectory:
        """The front-end's T_odom_base at each scan."""
        return self._stamped([T_odom_base for _, _, T_odom_base in self._placements])

    def trajectory(self) -> Trajectory:
        """T_map_base at each scan: its keyframe's optimised pose, composed with the odometry since that keyframe."""
        keyframe_poses = {
            key: self.backend.pose(key) for key in self.keyframes if not self.localizing or self._is_located(key)
        }
        if not keyframe_poses and "ambiguous" in self.unlocated.values():
            raise InputError("The place is ambiguous: the scans fit several parts of the map. Give --initial-pose.")
        if not keyframe_poses:
            raise InputError("The scans were not found in the map. Is it of this place? --initial-pose helps to start.")
        poses: list[Floats] = []
        for key, T_reference_base, T_odom_base in self._placements:
            if key in keyframe_poses:
                poses.append(keyframe_poses[key] @ T_reference_base)
            else:  # Before the robot was localised, or before its first good scan.
                near = _nearest(keyframe_poses, key)
                poses.append(keyframe_poses[near] @ np.linalg.solve(self.keyframes[near][1], T_odom_base))
        return self._stamped(poses)

    def _is_located(self, key: int) -> bool:
        return self.backend.covariance([key]).status == "ok"

    def _stamped(self, poses: list[Floats]) -> Trajectory:
        return Trajectory(np.array([frame.stamp for frame in self.frames], np.int64), np.array(poses))

    def _add_scan(self, ready: ReadyScan) -> None:
        if not self.accepted:
            self._load_compiled_functions(ready)
        result = self.frontend.process(*ready)
        degenerate = result.degenerate_directions
        self.frames.append(
            ScanRecord(ready.scan.stamp, result.status, result.seconds, len(degenerate), result.covariance)
        )
        self._placements.append((result.reference_key, result.T_reference_base, result.T_odom_base))
        if result.status == "refused":
            self._drop(ready.scan.stamp, result.reason)
        else:
            self.accepted += 1
            self.backend.add_odometry(_ROBOT, result.stamp, result.T_odom_base)
        self._send(result)

    def _load_compiled_functions(self, ready: ReadyScan) -> None:
        """Tracks the first scan against itself in a scratch front-end, so that no scan's time includes compiling."""
        scratch = Frontend(self.config)
        for step in range(3):
            if scratch.process(replace(ready.scan, stamp=step * 10**8), ready.T_base_sensor).status == "refused":
                return

    def _send(self, result: FrontendResult) -> None:
        if keyframe := result.keyframe:
            self.backend.add_keyframe(keyframe)
            self.T_base_sensor = keyframe.T_base_sensor
            self.keyframes[keyframe.key] = keyframe.stamp, keyframe.T_odom_base
        for constraint in result.constraints:
            self.backend.add_constraint(constraint)
            self.constraints.append(constraint)
        for observation in result.observations:
            self._add_observation(replace(observation, sender=0))
        if keyframe and self._T_map_start is not None:
            self.backend.set_initial_pose(_ROBOT, self._T_map_start)
            self._T_map_start = None
        if keyframe or result.constraints or (self.localizing and result.observations):
            self._collect_rejections(self.backend.update())
        if keyframe and self.localizing:
            statistics = self.backend.statistics()
            self.localized += not statistics.lost
            if statistics.lost:
                self.unlocated[keyframe.key] = "ambiguous" if statistics.ambiguous else "unlocated"

    def _add_observation(self, observation: Observation) -> None:
        if not observation.sender:
            observation = replace(observation, sender=self._trajectory, sequence=next(self._observation_numbers))
        try:
            self.backend.add_observation(replace(observation, robot=_ROBOT))
        except InputError as error:
            self._warn_once("observation", observation.stamp, str(error))

    def _add_gnss_fix(self, fix: GnssFix) -> None:
        try:
            self.backend.add_gnss_fix(replace(fix, robot=_ROBOT))
        except InputError as error:
            self._warn_once("GNSS fix", fix.stamp, str(error))

    def _collect_rejections(self, update: BackendUpdate) -> None:
        self.rejections += [rejection.reason for rejection in update.rejections]

    def _drop(self, stamp: int, reason: str) -> None:
        self.dropped[self._warn_once("scan", stamp, reason)] += 1

    def _warn_once(self, what: str, stamp: int, reason: str) -> str:
        """Logs a reason the first time it occurs, ignoring the numbers in it. Returns its first wording."""
        kind = re.sub(r"[-+.\d]*\d", "", reason)
        if kind not in self._reasons:
            self._reasons[kind] = reason
            if len(self._reasons) <= _MAX_WARNED_REASONS:
                _log.warning("Dropped the %s at %s s, and any more like it: %s", what, format_stamp(stamp), reason)
        return self._reasons[kind]


def _nearest(keyframe_poses: dict[int, Floats], key: int | None) -> int:
    if key is None:
        return next(iter(keyframe_poses))
    return min(keyframe_poses, key=lambda other: (trajectory_of(other) != trajectory_of(key), abs(other - key)))
