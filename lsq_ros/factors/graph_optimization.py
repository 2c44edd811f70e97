"""Optimising a whole graph with nothing to tune: what `lsq optimize` does."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lsq_ros.config import Config
from lsq_ros.config.graph import StartName
from lsq_ros.factors.bundle import Baseline, BundleProjection, fix_gauge
from lsq_ros.factors.initial import initialize_breadth_first, solve_from_best_start, start_despite_outliers
from lsq_ros.factors.pose_by_pose import Feed, feed_pose_by_pose
from lsq_ros.factors.variables import SE2, SE3, Point2, Point3
from lsq_ros.solver import Graph, Result, Solver, Status, solve_robust
from lsq_ros.support.arrays import Ints, Keys

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Optimization:
    """`result` has the chi2 of the graph as it came, and the seconds of initialisation, analysis and solve."""

    result: Result
    start: StartName
    #: The ids of the factors that a robust solve disabled.
    rejected: Ints
    #: The updates of an incremental solve.
    feed: Feed | None


def optimize_graph(
    graph: Graph,
    config: Config | None = None,
    unplaced: Keys | None = None,
    robust: bool = False,
    incremental: bool = False,
    progress: Callable[[], None] | None = None,
) -> Optimization:
    """Solves in place, from the start that leads to the best optimum. `unplaced` variables have no value yet.

    `robust` trusts only odometry, and disables the other factors that do not fit. `incremental` feeds the graph pose
    by pose, calling `progress` after each; with both, the rejections are decided first, on the whole graph.
    """
    config = config or Config()
    started = time.perf_counter()
    if unplaced is not None and len(unplaced):
        initialize_breadth_first(graph, unplaced, odometry_first=robust)
    placing_seconds = time.perf_counter() - started
    chi2_initial = graph.chi2()
    started = time.perf_counter()
    solver = Solver(config.solver)
    if any(isinstance(batch.factor, BundleProjection) for batch in graph.batches):
        fix_gauge(graph)

    start: StartName = "given"
    rejected: Ints = np.zeros(0, np.int64)
    feed = None
    if robust:
        start = start_despite_outliers(graph, config.graph.start)
        outcome = solve_robust(graph, solver, suspects=suspects(graph))
        result = outcome.result
        rejected = outcome.rejected
    if incremental:
        feed = feed_pose_by_pose(graph, config.solver, progress)
    elif not robust:
        result, start = solve_from_best_start(graph, solver, config.graph.start)
    seconds = placing_seconds + time.perf_counter() - started
    if feed is not None:
        result = solver.with_settings(max_iterations=0).solve(graph)  # Evaluates, moving nothing.
    elif not result.converged:
        _log.warning("The solver did not converge (%s). Raise solver.max_iterations, or try --robust.", result.status)
    _name_what_is_undetermined(graph, result.unanchored)
    return Optimization(replace(result, chi2_initial=chi2_initial, seconds=seconds), start, rejected, feed)


def suspects(graph: Graph) -> Ints:
    """The ids of all factors but odometry, which ties poses with consecutive keys."""
    ids: list[Ints] = [np.zeros(0, np.int64)]
    for batch in graph.batches:
        kinds = batch.factor.variables
        if kinds not in ((SE2, SE2), (SE3, SE3)):
            ids.append(batch.ids[batch.enabled])
        elif not isinstance(batch.factor, Baseline):
            ranks = np.searchsorted(np.sort(graph.keys(kinds[0])), batch.keys)
            ids.append(batch.ids[batch.enabled & (np.abs(ranks[:, 0] - ranks[:, 1]) != 1)])
    return np.concatenate(ids)


def anchor(graph: Graph) -> None:
    """Fixes the lowest pose that a factor uses, unless a fixed variable or a prior anchors the graph already."""
    if not _is_anchored(graph):
        poses = np.append(graph.keys(SE2), graph.keys(SE3))
        used = [poses[np.isin(poses, batch.keys)] for batch in graph.batches] or [poses]
        graph.set_status(np.sort(np.concatenate(used))[:1], Status.FIXED)


def _is_anchored(graph: Graph) -> bool:
    return Status.FIXED.value in graph.status(graph.keys()) or not all(batch.factor.relative for batch in graph.batches)


def _name_what_is_undetermined(graph: Graph, unanchored: Keys) -> None:
    if len(unanchored) > (0 if _is_anchored(graph) else 1):
        _log.warning(
            "The graph is not connected. Nothing places these vertices, so each stays where it was, and its "
            "component is "
            "solved about it: %s.",
            listed(np.sort(unanchored)),
        )
    for kind in (Point2, Point3):
        points = np.sort(graph.keys(kind))
        if not len(points):
            continue
        equations = np.zeros(len(points))
        for batch in graph.batches:
            if kind in batch.factor.variables:
                seen = np.searchsorted(points, batch.keys[batch.enabled, batch.factor.variables.index(kind)])
                equations += np.bincount(seen, minlength=len(points)) * (batch.information.shape[1] or kind.dim)
        if len(loose := points[(equations > 0) & (equations < kind.dim) & (graph.status(points) == Status.ACTIVE)]):
            _log.warning("These landmarks are seen too seldom to be located: %s.", listed(loose))


def listed(keys: Keys) -> str:
    """The first few keys, for a message."""
    return ", ".join(map(str, keys[:10])) + (f" and {len(keys) - 10:,} more" if len(keys) > 10 else "")
