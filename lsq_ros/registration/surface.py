"""Points with the local shape of the surface that they sample."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper

# A symmetric 3×3 matrix as (xx, xy, xz, yy, yz, zz).
Symmetric = tuple[float, float, float, float, float, float]
_UPPER = np.triu_indices(3)
# Plane-to-plane takes a surface to be this many times as middle as it is thick.
_FLATNESS = 30.0
# The neighbours that fit a plane, and a line. With fewer, noisy normals make a bare corridor seem to have features.
_NEIGHBOURS = 14
_NEIGHBOURS_ON_LINE = 7


@dataclass(frozen=True, eq=False)
class Surface:
    """(n, 3) points and unit normals, the variance of a match along each normal, and (n, 6) `Symmetric` spreads.

    All are C-contiguous float64. In a planar problem z is 0, and a normal is that of a line.
    """

    points: Floats
    normals: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    variances: Floats = field(default_factory=lambda: np.zeros(0))
    spreads: Floats = field(default_factory=lambda: np.zeros((0, 6)))

    @classmethod
    def empty(cls, count: int) -> "Surface":
        """Arrays for a compiled function to fill."""
        return cls(np.zeros((count, 3)), np.zeros((count, 3)), np.ones(count), np.zeros((count, 6)))

    def __len__(self) -> int:
        return len(self.points)


def discs(normals: Floats) -> Floats:
    """`Symmetric` covariances that are flat along the normals. Two that are parallel sum to 1 along them."""
    outer = normals[:, _UPPER[0]] * normals[:, _UPPER[1]]
    return np.ascontiguousarray(0.5 * (_FLATNESS**2 * (np.eye(3)[_UPPER] - outer) + outer))


def estimate_surface(points: Floats, noise: float, planar: bool = False, on_means: bool = False) -> Surface:
    """Fits a plane to the nearest neighbours of each of (n, 3) points. `noise` is the least sigma, in metres.

    With `on_means` the points move to their neighbours' mean, which makes each one the Gaussian that NDT needs.
    """
    from scipy.spatial import cKDTree

    points = np.require(points, np.float64, ["C", "W"])
    count = min(_NEIGHBOURS_ON_LINE if planar else _NEIGHBOURS, len(points))
    neighbours = cKDTree(points, balanced_tree=False).query(points, count)[1].reshape(len(points), count)
    return fit_surface(points, neighbours, noise, planar, on_means)


def fit_surface(points: Floats, neighbours: Ints, noise: float, planar: bool, on_means: bool) -> Surface:
    """As `estimate_surface`, given a row of neighbours' indices for each point."""
    fit = Surface.empty(len(points))
    _fit_neighbours(points, neighbours, float(noise), planar, fit.points, fit.normals, fit.variances, fit.spreads)
    return fit if on_means else replace(fit, points=points)


@compiled
def _fit_neighbours(
    points: Floats,
    neighbours: Ints,
    noise: float,
    planar: bool,
    means: Floats,
    normals: Floats,
    variances: Floats,
    spreads: Floats,
) -> None:
    share = 1.0 / neighbours.shape[1]
    for row in range(len(neighbours)):
        mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
        for other in neighbours[row]:
            x, y, z = (
                points[other, 0] - points[row, 0],
                points[other, 1] - points[row, 1],
                points[other, 2] - points[row, 2],
            )
            mx, my, mz = mx + share * x, my + share * y, mz + share * z
            xx, xy, xz = xx + share * x * x, xy + share * x * y, xz + share * x * z
            yy, yz, zz = yy + share * y * y, yz + share * y * z, zz + share * z * z
        spread = (xx - mx * mx, xy - mx * my, xz - mx * mz, yy - my * my, yz - my * mz, zz - mz * mz)
        normals[row, 0], normals[row, 1], normals[row, 2], thickness, _ = fit_plane(spread, planar)
        means[row, 0], means[row, 1], means[row, 2] = points[row, 0] + mx, points[row, 1] + my, points[row, 2] + mz
        variances[row] = 2.0 * thickness + noise * noise  # Both points of a match are noisy.
        for column in range(6):
            spreads[row, column] = spread[column]


@compiled_helper
def fit_plane(spread: Symmetric, planar: bool) -> tuple[float, float, float, float, float]:
    """The unit normal of a spread of points, then their variance along it and along the next thinnest axis."""
    xx, xy, xz, yy, yz, zz = spread
    if planar:
        radius = math.sqrt(0.25 * (xx - yy) * (xx - yy) + xy * xy)
        smallest = 0.5 * (xx + yy) - radius
        middle = 0.5 * (xx + yy) + radius
        x, y, z = (xy, smallest - xx, 0.0) if xx > yy else (smallest - yy, xy, 0.0)
    else:
        trace = xx + yy + zz
        minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
        determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        # From zero, Newton's method climbs the characteristic polynomial to its smallest root.
        smallest = 0.0
        for _ in range(16):
            step = (determinant - smallest * (minors - smallest * (trace - smallest))) / (
                minors - smallest * (2 * trace - 3 * smallest)
            )
            if not 1e-3 * smallest < step < trace:
                break
            smallest += step
        half = 0.5 * (trace - smallest)
        middle = half - math.sqrt(max(half * half - minors + 2 * half * smallest, 0.0))
        # Every column of the adjugate of (spread - smallest I) is a multiple of the normal; take the longest.
        xx, yy, zz = xx - smallest, yy - smallest, zz - smallest
        ax, ay, az = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        axy, axz, ayz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
        x, y, z = (ax, axy, axz) if ax > max(ay, az) else (axy, ay, ayz) if ay > az else (axz, ayz, az)
    length = math.sqrt(x * x + y * y + z * z)
    if not length > 0.0:
        return 1.0, 0.0, 0.0, max(middle, 0.0), 0.0
    return x / length, y / length, z / length, max(smallest, 0.0), middle
