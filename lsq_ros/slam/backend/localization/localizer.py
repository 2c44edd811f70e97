"""Localisation mode: live keyframes are matched to a map that does not change, and none of them is kept."""

import logging
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from lsq_ros.slam.backend.graph.placement import Hint
from lsq_ros.slam.backend.graph.spaces import GraphSpace
from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.backend.status import BackendUpdate
from lsq_ros.slam.backend.storage.sequences import ReceivedRecords
from lsq_ros.slam.records import Constraint, Keyframe, index_of, trajectory_of
from lsq_ros.solver import Covariance, Graph, Solver, as_keys
from lsq_ros.support.arrays import Floats

logger = logging.getLogger(__name__)

# After this many keyframes in a row without a match the robot may have been carried off, so places are searched too.
_PATIENCE = 5
# Of a backlog only the newest keyframes are matched; odometry carries the estimate over the rest.
_BACKLOG = 8
_FIXES_KEPT = 100_000
_CONSTRAINTS_KEPT = 1000
# Odometry is taken to drift by at least this much: metres and radians a keyframe, and shares of the motion.
_DRIFT_FLOOR = (0.01, 0.003)
_DRIFT_SHARE = 0.02


@dataclass(frozen=True, eq=False, slots=True)
class Fix:
    """A live keyframe's pose. Until its robot is located it has no covariance, and the pose is the odometry's."""

    stamp: int
    T_map_base: Floats
    covariance: Floats | None


@dataclass(eq=False)
class LocalizationState:
    """One robot's newest keyframe, and the keys since it was last located."""

    keyframe: Keyframe
    unlocated: deque[int] = field(default_factory=lambda: deque(maxlen=_FIXES_KEPT))
    misses: int = 0


class Localizer:
    """A filter for each robot: odometry predicts, and a match to the map corrects."""

    def __init__(self, mapper: Mapper, received: ReceivedRecords) -> None:
        self.fixes: dict[int, Fix] = {}
        self.tracks: dict[str, LocalizationState] = {}
        self.received = ReceivedRecords([*mapper.archive.received.spans(), *received.spans()])
        self._mapper = mapper
        self._space: GraphSpace = mapper.estimator.space
        self._pending: deque[Keyframe] = deque()
        self._constraints: dict[tuple[int, int], Constraint] = {}
        self._rematch: set[str] = set()

    @property
    def busy(self) -> bool:
        """Whether the next update has anything to match."""
        return bool(self._pending or self._rematch)

    def add_keyframe(self, keyframe: Keyframe) -> None:
        self.received.add("keyframes", trajectory_of(keyframe.key), index_of(keyframe.key), index_of(keyframe.key) + 1)
        self._pending.append(keyframe)
        while len(self._pending) > _BACKLOG * max(len(self.tracks), 1):
            self._predict(self._pending.popleft())

    def add_constraint(self, constraint: Constraint) -> None:
        self.received.add("constraints", constraint.sender, constraint.sequence, constraint.sequence + 1)
        self._constraints[constraint.source, constraint.target] = constraint
        if len(self._constraints) > _CONSTRAINTS_KEPT:
            del self._constraints[next(iter(self._constraints))]

    def latest(self, robot: str) -> Keyframe | None:
        return self.tracks[robot].keyframe if robot in self.tracks else None

    def live_keyframe(self, robot: str) -> Keyframe | None:
        """The newest keyframe, even if no update has seen it yet."""
        while self._pending:
            self._rematch.add(self._pending[0].robot)
            self._predict(self._pending.popleft())
        return self.latest(robot)

    def take_over(self, keyframe: Keyframe, hint: Hint) -> None:
        """Puts a robot's newest keyframe at a hint."""
        track = self.tracks.setdefault(keyframe.robot, LocalizationState(keyframe))
        self._locate(track, self._space.flatten(hint.pose_of(keyframe)), self._space.pose_covariance(hint.covariance))

    def follow(self, keyframe: Keyframe, hint: Hint) -> None:
        """The next update matches the keyframe at the hint: the robot may be parked, and send no other."""
        self.take_over(keyframe, hint)
        self._rematch.add(keyframe.robot)

    def hints(self) -> dict[str, Hint]:
        """Where each located robot is."""
        newest = {robot: (self.fixes[track.keyframe.key], track.keyframe) for robot, track in self.tracks.items()}
        return {
            robot: Hint(fix.T_map_base, fix.covariance, keyframe.T_odom_base)
            for robot, (fix, keyframe) in newest.items()
            if fix.covariance is not None
        }

    def lost(self) -> tuple[str, ...]:
        return tuple(robot for robot, track in self.tracks.items() if track.unlocated or track.misses >= _PATIENCE)

    def update(self) -> BackendUpdate:
        update = BackendUpdate(self._mapper.estimator.chi2)
        for robot in sorted(self._rematch):
            self._match(self.tracks[robot], update)
        while self._pending:
            keyframe = self._pending.popleft()
            if self._predict(keyframe):
                self._match(self.tracks[keyframe.robot], update)
        self._rematch.clear()
        return update

    def _predict(self, keyframe: Keyframe) -> bool:
        """Gives a keyframe its fix from odometry, and returns whether it is its robot's newest."""
        flatten = self._space.flatten
        fix = Fix(keyframe.stamp, flatten(keyframe.T_odom_base), None)
        track = self.tracks.get(keyframe.robot)
        if track is None or trajectory_of(track.keyframe.key) != trajectory_of(keyframe.key):
            self.tracks[keyframe.robot] = track = LocalizationState(
                keyframe
            )  # A new front-end has a new odometry frame.
        elif (last := self.fixes.get(track.keyframe.key)) and last.covariance is not None:
            step = np.linalg.inv(flatten(track.keyframe.T_odom_base)) @ fix.T_map_base
            back = self._space.geometry.adjoint(self._space.value(self._space.pose, np.linalg.inv(step)))
            covariance = back @ last.covariance @ back.T + self._drift(track.keyframe, keyframe, step)
            fix = Fix(keyframe.stamp, last.T_map_base @ step, covariance)
        self.fixes[keyframe.key] = fix
        if len(self.fixes) > 1.1 * _FIXES_KEPT:
            newest = {track.keyframe.key: self.fixes[track.keyframe.key] for track in self.tracks.values()}
            self.fixes = dict(list(self.fixes.items())[-_FIXES_KEPT:]) | newest
        if fix.covariance is None:
            track.unlocated.append(keyframe.key)
        if keyframe.stamp >= track.keyframe.stamp:
            track.keyframe = keyframe
        return track.keyframe is keyframe

    def _drift(self, previous: Keyframe, keyframe: Keyframe, step: Floats) -> Floats:
        space = self._space
        size = self._space.point.dim
        twist = space.geometry.log(space.value(space.pose, step))
        distance = np.linalg.norm(twist[:size])
        angle = np.linalg.norm(twist[size:])
        sigmas = np.add(_DRIFT_FLOOR, _DRIFT_SHARE * np.array([distance, angle + 0.1 * distance]))
        drift = np.diag(np.repeat(sigmas**2, [size, space.pose.dim - size]))
        if constraint := self._constraints.pop((previous.key, keyframe.key), None):
            drift += np.linalg.inv(space.pose_information(constraint.information) + np.eye(space.pose.dim))
        return drift

    def _match(self, track: LocalizationState, update: BackendUpdate) -> None:
        keyframe = track.keyframe
        closer = self._mapper.closures.closer
        fix = self.fixes[keyframe.key]
        guided = fix.covariance is not None
        decisions = closer.relocalize(keyframe, fix.T_map_base, fix.covariance) if guided else None
        if decisions is None or (not decisions.accepted and track.misses >= _PATIENCE):
            guided = False
            decisions = closer.relocalize(keyframe)
        update.rejections += decisions.rejections
        if not decisions.accepted:
            track.misses += 1
            if track.misses == _PATIENCE:
                logger.warning("robot %r matches no place in the map; an initial pose would help", keyframe.robot)
            return
        closure = decisions.accepted[0]
        measured = self._mapper.estimator.pose(closure.source) @ self._space.flatten(closure.T_source_target)
        # Along a corridor a match says nothing; even then the robot is within metres of it.
        information = self._space.pose_information(closure.information) + 0.1 * np.eye(self._space.pose.dim)
        beliefs: list[tuple[Floats, Floats]] = [(measured, information)]
        if guided and fix.covariance is not None:
            beliefs.append((fix.T_map_base, np.linalg.inv(fix.covariance)))
        self._locate(track, *self._fuse(beliefs))

    def _fuse(self, beliefs: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """The pose and covariance that best agree with several (pose, information)."""
        space = self._space
        graph = Graph()
        solver = Solver(self._mapper.config.solver)
        rows = space.value(space.pose, np.array([pose for pose, _ in beliefs]))
        graph.add_variables(space.pose, as_keys([0]), rows[:1])
        information = np.array([information for _, information in beliefs])
        graph.add_factors(space.pose_prior, np.zeros((len(rows), 1), np.uint64), rows, information)
        solver.solve(graph)
        return space.transform(space.pose, graph.value(0)), Covariance(graph, solver).marginal(0)

    def _locate(self, track: LocalizationState, T_map_base: Floats, covariance: Floats) -> None:
        """Keyframes from before the robot was found are placed by their odometry."""
        keyframe = track.keyframe
        T_map_odom = T_map_base @ np.linalg.inv(self._space.flatten(keyframe.T_odom_base))
        for key in track.unlocated:
            if fix := self.fixes.get(key):
                pose = T_map_odom @ fix.T_map_base
                step = np.linalg.inv(T_map_base) @ pose
                spread = covariance + self._drift(keyframe, keyframe, step)
                self.fixes[key] = replace(fix, T_map_base=pose, covariance=spread)
        self.fixes[keyframe.key] = Fix(keyframe.stamp, T_map_base, covariance)
        track.unlocated.clear()
        track.misses = 0
