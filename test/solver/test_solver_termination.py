"""Converged means a stationary point of the whole problem, whatever the units."""

import numpy as np
import pytest

from benchmarks.classic_problems import TIGHT, classic_starts, nist_starts
from lsq_ros.factors.projection import PinholeProjection
from lsq_ros.factors.variables import SE3, Point3, vector
from lsq_ros.geometry import se3
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.solver import DenseGraph, Factor, Graph, Kernel, Solver, SolverConfig

CAMERA = Pinhole(500.0, 500.0, 320.0, 240.0)
FACING_AWAY = [0, 0, 0, 0, 1, 0, 0]


class Decay(Factor):
    variables = (vector(1),)

    def error(self, time_constant, sample):
        return sample[:, 2:] * (np.exp(-sample[:, :1] / time_constant) - sample[:, 1:2])


@pytest.mark.parametrize(("config", "goal"), [(SolverConfig(), 48), (TIGHT, 52)])
def test_nists_problems_are_solved_or_not_called_converged(config, goal, data):
    passed = 0
    for start in nist_starts(data / "nist"):
        parameters, result = start.solve(config)
        passed += start.passes(parameters)
        assert result.converged or not start.passes(parameters), start.name
        assert not len(result.invalid), start.name
        if result.converged and not start.passes(parameters):
            assert start.gain_left(parameters) < 1e-6, start.name
    assert passed >= goal


def test_the_classic_problems_converge_from_their_standard_starts_and_only_to_minima():
    for start in classic_starts():
        parameters, result = start.solve(SolverConfig(max_iterations=1000))
        assert result.converged or not start.name.endswith("×1"), start.name
        assert not result.converged or start.gain_left(parameters) < 1e-6, start.name


def test_the_units_of_the_variables_do_not_change_the_path(rng):
    for start in classic_starts():
        if start.name in ("Rosenbrock ×1", "Jennrich and Sampson ×1", "helical valley ×10", "Wood ×1"):
            config = SolverConfig(max_iterations=6)
            units = 2.0 ** rng.integers(-60, 60, len(start.values))
            np.testing.assert_allclose(start.solve(config, units)[0], start.solve(config)[0], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("algorithm", ["levenberg_marquardt", "dogleg"])
@pytest.mark.parametrize("constant", [3e-20, 3e-10, 3.0, 3e15])
@pytest.mark.parametrize("amplitude", [1e-12, 1e9])
@pytest.mark.parametrize("guess", [0.3, 5.0])
def test_a_constant_of_any_size_is_fitted(algorithm, constant, amplitude, guess):
    ages = np.linspace(0.1, 3, 20)
    graph = Graph()
    graph.add_variables(vector(1), 0, [guess * constant])
    graph.add_factors(Decay(), np.zeros(20, int), np.c_[ages * constant, np.exp(-ages), np.full(20, amplitude)])
    assert Solver(SolverConfig(algorithm=algorithm)).solve(graph).converged
    assert graph.value(0)[0] / constant == pytest.approx(1, abs=1e-9)


def cameras(poses, points):
    graph = Graph()
    keys = 100 + np.arange(len(points))
    graph.add_variables(SE3, range(len(poses)), poses)
    graph.add_variables(Point3, keys, points, fixed=True)
    pixels = CAMERA.project(np.abs(points))
    factor = PinholeProjection(CAMERA)
    return graph, [graph.add_factors(factor, np.c_[0 * keys + pose, keys], pixels) for pose in range(len(poses))]


@pytest.mark.parametrize("algorithm", ["levenberg_marquardt", "dogleg", "gauss_newton"])
@pytest.mark.parametrize("poses", [[FACING_AWAY], [se3.IDENTITY, se3.IDENTITY, FACING_AWAY]])
def test_a_camera_that_faces_away_has_not_converged(algorithm, poses, rng):
    graph, ids = cameras(poses, rng.uniform((0, 0, 3), (1, 1, 6), (30, 3)))
    result = Solver(SolverConfig(algorithm=algorithm)).solve(graph)
    assert (result.status, result.termination) == ("failed", "invalid_factors")
    np.testing.assert_array_equal(result.invalid, ids[-1])


def test_a_few_points_behind_a_camera_are_named_and_left_out(rng):
    points = rng.uniform((0, 0, 3), (1, 1, 6), (30, 3))
    points[:3, 2] *= -1
    graph, ids = cameras([se3.exp(np.full(6, 0.05))], points)
    result = Solver().solve(graph)
    assert result.converged and result.chi2 < 1e-12
    np.testing.assert_array_equal(result.invalid, ids[0][:3])


class Root(Factor):
    """Pulls its variable down, and is invalid below zero."""

    variables = (vector(1),)

    def error(self, x, offset):
        return np.where(x > 0, x, np.nan) + offset


class Offset(Factor):
    variables = (vector(1),)

    def error(self, x, measured):
        return x - measured


@pytest.mark.parametrize("storage", [Graph, DenseGraph])
@pytest.mark.parametrize(("kernel", "status"), [(None, "failed"), (Kernel("tukey"), "converged")])
def test_only_an_outlier_may_be_made_invalid(storage, kernel, status):
    graph = storage()
    (graph.add_variables if storage is Graph else graph.add_variable)(vector(1), 0, [1.0])
    add_factor = graph.add_factors if storage is Graph else graph.add_factor
    add_factor(Root(), [0], [5.0], kernel=kernel)
    add_factor(Offset(), [0], [-3.0])
    result = Solver().solve(graph)
    assert (result.status, result.invalid.tolist()) == (status, [0] if kernel else [])


@pytest.mark.parametrize("algorithm", ["levenberg_marquardt", "dogleg"])
def test_a_wrong_jacobian_fails(algorithm):
    class Uphill(Factor):
        variables = (vector(1),)

        def linearize(self, x, measured):
            return x - measured, -np.ones((len(x), 1, 1))

    graph = Graph()
    graph.add_variables(vector(1), 0, [1.0])
    graph.add_factors(Uphill(), [0], [3.0])
    result = Solver(SolverConfig(algorithm=algorithm)).solve(graph)
    assert (result.status, result.termination, result.gradient_norm) == ("failed", "no_step", pytest.approx(1))
