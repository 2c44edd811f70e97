"""How a graph stores its factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lsq_ros.solver.model.correspondences import CorrespondenceFactor
from lsq_ros.solver.model.factor import Factor, chi2_of, error_of, linearization_of, quadratic_of
from lsq_ros.solver.model.products import all_finite, checked_information, normal_equations, plain
from lsq_ros.solver.model.table import Table
from lsq_ros.solver.model.variable import Status
from lsq_ros.solver.model.variable_store import VariableStore, gather
from lsq_ros.solver.optimize.robust_kernels import BY_POLICY, HUBER, KERNEL_NAMES, Kernel, built_in_kernel
from lsq_ros.support.arrays import Bools, Floats, Ints, Keys
from lsq_ros.support.errors import InputError

EVERY_LEVEL = -1
Rows = Ints | slice
_NO_HESSIANS = np.empty((0, 0, 0))
_NO_GRADIENTS = np.empty((0, 0))


class FactorBatch:
    """All factors of one model, a row each in `table`. `information` has no columns if it is the identity.

    A correspondence-driven factor is a `dense` batch of one row.
    """

    def __init__(self, factor: Factor, store: VariableStore, measurement_size: int, error_size: int) -> None:
        self.factor = factor
        self._store = store
        self.own_kernels: list[Kernel] = []
        self.dense = isinstance(factor, CorrespondenceFactor)
        self.in_place = factor.can_evaluate_in_place(measurement_size, error_size)
        self.dim = factor.dim
        self.table = Table(
            ids=np.empty(0, np.int64),
            variables=np.empty((0, len(factor.variables)), np.int64),
            measurements=np.empty((0, measurement_size)),
            information=np.empty((0, error_size, error_size)),
            enabled=np.empty(0, bool),
            levels=np.empty(0, np.int64),
            kernel_codes=np.empty(0, np.int64),
            kernel_widths=np.empty(0),
        )

    def __len__(self) -> int:
        return len(self.table)

    @property
    def ids(self) -> Ints:
        """The factors' ids, ascending."""
        return self.table.ids

    @property
    def keys(self) -> Keys:
        """Each factor's variables."""
        return self._store.key.take(self.table.variables)

    @property
    def measurements(self) -> Floats:
        """Each factor's measurement."""
        return self.table.measurements

    @property
    def information(self) -> Floats:
        """Each factor's information matrix."""
        return self.table.information

    @property
    def enabled(self) -> Bools:
        """Whether each factor is switched on."""
        return self.table.enabled

    def code_of(self, kernel: Kernel | None) -> int:
        """The number that stands for a kernel in `table`. A user's own kernels count down from below BY_POLICY."""
        if kernel is None or kernel.is_built_in:
            return BY_POLICY if kernel is None else kernel.code
        if kernel not in self.own_kernels:
            self.own_kernels.append(kernel)
        return BY_POLICY - 1 - self.own_kernels.index(kernel)

    def kernel_of(self, row: int) -> Kernel | None:
        """A factor's own kernel, if it has one."""
        code = self.table.kernel_codes.item(row)
        if code < BY_POLICY:
            return self.own_kernels[BY_POLICY - 1 - code]
        return None if code == BY_POLICY else built_in_kernel(KERNEL_NAMES[code], self.table.kernel_widths.item(row))

    def acting(self, level: int) -> Ints:
        """The rows that count at a level: enabled, and with no disabled variable."""
        table = self.table
        disabled = self._store.status == Status.DISABLED.value
        acts = table.enabled & ((table.levels == level) | (table.levels == EVERY_LEVEL))
        return (acts & ~disabled[table.variables].any(axis=1) if disabled.any() else acts).nonzero()[0]

    def chi2(self, rows: Ints, numbers: Floats) -> Floats:
        """The chi2 of some rows, with the variables at the given values."""
        if not self.in_place:
            return self.select(rows).chi2(numbers)
        return self._evaluate_in_place(rows, numbers, _NO_HESSIANS, _NO_GRADIENTS)

    def quadratic(self, rows: Ints, numbers: Floats) -> tuple[Floats, Floats, Floats]:
        """The chi2, H and b of some rows, with the variables at the given values."""
        if not self.in_place:
            return self.select(rows).quadratic(numbers)
        H = np.empty((len(rows), self.dim, self.dim))
        b = np.empty((len(rows), self.dim))
        return self._evaluate_in_place(rows, numbers, H, b), H, b

    def _evaluate_in_place(self, rows: Ints, numbers: Floats, H: Floats, b: Floats) -> Floats:
        table = self.table
        chi2 = np.empty(len(rows))
        self.factor.evaluate_in_place(
            numbers, self._store.place, table.variables, table.measurements, table.information, rows, chi2, H, b
        )
        return chi2

    def select(self, rows: Rows) -> "Selection":
        """Some rows, laid out for evaluation."""
        table = self.table
        if not isinstance(rows, slice) and len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            if len(rows) < 3 or (rows[1:] > rows[:-1]).all():
                rows = slice(rows[0], rows[-1] + 1)  # A view costs no copy.
        places = np.ascontiguousarray(self._store.place.take(table.variables[rows].T))
        return Selection(self, rows, places)


@dataclass
class Selection:
    """Rows of a batch, and where their variables' values are."""

    batch: FactorBatch
    rows: Rows
    places: Ints

    def chi2(self, numbers: Floats) -> Floats:
        """Each factor's chi2 at the given values."""
        if self.batch.in_place:
            rows = self.rows
            return self.batch.chi2(
                np.arange(*rows.indices(len(self.batch))) if isinstance(rows, slice) else rows, numbers
            )
        return plain(chi2_of(self.batch.factor, *self._arguments(numbers)))

    def quadratic(self, numbers: Floats) -> tuple[Floats, Floats, Floats]:
        """Each factor's chi2, H and b at the given values."""
        chi2, H, b = quadratic_of(self.batch.factor, *self._arguments(numbers))
        return plain(chi2), plain(H), plain(b)

    def linearization(self, numbers: Floats) -> tuple[Floats, Floats, Floats]:
        """The errors, Jacobians and information at the given values. Only for factors of level 1 or 2."""
        information, *arguments = self._arguments(numbers)
        factor = self.batch.factor
        error, jacobian = map(plain, linearization_of(factor, *arguments))
        count = len(arguments[0])
        if error.ndim != 2 or len(error) != count or jacobian.shape != (*error.shape, factor.dim):
            raise ValueError(
                f"{type(factor).__name__} gave errors and Jacobians of shapes {error.shape} and {jacobian.shape}: "
                f"expected ({count}, m) and ({count}, m, {factor.dim})"
            )
        return error, jacobian, checked_information(error, information)

    def quadratic_at_first_estimates(self, numbers: Floats, first: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """chi2, H and b from the errors at `numbers` and the Jacobians at `first`; then b with exact Jacobians."""
        information, *arguments = self._arguments(numbers)
        error, exact = linearization_of(self.batch.factor, *arguments)
        jacobian = linearization_of(self.batch.factor, *self._arguments(first)[1:])[1]
        return *normal_equations(error, jacobian, information), normal_equations(error, exact, information)[2]

    def gradient_with_errors_at(self, moved: Floats, numbers: Floats) -> tuple[Floats, Floats]:
        """H and b from the errors at `moved` and the Jacobians at `numbers`."""
        information, *arguments = self._arguments(numbers)
        error = error_of(self.batch.factor, *self._arguments(moved)[1:])
        return normal_equations(error, linearization_of(self.batch.factor, *arguments)[1], information)[1:]

    def kernels(self, policy: Kernel) -> tuple[Ints, Floats]:
        """Each factor's kernel code and width: its own, or else the policy's. A user's kernel shows as Huber's."""
        codes = self.batch.table.kernel_codes[self.rows]
        widths = self.batch.table.kernel_widths[self.rows]
        inherits = codes == BY_POLICY
        if self.batch.own_kernels:
            codes = np.where(codes < BY_POLICY, HUBER, codes)
        code = policy.code if policy.is_built_in else HUBER
        return np.where(inherits, code, codes), np.where(inherits, policy.width, widths)

    def own_kernels(self, policy: Kernel) -> list[tuple[Kernel, Bools]]:
        """Each kernel that is not built in, with the rows that use it."""
        if policy.is_built_in and not self.batch.own_kernels:
            return []
        codes = self.batch.table.kernel_codes[self.rows]
        kernels = enumerate([policy, *self.batch.own_kernels])
        return [(kernel, codes == BY_POLICY - index) for index, kernel in kernels if not kernel.is_built_in]

    def _arguments(self, numbers: Floats) -> list[Floats]:
        table = self.batch.table
        kinds = self.batch.factor.variables
        values = [gather(numbers, self.places[slot], kind.size) for slot, kind in enumerate(kinds)]
        if isinstance(self.rows, slice):
            return [table.information[self.rows], *values, table.measurements[self.rows]]
        return [table.information.take(self.rows, 0), *values, table.measurements.take(self.rows, 0)]


def checked_rows(name: str, count: int, measurements: Any, information: Any) -> tuple[Floats, Floats]:
    """Measurements as (count, k), and information as (count or 1, m, m), with m = 0 for the identity."""
    measurements = np.empty((count, 0)) if measurements is None else np.asarray(measurements, dtype=np.float64)
    if measurements.ndim < 2:
        measurements = measurements.reshape((1, -1) if count == 1 else (-1, 1))
    if measurements.ndim != 2 or len(measurements) != count:
        raise InputError(f"{count} {name} factors need a row of measurements each, not shape {measurements.shape}")
    information = np.empty((1, 0, 0)) if information is None else np.array(information, np.float64, ndmin=3)
    if information.ndim != 3 or len(information) not in (1, count) or information.shape[1] != information.shape[2]:
        raise InputError(f"{name} needs one square information matrix, or one a factor, not shape {information.shape}")
    if not (all_finite(measurements) and all_finite(information)):
        raise InputError(f"the measurements and information of {name} factors must be finite")
    return measurements, information
