"""The compiled loops of the registration factors.

A match gives rows [∂e/∂translation, ∂e/∂rotation, e], whitened and scaled by the root of their robust
weight, so that rowsᵀ rows holds H and b. Each function returns (cost, chi2, inliers).
"""

import math

import numpy as np

from lsq_ros.geometry.se3_matrix import Vector, transform_point, unrotate_vector
from lsq_ros.solver.optimize.robust_kernels import robustify
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper

Totals = tuple[float, float, int]


@compiled_helper
def _write_row(rows: Floats, row: int, T: Floats, point: Vector, direction: Vector, error: float, scale: float) -> None:
    x, y, z = point
    a, b, c = unrotate_vector(T, scale * direction[0], scale * direction[1], scale * direction[2])
    rows[row, 0], rows[row, 1], rows[row, 2] = a, b, c
    rows[row, 3], rows[row, 4], rows[row, 5] = y * c - z * b, z * a - x * c, x * b - y * a
    rows[row, 6] = scale * error


@compiled
def plane_rows(
    T: Floats,
    fixed: Floats,
    normals: Floats,
    variances: Floats,
    moving: Floats,
    pairs: Ints,
    extra_sigma: float,
    code: int,
    width: float,
    rows: Floats,
) -> Totals:
    """One row a match: the distance of the moving point from the fixed one's plane."""
    total_cost = total_chi2 = 0.0
    inliers = 0
    for row in range(len(pairs)):
        i, j = pairs[row, 0], pairs[row, 1]
        point = (moving[j, 0], moving[j, 1], moving[j, 2])
        normal = (normals[i, 0], normals[i, 1], normals[i, 2])
        x, y, z = transform_point(T, point[0], point[1], point[2])
        error = normal[0] * (x - fixed[i, 0]) + normal[1] * (y - fixed[i, 1]) + normal[2] * (z - fixed[i, 2])
        information = 1.0 / (variances[i] + extra_sigma * extra_sigma)
        chi2 = information * error * error
        cost, weight = robustify(code, width, chi2)
        _write_row(rows, row, T, point, normal, error, math.sqrt(weight * information))
        total_cost = total_cost + cost
        total_chi2 = total_chi2 + chi2
        inliers = inliers + (chi2 <= width * width)
    return total_cost, total_chi2, inliers


@compiled
def gaussian_rows(
    T: Floats,
    fixed: Floats,
    moving: Floats,
    pairs: Ints,
    covariances: Floats,
    score: bool,
    code: int,
    width: float,
    rows: Floats,
) -> Totals:
    """Three rows a match: the offset between its points, whitened by its `Symmetric` covariance.

    With `score`, the cost is NDT's Gaussian score in place of the robust kernel.
    """
    total_cost = total_chi2 = 0.0
    inliers = 0
    for row in range(len(pairs)):
        i, j = pairs[row, 0], pairs[row, 1]
        point = (moving[j, 0], moving[j, 1], moving[j, 2])
        x, y, z = transform_point(T, point[0], point[1], point[2])
        x, y, z = x - fixed[i, 0], y - fixed[i, 1], z - fixed[i, 2]
        # The rows of the inverse of the Cholesky factor.
        a = 1.0 / math.sqrt(covariances[row, 0])
        yx, zx = covariances[row, 1] * a, covariances[row, 2] * a
        b = 1.0 / math.sqrt(covariances[row, 3] - yx * yx)
        zy = (covariances[row, 4] - zx * yx) * b
        c = 1.0 / math.sqrt(covariances[row, 5] - zx * zx - zy * zy)
        directions = ((a, 0.0, 0.0), (-yx * a * b, b, 0.0), ((zy * yx * b - zx) * a * c, -zy * b * c, c))
        errors = (a * x, directions[1][0] * x + b * y, directions[2][0] * x + directions[2][1] * y + c * z)
        chi2 = errors[0] * errors[0] + errors[1] * errors[1] + errors[2] * errors[2]
        if score:
            weight = math.exp(-chi2 / (width * width))
            cost = width * width * (1.0 - weight)
        else:
            cost, weight = robustify(code, width, chi2)
        for axis in range(3):
            _write_row(rows, 3 * row + axis, T, point, directions[axis], errors[axis], math.sqrt(weight))
        total_cost = total_cost + cost
        total_chi2 = total_chi2 + chi2
        inliers = inliers + (chi2 <= width * width)
    return total_cost, total_chi2, inliers


@compiled
def point_moments(
    T: Floats,
    fixed: Floats,
    moving: Floats,
    pairs: Ints,
    information: float,
    code: int,
    width: float,
    block: Floats,
    moments: Floats,
) -> Totals:
    """Adds to `moments`, unless it is empty, the weighted 4×7 sum of (p, 1)ᵀ (p, 1, e) that gives point-to-point's
    H and b. Matches pass through `block`, whose rows are (p, 1, e, weight), so that the sums vectorise.
    """
    x, y, z, u, v, w, weights = block[0], block[1], block[2], block[4], block[5], block[6], block[7]
    r00, r01, r02, tx = T[0, 0], T[0, 1], T[0, 2], T[0, 3]
    r10, r11, r12, ty = T[1, 0], T[1, 1], T[1, 2], T[1, 3]
    r20, r21, r22, tz = T[2, 0], T[2, 1], T[2, 2], T[2, 3]
    total_cost = total_chi2 = 0.0
    inliers = 0
    for start in range(0, len(pairs), len(x)):
        some = pairs[start : start + len(x)]
        for k in range(len(some)):
            i, j = np.uint32(some[k, 0]), np.uint32(some[k, 1])  # Unsigned indices need no wrap-around.
            a, b, c = moving[j, 0], moving[j, 1], moving[j, 2]
            x[k] = a
            y[k] = b
            z[k] = c
            u[k] = r00 * a + r01 * b + r02 * c + tx - fixed[i, 0]
            v[k] = r10 * a + r11 * b + r12 * c + ty - fixed[i, 1]
            w[k] = r20 * a + r21 * b + r22 * c + tz - fixed[i, 2]
        for k in range(len(some)):
            chi2 = information * (u[k] * u[k] + v[k] * v[k] + w[k] * w[k])
            weights[k] = chi2 if code else 1.0
            total_chi2 = total_chi2 + chi2
            inliers = inliers + (chi2 <= width * width)
        for k in range(len(some) if code else 0):
            cost, weights[k] = robustify(code, width, weights[k])
            total_cost += cost
        for row in range(len(moments)):
            factors = block[row]
            sx = sy = sz = s1 = su = sv = sw = 0.0
            for k in range(len(some)):
                a = weights[k] * factors[k]
                sx, sy, sz, s1 = sx + a * x[k], sy + a * y[k], sz + a * z[k], s1 + a
                su, sv, sw = su + a * u[k], sv + a * v[k], sw + a * w[k]
            for column, total in enumerate((sx, sy, sz, s1, su, sv, sw)):
                moments[row, column] += information * total
    return (total_cost, total_chi2, inliers) if code else (total_chi2, total_chi2, len(pairs))
