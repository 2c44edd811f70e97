"""Which linear solver serves a matrix."""

from typing import Protocol

import numpy as np

from lsq_ros.config.solver import LinearSolverName
from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.cholesky import Cholesky, dense_front, find_landmarks, schur_fronts, sparse_fronts
from lsq_ros.solver.linear.cholmod import Cholmod
from lsq_ros.solver.linear.conjugate_gradients import BlockJacobiPcg
from lsq_ros.solver.linear.dense import DenseCholesky
from lsq_ros.solver.linear.symbolic import FrontTree
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

# Up to this many unknowns, one dense factorisation takes less time than analysing the sparsity.
MAX_DENSE_ROWS = 48
# The widest front: one of these takes 1.2 GB.
_MAX_FRONT_ROWS = 12_000


class LinearSolver(Protocol):
    """Made once for a matrix's pattern, and used for all the numbers that fill it."""

    def solve(self, damping: Floats, rhs: Floats, roughly: bool = False) -> Floats | None:
        """(H + diag(damping))⁻¹ · rhs, or None if that matrix is indefinite.

        `roughly` says that H has changed little since the last call, and that a step a few per cent off will do.
        """


def automatic_fronts(matrix: BlockMatrix) -> FrontTree:
    """Dense if the system is small, Schur if it is mostly landmarks, and general sparse otherwise."""
    if matrix.size <= MAX_DENSE_ROWS:
        return dense_front(matrix)
    landmarks = find_landmarks(matrix)
    mostly_landmarks = np.count_nonzero(landmarks) > 0.75 * len(landmarks)
    return schur_fronts(matrix, landmarks) if mostly_landmarks else sparse_fronts(matrix)


def make_linear_solver(name: LinearSolverName, matrix: BlockMatrix) -> LinearSolver:
    """Analyses the pattern for the named solver."""
    if name == "pcg":
        return BlockJacobiPcg(matrix)
    if name in ("auto", "dense") and len(matrix.dims) == 1 and matrix.size <= MAX_DENSE_ROWS:
        return DenseCholesky(matrix.numbers.reshape(matrix.size, matrix.size), matrix.offsets)
    if name == "dense":
        tree = dense_front(matrix)
    elif name == "cholesky":
        tree = sparse_fronts(matrix)
    elif name == "schur":
        tree = schur_fronts(matrix, find_landmarks(matrix))
    else:
        tree = automatic_fronts(matrix)
    if tree.widths.max() > _MAX_FRONT_ROWS:
        if name == "auto":
            return BlockJacobiPcg(matrix)
        raise InputError(f"linear_solver={name} needs a dense block of {tree.widths.max()} rows: use auto or pcg")
    return Cholmod(matrix, tree) if name == "cholmod" else Cholesky(matrix, tree)
