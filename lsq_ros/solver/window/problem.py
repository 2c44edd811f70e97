"""The working state of a solve of a dense graph."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from lsq_ros.config.solver import LinearSolverName
from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.choice import LinearSolver
from lsq_ros.solver.linear.dense import DenseCholesky
from lsq_ros.solver.model.correspondences import CorrespondenceFactor
from lsq_ros.solver.model.marginal_prior import MarginalPrior
from lsq_ros.solver.model.variable import Variable
from lsq_ros.solver.optimize.base_problem import BaseProblem, Policy
from lsq_ros.solver.optimize.bounds import Bounds
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.solver.window.graph import DenseGraph
from lsq_ros.solver.window.terms import DenseCorrespondenceTerm, DenseQuadraticTerm, DenseTerm
from lsq_ros.support.arrays import Floats, Ints

_NO_KEYS = np.empty(0, np.uint64)


class DenseProblem(BaseProblem):
    """Valid while the graph's structure stands. `columns` has each variable's rows of `H`.

    `ids` are the factors to sum, and `order` the variables to estimate: by default all that act, and all that are free.
    """

    def __init__(
        self, graph: DenseGraph, level: int = 0, ids: Iterable[int] | None = None, order: Sequence[int] | None = None
    ) -> None:
        self.graph = graph
        self.structure = graph.structure
        self.unanchored = _NO_KEYS
        variables = graph.variables
        if order is None:
            by_kind: dict[type[Variable], list[int]] = {}
            for key, variable in variables.items():
                if not variable.fixed:
                    by_kind.setdefault(variable.kind, []).append(key)
            order = [key for keys in by_kind.values() for key in keys]
        self._free = [variables[key] for key in order]
        self._offsets = [0]
        self.columns: dict[int, Ints] = {}
        for key, variable in zip(order, self._free, strict=True):
            self.columns[key] = _run(self._offsets[-1], variable.kind.dim)
            self._offsets.append(self._offsets[-1] + variable.kind.dim)
        size = self._offsets[-1]
        self.H = np.zeros((size, size))
        super().__init__(BlockMatrix(*_one_block(size), self.H.reshape(-1)))

        self.first_estimates: dict[int, Floats] = {}
        for entry in graph.factors.values():
            if isinstance(entry.factor, MarginalPrior) and entry.factor.first_estimates:
                self.first_estimates.update(zip(entry.keys, entry.factor.origins(entry.measurement), strict=True))
        if ids is None:
            self.bounds = self._find_bounds()
            ids = [index for index, entry in graph.factors.items() if entry.level in (None, level)]
        self._terms = {index: self._term(index) for index in ids}
        plain_errors = all(type(term) is DenseTerm for term in self._terms.values())
        self.is_small = plain_errors

    def _find_bounds(self) -> Bounds | None:
        parts = []
        place = 0
        for variable, row in zip(self._free, self._offsets, strict=False):
            size = variable.kind.size
            if variable.bounds is not None:
                parts.append((_run(row, size), _run(place, size), *variable.bounds.T))
            place += size
        return Bounds(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def _term(self, index: int) -> DenseTerm:
        entry = self.graph.factors[index]
        variables = [self.graph.variables[key] for key in entry.keys]
        values = [variable.value for variable in variables]
        runs = [
            self.columns[key] if key in self.columns else _run(-1, variable.kind.dim)
            for key, variable in zip(entry.keys, variables, strict=True)
        ]
        columns = runs[0] if len(runs) == 1 else np.concatenate(runs)
        if isinstance(entry.factor, CorrespondenceFactor):
            return DenseCorrespondenceTerm(entry, values, columns, None)
        if hasattr(entry.factor, "quadratic"):
            return DenseQuadraticTerm(entry, values, columns, None)
        if self.first_estimates.keys().isdisjoint(entry.keys):
            return DenseTerm(entry, values, columns, None)
        first = [self.first_estimates.get(key, value) for key, value in zip(entry.keys, values, strict=True)]
        return DenseTerm(entry, values, columns, first)

    def prepare(self, policy: Policy, associate: bool = True) -> None:
        for term in self._terms.values():
            term.prepare(term.entry.kernel or policy(term.entry.factor), associate)

    def linearize(self) -> Totals:
        self._clear()
        parts = [term.linearize(self.H, self.gradient, self.gradient_error) for term in self._terms.values()]
        self._project_gradient()
        return Totals.sum(parts)

    def gradient_with_errors_at(self, step: Floats) -> Floats:
        start = self.snapshot()
        gradient = np.zeros(self.matrix.size)
        try:
            self._move(step)
            for term in self._terms.values():
                term.add_gradient_with_current_errors(gradient)
        finally:
            self._restore(start)
        return gradient

    def _evaluate(self) -> Totals:
        return Totals.sum([term.evaluate() for term in self._terms.values()])

    def diagonal(self) -> Floats:
        return self.H.diagonal().copy()

    def magnitudes(self) -> Floats:
        return np.concatenate([variable.kind.magnitudes(variable.value) for variable in self._free], axis=None)

    def invalid_factors(self) -> tuple[Ints, bool]:
        ids = [index for index, term in self._terms.items() if not term.valid]
        unmeasured = False
        for key in self.columns if ids else ():
            valid = [term.valid for term in self._terms.values() if key in term.entry.keys]
            unmeasured |= valid.count(False) > max(valid.count(True), 1)
        return np.array(ids, np.int64), unmeasured

    def snapshot(self) -> Floats:
        return np.concatenate([variable.value for variable in self._free], axis=None)

    def _restore(self, snapshot: Floats) -> None:
        start = 0
        for variable in self._free:
            variable.value[0] = snapshot[start : start + variable.kind.size]
            start += variable.kind.size

    def _move(self, step: Floats) -> None:
        rows = step[None]
        for variable, start, end in zip(self._free, self._offsets, self._offsets[1:], strict=False):
            variable.value[:] = variable.kind.retract(variable.value, rows[:, start:end])

    def _make_linear_solver(self, name: LinearSolverName) -> LinearSolver:
        if name in ("auto", "dense"):
            return DenseCholesky(self.H, np.array(self._offsets))
        return super()._make_linear_solver(name)


@lru_cache(1024)
def _run(start: int, length: int) -> Ints:
    """Consecutive rows of H; or, from a start of -1, the mark of a fixed variable's columns."""
    return np.arange(start, start + length) if start >= 0 else np.full(length, -1)


@lru_cache(256)
def _one_block(size: int) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """The pattern of a `BlockMatrix` that is one dense block."""
    return np.array([size]), np.array([0, size]), np.array([0, 1]), np.array([0]), np.array([0])
