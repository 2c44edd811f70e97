"""Many factors on the same variables, stored once: the dense half of the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsq_ros.solver.model.factor import Factor, chi2_of, quadratic_of
from lsq_ros.solver.model.products import plain
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.support.arrays import Floats, Ints

# Pairs evaluated at a time, so that their derivatives stay in the cache.
_PAIRS_PER_CHUNK = 4096


class Quadratic(NamedTuple):
    """Sums over the valid pairs: robust cost, chi2, their number, those within the kernel's width, H and b."""

    cost: float
    chi2: float
    count: int  # type: ignore[assignment]
    inliers: int
    H: Floats
    b: Floats


class CorrespondenceFactor(Factor):
    """One factor for each row (index in `fixed`, index in `moving`) of `pairs`.

    Write `error`, `linearize` or `quadratic` as for any `Factor`, with the paired rows of `fixed` and
    `moving` in place of the measurement; or, for speed, override `accumulate`. Before each iteration,
    `finder(factor, *values)` gives new pairs. With neither pairs nor finder, rows pair up in order.
    """

    # One matrix for all pairs; None is the identity.
    information: Floats | None = None

    def __init__(
        self, fixed: Any, moving: Any, pairs: Ints | None = None, finder: Callable[..., Ints] | None = None
    ) -> None:
        self.fixed = fixed
        self.moving = moving
        self.finder = finder
        if pairs is None:
            count = 0 if finder or fixed is None or moving is None else min(len(fixed), len(moving))
            pairs = np.arange(count, dtype=np.int32).repeat(2).reshape(-1, 2)
        self.pairs = pairs

    def associate(self, *values: Floats) -> None:
        """Finds the pairs at the variables' current values."""
        if self.finder is not None:
            self.pairs = self.finder(self, *values)

    def reevaluate(self, values: tuple[Floats, ...], kernel: Kernel) -> Quadratic:
        """The sums of the last `accumulate`, without H and b, at other values. Override it if that pass tells them."""
        return self.accumulate(values, kernel, False)

    def accumulate(self, values: tuple[Floats, ...], kernel: Kernel, derivatives: bool) -> Quadratic:
        """Sums all pairs. H and b are read only if `derivatives` is true."""
        information = np.empty((1, 0, 0)) if self.information is None else self.information[None]
        H = np.zeros((self.dim, self.dim))
        b = np.zeros(self.dim)
        cost = 0.0
        total = 0.0
        count = 0
        inliers = 0
        for start in range(0, len(self.pairs), _PAIRS_PER_CHUNK):
            pairs = self.pairs[start : start + _PAIRS_PER_CHUNK]
            size = len(pairs)
            arguments = [np.tile(value, (size, 1)) for value in values]
            arguments += [plain(self.fixed[pairs[:, 0]]), plain(self.moving[pairs[:, 1]])]
            if derivatives:
                chi2, each_H, each_b = quadratic_of(self, information, *arguments)
            else:
                chi2 = chi2_of(self, information, *arguments)
            costs, weights = kernel.costs_and_weights(plain(chi2))
            valid = np.isfinite(chi2)
            if derivatives:
                used = slice(None) if valid.all() else valid
                H += np.tensordot(weights[used], each_H[used], 1)
                b += weights[used] @ each_b[used]
            cost += costs[valid].sum()
            total += chi2[valid].sum()
            count += int(valid.sum())
            inliers += int((valid & (chi2 <= kernel.max_inlier_chi2)).sum())
        return Quadratic(float(cost), float(total), count, inliers, H, b)
