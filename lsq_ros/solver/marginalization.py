"""Replacing variables, or factors, by the Gaussian prior that they leave on the rest of a graph."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lsq_ros.solver.linear.choice import automatic_fronts
from lsq_ros.solver.linear.cholesky import Cholesky
from lsq_ros.solver.linear.dense import square_root
from lsq_ros.solver.linear.front import HELD
from lsq_ros.solver.model.components import ConnectedComponents
from lsq_ros.solver.model.graph import Graph
from lsq_ros.solver.model.marginal_prior import MarginalPrior
from lsq_ros.solver.model.variable import Variable
from lsq_ros.solver.optimize.problem import Problem
from lsq_ros.solver.optimize.solver import Solver
from lsq_ros.solver.window.graph import DenseGraph
from lsq_ros.solver.window.problem import DenseProblem
from lsq_ros.support.arrays import Floats, Ints

# Up to this many unknowns, dense elimination is faster than analysing a sparse matrix.
_MAX_DENSE_SIZE = 200

Prior = tuple[MarginalPrior, list[int], Floats]


def marginalize(
    graph: Graph | DenseGraph, keys: Any, solver: Solver | None = None, first_estimates: bool = True
) -> list[int]:
    """Removes variables and their factors, and adds the priors that they leave. Returns the priors' ids.

    The factors are linearised at the current values, with the weights of `solver`'s kernels, so solve first. Fixed
    variables count as exact. With `first_estimates`, every later Jacobian of the neighbours is taken at their present
    values, so that no information appears along a direction that nothing measures.
    """
    solver = solver or Solver()
    if isinstance(graph, DenseGraph):
        removed = dict.fromkeys(keys if isinstance(keys, Iterable) else [keys]).keys()
        eliminated = [key for key in removed if not graph.variable(key).fixed]
        ids = [index for index, entry in graph.factors.items() if not removed.isdisjoint(entry.keys)]
        prior = _dense_prior(graph, ids, eliminated, solver, first_estimates)
        graph.remove_variables(removed)
        return [graph.add_factor(*prior)] if prior else []
    priors = [_sparse_prior(graph, group, solver, first_estimates) for group in _connected_groups(graph, keys)]
    graph.remove_variables(keys)
    return [int(graph.add_factors(*prior)[0]) for prior in priors if prior]


def freeze_factors(graph: DenseGraph, ids: Iterable[int], solver: Solver | None = None) -> list[int]:
    """Replaces factors by their linearisation at the current values, and returns the id of that prior.

    A scan that has been registered then costs no more than any other factor.
    """
    ids = list(dict.fromkeys(ids))
    prior = _dense_prior(graph, ids, [], solver or Solver(), False)
    for index in ids:
        graph.remove_factor(index)
    return [graph.add_factor(*prior)] if prior else []


def _dense_prior(
    graph: DenseGraph, ids: list[int], eliminated: list[int], solver: Solver, first_estimates: bool
) -> Prior | None:
    ids = [index for index in ids if not graph.factor(index).level]
    touched = {key: graph.variables[key] for index in ids for key in graph.factors[index].keys}
    kept = [key for key, variable in touched.items() if not variable.fixed and key not in eliminated]
    if not kept:
        return None
    problem = DenseProblem(graph, ids=ids, order=eliminated + kept)
    problem.prepare(solver.kernel_for, associate=False)
    problem.linearize()
    R, r = square_root(problem.H, problem.gradient, int(problem.columns[kept[0]][0]))
    anchored = any(variable.fixed for variable in touched.values())
    relative = not anchored and all(graph.factors[index].factor.relative for index in ids)
    factor = MarginalPrior(tuple([touched[key].kind for key in kept]), relative, first_estimates)
    values = [touched[key].value for key in kept]
    origins = [problem.first_estimates.get(key) for key in kept]
    return factor, kept, _measurement(factor.variables, values, origins, R, r)


def _connected_groups(graph: Graph, keys: Any) -> list[Ints]:
    """The variables, split where no factor joins them. Each group leaves a prior of its own, which keeps H sparse."""
    store = graph.store
    chosen = np.zeros(len(store), bool)
    chosen[store.indices(keys)] = True
    components = ConnectedComponents()
    components.reserve(len(store))
    for batch in graph.batches:
        variables = batch.table.variables[batch.acting(0)]
        components.join(store, variables, chosen[variables], True)
    indices = chosen.nonzero()[0]
    roots = components.roots(indices)
    order = np.argsort(roots, kind="stable")
    return np.split(indices[order], np.diff(roots[order]).nonzero()[0] + 1)


def _sparse_prior(graph: Graph, group: Ints, solver: Solver, first_estimates: bool) -> Prior | None:
    store = graph.store
    problem = Problem(graph.view(store.key[group]), free_neighbours=True)
    is_kept = ~np.isin(problem.variables, group)
    if not is_kept.any():
        return None
    problem.prepare(solver.kernel_for, associate=False)
    problem.linearize()
    R, r = _eliminate(problem, is_kept.repeat(problem.matrix.dims))
    kept = problem.variables[is_kept]
    keys = store.key[kept].tolist()
    relative = bool((problem.components.floating_root(kept) >= 0).all())
    factor = MarginalPrior(tuple(store.kinds[index] for index in store.kind[kept]), relative, first_estimates)
    values = [graph.values(key) for key in keys]
    origins = [problem.first_estimates.get(index) for index in kept.tolist()]
    return factor, keys, _measurement(factor.variables, values, origins, R, r)


def _eliminate(problem: Problem, is_kept: Any) -> tuple[Floats, Floats]:
    """The square root of the Schur complement on the rows that are kept."""
    matrix = problem.matrix
    kept = is_kept.nonzero()[0]
    if matrix.size <= _MAX_DENSE_SIZE:
        order = np.argsort(is_kept, kind="stable")
        return square_root(matrix.to_dense()[np.ix_(order, order)], problem.gradient[order], matrix.size - len(kept))
    # With the kept rows held by an enormous diagonal, a solve applies the inverse of the eliminated block.
    cholesky = Cholesky(matrix, automatic_fronts(matrix))
    cholesky.factorize(np.where(is_kept, HELD, 0.0))

    def reduced(column: Floats) -> Floats:
        return (column - matrix.times(cholesky.substitute(np.where(is_kept, 0.0, column))))[kept]

    columns = matrix.to_scipy()[:, kept]
    H = np.array([reduced(columns[:, [index]].toarray().ravel()) for index in range(len(kept))])
    return square_root((H + H.T) / 2, reduced(problem.gradient), scale=problem.diagonal()[kept])


def _measurement(
    kinds: Sequence[type[Variable]], values: list[Floats], origins: list[Floats | None], R: Floats, r: Floats
) -> Floats:
    """The prior's row. A variable that has a first estimate keeps it as its origin, and r is shifted to match."""
    start = 0
    for kind, value, origin in zip(kinds, values, origins, strict=True):
        kind.require_boxminus()
        if origin is not None:
            r = r - R[:, start : start + kind.dim] @ kind.local_coordinates(value, origin)[0][0]
        start += kind.dim
    points = [value if origin is None else origin for value, origin in zip(values, origins, strict=True)]
    return MarginalPrior.measurement(points, R, r)
