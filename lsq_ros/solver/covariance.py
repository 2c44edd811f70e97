"""How uncertain an estimate is: blocks of the inverse Hessian."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsq_ros.solver.linear.block_matrix import starts_of
from lsq_ros.solver.linear.choice import automatic_fronts
from lsq_ros.solver.linear.cholesky import Cholesky
from lsq_ros.solver.linear.front import HELD, PIVOT_FLOOR
from lsq_ros.solver.linear.inverse import diagonal_blocks, whiten
from lsq_ros.solver.linear.substitution import Triangle
from lsq_ros.solver.model.components import ConnectedComponents
from lsq_ros.solver.model.graph import Graph
from lsq_ros.solver.model.variable import Status
from lsq_ros.solver.optimize.problem import Problem
from lsq_ros.solver.optimize.solver import Solver
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

# Above this many keys, the selected inverse is cheaper than a solve for each.
_MAX_KEYS_SOLVED_SINGLY = 24
# Random draws that reveal unobservable directions. One alone could be nearly orthogonal to such a direction.
_OBSERVABILITY_SAMPLES = 3


class Unobservable(InputError):
    """Nothing in the graph determines what was asked about, so it has no covariance."""


class Factorized(NamedTuple):
    """A factor U of H. `block_of` maps a variable to its block, or to -1; `front_of` a block to its front.

    `samples`, if given, are draws from N(0, H⁻¹) in which directions with no information are enormous.
    """

    U: Triangle | None
    block_of: Ints
    dims: Ints
    front_of: Ints
    pieces: ConnectedComponents
    samples: Floats | None = None
    diagonal: Floats | None = None


class Covariance:
    """Covariances at a graph's current values, in its variables' own perturbations. Make a new one after a change.

    H is undamped, and holds at full weight the factors within their kernel's width; `solver` gives
    the kernel policy. A fixed variable has zero covariance.
    """

    def __init__(self, graph: Graph, solver: Solver | None = None, factorized: Factorized | None = None) -> None:
        self._graph = graph
        self._known = factorized or _factorize(_linearized(graph, solver))
        self._offsets = starts_of(self._known.dims)

    def observable(self, keys: Any) -> Bools:
        """Whether the graph determines each variable in all its directions."""
        known = self._known
        store = self._graph.store
        variables = store.indices(keys).ravel()
        blocks = known.block_of[variables]
        determined = (blocks >= 0) & (known.pieces.floating_root(variables) < 0)
        if known.samples is not None and known.diagonal is not None:
            scalars, starts = self._scalars(blocks[determined])
            loose = (known.samples[scalars] ** 2).mean(axis=1) * known.diagonal[scalars] > 1 / PIVOT_FLOOR
            determined[determined] = ~np.logical_or.reduceat(loose, starts[:-1])
        return determined | (store.status[variables] == Status.FIXED)

    def marginal(self, key: int) -> Floats:
        """One variable's (dim, dim) covariance, in its perturbation: for a pose, the body frame, translation first."""
        return self.joint([key])

    def joint(self, keys: Any) -> Floats:
        """The joint covariance of several variables: their perturbations side by side, in the order given."""
        variables = self._require_observable(keys)
        Y = self._whiten(variables, np.eye(self._graph.store.dim[variables].sum()))
        return Y.T @ Y

    def marginals(self, keys: Any = None) -> dict[int, Floats]:
        """Each variable's (dim, dim) covariance by key. With no keys: that of all the observable ones."""
        store = self._graph.store
        known = self._known
        variables = self.observable(store.key).nonzero()[0] if keys is None else self._require_observable(keys)
        named = store.key[variables].tolist()
        if len(variables) <= _MAX_KEYS_SOLVED_SINGLY or known.U is None:
            return {key: self.marginal(key) for key in named}
        numbers, places = diagonal_blocks(known.U, known.dims)
        blocks = known.block_of[variables]
        return {
            key: numbers[place : place + dim * dim].reshape(dim, dim) if block >= 0 else np.zeros((dim, dim))
            for key, block, place, dim in zip(
                named, blocks.tolist(), places[blocks].tolist(), store.dim[variables].tolist(), strict=True
            )
        }

    def relative(self, a: int, b: int) -> Floats:
        """The (dim, dim) covariance of T_a_b, perturbed on the right. The two poses need not be anchored."""
        covariance = self.relatives(a, [b])[0]
        if not np.isfinite(covariance).all():
            raise Unobservable(f"variable {b} is unobservable from variable {a}: nothing ties them in all directions")
        return covariance

    def relatives(self, a: int, others: Any) -> Floats:
        """`relative(a, b)` for n poses b, as (n, dim, dim); infinite where it is unobservable."""
        graph = self._graph
        known = self._known
        variables = np.concatenate([graph.store.indices(a), graph.store.indices(others).ravel()])
        kind = graph.store.common_kind(variables)
        count = len(variables) - 1
        values = graph.values(graph.store.key[variables])
        dim = kind.dim
        by_a, by_b = (np.broadcast_to(J, (count, dim, dim)) for J in kind.relative_jacobians(values[:1], values[1:]))
        transposed = np.zeros((count + 1, dim, count, dim))
        transposed[0] = by_a.transpose(2, 0, 1)
        transposed[np.arange(count) + 1, :, np.arange(count)] = by_b.transpose(0, 2, 1)
        rows = transposed.reshape((count + 1) * dim, count * dim)
        Y = self._whiten(variables, rows)
        Y = np.ascontiguousarray(Y.reshape(len(Y), count, dim).transpose(1, 0, 2))
        covariances = Y.transpose(0, 2, 1) @ Y

        roots = known.pieces.floating_root(variables)
        status = graph.store.status[variables]
        roots = np.where(status == Status.FIXED, -1, roots)
        tied = (roots[1:] == roots[0]) & (status[1:] != Status.DISABLED) & (status[0] != Status.DISABLED)
        if known.samples is not None and known.diagonal is not None:
            blocks = known.block_of[variables]
            scalars = self._scalars(blocks[blocks >= 0])[0]
            rows = rows[(blocks >= 0).repeat(dim)]
            spread = ((rows.T @ known.samples[scalars]) ** 2).mean(axis=1)
            tied &= ~(PIVOT_FLOOR * spread > (rows * rows).T @ (1 / known.diagonal[scalars])).reshape(count, dim).any(
                axis=1
            )
        covariances[~tied] = np.inf
        return covariances

    def _require_observable(self, keys: Any) -> Ints:
        store = self._graph.store
        variables = store.indices(keys).ravel()
        observable = self.observable(keys)
        if not observable.all():
            key = store.key[variables[~observable][0]]
            raise Unobservable(f"variable {key} is unobservable: no measurements tie it to an anchor in all directions")
        return variables

    def _scalars(self, blocks: Ints) -> tuple[Ints, Ints]:
        dims = self._known.dims[blocks]
        starts = starts_of(dims)
        return (self._offsets[blocks] - starts[:-1]).repeat(dims) + np.arange(starts[-1]), starts

    def _whiten(self, variables: Ints, rows: Floats) -> Floats:
        known = self._known
        blocks = known.block_of[variables]
        if known.U is None:
            return np.zeros((0, rows.shape[1]))
        rows = rows[(blocks >= 0).repeat(self._graph.store.dim[variables])]
        blocks = blocks[blocks >= 0]
        return whiten(known.U, self._offsets[-1], known.front_of[blocks], self._scalars(blocks)[0], rows)


def hessian(graph: Graph, solver: Solver | None = None) -> tuple["csc_matrix", dict[int, slice]]:
    """The H that `Covariance` inverts, and the rows of each variable that is estimated."""
    problem = _linearized(graph, solver)
    keys = graph.store.key[problem.variables].tolist()
    offsets = problem.matrix.offsets.tolist()
    return problem.matrix.to_scipy(), {key: slice(offsets[i], offsets[i + 1]) for i, key in enumerate(keys)}


def _linearized(graph: Graph, solver: Solver | None) -> Problem:
    problem = Problem(graph)
    problem.prepare((solver or Solver()).kernel_for, associate=False)
    problem.linearize(inliers_only=True)
    return problem


def _factorize(problem: Problem) -> Factorized:
    matrix = problem.matrix
    if not matrix.size:
        return Factorized(None, problem.block_of, matrix.dims, matrix.dims, problem.components)
    cholesky = Cholesky(matrix, automatic_fronts(matrix))
    cholesky.factorize(np.zeros(matrix.size))
    # A coordinate that nothing touches is judged on the scale of its variable's others.
    diagonal = np.abs(problem.diagonal())
    largest = np.maximum.reduceat(diagonal, matrix.offsets[:-1]).repeat(matrix.dims)
    diagonal = np.where(diagonal > 1e-20 * largest, diagonal, np.where(largest > 0, largest, 1.0))
    scale = np.where(cholesky.held(), HELD / PIVOT_FLOOR / np.sqrt(diagonal), 1.0)
    noise = np.random.default_rng(0).standard_normal((_OBSERVABILITY_SAMPLES, matrix.size))
    samples = np.stack([cholesky.substitute(scale * draw, forward=False) for draw in noise], axis=1)
    front_of = cholesky.tree.front_of_variable
    return Factorized(cholesky.U, problem.block_of, matrix.dims, front_of, problem.components, samples, diagonal)
