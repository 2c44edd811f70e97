"""The working state of a solve: the part of a graph that acts at one level, and its linear system."""

from collections.abc import Callable

import numpy as np

from lsq_ros.config.solver import LinearSolverName
from lsq_ros.solver.linear.block_matrix import lay_out
from lsq_ros.solver.linear.choice import LinearSolver, make_linear_solver
from lsq_ros.solver.model.components import ConnectedComponents
from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.graph import Graph, View
from lsq_ros.solver.model.variable import Status
from lsq_ros.solver.model.variable_store import gather, retract
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.terms import CorrespondenceTerm, Term, Totals
from lsq_ros.support.arrays import Floats, Ints, Keys

Policy = Callable[[Factor], Kernel]
# The numbers in the Hessians of one run of factors: few enough to stay in the cache.
_RUN_NUMBERS = 120_000


class Problem:
    """Valid while the graph's structure stands. `block_of` maps a variable to its block of H, or to -1."""

    def __init__(self, target: Graph | View, level: int = 0) -> None:
        self.graph = graph = target.graph if isinstance(target, View) else target
        self.structure = graph.structure
        store = graph.store
        self.free = store.status == Status.ACTIVE.value
        acting = [(batch, batch.acting(level)) for batch in graph.batches]
        if isinstance(target, View):
            inside = np.zeros(len(store), bool)
            inside[store.indices(target.keys)] = True
            self.free &= inside
            acting = [(batch, rows[inside[batch.table.variables[rows]].any(axis=1)]) for batch, rows in acting]
        acting = [(batch, rows) for batch, rows in acting if len(rows)]
        connections = [batch.table.variables[rows] for batch, rows in acting]

        self.pieces = ConnectedComponents()
        self.pieces.reserve(len(store))
        for (batch, _), variables in zip(acting, connections, strict=True):
            self.pieces.join(store, variables, self.free[variables], batch.factor.relative)
        held = self.free & self.pieces.is_floating_root(np.arange(len(store)))
        self.unanchored: Keys = store.key[held]
        self.variables: Ints = (self.free & ~held).nonzero()[0]
        self.block_of = np.full(len(store), -1)
        self.block_of[self.variables] = np.arange(len(self.variables))

        blocks = [self.block_of[variables] for variables in connections]
        self.matrix, places = lay_out(store.dim[self.variables], blocks)
        self.gradient = np.zeros(self.matrix.size)
        self._diagonal_places: Ints | None = None
        self._terms: list[Term] = []
        for (batch, rows), batch_blocks, batch_places in zip(acting, blocks, places, strict=True):
            length = max(_RUN_NUMBERS // batch.factor.dim**2, 64)
            for run in (slice(start, start + length) for start in range(0, len(rows), length)):
                term = CorrespondenceTerm if batch.dense else Term
                self._terms.append(term(batch.select(rows[run]), batch_blocks[run], batch_places[run]))
        self._moves = [
            (kind, store.place[self.variables[chosen]], self.matrix.offsets[chosen])
            for index, kind in enumerate(store.kinds)
            if len(chosen := (store.kind[self.variables] == index).nonzero()[0])
        ]
        self._linear_solvers: dict[str, LinearSolver] = {}

    def prepare(self, policy: Policy, associate: bool = True) -> None:
        """Chooses the kernels and, if asked, finds the correspondences."""
        for term in self._terms:
            term.prepare(self.graph.store.numbers, policy(term.factor), associate)

    def linearize(self, inliers_only: bool = False) -> Totals:
        """Fills H and b at the graph's values."""
        self.matrix.numbers.fill(0.0)
        self.gradient.fill(0.0)
        totals = Totals()
        for term in self._terms:
            totals = totals.plus(term.linearize(self.graph.store.numbers, self.matrix, self.gradient, inliers_only))
        return totals

    def evaluate(self) -> Totals:
        """The cost at the graph's values, comparable with that of the last linearisation."""
        totals = Totals()
        for term in self._terms:
            totals = totals.plus(term.evaluate(self.graph.store.numbers))
        return totals

    def diagonal(self) -> Floats:
        """The diagonal of H."""
        if self._diagonal_places is None:
            self._diagonal_places = self.matrix.diagonal_places()
        return self.matrix.numbers[self._diagonal_places]

    def solve(self, linear_solver: LinearSolverName, damping: Floats, roughly: bool = False) -> Floats | None:
        """The step dx of (H + diag(damping)) dx = -b, or None if there is none."""
        if linear_solver not in self._linear_solvers:
            self._linear_solvers = {linear_solver: make_linear_solver(linear_solver, self.matrix)}
        step = self._linear_solvers[linear_solver].solve(damping, -self.gradient, roughly)
        return step if step is not None and np.isfinite(step).all() else None

    def snapshot(self) -> Floats:
        """The values, for `restore`."""
        return self.graph.store.numbers[: self.graph.store.used].copy()

    def restore(self, snapshot: Floats) -> None:
        """Rolls the values back."""
        self.graph.store.numbers[: len(snapshot)] = snapshot

    def move(self, step: Floats) -> None:
        """Applies a step to the graph's values."""
        numbers = self.graph.store.numbers
        for kind, places, offsets in self._moves:
            retract(kind, numbers, numbers, places, gather(step, offsets, kind.dim))
        self.graph.edits += 1
