"""Robust kernels: costs that grow more slowly than chi2, so that outliers pull less."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import get_args

import numpy as np

from lsq_ros.config.solver import KernelName
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled, inlined

KERNEL_NAMES: tuple[KernelName, ...] = get_args(KernelName)
NONE, HUBER, CAUCHY, GEMAN_MCCLURE, TUKEY, SATURATED, DCS = range(7)
# In a factor's own slot: use the solver's policy.
BY_POLICY = -1


@dataclass(frozen=True)
class Kernel:
    """A robust cost. `width` is the error, in standard deviations, at which it starts to give way.

    For a kernel of your own, subclass this and define `rho`; its `name` is not used.
    """

    name: KernelName = "none"
    width: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in KERNEL_NAMES:
            raise InputError(f"unknown kernel {self.name!r}: choose from {', '.join(KERNEL_NAMES)}")
        if not 0 < self.width < math.inf:
            raise InputError(f"a kernel's width must be positive and finite, not {self.width}")
        object.__setattr__(self, "width", float(self.width))

    def rho(self, ratio: Floats) -> tuple[Floats, Floats]:
        """The cost in units of width², and its derivative, at each chi2 / width². Both start as `ratio` and 1."""
        costs, weights = np.empty((2, len(ratio)))
        robustify_all(
            np.array(ratio, float),
            np.full(len(ratio), KERNEL_NAMES.index(self.name)),
            np.ones(len(ratio)),
            costs,
            weights,
        )
        return costs, weights

    @property
    def is_built_in(self) -> bool:
        """Whether compiled code can evaluate this kernel."""
        return type(self).rho is Kernel.rho

    @property
    def code(self) -> int:
        """The number that `robustify` knows a built-in kernel by."""
        if not self.is_built_in:
            raise InputError(f"this factor sums its pairs in compiled code, which cannot call {type(self).__name__}")
        return KERNEL_NAMES.index(self.name)

    def cost_and_weight(self, chi2: float) -> tuple[float, float]:
        """The cost of one chi2, and the cost's derivative."""
        if not self.is_built_in:
            costs, weights = self.costs_and_weights(np.array([chi2]))
            return float(costs[0]), float(weights[0])
        return (chi2, 1.0) if self.name == "none" else _robustify_one(self.code, self.width, chi2)

    def costs_and_weights(self, chi2: Floats) -> tuple[Floats, Floats]:
        """The same for an array. Where chi2 is not finite, the cost is NaN and the weight 0."""
        costs = np.full(len(chi2), np.nan)
        weights = np.zeros(len(chi2))
        if self.is_built_in:
            robustify_all(chi2, np.full(len(chi2), self.code), np.full(len(chi2), self.width), costs, weights)
            return costs, weights
        valid = np.isfinite(chi2)
        costs[valid], weights[valid] = self.rho(chi2[valid] / self.width**2)
        return costs * self.width**2, weights

    @property
    def max_inlier_chi2(self) -> float:
        """The chi2 beyond which a factor is an outlier."""
        return math.inf if self.name == "none" and self.is_built_in else self.width * self.width


@lru_cache
def built_in_kernel(name: KernelName, width: float) -> Kernel:
    """`Kernel(name, width)`, made once: each iteration asks for the same few."""
    return Kernel(name, width)


@inlined
def robustify(code: int, width: float, chi2: float) -> tuple[float, float]:
    """The cost of a chi2, and the weight of its factor: the cost's derivative."""
    if code == NONE:
        return chi2, 1.0
    limit = width * width
    ratio = chi2 / limit
    if code == CAUCHY:
        return limit * math.log1p(ratio), 1.0 / (1.0 + ratio)
    if code == GEMAN_MCCLURE:
        share = 1.0 / (1.0 + ratio)
        return chi2 * share, share * share
    if code == TUKEY:
        rest = max(1.0 - ratio, 0.0)
        return limit * (1.0 - rest * rest * rest) / 3.0, rest * rest
    if ratio <= 1.0:
        return chi2, 1.0
    if code == HUBER:
        return limit * (2.0 * math.sqrt(ratio) - 1.0), 1.0 / math.sqrt(ratio)
    if code == DCS:
        scale = 2.0 / (1.0 + ratio)
        return limit * (3.0 - 2.0 * scale), scale * scale
    return limit, 0.0


@compiled
def _robustify_one(code: int, width: float, chi2: float) -> tuple[float, float]:
    return robustify(code, width, chi2)


@compiled
def robustify_all(chi2: Floats, codes: Ints, widths: Floats, costs: Floats, weights: Floats) -> None:
    """Fills `costs` and `weights`. An invalid factor, whose chi2 is not finite, costs NaN and weighs 0."""
    for row in range(len(chi2)):
        if math.isfinite(chi2[row]):
            costs[row], weights[row] = robustify(codes[row], widths[row], chi2[row])
        else:
            costs[row] = math.nan
            weights[row] = 0.0
