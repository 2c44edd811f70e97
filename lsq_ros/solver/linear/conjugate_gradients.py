"""Preconditioned conjugate gradients, for systems whose factor would not fit in memory."""

from collections.abc import Callable

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.support.arrays import Floats

# BLAS multiplies vectors of up to this length on one thread, and with less overhead than `einsum`.
_MAX_UNTHREADED_DOT = 1000


def conjugate_gradients(
    matrix: BlockMatrix,
    damping: Floats,
    rhs: Floats,
    precondition: Callable[[Floats], Floats],
    tolerance: float,
    max_steps: int,
    negligible: float = 0.0,
    monotone: bool = False,
) -> tuple[Floats | None, bool]:
    """The solution, or None if the matrix is indefinite; and whether rᵀM⁻¹r fell to `tolerance` of its start.

    Being below `negligible` counts too. With `monotone`, it gives up as soon as rᵀM⁻¹r rises.
    """
    x = np.zeros(len(rhs))
    residual = rhs.copy()
    direction = precondition(residual)
    energy = start = dot(residual, direction)
    if start < 0:
        return None, False
    if start < negligible:
        return direction, True
    for step in range(max_steps):
        if energy <= tolerance * start:
            break
        product = matrix.times(direction) + damping * direction
        curvature = dot(direction, product)
        if not curvature > 0:
            return (x if step else None), False
        x += energy / curvature * direction
        residual -= energy / curvature * product
        preconditioned = precondition(residual)
        previous = energy
        energy = dot(residual, preconditioned)
        if energy <= negligible or (monotone and energy > previous):
            return x, energy <= min(negligible, previous)
        direction = preconditioned + energy / previous * direction
    return x, energy <= tolerance * start


def dot(a: Floats, b: Floats) -> float:
    """The scalar product, without waking the threads of BLAS as `@` would on long vectors."""
    return float(np.dot(a, b) if len(a) <= _MAX_UNTHREADED_DOT else np.einsum("i,i->", a, b))


class BlockJacobiPcg:
    """Conjugate gradients preconditioned by the inverses of the diagonal blocks."""

    def __init__(self, matrix: BlockMatrix) -> None:
        self._matrix = matrix
        self._groups = []
        for dim in np.unique(matrix.dims):
            blocks = (matrix.dims == dim).nonzero()[0]
            places = matrix.places[matrix.starts[blocks], None, None] + np.arange(dim * dim).reshape(dim, dim)
            self._groups.append((matrix.offsets[blocks, None] + np.arange(dim), places))

    def solve(self, damping: Floats, rhs: Floats, roughly: bool = False) -> Floats | None:
        """(H + diag(damping))⁻¹ · rhs, or None if that matrix is indefinite."""
        inverses = [
            _inverses(self._matrix.numbers[places] + damping[scalars, None] * np.eye(scalars.shape[1]))
            for scalars, places in self._groups
        ]

        def precondition(residual: Floats) -> Floats:
            result = np.empty(len(residual))
            for (scalars, _), inverse in zip(self._groups, inverses, strict=True):
                result[scalars] = np.einsum("nij,nj->ni", inverse, residual[scalars])
            return result

        return conjugate_gradients(self._matrix, damping, rhs, precondition, 1e-14, 2 * len(rhs) + 10)[0]


def _inverses(blocks: Floats) -> Floats:
    """Pseudo-inverses, taken at unit diagonal so that a block's rank does not depend on its units."""
    diagonal = np.abs(blocks.diagonal(axis1=1, axis2=2))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scale = scale[:, :, None] * scale[:, None, :]
    return scale * np.linalg.pinv(scale * blocks, hermitian=True)
