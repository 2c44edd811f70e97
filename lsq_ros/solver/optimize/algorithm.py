"""The base of all algorithms: how one iteration gets from a linearised problem to a step."""

import numpy as np

from lsq_ros.config.solver import SolverConfig
from lsq_ros.solver.model.products import largest_magnitude, plain
from lsq_ros.solver.optimize.base_problem import BaseProblem
from lsq_ros.solver.optimize.termination import Step
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.support.arrays import Floats

# The lambda that follows a failed undamped step. More would freeze the long modes of a pose graph.
FIRST_LAMBDA = 1e-8
# Beyond this lambda a step is lost in the rounding of the values.
MAX_LAMBDA = 1e16


class Algorithm:
    """Lives for one level of one solve, and so may keep state between its iterations."""

    _largest_diagonal: Floats | None = None

    def iterate(self, problem: BaseProblem, before: Totals, config: SolverConfig) -> Step:
        """Moves the values from where the problem is linearised. `before` are the totals there."""
        raise NotImplementedError

    def release(self) -> None:
        """Called when a restrained step looks like convergence: the next step must not be restrained."""

    def scaling(self, problem: BaseProblem, config: SolverConfig, memory: float = 0.0) -> Floats:
        """The diagonal D of (H + lambda D) dx = -b.

        It is at least `memory` times the last one. At 1 that is Moré's scaling, which keeps a parameter from running
        off to where the errors no longer depend on it.
        """
        if config.damping == "identity":
            return np.ones(problem.matrix.size)
        diagonal = np.abs(problem.diagonal())
        if memory:
            if self._largest_diagonal is not None and len(self._largest_diagonal) == len(diagonal):
                diagonal = np.maximum(diagonal, memory * self._largest_diagonal)
            self._largest_diagonal = diagonal
        return np.where(diagonal > 0, diagonal, 1.0)


def step_size(step: Floats) -> float:
    """The largest component of a step."""
    return largest_magnitude(plain(step))


def try_step(problem: BaseProblem, step: Floats, cost: float, start: Floats) -> Totals | None:
    """Takes a step if it brings the cost below `cost`, and returns the totals. If not, restores `start`."""
    lower = False
    try:
        problem.move(step)
        after = problem.evaluate()
        lower = after.cost < cost
    finally:
        if not lower:
            problem.restore(start)
    return after if lower else None
