import numpy as np
import pytest

from lsq_ros.factors.variables import vector
from lsq_ros.solver import Factor, Graph, Solver
from lsq_ros.solver.linear.assembly import UNROLLED_SHAPES
from lsq_ros.solver.linear.block_matrix import add_quadratics, lay_out
from lsq_ros.solver.linear.choice import make_linear_solver
from lsq_ros.solver.linear.cholesky import Cholesky, sparse_fronts
from lsq_ros.solver.linear.inverse import diagonal_blocks
from lsq_ros.support import threads


def system(dims, pairs, rng):
    """A positive definite matrix on a pattern, and the same built densely."""
    groups = [np.array([[i]]) for i in range(len(dims))] + [np.array([pair]) for pair in pairs]
    matrix, places = lay_out(dims, groups)
    dense = np.zeros((matrix.size, matrix.size))
    for blocks, where in zip(groups, places, strict=True):
        rows = np.concatenate([np.arange(matrix.offsets[i], matrix.offsets[i + 1]) for i in blocks[0]])
        J = rng.normal(size=(len(rows) + 2, len(rows)))
        add_quadratics(
            matrix, np.zeros(matrix.size), blocks, where, dims[blocks[0]], np.ones(1), (J.T @ J)[None], J[:1].copy()
        )
        np.add.at(dense, np.ix_(rows, rows), J.T @ J)
    return matrix, dense


def grid(side):
    cells = np.arange(side * side).reshape(side, side)
    return np.r_[np.c_[cells[1:].ravel(), cells[:-1].ravel()], np.c_[cells[:, 1:].ravel(), cells[:, :-1].ravel()]]


@pytest.mark.parametrize("name", ["auto", "dense", "cholesky", "cholmod", "schur", "pcg"])
@pytest.mark.parametrize(("count", "edges"), [(1, 0), (5, 0), (30, 20), (60, 90), (80, 400)])
def test_every_solver_agrees_with_lapack(name, count, edges, rng):
    if name == "cholmod":
        pytest.importorskip("sksparse")
    matrix, dense = system(rng.choice([1, 2, 3, 6, 9], count), rng.integers(0, count, (edges, 2)), rng)
    np.testing.assert_allclose(matrix.to_dense(), dense, atol=1e-12)
    np.testing.assert_allclose(matrix.to_scipy().toarray(), dense, atol=1e-12)
    solver = make_linear_solver(name, matrix)
    for damping in (np.zeros(matrix.size), rng.uniform(size=matrix.size)):
        rhs = rng.normal(size=matrix.size)
        expected = np.linalg.solve(dense + np.diag(damping), rhs)
        np.testing.assert_allclose(solver.solve(damping, rhs), expected, atol=1e-6 if name == "pcg" else 1e-10)


@pytest.mark.parametrize("name", ["dense", "cholesky", "cholmod", "pcg"])
def test_an_indefinite_matrix_has_no_step(name, rng):
    if name == "cholmod":
        pytest.importorskip("sksparse")
    matrix, _ = system(np.full(9, 3), grid(3), rng)
    assert make_linear_solver(name, matrix).solve(np.full(27, -1e3), np.ones(27)) is None


def test_the_selected_inverse_equals_the_dense_one(rng):
    dims = rng.choice([2, 3, 6], 100)
    matrix, dense = system(dims, np.r_[grid(9), rng.integers(0, 100, (20, 2))], rng)
    cholesky = Cholesky(matrix, sparse_fronts(matrix))
    cholesky.factorize(np.zeros(matrix.size))
    blocks, places = diagonal_blocks(cholesky.U, dims)
    inverse = np.linalg.inv(dense)
    for i, (start, end) in enumerate(zip(matrix.offsets, matrix.offsets[1:], strict=False)):
        np.testing.assert_allclose(blocks[places[i] : places[i + 1]], inverse[start:end, start:end].ravel(), atol=1e-12)


def test_the_ordering_keeps_a_grid_sparse():
    matrix, _ = lay_out(np.full(2500, 6), [grid(50)])
    tree = sparse_fronts(matrix)
    banded = 2500 * 50 * 36
    assert (tree.heights * (tree.widths - tree.heights / 2)).sum() < 0.36 * banded


def test_the_result_does_not_depend_on_the_threads(rng, monkeypatch):
    matrix, _ = system(np.full(400, 6), grid(20), rng)
    rhs = rng.normal(size=matrix.size)
    results = []
    for count in (1, 2, 5):
        monkeypatch.setattr(threads, "_limit", count)
        results.append(make_linear_solver("cholesky", matrix).solve(np.zeros(matrix.size), rhs))
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@pytest.mark.parametrize("shape", [*UNROLLED_SHAPES, (4, 5, 1)])
def test_assembly_equals_the_dense_products(shape, rng):
    rows, *dims = shape
    jacobian = rng.normal(size=(40, rows, sum(dims)))

    class Fixed(Factor):
        variables = tuple(map(vector, dims))

        def linearize(self, *arguments):
            return arguments[-1], jacobian

    graph = Graph()
    for slot, dim in enumerate(dims):
        graph.add_variables(vector(dim), 5 * slot + np.arange(5), np.zeros((5, dim)), fixed=np.arange(5) == 4)
    keys = rng.integers(5, size=(40, len(dims))) + 5 * np.arange(len(dims))
    if dims[0] == dims[1]:
        keys[:10, :2] = keys[:10, 1::-1]
        keys[10, 1] = keys[10, 0]
    error = rng.normal(size=(40, rows))
    roots = rng.normal(size=(40, rows, rows))
    graph.add_factors(Fixed(), keys, error, roots.swapaxes(1, 2) @ roots)
    problem = Solver().problem(graph)
    problem.prepare(Solver().kernel_for)
    problem.linearize()

    whole = np.zeros((40, rows, problem.matrix.size))
    for factor, blocks in enumerate(problem.block_of[keys]):
        for block, part in zip(blocks, np.split(jacobian[factor], np.cumsum(dims)[:-1], 1), strict=True):
            if block >= 0:
                whole[factor, :, slice(*problem.matrix.offsets[block : block + 2])] += part
    whitened = (roots @ whole).reshape(40 * rows, -1)
    np.testing.assert_allclose(problem.matrix.to_dense(), whitened.T @ whitened, atol=1e-9)
    np.testing.assert_allclose(problem.gradient, whitened.T @ (roots @ error[..., None]).ravel(), atol=1e-9)
