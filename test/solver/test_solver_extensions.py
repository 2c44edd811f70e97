"""Bounds, and a user's own kernel, algorithm and linear solver."""

import numpy as np
import pytest
from problems import pose_graph
from scipy.optimize import lsq_linear
from scipy.sparse import diags
from scipy.sparse.linalg import spsolve

from lsq_ros.factors.pose_pose import Between2
from lsq_ros.factors.variables import SE2, SE3, vector
from lsq_ros.geometry import se3
from lsq_ros.registration import PointToPoint, Surface
from lsq_ros.solver import (
    Algorithm,
    DenseGraph,
    Factor,
    Graph,
    IncrementalSolver,
    Kernel,
    Solver,
    SolverConfig,
    Step,
    load_graph,
    save_graph,
)
from lsq_ros.support.errors import InputError


class Row(Factor):
    variables = (vector(3), vector(3))

    def error(self, a, b, row):
        return (np.concatenate([a, b], 1) * row[:, :6]).sum(axis=1, keepdims=True) - row[:, 6:]


class OwnCauchy(Kernel):
    def rho(self, ratio):
        return np.log1p(ratio), 1 / (1 + ratio)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "settings", [{}, {"algorithm": "dogleg"}, {"algorithm": "gauss_newton"}, {"linear_solver": "pcg"}]
)
def test_bounded_least_squares_is_scipys(seed, settings):
    rng = np.random.default_rng(seed)
    count = 4 if seed % 2 else 30
    keys = np.array([rng.choice(count, 2, replace=False) for _ in range(12 * count)])
    rows = rng.normal(size=(len(keys), 7)) + [1, 1, 1, 1, 1, 1, 0]
    lower = np.tile([-0.05, -np.inf, 0.0], count)
    upper = np.tile([0.05, 0.1, np.inf], count)
    graph = Graph()
    graph.add_variables(vector(3), range(count), rng.normal(size=(count, 3)))
    graph.add_factors(Row(), keys, rows)
    graph.set_bounds(range(count), lower[:3], upper[:3])
    assert Solver(SolverConfig(cost_tolerance=1e-10, **settings)).solve(graph).converged
    A = np.zeros((len(keys), count, 3))
    A[np.arange(len(keys))[:, None], keys] = rows[:, :6].reshape(-1, 2, 3)
    expected = lsq_linear(A.reshape(len(keys), -1), rows[:, 6], (lower, upper), method="bvls").x
    found = graph.values(range(count)).ravel()
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert ((lower <= found) & (found <= upper)).all()


class Rosenbrock(Factor):
    variables = (vector(2),)

    def error(self, x, _):
        return np.concatenate([10 * (x[:, 1:] - x[:, :1] ** 2), 1 - x[:, :1]], 1)


def test_bounds_hold_in_a_dense_graph():
    graph = DenseGraph()
    graph.add_variable(vector(2), 0, [-1.2, 1.0])
    graph.add_factor(Rosenbrock(), [0])
    graph.set_bounds(0, upper=[0.5, np.inf])
    assert Solver().solve(graph).converged
    np.testing.assert_allclose(graph.value(0), [0.5, 0.25], atol=1e-6)


def test_bounds_outlive_removal_copying_and_saving(tmp_path):
    graph = Graph()
    graph.add_variables(SE3, 7, se3.IDENTITY)
    graph.add_variables(vector(2), 0, [-1.2, 1.0])
    graph.add_factors(Rosenbrock(), [0], kernel=OwnCauchy(width=30.0))
    graph.set_bounds(0, upper=[0.5, np.inf])
    graph.add_variables(SE2, 8, np.zeros(3))
    graph.remove_variables(7)
    save_graph(graph.copy(), tmp_path / "graph.npz")
    loaded = load_graph(tmp_path / "graph.npz")
    assert loaded.batches[0].kernel_of(0) == OwnCauchy(width=30.0)
    IncrementalSolver(loaded).update()
    np.testing.assert_allclose(loaded.value(0), [0.5, 0.25], atol=1e-6)
    loaded.set_bounds(0)
    Solver().solve(loaded)
    np.testing.assert_allclose(loaded.value(0), [1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("key", "limits", "message"),
    [(1, (0, 1), "manifold"), (0, (2, 1), "at most"), (0, (np.nan, 1), "at most"), (0, ([1, 2, 3], 9), "shape")],
)
def test_bad_bounds_are_refused(key, limits, message):
    graph = Graph()
    graph.add_variables(vector(2), 0, np.zeros(2))
    graph.add_variables(SE2, 1, np.zeros(3))
    with pytest.raises(InputError, match=message):
        graph.set_bounds(key, *limits)


@pytest.mark.parametrize("by_policy", [True, False])
def test_an_own_kernel_acts_as_the_built_in_one(by_policy, rng):
    graph = pose_graph(SE2, 40, rng)
    graph.add_factors(Between2(), (3, 30), [5.0, 5, 1], 2500 * np.eye(3))
    results = []
    for kernel in (Kernel("cauchy", 2.0), OwnCauchy(width=2.0)):
        twin = graph.copy()
        if not by_policy:
            twin.set_kernel(twin.batches[0].ids, kernel)
        result = Solver(policy={Between2: kernel} if by_policy else None).solve(twin)
        results.append([result.cost, result.inliers, *twin.value(39)])
    np.testing.assert_allclose(*results, rtol=1e-9)


def test_compiled_registration_refuses_an_own_kernel(rng):
    points = rng.normal(size=(50, 3))
    graph = Graph()
    graph.add_variables(SE3, 0, se3.IDENTITY)
    graph.add_correspondences(PointToPoint(Surface(points), Surface(points)), 0, OwnCauchy())
    with pytest.raises(InputError, match="OwnCauchy"):
        Solver().solve(graph)


def test_an_own_algorithm_and_linear_solver_are_used(rng):
    calls = []

    class SuperLu:
        def __init__(self, matrix):
            self.matrix = matrix

        def solve(self, damping, rhs, roughly=False):
            calls.append(roughly)
            return spsolve(self.matrix.to_scipy() + diags(damping), rhs)

    class HalfSteps(Algorithm):
        def iterate(self, problem, before, config):
            undamped = np.zeros(problem.matrix.size)
            dx = problem.solve(config.linear_solver, undamped)
            problem.move(dx / 2)
            return Step(True, np.abs(dx).max(), problem.predicted_gain(dx, undamped), vector=dx)

    graph = pose_graph(SE2, 40, rng)
    best = Solver().solve(graph.copy())
    result = Solver(algorithm=HalfSteps, linear_solver=SuperLu).solve(graph)
    assert result.converged and result.chi2 == pytest.approx(best.chi2, rel=1e-5)
    assert len(calls) == len(result.iterations) > len(best.iterations)
