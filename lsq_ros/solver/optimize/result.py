"""What a solve reports."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from lsq_ros.support.arrays import Floats, Ints, Keys

Outcome = Literal["converged", "max_iterations", "stopped", "failed"]
Termination = Literal[
    "cost_tolerance",
    "step_tolerance",
    "gradient_tolerance",
    "nothing_to_solve",
    "max_iterations",
    "callback",
    "no_step",
    "invalid_factors",
]
OUTCOMES: dict[Termination, Outcome] = {
    "cost_tolerance": "converged",
    "step_tolerance": "converged",
    "gradient_tolerance": "converged",
    "nothing_to_solve": "converged",
    "max_iterations": "max_iterations",
    "callback": "stopped",
    "no_step": "failed",
    "invalid_factors": "failed",
}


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

    `unanchored` has one key for each connected component that nothing ties down, isolated variables included: it was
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
    #: The test that ended the solve.
    termination: Termination | None = None
    #: max |bᵢ| / √(Hᵢᵢ · cost) at the last linearisation. It has no units, and means nothing if the cost is zero.
    gradient_norm: float = 0.0
    #: The ids of the factors that are invalid at the end, and were left out.
    invalid: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def converged(self) -> bool:
        """Whether the finest level reached a minimum."""
        return self.status == "converged"
