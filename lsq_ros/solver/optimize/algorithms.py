"""How one iteration gets from a linearised problem to a step."""

import math
from typing import NamedTuple

import numpy as np

from lsq_ros.config.solver import AlgorithmName, SolverConfig
from lsq_ros.solver.linear.conjugate_gradients import dot
from lsq_ros.solver.optimize.base_problem import BaseProblem
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.support.arrays import Floats

_FIRST_DAMPING = 1e-8
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e16
_DEFAULT_FIXED_DAMPING = 1e-6
_LEAP_STEPS = 5
# A gain below this share of the cost is lost in the cost's rounding error.
_RESOLUTION = 1e-14


class Step(NamedTuple):
    """What an iteration did.

    `after` is None where the cost was not evaluated, and `gain` is then the predicted one. A step is
    `restrained` if a less damped one was not tried, so that its being small says nothing.
    """

    taken: bool
    size: float = 0.0
    gain: float = 0.0
    damping: float = 0.0
    trials: int = 1
    restrained: bool = False
    after: Totals | None = None


class Algorithm:
    """Lives for one level of one solve, and so may keep state between its iterations."""

    def iterate(self, problem: BaseProblem, before: Totals, config: SolverConfig) -> Step:
        """Moves the values from where the problem is linearised, with these totals."""
        raise NotImplementedError

    def release(self) -> None:
        """Called when progress looks finished: the next step must not be restrained."""


class GaussNewton(Algorithm):
    """H dx = -b, taken whatever it does to the cost."""

    def iterate(self, problem: BaseProblem, before: Totals, config: SolverConfig) -> Step:
        strength = self._strength(config)
        damping = _damping(problem, config, strength)
        step = problem.solve(config.linear_solver, damping)
        if step is None:
            return Step(False, math.inf, math.inf)
        problem.move(step)
        return Step(True, _size(step), _predicted_gain(problem, step, damping), strength)

    def _strength(self, config: SolverConfig) -> float:
        return 0.0


class DampedGaussNewton(GaussNewton):
    """(H + lambda D) dx = -b with a constant lambda."""

    def _strength(self, config: SolverConfig) -> float:
        return config.initial_damping or _DEFAULT_FIXED_DAMPING


class LevenbergMarquardt(Algorithm):
    """Damps just enough for the cost to fall, and rolls back the steps that raise it.

    On a long, stiff chain the undamped step overshoots once and then lands, while damped steps crawl.
    So, ever more rarely if it does not pay, a few undamped steps are judged together as one.
    """

    def __init__(self) -> None:
        self._strength: float | None = None
        self._until_leap = 0
        self._leap_interval = 2
        self._settling = False  # The last step went well, and did not change much.

    def release(self) -> None:
        self._strength = 0.0

    def iterate(self, problem: BaseProblem, before: Totals, config: SolverConfig) -> Step:
        if self._strength is None:
            self._strength = config.initial_damping
            self._until_leap = 4 * bool(config.initial_damping)
        cost = before.cost
        strength = self._strength
        start = problem.snapshot()
        growth = 4.0
        trials = 0
        restrained = strength > 0
        self._until_leap = self._until_leap - 1
        if self._until_leap < 0:
            leap = _leap(problem, before, config, start, self._settling)
            if leap.taken or leap.gain < math.inf:
                self._strength = 0.0
                self._settling = leap.trials == 1 and leap.gain < 3 * (cost - leap.gain)
                return leap
            self._settling = False
            self._until_leap = self._leap_interval
            self._leap_interval = 3 * self._leap_interval
            strength = strength or _FIRST_DAMPING
            trials = leap.trials
        while strength < _MOST_DAMPING:
            damping = _damping(problem, config, strength)
            trials = trials + 1
            step = problem.solve(config.linear_solver, damping)
            if step is not None:
                predicted = _predicted_gain(problem, step, damping)
                if (after := _try(problem, step, cost, start)) is not None:
                    agreement = (cost - after.cost) / predicted if predicted > 0 else 1.0
                    relaxed = strength * max(0.1, 1 - (2 * min(agreement, 1.0) - 1) ** 3)
                    self._strength = relaxed if relaxed > _LEAST_DAMPING else 0.0
                    # A step that gains much less than it promised has not found the minimum.
                    gain = max(cost - after.cost, predicted)
                    return Step(True, _size(step), gain, strength, trials, restrained, after)
                if _negligible(predicted, step, cost, config):
                    return Step(False, _size(step), max(predicted, 0.0), strength, trials, restrained)
            strength = max(strength * growth, _FIRST_DAMPING)
            growth = 2 * growth
        return Step(False, math.inf, math.inf, strength, trials)


def _leap(problem: BaseProblem, before: Totals, config: SolverConfig, start: Floats, roughly: bool) -> Step:
    """Takes undamped steps until the cost is below where it began, for as long as each improves on the last."""
    undamped = np.zeros(len(problem.gradient))
    last_cost = math.inf
    size = 0.0
    taken = False
    try:
        for trials in range(1, _LEAP_STEPS + 1):
            if (step := problem.solve(config.linear_solver, undamped, roughly and trials == 1)) is None:
                break
            predicted = _predicted_gain(problem, step, undamped)
            size = max(size, _size(step))
            problem.move(step)
            after = problem.evaluate()
            if after.cost < before.cost and (trials == 1 or after.factors >= before.factors):
                taken = True
                return Step(True, size, max(before.cost - after.cost, predicted), 0.0, trials, False, after)
            if trials == 1 and _negligible(predicted, step, before.cost, config):
                return Step(False, size, max(predicted, 0.0))
            if not after.cost < last_cost:
                break
            last_cost = after.cost
            problem.linearize()
    finally:
        if not taken:
            problem.restore(start)
    if last_cost < math.inf:
        problem.linearize()
    return Step(False, math.inf, math.inf, 0.0, trials)


class Dogleg(Algorithm):
    """Powell's trust region: one factorisation an iteration, however many steps are tried."""

    def __init__(self) -> None:
        self._radius = math.inf

    def release(self) -> None:
        self._radius = math.inf

    def iterate(self, problem: BaseProblem, before: Totals, config: SolverConfig) -> Step:
        cost = before.cost
        gradient = problem.gradient
        metric = _damping(problem, config, 1.0)
        metric = np.where(metric > 0, metric, 1.0)
        strength = 0.0
        while (newton := problem.solve(config.linear_solver, strength * metric)) is None:
            strength = max(10 * strength, _FIRST_DAMPING)
            if strength > _MOST_DAMPING:
                return Step(False, math.inf, math.inf, strength)
        downhill = -gradient / metric
        curvature = dot(downhill, problem.matrix.times(downhill))
        cauchy = downhill * (-dot(gradient, downhill) / curvature) if curvature > 0 else newton
        restrained = dot(newton, metric * newton) > self._radius**2
        start = problem.snapshot()
        for trials in range(1, 100):
            step = self._along_the_leg(cauchy, newton, metric)
            predicted = -dot(step, 2 * gradient + problem.matrix.times(step))
            length = math.sqrt(dot(step, metric * step))
            if (after := _try(problem, step, cost, start)) is not None:
                if cost - after.cost > 0.75 * predicted:
                    self._radius = max(self._radius, 3 * length)
                elif cost - after.cost < 0.25 * predicted:
                    self._radius = length / 2
                return Step(True, _size(step), max(cost - after.cost, predicted), strength, trials, restrained, after)
            if _negligible(predicted, step, cost, config):
                return Step(False, _size(step), max(predicted, 0.0), strength, trials, restrained)
            self._radius = length / 4
        return Step(False, math.inf, math.inf, strength, trials)

    def _along_the_leg(self, cauchy: Floats, newton: Floats, metric: Floats) -> Floats:
        """Where the path from 0 by the Cauchy point to the Gauss-Newton step leaves the trust region."""
        limit = self._radius**2
        near = dot(cauchy, metric * cauchy)
        if dot(newton, metric * newton) <= limit:
            return newton
        if near >= limit:
            return cauchy * math.sqrt(limit / near)
        leg = newton - cauchy
        a = dot(leg, metric * leg)
        b = dot(cauchy, metric * leg)
        return cauchy + leg * (math.sqrt(b * b + a * (limit - near)) - b) / a


ALGORITHMS: dict[AlgorithmName, type[Algorithm]] = {
    "gauss_newton": GaussNewton,
    "damped_gauss_newton": DampedGaussNewton,
    "levenberg_marquardt": LevenbergMarquardt,
    "dogleg": Dogleg,
}


def _damping(problem: BaseProblem, config: SolverConfig, strength: float) -> Floats:
    if strength == 0 or config.damping == "identity":
        return np.full(len(problem.gradient), strength)
    diagonal = np.abs(problem.diagonal())
    # The floor lets damping reach a coordinate in which the cost is flat just here.
    return strength * np.maximum(diagonal, 1e-12 * diagonal.max())


def _predicted_gain(problem: BaseProblem, step: Floats, damping: Floats) -> float:
    return dot(step, damping * step - problem.gradient)


def _size(step: Floats) -> float:
    return float(np.abs(step).max())


def _negligible(predicted: float, step: Floats, cost: float, config: SolverConfig) -> bool:
    return predicted <= max(config.cost_tolerance, _RESOLUTION) * abs(cost) or _size(step) <= config.step_tolerance


def _try(problem: BaseProblem, step: Floats, cost: float, start: Floats) -> Totals | None:
    """Takes a step if it lowers the cost."""
    lower = False
    try:
        problem.move(step)
        after = problem.evaluate()
        lower = after.cost < cost
    finally:
        if not lower:
            problem.restore(start)
    return after if lower else None
