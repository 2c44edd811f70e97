import numpy as np
import pytest
from problems import GROUPS, Direction, Position, landmark_graph, laps, pose_graph

from lsq_ros.factors.pose_pose import Between2
from lsq_ros.factors.variables import SE2, SE3, Point2
from lsq_ros.solver import Covariance, Graph, Kernel, Solver, SolverConfig, Unobservable, hessian


def test_blocks_equal_the_dense_inverse(rng):
    graph = landmark_graph(rng)
    Solver().solve(graph)
    H, rows = hessian(graph)
    covariance = Covariance(graph)
    inverse = np.linalg.inv(H.toarray())
    marginals = covariance.marginals()
    for key, block in rows.items():
        np.testing.assert_allclose(marginals[key], inverse[block, block], rtol=1e-7, atol=1e-14)
    order = np.r_[rows[1050], rows[24], rows[3]]
    np.testing.assert_allclose(covariance.joint([1050, 24, 3]), inverse[np.ix_(order, order)], rtol=1e-7, atol=1e-14)
    assert not marginals[0].any() and not covariance.joint([0, 5])[:3].any()


@pytest.mark.parametrize("kind", [SE2, SE3])
def test_a_relative_covariance_is_the_marginal_with_the_first_pose_fixed(kind, rng):
    floating = pose_graph(kind, 45, rng, fixed=False)
    Solver().solve(floating)
    relative = Covariance(floating).relatives(30, [7, 0, 30])
    floating.set_status(30, 1)
    expected = Covariance(floating).marginals([7, 0, 30])
    np.testing.assert_allclose(relative, list(expected.values()), rtol=1e-6, atol=1e-12)


def test_monte_carlo_agrees(rng):
    errors = []
    group, between = GROUPS[SE2]
    for _ in range(300):
        edges, measured, odometry, truth = laps(SE2, 24, rng)
        graph = Graph()
        graph.add_variables(SE2, np.arange(24), odometry, fixed=np.arange(24) == 0)
        graph.add_factors(between(), edges, measured, np.eye(3) * 2500)
        Solver().solve(graph)
        errors.append(group.log(group.between(truth[10], graph.value(10))))
    ratios = np.linalg.eigvals(np.linalg.solve(Covariance(graph).marginal(10), np.cov(np.transpose(errors))))
    np.testing.assert_allclose(ratios.real, 1.0, atol=0.25)


def test_inliers_count_in_full_and_outliers_not_at_all(rng):
    graph = pose_graph(SE2, 30, rng)
    Solver().solve(graph)
    clean = Covariance(graph).marginal(15)
    graph.add_factors(Between2(), [0, 15], [50.0, 0.0, 0.0], np.eye(3) * 2500, Kernel("huber"))
    robust = Solver(SolverConfig(kernel="cauchy", kernel_width=5.0))
    np.testing.assert_allclose(Covariance(graph, robust).marginal(15), clean, rtol=1e-9)


@pytest.mark.parametrize("point", [[4.0, 3.0], [4.0, 0.0]])
def test_what_nothing_determines_has_no_covariance(point, rng):
    graph = pose_graph(SE2, 30, rng)
    graph.add_variables(SE2, [50, 51, 60], rng.normal(size=(3, 3)))
    graph.add_variables(Point2, 70, point)
    graph.add_factors(Between2(), [50, 51], [1.0, 0.0, 0.0], np.eye(3) * 4)
    graph.add_factors(Direction(), [0, 70], [np.arctan2(point[1], point[0])])
    Solver().solve(graph)
    covariance = Covariance(graph)
    assert covariance.observable([0, 29, 50, 51, 60, 70]).tolist() == [True, True, False, False, False, False]
    assert sorted(covariance.marginals()) == list(range(30))
    np.testing.assert_allclose(covariance.relative(50, 51), np.eye(3) / 4, atol=1e-12)
    with pytest.raises(Unobservable, match="variable 70"):
        covariance.joint([1, 70])
    with pytest.raises(Unobservable, match="variable 51"):
        covariance.relative(5, 51)


@pytest.mark.parametrize("count", [10, 2000])
def test_one_position_leaves_the_heading_unobservable(count, rng):
    graph = pose_graph(SE2, count, rng, fixed=False)
    Solver().solve(graph)
    expected = Covariance(graph).relative(2, 9)
    graph.add_factors(Position(), [3], graph.value(3)[:2])
    covariance = Covariance(graph)
    assert not covariance.observable(np.arange(count)).any()
    np.testing.assert_allclose(covariance.relative(2, 9), expected, rtol=1e-5, atol=1e-10)


def test_the_end_of_a_long_chain_is_uncertain_but_observable():
    graph = Graph()
    count = 5000
    graph.add_variables(SE2, np.arange(count + 1), np.outer(np.arange(count + 1), [1, 0, 0]), np.arange(count + 1) == 0)
    edges = np.c_[np.arange(count), np.arange(count) + 1]
    graph.add_factors(Between2(), edges, np.tile([1.0, 0, 0], (count, 1)), np.diag([1e4, 1e4, 1e6]))
    lateral = count * 1e-4 + (np.arange(count) ** 2).sum() * 1e-6
    np.testing.assert_allclose(np.diag(Covariance(graph).marginal(count)), [0.5, lateral, 0.005], rtol=1e-3)
