"""What a solve reports."""

from dataclasses import dataclass
from typing import Literal

from lsq_ros.support.arrays import Floats, Keys

Outcome = Literal["converged", "max_iterations", "stopped", "failed"]


@dataclass(frozen=True)
class Iteration:
    """One iteration. `cost` is robust and `chi2` is not; Gauss-Newton gives them from before its step, others after."""

    index: int
    level: int
    cost: float
    chi2: float
    factors: int
    inliers: int
    gain: float
    step_size: float
    damping: float
    trials: int
    seconds: float


@dataclass(frozen=True)
class Result:
    """How a solve ended. Counts are of valid factors, or pairs; inliers are within their kernel's width.

    `unanchored` has one key for each piece that nothing ties down, isolated variables included: it was
    solved about that variable. `hessian` is H of the last iteration, if it has at most 48 rows.
    """

    status: Outcome
    chi2_initial: float
    chi2: float
    cost: float
    factors: int
    inliers: int
    iterations: list[Iteration]
    seconds: float
    unanchored: Keys
    hessian: Floats | None

    @property
    def converged(self) -> bool:
        """Whether the finest level reached a minimum."""
        return self.status == "converged"
