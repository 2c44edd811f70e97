"""Incremental optimisation of a growing graph, on a tree of fronts as in iSAM2."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lsq_ros.config.solver import SolverConfig
from lsq_ros.solver.covariance import Covariance, Factorized
from lsq_ros.solver.incremental import models, numeric
from lsq_ros.solver.incremental.entry import enter
from lsq_ros.solver.incremental.memory import Memory
from lsq_ros.solver.linear.cholesky import MAX_UNTHREADED_BLAS_ROWS
from lsq_ros.solver.linear.substitution import Triangle
from lsq_ros.solver.model.components import ConnectedComponents
from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.graph import Graph
from lsq_ros.solver.model.table import reserved
from lsq_ros.solver.model.variable_store import retract
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.solver import Solver
from lsq_ros.support.arrays import Floats
from lsq_ros.support.memory import release_freed_memory
from lsq_ros.support.threads import single_threaded_blas

# An update that needs more Gauss-Newton steps than this is far from linear, and goes to the full solver.
_MAX_STEPS_PER_UPDATE = 8
# Satisfied factors that may be put off. Each is evaluated again at every update, so they must be few.
_MAX_DEFERRED_FACTORS = 8
# A front is left where it is if moving it would gain less than this share of a typical factor's cost, per variable.
_MIN_GAIN_TO_MOVE = 0.007
# New factors are satisfied if they cost less than this share of a typical factor's cost.
_MAX_DEFERRED_COST = 0.01
# The share of the cost by which the linearised factors may be off before the worst are relinearised.
_MAX_MODEL_ERROR_SHARE = 0.002
# A step may raise the cost by this many typical factors' costs: stale models do that much.
_MAX_COST_RISE = 10
# An update that more than doubles the graph is a full solve, once it adds over this many factors.
_MIN_FACTORS_TO_SOLVE_IN_FULL = 50
# From this size a full solve frees tens of megabytes, and takes far longer than returning them does.
_MIN_VARIABLES_TO_RELEASE = 5000
_OUT_OF_DATE = -1


class Update(NamedTuple):
    """What an update did: the variables it eliminated again, the factors it linearised, and if it solved in full."""

    chi2: float
    refactorized: int
    relinearized: int
    full: bool


class IncrementalSolver:
    """Keeps a graph optimised while variables and factors are added to it.

    An update relinearises and refactorises only what the additions disturb. It tries undamped steps,
    as LM does; if they raise the cost they are rolled back, and the full, damped solver takes over.
    That also follows any other change to the graph, or to `config` or `policy`.
    """

    def __init__(
        self, graph: Graph, config: SolverConfig | None = None, policy: Mapping[type[Factor], Kernel] | None = None
    ) -> None:
        self.graph = graph
        self.config = config or SolverConfig()
        self.policy = dict(policy or {})
        self._edits = graph.edits
        self._structure = -1
        self._refactorized = 0
        self._relinearized = 0
        self._forget()

    def update(self) -> Update:
        """Takes in what has changed since the last update, and leaves the estimate in the graph."""
        waiting = self._count_additions()
        if waiting is not None and 0 < waiting <= _MAX_DEFERRED_FACTORS:
            if (chi2 := self._satisfied_chi2()) is not None:
                return Update(self._chi2 + chi2, 0, 0, False)
        return self._take_in(waiting is not None)

    def covariance(self) -> Covariance:
        """Covariances read from the factor at hand, until the next update. Cheap, and good for gating.

        They are those of the linearisation point, with kernels' weights. `Covariance(graph)` is exact.
        """
        if (self._edits, self._structure) != (self.graph.edits, self.graph.structure):
            self._take_in(self._count_additions() is not None)
        if self._edits == _OUT_OF_DATE:
            return Covariance(self.graph, self._settings)
        state = self._memory.state
        fronts = state.fronts[: self._memory.tally["fronts"]]
        variables = reserved(state.variables, len(self.graph))[: len(self.graph)]
        columns = ("parent", "height", "width", "side", "place", "scalar_start")
        parents, heights, widths, sides, places, starts = (fronts[name].astype(np.int64) for name in columns)
        U = Triangle(parents, heights, widths, sides, places, starts, state.scalars, state.numbers)
        entered = variables["dim"].nonzero()[0]
        entered = entered[np.argsort(variables["offset"][entered], kind="stable")]
        block_of = np.full(len(variables), -1)
        block_of[entered] = np.where(variables["free"][entered], np.arange(len(entered)), -1)
        self._components.reserve(len(variables))
        dims, front_of = (variables[name][entered].astype(np.int64) for name in ("dim", "front"))
        known = Factorized(U, block_of, dims, front_of, self._components)
        return Covariance(self.graph, factorized=known)

    def _satisfied_chi2(self) -> float | None:
        """The chi2 of the factors that wait, if the estimate satisfies them. They then move nothing, and can wait on.

        That is so for odometry to a pose that starts where the odometry says.
        """
        batches = self.graph.batches
        chi2 = 0.0
        if len(batches) > len(self._entered):
            return None
        for batch, start in zip(batches, self._entered, strict=True):
            if start < (end := len(batch.table)):
                if hasattr(batch.factor, "quadratic"):  # Its cost may be zero away from its minimum.
                    return None
                chi2 += sum(batch.chi2(np.arange(start, end), self.graph.store.numbers).tolist())
        return chi2 if chi2 < self._max_deferred_chi2 else None

    def _take_in(self, incremental: bool) -> Update:
        self._edits = _OUT_OF_DATE  # It stays so if a factor raises.
        self._refactorized = self._relinearized = 0
        if incremental:
            self._enter()
        if not (incremental and self._descend()):
            return self._solve_in_full()
        self._edits = self.graph.edits
        self._note_totals()
        return Update(self._chi2, self._refactorized, self._relinearized, False)

    def _note_totals(self) -> None:
        """Copies what an update that only defers factors reads: a record's fields are slow to reach from Python."""
        self._chi2 = max(float(self._memory.tally["chi2"]), 0.0)
        self._max_deferred_chi2 = _MAX_DEFERRED_COST * float(self._memory.tally["typical"])

    def _forget(self) -> None:
        self._settings = Solver(self.config, self.policy)
        self._memory = Memory()
        self._components = ConnectedComponents()
        self._modelled = 0
        self._entered: list[int] = []
        self._note_totals()

    def _count_additions(self) -> int | None:
        """How many factors wait; or None if they are too many for an incremental update, or more has changed."""
        settings = self._settings
        if self.graph.edits != self._edits or (settings.config, settings.policy) != (self.config, self.policy):
            return None
        known = sum(self._entered)
        waiting = sum(map(len, self.graph.batches)) - known
        return waiting if waiting <= max(known, _MIN_FACTORS_TO_SOLVE_IN_FULL) and self._has_lasting_models() else None

    def _has_lasting_models(self) -> bool:
        """Whether the tree can hold the graph. It knows no correspondences, bounds or kernels of a user's own."""
        for batch in self.graph.batches:
            if batch.own_kernels or batch.dense:
                return False
        if self.policy and not all(kernel.is_built_in for kernel in self.policy.values()):
            return False
        return self.graph.store.bounds is None

    def _solve_in_full(self) -> Update:
        self._forget()
        is_large = len(self.graph) > _MIN_VARIABLES_TO_RELEASE
        if is_large:
            release_freed_memory()
        result = Solver(self.config, self.policy).solve(self.graph)
        if is_large:
            release_freed_memory()
        if self._has_lasting_models():
            self._enter()
            self._renew_models()
            self._refactorize(self._modelled - 1, np.inf)
            self._memory.tally["typical"] = max(result.cost / max(result.factors, 1), models.MIN_TYPICAL_COST)
            self._edits = self.graph.edits
            self._note_totals()
        return Update(result.chi2, len(self.graph), result.factors, True)

    def _enter(self) -> None:
        graph = self.graph
        self._entered += [0] * (len(graph.batches) - len(self._entered))
        for index, batch in enumerate(graph.batches):
            start = self._entered[index]
            self._entered[index] = len(batch)
            if start < self._entered[index]:
                policy = self._settings.kernel_for(batch.factor)
                enter(self._memory, self._components, graph.store, index, batch, start, policy)
        self._structure = graph.structure

    def _descend(self) -> bool:
        """Steps until the models fit the cost. False, at the best values found, if that takes too long."""
        memory = self._memory
        tally = memory.tally
        numbers = self.graph.store.numbers
        first_new = self._modelled
        ceiling = None
        best = None
        for _ in range(_MAX_STEPS_PER_UPDATE):
            if not (changed := self._renew_models()):
                break
            typical = float(tally["typical"])
            ceiling = ceiling or float(tally["cost"]) + _MAX_COST_RISE * typical + 1e-6
            self._refactorize(first_new, _MIN_GAIN_TO_MOVE * typical)
            self._place(memory.state.delta, numbers)
            self._renew_costs()
            if tally["cost"] <= ceiling:
                ceiling = None
                best = None
            elif best is None:
                # As in the full solver, a step that overshoots is judged together with the next few.
                best = numbers.copy()
                self._place(memory.state.previous_delta, best)
            if self._models_fit() and best is None:
                return True
        if best is not None:
            numbers[:] = best
        return best is None and not changed

    def _models_fit(self) -> bool:
        """If they do, what is stale can wait for the next update. If not, marks the worst of them stale too."""
        memory = self._memory
        tally = memory.tally
        # In the sum, the misses' first-order parts cancel, and what the estimate could gain remains.
        allowed = _MAX_MODEL_ERROR_SHARE * float(tally["typical"]) * self._modelled
        if abs(float(tally["miss"])) <= allowed:
            return True
        factors = memory.state.factors[: self._modelled]
        worst = np.argsort(-np.abs(factors["miss"]))
        remaining = factors["miss"].sum() - np.cumsum(factors["miss"][worst])
        worst = worst[: (np.abs(remaining) <= allowed / 2).argmax() + 1]
        memory.state.chosen[: len(worst)] = worst
        models.store_costs(memory.handle, 0, factors["chi2"][worst], 0.0)
        return False

    def _renew_models(self) -> int:
        """Linearises the new factors and those on stale variables. They stay chosen, and their number is returned."""
        memory = self._memory
        state = memory.state
        count = models.relinearize(memory.handle, self.graph.store.numbers)
        start = 0
        for batch, end in zip(self.graph.batches, state.batch_ends.tolist(), strict=False):
            if start < end:
                models.store_models(memory.handle, start, *batch.quadratic(state.rows[start:end], state.theta))
            start = end
        self._modelled = memory.tally["modelled"] = int(memory.tally["factors"])
        self._relinearized += count
        return count

    def _refactorize(self, first_new: int, worth_moving: float) -> None:
        """Rebuilds the top of the tree and solves. Chooses the variables that moved, and the factors affected."""
        memory = self._memory
        while True:
            if memory.tally["widest"] > MAX_UNTHREADED_BLAS_ROWS:
                with single_threaded_blas():
                    count = numeric.renew_top(memory.handle, first_new, worth_moving)
            else:
                count = numeric.renew_top(memory.handle, first_new, worth_moving)
            if count != numeric.NO_ROOM:
                self._refactorized += count
                return
            names = ("fronts", "members", "scalars", "numbers")
            memory.reserve(**{name: int(memory.tally[f"{name}_needed"]) for name in names})

    def _place(self, delta: Floats, numbers: Floats) -> None:
        """Writes the estimates of the chosen variables to `numbers`."""
        state = self._memory.state
        start = 0
        for kind, end in zip(self.graph.store.kinds, state.kind_ends.tolist(), strict=False):
            if start < end:
                retract(kind, state.theta, numbers, state.places[start:end], delta, state.offsets[start:end])
            start = end

    def _renew_costs(self) -> None:
        """Evaluates the chosen factors at the estimate."""
        memory = self._memory
        start = 0
        for batch, end in zip(self.graph.batches, memory.state.batch_ends.tolist(), strict=False):
            if start < end:
                chi2 = batch.chi2(memory.state.rows[start:end], self.graph.store.numbers)
                models.store_costs(memory.handle, start, chi2, self.config.relinearize_threshold)
            start = end
