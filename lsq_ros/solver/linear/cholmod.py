"""SuiteSparse's CHOLMOD, through the optional scikit-sparse."""

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.cholesky import Cholesky
from lsq_ros.solver.linear.symbolic import FrontTree
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError
from lsq_ros.support.threads import single_threaded_blas


class Cholmod:
    """Factorises in our block order, which is found faster than CHOLMOD's scalar one."""

    def __init__(self, matrix: BlockMatrix, tree: FrontTree) -> None:
        from scipy.sparse import csc_matrix

        try:
            from sksparse import cholmod
        except ImportError:
            raise InputError(
                "linear_solver=cholmod needs scikit-sparse: install the extra [cholmod], or use linear_solver=auto"
            ) from None
        self._matrix = matrix
        self._tree = tree
        self._failure = cholmod.CholmodNotPositiveDefiniteError
        self._order = np.argsort(tree.front_of_variable.repeat(matrix.dims), kind="stable")
        position = np.argsort(self._order)
        rows, columns, places = matrix.entries()
        upper = rows <= columns
        rows = position[rows[upper]]
        columns = position[columns[upper]]
        lower = np.maximum(rows, columns), np.minimum(rows, columns)
        self._lower = csc_matrix((places[upper] + 1.0, lower), shape=(matrix.size, matrix.size))
        self._lower.sort_indices()
        self._places = self._lower.data.astype(np.int64) - 1
        self._factor = cholmod.analyze(self._lower, ordering_method="natural")
        self._singular: Cholesky | None = None

    def solve(self, damping: Floats, rhs: Floats, roughly: bool = False) -> Floats | None:
        """(H + diag(damping))⁻¹ · rhs, or None if that matrix is indefinite."""
        self._lower.data[:] = self._matrix.numbers[self._places]
        diagonal = self._lower.indptr[:-1]
        self._lower.data[diagonal] += damping[self._order]
        with single_threaded_blas():
            try:
                self._factor.cholesky_inplace(self._lower)
                if (self._factor.D() > 1e-12 * self._lower.data[diagonal][self._factor.P()]).all():
                    x = np.empty(len(rhs))
                    x[self._order] = self._factor(rhs[self._order])
                    return x
            except self._failure:
                pass
        # CHOLMOD cannot step around a direction with no information.
        self._singular = self._singular or Cholesky(self._matrix, self._tree)
        return self._singular.solve(damping, rhs)
