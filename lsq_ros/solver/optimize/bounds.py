"""Box constraints, by an active-set method: a coordinate that presses on its bound is held there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.support.arrays import Bools, Floats, Ints

# Damping by this multiple of its diagonal entry holds a coordinate to within rounding, in any linear solver.
_HOLDING_FACTOR = 1e20
# Solves for one step. Each holds all the coordinates that the last one took out of their bounds.
_MAX_SOLVES = 8


class Bounds(NamedTuple):
    """For each bounded scalar: its row of H, its place in a snapshot of the values, and its limits."""

    rows: Ints
    places: Ints
    lower: Floats
    upper: Floats

    def clipped(self, snapshot: Floats) -> Floats:
        """Moves a snapshot into the bounds, in place."""
        snapshot[self.places] = snapshot[self.places].clip(self.lower, self.upper)
        return snapshot

    def active(self, snapshot: Floats, gradient: Floats) -> Bools:
        """Which scalars are at a bound that descent would cross."""
        values = snapshot[self.places]
        slope = gradient[self.rows]
        return ((values <= self.lower) & (slope >= 0)) | ((values >= self.upper) & (slope <= 0))

    def step(
        self,
        snapshot: Floats,
        matrix: BlockMatrix,
        gradient: Floats,
        damping: Floats,
        solve: Callable[[Floats, Floats], Floats | None],
    ) -> Floats | None:
        """A step within the bounds that lowers the quadratic model. `solve` takes damping and a right side."""
        least = self.lower - snapshot[self.places]
        most = self.upper - snapshot[self.places]
        diagonal = np.abs(matrix.numbers[matrix.diagonal_places()[self.rows]]) + damping[self.rows]
        holding = _HOLDING_FACTOR * np.where(diagonal > 0, diagonal, 1.0)
        held = self.active(snapshot, gradient)
        to_bounds = np.zeros(matrix.size)
        candidates = []
        for _ in range(_MAX_SOLVES):
            stiffened = damping.copy()
            stiffened[self.rows[held]] = holding[held]
            if (dx := solve(stiffened, -gradient - matrix.times(to_bounds))) is None:
                return None
            dx[self.rows[held]] = to_bounds[self.rows[held]]
            wanted = dx[self.rows]
            allowed = wanted.clip(least, most)
            crossing = allowed != wanted
            if not crossing.any():
                candidates.append(dx)
                break
            candidates.append(dx * (allowed[crossing] / wanted[crossing]).min())
            candidates.append(dx)
            dx[self.rows] = allowed
            to_bounds[self.rows[crossing]] = allowed[crossing]
            held |= crossing
        return min(candidates, key=lambda dx: dx @ (2 * gradient + matrix.times(dx) + damping * dx))
