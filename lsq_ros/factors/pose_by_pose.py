"""Feeding a finished graph to the incremental solver pose by pose, as the robot that recorded it would have."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsq_ros.config.solver import SolverConfig
from lsq_ros.factors.initial.skeleton import Skeleton
from lsq_ros.solver import Graph, IncrementalSolver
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
    growing = Graph()
    solver = IncrementalSolver(growing, config)
    arrivals = _Arrivals(graph, skeleton)
    parents, twists = _predecessors(skeleton)
    fixed = skeleton.fixed_poses.tolist()
    given = skeleton.given.poses
    seconds = np.empty(len(pose_keys))
    full_solves = 0
    newest = given[0]
    for step, (key, parent) in enumerate(zip(pose_keys[:, None], parents, strict=True)):
        started = time.perf_counter()
        if fixed[step] or parent < 0:
            start = given[step : step + 1]
        else:
            origin = newest if parent == step - 1 else growing.value(pose_keys[parent])
            start = space.pose.retract(origin[None], twists[step : step + 1])
        growing.add_variables(space.pose, key, start, fixed[step])
        arrivals.add(growing, step, start)
        full_solves += solver.update().full
        newest = growing.value(key)
        seconds[step] = time.perf_counter() - started
        if progress:
            progress()
    for keys in map(growing.keys, (space.pose, space.point)):
        graph.set_values(keys, growing.values(keys))
    return Feed(seconds, full_solves)


class _Arrivals:
    """The landmarks and factors of each step, as slices of arrays that are sorted by step."""

    def __init__(self, graph: Graph, skeleton: Skeleton) -> None:
        self._space = skeleton.space
        count = len(skeleton.pose_keys)
        first_seen = np.full(len(skeleton.point_keys), count)
        self._factors = []
        for batch in graph.batches:
            rows = batch.acting(0)
            is_pose = [kind is self._space.pose for kind in batch.factor.variables]
            keys = batch.keys[rows]
            steps = np.searchsorted(skeleton.pose_keys, keys[:, is_pose]).max(axis=1, initial=0)
            np.minimum.at(first_seen, np.searchsorted(skeleton.point_keys, keys[:, np.invert(is_pose)]), steps[:, None])
            order, bounds = _by_step(steps, count)
            columns = keys[order], batch.measurements[rows[order]], batch.information[rows[order]]
            self._factors.append((batch.factor, bounds, *columns))

        order, self._point_bounds = _by_step(first_seen, count)
        self._point_keys = skeleton.point_keys[order]
        self._fixed = skeleton.fixed_points[order]
        self._given = skeleton.given.points[order]
        seen = self._space.group.untransform(skeleton.given.poses[first_seen], skeleton.given.points[: len(order)])
        own = skeleton.observations.where(skeleton.observations.target < len(order))
        own = own.where(own.source == first_seen[own.target])
        seen[own.target] = own.value
        self._seen = seen[order]

    def add(self, graph: Graph, step: int, pose: Floats) -> None:
        """Adds what comes with a pose."""
        if self._point_bounds[step] < self._point_bounds[step + 1]:
            new = slice(*self._point_bounds[step : step + 2])
            points = np.where(
                self._fixed[new, None], self._given[new], self._space.group.transform(pose, self._seen[new])
            )
            graph.add_variables(self._space.point, self._point_keys[new], points, self._fixed[new])
        for factor, bounds, keys, measurements, information in self._factors:
            first = bounds[step]
            last = bounds[step + 1]
            if first < last:
                graph.add_factors(factor, keys[first:last], measurements[first:last], information[first:last])


def _by_step(steps: Ints, count: int) -> tuple[Ints, list[int]]:
    order = np.argsort(steps, kind="stable")
    return order, np.searchsorted(steps[order], np.arange(count + 1)).tolist()


def _predecessors(skeleton: Skeleton) -> tuple[list[int], Floats]:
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
    return parents.tolist(), twists
