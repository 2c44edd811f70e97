"""Finds redundant keyframes as the robot moves on, and removes them in batches."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lsq_ros.slam.backend.graph.constraints import id_of
from lsq_ros.slam.backend.graph.outliers import misfits
from lsq_ros.slam.backend.pruning.marginalization import PoseEdge, SparsePoseGraph
from lsq_ros.slam.backend.pruning.pruned_keyframes import PrunedKeyframe, PrunedKeyframes
from lsq_ros.slam.backend.pruning.redundancy import Redundancy
from lsq_ros.slam.backend.pruning.schedule import PruningSchedule
from lsq_ros.slam.maps.occupancy_votes import margin_of
from lsq_ros.slam.records import (
    INITIAL_POSE_SENDER,
    LOOP_SENDER,
    NO_POINTS,
    SUMMARY_SENDER,
    Constraint,
    index_of,
    trajectory_of,
)
from lsq_ros.support.arrays import Floats

if TYPE_CHECKING:
    from lsq_ros.slam.backend.mapper import Mapper

# A removal costs a solve of the whole graph, so it waits for this many keyframes,
_MIN_BATCH = 24
# or for this share of the graph, which keeps the cost per keyframe constant.
_MIN_BATCH_SHARE = 0.02
# The keyframes that must still see a landmark when one that saw it goes.
_MIN_OBSERVERS = 5
_MERGED_LOOPS = "merged loops"


class Pruner:
    """Keeps a mapper's graph and store in proportion to the area mapped. `before_removal` is told each batch's keys."""

    def __init__(self, mapper: "Mapper") -> None:
        self.pruned = PrunedKeyframes(mapper.archive)
        self.merged_loops = int(mapper.archive.meta().get(_MERGED_LOOPS, 0))  # Closures that summaries stand for.
        self._mapper = mapper
        self._estimator = mapper.estimator
        self._closer = mapper.closures.closer
        self._database = self._closer.matcher.database
        self.schedule = PruningSchedule(self._database, mapper.archive)
        self._redundancy = Redundancy(self._closer.matcher, mapper.estimator, self._is_settled)
        self._anchors: dict[int, int] = {}  # The keyframes found redundant, and what stands in for each.
        self._examined = 0  # Since the first of those was found.
        self._has_grown = False

    def keyframe_searched(self, key: int) -> None:
        """Queues a keyframe, and examines those that are now due. The graph must be solved."""
        keyframe = self._estimator.keyframes[key]
        self._has_grown = True
        self.schedule.add(keyframe)
        for due in self.schedule.due(keyframe.robot):
            self._examine(due)
        if not self._anchors:
            self.schedule.write()

    def end_run(self) -> None:
        """Examines the keyframes that still wait, if the run continued a map. A first run leaves them to the next."""
        if self._has_grown and len(self._estimator.trajectories) > 1:
            for key in self.schedule.all():
                self._examine(key)

    def remove(self, before_removal: Callable[[Collection[int]], None], at_once: bool) -> None:
        """Removes the redundant keyframes, if they make a batch or `at_once`. The next commit holds all or none."""
        mapper = self._mapper
        batch = max(_MIN_BATCH, _MIN_BATCH_SHARE * len(self._estimator.keyframes))
        if not self._is_enabled:
            self._anchors = {}
        if not self._anchors or mapper.store_error or not (at_once or self._examined >= batch):
            return
        graph, originals = self._pose_graph()
        rows = self._removable(graph, self._needed_keys() | self._disputed_keys(list(originals.values())))
        self._anchors = {}
        self._examined = 0
        if rows:
            before_removal(rows)
            for key in rows:
                graph.marginalize(key, self._database[key].scene_scale, lambda k: k not in rows and self._is_settled(k))
            edges = graph.edges()
            self._delete(rows, [constraint for edge, constraint in originals.items() if edge not in edges])
            for edge in edges:
                if edge not in originals:
                    self._add_summary(edge)
            mapper.apply_constraints()
            self._estimator.solve()
        self.schedule.write()

    def restore_keyframe(self, key: int) -> None:
        """If a key is of a pruned keyframe, puts that back in the graph, without points, for a late measurement."""
        keyframes = self._estimator.keyframes
        if pruned := self.pruned.find(key, keyframes):
            like = self._mapper.timelines.nearest(trajectory_of(key), pruned.stamp) or keyframes[pruned.anchor]
            keyframe = replace(like, key=key, stamp=pruned.stamp, T_odom_base=pruned.T_odom_base, points=NO_POINTS)
            self._mapper.insert_keyframe(keyframe, self._estimator.pose(pruned.anchor) @ pruned.T_anchor_base, False)
            self._add_summary(PoseEdge(pruned.anchor, key, pruned.T_anchor_base, np.linalg.inv(pruned.covariance)))
            self._mapper.apply_constraints()

    def restore_keyframes_at(self, robot: str, stamp: int) -> None:
        """Restores the pruned keyframes on either side of a stamp, so that a late measurement finds its place."""
        around = self._mapper.timelines.around(robot, stamp) if self.pruned.count else None
        if around and index_of(around[1].key) > index_of(around[0].key) + 1:
            for key in self.pruned.keys_around(trajectory_of(around[0].key), stamp):
                if around[0].key < key < around[1].key:
                    self.restore_keyframe(key)

    @property
    def _is_enabled(self) -> bool:
        """Without loop closure, nothing has checked that two visits lie on each other."""
        return self._mapper.config.backend.prune and self._mapper.config.loop.enabled

    def _is_settled(self, key: int) -> bool:
        return not (key in self.schedule.waiting or key in self._anchors or self._mapper.closures.is_pending(key))

    def _examine(self, key: int) -> None:
        self._examined += bool(self._anchors)
        if self._is_enabled and not self._closer.may_be_retracted(key):
            for redundant, anchor in self._redundancy.examine(self._database[key]).items():
                if self._relative_covariance(anchor, redundant) is not None:
                    self._anchors[redundant] = anchor

    def _relative_covariance(self, anchor: int, key: int) -> Floats | None:
        """Of T_anchor_key; None if it is too large to say that the two are at one place, or to freeze."""
        (covariance,) = self._mapper.closures.relative_covariances([anchor], key)
        if covariance is None:
            return None
        size = self._estimator.space.point.dim
        variance = np.linalg.eigvalsh(covariance[:size, :size])[-1]
        return covariance if variance < margin_of(self._database[key].scene_scale) ** 2 else None

    def _pose_graph(self) -> tuple[SparsePoseGraph, dict[PoseEdge, Constraint]]:
        """The enabled constraints between poses as edges, and the constraint of each edge."""
        constraints = self._mapper.constraints
        graph = SparsePoseGraph()
        originals = {}
        for c in constraints.applied:
            if c.source != c.target and id_of(c) not in constraints.disabled:
                motion = self._estimator.space.flatten(c.T_source_target)
                edge = PoseEdge(c.source, c.target, motion, constraints.information(c), c.sender == SUMMARY_SENDER)
                graph.add(edge)
                originals[edge] = c
        return graph, originals

    def _removable(self, graph: SparsePoseGraph, needed: set[int]) -> dict[int, PrunedKeyframe]:
        """The redundant keyframes that nothing else needs, each with what will be left of it."""
        estimator = self._estimator
        component_of = graph.components()
        with_fixes = self._mapper.gnss.keyframes()
        seen_from = self._mapper.observations.landmarks.by_keyframe()
        observers = Counter(landmark for landmarks in seen_from.values() for landmark in landmarks)
        rows = {}
        for key, anchor in self._anchors.items():
            landmarks = seen_from.get(key, [])
            if (
                key in needed
                or component_of.get(key, key) != component_of.get(anchor, anchor)
                or (key in with_fixes and (anchor not in with_fixes or anchor in rows))
                or any(observers[landmark] <= _MIN_OBSERVERS for landmark in landmarks)
                or (covariance := self._relative_covariance(anchor, key)) is None
            ):
                continue
            observers.subtract(landmarks)
            keyframe = estimator.keyframes[key]
            T_anchor_base = np.linalg.solve(estimator.pose(anchor), estimator.pose(key))
            rows[key] = PrunedKeyframe(key, keyframe.stamp, anchor, keyframe.T_odom_base, T_anchor_base, covariance)
        return rows

    def _needed_keys(self) -> set[int]:
        """Keyframes that hold the map's frame, end a trajectory, or have a measurement that someone may yet disable."""
        mapper = self._mapper
        keys = {component.root for component in self._estimator.components.all}
        keys.update(keyframes[end].key for keyframes in mapper.timelines.keyframes.values() for end in (0, -1))
        keys.update(self._closer.keys_in_use(), mapper.observations.landmarks.waiting_keyframes())
        for name, c in mapper.constraints.held.items():
            is_own = c.sender == LOOP_SENDER or c.kind == "gravity"
            is_odometry = c.kind == "odometry" and c.sender != INITIAL_POSE_SENDER
            acts = name in mapper.constraints.factor_ids and name not in mapper.constraints.disabled
            if not (is_own or (is_odometry and acts)):
                keys.update((c.source, c.target))
        return keys

    def _disputed_keys(self, constraints: list[Constraint]) -> set[int]:
        """The ends of constraints that do not fit. Once merged, the wrong one among them could not be outvoted."""
        if not constraints:
            return set()
        rows = np.flatnonzero(misfits(self._mapper.constraints.chi2(constraints), self._estimator.space.pose.dim))
        return {key for row in rows for key in (constraints[row].source, constraints[row].target)}

    def _delete(self, rows: dict[int, PrunedKeyframe], merged: list[Constraint]) -> None:
        mapper = self._mapper
        self.merged_loops += sum(constraint.kind == "loop" for constraint in merged)
        mapper.archive.put_meta(_MERGED_LOOPS, str(self.merged_loops))
        constraints = mapper.constraints.remove(rows, merged)
        for constraint in constraints:
            mapper.archive.drop_constraint(constraint)
        mapper.closures.remove(rows, constraints)
        mapper.observations.landmarks.remove_keyframes(rows)
        mapper.gnss.remove_keyframes(rows)
        mapper.timelines.remove(rows)
        for row in rows.values():
            self.pruned.add(row)
        mapper.archive.drop_keyframes(rows)
        self._estimator.remove_keyframes(rows)

    def _add_summary(self, edge: PoseEdge) -> None:
        name = SUMMARY_SENDER, self._mapper.next_sequence(SUMMARY_SENDER)
        stamp = self._estimator.keyframes[edge.target].stamp
        ends = edge.source, edge.target
        self._mapper.add_constraint(Constraint(*name, "odometry", stamp, *ends, edge.T_source_target, edge.information))
