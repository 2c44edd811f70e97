"""The working state of a solve: the part of a graph that acts at one level, and its linear system."""

import numpy as np

from lsq_ros.solver.linear.assembly import UNROLLED_SHAPES
from lsq_ros.solver.linear.block_matrix import lay_out
from lsq_ros.solver.linear.choice import MAX_DENSE_ROWS
from lsq_ros.solver.model.batch import FactorBatch
from lsq_ros.solver.model.components import ConnectedComponents
from lsq_ros.solver.model.graph import Graph, View
from lsq_ros.solver.model.marginal_prior import MarginalPrior
from lsq_ros.solver.model.variable import Status
from lsq_ros.solver.model.variable_store import gather, retract, scatter
from lsq_ros.solver.optimize.base_problem import BaseProblem, Policy
from lsq_ros.solver.optimize.bounds import Bounds
from lsq_ros.solver.optimize.terms import CorrespondenceTerm, Term, Totals
from lsq_ros.support.arrays import Floats, Ints

# The numbers in the Jacobians or Hessians of one run of factors: few enough to stay in the cache.
_MAX_NUMBERS_PER_RUN = 120_000


class Problem(BaseProblem):
    """Valid while the graph's structure stands. `block_of` maps a variable to its block of H, or to -1.

    With `free_neighbours`, a view's factors are summed over all their variables, and no gauge is fixed.
    """

    graph: Graph

    def __init__(self, target: Graph | View, level: int = 0, free_neighbours: bool = False) -> None:
        self.graph = graph = target.graph if isinstance(target, View) else target
        self.structure = graph.structure
        store = graph.store
        self.free = store.status == Status.ACTIVE.value
        acting = [(batch, batch.acting(level)) for batch in graph.batches]
        self.first_estimates = _first_estimates(acting)
        if isinstance(target, View):
            inside = np.zeros(len(store), bool)
            inside[store.indices(target.keys)] = True
            acting = [(batch, rows[inside[batch.table.variables[rows]].any(axis=1)]) for batch, rows in acting]
            for batch, rows in acting if free_neighbours else ():
                inside[batch.table.variables[rows]] = True
            self.free &= inside
        acting = [(batch, rows) for batch, rows in acting if len(rows)]
        connections = [batch.table.variables.take(rows, 0) for batch, rows in acting]

        self.components = ConnectedComponents()
        self.components.reserve(len(store))
        for (batch, _), variables in zip(acting, connections, strict=True):
            self.components.join(store, variables, self.free.take(variables), batch.factor.relative)
        held = self.free & self.components.is_floating_root(np.arange(len(store))) & (not free_neighbours)
        self.unanchored = store.key[held]
        self.variables: Ints = (self.free & ~held).nonzero()[0]
        self.block_of = np.full(len(store), -1)
        self.block_of[self.variables] = np.arange(len(self.variables))

        blocks = [self.block_of.take(variables) for variables in connections]
        matrix, places = lay_out(store.dim[self.variables], blocks)
        super().__init__(matrix)
        self._diagonal_places: Ints | None = None
        self._terms: list[Term] = []
        self._at_first_estimates: set[Term] = set()
        for (batch, rows), batch_blocks, batch_places in zip(acting, blocks, places, strict=True):
            self._add_terms(batch, rows, batch_blocks, batch_places)
        self._moves = [
            (kind, store.place[self.variables[chosen]], self.matrix.offsets[chosen])
            for index, kind in enumerate(store.kinds)
            if len(chosen := (store.kind[self.variables] == index).nonzero()[0])
        ]
        if store.bounds is not None and not free_neighbours:
            self.bounds = self._find_bounds(store.padded_bounds())
        small = matrix.size <= MAX_DENSE_ROWS or len(matrix.dims) == 1
        plain_errors = all(_has_jacobians(batch) for batch, _ in acting)
        self.is_small = small and plain_errors

    def _find_bounds(self, limits: Floats) -> Bounds | None:
        dims = self.matrix.dims
        rows = np.arange(self.matrix.size)
        places = rows + (self.graph.store.place[self.variables] - self.matrix.offsets[:-1]).repeat(dims)
        # Only vectors have bounds, and their rows match their places one to one.
        is_vector = np.array([kind.is_vector() for kind in self.graph.store.kinds], bool)
        rows = rows[is_vector[self.graph.store.kind[self.variables]].repeat(dims)]
        rows = rows[np.isfinite(limits[places[rows]]).any(axis=1)]
        return Bounds(rows, places[rows], *limits[places[rows]].T) if len(rows) else None

    def _add_terms(self, batch: FactorBatch, rows: Ints, blocks: Ints, places: Ints) -> None:
        shape = (batch.information.shape[1], *(kind.dim for kind in batch.factor.variables))
        height = shape[0] if shape in UNROLLED_SHAPES and _has_jacobians(batch) else batch.factor.dim
        length = max(_MAX_NUMBERS_PER_RUN // (height * batch.factor.dim), 64)
        for run in (slice(start, start + length) for start in range(0, len(rows), length)):
            term = (CorrespondenceTerm if batch.dense else Term)(batch.select(rows[run]), blocks[run], places[run])
            self._terms.append(term)
            if self.first_estimates and _has_jacobians(batch):
                if np.isin(batch.table.variables[rows[run]], list(self.first_estimates)).any():
                    self._at_first_estimates.add(term)

    def prepare(self, policy: Policy, associate: bool = True) -> None:
        for term in self._terms:
            term.prepare(self.graph.store.numbers, policy(term.factor), associate)

    def linearize(self, inliers_only: bool = False) -> Totals:
        self._clear()
        store = self.graph.store
        first = store.numbers.copy() if self.first_estimates else store.numbers
        for variable, value in self.first_estimates.items():
            first[store.place[variable] : store.place[variable] + value.size] = value
        parts = [
            term.linearize_at_first_estimates(
                store.numbers, first, self.matrix, self.gradient, self.gradient_error, inliers_only
            )
            if term in self._at_first_estimates
            else term.linearize(store.numbers, self.matrix, self.gradient, inliers_only)
            for term in self._terms
        ]
        self._project_gradient()
        return Totals.sum(parts)

    def gradient_with_errors_at(self, step: Floats) -> Floats:
        numbers = self.graph.store.numbers
        moved = numbers.copy()
        for kind, places, offsets in self._moves:
            retract(kind, numbers, moved, places, step, offsets)
        gradient = np.zeros(self.matrix.size)
        for term in self._terms:
            term.add_gradient_with_errors_at(moved, numbers, self.matrix, gradient)
        return gradient

    def _evaluate(self) -> Totals:
        return Totals.sum([term.evaluate(self.graph.store.numbers) for term in self._terms])

    def diagonal(self) -> Floats:
        if self._diagonal_places is None:
            self._diagonal_places = self.matrix.diagonal_places()
        return self.matrix.numbers[self._diagonal_places]

    def magnitudes(self) -> Floats:
        magnitudes = np.empty(self.matrix.size)
        for kind, places, offsets in self._moves:
            scatter(magnitudes, offsets, kind.magnitudes(gather(self.graph.store.numbers, places, kind.size)))
        return magnitudes

    def invalid_factors(self) -> tuple[Ints, bool]:
        if all(term.all_valid for term in self._terms):
            return np.empty(0, np.int64), False
        ids = []
        counts = np.zeros((2, len(self.block_of)), np.int64)
        for term in self._terms:
            term_ids, variables, valid = term.validity()
            ids.append(term_ids[~valid])
            np.add.at(counts, (valid.astype(np.int64)[:, None], variables), 1)
        invalid, valid = counts[:, self.variables]
        return np.sort(np.concatenate(ids)), bool((invalid > np.maximum(valid, 1)).any())

    def snapshot(self) -> Floats:
        return self.graph.store.numbers[: self.graph.store.used].copy()

    def _restore(self, snapshot: Floats) -> None:
        self.graph.store.numbers[: len(snapshot)] = snapshot

    def _move(self, step: Floats) -> None:
        numbers = self.graph.store.numbers
        for kind, places, offsets in self._moves:
            retract(kind, numbers, numbers, places, step, offsets)
        self.graph.edits += 1


def _has_jacobians(batch: FactorBatch) -> bool:
    return not (batch.dense or hasattr(batch.factor, "quadratic"))


def _first_estimates(acting: list[tuple[FactorBatch, Ints]]) -> dict[int, Floats]:
    """The (1, size) linearisation points that marginal priors have fixed, by variable."""
    points: dict[int, Floats] = {}
    for batch, rows in acting:
        if isinstance(batch.factor, MarginalPrior) and batch.factor.first_estimates:
            origins = batch.factor.origins(batch.measurements[rows])
            for variables, values in zip(batch.table.variables[rows].T, origins, strict=True):
                points.update(zip(variables.tolist(), values[:, None], strict=True))
    return points
