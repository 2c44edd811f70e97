"""The one optimisation loop, for dense and sparse problems alike."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from lsq_ros.config.solver import SolverConfig
from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.choice import MAX_DENSE_ROWS, LinearSolver
from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.graph import Graph, View
from lsq_ros.solver.optimize.algorithm import Algorithm
from lsq_ros.solver.optimize.algorithms import ALGORITHMS
from lsq_ros.solver.optimize.base_problem import BaseProblem
from lsq_ros.solver.optimize.problem import Problem
from lsq_ros.solver.optimize.result import OUTCOMES, Iteration, Result, Termination
from lsq_ros.solver.optimize.robust_kernels import Kernel, built_in_kernel
from lsq_ros.solver.optimize.termination import judge, scaled_gradient
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.solver.window.graph import DenseGraph
from lsq_ros.solver.window.problem import DenseProblem

Solvable = Graph | View | DenseGraph


class _LevelEnd(NamedTuple):
    termination: Termination
    problem: BaseProblem
    first: Totals
    last: Totals
    linearized_cost: float


class Solver:
    """Minimises a graph's cost, from its coarsest level to level 0.

    `policy` gives the kernel of each factor type; other factors get the one in `config`. After each
    iteration, `callback(solver, iteration)` may replace `config` or `policy`, change the graph, or
    return True to stop. A solver reuses its analysis of a graph for as long as the structure stands.

    `algorithm` and `linear_solver` are classes of your own, which replace those that `config` names.
    """

    def __init__(
        self,
        config: SolverConfig | None = None,
        policy: Mapping[type[Factor], Kernel] | None = None,
        callback: Callable[["Solver", Iteration], Any] | None = None,
        *,
        algorithm: Callable[[], Algorithm] | None = None,
        linear_solver: Callable[[BlockMatrix], LinearSolver] | None = None,
    ) -> None:
        self.algorithm = algorithm
        self.linear_solver = linear_solver
        self.config = config or SolverConfig()
        self.policy = dict(policy or {})
        self.callback = callback
        self._analysed: tuple[Solvable, int] | None = None
        self._problems: dict[int, BaseProblem] = {}
        self._levels = [0]

    def with_settings(self, **changes: Any) -> "Solver":
        """The same solver, with these fields of `config` changed and no callback."""
        config = self.config.model_copy(update=changes)
        return Solver(config, self.policy, algorithm=self.algorithm, linear_solver=self.linear_solver)

    def kernel_for(self, factor: Factor) -> Kernel:
        """The kernel of factors that have none of their own."""
        for kind in type(factor).__mro__ if self.policy else ():
            if kind in self.policy:
                return self.policy[kind]
        return built_in_kernel(self.config.kernel, self.config.kernel_width)

    def solve(self, graph: Solvable) -> Result:
        """Optimises the values in place."""
        started = time.perf_counter()
        iterations = list[Iteration]()
        self._follow(graph)
        chi2_initial = None
        for level in self._levels:
            end = self._solve_level(graph, level, iterations)
            chi2_initial = end.first.chi2 if chi2_initial is None else chi2_initial
            if end.termination == "callback":
                break
        termination = end.termination
        problem = end.problem
        invalid, unmeasured = problem.invalid_factors()
        if OUTCOMES[termination] == "converged" and problem.matrix.size:
            if unmeasured or (len(invalid) and not end.last.factors):
                termination = "invalid_factors"
        return Result(
            status=OUTCOMES[termination],
            chi2_initial=chi2_initial or 0.0,
            chi2=end.last.chi2,
            cost=end.last.cost,
            factors=end.last.factors,
            inliers=end.last.inliers,
            iterations=iterations,
            seconds=time.perf_counter() - started,
            unanchored=problem.unanchored,
            hessian=problem.matrix.to_dense() if problem.matrix.size <= MAX_DENSE_ROWS else None,
            termination=termination,
            gradient_norm=scaled_gradient(problem, end.linearized_cost),
            invalid=invalid,
        )

    def step(self, graph: Solvable) -> BaseProblem:
        """Takes one iteration at the finest level, with no verdict or callback. Returns the problem, with its H."""
        problem = self.problem(graph)
        problem.own_linear_solver = self.linear_solver
        problem.enter_bounds()
        problem.prepare(self.kernel_for)
        before = problem.linearize()
        if problem.matrix.size:
            (self.algorithm or ALGORITHMS[self.config.algorithm])().iterate(problem, before, self.config)
        return problem

    def problem(self, graph: Solvable, level: int = 0) -> BaseProblem:
        """The analysis of a graph at a level, made anew only if the graph has changed."""
        self._follow(graph)
        if level not in self._problems:
            self._problems[level] = (
                DenseProblem(graph, level) if isinstance(graph, DenseGraph) else Problem(graph, level)
            )
        return self._problems[level]

    def _follow(self, target: Solvable) -> None:
        graph = target.graph if isinstance(target, View) else target
        if self._analysed != (target, graph.structure):
            self._analysed = (target, graph.structure)
            self._problems = {}
            levels = {0}
            if isinstance(graph, DenseGraph):
                levels.update([entry.level for entry in graph.factors.values() if entry.level])
            else:
                for batch in graph.batches:
                    levels.update(batch.table.levels[batch.table.levels > 0].tolist())
            self._levels = sorted(levels, reverse=True)

    def _solve_level(self, graph: Solvable, level: int, iterations: list[Iteration]) -> _LevelEnd:
        algorithms: dict[Any, Algorithm] = {}
        first = None
        count = 0
        termination: Termination | None = None
        while termination is None:
            started = time.perf_counter()
            config = self.config
            problem = self.problem(graph, level)
            problem.own_linear_solver = self.linear_solver
            problem.enter_bounds()
            problem.prepare(self.kernel_for)
            before = problem.linearize()
            first = first or before
            if not count and problem.is_small and problem.matrix.size:
                problem.starting_magnitudes = problem.magnitudes()
            if not problem.matrix.size or not config.max_iterations:
                termination = "max_iterations" if problem.matrix.size else "nothing_to_solve"
                return _LevelEnd(termination, problem, first, before, before.cost)
            make_algorithm = self.algorithm or ALGORITHMS[config.algorithm]
            if make_algorithm not in algorithms:
                algorithms[make_algorithm] = make_algorithm()
            algorithm = algorithms[make_algorithm]
            step = algorithm.iterate(problem, before, config)
            count += 1
            after = step.after if step.taken else before
            totals = after or before
            seconds = time.perf_counter() - started
            iterations.append(
                Iteration(len(iterations), level, *totals, step.gain, step.size, step.damping, step.trials, seconds)
            )
            termination = judge(problem, step, before.cost, config)
            if termination and step.restrained:
                algorithm.release()
                termination = None
            if totals.factors > before.factors:
                termination = None  # Factors have become valid, and the step did not know of them.
            if self.callback is not None:
                termination = self._call_back(iterations[-1], problem, termination)
            if termination is None and count >= self.config.max_iterations:
                termination = "max_iterations"
        assert first is not None
        if problem.graph.structure != problem.structure:
            problem = self.problem(graph, level)
            problem.prepare(self.kernel_for)
            before = after = problem.linearize()
        # Only the last level's figures are reported, so a coarse one is spared this pass.
        last = after or (before if level and termination != "callback" else problem.evaluate())
        if math.isinf(last.cost):
            # Gauss-Newton takes every step, and its last one made factors invalid.
            before = last = problem.linearize()
            termination = "invalid_factors" if OUTCOMES[termination] == "converged" else termination
        return _LevelEnd(termination, problem, first, last, before.cost)

    def _call_back(
        self, iteration: Iteration, problem: BaseProblem, termination: Termination | None
    ) -> Termination | None:
        """Runs the callback. If that changes the problem, the verdict on the old one no longer counts."""
        assert self.callback is not None
        judged = (self.config, dict(self.policy), problem.structure)
        if self.callback(self, iteration):
            return "callback"
        return termination if (self.config, self.policy, problem.graph.structure) == judged else None
