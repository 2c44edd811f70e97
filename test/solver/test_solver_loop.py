import numpy as np
import pytest
from problems import Direction, Position, Sighting, landmark_graph, laps, pose_graph
from scipy.optimize import least_squares

from lsq_ros.factors.pose_pose import Between2
from lsq_ros.factors.variables import SE2, SE3, Point2, vector
from lsq_ros.geometry import se2
from lsq_ros.solver import Factor, Graph, Kernel, Solver, SolverConfig, Status, solve_robust

ALGORITHMS = ["gauss_newton", "damped_gauss_newton", "levenberg_marquardt", "dogleg"]


class Offset(Factor):
    variables = (vector(1),)

    def error(self, x, measured):
        return x - measured


class Saturating(Factor):
    """Gauss-Newton diverges on this from beyond 1.39."""

    variables = (vector(1),)

    def error(self, x, _):
        return np.arctan(x)


def scalar_graph(start):
    graph = Graph()
    graph.add_variables(vector(1), 0, [start])
    return graph


def test_the_optimum_is_scipys(rng):
    graph = pose_graph(SE2, 25, rng)
    batch = graph.batches[0]
    start = graph.values(np.arange(25))

    def residuals(flat):
        poses = np.r_[start[:1], flat.reshape(-1, 3)]
        return se2.between(batch.measurements, se2.between(*poses[batch.keys.T])).ravel() / 0.02

    assert Solver().solve(graph).chi2 == pytest.approx(2 * least_squares(residuals, start[1:].ravel()).cost, rel=1e-6)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("linear_solver", ["auto", "dense", "cholesky", "cholmod", "schur", "pcg"])
def test_all_algorithms_and_linear_solvers_reach_one_optimum(algorithm, linear_solver, rng):
    if linear_solver == "cholmod":
        pytest.importorskip("sksparse")
    graph = landmark_graph(rng)
    best = Solver().solve(graph.copy()).chi2
    initial = graph.chi2()
    result = Solver(SolverConfig(algorithm=algorithm, linear_solver=linear_solver)).solve(graph)
    assert result.converged
    assert (result.chi2_initial, result.chi2, graph.chi2()) == pytest.approx((initial, best, best), rel=1e-5)


@pytest.mark.parametrize("algorithm", ["levenberg_marquardt", "dogleg"])
@pytest.mark.parametrize("damping", ["identity", "diagonal"])
def test_bad_steps_are_rolled_back(algorithm, damping):
    graph = scalar_graph(5.0)
    graph.add_factors(Saturating(), [0])
    result = Solver(SolverConfig(algorithm=algorithm, damping=damping)).solve(graph)
    costs = [result.chi2_initial] + [iteration.cost for iteration in result.iterations]
    assert costs == sorted(costs, reverse=True)
    assert result.iterations[0].trials > 1
    assert abs(graph.value(0)[0]) < 1e-8


def test_slow_progress_under_heavy_damping_is_not_convergence(rng):
    graph = pose_graph(SE3, 60, rng)
    best = Solver().solve(graph.copy()).chi2
    result = Solver(SolverConfig(initial_damping=1e12)).solve(graph)
    assert result.iterations[0].gain < 1e-6 * result.chi2_initial
    assert result.chi2 == pytest.approx(best, rel=1e-5)


def test_a_callback_swaps_settings_and_stops(rng):
    def callback(solver, iteration):
        solver.config = SolverConfig(algorithm="damped_gauss_newton", initial_damping=2.0, kernel="huber")
        return iteration.index == 2

    result = Solver(callback=callback).solve(pose_graph(SE2, 60, rng))
    assert result.status == "stopped"
    assert [iteration.damping for iteration in result.iterations] == [0.0, 2.0, 2.0]
    assert result.cost < result.chi2


def test_a_callback_may_change_the_graph():
    graph = scalar_graph(0.0)
    ids = graph.add_factors(Offset(), [[0], [0]], [0.0, 2.0])
    Solver(callback=lambda *_: graph.enable_factors(ids[0], False)).solve(graph)
    assert graph.value(0) == pytest.approx(2.0)


def test_the_iteration_limit_is_reported(rng):
    result = Solver(SolverConfig(max_iterations=1)).solve(pose_graph(SE3, 60, rng))
    assert (result.status, len(result.iterations)) == ("max_iterations", 1)


def test_a_factors_own_kernel_beats_the_policy_which_beats_the_default():
    def estimate(solver, kernel=None):
        graph = scalar_graph(0.5)
        graph.add_factors(Offset(), [[0], [0], [0]], [0.0, 0.0, 30.0], kernel=kernel)
        solver.solve(graph)
        return graph.value(0)[0]

    config = SolverConfig(kernel="huber", cost_tolerance=1e-14)
    assert estimate(Solver(config)) == pytest.approx(0.5, abs=1e-5)
    assert estimate(Solver(config, {Offset: Kernel("saturated")})) == pytest.approx(0.0)
    assert estimate(Solver(config, {Offset: Kernel("saturated")}), Kernel()) == pytest.approx(10.0)


def test_levels_run_from_coarse_to_fine():
    graph = scalar_graph(0.0)
    graph.add_factors(Offset(), [0], [10.0], kernel=Kernel("tukey"), level=0)
    graph.add_factors(Offset(), [0], [9.5], level=2)
    levels = [iteration.level for iteration in Solver().solve(graph).iterations]
    assert levels == sorted(levels, reverse=True) and set(levels) == {0, 2}
    assert graph.value(0) == pytest.approx(10.0)


def test_a_view_moves_only_its_variables(rng):
    graph = pose_graph(SE2, 40, rng)
    rest = np.arange(30)
    twin = graph.copy()
    before = graph.values(rest)
    Solver().solve(graph.view(np.arange(30, 40)))
    twin.set_status(rest, Status.FIXED)
    Solver(SolverConfig(cost_tolerance=1e-12)).solve(twin)
    np.testing.assert_array_equal(graph.values(rest), before)
    np.testing.assert_allclose(graph.values(np.arange(40)), twin.values(np.arange(40)), atol=1e-3)


def test_a_disabled_variable_switches_its_factors_off(rng):
    graph = pose_graph(SE2, 21, rng)
    graph.set_status(20, Status.DISABLED)
    before = graph.value(20)
    result = Solver().solve(graph)
    assert result.factors == 19 and result.chi2 < 1e-12
    np.testing.assert_array_equal(graph.value(20), before)


def test_floating_pieces_and_isolated_variables_are_solved_and_named(rng):
    graph = pose_graph(SE2, 30, rng, fixed=False)
    graph.add_variables(SE2, [51, 50, 99], rng.normal(size=(3, 3)))
    graph.add_factors(Between2(), [50, 51], [1.0, 0.0, 0.5])
    before = graph.values([0, 50, 99])
    result = Solver().solve(graph)
    assert result.converged and sorted(result.unanchored) == [0, 50, 99]
    np.testing.assert_array_equal(graph.values([0, 50, 99]), before)
    np.testing.assert_allclose(se2.between(*graph.values([50, 51])), [1.0, 0.0, 0.5], atol=1e-9)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_bearing_seen_once_moves_its_landmark_the_short_way(algorithm):
    graph = Graph()
    graph.add_variables(SE2, 0, np.zeros(3), fixed=True)
    graph.add_variables(Point2, 1, [5.0, 1e-4])
    graph.add_factors(Direction(), [0, 1], [0.1])
    assert Solver(SolverConfig(algorithm=algorithm, damping="identity")).solve(graph).chi2 < 1e-12
    assert np.linalg.norm(graph.value(1)) == pytest.approx(5.0, abs=0.1)


def test_a_graph_tied_down_only_in_part_converges(rng):
    graph = pose_graph(SE2, 50, rng, fixed=False)
    best = Solver().solve(graph.copy()).chi2
    graph.add_factors(Position(), [3], [10.0, 10.0])
    assert Solver().solve(graph).chi2 == pytest.approx(best, rel=1e-5)


def test_an_empty_graph_is_solved():
    result = Solver().solve(Graph())
    assert (result.converged, result.chi2, result.iterations) == (True, 0.0, [])


def test_graduated_non_convexity_rejects_exactly_the_false_loops(rng):
    graph = pose_graph(SE2, 200, rng)
    clean = graph.copy()
    batch = graph.batches[0]
    Solver().solve(clean)
    loops = batch.ids[np.diff(batch.keys)[:, 0] != 1]
    false = graph.add_factors(
        Between2(), rng.permutation(200).reshape(-1, 2), rng.normal(size=(100, 3)), np.eye(3) * 2500
    )
    outcome = solve_robust(graph, Solver(), np.r_[loops, false])
    np.testing.assert_array_equal(outcome.rejected, false)
    np.testing.assert_allclose(graph.values(np.arange(200))[:, :2], clean.values(np.arange(200))[:, :2], atol=1e-3)


def test_graduated_non_convexity_keeps_a_true_loop_across_much_drift(rng):
    edges, measured, odometry, _ = laps(SE2, 301, rng, lap=300)
    graph = Graph()
    graph.add_variables(SE2, np.arange(301), odometry)
    ids = graph.add_factors(Between2(), edges, measured, np.eye(3) * 2500)
    assert graph.factor_chi2(ids[-1]) > 1e4
    assert len(solve_robust(graph, Solver(), ids[-1:]).rejected) == 0


def test_a_factor_that_raises_leaves_the_last_good_values():
    class Fragile(Sighting):
        def error(self, pose, point, seen):
            if isinstance(point, np.ndarray):
                raise RuntimeError("broken")
            return super().error(pose, point, seen)

    graph = Graph()
    graph.add_variables(SE2, 0, np.zeros(3))
    graph.add_variables(Point2, 1, [5.0, 1.0])
    graph.add_factors(Fragile(), [0, 1], [1.0, 1.0])
    with pytest.raises(RuntimeError):
        Solver().solve(graph)
    np.testing.assert_array_equal(graph.value(1), [5.0, 1.0])
