"""The convergence tests. None depends on the units of a variable or of an error."""

import math
from typing import NamedTuple

import numpy as np

from lsq_ros.config.solver import SolverConfig
from lsq_ros.solver.optimize.base_problem import BaseProblem
from lsq_ros.solver.optimize.result import Termination
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled

# A gain below this share of the cost is lost in the cost's rounding error.
_COST_RESOLUTION = 1e-14
# A change below this share of a value is lost in the rounding of the errors that are computed from it.
_VALUE_RESOLUTION = 4e-15
# The same with room for cancellation, for when steps have stopped paying.
_STALLED_RESOLUTION = 1e-11
# Where no step lowers the cost, a scaled gradient up to this is put down to rounding: 100 √_COST_RESOLUTION.
_MAX_STALLED_GRADIENT = 1e-5
# Steps with a larger component skip the step test, which saves reading all values in most iterations.
_MAX_SMALL_STEP = 1e-3


class Step(NamedTuple):
    """What an iteration did. `vector` is its dx, and `size` the largest component of that.

    `after` is None where the cost was not evaluated, and `gain` is then the predicted one. An infinite gain means that
    no step could be computed. A step is `damped` if it falls short of the Gauss-Newton step, and `restrained` if a
    less damped one was not tried.
    """

    taken: bool
    size: float = 0.0
    gain: float = 0.0
    damping: float = 0.0
    trials: int = 1
    restrained: bool = False
    after: Totals | None = None
    vector: Floats | None = None
    damped: bool = False


def scaled_gradient(problem: BaseProblem, cost: float) -> float:
    """max |bᵢ| / √(Hᵢᵢ · cost): the largest cosine between the errors and a column of the Jacobian."""
    if not problem.matrix.size or not cost:
        return 0.0
    return math.sqrt(_largest_coordinate_gain(problem.gradient, problem.diagonal()) / abs(cost))


def judge(problem: BaseProblem, step: Step, cost: float, config: SolverConfig) -> Termination | None:
    """The test that ends the solve after this step, if any. `cost` is that before the step."""
    if not math.isfinite(step.gain):
        return "no_step"
    tolerance = _cost_tolerance(problem, config)
    if step.gain <= tolerance * abs(cost):
        # Damping makes any step small, and a linear solver may have held a direction. So the gradient must agree.
        gradient = scaled_gradient(problem, cost)
        if not step.damped and gradient**2 <= tolerance:
            return "cost_tolerance"
        if gradient <= config.cost_tolerance:
            return "gradient_tolerance"
    if not step.damped and _step_is_small(problem, step, config):
        return "step_tolerance"
    if _has_reached_a_singular_zero(problem, step, cost):
        return "gradient_tolerance"
    return None if step.taken else _judge_stall(problem, cost, config)


def ends_the_search(problem: BaseProblem, refused: Step, cost: float, config: SolverConfig) -> bool:
    """Whether, after this step did not lower the cost, a shorter one is not worth trying."""
    if refused.damped and 0 < refused.gain <= _COST_RESOLUTION * abs(cost):
        return True
    return judge(problem, refused._replace(taken=True), cost, config) is not None


def _cost_tolerance(problem: BaseProblem, config: SolverConfig) -> float:
    """Squared for a small problem: its iterations are cheap, and each digit of a parameter is two of the cost."""
    return max(config.cost_tolerance**2 if problem.is_small else config.cost_tolerance, _COST_RESOLUTION)


def _step_is_small(problem: BaseProblem, step: Step, config: SolverConfig) -> bool:
    """Whether an undamped step is within the step tolerance, or gains no more than rounding the values loses."""
    if step.vector is None or step.size > max(_MAX_SMALL_STEP, config.step_tolerance):
        return False
    magnitudes = problem.magnitudes()
    if (np.abs(step.vector) <= config.step_tolerance * np.minimum(magnitudes, 1.0)).all():
        return True
    return step.gain <= _cost_of_moving(problem, _VALUE_RESOLUTION * magnitudes)


def _has_reached_a_singular_zero(problem: BaseProblem, step: Step, cost: float) -> bool:
    """Where errors, values and H all tend to zero, no relative test ever passes. The starting values give the scale."""
    if problem.starting_magnitudes is None or step.gain > 0.1 * cost:
        return False
    if cost > _cost_of_moving(problem, _STALLED_RESOLUTION * problem.starting_magnitudes):
        return False
    return scaled_gradient(problem, cost) <= _MAX_STALLED_GRADIENT


def _judge_stall(problem: BaseProblem, cost: float, config: SolverConfig) -> Termination:
    """No step lowered the cost. That is a minimum if rounding is the reason, and a failure otherwise."""
    if scaled_gradient(problem, cost) <= max(_MAX_STALLED_GRADIENT, math.sqrt(_cost_tolerance(problem, config))):
        return "gradient_tolerance"
    # A value of zero says nothing of the rounding error, so only here is there an absolute floor.
    noise = _STALLED_RESOLUTION * problem.magnitudes() + _VALUE_RESOLUTION
    gain = _largest_coordinate_gain(problem.gradient, problem.diagonal())
    return "step_tolerance" if gain <= _cost_of_moving(problem, noise) else "no_step"


@compiled
def _largest_coordinate_gain(gradient: Floats, diagonal: Floats) -> float:
    """The most that moving one coordinate alone would gain."""
    largest = 0.0
    for row in range(len(gradient)):
        gain = gradient[row] * gradient[row] / (abs(diagonal[row]) + 1e-280)
        if gain > largest or math.isnan(gain):
            largest = gain
    return largest


def _cost_of_moving(problem: BaseProblem, distances: Floats) -> float:
    return float((np.abs(problem.diagonal()) * distances * distances).sum())
