"""What an algorithm may ask of a problem, however its factors are stored."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.choice import LinearSolver, make_linear_solver
from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.products import all_finite
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.support.arrays import Floats, Keys

Policy = Callable[[Factor], Kernel]


class BaseProblem:
    """The variables and factors that act at one level, and their normal equations: H in `matrix`, b in `gradient`."""

    graph: Any
    structure: int
    unanchored: Keys

    def __init__(self, matrix: BlockMatrix) -> None:
        self.matrix = matrix
        self.gradient = np.zeros(matrix.size)
        # How far first-estimate Jacobians put b from the cost's true gradient. The cost is tilted by as much, so that
        # a step which solves their equations is not refused for raising it.
        self.gradient_error = np.zeros(matrix.size)
        self._tilt = 0.0
        self._linear_solver: tuple[Any, LinearSolver] | None = None

    def prepare(self, policy: Policy, associate: bool = True) -> None:
        """Chooses the kernels and, if asked, finds the correspondences."""
        raise NotImplementedError

    def linearize(self) -> Totals:
        """Fills H and b at the current values."""
        raise NotImplementedError

    def evaluate(self) -> Totals:
        """The cost at the current values, comparable with that of the last linearisation."""
        totals = self._evaluate()
        return totals._replace(cost=totals.cost + self._tilt) if self._tilt else totals

    def diagonal(self) -> Floats:
        """The diagonal of H."""
        raise NotImplementedError

    def solve(self, linear_solver: Any, damping: Floats, roughly: bool = False) -> Floats | None:
        """The step dx of (H + diag(damping)) dx = -b, or None if there is none."""
        if self._linear_solver is None or self._linear_solver[0] != linear_solver:
            self._linear_solver = linear_solver, self._make_linear_solver(linear_solver)
        step = self._linear_solver[1].solve(damping, -self.gradient, roughly)
        return step if step is not None and all_finite(step) else None

    def move(self, step: Floats) -> None:
        """Applies a step to the values."""
        self._move(step)
        self._tilt += 2 * float(self.gradient_error.dot(step))

    def snapshot(self) -> Floats:
        """The values, for `restore`."""
        raise NotImplementedError

    def restore(self, snapshot: Floats) -> None:
        """Rolls the values back."""
        self._restore(snapshot)
        self._tilt = 0.0

    def _clear(self) -> None:
        self.matrix.numbers.fill(0.0)
        self.gradient.fill(0.0)
        self.gradient_error.fill(0.0)
        self._tilt = 0.0

    def _make_linear_solver(self, name: Any) -> LinearSolver:
        return make_linear_solver(name, self.matrix)

    def _evaluate(self) -> Totals:
        raise NotImplementedError

    def _move(self, step: Floats) -> None:
        raise NotImplementedError

    def _restore(self, snapshot: Floats) -> None:
        raise NotImplementedError
