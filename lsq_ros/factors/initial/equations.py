"""The linear least-squares problems of the chordal guess, on the solver's own matrix and factorisation."""

from dataclasses import dataclass

import numpy as np

from lsq_ros.factors.variables import vector
from lsq_ros.solver import Factor, Variable
from lsq_ros.solver.linear.assembly import UNROLLED_SHAPES, add_linearizations
from lsq_ros.solver.linear.block_matrix import add_quadratics, lay_out, starts_of
from lsq_ros.solver.linear.choice import make_linear_solver
from lsq_ros.solver.linear.cholesky import Cholesky
from lsq_ros.solver.model.products import all_finite, normal_equations, plain
from lsq_ros.solver.model.variable_store import gather
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.jit import compiled


@dataclass(frozen=True)
class Linear(Factor):
    """The equation second = A·first + c between two vectors. A measurement row is the matrix [A c], flattened."""

    first_dim: int
    second_dim: int

    @property
    def variables(self) -> tuple[type[Variable], ...]:  # type: ignore[override]
        return vector(self.first_dim), vector(self.second_dim)

    def linearize(self, first: Floats, second: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        matrix = measurement.reshape(len(first), self.second_dim, self.first_dim + 1)
        return _linearize(plain(first), plain(second), plain(matrix[:, :, :-1]), plain(matrix[:, :, -1]))


class LinearEquations:
    """Equations over a vector for each pose and for each point, to be solved for several values of those held.

    `anchors` and `pins` say which poses and which points are held.
    """

    def __init__(self, pose_dim: int, anchors: Bools, point_dim: int = 1, pins: Bools | None = None) -> None:
        self._held = np.append(anchors, np.zeros(0, bool) if pins is None else pins)
        self._dims = np.full(len(self._held), point_dim)
        self._dims[: len(anchors)] = pose_dim
        self._groups: list[tuple[Ints, Floats, Floats, Floats]] = []
        self._is_factorized = False

    def add(self, first: Ints, second: Ints, matrix: Floats, offset: Floats | float, information: Floats) -> None:
        """Adds second = matrix·first + offset, before any solve. Points are numbered after the poses."""
        if count := len(first):
            matrices = plain(np.broadcast_to(matrix, (count, *matrix.shape[-2:])))
            offsets = plain(np.broadcast_to(offset, matrices.shape[:2]))
            self._groups.append((np.column_stack([first, second]), matrices, offsets, plain(information)))

    def solve(self, *starts: Floats) -> list[Floats]:
        """The (n, dim) vectors of the poses, then of any points. Those held or without equations keep their start."""
        if not self._is_factorized:
            self._lay_out()
        values = np.concatenate([start.ravel() for start in starts])
        if self._matrix.size and (step := self._step(values)) is not None and all_finite(step):
            values[self._is_free] += step
        parts = np.split(values, [starts[0].size])
        return [part.reshape(start.shape) for part, start in zip(parts, starts, strict=False)]

    def _lay_out(self) -> None:
        free = np.zeros(len(self._held), bool)
        for ends, *_ in self._groups:
            free[ends] = True
        free &= ~self._held
        block_of = np.where(free, np.cumsum(free) - 1, -1)
        self._is_free = free.repeat(self._dims)
        self._blocks = [block_of[ends] for ends, *_ in self._groups]
        self._matrix, self._places = lay_out(self._dims[free], self._blocks)
        if self._matrix.size:
            self._solver = make_linear_solver("auto", self._matrix)

    def _step(self, values: Floats) -> Floats | None:
        gradient = np.zeros(self._matrix.size)
        starts = starts_of(self._dims)
        for (ends, matrices, offsets, information), blocks, places in zip(
            self._groups, self._blocks, self._places, strict=True
        ):
            dims = self._dims[ends[0]]
            first, second = (gather(values, starts[ends[:, slot]], dims[slot]) for slot in range(2))
            linearized = *_linearize(first, second, matrices, offsets), information
            target = self._matrix, gradient, blocks, places, dims, np.ones(len(ends))
            if (dims[1], *dims) in UNROLLED_SHAPES:
                add_linearizations(*target, *linearized)
            else:
                add_quadratics(*target, *normal_equations(*linearized)[1:])
            places.fill(-1)  # H is the same for all values, so later solves add to b alone.
        if self._is_factorized and isinstance(self._solver, Cholesky):
            return self._solver.substitute(-gradient)
        self._is_factorized = True
        return self._solver.solve(np.zeros(self._matrix.size), -gradient)


@compiled
def _linearize(first: Floats, second: Floats, matrices: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    count, rows, columns = matrices.shape
    error = np.empty((count, rows))
    jacobian = np.zeros((count, rows, columns + rows))
    for n in range(count):
        for r in range(rows):
            total = offsets[n, r] - second[n, r]
            for c in range(columns):
                total += matrices[n, r, c] * first[n, c]
                jacobian[n, r, c] = matrices[n, r, c]
            jacobian[n, r, columns + r] = -1.0
            error[n, r] = total
    return error, jacobian
