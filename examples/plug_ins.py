"""A robust kernel, an algorithm and a linear solver of your own, together fitting a decay despite outliers."""

import numpy as np
from scipy.sparse import diags
from scipy.sparse.linalg import spsolve

from lsq_ros.factors.variables import vector
from lsq_ros.solver import Algorithm, Factor, Graph, Kernel, Solver, Step


class Welsch(Kernel):
    """`rho` takes chi2 / width², and gives the cost in the same unit, and its derivative."""

    def rho(self, ratio):
        weight = np.exp(-ratio)
        return 1 - weight, weight


class LineSearch(Algorithm):
    """Gauss-Newton steps, halved until the cost falls."""

    def iterate(self, problem, before, config):
        no_damping = np.zeros(problem.matrix.size)
        dx = problem.solve(config.linear_solver, no_damping)
        if dx is None:
            return Step(taken=False, gain=np.inf)
        # The solver judges convergence by the whole step, and by what that promises.
        step = Step(False, np.abs(dx).max(), problem.predicted_gain(dx, no_damping), vector=dx)
        start = problem.snapshot()
        for halvings in range(20):
            problem.move(dx / 2**halvings)
            after = problem.evaluate()
            if after.cost < before.cost:
                return step._replace(taken=True, after=after)
            problem.restore(start)
        return step


class SuperLu:
    """Made once for the pattern of H. The matrix is refilled in place before each `solve`."""

    def __init__(self, matrix):
        self.matrix = matrix

    def solve(self, damping, rhs, roughly=False):
        return spsolve(self.matrix.to_scipy() + diags(damping), rhs)


class Decay(Factor):
    variables = (vector(2),)

    def error(self, parameters, sample):
        amplitude, rate = parameters.T
        time, measured = sample.T
        return (amplitude * np.exp(-rate * time) - measured)[:, None]


def main():
    rng = np.random.default_rng(0)
    truth = np.array([2.0, 0.7])
    times = np.linspace(0, 5, 100)
    measured = truth[0] * np.exp(-truth[1] * times) + rng.normal(0, 0.01, 100)
    measured[::10] += 3.0
    graph = Graph()
    graph.add_variables(vector(2), 0, [1.5, 1.0])
    graph.add_factors(Decay(), np.zeros(100, int), np.c_[times, measured])

    solver = Solver(policy={Decay: Welsch(width=0.5)}, algorithm=LineSearch, linear_solver=SuperLu)
    result = solver.solve(graph)
    print(result.status, graph.value(0).round(3), f"with {result.inliers} inliers")
    return np.abs(graph.value(0) - truth).max()


if __name__ == "__main__":
    main()
