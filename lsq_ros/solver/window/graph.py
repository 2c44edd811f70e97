"""A factor graph for a handful of variables, where the cost of a call matters more than the cost of a row."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsq_ros.solver.model.correspondences import CorrespondenceFactor
from lsq_ros.solver.model.factor import Factor, chi2_of
from lsq_ros.solver.model.products import all_finite
from lsq_ros.solver.model.variable import Variable
from lsq_ros.solver.model.variable_store import checked_bounds
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_NO_MEASUREMENT = np.empty((1, 0))
_IDENTITY = np.empty((1, 0, 0))


@dataclass(slots=True, eq=False)
class DenseVariable:
    """One variable. `value` has shape (1, size)."""

    kind: type[Variable]
    value: Floats
    fixed: bool
    bounds: Floats | None = None  # (size, 2): lower, upper.


@dataclass(slots=True, eq=False)
class DenseFactor:
    """One factor. `measurement` has shape (1, k), and `information` (1, m, m), with m = 0 for the identity."""

    factor: Factor
    keys: tuple[int, ...]
    measurement: Floats
    information: Floats
    kernel: Kernel | None
    level: int | None


class DenseGraph:
    """A graph that `Solver` solves with one dense H and no analysis. It suits up to about 100 unknowns.

    It takes the same variable types and factors as `Graph`, one at a time, and adding one costs microseconds.
    """

    def __init__(self) -> None:
        self.variables: dict[int, DenseVariable] = {}
        self.factors: dict[int, DenseFactor] = {}
        self.next_id = 0
        # Counts every change but of values. A solver reuses its layout of H while this stands still.
        self.structure = 0

    def __len__(self) -> int:
        return len(self.variables)

    def __contains__(self, key: int) -> bool:
        return key in self.variables

    def add_variable(self, kind: type[Variable], key: int, value: Any, fixed: bool = False) -> None:
        """Adds a variable, with a value of `kind.size` numbers."""
        if key in self.variables:
            raise InputError(f"variable {key} is added twice")
        self.variables[key] = DenseVariable(kind, _checked_value(kind, value), fixed)
        self.structure += 1

    def value(self, key: int) -> Floats:
        """A copy of a variable's value."""
        return self.variable(key).value[0].copy()

    def set_value(self, key: int, value: Any) -> None:
        """Overwrites a variable's value."""
        variable = self.variable(key)
        variable.value[:] = _checked_value(variable.kind, value)

    def set_fixed(self, key: int, fixed: bool = True) -> None:
        """Holds a variable where it is, or frees it."""
        self.variable(key).fixed = fixed
        self.structure += 1

    def set_bounds(self, key: int, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """Limits the components of a vector variable. See `Graph.set_bounds`."""
        variable = self.variable(key)
        variable.bounds = checked_bounds(variable.kind, 1, lower, upper)[0]
        self.structure += 1

    def variable(self, key: int) -> DenseVariable:
        """The record of a variable, which must exist."""
        if key not in self.variables:
            raise InputError(f"the graph has no variable {key}")
        return self.variables[key]

    def add_factor(
        self,
        factor: Factor,
        keys: Iterable[int],
        measurement: Any = None,
        information: Any = None,
        kernel: Kernel | None = None,
        level: int | None = None,
    ) -> int:
        """Adds a factor, ordinary or correspondence-driven, and returns its id. See `Graph.add_factors`."""
        keys = tuple(keys)
        name = type(factor).__name__
        kinds = tuple([self.variable(key).kind for key in keys])
        if kinds != tuple(factor.variables):
            needed, given = (", ".join(kind.__name__ for kind in each) for each in (factor.variables, kinds))
            raise InputError(f"{name} needs variables of the types ({needed}), not ({given})")
        row = _NO_MEASUREMENT if measurement is None else np.array(measurement, np.float64, order="C").reshape(1, -1)
        weight = _IDENTITY if information is None else np.array(information, np.float64, order="C", ndmin=3)
        if weight.shape != (1, weight.shape[-1], weight.shape[-1]):
            raise InputError(f"{name} needs one square information matrix, not shape {np.shape(information)}")
        if not (all_finite(row) and all_finite(weight)):
            raise InputError(f"the measurement and information of a {name} factor must be finite")
        if level is not None and level < 0:
            raise InputError(f"a level is 0 (the finest) or more, not {level}")
        self.factors[self.next_id] = DenseFactor(factor, keys, row, weight, kernel, level)
        self.next_id += 1
        self.structure += 1
        return self.next_id - 1

    def factor(self, factor_id: int) -> DenseFactor:
        """The record of a factor, which must exist."""
        if factor_id not in self.factors:
            raise InputError(f"the graph has no factor {factor_id}")
        return self.factors[factor_id]

    def factor_chi2(self, factor_id: int) -> float:
        """The chi2 of a factor, with no kernel; NaN if it is invalid."""
        entry = self.factor(factor_id)
        values = [self.variables[key].value for key in entry.keys]
        if isinstance(entry.factor, CorrespondenceFactor):
            return entry.factor.accumulate(tuple(value[0].copy() for value in values), Kernel(), False).chi2
        return float(chi2_of(entry.factor, entry.information, *values, entry.measurement)[0])

    def remove_factor(self, factor_id: int) -> None:
        """Removes a factor; the others keep their ids."""
        self.factor(factor_id)
        del self.factors[factor_id]
        self.structure += 1

    def remove_variables(self, keys: Iterable[int]) -> None:
        """Removes variables, and every factor on them."""
        removed = {key: self.variable(key) for key in keys}.keys()
        self.factors = {index: entry for index, entry in self.factors.items() if removed.isdisjoint(entry.keys)}
        for key in removed:
            del self.variables[key]
        self.structure += 1

    def copy(self) -> "DenseGraph":
        """An independent graph, for trying a hypothesis. Factor models, and so correspondences, are shared."""
        twin = copy.copy(self)
        twin.factors = dict(self.factors)
        twin.variables = {
            key: DenseVariable(variable.kind, variable.value.copy(), variable.fixed, variable.bounds)
            for key, variable in self.variables.items()
        }
        return twin


def _checked_value(kind: type[Variable], value: Any) -> Floats:
    row = np.array(value, np.float64, order="C", ndmin=2)
    if row.shape != (1, kind.size) or not all_finite(row):
        raise InputError(f"the value of a {kind.__name__} is {kind.size} finite numbers, not {value}")
    return row
