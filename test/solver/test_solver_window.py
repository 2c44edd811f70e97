"""Marginalisation and the fixed-lag smoother, against the full solution and its covariance."""

import numpy as np
import pytest
from problems import GROUPS, landmark_graph, laps, pose_graph

from lsq_ros.factors.imu import Gravity
from lsq_ros.factors.similarity import Sim3
from lsq_ros.factors.variables import SE2, SE3, Point2, vector
from lsq_ros.geometry import se2
from lsq_ros.solver import (
    CorrespondenceFactor,
    Covariance,
    DenseGraph,
    Factor,
    FixedLagSmoother,
    Graph,
    Kernel,
    Solver,
    SolverConfig,
    Unobservable,
    Variable,
    freeze_factors,
    hessian,
    load_graph,
    marginalize,
    save_graph,
)
from lsq_ros.support.errors import InputError

TIGHT = SolverConfig(cost_tolerance=1e-13)


class Displacement(Factor):
    variables = (vector(2), vector(2))
    relative = True

    def error(self, a, b, measured):
        return b - a - measured


class Fix(Factor):
    variables = (vector(2),)

    def error(self, x, measured):
        return x - measured


class PointPairs(CorrespondenceFactor):
    variables = (SE2,)

    def error(self, pose, fixed, moving):
        return se2.transform(pose, moving) - fixed


def add_variable(graph, *arguments):
    return (graph.add_variable if isinstance(graph, DenseGraph) else graph.add_variables)(*arguments)


def add_factor(graph, *arguments):
    return (graph.add_factor if isinstance(graph, DenseGraph) else graph.add_factors)(*arguments)


@pytest.mark.parametrize("kind", [SE2, SE3, Sim3, Gravity])
def test_local_coordinates_undo_a_perturbation(kind, rng):
    identity = {SE2: [0, 0, 0], SE3: np.eye(7)[6], Sim3: [0, 0, 0, 0, 0, 0, 1, 1], Gravity: [0, 0, -9.8]}[kind]
    origin = kind.retract(np.tile(identity, (5, 1)).astype(float), rng.normal(size=(5, kind.dim)))
    small = 1e-5 * rng.normal(size=(5, kind.dim))
    np.testing.assert_allclose(kind.local_coordinates(kind.retract(origin, small), origin)[0], small, atol=1e-9)
    far = kind.retract(origin, 0.4 * rng.normal(size=(5, kind.dim)))
    automatic = Variable.local_coordinates.__func__(kind, far, origin)
    for ours, expected in zip(kind.local_coordinates(far, origin), automatic, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("kind", [SE2, SE3])
@pytest.mark.parametrize("removed", [range(10), range(1, 90, 3), range(5, 85)], ids=["start", "scattered", "most"])
def test_marginalising_keeps_the_solution_and_its_covariance(kind, removed, rng):
    graph = pose_graph(kind, 90, rng)
    Solver(TIGHT).solve(graph)
    kept = np.setdiff1d(np.arange(1, 90), removed)
    values = graph.values(kept)
    covariance = Covariance(graph).joint(kept)
    marginalize(graph, list(removed))
    np.testing.assert_allclose(Covariance(graph).joint(kept), covariance, atol=1e-8 * covariance.max())
    graph.set_values(kept, kind.retract(values, rng.normal(0, 0.02, (len(kept), kind.dim))))
    assert Solver(TIGHT).solve(graph).converged
    np.testing.assert_allclose(graph.values(kept), values, atol=1e-5)


def test_each_landmark_leaves_a_prior_of_its_own_and_priors_are_saved(rng, tmp_path):
    graph = landmark_graph(rng, landmarks=20)
    Solver(TIGHT).solve(graph)
    covariance = Covariance(graph).marginal(24)
    assert len(marginalize(graph, graph.keys(Point2))) == 20
    save_graph(graph, tmp_path / "graph.npz")
    np.testing.assert_allclose(Covariance(load_graph(tmp_path / "graph.npz")).marginal(24), covariance, rtol=1e-7)


@pytest.mark.parametrize("storage", [Graph, DenseGraph])
def test_on_a_linear_problem_the_smoother_is_exact(storage, rng):
    smoother = FixedLagSmoother(storage(), lag=2)
    full = Graph()
    for key in range(12):
        factors = [(Displacement(), (key - back, key), rng.normal(size=2)) for back in (1, 3) if key >= back]
        factors += [(Fix(), (key,), rng.normal(size=2), np.diag([4.0, 0.5]))] * (key % 4 == 0)
        for graph in (smoother.graph, full):
            add_variable(graph, vector(2), key, np.zeros(2))
            for factor in factors:
                add_factor(graph, *factor)
        assert smoother.update({key: key}).converged
        Solver().solve(full)
        window = list(range(max(key - 2, 0), key + 1))
        assert len(smoother.graph) == len(window)
        np.testing.assert_allclose([smoother.graph.value(each) for each in window], full.values(window), atol=1e-9)
        np.testing.assert_allclose(smoother.covariance(window), Covariance(full).joint(window), atol=1e-9)


def smooth(graph, kind, sigma, first_estimates, fixed):
    edges, measured, odometry, _ = laps(kind, 30, np.random.default_rng(1), sigma, lap=4)
    smoother = FixedLagSmoother(graph, 5, first_estimates=first_estimates)
    for key in range(30):
        add_variable(graph, kind, key, odometry[key], fixed and key == 0)
        for row in (edges[:, 1] == key).nonzero()[0]:
            add_factor(graph, GROUPS[kind][1](), edges[row].tolist(), measured[row], np.eye(kind.dim) / sigma**2)
        assert smoother.update({key: key}).converged
    full = Graph()
    full.add_variables(kind, np.arange(30), odometry, fixed=np.arange(30) == 0)
    full.add_factors(GROUPS[kind][1](), edges, measured, np.eye(kind.dim) / sigma**2)
    Solver().solve(full)
    return smoother, full


@pytest.mark.parametrize("storage", [Graph, DenseGraph])
@pytest.mark.parametrize("kind", [SE2, SE3])
@pytest.mark.parametrize("first_estimates", [True, False])
def test_the_smoother_follows_the_full_solution(storage, kind, first_estimates):
    smoother, full = smooth(storage(), kind, 0.01, first_estimates, fixed=True)
    covariance = Covariance(full).marginal(29)
    offset = kind.boxminus(smoother.graph.value(29)[None], full.values(29))[0]
    assert offset @ np.linalg.solve(covariance, offset) < 0.01
    np.testing.assert_allclose(smoother.covariance([29]), covariance, atol=0.02 * covariance.max())


def test_first_estimates_invent_no_information_along_the_gauge():
    def gauge_information(first_estimates):
        graph = smooth(Graph(), SE2, 0.1, first_estimates, fixed=False)[0].graph
        for batch in graph.batches:
            batch.factor.relative = False  # So that H keeps the gauge.
        eigenvalues = np.linalg.eigvalsh(hessian(graph)[0].toarray())
        return np.abs(eigenvalues[:3]).max() / eigenvalues[-1]

    assert gauge_information(True) < 1e-13
    assert gauge_information(False) > 1e-9


def test_a_dense_window_with_no_anchor_stays_unobservable():
    smoother = smooth(DenseGraph(), SE2, 0.1, True, fixed=False)[0]
    with pytest.raises(Unobservable):
        smoother.covariance([29])


def test_a_dense_graph_solves_correspondences_and_freezes_them(rng):
    moving = rng.normal(size=(50, 2))
    fixed = se2.transform(np.array([0.3, -0.2, 0.1]), moving) + rng.normal(0, 0.01, moving.shape)
    results = []
    for graph in (Graph(), DenseGraph()):
        add_variable(graph, SE2, 0, np.zeros(3))
        scan = add_factor(graph, PointPairs(fixed, moving), (0,), None, None, Kernel("huber", 0.02))
        results.append((Solver(TIGHT).solve(graph), graph.value(0)))
    np.testing.assert_allclose(results[1][1], results[0][1], atol=1e-12)
    trial = graph.copy()
    freeze_factors(trial, [scan])
    trial.set_value(0, [1.0, 1.0, 1.0])
    assert Solver(TIGHT).solve(trial).converged and list(graph.factors) == [scan]
    np.testing.assert_allclose(trial.value(0), graph.value(0), atol=1e-7)
    np.testing.assert_allclose(Solver().solve(trial).hessian, results[0][0].hessian, atol=1e-4)


def test_a_manifold_with_no_boxminus_is_refused_and_the_graph_kept():
    class Positive(Variable):
        dim = 1

        @staticmethod
        def boxplus(values, delta):
            return values * np.exp(delta)

    class Ratio(Factor):
        variables = (Positive, Positive)

        def error(self, a, b, measured):
            return a / b - measured

    graph = Graph()
    graph.add_variables(Positive, [0, 1], [[1.0], [2.0]])
    graph.add_factors(Ratio(), (0, 1), [0.5])
    with pytest.raises(InputError, match="boxminus"):
        marginalize(graph, 0)
    assert len(graph) == 2


def test_a_dense_graph_refuses_bad_input():
    graph = DenseGraph()
    graph.add_variable(SE2, 0, np.zeros(3))
    for call, message in [
        (lambda: graph.add_variable(SE2, 0, np.zeros(3)), "twice"),
        (lambda: graph.add_variable(SE2, 1, [0, np.nan, 0]), "3 finite numbers"),
        (lambda: graph.add_factor(Fix(), [0], [0, 0]), r"\(Vector2\), not \(SE2\)"),
        (lambda: graph.add_factor(Fix(), [7], [0, 0]), "no variable 7"),
        (lambda: marginalize(graph, [7]), "no variable 7"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert (len(graph), graph.factors) == (1, {})
