"""Gaussian priors and random walks, for a variable of any type."""

import numpy as np

from lsq_ros.solver import Factor, Variable
from lsq_ros.support.arrays import Floats, identity


class Prior(Factor):
    """Measures a variable's value. The error is value ⊟ measurement."""

    def __init__(self, kind: type[Variable]) -> None:
        self.variables = (kind,)

    def linearize(self, value: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        return _difference(self.variables[0], value, measurement)


class RandomWalk(Factor):
    """Measures how a slowly changing value changes: the error is (after ⊟ before) - measurement.

    On a manifold the Jacobian by `before` holds to first order in the change.
    """

    relative = True

    def __init__(self, kind: type[Variable]) -> None:
        self.variables = (kind, kind)

    def linearize(self, before: Floats, after: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        change, jacobian = _difference(self.variables[0], after, before)
        return change - measurement, np.concatenate([-jacobian, jacobian], -1)


def _difference(kind: type[Variable], values: Floats, origin: Floats) -> tuple[Floats, Floats]:
    if kind.is_vector():
        return values - origin, identity(kind.dim)[None].repeat(len(values), axis=0)
    return kind.local_coordinates(values, origin)
