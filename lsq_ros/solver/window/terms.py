"""The summands of a dense graph's cost: one factor each, added straight into a dense H."""

import math

import numpy as np

from lsq_ros.solver.linear.pointers import at
from lsq_ros.solver.model.correspondences import CorrespondenceFactor
from lsq_ros.solver.model.factor import chi2_of, error_of, linearization_of, quadratic_of
from lsq_ros.solver.model.products import plain
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.terms import Totals, charged_for_lost_pairs
from lsq_ros.solver.window.graph import DenseFactor
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled


class DenseTerm:
    """A factor of level 1 or 2. `columns` has the row of H for each column of its Jacobian, or -1 if that is fixed.

    `first_estimates`, if given, are the values to take the Jacobian at.
    """

    def __init__(
        self, entry: DenseFactor, values: list[Floats], columns: Ints, first_estimates: list[Floats] | None
    ) -> None:
        self.entry = entry
        self.valid = True
        self._arguments = [*values, entry.measurement]
        self._columns = columns
        self._first_arguments = first_estimates and [*first_estimates, entry.measurement]
        self._linearized = Totals()

    def prepare(self, kernel: Kernel, associate: bool) -> None:
        """Settles what stays the same through an iteration."""
        self._kernel = kernel

    def linearize(self, H: Floats, gradient: Floats, gradient_error: Floats) -> Totals:
        """Adds to H and b. What first-estimate Jacobians change in b is also added to `gradient_error`."""
        entry = self.entry
        error, jacobian = linearization_of(entry.factor, *self._arguments)
        exact = jacobian
        if self._first_arguments:
            jacobian = linearization_of(entry.factor, *self._first_arguments)[1]
        size = error.shape[-1]
        if jacobian.shape != (1, size, len(self._columns)) or entry.information.shape[1] not in (0, size):
            raise ValueError(
                f"{type(entry.factor).__name__} gave an error of shape {error.shape} and a Jacobian of shape "
                f"{jacobian.shape}; expected (1, m) and (1, m, {len(self._columns)}) with an m × m information matrix"
            )
        weighted = np.empty((size + 1, len(self._columns)))
        jacobian = plain(jacobian)
        chi2 = _weigh(plain(error), jacobian, entry.information, weighted)
        self._weighted = weighted
        if weight := self._robustify(chi2):
            _add_products(jacobian, weighted, weight, self._columns, H, gradient)
            if self._first_arguments:
                exact_b = (error[0] @ entry.information[0] if entry.information.size else error[0]) @ exact[0]
                free = self._columns >= 0
                np.add.at(gradient_error, self._columns[free], weight * (weighted[size] - exact_b)[free])
        return self._linearized

    def add_gradient_with_current_errors(self, gradient: Floats) -> None:
        """Adds JᵀΩe, with J and the weight of the last linearisation."""
        if self.valid:
            free = self._columns >= 0
            b = error_of(self.entry.factor, *self._arguments)[0] @ self._weighted[:-1]
            np.add.at(gradient, self._columns[free], self._weight * b[free])

    def evaluate(self) -> Totals:
        """The totals at other values than those last linearised at. See `Term.evaluate` for invalid factors."""
        chi2 = float(chi2_of(self.entry.factor, self.entry.information, *self._arguments)[0])
        before = self._linearized
        if not math.isfinite(chi2):
            return Totals(math.inf if before.inliers else before.cost)
        cost = self._kernel.cost_and_weight(chi2)[0] if before.factors else 0.0
        return Totals(cost, chi2, 1, int(chi2 <= self._kernel.max_inlier_chi2))

    def _robustify(self, chi2: float) -> float:
        """Records the totals of a linearisation, and returns the factor's weight."""
        self.valid = math.isfinite(chi2)
        if not self.valid:
            self._linearized = Totals()
            return 0.0
        cost, self._weight = self._kernel.cost_and_weight(chi2)
        self._linearized = Totals(cost, chi2, 1, int(chi2 <= self._kernel.max_inlier_chi2))
        return self._weight


class DenseQuadraticTerm(DenseTerm):
    """A factor that writes H and b itself."""

    def linearize(self, H: Floats, gradient: Floats, gradient_error: Floats) -> Totals:
        chi2, own_H, own_b = quadratic_of(self.entry.factor, self.entry.information, *self._arguments)
        if weight := self._robustify(float(chi2[0])):
            _add_quadratic(plain(own_H[0]), plain(own_b[0]), weight, self._columns, H, gradient)
        return self._linearized


class DenseCorrespondenceTerm(DenseTerm):
    """A correspondence-driven factor."""

    def prepare(self, kernel: Kernel, associate: bool) -> None:
        self._kernel = kernel
        if associate:
            self._factor().associate(*self._values())

    def linearize(self, H: Floats, gradient: Floats, gradient_error: Floats) -> Totals:
        sums = self._factor().accumulate(self._values(), self._kernel, True)
        dim = len(self._columns)
        _add_quadratic(plain(sums.H).reshape(dim, dim), plain(sums.b).reshape(dim), 1.0, self._columns, H, gradient)
        self._linearized = Totals(*sums[:4])
        self.valid = sums.count > 0
        return self._linearized

    def evaluate(self) -> Totals:
        totals = Totals(*self._factor().reevaluate(self._values(), self._kernel)[:4])
        return charged_for_lost_pairs(totals, self._linearized)

    def _factor(self) -> CorrespondenceFactor:
        assert isinstance(self.entry.factor, CorrespondenceFactor)
        return self.entry.factor

    def _values(self) -> tuple[Floats, ...]:
        return tuple([value[0].copy() for value in self._arguments[:-1]])


@compiled
def _weigh(error: Floats, jacobian: Floats, information: Floats, weighted: Floats) -> float:
    """Fills `weighted` with ΩJ and then the row eᵀΩJ. Returns chi2, or NaN if the Jacobian is not finite."""
    _, size, dim = jacobian.shape
    b = at(weighted, size * dim)
    chi2 = 0.0
    for c in range(dim):
        b[c] = 0.0
    for i in range(size):
        row = at(weighted, i * dim)
        for c in range(dim):
            row[c] = 0.0
        for j in range(size):
            omega = information[0, i, j] if information.size else 1.0 * (i == j)
            if omega != 0.0:
                source = at(jacobian, j * dim)
                chi2 += error[0, i] * omega * error[0, j]
                for c in range(dim):
                    row[c] += omega * source[c]
        for c in range(dim):
            b[c] += error[0, i] * row[c]
    for c in range(dim):
        if not math.isfinite(b[c]):
            return math.nan
    return chi2


@compiled
def _add_products(jacobian: Floats, weighted: Floats, weight: float, columns: Ints, H: Floats, b: Floats) -> None:
    _, size, dim = jacobian.shape
    line = np.empty(dim)
    for r in range(dim):
        if columns[r] >= 0:
            b[columns[r]] += weight * weighted[size, r]
            for c in range(dim):
                line[c] = 0.0
            for i in range(size):
                entry = jacobian[0, i, r]
                for c in range(dim if entry != 0.0 else 0):
                    line[c] += entry * weighted[i, c]
            for c in range(dim):
                if columns[c] >= 0:
                    H[columns[r], columns[c]] += weight * line[c]


@compiled
def _add_quadratic(own_H: Floats, own_b: Floats, weight: float, columns: Ints, H: Floats, b: Floats) -> None:
    for r in range(len(columns)):
        if columns[r] >= 0:
            b[columns[r]] += weight * own_b[r]
            for c in range(len(columns)):
                if columns[c] >= 0:
                    H[columns[r], columns[c]] += weight * own_H[r, c]
