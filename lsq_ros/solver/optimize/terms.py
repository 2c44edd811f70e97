"""The summands of a problem's cost: runs of ordinary factors, and correspondence-driven factors."""

import math
from typing import NamedTuple

import numpy as np

from lsq_ros.solver.linear.assembly import UNROLLED_SHAPES, add_linearizations
from lsq_ros.solver.linear.block_matrix import BlockMatrix, add_quadratics
from lsq_ros.solver.model.batch import Selection
from lsq_ros.solver.model.correspondences import CorrespondenceFactor
from lsq_ros.solver.model.products import is_well_scaled, normal_equations, plain, weighted_squares
from lsq_ros.solver.optimize.robust_kernels import NONE, Kernel, robustify_all
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.jit import compiled


class Totals(NamedTuple):
    """Sums over valid factors: robust cost, chi2, their number, and those within their kernel's width."""

    cost: float = 0.0
    chi2: float = 0.0
    factors: int = 0
    inliers: int = 0

    def plus(self, other: "Totals") -> "Totals":
        """The sums over both sets of factors."""
        return Totals(self[0] + other[0], self[1] + other[1], self[2] + other[2], self[3] + other[3])

    @staticmethod
    def sum(parts: "list[Totals]") -> "Totals":
        """The sums over several sets of factors."""
        return parts[0] if len(parts) == 1 else Totals(*map(sum, zip(*parts, strict=True)))


def charged_for_lost_pairs(totals: Totals, linearized: Totals) -> Totals:
    """Adds the mean cost for each pair that has become invalid, so that a step gains nothing by losing pairs."""
    if totals.factors >= linearized.factors:
        return totals
    return totals._replace(cost=totals.cost + linearized.cost * (1 - totals.factors / linearized.factors))


class Term:
    """A run of one batch's factors, with the blocks of H that they add to."""

    def __init__(self, selection: Selection, blocks: Ints, places: Ints) -> None:
        self.factor = selection.batch.factor
        self._selection = selection
        self._blocks = blocks
        self._places = places
        self._dims = np.array([kind.dim for kind in self.factor.variables])
        self._costs = np.zeros(len(blocks))
        self._weights = np.zeros(len(blocks))
        self._chi2: Floats = np.zeros(len(blocks))
        self.all_valid = True

    def prepare(self, numbers: Floats, policy: Kernel, associate: bool) -> None:
        """Settles what stays the same through an iteration."""
        self._kernels = self._selection.kernels(policy)
        self._own_kernels = self._selection.own_kernels(policy)

    def linearize(self, numbers: Floats, matrix: BlockMatrix, gradient: Floats, inliers_only: bool) -> Totals:
        """Adds to H and b: weighted by the kernels, or else at full weight all that a kernel does not reject."""
        if hasattr(self.factor, "quadratic"):
            return self._add(*self._selection.quadratic(numbers), matrix, gradient, inliers_only)
        error, jacobian, information = linearized = self._selection.linearization(numbers)
        # Where a Jacobian is not finite, each factor's own H shows which are invalid.
        if (error.shape[1], *self._dims.tolist()) not in UNROLLED_SHAPES or not is_well_scaled(jacobian):
            return self._add(*normal_equations(*linearized), matrix, gradient, inliers_only)
        totals = self._weigh(weighted_squares(error, information), inliers_only)
        add_linearizations(matrix, gradient, self._blocks, self._places, self._dims, self._weights, *linearized)
        return totals

    def linearize_at_first_estimates(
        self,
        numbers: Floats,
        first_estimates: Floats,
        matrix: BlockMatrix,
        gradient: Floats,
        gradient_error: Floats,
        inliers_only: bool,
    ) -> Totals:
        """As `linearize`, with the Jacobians taken at `first_estimates`. What that changes in b is `gradient_error`."""
        chi2, H, b, exact_b = self._selection.quadratic_at_first_estimates(numbers, first_estimates)
        totals = self._add(chi2, H, b, matrix, gradient, inliers_only)
        self._add_to_gradient(H, b - exact_b, matrix, gradient_error)
        return totals

    def add_gradient_with_errors_at(
        self, moved: Floats, numbers: Floats, matrix: BlockMatrix, gradient: Floats
    ) -> None:
        """Adds JᵀΩe, with J and the weights of the linearisation at `numbers`, and the errors at `moved`."""
        self._add_to_gradient(*self._selection.gradient_with_errors_at(moved, numbers), matrix, gradient)

    def _add_to_gradient(self, H: Floats, b: Floats, matrix: BlockMatrix, gradient: Floats) -> None:
        nowhere = np.full_like(self._places, -1)
        add_quadratics(matrix, gradient, self._blocks, nowhere, self._dims, self._weights, H, b)

    def _robustify(self, chi2: Floats, costs: Floats, weights: Floats) -> None:
        robustify_all(chi2, *self._kernels, costs, weights)
        for kernel, rows in self._own_kernels:
            costs[rows], weights[rows] = kernel.costs_and_weights(chi2[rows])

    def _add(
        self, chi2: Floats, H: Floats, b: Floats, matrix: BlockMatrix, gradient: Floats, inliers_only: bool
    ) -> Totals:
        totals = self._weigh(chi2, inliers_only)
        add_quadratics(matrix, gradient, self._blocks, self._places, self._dims, self._weights, H, b)
        return totals

    def _weigh(self, chi2: Floats, inliers_only: bool) -> Totals:
        """Sets the costs and weights of a linearisation."""
        weights = self._weights
        self._robustify(chi2, self._costs, weights)
        if inliers_only:
            codes, widths = self._kernels
            weights[:] = np.isfinite(chi2) & ((codes == NONE) | (chi2 <= widths * widths))
        self._chi2 = chi2
        totals = Totals(*_total(chi2, self._costs, *self._kernels, chi2, self._costs))
        self.all_valid = totals.factors == len(chi2)
        return totals

    def validity(self) -> tuple[Ints, Ints, Bools]:
        """The factors' ids, their variables, and whether each was valid at the last linearisation."""
        table = self._selection.batch.table
        rows = self._selection.rows
        return table.ids[rows], table.variables[rows], np.isfinite(self._chi2)

    def evaluate(self, numbers: Floats) -> Totals:
        """The totals at other values than those last linearised at.

        If an inlier has become invalid the cost is infinite, so the step is refused. An outlier that has keeps its
        cost, and a factor that has become valid has none yet.
        """
        chi2 = self._selection.chi2(numbers)
        costs = np.empty(len(chi2))
        self._robustify(chi2, costs, np.empty(len(chi2)))
        return Totals(*_total(chi2, costs, *self._kernels, self._chi2, self._costs))


class CorrespondenceTerm(Term):
    """A correspondence-driven factor."""

    factor: CorrespondenceFactor
    _linearized = Totals()

    def __init__(self, selection: Selection, blocks: Ints, places: Ints) -> None:
        super().__init__(selection, blocks, places)
        starts = selection.places[:, 0].tolist()
        self._runs = [
            slice(start, start + kind.size) for start, kind in zip(starts, self.factor.variables, strict=True)
        ]
        self._weights[:] = 1.0

    def prepare(self, numbers: Floats, policy: Kernel, associate: bool) -> None:
        self._kernel = self._selection.batch.kernel_of(0) or policy
        if associate:
            self.factor.associate(*self._values(numbers))

    def linearize(self, numbers: Floats, matrix: BlockMatrix, gradient: Floats, inliers_only: bool) -> Totals:
        robust = self._kernel
        if inliers_only and robust.max_inlier_chi2 < math.inf:
            robust = Kernel("saturated", robust.width)
        sums = self.factor.accumulate(self._values(numbers), robust, True)
        dim = self._selection.batch.dim
        H = plain(sums.H).reshape(1, dim, dim)
        b = plain(sums.b).reshape(1, dim)
        add_quadratics(matrix, gradient, self._blocks, self._places, self._dims, self._weights, H, b)
        self._linearized = Totals(*sums[:4])
        self.all_valid = sums.count > 0
        self._chi2[0] = 0.0 if self.all_valid else math.nan
        return self._linearized

    def evaluate(self, numbers: Floats) -> Totals:
        totals = Totals(*self.factor.reevaluate(self._values(numbers), self._kernel)[:4])
        return charged_for_lost_pairs(totals, self._linearized)

    def _values(self, numbers: Floats) -> tuple[Floats, ...]:
        return tuple([numbers[run].copy() for run in self._runs])


@compiled
def _total(
    chi2: Floats, costs: Floats, codes: Ints, widths: Floats, linearized_chi2: Floats, linearized_costs: Floats
) -> tuple[float, float, int, int]:
    cost = 0.0
    total = 0.0
    valid = 0
    inliers = 0
    for row in range(len(chi2)):
        limit = math.inf if codes[row] == NONE else widths[row] * widths[row]
        was_valid = math.isfinite(linearized_chi2[row])
        if math.isfinite(chi2[row]):
            cost += costs[row] if was_valid else 0.0
            total += chi2[row]
            valid += 1
            inliers += chi2[row] <= limit
        elif was_valid:
            cost += math.inf if linearized_chi2[row] <= limit else linearized_costs[row]
    return cost, total, valid, inliers
