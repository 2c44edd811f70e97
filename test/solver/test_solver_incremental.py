import copy

import numpy as np
import pytest
from problems import GROUPS, Direction, Position, Sighting, laps

from lsq_ros.factors.pose_pose import Between2, Between3
from lsq_ros.factors.variables import SE2, SE3, Point2
from lsq_ros.geometry import se2, se3
from lsq_ros.solver import Covariance, Graph, IncrementalSolver, Kernel, Solver, SolverConfig


def drive(kind, count, rng, fixed=True, **options):
    """Feeds a graph pose by pose, and yields after each update."""
    group, between = GROUPS[kind]
    edges, measured, _, _ = laps(kind, count, rng, **options)
    graph = Graph()
    graph.add_variables(kind, 0, group.IDENTITY, fixed=fixed)
    solver = IncrementalSolver(graph)
    for key in range(1, count):
        new = edges[:, 1] == key
        graph.add_variables(kind, key, group.compose(graph.value(key - 1), measured[new][0]))
        graph.add_factors(between(), edges[new], measured[new], np.eye(kind.dim) * 2500)
        yield graph, solver, solver.update()


def assert_optimal(graph, update):
    assert update.chi2 == pytest.approx(graph.chi2(), rel=1e-6, abs=1e-6)
    assert update.chi2 <= 1.005 * Solver().solve(graph.copy()).chi2 + 1e-6


@pytest.mark.parametrize("kind", [SE2, SE3])
@pytest.mark.parametrize("fixed", [True, False])
def test_every_update_is_near_the_batch_optimum(kind, fixed, rng):
    updates = []
    for graph, _, update in drive(kind, 200, rng, fixed):
        updates.append(update)
        if len(updates) % 10 == 0:
            assert_optimal(graph, update)
    assert sum(update.full for update in updates) <= 2
    np.testing.assert_array_equal(graph.value(0), GROUPS[kind][0].IDENTITY)


def test_odometry_touches_the_same_few_variables_however_long_the_graph(rng):
    graph = Graph()
    count = 50_000
    graph.add_variables(SE2, np.arange(count), np.outer(np.arange(count), [1, 0, 0]), np.arange(count) == 0)
    edges = np.c_[np.arange(count - 1), np.arange(1, count)]
    step = [1.0, 0, 0]
    information = np.diag([400, 400, 1e4])
    graph.add_factors(Between2(), edges, np.tile(step, (count - 1, 1)), information)
    solver = IncrementalSolver(graph)
    assert solver.update().full
    for key in range(count, count + 100):
        graph.add_variables(SE2, key, [key, 0.01, 0.0])
        graph.add_factors(Between2(), [key - 1, key], step, information)
        update = solver.update()
        assert not update.full and update.refactorized <= 12 and update.relinearized <= 4
    assert update.chi2 < 1e-6
    np.testing.assert_allclose(graph.value(key), [key, 0, 0], atol=0.02)


def test_odometry_that_the_estimate_satisfies_waits_until_it_is_needed(rng):
    *_, (graph, solver, _) = drive(SE2, 60, rng)
    step = np.array([1.0, 0.0, 0.1])
    information = np.eye(3) * 2500
    updates = []
    for key in range(60, 80):
        graph.add_variables(SE2, key, se2.compose(graph.value(key - 1), step))
        graph.add_factors(Between2(), [key - 1, key], step, information)
        updates.append(solver.update())
    assert sum(update.refactorized > 0 for update in updates) == 2
    assert_optimal(graph, updates[-1])
    np.testing.assert_allclose(solver.covariance().relative(78, 79), np.linalg.inv(information), atol=1e-6)


@pytest.mark.parametrize("kind", [SE2, SE3])
def test_a_loop_across_much_drift_closes(kind, rng):
    *_, (graph, _, update) = drive(kind, 301, rng, lap=300)
    assert_optimal(graph, update)


def test_covariances_from_the_tree_are_close_to_the_exact_ones(rng):
    *_, (graph, solver, _) = drive(SE2, 120, rng)
    graph.add_variables(SE2, 500, np.zeros(3))
    cheap = solver.covariance()
    exact = Covariance(graph)
    for ours, theirs in [
        *zip(cheap.marginals().values(), exact.marginals().values(), strict=True),
        *zip(cheap.relatives(119, [0, 7, 100]), exact.relatives(119, [0, 7, 100]), strict=True),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=0.1 * np.abs(theirs).max())
    assert not cheap.observable([500])[0]


def test_pieces_float_until_they_are_joined_or_anchored(rng):
    *_, (graph, solver, _) = drive(SE2, 60, rng, fixed=False)
    graph.add_variables(SE2, [100, 101], [[5.0, 5.0, 0.3], [6.0, 5.0, 0.3]])
    graph.add_factors(Between2(), [100, 101], [1.0, 0.0, 0.0], np.eye(3) * 2500)
    assert_optimal(graph, solver.update())
    assert np.isinf(solver.covariance().relatives(5, [101])).all()
    graph.add_factors(Between2(), [10, 101], [1.0, 0.0, 0.0], np.eye(3) * 2500)
    assert_optimal(graph, solver.update())
    np.testing.assert_allclose(se2.between(*graph.values([10, 100])), 0, atol=5e-3)
    for key, position in ((0, [3.0, 0.0]), (10, [3.5, 6.3])):
        graph.add_factors(Position(), [key], position, np.eye(2) * 100)
        assert_optimal(graph, solver.update())
    np.testing.assert_allclose(graph.value(0)[:2], [3.0, 0.0], atol=0.1)


def test_landmarks_join_and_a_lone_bearing_does_no_harm(rng):
    truth = laps(SE2, 80, rng)[3]
    points = rng.uniform(-6, 6, (8, 2))
    for key, (graph, solver, _) in enumerate(drive(SE2, 80, rng), start=1):
        seen = se2.untransform(truth[key], points[key % 8]) + rng.normal(0, 0.05, 2)
        if 1000 + key % 8 not in graph:
            graph.add_variables(Point2, 1000 + key % 8, se2.transform(graph.value(key), seen))
        graph.add_factors(Sighting(), [key, 1000 + key % 8], seen, np.eye(2) * 400)
        if key == 5:
            graph.add_variables(Point2, 2000, se2.transform(graph.value(key), np.array([4.0, 0.0])))
            graph.add_factors(Direction(), [key, 2000], [0.05], np.eye(1) * 1e4)
        update = solver.update()
    assert_optimal(graph, update)
    assert np.linalg.norm(graph.value(2000) - graph.value(5)[:2]) == pytest.approx(4.0, abs=0.3)


def test_other_changes_are_followed(rng):
    *_, (graph, solver, first) = drive(SE2, 60, rng)
    false = graph.add_factors(Between2(), [5, 55], np.zeros(3), np.eye(3) * 2500)
    assert solver.update().chi2 > 100 * first.chi2
    graph.remove_factors(false)
    assert_optimal(graph, solver.update())
    graph.remove_variables(59)
    assert_optimal(graph, solver.update())
    assert not solver.update().full
    solver.config = SolverConfig(algorithm="dogleg")
    assert solver.update().full


def test_a_kernel_shields_the_estimate(rng):
    *_, (graph, solver, _) = drive(SE2, 60, rng)
    before = graph.values(np.arange(60))
    graph.add_factors(Between2(), [5, 55], np.zeros(3), np.eye(3) * 2500, Kernel("dcs", 3.0))
    solver.update()
    np.testing.assert_allclose(graph.values(np.arange(60))[:, :2], before[:, :2], atol=0.02)


def test_a_loop_disturbs_only_its_own_stretch_of_a_long_chain(rng):
    graph = Graph()
    twist = np.array([1.0, 0, 0.02, 0, 0, 2 * np.pi / 50])
    graph.add_variables(SE3, 0, se3.IDENTITY, fixed=True)
    solver = IncrementalSolver(graph)
    for key in range(1, 1001):
        graph.add_variables(SE3, key, se3.compose(graph.value(key - 1), se3.exp(twist)))
        for back in (1, 50) if key % 50 == 0 else (1,):
            measured = se3.compose(se3.exp(back * twist), se3.exp(rng.normal(0, 0.002, 6)))
            graph.add_factors(Between3(), [key - back, key], measured, np.eye(6) / 0.002**2)
        update = solver.update()
        assert not update.full and update.refactorized < 300
    assert_optimal(graph, update)


def test_a_run_along_variables_that_arrived_together_seldom_reaches_deep_into_the_tree(rng):
    count = 900
    edges, measured, _, _ = laps(SE3, count, rng, sigma=0.002, lap=30)

    def typical_top(arrival):
        graph = Graph()
        graph.add_variables(SE3, arrival, np.tile(se3.IDENTITY, (count, 1)), arrival == 0)
        solver = IncrementalSolver(graph)
        updates = []
        for key in range(1, count):
            new = edges[:, 1] == key
            graph.set_values(key, se3.compose(graph.value(key - 1), measured[new][0]))
            graph.add_factors(Between3(), edges[new], measured[new], np.eye(6) / 0.002**2)
            updates.append(solver.update())
        assert_optimal(graph, updates[-1])
        return np.median([update.refactorized for update in updates[count // 2 :]])

    assert typical_top(np.arange(count)) < 0.5 * typical_top(rng.permutation(count))


def test_a_copy_of_the_solver_goes_on_alone(rng):
    *_, (graph, solver, _) = drive(SE2, 60, rng)
    twin = copy.deepcopy(solver)
    before = graph.values(np.arange(60))
    twin.graph.add_factors(Between2(), [5, 55], se2.between(*before[[5, 55]]) + 0.05, np.eye(3) * 2500)
    update = twin.update()
    assert not update.full
    assert_optimal(twin.graph, update)
    assert_optimal(graph, solver.update())
    np.testing.assert_array_equal(graph.values(np.arange(60)), before)


def test_subclasses_keep_their_own_error_and_retraction():
    class Doubled(Between2):
        def error(self, a, b, z):
            return super().error(a, b, 2 * z)

        def linearize(self, a, b, z):
            return super().linearize(a, b, 2 * z)

    class Marked(SE2):
        pass

    graph = Graph()
    graph.add_variables(SE2, [0, 1], np.zeros((2, 3)), [True, False])
    graph.add_factors(Doubled(), [0, 1], [1.0, 0, 0], np.eye(3))
    assert_optimal(graph, IncrementalSolver(graph).update())
    np.testing.assert_allclose(graph.value(1), [2, 0, 0], atol=1e-9)
    assert Marked.retract_in_place is None
