"""The one optimisation loop, for dense and sparse problems alike."""

import math
import time
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from lsq_ros.config.solver import SolverConfig
from lsq_ros.solver.linear.choice import SMALL
from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.graph import Graph, View
from lsq_ros.solver.optimize.algorithms import ALGORITHMS, Algorithm, Step
from lsq_ros.solver.optimize.base_problem import BaseProblem
from lsq_ros.solver.optimize.problem import Problem
from lsq_ros.solver.optimize.result import Iteration, Outcome, Result
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.solver.window.graph import DenseGraph
from lsq_ros.solver.window.problem import DenseProblem

Solvable = Graph | View | DenseGraph
_kernel = lru_cache(Kernel)


class Solver:
    """Minimises a graph's cost, from its coarsest level to level 0.

    `policy` gives the kernel of each factor type; other factors get the one in `config`. After each
    iteration, `callback(solver, iteration)` may replace `config` or `policy`, change the graph, or
    return True to stop. A solver reuses its analysis of a graph for as long as the structure stands.
    """

    def __init__(
        self,
        config: SolverConfig | None = None,
        policy: Mapping[type[Factor], Kernel] | None = None,
        callback: Callable[["Solver", Iteration], Any] | None = None,
    ) -> None:
        self.config = config or SolverConfig()
        self.policy = dict(policy or {})
        self.callback = callback
        self._analysed: tuple[Solvable, int] | None = None
        self._problems: dict[int, BaseProblem] = {}
        self._levels = [0]

    def kernel_for(self, factor: Factor) -> Kernel:
        """The kernel of factors that have none of their own."""
        for kind in type(factor).__mro__ if self.policy else ():
            if kind in self.policy:
                return self.policy[kind]
        return _kernel(self.config.kernel, self.config.kernel_width)

    def solve(self, graph: Solvable) -> Result:
        """Optimises the values in place."""
        started = time.perf_counter()
        iterations = list[Iteration]()
        self._follow(graph)
        chi2_initial = None
        for level in self._levels:
            status, first, last, problem = self._solve_level(graph, level, iterations)
            chi2_initial = first.chi2 if chi2_initial is None else chi2_initial
            if status == "stopped":
                break
        return Result(
            status=status,
            chi2_initial=chi2_initial or 0.0,
            chi2=last.chi2,
            cost=last.cost,
            factors=last.factors,
            inliers=last.inliers,
            iterations=iterations,
            seconds=time.perf_counter() - started,
            unanchored=problem.unanchored,
            hessian=problem.matrix.to_dense() if problem.matrix.size <= SMALL else None,
        )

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

    def _solve_level(
        self, graph: Solvable, level: int, iterations: list[Iteration]
    ) -> tuple[Outcome, Totals, Totals, BaseProblem]:
        algorithms: dict[str, Algorithm] = {}
        first = None
        after = None
        count = 0
        status = None
        while status is None:
            started = time.perf_counter()
            config = self.config
            problem = self.problem(graph, level)
            problem.prepare(self.kernel_for)
            before = problem.linearize()
            first = first or before
            if not problem.matrix.size or not config.max_iterations:
                return "max_iterations" if problem.matrix.size else "converged", first, before, problem
            algorithm = algorithms.setdefault(config.algorithm, ALGORITHMS[config.algorithm]())
            step = algorithm.iterate(problem, before, config)
            count = count + 1
            after = step.after if step.taken else before
            totals = after or before
            seconds = time.perf_counter() - started
            iterations.append(
                Iteration(len(iterations), level, *totals, step.gain, step.size, step.damping, step.trials, seconds)
            )
            status = _judge(step, before.cost, config, algorithm)
            policy = dict(self.policy)
            if self.callback is not None and self.callback(self, iterations[-1]):
                status = "stopped"
            elif (self.config, self.policy, problem.graph.structure) != (config, policy, problem.structure):
                status = None  # The verdict was on another problem.
            if status is None and count >= self.config.max_iterations:
                status = "max_iterations"
        assert first is not None
        if problem.graph.structure != problem.structure:
            problem = self.problem(graph, level)
            after = None
            problem.prepare(self.kernel_for)
        # Only the last level's figures are reported, so a coarse one is spared this pass.
        return status, first, after or (before if level and status != "stopped" else problem.evaluate()), problem


def _judge(step: Step, cost: float, config: SolverConfig, algorithm: Algorithm) -> Outcome | None:
    """Ends a level only on the evidence of an unrestrained step: heavy damping makes any step small."""
    if not math.isfinite(step.gain):
        return "failed"
    if step.taken and step.gain > config.cost_tolerance * abs(cost) and step.size > config.step_tolerance:
        return None
    if not step.restrained:
        return "converged"
    algorithm.release()
    return None
