"""The compiled loops of the registration factors.

A match gives rows [∂e/∂translation, ∂e/∂rotation, e], whitened and scaled by the root of their robust
weight, so that rowsᵀ rows holds H and b. Each function returns (cost, chi2, inliers).
"""

import math

from lsq_ros.geometry.se3_matrix import Vector, transform_point, unrotate_vector
from lsq_ros.solver.linear.lanes import Lanes, four_rows, gather, gather_points, lanes, square_roots
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.tiles import LANES
from lsq_ros.solver.optimize.robust_kernels import GEMAN_MCCLURE, NONE, robustify
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper, inlined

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
    """One row a match: the distance of the moving point from the fixed one's plane. Four matches go at a time."""
    total_cost = total_chi2 = 0.0
    inliers = 0
    last = len(pairs) - 1
    for first in range(0, len(pairs), LANES):
        four = four_rows(first, 1, last)
        i = pairs[four[0], 0], pairs[four[1], 0], pairs[four[2], 0], pairs[four[3], 0]
        j = pairs[four[0], 1], pairs[four[1], 1], pairs[four[2], 1], pairs[four[3], 1]
        px, py, pz = gather_points(at(moving, 0), j)
        qx, qy, qz = gather_points(at(fixed, 0), i)
        nx, ny, nz = gather_points(at(normals, 0), i)
        x, y, z = transform_point(T, px, py, pz)
        error = nx * (x - qx) + ny * (y - qy) + nz * (z - qz)
        information = 1.0 / (gather(at(variances, 0), i, 1) + extra_sigma * extra_sigma)
        chi2 = information * error * error
        cost, weight = _robustify_lanes(code, width, chi2)
        scale = square_roots(weight * information)
        a, b, c = unrotate_vector(T, scale * nx, scale * ny, scale * nz)
        columns = a, b, c, py * c - pz * b, pz * a - px * c, px * b - py * a, scale * error
        for lane in range(LANES):
            row = at(rows, 7 * four[lane])
            for column in range(7):
                row[column] = columns[column][lane]
            if first + lane <= last:
                total_cost += cost[lane]
                total_chi2 += chi2[lane]
                inliers += chi2[lane] <= width * width
    return total_cost, total_chi2, inliers


@inlined
def _robustify_lanes(code: int, width: float, chi2: Lanes) -> tuple[Lanes, Lanes]:
    if code == GEMAN_MCCLURE:  # The front-end's default.
        share = 1.0 / (1.0 + chi2 * (1.0 / (width * width)))
        return chi2 * share, share * share
    a, b = robustify(code, width, chi2[0]), robustify(code, width, chi2[1])
    c, d = robustify(code, width, chi2[2]), robustify(code, width, chi2[3])
    return lanes(a[0], b[0], c[0], d[0]), lanes(a[1], b[1], c[1], d[1])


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
    T: Floats, fixed: Floats, moving: Floats, pairs: Ints, information: float, code: int, width: float, moments: Floats
) -> Totals:
    """Fills `moments` with the weighted 4×7 sum of (p, 1)ᵀ (p, 1, e), which gives point-to-point's H and b."""
    if code == NONE:  # A loop of its own, with no weights.
        return _point_moments(T, at(fixed, 0), at(moving, 0), pairs, information, NONE, width, moments)
    return _point_moments(T, at(fixed, 0), at(moving, 0), pairs, information, code, width, moments)


@inlined
def _point_moments(
    T: Floats,
    fixed: Pointer,
    moving: Pointer,
    pairs: Ints,
    information: float,
    code: int,
    width: float,
    moments: Floats,
) -> Totals:
    # The fourth lane of a point is 1, and that of an error 0.
    along_x = lanes(T[0, 0], T[1, 0], T[2, 0], 0.0)
    along_y = lanes(T[0, 1], T[1, 1], T[2, 1], 0.0)
    along_z = lanes(T[0, 2], T[1, 2], T[2, 2], 0.0)
    origin = lanes(T[0, 3], T[1, 3], T[2, 3], 0.0)
    xp = yp = zp = xe = ye = ze = errors = squares = lanes(0.0, 0.0, 0.0, 0.0)
    total_cost = weights = 0.0
    inliers = 0
    for row in range(len(pairs)):
        q = at(fixed, 3 * pairs[row, 0])
        p = at(moving, 3 * pairs[row, 1])
        x, y, z = p[0], p[1], p[2]
        point = lanes(x, y, z, 1.0)
        error = origin - lanes(q[0], q[1], q[2], 0.0) + x * along_x + y * along_y + z * along_z
        squares += error * error
        if code != NONE:
            chi2 = information * (error[0] * error[0] + error[1] * error[1] + error[2] * error[2])
            cost, weight = robustify(code, width, chi2)
            total_cost += cost
            weights += weight
            inliers += chi2 <= width * width
            point *= weight
            error *= weight
        xp, yp, zp = xp + x * point, yp + y * point, zp + z * point
        xe, ye, ze = xe + x * error, ye + y * error, ze + z * error
        errors += error
    ones = lanes(xp[3], yp[3], zp[3], weights if code != NONE else len(pairs))
    for row, (with_point, with_error) in enumerate(((xp, xe), (yp, ye), (zp, ze), (ones, errors))):
        for column in range(4):
            moments[row, column] = information * with_point[column]
        for column in range(3):
            moments[row, 4 + column] = information * with_error[column]
    total_chi2 = information * (squares[0] + squares[1] + squares[2])
    return (total_cost, total_chi2, inliers) if code != NONE else (total_chi2, total_chi2, len(pairs))
