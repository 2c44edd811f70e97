"""Graduated non-convexity: finds the wrong factors by tightening a kernel step by step."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsq_ros.solver.model.factor import linearization_of
from lsq_ros.solver.model.graph import Graph
from lsq_ros.solver.optimize.result import Result
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.solver import Solver
from lsq_ros.support.arrays import Bools, Floats, Ints

# The kernel's width shrinks by this factor a step: slowly enough for one iteration to follow the minimum.
_WIDTH_RATIO = 0.8
# Iterations at the final width, in which the weights settle.
_FINAL_WIDTH_STEPS = 8
# Beyond this many squared widths a factor weighs next to nothing. Leaving it out keeps the factor of H sparse.
_MAX_CHI2_PER_SQUARED_WIDTH = 30.0
# Rounds of solving and reclassifying. The limit ends a cycle between two sets of inliers.
_MAX_INLIER_ROUNDS = 10
# Rejected factors are retried best first, at one solve each. This many failures in a row end that.
_MAX_FAILED_READMISSIONS = 8


@dataclass(frozen=True)
class RobustResult:
    """The solve of the factors that were kept, and the ids of those that were not."""

    result: Result
    rejected: Ints


def solve_robust(graph: Graph, solver: Solver, suspects: Any, false_alarms: float = 1e-4) -> RobustResult:
    """Optimises while deciding which of the `suspects` are outliers, and leaves those disabled.

    An outlier has a chi2 that a sound factor exceeds with probability `false_alarms`. A wide kernel
    finds loops across much drift, and a tight one resists crowds of outliers: so the Geman-McClure
    kernel is tightened from several widths, and the lowest cost wins, an outlier costing its limit.
    """
    suspects = np.unique(np.asarray(suspects, dtype=np.int64))
    enabled = np.zeros(len(suspects), bool)
    for batch, rows, hits in graph.locate(suspects):
        enabled[hits] = batch.enabled[rows] & (not batch.dense)
    suspects = suspects[enabled]
    limits = _limits(graph, suspects, false_alarms)
    errors = np.sqrt(np.abs(graph.factor_chi2(suspects)))
    errors = errors[np.isfinite(errors)]
    best = (math.inf, graph.store.numbers)
    kept = np.ones(len(suspects), bool)
    for width in sorted({1.0, max(np.median(errors), 1.0), max(errors.max(), 1.0)}) if len(errors) else ():
        trial = graph.copy()
        _tighten(trial, solver, suspects, width)
        inliers, cost = _settle(trial, solver, suspects, limits)
        if cost < best[0]:
            best = (cost, trial.store.numbers)
            kept = inliers
    graph.store.numbers[: graph.store.used] = best[1][: graph.store.used]
    graph.enable_factors(suspects[~kept], False)
    rejected = _readmit(graph, solver, suspects[~kept], limits[~kept])
    return RobustResult(solver.solve(graph), rejected)


def _limits(graph: Graph, suspects: Ints, false_alarms: float) -> Floats:
    from scipy.special import chdtri

    limits = np.empty(len(suspects))
    for batch, rows, hits in graph.locate(suspects):
        size = batch.information.shape[1]
        if not size and hasattr(batch.factor, "quadratic"):
            size = batch.factor.dim
        elif not size:
            values = [graph.values(key) for key in batch.keys[rows[0]]]
            size = linearization_of(batch.factor, *values, batch.measurements[rows[:1]])[0].shape[1]
        limits[hits] = chdtri(size, false_alarms)
    return limits


def _tighten(graph: Graph, solver: Solver, suspects: Ints, widest: float) -> None:
    one_step = solver.with_settings(max_iterations=1)
    steps = math.ceil(math.log(widest) / -math.log(_WIDTH_RATIO))
    for width in np.maximum(widest * _WIDTH_RATIO ** np.arange(steps + _FINAL_WIDTH_STEPS), 1.0):
        _keep(graph, suspects, ~(graph.factor_chi2(suspects) > _MAX_CHI2_PER_SQUARED_WIDTH * width * width))
        graph.set_kernel(suspects, Kernel("geman_mcclure", width))
        one_step.solve(graph)


def _settle(graph: Graph, solver: Solver, suspects: Ints, limits: Floats) -> tuple[Bools, float]:
    """Solves with the inliers at full weight until they stay the same; returns them and the truncated cost."""
    graph.set_kernel(suspects, Kernel())
    inliers = ~(graph.factor_chi2(suspects) > limits)
    for _ in range(_MAX_INLIER_ROUNDS):
        _keep(graph, suspects, used := inliers)
        cost = solver.with_settings().solve(graph).cost + limits[~used].sum()
        if np.array_equal(inliers := ~(graph.factor_chi2(suspects) > limits), used):
            break
    return used, cost


def _readmit(graph: Graph, solver: Solver, rejected: Ints, limits: Floats) -> Ints:
    """Retries rejected factors: a correct one can look wrong because the graph has drifted without it.

    One comes back if it adds less than its limit to the cost, scaled down where the inliers show the
    noise to be less than their information claims.
    """
    plain = solver.with_settings()
    cost = plain.solve(graph).cost
    outliers = np.ones(len(rejected), bool)
    refusals = 0
    measured = sum(len(batch.acting(0)) * batch.information.shape[1] for batch in graph.batches)
    noise = min(cost / max(measured - graph.store.dim.sum(), 1), 1.0)
    for index in np.argsort(graph.factor_chi2(rejected) / limits):
        trial = graph.copy()
        trial.enable_factors(rejected[index])
        if (with_it := plain.solve(trial).cost) < cost + noise * limits[index]:
            graph.store.numbers[: graph.store.used] = trial.store.numbers[: graph.store.used]
            graph.enable_factors(rejected[index])
            cost = with_it
            outliers[index] = False
            refusals = 0
        elif (refusals := refusals + 1) == _MAX_FAILED_READMISSIONS:
            break
    return rejected[outliers]


def _keep(graph: Graph, suspects: Ints, kept: Bools) -> None:
    graph.enable_factors(suspects[kept])
    graph.enable_factors(suspects[~kept], False)
