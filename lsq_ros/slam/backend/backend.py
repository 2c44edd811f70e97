"""The back-end's interface, and its per-keyframe algorithm, `Backend.update`."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.backend import checks
from lsq_ros.slam.backend.graph.covariances import CovarianceReply
from lsq_ros.slam.backend.graph.placement import checked_initial_pose
from lsq_ros.slam.backend.landmarks.landmarks import Landmark
from lsq_ros.slam.backend.pruning.pruned_keyframes import PrunedKeyframe
from lsq_ros.slam.backend.session import Session
from lsq_ros.slam.backend.snapshot import Poses, Snapshot
from lsq_ros.slam.backend.status import BackendUpdate, Statistics
from lsq_ros.slam.backend.storage.sequences import Sequences, Stream
from lsq_ros.slam.maps import OccupancyGrid
from lsq_ros.slam.maps.drawing import PosedKeyframes
from lsq_ros.slam.records import Constraint, GnssFix, Keyframe, KnownLandmark, Observation, index_of, trajectory_of
from lsq_ros.solver import Graph, Result
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

logger = logging.getLogger(__name__)


class Backend(Session):
    """Keeps the factor graph of any number of robots. One thread at a time may use it; others read a `snapshot`.

    `store` is the file that the map is written to as it grows. A map that is already there is continued or, in
    localisation mode, only read. Without `sync`, commits survive a crash of the process but not a power cut.

    The `add_` methods take records in any order. Each returns False for a duplicate and raises InputError for a
    record that it refuses, and neither changes anything.
    """

    def add_keyframe(self, keyframe: Keyframe) -> bool:
        """Adds a pose and its points."""
        keyframe = checks.checked_keyframe(keyframe, self.config.backend.max_keyframe_points)
        held = self._mapper.estimator.keyframes.get(keyframe.key) or self._pruned(keyframe.key)
        if held and held.stamp != keyframe.stamp and self.config.backend.wait_for_keyframes:
            raise InputError(f"the map has another keyframe {keyframe.key}; give each run its own trajectory id")
        if self._is_duplicate("keyframes", trajectory_of(keyframe.key), index_of(keyframe.key)):
            return False
        self._active.add_keyframe(keyframe)
        if keyframe.robot in self._initial_poses and (newest := self._active.live_keyframe(keyframe.robot)):
            self._active.set_initial_pose(newest, self._initial_poses.pop(keyframe.robot))
        return True

    def add_constraint(self, constraint: Constraint) -> bool:
        """Adds odometry, a loop closure, a prior, a position or gravity. It waits until its keyframes have arrived."""
        c = checks.checked_constraint(constraint)
        held = self._mapper.constraints.held.get((c.sender, c.sequence))
        if held and (held.kind, held.source, held.target) != (c.kind, c.source, c.target):
            raise InputError(f"sender {c.sender} used sequence {c.sequence} for another constraint; number each anew")
        if self._is_duplicate("constraints", c.sender, c.sequence):
            return False
        self._active.add_constraint(c)
        return True

    def add_observation(self, observation: Observation) -> bool:
        """Adds an observation of a landmark. It waits until its robot's pose at its stamp is known."""
        observation = checks.checked_observation(observation)
        if self._is_duplicate("observations", observation.sender, observation.sequence):
            return False
        if self._localizer:
            self._localizer.add_observation(observation)
        else:
            self._mapper.observations.add(observation)
            self._mapper.pruner.restore_keyframes_at(observation.robot, observation.stamp)
        self.skip(observation.sender, "observations", observation.sequence, observation.sequence + 1)
        return True

    def add_gnss_fix(self, fix: GnssFix) -> bool:
        """Adds a satellite fix. False if it is not used: in localisation mode, or if it adds nothing to the last."""
        fix = checks.checked_fix(fix)
        if self._localizer or not self._mapper.gnss.add(fix):
            return False
        self._mapper.pruner.restore_keyframes_at(fix.robot, fix.stamp)
        return True

    def add_known_landmarks(self, landmarks: Sequence[KnownLandmark]) -> None:
        """Anchors the map at surveyed landmarks. They are stored with it, and also hold after `load` and `reset`."""
        self._mapper.known_landmarks.add(landmarks, self.config.backend.known_landmark_sigma)
        self._known_landmarks += landmarks

    def add_odometry(self, robot: str, stamp: int, T_odom_base: Floats) -> None:
        """Adds a 4×4 pose at a stamp in ns. Optional: it places observations better than interpolated keyframes do."""
        self._odometry[robot].add(int(stamp), checks.checked_transform(T_odom_base, "T_odom_base"))

    def set_initial_pose(
        self, robot: str, T_map_base: Floats, covariance: Floats | None = None, tentative: bool = False
    ) -> None:
        """Says roughly where a robot is now: a 4×4 pose, with a 3×3 or 6×6 covariance in its own axes.

        In localisation mode a `tentative` pose is used, but the robot counts as lost until a scan confirms it.
        """
        initial_pose = replace(checked_initial_pose(T_map_base, covariance), tentative=tentative)
        if keyframe := self._active.live_keyframe(robot):
            odometry = self._odometry[robot]
            T_odom_base = odometry.poses[-1] if odometry.stamps and odometry.stamps[-1] >= keyframe.stamp else None
            self._active.set_initial_pose(keyframe, replace(initial_pose, T_odom_base=T_odom_base))
        else:
            self._initial_poses[robot] = initial_pose
        self._changes += 1

    def enable_constraint(self, sender: int, sequence: int, enabled: bool) -> None:
        """A disabled constraint stays in the store, and can be enabled again."""
        if self._localizer:
            raise InputError("the map does not change in localisation mode; set backend.mode to mapping")
        self._mapper.set_enabled([(sender, sequence)], enabled)

    def update(self, max_searches: int | None = None) -> BackendUpdate:
        """Takes in what was added since the last call. Call it after each keyframe.

        `max_searches` limits the keyframes searched for loops, so that a backlog is spread over several calls.
        """
        if self._localizer:
            self._changes += self._localizer.busy
            return self._localizer.update(self._odometry)
        mapper = self._mapper
        update = BackendUpdate()

        mapper.apply_constraints()
        mapper.try_commit()  # Before solving, so that a crash in a long solve loses nothing.
        update.rejections += mapper.attach_measurements(self._odometry, wait=True)
        for key in list(mapper.closures.unsearched)[:max_searches]:
            mapper.close_loops(key, update)
            mapper.pruner.keyframe_searched(key)
        mapper.estimator.solve()
        mapper.pruner.remove(self._maps.erase, at_once=False)
        mapper.try_commit()

        update.chi2 = mapper.estimator.chi2
        update.store_error = mapper.store_error
        return update

    def finish(self) -> BackendUpdate:
        """The last update of a run: it waits for no more keyframes, and solves to convergence."""
        if self._localizer:
            return self.update()
        update = self._update_without_waiting()
        if waiting := self.statistics().waiting:
            logger.warning("%d constraints and observations are unused, as their keyframes never came", waiting)
        self.optimize()
        self._mapper.pruner.end_run()
        self._mapper.pruner.remove(self._maps.erase, at_once=True)
        update.chi2 = self._mapper.estimator.chi2
        return update

    def optimize(self) -> Result:
        """Solves the whole graph to convergence."""
        self._mapper.apply_constraints()
        return self._mapper.estimator.optimize()

    def received(self, sender: int, stream: Stream = "constraints") -> Sequences:
        """The sequence numbers that have arrived from a sender, in this process or before it."""
        return Sequences(self._received.of(stream, sender).ranges())

    def durable(self, sender: int, stream: Stream = "constraints") -> Sequences:
        """Those that a crash can no longer lose, so that the sender may forget them."""
        records = self._localizer.received if self._localizer else self._mapper.archive.durable
        return Sequences(records.of(stream, sender).ranges())

    def senders(self, stream: Stream = "constraints") -> list[int]:
        """Everyone that something was received from."""
        return self._received.senders(stream)

    def skip(self, sender: int, stream: Stream, start: int, stop: int) -> None:
        """Gives up on `start` to `stop` - 1, which count as received from now on."""
        sender = checks.checked_integer(sender, 0, 1 << 64, "the sender")
        start, stop = (checks.checked_integer(number, 0, 1 << 63, "a sequence number") for number in (start, stop))
        (self._localizer.received.add if self._localizer else self._mapper.archive.mark_received)(
            stream, sender, start, stop
        )

    def __contains__(self, key: int) -> bool:
        is_live = self._localizer and key in self._localizer.live_poses
        return bool(is_live or key in self._mapper.estimator.components.of or self._pruned(key))

    def pose(self, key: int) -> Floats:
        """The 4×4 pose in the map of a keyframe or landmark, as of the last update."""
        if self._localizer and key in self._localizer.live_poses:
            return self._localizer.live_poses[key].T_map_base.copy()
        if key in self._mapper.estimator.components.of:
            return self._mapper.estimator.pose(key)
        if pruned := self._pruned(key):
            return self._mapper.estimator.pose(pruned.anchor) @ pruned.T_anchor_base
        raise InputError(f"there is no keyframe or landmark {key}")

    def latest(self, robot: str = "") -> int | None:
        """The key of a robot's newest keyframe."""
        keyframe = self._active.latest(robot)
        return keyframe.key if keyframe else None

    def T_map_odom(self, robot: str = "") -> Floats | None:
        """The correction to a robot's odometry; None before its first keyframe, and until it is localised."""
        keyframe = self._active.latest(robot)
        if keyframe is None or (self._localizer and self._localizer.live_poses[keyframe.key].covariance is None):
            return None
        return self.pose(keyframe.key) @ np.linalg.inv(self._mapper.estimator.space.flatten(keyframe.T_odom_base))

    def robots(self) -> list[str]:
        """The robots of the map or, in localisation mode, those being tracked."""
        return list(self._localizer.robots if self._localizer else self._mapper.timelines.robots)

    def trajectories(self) -> dict[int, str]:
        """The id of each of the map's trajectories, and its robot."""
        return {trajectory: keyframes[0].robot for trajectory, keyframes in self._mapper.timelines.keyframes.items()}

    @property
    def graph(self) -> Graph:
        """The map's factor graph. Change only a copy of it."""
        return self._view().graph

    @property
    def planar(self) -> bool:
        """Whether poses are (x, y, heading)."""
        return self._mapper.estimator.space.planar

    @property
    def datum(self) -> Datum | None:
        """The map's origin on the Earth, once GNSS has placed it there. Its axes are then east, north and up."""
        return self._mapper.gnss.datum

    @property
    def revision(self) -> int:
        """Grows whenever the map may have changed."""
        return self._changes + self._mapper.estimator.revision

    def snapshot(self) -> Snapshot:
        """A copy of the graph that another thread may query."""
        return Snapshot(self._mapper, self._localizer, detached=True)

    def covariance(self, keys: Sequence[int], kind: str = "marginal", frame: str = "body") -> CovarianceReply:
        """See `Snapshot.covariance`. A request that cannot be answered gets a status, and raises nothing."""
        return self._view().covariance(keys, kind, frame)

    def poses(self, max_pruned: int | None = None) -> Poses:
        """See `Snapshot.poses`."""
        return self._view().poses(max_pruned)

    def map_poses(self) -> Poses:
        """See `Snapshot.map_poses`."""
        return self._view().map_poses()

    def landmarks(self) -> list[Landmark]:
        """See `Snapshot.landmarks`."""
        return self._view().landmarks()

    def constraints(self) -> list[Constraint]:
        """See `Snapshot.constraints`."""
        return self._view().constraints()

    def is_enabled(self, sender: int, sequence: int) -> bool:
        """See `Snapshot.is_enabled`."""
        return self._view().is_enabled(sender, sequence)

    def constraint_chi2(self) -> Floats:
        """See `Snapshot.constraint_chi2`."""
        return self._view().constraint_chi2()

    def posed_keyframes(self) -> PosedKeyframes:
        """The keyframes that the map is drawn from, with their optimised poses and their points."""
        return self._mapper.drawable_keyframes()

    def point_map(self) -> Floats:
        """(n, 3) points in the map frame, one for each voxel."""
        if static := self.static_map:
            return static.points[spread_indices(len(static.points), self.config.map.max_points)]
        return self._maps.points(self._mapper.drawable_keyframes(), self.config.map)

    def point_appearance(self) -> Floats | None:
        """The (n, 3) colours (0 to 255) or (n, 1) intensities of `point_map()`, NaN where unknown; or None."""
        return self._maps.appearance(self._mapper.drawable_keyframes(), self.config.map)

    def occupancy_grid(self) -> OccupancyGrid:
        """The map from above."""
        if self._localizer and self._localizer.static:
            return self._localizer.static.occupancy(self.config.map)
        return self._maps.occupancy(self._mapper.drawable_keyframes(), self.config.map)

    def statistics(self) -> Statistics:
        """Counts, for diagnostics and summaries."""
        mapper = self._mapper
        landmarks = mapper.observations.landmarks
        return Statistics(
            keyframes=len(mapper.estimator.keyframes),
            constraints=len(mapper.constraints.applied),
            loops=mapper.constraints.loops + mapper.pruner.merged_loops,
            landmarks=len(landmarks.observation_counts),
            observations=landmarks.observations,
            pieces=len(mapper.estimator.components.all),
            waiting=mapper.constraints.waiting + len(mapper.observations.waiting),
            unsearched=0 if self._localizer else len(mapper.closures.unsearched),
            duplicates=self._duplicates,
            chi2=mapper.estimator.chi2,
            store_error=mapper.store_error,
            lost=self._localizer.lost() if self._localizer else (),
            ambiguous=self._localizer.ambiguous() if self._localizer else (),
            gnss_fixes=len(mapper.gnss.used),
            gnss_jumps=mapper.gnss.rejected,
            pruned=mapper.pruner.pruned.count,
        )

    def _update_without_waiting(self) -> BackendUpdate:
        self._mapper.apply_constraints()
        rejections = self._mapper.attach_measurements(self._odometry, wait=False)
        update = self.update()
        update.rejections[:0] = rejections
        return update

    def _pruned(self, key: int) -> PrunedKeyframe | None:
        return self._mapper.pruner.pruned.find(key, self._mapper.estimator.keyframes)

    def _view(self) -> Snapshot:
        return Snapshot(self._mapper, self._localizer, detached=False)

    def _is_duplicate(self, stream: Stream, sender: int, sequence: int) -> bool:
        if sequence in self._received.of(stream, sender):
            self._duplicates += 1
            return True
        if not self._localizer:
            self._mapper.require_room()
        return False
