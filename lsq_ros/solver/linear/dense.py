"""Cholesky factorisation of small dense matrices, which may be singular."""

import math

import numpy as np

from lsq_ros.solver.linear.cholesky import NULL_SPACE_DAMPING
from lsq_ros.solver.linear.front import INDEFINITE, NEGATIVE_PIVOT, PIVOT_FLOOR, SINGULAR, SOUND
from lsq_ros.solver.linear.pointers import at
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.jit import compiled


class DenseCholesky:
    """A linear solver with no analysis, for an (n, n) array `H`. `offsets` bound the rows of each variable."""

    def __init__(self, H: Floats, offsets: Ints) -> None:
        self._H = H
        self._offsets = offsets
        self._L = np.empty(H.shape)
        self._held = np.empty(len(H), bool)

    def solve(self, damping: Floats, rhs: Floats, roughly: bool = False) -> Floats | None:
        """(H + diag(damping))⁻¹ · rhs, or None if that matrix is indefinite."""
        x = np.empty(len(rhs))
        health = _solve(self._H, damping, rhs, self._L, self._held, x)
        if health == SINGULAR:
            # Holding one coordinate can send the others far. Damping its whole variable gives the shortest step.
            starts = self._offsets[:-1]
            largest = np.maximum.reduceat(self._H.diagonal(), starts) * np.logical_or.reduceat(self._held, starts)
            damping = damping + NULL_SPACE_DAMPING * largest.repeat(np.diff(self._offsets))
            health = _solve(self._H, damping, rhs, self._L, self._held, x)
        return None if health == INDEFINITE else x


def square_root(H: Floats, b: Floats, eliminated: int = 0, scale: Floats | None = None) -> tuple[Floats, Floats]:
    """R and r such that RᵀR and Rᵀr are what remains of H and b when their first rows are eliminated.

    R is square, with a row of zeros for each direction that has no information. Pivots are judged against `scale`,
    which is the diagonal of H by default.
    """
    size = len(b)
    system = np.empty((size, size + 1))
    system[:, :size] = H
    system[:, size] = b
    scale = H.diagonal().copy() if scale is None else scale
    rows = np.zeros(system.shape)
    _eliminate(system, scale, 0, eliminated, rows)
    _eliminate(system, scale, eliminated, size, rows)
    return rows[eliminated:, eliminated:size], rows[eliminated:, size]


def inverse_block(H: Floats, indices: Ints) -> Floats | None:
    """These rows and columns of H⁻¹, or None if H leaves one of them undetermined."""
    size = len(H)
    system = np.zeros((size, size + len(indices)))
    system[:, :size] = H
    system[indices, np.arange(size, system.shape[1])] = 1.0
    scale = H.diagonal().copy()
    rows = np.zeros(system.shape)
    rank = _eliminate(system, scale, 0, size, rows)
    block = rows[:, size:].T @ rows[:, size:]
    # What was not eliminated lies along the null space.
    if rank < size and (system[:, size:] ** 2 > PIVOT_FLOOR * scale[:, None] * block.diagonal()).any():
        return None
    return block


@compiled
def _solve(H: Floats, damping: Floats, rhs: Floats, L: Floats, held: Bools, x: Floats) -> int:
    """Solves by H + diag(damping) = L Lᵀ. The diagonal of L is stored inverted, and is 0 where a pivot vanished."""
    size = len(rhs)
    health = SOUND
    for i in range(size):
        row = at(L, i * size)
        diagonal = H[i, i] + damping[i]
        pivot = diagonal
        forward = rhs[i]
        for j in range(i):
            above = at(L, j * size)
            total = H[i, j]
            for k in range(j):
                total -= row[k] * above[k]
            row[j] = total * above[j]
            pivot -= row[j] * row[j]
            forward -= row[j] * x[j]
        held[i] = not pivot > PIVOT_FLOOR * abs(diagonal)
        if held[i]:
            health = max(health, SINGULAR if pivot >= NEGATIVE_PIVOT * abs(diagonal) else INDEFINITE)
        row[i] = 0.0 if held[i] else 1.0 / math.sqrt(pivot)
        x[i] = forward * row[i]
    for i in range(size - 1, -1, -1):
        x[i] *= L[i, i]
        for j in range(i):
            x[j] -= L[i, j] * x[i]
    return health


@compiled
def _eliminate(system: Floats, scale: Floats, start: int, end: int, rows: Floats) -> int:
    """Eliminates the unknowns from `start` to `end`, largest pivot first, and returns how many had information.

    Their rows of the Cholesky factor go to `rows[start:]`, and `system` becomes the Schur complement.
    """
    size, width = system.shape
    for step in range(start, end):
        best = -1
        largest = PIVOT_FLOOR
        for i in range(start, end):
            if scale[i] > 0 and system[i, i] > largest * scale[i]:
                best = i
                largest = system[i, i] / scale[i]
        if best < 0:
            return step - start
        row = at(rows, step * width)
        inverse_root = 1.0 / math.sqrt(system[best, best])
        for j in range(width):
            row[j] = system[best, j] * inverse_root
            system[best, j] = 0.0
        for i in range(start, size):
            weight = row[i]
            if i != best and weight != 0.0:
                target = at(system, i * width)
                for j in range(width):
                    target[j] -= weight * row[j]
                target[best] = 0.0
    return end - start
