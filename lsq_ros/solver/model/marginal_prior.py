"""The Gaussian prior that marginalised variables leave on their neighbours."""

from functools import lru_cache
from typing import Any

import numpy as np

from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.variable import Variable
from lsq_ros.support.arrays import Floats


class MarginalPrior(Factor):
    """The error r + R · (x ⊟ x0), where x0 is the linearisation point. A measurement row is x0, r, then R by rows.

    With `first_estimates`, a solver takes the Jacobians of all factors on these variables at x0. The prior and the
    factors then agree on which directions are unobservable.
    """

    def __init__(self, variables: tuple[type[Variable], ...], relative: bool, first_estimates: bool) -> None:
        self.variables = variables
        self.relative = relative
        self.first_estimates = first_estimates

    @staticmethod
    def measurement(origins: list[Floats], R: Floats, r: Floats) -> Floats:
        """The row for each variable's x0, a (dim, dim) R and a (dim,) r."""
        return np.concatenate([*origins, r, R], axis=None)

    def origins(self, measurement: Floats) -> list[Floats]:
        """Each variable's (n, size) linearisation points."""
        return [np.ascontiguousarray(measurement[:, stored]) for _, stored, _ in _layout(self.variables)[0]]

    def error(self, *arguments: Floats) -> Floats:
        return self._evaluate(arguments, False)[0]

    def linearize(self, *arguments: Floats) -> tuple[Floats, Floats]:
        return self._evaluate(arguments, True)

    def _evaluate(self, arguments: tuple[Floats, ...], derivatives: bool) -> tuple[Floats, Floats]:
        slots, size, dim = _layout(self.variables)
        measurement = arguments[-1]
        R = measurement[:, size + dim :].reshape(-1, dim, dim)
        jacobian = R.copy() if derivatives else R
        delta = np.empty((len(R), dim))
        for values, (kind, stored, columns) in zip(arguments, slots, strict=False):
            if kind is None:
                delta[:, columns] = values - measurement[:, stored]
            else:
                delta[:, columns], chain = kind.local_coordinates(values, np.ascontiguousarray(measurement[:, stored]))
                if derivatives:
                    jacobian[:, :, columns] = R[:, :, columns] @ chain
        return measurement[:, size : size + dim] + (R @ delta[:, :, None])[:, :, 0], jacobian


def _compute_layout(
    kinds: tuple[type[Variable], ...],
) -> tuple[list[tuple[type[Variable] | None, slice, slice]], int, int]:
    """Each variable's type (None for a plain vector), its columns of x0 and those of R; then the widths of both."""
    slots = []
    size = 0
    dim = 0
    for kind in kinds:
        manifold = None if kind.is_vector() else kind
        slots.append((manifold, slice(size, size + kind.size), slice(dim, dim + kind.dim)))
        size += kind.size
        dim += kind.dim
    return slots, size, dim


_layout: Any = lru_cache(256)(_compute_layout)
