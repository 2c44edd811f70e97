"""The summands of a problem's cost: runs of ordinary factors, and correspondence-driven factors."""

import math
from typing import NamedTuple

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix, add_quadratics
from lsq_ros.solver.model.batch import Selection
from lsq_ros.solver.model.correspondences import CorrespondenceFactor
from lsq_ros.solver.model.products import plain
from lsq_ros.solver.optimize.robust_kernels import BY_POLICY, KERNEL_NAMES, NONE, Kernel, robustify, robustify_all
from lsq_ros.support.arrays import Floats, Ints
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

    def prepare(self, numbers: Floats, policy: Kernel, associate: bool) -> None:
        """Settles what stays the same through an iteration."""
        self._kernels = self._selection.kernels(policy)

    def linearize(self, numbers: Floats, matrix: BlockMatrix, gradient: Floats, inliers_only: bool) -> Totals:
        """Adds to H and b: weighted by the kernels, or else at full weight all that a kernel does not reject."""
        return self._add(*self._selection.quadratic(numbers), matrix, gradient, inliers_only)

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
        nowhere = np.full_like(self._places, -1)
        add_quadratics(matrix, gradient_error, self._blocks, nowhere, self._dims, self._weights, H, b - exact_b)
        return totals

    def _add(
        self, chi2: Floats, H: Floats, b: Floats, matrix: BlockMatrix, gradient: Floats, inliers_only: bool
    ) -> Totals:
        weights = self._weights
        robustify_all(chi2, *self._kernels, self._costs, weights)
        if inliers_only:
            codes, widths = self._kernels
            weights[:] = np.isfinite(chi2) & ((codes == NONE) | (chi2 <= widths * widths))
        add_quadratics(matrix, gradient, self._blocks, self._places, self._dims, weights, H, b)
        return Totals(*_total(chi2, *self._kernels, self._costs))

    def evaluate(self, numbers: Floats) -> Totals:
        """The totals at other values than those last linearised at."""
        return Totals(*_total(self._selection.chi2(numbers), *self._kernels, self._costs))


class CorrespondenceTerm(Term):
    """A correspondence-driven factor."""

    factor: CorrespondenceFactor
    _linearized = Totals()

    def prepare(self, numbers: Floats, policy: Kernel, associate: bool) -> None:
        table = self._selection.batch.table
        code = table.kernel_codes[0]
        self._kernel = policy if code == BY_POLICY else Kernel(KERNEL_NAMES[code], table.kernel_widths[0])
        if associate:
            self.factor.associate(*self._values(numbers))

    def linearize(self, numbers: Floats, matrix: BlockMatrix, gradient: Floats, inliers_only: bool) -> Totals:
        robust = self._kernel
        if inliers_only and robust.name != "none":
            robust = Kernel("saturated", robust.width)
        sums = self.factor.accumulate(self._values(numbers), robust, True)
        dim = self.factor.dim
        H = plain(sums.H).reshape(1, dim, dim)
        b = plain(sums.b).reshape(1, dim)
        add_quadratics(matrix, gradient, self._blocks, self._places, self._dims, np.ones(1), H, b)
        self._linearized = Totals(*sums[:4])
        return self._linearized

    def evaluate(self, numbers: Floats) -> Totals:
        totals = Totals(*self.factor.accumulate(self._values(numbers), self._kernel, False)[:4])
        return charged_for_lost_pairs(totals, self._linearized)

    def _values(self, numbers: Floats) -> tuple[Floats, ...]:
        places = self._selection.places[:, 0].tolist()
        return tuple(
            numbers[place : place + kind.size].copy() for place, kind in zip(places, self.factor.variables, strict=True)
        )


@compiled
def _total(chi2: Floats, codes: Ints, widths: Floats, linearized_costs: Floats) -> tuple[float, float, int, int]:
    """A factor that turns invalid keeps its cost, and one that turns valid has none yet: steps are judged fairly."""
    cost = 0.0
    total = 0.0
    valid = 0
    inliers = 0
    for row in range(len(chi2)):
        was_valid = not math.isnan(linearized_costs[row])
        if math.isfinite(chi2[row]):
            cost += robustify(codes[row], widths[row], chi2[row])[0] if was_valid else 0.0
            total = total + chi2[row]
            valid = valid + 1
            inliers += codes[row] == NONE or chi2[row] <= widths[row] * widths[row]
        elif was_valid:
            cost += linearized_costs[row]
    return cost, total, valid, inliers
