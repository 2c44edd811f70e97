"""Feeding a finished graph to the incremental solver pose by pose, as the robot that recorded it would have."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsq_ros.config.solver import SolverConfig
from lsq_ros.factors.initial.skeleton import Skeleton
from lsq_ros.solver import Graph, IncrementalSolver
from lsq_ros.solver.model.variable_store import retract
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError


class Feed(NamedTuple):
    """How long each pose took, in seconds, and how many updates were full solves."""

    seconds: Floats
    full_solves: int


def feed_pose_by_pose(graph: Graph, config: SolverConfig, progress: Callable[[], None] | None = None) -> Feed:
    """Solves `graph` in place, with no closing batch solve.

    Poses come in order of key. Each brings the landmarks it is the first to see and the factors it completes, and
    starts from the current estimate of its nearest predecessor.
    """
    skeleton = Skeleton(graph)
    space = skeleton.space
    pose_keys = skeleton.pose_keys
    point_keys = skeleton.point_keys
    if len(pose_keys) + len(point_keys) < len(graph) or not len(pose_keys):
        raise InputError("Only graphs of poses and landmarks of one dimension can be fed pose by pose.")
    arrivals = _Arrivals(graph, skeleton)
    growing = arrivals.graph
    solver = IncrementalSolver(growing, config)
    seconds = np.empty(len(pose_keys))
    full_solves = 0
    for step in range(len(pose_keys)):
        started = time.perf_counter()
        arrivals.advance(step)
        full_solves += solver.update().full
        seconds[step] = time.perf_counter() - started
        if progress:
            progress()
    for keys in map(growing.keys, (space.pose, space.point)):
        graph.set_values(keys, growing.values(keys))
    return Feed(seconds, full_solves)


class _Arrivals:
    """A copy of a graph, whose factors are checked and stored at once, and then stay hidden until their step.

    A solver ignores the variables that no factor uses yet.
    """

    def __init__(self, graph: Graph, skeleton: Skeleton) -> None:
        self.graph = Graph()
        self._space = space = skeleton.space
        count = len(skeleton.pose_keys)
        given = skeleton.given
        self.graph.add_variables(space.pose, skeleton.pose_keys, given.poses[:count], skeleton.fixed_poses[:count])
        parents, twists = _predecessors(skeleton)
        self._parents = np.where(skeleton.fixed_poses[:count], -1, parents).tolist()
        self._twists = twists.ravel()
        self._places = np.arange(count)[:, None] * space.pose.size
        self._offsets = np.arange(count)[:, None] * space.pose.dim

        first_seen = np.full(len(skeleton.point_keys), count)
        factors = []
        for batch in graph.batches:
            rows = batch.acting(0)
            is_pose = [kind is space.pose for kind in batch.factor.variables]
            keys = batch.keys[rows]
            steps = np.searchsorted(skeleton.pose_keys, keys[:, is_pose]).max(axis=1, initial=0)
            np.minimum.at(first_seen, np.searchsorted(skeleton.point_keys, keys[:, np.invert(is_pose)]), steps[:, None])
            order, bounds = _by_step(steps, count)
            if len(rows):
                factors.append((batch, rows[order], bounds))
        self._add_points(skeleton, first_seen)
        self._tables = []
        for batch, rows, bounds in factors:
            self.graph.add_factors(batch.factor, batch.keys[rows], batch.measurements[rows], batch.information[rows])
            self._tables.append((self.graph.batches[-1].table, bounds))
        for table, _ in self._tables:
            table.set_length(0)

    def _add_points(self, skeleton: Skeleton, first_seen: Ints) -> None:
        """Adds the landmarks that some pose sees, and notes where each lies from the first that does."""
        given = skeleton.given
        order, self._point_bounds = _by_step(first_seen, len(skeleton.pose_keys))
        seen = self._space.group.untransform(given.poses[first_seen], given.points[: len(order)])
        own = skeleton.observations.where(skeleton.observations.target < len(order))
        own = own.where(own.source == first_seen[own.target])
        seen[own.target] = own.value
        order = order[: self._point_bounds[-1]]
        self._seen = seen[order]
        self._fixed = skeleton.fixed_points[order]
        self._first_point = self.graph.store.used
        if len(order):
            self.graph.add_variables(self._space.point, skeleton.point_keys[order], given.points[order], self._fixed)

    def advance(self, step: int) -> None:
        """Starts a pose and its new landmarks from the current estimate, and shows the factors that it completes."""
        kind = self._space.pose
        size = kind.size
        numbers = self.graph.store.numbers
        if (parent := self._parents[step]) >= 0:
            numbers[step * size : (step + 1) * size] = numbers[parent * size : (parent + 1) * size]
            retract(kind, numbers, numbers, self._places[step], self._twists, self._offsets[step])
        if self._point_bounds[step] < self._point_bounds[step + 1]:
            new = slice(*self._point_bounds[step : step + 2])
            points = numbers[self._first_point : self.graph.store.used].reshape(self._seen.shape)[new]
            placed = self._space.group.transform(numbers[None, step * size : (step + 1) * size], self._seen[new])
            points[:] = np.where(self._fixed[new, None], points, placed)
        for table, bounds in self._tables:
            if bounds[step] < bounds[step + 1]:
                table.set_length(bounds[step + 1])
        self.graph.structure += 1


def _by_step(steps: Ints, count: int) -> tuple[Ints, list[int]]:
    order = np.argsort(steps, kind="stable")
    return order, np.searchsorted(steps[order], np.arange(count + 1)).tolist()


def _predecessors(skeleton: Skeleton) -> tuple[Ints, Floats]:
    """For each pose, the latest earlier one that a motion ties it to (or -1), and the twist that leads from there."""
    group = skeleton.space.group
    count = len(skeleton.pose_keys)
    motions = skeleton.motions.where(skeleton.motions.source < count)
    earlier = np.minimum(motions.source, motions.target)
    later = np.maximum(motions.source, motions.target)
    order = np.argsort(-earlier, kind="stable")
    poses, first = np.unique(later[order], return_index=True)
    chosen = order[first]
    parents = np.full(count, -1)
    twists = np.zeros((count, skeleton.space.pose.dim))
    parents[poses] = earlier[chosen]
    twists[poses] = group.log(motions.value[chosen]) * np.where(motions.target[chosen] == poses, 1.0, -1.0)[:, None]
    return parents, twists
