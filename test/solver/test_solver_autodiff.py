"""Automatic derivatives are right or loud: by tape and by dual numbers, against central differences."""

import numpy as np
import pytest
from scipy.special import erf

from lsq_ros.factors.variables import SE3, Point3, vector
from lsq_ros.geometry import se3
from lsq_ros.solver import Factor, Graph, Solver, check_jacobians
from lsq_ros.solver.model.autodiff.differences import central_differences
from lsq_ros.solver.model.autodiff.jacobians import by_dual_numbers, by_tape, differentiate
from lsq_ros.solver.model.autodiff.rules import COMPOSITES, PARTIALS, STEP_FUNCTIONS

MATRIX = np.array([[2.0, 1, 0], [-1, 3, 1], [4, 0.5, -2]])


def factor_of(function, kind=Point3, numeric=False):
    class Expression(Factor):
        variables = (kind,)
        numeric_jacobians = numeric

        def error(self, x, measured):
            return function(x, measured)

    return Expression()


def assert_right(function, rng, traceable=True, rows=70):
    factor = factor_of(function)
    arguments = tuple(rng.uniform(0.1, 0.9, (2, rows, 3)))
    expected = central_differences(factor.error, factor.variables, arguments, 1e-6)
    with np.errstate(all="ignore"):
        taped = by_tape(factor, arguments)
        assert (taped is not None) == traceable
        results = [by_dual_numbers(factor, arguments), taped or differentiate(factor, *arguments)]
    for error, jacobian in results:
        np.testing.assert_allclose(error, function(*(each.copy() for each in arguments)), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(jacobian, expected, rtol=1e-5, atol=1e-6)


def square(x):
    """A well-conditioned matrix for each row, whose pivots differ between rows."""
    return x[:, :, None] * x[:, None, ::-1] + 3 * np.where(x[:, :1, None] > 0.5, np.eye(3), np.eye(3)[[1, 2, 0]])


def scale_a_view(x, _):
    result = x * x
    column = result[:, :1]
    column *= 5
    return result


def keep_a_copy(x, z):
    result = x + z
    before = result.copy()
    picked = result[:, [0, 1, 2]]
    alias = result
    result += np.sin(x)
    picked *= x
    return alias * before + picked


def write_through_views(x, z):
    result = np.zeros_like(x, shape=(len(x), 6))
    result.T[1] = x[:, 0] * z[:, 1]
    result.reshape(-1, 2, 3)[:, 1] += x**2
    result[:, 1:] += result[:, :-1]
    np.multiply(result[:, :3], x, out=result[:, :3])
    x -= z
    return result * x[:, :1]


def assign_by_mask(x, z):
    result = x - z
    result[result < 0] *= 3
    return result


def branch_on_data(x, z):
    return x * x if z[0, 0] > 0.5 else np.exp(x)


WRITTEN = [
    scale_a_view,
    keep_a_copy,
    write_through_views,
    lambda x, z: np.where((x > 0.5) & ~(z > 0.5) | (x < 0.2), x, 0.0) + np.clip(x, 0.3, 0.7) + x.clip(None, z),
    lambda x, z: x @ MATRIX + (MATRIX @ x[:, :, None])[..., 0] + np.einsum("ni,ij,nj->n", x, MATRIX, x)[:, None],
    lambda x, z: (MATRIX @ x.T).T + x.dot(MATRIX) + np.dot(x, MATRIX[0])[:, None] + np.inner(x, MATRIX),
    lambda x, z: np.tensordot(square(x), MATRIX, ([1, 2], [1, 0]))[:, None] + np.outer(x[:, 0], MATRIX[1]),
    lambda x, z: np.einsum("...ii->...i", square(x)) + np.einsum("...ij,...j", square(x), z),
    lambda x, z: np.hstack([x, z, x * z]) + np.tile(x, 3) * np.repeat(x, 3, axis=1) + np.roll(x, 1, 1)[:, :1],
    lambda x, z: np.column_stack([x[:, 0], z[:, 1], np.ones(len(x))]) + np.vstack([*x.T]).T * np.flip(x, 1),
    lambda x, z: np.block([x, np.append(z, x, axis=1)]) * np.dstack(np.split(x, 3, axis=1))[:, 0, 1:2],
    lambda x, z: np.linalg.solve(square(x), (x * z)[..., None])[..., 0] + np.linalg.solve(MATRIX, x.T).T,
    lambda x, z: np.linalg.inv(square(x)).reshape(-1, 9) * np.linalg.det(square(x))[:, None],
    lambda x, z: np.linalg.det(np.eye(4) + np.tile(x, 6)[:, :16].reshape(-1, 4, 4) / 9)[:, None],
    lambda x, z: np.linalg.cholesky(square(x) @ square(x).transpose(0, 2, 1)).reshape(len(x), -1),
    lambda x, z: np.triu(square(x)).sum(1) + np.tril(square(x)).mean(2) + np.trace(square(x), 0, 1, 2)[:, None],
    lambda x, z: np.cross(x, x * z) / np.linalg.norm(x, axis=1, keepdims=True) + np.cross([1.0, 2, 3], x),
    lambda x, z: np.stack([np.linalg.norm(x - z, order, 1) for order in (1, 2, 3, np.inf)], 1),
    lambda x, z: np.stack([x.max(1), x.min(1), x.prod(1), x.std(1), np.add.reduce(x, 1), square(x).sum((1, 2))], -1),
    lambda x, z: np.cumsum(x, 1) * np.cumprod(x, 1) + np.diff(x * x)[:, :1] + np.polyval([1.0, 2, 3], x) + np.sinc(x),
    lambda x, z: (0 * z) ** (x + 1) + (x - x) ** np.arange(3),
]


@pytest.mark.parametrize("function", WRITTEN)
def test_what_numpy_users_write_is_traced_and_right(function, rng):
    assert_right(function, rng)


@pytest.mark.parametrize(
    "function", [assign_by_mask, branch_on_data, lambda x, z: x * np.sort(z), lambda x, z: x / len(x)]
)
def test_what_cannot_be_traced_is_still_right(function, rng):
    assert_right(function, rng, traceable=False)


@pytest.mark.parametrize("ufunc", sorted({*PARTIALS, *STEP_FUNCTIONS, *COMPOSITES}, key=str), ids=str)
def test_every_elementwise_function(ufunc, rng):
    def function(x, z):
        operands = [x + 1 if ufunc is np.arccosh else x, z + x[:, ::-1] / 10][: ufunc.nin]
        if "logical" in ufunc.__name__ or ufunc in (np.invert, np.bitwise_and, np.bitwise_or, np.bitwise_xor):
            operands = [operand > 0.5 for operand in operands]
        return ufunc(*operands) * x

    assert_right(function, rng)


def scaled_in_place(a, b):
    a[:, 1:] *= np.cos(b[:, :1])
    return a


STEPS = [
    np.add,
    np.subtract,
    scaled_in_place,
    lambda a, b: a[:, ::-1],
    lambda a, b: a.T[[2, 0, 1]].T,
    lambda a, b: np.sin(a) * np.tanh(b),
    lambda a, b: a / (2 + b * b),
    lambda a, b: np.hstack([a[:, :1], b[:, 1:]]),
    lambda a, b: np.cross(a, np.cos(b)),
    lambda a, b: np.where(a > 0.4321, b, -a),
    lambda a, b: a.dot(MATRIX) / 4 - b.mean(axis=1, keepdims=True),
    lambda a, b: np.linalg.solve(square(np.sin(a) / 2), b[..., None])[..., 0],
]


@pytest.mark.parametrize("seed", range(40))
def test_random_programs_match_differences(seed):
    rng = np.random.default_rng(seed)
    program = [(STEPS[rng.integers(len(STEPS))], *rng.integers(count, size=2)) for count in range(2, 14)]

    def function(x, z):
        arrays = [x, x * z]
        for step, first, second in program:
            arrays.append(step(arrays[first], arrays[second]))
        return np.concatenate(arrays, axis=1)

    assert_right(function, rng, rows=5)


def test_a_tape_follows_a_changed_parameter_even_where_the_error_is_zero():
    gain = [2.0]
    factor = factor_of(lambda x, z: gain[0] * (x - z))
    for gain[0] in np.arange(2.0, 20):
        np.testing.assert_allclose(differentiate(factor, np.ones((1, 3)), np.ones((1, 3)))[1][0], gain[0] * np.eye(3))


def test_poses_are_traced(rng):
    factor = factor_of(lambda pose, measured: se3.log(se3.between(measured, pose)), SE3)
    arguments = tuple(se3.exp(rng.normal(size=(2, 100, 6)) * np.logspace(-9, 0, 100)[:, None]))
    assert by_tape(factor, arguments) is not None
    assert check_jacobians(factor, *arguments) < 1e-7


def fill_a_plain_array(x, _):
    result = np.zeros((len(x), 1))
    result[:, 0] = x[:, 0]
    return result


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, z: np.sort(x), "cannot differentiate np.sort.*numeric_jacobians"),
        (lambda x, z: erf(x), "cannot differentiate np.erf"),
        (lambda x, z: np.array([x[:, 0], x[:, 1]]).T, "would lose the derivatives"),
        (fill_a_plain_array, "would lose the derivatives"),
    ],
)
def test_the_rest_is_refused_and_has_numeric_differences(function, message, rng):
    arguments = rng.uniform(0.1, 0.9, (2, 4, 3))
    with pytest.raises(TypeError, match=message):
        differentiate(factor_of(function), *arguments)
    assert check_jacobians(factor_of(function, numeric=True), *arguments) < 1e-8


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, z: x[:, 0] - z[:, 0], r"Expression's error must have shape .* \(4, m\), not shape \(4,\)"),
        (lambda x, z: [x, z], "not a list"),
        (lambda x, z: x / np.linalg.norm(x), "mixes the rows"),
        (lambda x, z: x[:, 0] - z[:, :1], "mixes the rows"),
    ],
)
def test_a_wrong_shape_is_explained(function, message, rng):
    with pytest.raises(ValueError, match=message):
        differentiate(factor_of(function), *rng.uniform(0.1, 0.9, (2, 4, 3)))


@pytest.mark.parametrize("size", [3e-10, 1.0, 4e7])
def test_numeric_differences_fit_a_constant_of_any_size(size):
    times = np.linspace(0.1, 2, 20)
    graph = Graph()
    graph.add_variables(vector(2), 0, [2 * size, 1e-17])
    factor = factor_of(lambda x, z: erf(z[:, :1] / x[:, :1]) + x[:, 1:] - z[:, 1:], vector(2), numeric=True)
    graph.add_factors(factor, np.zeros(20, int), np.c_[times * size, erf(times) + 0.5])
    assert Solver().solve(graph).converged
    np.testing.assert_allclose(graph.value(0), [size, 0.5], rtol=1e-8)


def test_mixed_rows_are_noticed_after_many_single_ones(rng):
    factor = factor_of(lambda x, z: x / np.linalg.norm(x))
    for _ in range(12):
        assert check_jacobians(factor, *rng.uniform(0.1, 0.9, (2, 1, 3))) < 1e-7
    with pytest.raises(ValueError, match="mixes the rows"):
        differentiate(factor, *rng.uniform(0.1, 0.9, (2, 4, 3)))
