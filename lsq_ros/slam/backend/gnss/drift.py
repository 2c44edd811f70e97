"""Tests whether odometry drifts more than its covariances admit, which would keep the graph away from the fixes."""

import numpy as np
from scipy.special import chdtri

from lsq_ros.support.arrays import Floats

# The random walks that are tried in turn, in metres after one metre. The last covers a drift of about 2%.
DRIFT_LEVELS = (0.004, 0.012, 0.035, 0.1)
# The fixes in a block, and the newest blocks that are tested: short ones react quickly, long ones see a small offset.
_BLOCKS = ((10, 3), (40, 10))
TESTED_FIXES = max(size * count for size, count in _BLOCKS)
# The chance that one test fails although the covariances are right.
_FALSE_ALARM = 1e-4
# A residual counts as at most this many sigmas, so that no single fix decides.
_MAX_SIGMAS = 3.0


def are_offset(residuals: Floats) -> bool:
    """Whether (n, axes) residuals, in sigmas and in order of time, stay to one side: a chi2 test on block means."""
    residuals = residuals.clip(-_MAX_SIGMAS, _MAX_SIGMAS)
    for size, most in _BLOCKS:
        if count := min(len(residuals) // size, most):
            means = residuals[-count * size :].reshape(count, size, -1).mean(axis=1)
            if size * np.square(means).sum() > chdtri(means.size, _FALSE_ALARM):
                return True
    return False
