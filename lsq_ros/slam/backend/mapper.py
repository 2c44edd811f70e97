"""One map: its graph and its store, kept in step."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from lsq_ros.config import Config
from lsq_ros.geometry import se3
from lsq_ros.slam.backend.checks import checked_constraint, checked_datum
from lsq_ros.slam.backend.gnss.fixes import GnssFixes
from lsq_ros.slam.backend.graph.closures import Closures
from lsq_ros.slam.backend.graph.constraints import ConstraintId, Constraints, id_of
from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.backend.graph.placement import InitialPose, apply_initial_pose, initial_estimate, is_drawable
from lsq_ros.slam.backend.graph.spaces import PLANAR, SPACES, SPATIAL
from lsq_ros.slam.backend.landmarks.known import KnownLandmarks
from lsq_ros.slam.backend.landmarks.observations import Observations
from lsq_ros.slam.backend.landmarks.timelines import OdometryBuffer, Timelines
from lsq_ros.slam.backend.pruning.pruner import Pruner
from lsq_ros.slam.backend.status import BackendUpdate, NoRoomError
from lsq_ros.slam.backend.storage.archive import Archive
from lsq_ros.slam.backend.storage.store import Store
from lsq_ros.slam.loops.view import LoopDecisions, Rejection
from lsq_ros.slam.maps import PosedKeyframes
from lsq_ros.slam.records import (
    INITIAL_POSE_SENDER,
    LOOP_SENDER,
    NO_POINTS,
    Constraint,
    Keyframe,
    index_of,
    trajectory_of,
)
from lsq_ros.slam.scans import Sensor
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError
from lsq_ros.support.version import __version__

logger = logging.getLogger(__name__)

# Measurements are stored at once, but all estimates are rewritten only when the map has grown by this share. That keeps
# the cost per keyframe constant, and leaves a restart little to optimise.
_REWRITE_GROWTH = 0.1


class Mapper:
    """Builds the map that a store holds, and extends both. Records reach it checked, and never twice."""

    def __init__(self, config: Config, store: Store, strict: bool) -> None:
        """With `strict`, a damaged cloud refuses the store. Otherwise it is logged, and the rest of the map is used."""
        self.config = config
        self.store_error = ""
        self.estimator = Estimator(config.solver)
        self.timelines = Timelines()
        self.constraints = Constraints(self.estimator)
        self.live_robots: set[str] = set()
        datum = checked_datum(config.backend.datum, "backend.datum") if config.backend.datum else None
        try:
            self.archive = Archive(store, config.backend.cache_megabytes << 20)
            self.observations = Observations(config.backend, self.estimator, self.timelines, self.archive)
            self.known_landmarks = KnownLandmarks(self.estimator, self.observations.landmarks, self.archive)
            self.gnss = GnssFixes(self.estimator, self.constraints, self.timelines, self.archive, datum)
            self.closures = Closures(config, self.estimator, self.constraints, self.archive)
            self.pruner = Pruner(self)
            self._restore(strict)
        except (ValueError, TypeError, KeyError, AssertionError) as error:
            cause = error if isinstance(error, InputError) else "a record is incomplete"
            raise InputError(f"{store.path} is damaged ({cause}); use another copy") from error
        self._rewritten = len(self.estimator.keyframes), -1

    def reconfigure(self, config: Config) -> None:
        self.closures.closer.reconfigure(config)
        self.estimator.reconfigure(config.solver)
        self.archive.cache_bytes = config.backend.cache_megabytes << 20
        self.config = config
        self.observations.config = config.backend

    def latest(self, robot: str) -> Keyframe | None:
        return self.timelines.latest(robot)

    def live_keyframe(self, robot: str) -> Keyframe | None:
        """The robot's newest keyframe if this process received it. A stored one does not say where the robot is now."""
        return self.latest(robot) if robot in self.live_robots else None

    def drawable_keyframes(self) -> PosedKeyframes:
        """The keyframes that maps are drawn from."""
        self.apply_constraints()
        self.estimator.solve()
        keyframes = [keyframe for key, keyframe in self.estimator.keyframes.items() if is_drawable(self.estimator, key)]
        poses = self.estimator.poses([keyframe.key for keyframe in keyframes])
        archive = self.archive
        return PosedKeyframes(keyframes, poses, archive.points, archive.appearance, archive.appearance_field)

    def require_room(self) -> None:
        """Refuses new records once the store has failed and the unwritten ones fill the cache. Senders keep them."""
        if self.store_error and self.archive.store.unwritten_bytes > self.archive.cache_bytes:
            raise NoRoomError(f"{self.store_error}; nothing more is accepted until it can be written")

    def add_keyframe(self, keyframe: Keyframe) -> None:
        if not self.estimator.keyframes:
            by_sensor = PLANAR if keyframe.sensor == "laser2d" else SPATIAL
            self.estimator.space = SPACES.get(self.config.backend.space, by_sensor)
            self.archive.put_meta("space", self.estimator.space.name)
            self.archive.put_meta("writer", f"lsq_ros {__version__}")
        pose, placed = initial_estimate(self.estimator, self.timelines, keyframe, keyframe.robot in self.live_robots)
        self.insert_keyframe(keyframe, pose, placed)
        self.live_robots.add(keyframe.robot)
        self.archive.mark_received(
            "keyframes", trajectory_of(keyframe.key), index_of(keyframe.key), index_of(keyframe.key) + 1
        )
        self.constraints.keyframe_arrived(keyframe.key)
        self.closures.keyframe_arrived(keyframe.key)

    def insert_keyframe(self, keyframe: Keyframe, T_map_base: Floats, placed: bool) -> None:
        """Puts a keyframe in the graph and the store."""
        header = replace(keyframe, points=NO_POINTS, appearance=None)
        if (last := self.latest(keyframe.robot)) and np.array_equal(last.T_base_sensor, keyframe.T_base_sensor):
            header = replace(header, T_base_sensor=last.T_base_sensor)  # One array serves them all.
        self.estimator.add_keyframes([header], T_map_base[None], [placed])
        self.timelines.add(header)
        self.archive.put_keyframe(keyframe, placed)

    def add_constraint(self, constraint: Constraint) -> None:
        for key in self.constraints.absent(constraint):
            self.pruner.restore_keyframe(key)
        absent = self.constraints.absent(constraint)
        # A keyframe that counts as received and is not here was reset away or given up, and will not come.
        if not any(index_of(key) in self.archive.received.of("keyframes", trajectory_of(key)) for key in absent):
            if absent and not self.config.backend.wait_for_keyframes:
                self._add_placeholder_keyframes(constraint, absent)
            elif absent and self.constraints.waiting >= self.config.backend.max_waiting:
                raise NoRoomError(
                    f"{self.constraints.waiting} constraints already wait for their keyframes, such as {absent[0]}; "
                    "send those, raise backend.max_waiting, or turn off backend.wait_for_keyframes"
                )
            self.constraints.add(constraint)
            self.archive.put_constraint(constraint)
        self.archive.mark_received("constraints", constraint.sender, constraint.sequence, constraint.sequence + 1)

    def set_enabled(self, names: Iterable[ConstraintId], enabled: bool) -> None:
        self.apply_constraints()
        changed = False
        for name in names:
            if self.constraints.set_enabled(name, enabled):
                changed = True
                self.closures.constraints_applied([self.constraints.held[name]])
            self.archive.put_enabled(self.constraints.held[name], enabled)
        if changed and not enabled:
            self.estimator.split(self._relink)

    def set_initial_pose(self, keyframe: Keyframe, initial_pose: InitialPose) -> None:
        """Replaces any earlier initial pose of the keyframe's trajectory."""
        trajectory = trajectory_of(keyframe.key)
        initial_poses = [c for c in self.constraints.held.values() if c.sender == INITIAL_POSE_SENDER]
        self.set_enabled([id_of(c) for c in initial_poses if trajectory_of(c.target) == trajectory], False)
        if constraint := apply_initial_pose(
            self.estimator, keyframe, initial_pose, self.next_sequence(INITIAL_POSE_SENDER)
        ):
            self.add_constraint(constraint)
            self.apply_constraints()

    def apply_constraints(self) -> None:
        """Adds to the graph the constraints whose keyframes have arrived."""
        self.closures.constraints_applied(self.constraints.apply())

    def attach_measurements(self, odometry: Mapping[str, OdometryBuffer], wait: bool) -> list[Rejection]:
        """Adds the landmark observations and GNSS fixes whose keyframes are known. Without `wait`, all that can be."""
        rejections = self.observations.attach(odometry, wait)
        self.known_landmarks.apply()
        self.gnss.attach(odometry, wait)
        return rejections

    def close_loops(self, key: int, update: BackendUpdate) -> None:
        """Searches for loops at a keyframe, then retracts the closures that do not fit. `update` is told of both."""
        for step in (partial(self.closures.search, key), self.closures.closer.check_consistency):
            self.estimator.solve()
            decisions = step()
            self.apply_loop_decisions(decisions)
            update.loops += decisions.accepted
            update.retracted += decisions.retracted
            update.rejections += decisions.rejections

    def apply_loop_decisions(self, decisions: LoopDecisions) -> None:
        """Disables the retracted closures, and adds the accepted ones as constraints."""
        self.set_enabled([id_of(self.closures.by_pair[pair]) for pair in decisions.retracted], False)
        for closure in decisions.accepted:
            pair = (closure.source, closure.target)
            stamp = self.estimator.keyframes[closure.target].stamp
            name = LOOP_SENDER, self.next_sequence(LOOP_SENDER)
            constraint = Constraint(*name, "loop", stamp, *pair, closure.T_source_target, closure.information)
            self.closures.by_pair[pair] = constraint = checked_constraint(constraint)
            self.add_constraint(constraint)
        self.apply_constraints()

    def write(self, everything: bool) -> None:
        """Queues new and moved estimates in the store, or with `everything` all of them."""
        self.apply_constraints()
        estimator = self.estimator
        size, revision = self._rewritten
        grown = len(estimator.keyframes) > size * (1 + _REWRITE_GROWTH)
        if (everything or grown) and revision != estimator.revision:
            estimator.moved.update(estimator.components.of)
            self._rewritten = len(estimator.keyframes), estimator.revision
        for keys in estimator.by_kind(estimator.moved):
            self.archive.put_estimates(keys, estimator.poses(keys))
        estimator.moved.clear()
        self.archive.write_received()
        # A finished search is not worth a commit of its own: after a crash it is only repeated.
        if everything or self.archive.store.unwritten_bytes:
            self.closures.write()

    def commit(self, everything: bool = False) -> None:
        if self.archive.store.writable:
            self.write(everything)
            self.archive.commit()
            self.pruner.pruned.committed()
            self.store_error = ""

    def try_commit(self) -> None:
        """Commits, or else sets `store_error`: a failing disk must not stop the robot's estimate."""
        try:
            self.commit()
        except InputError as error:
            if not self.store_error:
                logger.error("%s. Mapping goes on, and what is new waits in memory.", error)
            self.store_error = str(error)

    def next_sequence(self, sender: int) -> int:
        """The number of the next constraint of one of the back-end's own senders."""
        return self.archive.received.of("constraints", sender).end

    def _relink(self) -> None:
        self.constraints.relink()
        self.observations.landmarks.relink()
        self.known_landmarks.relink()
        self.gnss.relink()

    def _add_placeholder_keyframes(self, constraint: Constraint, keys: list[int]) -> None:
        """Adds keyframes with no points, whose odometry poses come from chaining the constraints."""
        known = self.estimator.keyframes
        for key in keys:
            T_odom_base = np.eye(4)
            if constraint.source in known:
                T_odom_base = known[constraint.source].T_odom_base @ constraint.T_source_target
            elif constraint.target in known:
                T_odom_base = known[constraint.target].T_odom_base @ np.linalg.inv(constraint.T_source_target)
            rigid = se3.to_matrix(se3.from_matrix(T_odom_base))  # Or rounding errors would pile up along the chain.
            planar = constraint.kind != "position" and len(constraint.information) == 3
            stamp = constraint.stamp - (key != constraint.target)
            sensor: Sensor = "laser2d" if planar else "lidar3d"
            self.add_keyframe(Keyframe(key, stamp, sensor, rigid, np.eye(4), NO_POINTS))

    def _restore(self, strict: bool) -> None:
        estimator = self.estimator
        stored = self.archive.estimates()
        rows = list(self.archive.keyframes())
        if rows:
            keyframes, placed = zip(*rows, strict=True)
            estimator.space = SPACES[self.archive.meta()["space"]]
            estimator.add_keyframes(keyframes, np.array([stored[keyframe.key] for keyframe in keyframes]), placed)
        for constraint, enabled in self.archive.constraints():
            self.constraints.add(constraint, enabled)
        applied = self.constraints.apply(move=False)
        self.observations.restore(stored)
        self.known_landmarks.restore()
        self.gnss.restore()
        if rows:
            estimator.optimize()
        estimator.moved.clear()
        points = self.archive.checked_points if strict else self.archive.points
        for keyframe, _ in rows:
            self.timelines.add(keyframe)
            self.closures.closer.add_keyframe(replace(keyframe, points=points(keyframe.key)))
        self.closures.restore(applied)
        searched = {key: each for key, each in estimator.keyframes.items() if not self.closures.is_pending(key)}
        self.pruner.schedule.restore(searched)
