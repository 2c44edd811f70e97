"""Finds wrong loop closures by graduated non-convexity, on the part of the graph around one that does not fit.

The closure with the largest chi2 need not be the wrong one: a confident, wrong closure pushes its error into its
neighbours. So all those nearby are judged together, and the set that costs least to believe is kept.
"""

import numpy as np
from scipy.special import chdtri

from lsq_ros.solver import Graph, Kernel, Solver, Status, solve_robust
from lsq_ros.support.arrays import Bools, Floats, Ints

# The nominal chance of losing a sound closure: a chi2 of 40 in the plane. Registration errors have heavy tails.
_FALSE_ALARMS = 1e-8
# Variables that are solved again around a closure. It bounds the cost, and holds a few dozen other closures.
_NEIGHBOURHOOD = 150
# A closure that was kept in spite of its chi2 is tried again once that has grown by this factor.
_RETRIAL_GROWTH = 2.0


def misfits(chi2: Floats, degrees_of_freedom: int) -> Bools:
    """Which of (n,) factors fit too badly to be sound, even if all are as overconfident as the median shows."""
    return chi2 > _variance_factor(chi2, degrees_of_freedom) * chdtri(degrees_of_freedom, _FALSE_ALARMS)


class OutlierSearch:
    """Closures are named by their factor ids in `graph`, which is only read."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._tried_at: dict[int, float] = {}  # The chi2 of closures that fitted badly at their last trial.
        # These still vote, or one wrong closure could see off any number of right ones that came one at a time.
        self._outvoted = np.zeros(0, np.int64)

    def find(self, closures: Ints, solver: Solver, degrees_of_freedom: int) -> Ints:
        """Those of the (n,) enabled closures that the caller should disable. The graph must be solved."""
        chi2 = np.nan_to_num(self._graph.factor_chi2(closures))
        limit = chdtri(degrees_of_freedom, _FALSE_ALARMS)
        doubtful = sorted(np.flatnonzero(chi2 > limit), key=lambda row: -chi2[row])
        tried = np.zeros(len(closures), bool)
        outliers = np.zeros(len(closures), bool)
        for row in doubtful:
            if tried[row] or chi2[row] < _RETRIAL_GROWTH * self._tried_at.get(closures[row], 0.0):
                continue
            local = _neighbourhood(self._graph, closures[row])
            inside = np.isin(closures, _free_factors(local))
            inside[row] = True
            tried |= inside
            variance_factor = _variance_factor(chi2[inside], degrees_of_freedom)
            if chi2[row] > variance_factor * limit:
                for batch in local.batches:
                    batch.information[:] /= variance_factor
                outliers |= np.isin(closures, self._vote(local, closures[inside], solver, limit))
        self._tried_at = {closures[row]: chi2[row] if tried[row] else self._tried_at[closures[row]] for row in doubtful}
        self._outvoted = np.union1d(self._outvoted, closures[outliers])
        return closures[outliers]

    def _vote(self, local: Graph, closures: Ints, solver: Solver, limit: float) -> Ints:
        factors = _free_factors(local)
        voters = np.union1d(closures, np.intersect1d(self._outvoted, factors))
        local.enable_factors(voters)
        # Odometry may have slipped. With a heavy tail, one slip costs less than all the closures around it.
        local.set_kernel(np.setdiff1d(factors, voters), Kernel("cauchy", np.sqrt(limit)))
        return solve_robust(local, solver, voters, _FALSE_ALARMS).rejected


def _variance_factor(chi2: Floats, degrees_of_freedom: int) -> float:
    """Overconfident odometry strains all factors alike, which makes none of them an outlier."""
    return max(float(np.median(chi2) / chdtri(degrees_of_freedom, 0.5)), 1.0)


def _neighbourhood(graph: Graph, factor: int) -> Graph:
    """A copy of the variables fewest steps from a factor's, with those just beyond them fixed where they are."""
    ((batch, rows, _),) = graph.locate([factor])
    near: Bools = np.zeros(len(graph), bool)
    near[batch.table.variables[rows]] = True
    links = [batch.table.variables[batch.enabled] for batch in graph.batches]
    while True:
        reached = near.copy()
        for variables in links:
            reached[variables[near[variables].any(axis=1)]] = True
        if near.sum() >= _NEIGHBOURHOOD or np.array_equal(near, reached):
            break
        near = reached
    local = graph.copy()
    keys = graph.keys()
    local.set_status(keys[reached & ~near], Status.FIXED)
    local.remove_variables(keys[~reached])
    return local


def _free_factors(graph: Graph) -> Ints:
    """The ids of the factors, enabled or not, on a variable that can move."""
    free = graph.store.status != Status.FIXED.value
    return np.concatenate([batch.ids[free[batch.table.variables].any(axis=1)] for batch in graph.batches])
