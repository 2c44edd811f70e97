"""The fixed-lag smoother: solves the recent variables, and marginalises the older ones."""

from collections.abc import Iterable, Mapping

import numpy as np

from lsq_ros.solver.covariance import Covariance, Unobservable
from lsq_ros.solver.linear.dense import inverse_block
from lsq_ros.solver.marginalization import marginalize
from lsq_ros.solver.model.graph import Graph
from lsq_ros.solver.optimize.result import Result
from lsq_ros.solver.optimize.solver import Solver
from lsq_ros.solver.window.graph import DenseGraph
from lsq_ros.solver.window.problem import DenseProblem
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError


class FixedLagSmoother:
    """Keeps in `graph` only the variables that are stamped within `lag` of the newest.

    Add variables and factors to the graph, then call `update`. Stamps and `lag` share any unit. A variable with no
    stamp, such as a calibration, stays. For `first_estimates`, see `marginalize`.
    """

    def __init__(
        self, graph: Graph | DenseGraph, lag: float, solver: Solver | None = None, first_estimates: bool = True
    ) -> None:
        if not lag >= 0:
            raise InputError(f"a smoother's lag is 0 or more, not {lag}")
        self.graph = graph
        self.lag = lag
        self.solver = solver or Solver()
        self.first_estimates = first_estimates
        self.stamps: dict[int, float] = {}
        # The last solve of a dense graph, and the graph's structure for as long as that solve describes it.
        self._solved: tuple[DenseProblem, int] | None = None

    def update(self, stamps: Mapping[int, float] | None = None) -> Result:
        """Stamps variables by key, solves, and marginalises those that have left the window."""
        for key in stamps or ():
            if key not in self.graph:
                raise InputError(f"the graph has no variable {key}")
        self.stamps.update(stamps or {})
        result = self.solve()
        self.slide()
        return result

    def solve(self) -> Result:
        """Solves the window, and marginalises nothing."""
        result = self.solver.solve(self.graph)
        if isinstance(self.graph, DenseGraph) and result.status != "stopped":
            problem = self.solver.problem(self.graph)
            assert isinstance(problem, DenseProblem)
            self._solved = problem, self.graph.structure
        return result

    def step(self) -> None:
        """Takes one iteration of the solver's algorithm. It reports nothing, and so takes half the time of a solve."""
        problem = self.solver.step(self.graph)
        if isinstance(problem, DenseProblem):
            self._solved = problem, self.graph.structure

    def slide(self) -> list[int]:
        """Marginalises the variables that have left the window, and returns their keys."""
        self.stamps = {key: stamp for key, stamp in self.stamps.items() if key in self.graph}
        newest = max(self.stamps.values(), default=0)
        old = [key for key, stamp in self.stamps.items() if newest - stamp > self.lag]
        if old:
            solved = self._current_solve()
            marginalize(self.graph, old, self.solver, self.first_estimates)
            # Marginalising changes no covariance.
            self._solved = None if solved is None else (solved, self.graph.structure)
            for key in old:
                del self.stamps[key]
        return old

    def covariance(self, keys: Iterable[int]) -> Floats:
        """The joint covariance of variables in the window, in the order given. It is zero for a fixed one.

        In a dense graph it comes from H of the last iteration, with the kernels' weights, and evaluates no factor
        unless the graph has changed since. Raises `Unobservable` if the factors do not determine the variables.
        """
        keys = list(keys)
        if isinstance(self.graph, Graph):
            return Covariance(self.graph, self.solver).joint(keys)
        variables = [self.graph.variable(key) for key in keys]
        if (problem := self._current_solve()) is None:
            problem = DenseProblem(self.graph)
            problem.prepare(self.solver.kernel_for, associate=False)
            problem.linearize()
        rows = np.concatenate(
            [
                np.full(variable.kind.dim, -1) if variable.fixed else problem.columns[key]
                for key, variable in zip(keys, variables, strict=True)
            ]
        )
        free = rows >= 0
        block = inverse_block(problem.H, rows[free])
        if block is None:
            raise Unobservable(f"variables {keys} are unobservable: no measurements tie them down in all directions")
        if len(block) == len(rows):
            return block
        covariance = np.zeros((len(rows), len(rows)))
        covariance[np.ix_(free, free)] = block
        return covariance

    def _current_solve(self) -> DenseProblem | None:
        if self._solved is None or self._solved[0].graph is not self.graph or self._solved[1] != self.graph.structure:
            return None
        return self._solved[0]
