"""The initialisers, and the choice between them."""

import numpy as np
import pytest

from lsq_ros.evaluation.random_graphs import city_walk, route, sphere, torus
from lsq_ros.factors import landmarks, pose_metrics, priors
from lsq_ros.factors.initial import initialize_breadth_first, initialize_chordal, solve_from_best_start
from lsq_ros.factors.initial.chordal import _nearest_quaternions
from lsq_ros.factors.pose_pose import Between2
from lsq_ros.factors.variables import SE2, Point2
from lsq_ros.geometry import se2, se3, so3
from lsq_ros.solver import Graph, Solver, Status

INITIALISERS = pytest.mark.parametrize("initialize", [initialize_breadth_first, initialize_chordal])
DIMENSIONS = pytest.mark.parametrize("planar", [True, False], ids=["2d", "3d"])


def small_layout(rng, planar):
    return route(city_walk(rng, 120, 2), 30, 0.1) if planar else torus(10, 8)


def exact(layout, rng):
    return layout.measure(rng, 1e-9, 1e-9, 1e-9)


def scramble(graph, rng, keep=()):
    for kind in {kind for batch in graph.batches for kind in batch.factor.variables}:
        keys = np.setdiff1d(graph.keys(kind), np.array(keep, np.uint64))
        if len(keys):
            graph.set_values(keys, kind.retract(graph.values(keys), rng.normal(0, 3, (len(keys), kind.dim))))


def assert_at_truth(graph, layout):
    group = layout.space.group
    poses = graph.values(np.arange(len(layout.poses)))
    np.testing.assert_allclose(group.to_matrix(poses), group.to_matrix(layout.poses), atol=1e-4)
    if len(layout.points):
        np.testing.assert_allclose(graph.values(np.sort(graph.keys(layout.space.point))), layout.points, atol=1e-4)


@INITIALISERS
@DIMENSIONS
@pytest.mark.parametrize("fixed", [[], [37], [5, 60]])
@pytest.mark.parametrize("with_points", [False, True])
def test_exact_measurements_give_the_truth(initialize, planar, fixed, with_points, rng):
    layout = small_layout(rng, planar)
    layout = layout.with_landmarks(rng, 20, 80, 2.0) if with_points else layout
    graph = exact(layout, rng)
    graph.set_status(fixed, Status.FIXED)
    scramble(graph, rng, keep=fixed or [0])
    initialize(graph)
    assert_at_truth(graph, layout)


@INITIALISERS
@DIMENSIONS
@pytest.mark.parametrize("by", ["pose prior", "position priors", "fixed landmarks"])
def test_priors_place_the_graph_in_the_map(initialize, planar, by, rng):
    layout = small_layout(rng, planar).with_landmarks(rng, 4, 12, 2.0)
    graph = exact(layout, rng)
    axes = layout.space.axes
    keep = []
    if by == "pose prior":
        graph.add_factors(priors.PosePrior2() if planar else priors.PosePrior3(), 50, layout.poses[50])
    elif by == "position priors":
        antenna = (0.5, 0.2, 1.0)[:axes]
        keys = np.array([3, 22, 41, 77])
        prior = (priors.PositionPrior2 if planar else priors.PositionPrior3)(antenna)
        graph.add_factors(prior, keys[:, None], layout.space.group.transform(layout.poses[keys], np.array(antenna)))
    else:
        graph.set_status(keep := graph.keys(layout.space.point), Status.FIXED)
    scramble(graph, rng, keep)
    initialize(graph)
    assert_at_truth(graph, layout)


@INITIALISERS
def test_gravity_levels_a_graph(initialize, rng):
    layout = torus(10, 8)
    graph = exact(layout, rng)
    up = so3.rotate(so3.inverse(layout.poses[:, 3:]), np.array([0, 0, 9.81]))
    ids = graph.add_factors(priors.GravityPrior(), np.arange(80)[:, None], up)
    scramble(graph, rng)
    initialize(graph)
    assert graph.factor_chi2(ids).max() < 1e-10


@INITIALISERS
def test_each_piece_grows_from_its_own_lowest_key(initialize):
    graph = Graph()
    graph.add_variables(SE2, [9, 2, 5, 7, 30], [[0, 0, 0], [1, 1, np.pi / 2], [0, 0, 0], [8, 0, 0], [4, 4, 1]])
    graph.add_factors(Between2(), [[5, 2], [7, 9]], [[-1, 0, 0], [0, 2, 1]])
    initialize(graph)
    expected = [[1, 1, np.pi / 2], [1, 2, np.pi / 2], [8, 0, 0], [8, 2, 1], [4, 4, 1]]
    np.testing.assert_allclose(graph.values([2, 5, 7, 9, 30]), expected, atol=1e-9)


@DIMENSIONS
def test_chordal_joins_runs_that_share_only_landmarks(planar, rng):
    layout = small_layout(rng, planar).with_landmarks(rng, 40, 1200, 3.0)
    graph = exact(layout, rng)
    graph.remove_factors(np.flatnonzero(np.ptp((layout.motions < 40).astype(int), axis=1)))
    scramble(graph, rng, keep=[0])
    initialize_chordal(graph)
    assert_at_truth(graph, layout)


@INITIALISERS
def test_bearings_are_triangulated_and_ranges_with_bearings_placed(initialize):
    graph = Graph()
    graph.add_variables(SE2, [0, 1], np.zeros((2, 3)))
    graph.add_variables(Point2, [10, 11, 12], np.zeros((3, 2)))
    graph.add_factors(Between2(), [0, 1], [4, 0, 0])
    bearings = landmarks.with_mount(np.array([[np.pi / 4], [np.pi / 2], [-np.pi / 2]]), se2.IDENTITY)
    graph.add_factors(landmarks.Bearing2(), [[0, 10], [1, 10], [1, 11]], bearings)
    graph.add_factors(landmarks.RangeBearing2(), [1, 12], [2, np.pi / 2, 1, 0, 0])
    initialize(graph)
    np.testing.assert_allclose(graph.values([10, 11, 12]), [[4, 4], [4, -1], [5, 2]], atol=1e-6)


def test_chordal_and_geodesic_factors_are_initialised_too(rng):
    layout = torus(10, 8)
    graph = exact(layout, rng)
    motions = se3.between(*layout.poses[layout.motions.T])
    graph.remove_factors(graph.batches[0].ids)
    graph.add_factors(pose_metrics.Geodesic3(), layout.motions[::2], motions[::2])
    graph.add_factors(pose_metrics.Chordal3(), layout.motions[1::2], motions[1::2], np.eye(12))
    scramble(graph, rng, keep=[0])
    initialize_chordal(graph)
    assert_at_truth(graph, layout)


def test_landmarks_take_the_drift_out_of_a_long_flat_route(rng):
    """Odometry alone ends more than a radian off here, and a relaxation with positions shears."""
    poses = se3.from_matrix(se2.to_matrix(city_walk(rng, 1500, 6, 10)))
    graph = route(poses).with_landmarks(rng, 2000, 16000, 3.0).measure(rng, 0.05, 0.03)
    drift = []
    for initialize in (initialize_breadth_first, initialize_chordal):
        initialize(graph)
        drift.append(np.linalg.norm(se3.log(se3.between(poses, graph.values(np.arange(1500))))[:, 3:], axis=1).max())
    assert drift[0] > 1 and drift[1] < 0.5


def test_fast_projection_to_rotations_equals_the_svd(rng):
    bent = (
        so3.to_matrix(so3.exp(rng.normal(size=(300, 3))))
        + rng.normal(size=(300, 3, 3)) * np.logspace(-6, 1, 300)[:, None, None]
    )
    bent = np.vstack([bent * np.logspace(0, -150, 300)[rng.permutation(300), None, None], np.zeros((1, 3, 3))])
    np.testing.assert_allclose(so3.to_matrix(_nearest_quaternions(bent)), so3.to_matrix(so3.nearest(bent)), atol=1e-5)


def test_odometry_first_ignores_a_false_loop(rng):
    layout = route(city_walk(rng, 50))
    graph = exact(layout, rng)
    graph.add_factors(Between2(), [0, 40], [0, 0, 0])
    scramble(graph, rng, keep=[0])
    initialize_breadth_first(graph, odometry_first=True)
    assert_at_truth(graph, layout)


@pytest.mark.parametrize(("good_values", "expected"), [(True, "given"), (False, "chordal")])
def test_a_clear_choice_costs_one_solve(good_values, expected, rng):
    graph = sphere(10, 10).measure(rng, 0.1, 0.02)
    seen = []
    best = Solver().solve(graph.copy()).chi2
    if not good_values:
        scramble(graph, rng)
    result, start = solve_from_best_start(graph, Solver(callback=lambda _, iteration: seen.append(iteration)))
    assert (start, seen) == (expected, result.iterations)
    assert result.chi2 == pytest.approx(best, rel=1e-5)


def test_values_in_a_local_minimum_are_not_trusted(rng):
    """Headings that make two turns around a circle instead of one are a minimum, with small errors everywhere."""
    angle = np.arange(200) * 2 * np.pi / 200
    circle = route(np.stack([30 * np.cos(angle), 30 * np.sin(angle), se2.wrap(angle + np.pi / 2)], -1), 1, 1.0)
    graph = circle.measure(rng, 0.05, 0.01)
    best = Solver().solve(graph.copy()).chi2
    twice = np.stack([15 + 15 * np.cos(2 * angle), 15 * np.sin(2 * angle), se2.wrap(2 * angle + np.pi / 2)], -1)
    graph.set_values(np.arange(200), twice)
    assert solve_from_best_start(graph, Solver(), "given")[0].chi2 > 100 * best
    assert solve_from_best_start(graph, Solver())[0].chi2 == pytest.approx(best, rel=1e-4)


NOISY = {
    "city": lambda rng: route(city_walk(rng, 1000), 400, 0.1).measure(rng, 0.1, 0.2),
    "few loops": lambda rng: route(city_walk(rng, 1000, 10), 40, 0.1).measure(rng, 0.1, 0.15),
    "landmarks": lambda rng: route(city_walk(rng, 600, 8)).with_landmarks(rng, 50, 500, 2.0).measure(rng, 0.05, 0.05),
    "sphere": lambda rng: sphere(12, 12).measure(rng, 0.3, 0.4),
    "torus": lambda rng: torus(20, 10).measure(rng, 0.3, 0.3),
}


@pytest.mark.parametrize("name", NOISY)
@pytest.mark.parametrize("seed", range(2))
def test_from_odometry_the_optimum_is_that_from_the_truth(name, seed):
    graph = NOISY[name](np.random.default_rng(seed))
    best = Solver().solve(graph.copy()).chi2
    initialize_breadth_first(graph, odometry_first=True)
    result, _ = solve_from_best_start(graph, Solver())
    assert result.chi2 < 1.001 * best
    assert graph.chi2() == pytest.approx(result.chi2)
