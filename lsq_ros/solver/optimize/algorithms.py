"""The algorithms by name, and the two simplest: Gauss-Newton and dogleg."""

import math

import numpy as np

from lsq_ros.config.solver import AlgorithmName, SolverConfig
from lsq_ros.solver.linear.conjugate_gradients import dot
from lsq_ros.solver.optimize.algorithm import FIRST_LAMBDA, MAX_LAMBDA, Algorithm, step_size, try_step
from lsq_ros.solver.optimize.base_problem import BaseProblem
from lsq_ros.solver.optimize.levenberg_marquardt import LevenbergMarquardt
from lsq_ros.solver.optimize.termination import Step, ends_the_search
from lsq_ros.solver.optimize.terms import Totals
from lsq_ros.support.arrays import Floats

# Damped Gauss-Newton's lambda where the settings give none: enough to make a singular H definite.
_DEFAULT_FIXED_LAMBDA = 1e-6
# Each trial quarters the trust region, so this many pass the range of any double.
_MAX_DOGLEG_TRIALS = 100


class GaussNewton(Algorithm):
    """H dx = -b, taken whatever it does to the cost."""

    def iterate(self, problem: BaseProblem, before: Totals, config: SolverConfig) -> Step:
        lambda_ = self._lambda(config)
        damping = lambda_ * self.scaling(problem, config) if lambda_ else np.zeros(problem.matrix.size)
        dx = problem.solve(config.linear_solver, damping)
        if dx is None:
            return Step(False, math.inf, math.inf)
        gain = problem.predicted_gain(dx, damping)
        problem.move(dx)
        # A constant lambda shrinks a step by about 1 + lambda. The verdict is on what the undamped one would gain.
        return Step(True, step_size(dx), gain * (1 + lambda_), lambda_, vector=dx * (1 + lambda_) if lambda_ else dx)

    def _lambda(self, config: SolverConfig) -> float:
        return 0.0


class DampedGaussNewton(GaussNewton):
    """(H + lambda D) dx = -b with a constant lambda."""

    def _lambda(self, config: SolverConfig) -> float:
        return config.initial_damping or _DEFAULT_FIXED_LAMBDA


class Dogleg(Algorithm):
    """Powell's trust region: one factorisation an iteration, however many steps are tried."""

    def __init__(self) -> None:
        self._radius = math.inf

    def release(self) -> None:
        self._radius = math.inf

    def iterate(self, problem: BaseProblem, before: Totals, config: SolverConfig) -> Step:
        cost = before.cost
        gradient = problem.gradient
        metric = self.scaling(problem, config)
        lambda_ = 0.0
        while (newton := problem.solve(config.linear_solver, lambda_ * metric)) is None:
            lambda_ = max(10 * lambda_, FIRST_LAMBDA)
            if lambda_ > MAX_LAMBDA:
                return Step(False, math.inf, math.inf, lambda_)
        downhill = -gradient / metric
        curvature = dot(downhill, problem.matrix.times(downhill))
        cauchy = downhill * (-dot(gradient, downhill) / curvature) if curvature > 0 else newton
        restrained = dot(newton, metric * newton) > self._radius**2
        start = problem.snapshot()
        for trials in range(1, _MAX_DOGLEG_TRIALS):
            dx = self._along_the_leg(cauchy, newton, metric)
            predicted = -dot(dx, 2 * gradient + problem.matrix.times(dx))
            length = math.sqrt(dot(dx, metric * dx))
            damped = dx is not newton or lambda_ > 0
            step = Step(False, step_size(dx), max(predicted, 0.0), lambda_, trials, restrained, None, dx, damped)
            if (after := try_step(problem, dx, cost, start)) is not None:
                if cost - after.cost > 0.75 * predicted:
                    self._radius = max(self._radius, 3 * length)
                elif cost - after.cost < 0.25 * predicted:
                    self._radius = length / 2
                return step._replace(taken=True, gain=max(cost - after.cost, predicted), after=after)
            if ends_the_search(problem, step, cost, config):
                break
            self._radius = length / 4
        return step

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
