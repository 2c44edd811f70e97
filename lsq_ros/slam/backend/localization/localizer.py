"""Localisation mode: live keyframes are matched to a map that does not change, and none of them is kept."""

import logging
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lsq_ros.slam.backend.graph.placement import InitialPose
from lsq_ros.slam.backend.graph.spaces import PLANAR, SPATIAL, GraphSpace
from lsq_ros.slam.backend.landmarks.timelines import OdometryBuffer
from lsq_ros.slam.backend.localization.static_relocalizer import StaticRelocalizer
from lsq_ros.slam.backend.localization.tag_poses import pose_from_tag
from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.backend.status import BackendUpdate
from lsq_ros.slam.backend.storage.sequences import ReceivedRecords
from lsq_ros.slam.loops.view import LoopDecisions
from lsq_ros.slam.records import Constraint, Keyframe, Observation, index_of, trajectory_of
from lsq_ros.solver import Covariance, Graph, Solver, as_keys
from lsq_ros.support.arrays import Floats

logger = logging.getLogger(__name__)

# After this many keyframes in a row without a match the robot may have been carried off, so place recognition starts.
_MISSES_UNTIL_LOST = 5
# Keyframes for each robot. Of a longer backlog only the newest are matched, and odometry bridges the rest.
_MAX_BACKLOG = 8
# Live poses and constraints are forgotten beyond these counts, so that memory is bounded.
_POSES_KEPT = 100_000
_CONSTRAINTS_KEPT = 1000
# The least odometry drift assumed between two keyframes: (metres, radians), plus a share of the motion.
_DRIFT_FLOOR = (0.01, 0.003)
_DRIFT_SHARE = 0.02
# Tag observations that wait for an update, and that are fused at one keyframe: more would share its errors.
_MAX_TAG_OBSERVATIONS = 10
# A tag this many sigmas from the estimate is ignored, unless this many in a row are: then the robot was moved.
_TAG_GATE_SIGMAS = 5.0
_TAGS_UNTIL_MOVED = 3


@dataclass(frozen=True, eq=False, slots=True)
class LocalizedPose:
    """A live keyframe's pose. Until its robot is located it has no covariance, and the pose is the odometry's."""

    stamp: int
    T_map_base: Floats
    covariance: Floats | None


@dataclass(eq=False)
class LocalizationState:
    """One robot's newest keyframe, and the keys since it was last located.

    `unmatched` are those that odometry alone has placed since the last match. `ambiguous`: several places fit.
    """

    keyframe: Keyframe
    unlocated: deque[int] = field(default_factory=lambda: deque(maxlen=_POSES_KEPT))
    unmatched: deque[int] = field(default_factory=lambda: deque(maxlen=_POSES_KEPT))
    misses: int = 0
    ambiguous: bool = False
    tags_fused: int = 0
    tags_ignored: int = 0


class Localizer:
    """A filter for each robot: odometry predicts, and a match to the map corrects.

    The map is the mapper's or, with `static`, a grid or a cloud.
    """

    def __init__(self, mapper: Mapper, received: ReceivedRecords, static: StaticRelocalizer | None = None) -> None:
        self.static = static
        self.live_poses: dict[int, LocalizedPose] = {}
        self.robots: dict[str, LocalizationState] = {}
        self.received = ReceivedRecords([*mapper.archive.received.spans(), *received.spans()])
        self._mapper = mapper
        self._pending: deque[Keyframe] = deque()
        self._constraints: dict[tuple[int, int], Constraint] = {}
        self._rematch: set[str] = set()
        self._tags: dict[str, deque[Observation]] = {}

    @property
    def busy(self) -> bool:
        """Whether the next update has anything to match."""
        return bool(self._pending or self._rematch or any(self._tags.values()))

    @property
    def _space(self) -> GraphSpace:
        return self._mapper.estimator.space

    def add_keyframe(self, keyframe: Keyframe) -> None:
        if self.static and not self.robots and not self._pending:
            self._mapper.estimator.space = PLANAR if self.static.is_planar(keyframe) else SPATIAL
        self.received.add("keyframes", trajectory_of(keyframe.key), index_of(keyframe.key), index_of(keyframe.key) + 1)
        self._pending.append(keyframe)
        while len(self._pending) > _MAX_BACKLOG * max(len(self.robots), 1):
            self._predict(self._pending.popleft())

    def add_constraint(self, constraint: Constraint) -> None:
        self.received.add("constraints", constraint.sender, constraint.sequence, constraint.sequence + 1)
        self._constraints[constraint.source, constraint.target] = constraint
        if len(self._constraints) > _CONSTRAINTS_KEPT:
            del self._constraints[next(iter(self._constraints))]

    def add_observation(self, observation: Observation) -> None:
        """Only tags with an id and a whole pose are used."""
        if observation.kind == "pose" and observation.landmark_id is not None:
            self._tags.setdefault(observation.robot, deque(maxlen=_MAX_TAG_OBSERVATIONS)).append(observation)

    def latest(self, robot: str) -> Keyframe | None:
        return self.robots[robot].keyframe if robot in self.robots else None

    def live_keyframe(self, robot: str) -> Keyframe | None:
        """The newest keyframe, even if no update has seen it yet."""
        while self._pending:
            self._rematch.add(self._pending[0].robot)
            self._predict(self._pending.popleft())
        return self.latest(robot)

    def take_over(self, keyframe: Keyframe, initial_pose: InitialPose) -> None:
        """Puts a robot's newest keyframe at an initial pose."""
        state = self.robots.setdefault(keyframe.robot, LocalizationState(keyframe))
        self._locate(
            state,
            self._space.flatten(initial_pose.pose_of(keyframe)),
            self._space.pose_covariance(initial_pose.covariance),
        )
        if initial_pose.tentative:
            state.misses = _MISSES_UNTIL_LOST

    def set_initial_pose(self, keyframe: Keyframe, initial_pose: InitialPose) -> None:
        """Also has the next update match the keyframe there, since a parked robot sends no other."""
        self.take_over(keyframe, initial_pose)
        self._rematch.add(keyframe.robot)

    def initial_poses(self) -> dict[str, InitialPose]:
        """Where each located robot is."""
        newest = {robot: (self.live_poses[state.keyframe.key], state.keyframe) for robot, state in self.robots.items()}
        return {
            robot: InitialPose(live.T_map_base, live.covariance, keyframe.T_odom_base)
            for robot, (live, keyframe) in newest.items()
            if live.covariance is not None
        }

    def lost(self) -> tuple[str, ...]:
        return tuple(
            robot for robot, state in self.robots.items() if state.unlocated or state.misses >= _MISSES_UNTIL_LOST
        )

    def ambiguous(self) -> tuple[str, ...]:
        """The lost robots whose scans fit more than one place."""
        return tuple(robot for robot in self.lost() if self.robots[robot].ambiguous)

    def update(self, odometry: Mapping[str, OdometryBuffer] | None = None) -> BackendUpdate:
        update = BackendUpdate(self._mapper.estimator.chi2)
        for robot in sorted(self._rematch):
            self._match(self.robots[robot], update)
        while self._pending:
            keyframe = self._pending.popleft()
            if self._predict(keyframe):
                if not self._pending:  # Tags first: a scan match then starts from where they put the robot.
                    self._use_tags(keyframe.robot, odometry or {})
                self._match(self.robots[keyframe.robot], update)
        self._rematch.clear()
        for robot in self.robots:
            self._use_tags(robot, odometry or {})
        return update

    def _predict(self, keyframe: Keyframe) -> bool:
        """Predicts a keyframe's pose and covariance from odometry. Returns whether it is its robot's newest."""
        flatten = self._space.flatten
        live = LocalizedPose(keyframe.stamp, flatten(keyframe.T_odom_base), None)
        state = self.robots.get(keyframe.robot)
        if state is None or trajectory_of(state.keyframe.key) != trajectory_of(keyframe.key):
            # A new front-end has a new odometry frame.
            self.robots[keyframe.robot] = state = LocalizationState(keyframe)
        elif (last := self.live_poses.get(state.keyframe.key)) and last.covariance is not None:
            step = np.linalg.inv(flatten(state.keyframe.T_odom_base)) @ live.T_map_base
            adjoint = self._space.geometry.adjoint(self._space.value(self._space.pose, np.linalg.inv(step)))
            covariance = adjoint @ last.covariance @ adjoint.T + self._drift(state.keyframe, keyframe, step)
            live = LocalizedPose(keyframe.stamp, last.T_map_base @ step, covariance)
        self.live_poses[keyframe.key] = live
        if len(self.live_poses) > 1.1 * _POSES_KEPT:
            newest = {state.keyframe.key: self.live_poses[state.keyframe.key] for state in self.robots.values()}
            self.live_poses = dict(list(self.live_poses.items())[-_POSES_KEPT:]) | newest
        if live.covariance is None:
            state.unlocated.append(keyframe.key)
        else:
            state.unmatched.append(keyframe.key)
        if keyframe.stamp >= state.keyframe.stamp:
            state.keyframe = keyframe
            state.tags_fused = 0
        return state.keyframe is keyframe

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

    def _match(self, state: LocalizationState, update: BackendUpdate) -> None:
        keyframe = state.keyframe
        live = self.live_poses[keyframe.key]
        guided = live.covariance is not None
        decisions = self._relocalize(keyframe, live.T_map_base, live.covariance) if guided else None
        if decisions is None or (not decisions.accepted and state.misses >= _MISSES_UNTIL_LOST):
            guided = False
            decisions = self._relocalize(keyframe, None, None)
        update.rejections += decisions.rejections
        if not decisions.accepted:
            state.misses += 1
            doubt = next((each.reason for each in decisions.rejections if each.reason.startswith("ambiguous")), "")
            if doubt and not guided and not state.ambiguous:
                logger.warning("the place of robot %r is %s; drive on, or give an initial pose", keyframe.robot, doubt)
            state.ambiguous = bool(doubt) and not guided
            if state.misses == _MISSES_UNTIL_LOST and not doubt:
                logger.warning("robot %r matches no place in the map; an initial pose would help", keyframe.robot)
            return
        closure = decisions.accepted[0]
        T_map_source = np.eye(4) if self.static else self._mapper.estimator.pose(closure.source)
        measured = T_map_source @ self._space.flatten(closure.T_source_target)
        # Along a corridor a match says nothing; even then the robot is within metres of it.
        information = self._space.pose_information(closure.information) + 0.1 * np.eye(self._space.pose.dim)
        estimates: list[tuple[Floats, Floats]] = [(measured, information)]
        if guided and live.covariance is not None:
            estimates.append((live.T_map_base, np.linalg.inv(live.covariance)))
        elif live.covariance is not None:
            self._forget_unmatched(state)
        self._locate(state, *self._fuse(estimates))

    def _relocalize(self, keyframe: Keyframe, T_map_base: Floats | None, covariance: Floats | None) -> LoopDecisions:
        if self.static:
            return self.static.locate(self._mapper.config, keyframe, T_map_base, covariance)
        return self._mapper.closures.closer.relocalize(keyframe, T_map_base, covariance)

    def _forget_unmatched(self, state: LocalizationState) -> None:
        """The robot was carried off, so the keyframes that matched nothing belong with its new place."""
        newest = self.live_poses[state.keyframe.key]
        T_odom_map = self._space.flatten(state.keyframe.T_odom_base) @ np.linalg.inv(newest.T_map_base)
        for key in state.unmatched:
            if live := self.live_poses.get(key):
                self.live_poses[key] = LocalizedPose(live.stamp, T_odom_map @ live.T_map_base, None)
                state.unlocated.append(key)

    def _use_tags(self, robot: str, odometry: Mapping[str, OdometryBuffer]) -> None:
        state = self.robots[robot]
        buffer = odometry.get(robot, OdometryBuffer())
        tags = self._tags.get(robot, deque())
        for _ in range(len(tags)):
            tag = tags.popleft()
            T_odom_base = state.keyframe.T_odom_base if tag.stamp == state.keyframe.stamp else buffer.at(tag.stamp)
            if T_odom_base is not None:
                T_keyframe_base = np.linalg.inv(state.keyframe.T_odom_base) @ T_odom_base
                if measured := pose_from_tag(self._mapper, tag, T_keyframe_base):
                    self._fuse_tag(state, *measured)
            elif tag.stamp > max([state.keyframe.stamp, *buffer.stamps[-1:]]):
                tags.append(tag)  # Its odometry is still to come.

    def _fuse_tag(self, state: LocalizationState, T_map_base: Floats, covariance: Floats) -> None:
        live = self.live_poses[state.keyframe.key]
        if live.covariance is not None:
            error = self._space.geometry.log(
                self._space.value(self._space.pose, np.linalg.inv(live.T_map_base) @ T_map_base)
            )
            if error @ np.linalg.solve(live.covariance + covariance, error) < _TAG_GATE_SIGMAS**2:
                state.tags_ignored = 0
                state.tags_fused += 1
                if state.tags_fused <= _MAX_TAG_OBSERVATIONS:
                    estimates = (live.T_map_base, live.covariance), (T_map_base, covariance)
                    self._locate(state, *self._fuse([(pose, np.linalg.inv(each)) for pose, each in estimates]))
                return
            state.tags_ignored += 1
            if state.tags_ignored < _TAGS_UNTIL_MOVED and state.misses < _MISSES_UNTIL_LOST:
                return
        state.tags_ignored = 0
        self._locate(state, T_map_base, covariance)

    def _fuse(self, estimates: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """The pose and covariance that best agree with several (pose, information)."""
        space = self._space
        graph = Graph()
        solver = Solver(self._mapper.config.solver)
        rows = space.value(space.pose, np.array([pose for pose, _ in estimates]))
        graph.add_variables(space.pose, as_keys([0]), rows[:1])
        information = np.array([information for _, information in estimates])
        graph.add_factors(space.pose_prior, np.zeros((len(rows), 1), np.uint64), rows, information)
        solver.solve(graph)
        return space.transform(space.pose, graph.value(0)), Covariance(graph, solver).marginal(0)

    def _locate(self, state: LocalizationState, T_map_base: Floats, covariance: Floats) -> None:
        """Keyframes from before the robot was found are placed by their odometry."""
        keyframe = state.keyframe
        T_map_odom = T_map_base @ np.linalg.inv(self._space.flatten(keyframe.T_odom_base))
        for key in state.unlocated:
            if live := self.live_poses.get(key):
                pose = T_map_odom @ live.T_map_base
                step = np.linalg.inv(T_map_base) @ pose
                grown = covariance + self._drift(keyframe, keyframe, step)
                self.live_poses[key] = replace(live, T_map_base=pose, covariance=grown)
        self.live_poses[keyframe.key] = LocalizedPose(keyframe.stamp, T_map_base, covariance)
        state.unlocated.clear()
        state.unmatched.clear()
        state.ambiguous = False
        state.misses = 0
