"""Multilateration: placing a beacon from its ranges alone, some of which may be wrong."""

import numpy as np

from lsq_ros.support.arrays import Floats

# Random subsets of a beacon's ranges that each give a candidate. With a third of the ranges wrong, all subsets of
# five hold a wrong one less than once in ten thousand times.
_SUBSETS = 64
# Candidates are scored on at most this many ranges, evenly spread, which bounds the work for a beacon.
_MAX_SCORED_RANGES = 500
# The sensor's positions count as flat along an axis whose spread is below this share of the widest.
_MIN_SPREAD_RATIO = 1e-6


def multilaterate(origins: Floats, ranges: Floats, hint: Floats) -> Floats:
    """The point (axes,) that best fits `ranges` (n,) from the sensor's positions `origins` (n, axes), in metres.

    Positions along one line, or in space on one plane, fit a point and its mirror image equally: the one on the side
    of `hint` (axes,) is taken.
    """
    count, axes = origins.shape
    subsets = [np.arange(count)]
    if count > axes + 2:
        subsets += list(np.random.default_rng(0).integers(count, size=(_SUBSETS, axes + 2)))
    candidates = np.vstack([_intersections(origins[subset], ranges[subset], hint) for subset in subsets])
    scored = slice(None, None, 1 + count // _MAX_SCORED_RANGES)
    residuals = np.abs(np.linalg.norm(candidates[:, None] - origins[scored], axis=2) - ranges[scored])
    # A Cauchy loss, as wide as the best candidate's typical residual but well above rounding.
    width = max(np.median(residuals, axis=1).min(), 1e-6 * np.abs(ranges).max(), 1e-100)
    costs = np.log1p((residuals / width) ** 2).sum(axis=1)
    tied = candidates[costs <= costs.min() * (1 + 1e-6) + 1e-6]
    return tied[np.linalg.norm(tied - hint, axis=1).argmin()]


def _intersections(origins: Floats, ranges: Floats, hint: Floats) -> list[Floats]:
    """Where the spheres meet. Differences of |p - origin|² = range² are linear in p.

    They say least along the thinnest axis of the origins. So there are also two candidates that take that coordinate
    from the mean of the equations instead, one on each side.
    """
    centre = origins.mean(axis=0)
    offsets = origins - centre
    variances, basis = np.linalg.eigh(offsets.T @ offsets)
    excess = ranges**2 - (offsets**2).sum(axis=1)  # |p|² - 2 p·offset, about the centre.
    flat = variances <= _MIN_SPREAD_RATIO**2 * variances[-1] + 1e-200
    linear = -0.5 * (excess - excess.mean()) @ offsets @ basis / np.where(flat, np.inf, variances)
    open_axes = flat.copy()
    open_axes[0] = True
    known = np.where(open_axes, 0.0, linear)
    side = np.where(open_axes, (hint - centre) @ basis, 0.0)
    side = side / np.linalg.norm(side) if side.any() else np.eye(len(side))[0]
    height = np.sqrt(max(excess.mean() - known @ known, 0.0))
    return [centre + basis @ each for each in (known + height * side, known - height * side, linear)]
