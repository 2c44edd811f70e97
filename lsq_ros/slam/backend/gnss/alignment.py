"""Finds a trajectory's heading and position on the Earth from its motion."""

import numpy as np

from lsq_ros.slam.backend.graph.spaces import fit_rigidly
from lsq_ros.support.arrays import Bools, Floats, Ints

# The heading must be known to this sigma, in radians, before the map moves. The solver refines it from there.
_MAX_HEADING_SIGMA = 0.05
# Fewer fixes could not outvote a false one.
_MIN_INLIERS = 5
# A fix this many sigmas from the fit is an outlier.
_INLIER_SIGMAS = 4.0
# The odometry's own error is allowed for, as this share of the distance from the middle of the stretch.
_DRIFT_SHARE = 0.03
# With a third of the fixes false, this many pairs all fail once in 10^8 times.
_RANSAC_PAIRS = 32


def align_to_fixes(estimated: Floats, measured: Floats, sigmas: Floats) -> Floats | None:
    """The 4×4 turn about z and shift that put (n, 3) positions on their fixes, by RANSAC; None if too uncertain.

    `sigmas` are the fixes' horizontal standard deviations in metres.
    """
    if len(estimated) < _MIN_INLIERS or _heading_sigma(estimated, sigmas) > _MAX_HEADING_SIGMA:
        return None
    distances = np.linalg.norm(estimated[:, :2] - estimated[:, :2].mean(axis=0), axis=1)
    tolerances = _INLIER_SIGMAS * np.hypot(sigmas, _DRIFT_SHARE * distances)

    def inliers_of(rows: Ints | Bools) -> Bools:
        T = fit_rigidly(estimated[rows], measured[rows], upright=True)
        return np.linalg.norm((estimated @ T[:3, :3].T + T[:3, 3] - measured)[:, :2], axis=1) < tolerances

    pairs = np.random.default_rng(len(estimated)).integers(len(estimated), size=(_RANSAC_PAIRS, 2))
    inliers = max(map(inliers_of, pairs), key=np.count_nonzero)
    if inliers.any():
        inliers = inliers_of(inliers)
    if inliers.sum() < max(_MIN_INLIERS, len(inliers) / 2):
        return None
    # Both tracks must be long enough: a frozen receiver fits any short stretch.
    if max(_heading_sigma(track[inliers], sigmas[inliers]) for track in (estimated, measured)) > _MAX_HEADING_SIGMA:
        return None
    T = fit_rigidly(estimated[inliers], measured[inliers], upright=True)
    T[2, 3] = np.median((measured - estimated)[inliers, 2])
    return T


def _heading_sigma(positions: Floats, sigmas: Floats) -> float:
    """The standard deviation of a heading fitted to these positions, from its Fisher information."""
    weights = sigmas**-2.0
    centred = positions[:, :2] - np.average(positions[:, :2], axis=0, weights=weights)
    return float(max(weights @ np.square(centred).sum(axis=1), 1e-12) ** -0.5)
