import numpy as np
import pytest
from problems import GROUPS, Sighting, pose_graph

from lsq_ros.factors.variables import SE2, SE3, Point2, vector
from lsq_ros.geometry import se2, se3
from lsq_ros.solver import CorrespondenceFactor, Factor, Graph, Kernel, Solver, SolverConfig, Variable, check_jacobians
from lsq_ros.solver.optimize.robust_kernels import KERNEL_NAMES, robustify_all


@pytest.mark.parametrize("kind", [SE2, SE3])
def test_between_has_the_right_error_and_jacobians(kind, rng):
    group, between = GROUPS[kind]
    a, b, z = group.exp(rng.normal(size=(3, 40, kind.dim)))
    assert check_jacobians(between(), a, b, z) < 1e-7
    difference = group.between(z, group.between(a, b))
    if kind is SE3:
        difference = np.c_[difference[:, :3], 2 * difference[:, 3:6] * np.sign(difference[:, 6:])]
    np.testing.assert_allclose(between().error(a, b, z), difference, atol=1e-12)


@pytest.mark.parametrize("kind", [SE2, SE3])
@pytest.mark.parametrize("scale", [0.0, 1e-7, 1e-3, 5e-3, 1.0])
def test_compiled_retraction_equals_boxplus(kind, scale, rng):
    values = GROUPS[kind][0].exp(rng.normal(size=(30, kind.dim)))
    delta = scale * rng.normal(size=(30, kind.dim))
    np.testing.assert_allclose(kind.retract(values, delta), kind.boxplus(values, delta), atol=1e-12)


def test_planar_edges_are_exact_at_any_heading():
    headings = np.concatenate([np.linspace(-120, 120, 2001), np.arange(-8, 9) * np.pi / 2, [1e9]])
    origins = np.c_[0 * headings, 0 * headings, headings]
    error = GROUPS[SE2][1]().error(origins, origins + [1, 0, 0], 0 * origins)
    np.testing.assert_allclose(error[:, :2], np.c_[np.cos(headings), -np.sin(headings)], rtol=0, atol=2e-14)


class AnalyticSighting(Factor):
    variables = (SE2, Point2)

    def linearize(self, pose, point, seen):
        local = se2.untransform(pose, point)
        jacobian = np.zeros((len(pose), 2, 5))
        jacobian[:, :, :2] = -np.eye(2)
        jacobian[:, 0, 2], jacobian[:, 1, 2] = local[:, 1], -local[:, 0]
        jacobian[:, :, 3:] = se2.to_matrix(pose)[:, :2, :2].transpose(0, 2, 1)
        return local - seen, jacobian


class DirectSighting(Factor):
    variables = (SE2, Point2)

    def quadratic(self, pose, point, seen, information):
        error, J = AnalyticSighting().linearize(pose, point, seen)
        weighted = J.transpose(0, 2, 1) @ information
        return np.einsum("ni,nij,nj->n", error, information, error), weighted @ J, (weighted @ error[..., None])[..., 0]


def test_the_checker_catches_a_wrong_jacobian(rng):
    class Wrong(AnalyticSighting):
        def linearize(self, *arguments):
            error, jacobian = super().linearize(*arguments)
            return error, -jacobian

    arguments = rng.normal(size=(5, 3)), rng.normal(size=(5, 2)), rng.normal(size=(5, 2))
    assert check_jacobians(AnalyticSighting(), *arguments) < 1e-7
    assert check_jacobians(DirectSighting(), *arguments, np.tile(np.eye(2), (5, 1, 1))) < 1e-7
    assert check_jacobians(Wrong(), *arguments) > 1


def test_the_three_levels_mix_in_one_graph_and_agree(rng):
    base = pose_graph(SE2, 30, rng)
    seen = rng.normal(size=(3, 10, 2))
    base.add_variables(Point2, 100, [1.0, 1.0])
    estimates = []
    for models in ([Sighting()] * 3, [Sighting(), AnalyticSighting(), DirectSighting()]):
        graph = base.copy()
        for index, model in enumerate(models):
            graph.add_factors(model, [(10 * index + i, 100) for i in range(10)], seen[index], np.diag([2.0, 3.0]))
        assert Solver().solve(graph).converged
        estimates.append(graph.store.numbers[: graph.store.used])
    np.testing.assert_allclose(*estimates, atol=1e-9)


def test_newtons_method_gets_past_an_indefinite_hessian():
    class Rosenbrock(Factor):
        variables = (Point2,)

        def quadratic(self, point, *_):
            x, y = point[0]
            H = np.array([[[1 - 200 * (y - 3 * x * x), -200 * x], [-200 * x, 100]]])
            b = np.array([[x - 1 - 200 * x * (y - x * x), 100 * (y - x * x)]])
            return np.array([(1 - x) ** 2 + 100 * (y - x * x) ** 2]), H, b

    for algorithm in ("levenberg_marquardt", "dogleg"):
        graph = Graph()
        graph.add_variables(Point2, 0, [0.0, 2.0])
        graph.add_factors(Rosenbrock(), [0])
        assert Solver(SolverConfig(algorithm=algorithm)).solve(graph).converged
        np.testing.assert_allclose(graph.value(0), [1, 1], atol=1e-6)


def test_own_variable_and_a_factor_on_three_variables_one_of_them_twice():
    class Positive(Variable):
        dim = 1

        @staticmethod
        def boxplus(values, delta):
            return values * np.exp(delta)

    class Product(Factor):
        variables = (Positive, Positive, vector(1))

        def error(self, a, b, c, measured):
            return a * b + c - measured

    graph = Graph()
    graph.add_variables(Positive, [1, 2], [1.0, 1.0])
    graph.add_variables(vector(1), 3, [0.0])
    graph.add_factors(Product(), [(1, 1, 3), (1, 2, 3), (2, 2, 3)], [5.0, 7.0, 10.0])
    graph.set_values([1, 2], [1.5, 2.5])
    assert Solver().solve(graph).chi2 < 1e-16
    np.testing.assert_allclose([*graph.values([1, 2]).ravel(), *graph.value(3)], [2, 3, 1], atol=1e-7)


class Alignment(CorrespondenceFactor):
    variables = (SE3,)

    def error(self, pose, fixed, moving):
        return se3.transform(pose, moving) - fixed


def test_a_finder_rewrites_the_pairs_between_iterations(rng):
    truth = se3.exp(np.array([0.1, -0.1, 0.05, 0.05, 0.1, -0.1]))
    fixed = rng.uniform(-2, 2, (200, 3))
    moving = np.r_[se3.untransform(truth, fixed)[::-1], rng.uniform(5, 6, (20, 3))]

    def nearest(factor, pose):
        distances = np.linalg.norm(se3.transform(pose, factor.moving)[:, None] - factor.fixed, axis=2)
        return np.c_[distances.argmin(axis=1), np.arange(len(moving))]

    graph = Graph()
    graph.add_variables(SE3, 0, se3.IDENTITY)
    graph.add_correspondences(Alignment(fixed, moving, finder=nearest), 0, Kernel("tukey", 1.0))
    result = Solver().solve(graph)
    np.testing.assert_allclose(graph.value(0), truth, atol=1e-8)
    assert (result.converged, result.factors, result.inliers) == (True, 220, 200)
    np.testing.assert_allclose(result.hessian[:3, :3], 200 * np.eye(3), atol=1e-6)


def test_a_step_gains_nothing_by_making_a_factor_invalid():
    class Logarithm(Factor):
        variables = (vector(1),)

        def error(self, x, measured):
            return np.log(np.where(x > 0, x, np.nan)) - measured

    graph = Graph()
    graph.add_variables(vector(1), [0, 1], [10.0, -1.0])
    graph.add_factors(Logarithm(), [[0], [1]], [0.0, 0.0])
    result = Solver().solve(graph)
    np.testing.assert_allclose(graph.values([0, 1]).ravel(), [1.0, -1.0])
    assert (result.converged, result.factors, result.invalid.tolist()) == (True, 1, [1])


@pytest.mark.parametrize("name", KERNEL_NAMES)
def test_a_kernels_weight_is_the_slope_of_its_cost(name):
    def evaluate(chi2):
        costs, weights = np.empty((2, len(chi2)))
        robustify_all(chi2, np.full(len(chi2), Kernel(name).code), np.full(len(chi2), 2.0), costs, weights)
        return costs, weights

    chi2 = np.array([1e-3, 1.0, 3.9, 4.1, 30.0, 1e3])
    costs, weights = evaluate(chi2)
    np.testing.assert_allclose((evaluate(chi2 + 1e-5)[0] - evaluate(chi2 - 1e-5)[0]) / 2e-5, weights, atol=1e-6)
    assert costs[0] == pytest.approx(1e-3, rel=1e-3)
    assert np.ptp(evaluate(np.array([4 - 1e-9, 4 + 1e-9]))[0]) < 1e-8
    assert (weights[-1] < 0.1) == (name != "none")
