"""What an algorithm may ask of a problem, however its factors are stored."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lsq_ros.config.solver import LinearSolverName
from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.choice import LinearSolver, make_linear_solver
from lsq_ros.solver.linear.cholesky import Cholesky
from lsq_ros.solver.linear.conjugate_gradients import dot
from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.products import all_finite
from lsq_ros.solver.optimize.bounds import Bounds
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.support.arrays import Floats, Ints, Keys

Policy = Callable[[Factor], Kernel]


class BaseProblem:
    """The variables and factors that act at one level, and their normal equations: H in `matrix`, b in `gradient`."""

    graph: Any
    structure: int
    unanchored: Keys
    first_estimates: dict[int, Floats]
    bounds: Bounds | None = None
    # Whether the problem has few unknowns and only factors of level 1 or 2, as in curve fitting.
    is_small = False
    # A gain too small to matter to the convergence test, which a rough solve may forgo.
    negligible_gain = 0.0
    starting_magnitudes: Floats | None = None
    own_linear_solver: Callable[[BlockMatrix], LinearSolver] | None = None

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

    @property
    def can_accelerate(self) -> bool:
        """Whether geodesic acceleration applies: it samples the errors, and knows no bounds."""
        return self.is_small and self.bounds is None and not self.first_estimates

    def magnitudes(self) -> Floats:
        """For each row of H, the size of the value that it perturbs."""
        raise NotImplementedError

    def invalid_factors(self) -> tuple[Ints, bool]:
        """The ids of the factors invalid at the last linearisation, and whether they leave a variable unmeasured.

        That is so when they are over half of its factors, and more than one: a single invalid factor is an outlier.
        """
        raise NotImplementedError

    def solve(self, linear_solver: LinearSolverName, damping: Floats, roughly: bool = False) -> Floats | None:
        """The step dx of (H + diag(damping)) dx = -b, kept within any bounds; or None if there is none."""
        if self.bounds is None:
            return self.solve_for(linear_solver, damping, -self.gradient, roughly)
        solve = partial(self.solve_for, linear_solver)
        return self.bounds.step(self.snapshot(), self.matrix, self._unprojected_gradient, damping, solve)

    def solve_for(
        self, linear_solver: LinearSolverName, damping: Floats, rhs: Floats, roughly: bool = False
    ) -> Floats | None:
        """(H + diag(damping))⁻¹ · rhs, or None if that matrix is indefinite."""
        choice = self.own_linear_solver or linear_solver
        if self._linear_solver is None or self._linear_solver[0] != choice:
            made = choice(self.matrix) if callable(choice) else self._make_linear_solver(choice)
            self._linear_solver = choice, made
        solver = self._linear_solver[1]
        if roughly and isinstance(solver, Cholesky):
            solver.negligible_gain = self.negligible_gain
        x = solver.solve(damping, rhs, roughly)
        return x if x is not None and all_finite(x) else None

    def predicted_gain(self, step: Floats, damping: Floats) -> float:
        """By how much the quadratic model falls along a step that `solve` gave for this damping."""
        if self.bounds is None:
            return dot(step, damping * step - self.gradient)
        return -dot(step, 2 * self.gradient + self.matrix.times(step))

    def gradient_with_errors_at(self, step: Floats) -> Floats:
        """JᵀΩe with J of the last linearisation, and e a step away from it. Only if `can_accelerate`."""
        raise NotImplementedError

    def move(self, step: Floats) -> None:
        """Applies a step to the values."""
        self._move(step)
        self.enter_bounds()
        if self.first_estimates:
            self._tilt += 2 * dot(self.gradient_error, step)

    def enter_bounds(self) -> None:
        """Moves each value that is beyond a bound onto it."""
        if self.bounds is not None:
            self._restore(self.bounds.clipped(self.snapshot()))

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

    def _project_gradient(self) -> None:
        """Zeroes b where a bound blocks descent, so that it vanishes at a constrained minimum."""
        if self.bounds is not None:
            self._unprojected_gradient = self.gradient.copy()
            self.gradient[self.bounds.rows[self.bounds.active(self.snapshot(), self.gradient)]] = 0.0

    def _make_linear_solver(self, name: LinearSolverName) -> LinearSolver:
        return make_linear_solver(name, self.matrix)

    def _evaluate(self) -> Totals:
        raise NotImplementedError

    def _move(self, step: Floats) -> None:
        raise NotImplementedError

    def _restore(self, snapshot: Floats) -> None:
        raise NotImplementedError
