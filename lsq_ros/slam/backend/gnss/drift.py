"""Tests whether odometry drifts more than its covariances admit, which would keep the graph away from the fixes."""

import numpy as np
from scipy.special import chdtri

from lsq_ros.support.arrays import Floats

# The random walks that are tried in turn, in metres after one metre. The last covers a drift of about 2%.
DRIFT_LEVELS = (0.004, 0.012, 0.035, 0.1)
# The fixes in a block, how many of the newest blocks are tested, and the chance of a false alarm.
# Short blocks react quickly, and must be surer because each test is of fresh noise. Long ones see a small offset.
_BLOCKS = ((10, 3, 1e-8), (40, 10, 1e-4))
TESTED_FIXES = max(size * count for size, count, _ in _BLOCKS)
# A residual counts as at most this many sigmas, so that no single fix decides.
_MAX_SIGMAS = 3.0
# Only horizontal jumps are rejected earlier. An altitude this far off has jumped, and says nothing of drift.
_ALTITUDE_JUMP_SIGMAS = 6.0


def are_offset(residuals: Floats) -> bool:
    """Whether (n, 2 or 3) residuals, in sigmas and in order of time, stay to one side: a chi2 test on block means."""
    residuals = np.where((np.arange(residuals.shape[1]) == 2) & (abs(residuals) > _ALTITUDE_JUMP_SIGMAS), 0, residuals)
    residuals = residuals.clip(-_MAX_SIGMAS, _MAX_SIGMAS)
    for size, most, false_alarm in _BLOCKS:
        if count := min(len(residuals) // size, most):
            means = residuals[-count * size :].reshape(count, size, -1).mean(axis=1)
            if size * np.square(means).sum() > chdtri(means.size, false_alarm):
                return True
    return False
