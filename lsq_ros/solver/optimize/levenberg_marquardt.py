"""Levenberg-Marquardt, with two aids for curved valleys: non-monotone steps and geodesic acceleration."""

import math

import numpy as np

from lsq_ros.config.solver import SolverConfig
from lsq_ros.solver.linear.conjugate_gradients import dot
from lsq_ros.solver.optimize.algorithm import FIRST_LAMBDA, MAX_LAMBDA, Algorithm, step_size, try_step
from lsq_ros.solver.optimize.base_problem import BaseProblem
from lsq_ros.solver.optimize.termination import Step, ends_the_search
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.support.arrays import Floats

# Below this, lambda changes H by no more than rounding, and is set to 0.
_MIN_LAMBDA = 1e-13
# Undamped steps that may be judged together. A stiff chain lands in two or three.
_MAX_NON_MONOTONE_STEPS = 5
# The share of the cost tolerance that a step from an old factorisation may forgo. That leaves room for its own
# estimate of the loss to be thirty times too low.
_NEGLIGIBLE_SHARE = 0.03
# A step that gains this share of its prediction at least halves lambda. Nielsen's rule alone lowers it by only a fifth
# at a ratio of 0.8, and then crawls where distant points recede, as in bundle adjustment.
_GOOD_GAIN_RATIO = 0.75
# Geodesic acceleration: the share of the step at which the errors' curvature is sampled, and the largest ratio of
# acceleration to step at which the second-order model is trusted.
_PROBE_SHARE = 0.1
_MAX_ACCELERATION_RATIO = 0.75
# A step that gains less than this share of the cost is too short for its curvature to stand out from rounding.
_MIN_GAIN_TO_ACCELERATE = 1e-8


class LevenbergMarquardt(Algorithm):
    """Damps just enough for the cost to fall, and rolls back the steps that raise it.

    The undamped step is tried first, and ever more rarely while it fails. On a long, stiff chain it overshoots once
    and then lands, so a large problem may take a few such steps before the cost must have fallen. A small problem,
    where that can jump to another minimum, bends its damped steps along the valley instead.
    """

    def __init__(self) -> None:
        self._lambda: float | None = None
        self._until_undamped = 0  # Iterations until the undamped step is tried again.
        self._undamped_interval = 2
        self._may_retry_early = True
        self._settling = False  # The last step went well, and did not change much.

    def release(self) -> None:
        self._lambda = 0.0

    def iterate(self, problem: BaseProblem, before: Totals, config: SolverConfig) -> Step:
        if self._lambda is None:
            self._lambda = config.initial_damping
            self._until_undamped = 4 * bool(config.initial_damping)
        start = problem.snapshot()
        # Once lambda is at its floor, only forgetting can free a parameter that a bad start has frozen.
        memory = 1.0 if self._lambda > FIRST_LAMBDA else 0.5
        scaling = self.scaling(problem, config, memory) if problem.is_small else None
        restrained = self._lambda > 0
        trials = 0
        self._until_undamped -= 1
        if self._until_undamped < 0:
            allowed = 1 if problem.is_small else _MAX_NON_MONOTONE_STEPS
            problem.negligible_gain = _NEGLIGIBLE_SHARE * config.cost_tolerance * abs(before.cost)
            step = _undamped_steps(problem, before, config, start, allowed, self._settling)
            if step.gain < math.inf or step.taken:
                self._lambda = 0.0
                self._settling = step.trials == 1 and step.gain < 3 * (before.cost - step.gain)
                return step
            self._settling = False
            self._until_undamped = self._undamped_interval
            self._undamped_interval *= 3
            self._lambda = self._lambda or FIRST_LAMBDA
            trials = step.trials
        scaling = self.scaling(problem, config) if scaling is None else scaling
        step = self._damped_step(problem, before.cost, config, start, scaling)
        if self._may_retry_early and not problem.is_small and step.gain <= config.cost_tolerance * abs(before.cost):
            # Damped steps have stopped paying, and only an undamped one can show whether this is the minimum.
            self._may_retry_early = False
            self._until_undamped = 0
        return step._replace(trials=trials + step.trials, restrained=restrained)

    def _damped_step(
        self, problem: BaseProblem, cost: float, config: SolverConfig, start: Floats, scaling: Floats
    ) -> Step:
        """Raises lambda until a step lowers the cost, then sets the next lambda by Nielsen's rule."""
        lambda_ = self._lambda or 0.0
        growth = 4.0
        trials = 0
        while lambda_ < MAX_LAMBDA:
            trials += 1
            damping = lambda_ * scaling
            if (dx := problem.solve(config.linear_solver, damping)) is not None:
                predicted = problem.predicted_gain(dx, damping)
                step = Step(False, step_size(dx), max(predicted, 0.0), lambda_, trials, vector=dx, damped=lambda_ > 0)
                if problem.can_accelerate and lambda_ and predicted > _MIN_GAIN_TO_ACCELERATE * cost:
                    dx = _accelerated(problem, config, dx, damping)
                if dx is not None and (after := try_step(problem, dx, cost, start)) is not None:
                    gain_ratio = min((cost - after.cost) / predicted, 1.0) if predicted > 0 else 1.0
                    factor = max(0.1, 1 - (2 * gain_ratio - 1) ** 3)
                    relaxed = lambda_ * (min(factor, 0.5) if gain_ratio > _GOOD_GAIN_RATIO else factor)
                    self._lambda = relaxed if relaxed > _MIN_LAMBDA else 0.0
                    # A step that gains much less than it promised has not found the minimum.
                    return step._replace(taken=True, gain=max(cost - after.cost, predicted), after=after)
                if ends_the_search(problem, step, cost, config):
                    return step
            lambda_ = max(lambda_ * growth, FIRST_LAMBDA)
            growth *= 2
        return Step(False, damping=lambda_, trials=trials, damped=True)


def _accelerated(problem: BaseProblem, config: SolverConfig, velocity: Floats, damping: Floats) -> Floats | None:
    """The step with its second-order correction, or None if that is too large to trust."""
    probed = problem.gradient_with_errors_at(_PROBE_SHARE * velocity)
    slope = (probed - problem.gradient) / _PROBE_SHARE
    curvature = 2 / _PROBE_SHARE * (slope - problem.matrix.times(velocity))
    acceleration = problem.solve_for(config.linear_solver, damping, -curvature)
    if acceleration is None:
        return None
    limit = _MAX_ACCELERATION_RATIO**2 * dot(velocity, damping * velocity)
    return velocity + acceleration / 2 if dot(acceleration, damping * acceleration) <= limit else None


def _undamped_steps(
    problem: BaseProblem, before: Totals, config: SolverConfig, start: Floats, allowed: int, roughly: bool
) -> Step:
    """Takes Gauss-Newton steps until the cost is below where it began, for as long as each improves on the last.

    If that fails the values are restored, and the gain is infinite.
    """
    undamped = np.zeros(problem.matrix.size)
    last_cost = math.inf
    size = 0.0
    taken = False
    try:
        for trials in range(1, allowed + 1):
            if (dx := problem.solve(config.linear_solver, undamped, roughly and trials == 1)) is None:
                break
            predicted = problem.predicted_gain(dx, undamped)
            size = max(size, step_size(dx))
            problem.move(dx)
            after = problem.evaluate()
            if after.cost < before.cost and (trials == 1 or after.factors >= before.factors):
                taken = True
                return Step(True, size, max(before.cost - after.cost, predicted), 0.0, trials, False, after, dx)
            if trials == 1:
                refused = Step(False, size, max(predicted, 0.0), vector=dx)
                if ends_the_search(problem, refused, before.cost, config):
                    return refused
            if trials == allowed or not after.cost < last_cost:
                break
            last_cost = after.cost
            problem.linearize()
    finally:
        if not taken:
            problem.restore(start)
    if last_cost < math.inf:
        problem.linearize()
    return Step(False, math.inf, math.inf, 0.0, trials)
