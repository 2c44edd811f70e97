"""The compiled loops of `VoxelMap`: adding points to cells, and fitting planes to cells."""

import math

import numpy as np

from lsq_ros.geometry.se3_matrix import Vector, transform_point
from lsq_ros.registration.surface import Symmetric, fit_plane
from lsq_ros.registration.voxel_hash import EMPTY, cell_key, find_slot, key_at
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, inlined

GRIDS = 4
# A cell is: count, Σ p (3), Σ p pᵀ (6) with p in cells from its corner, and the path length when it was last seen.
SEEN = 10
COLUMNS = 11
# In cells, as standard deviations: the least noise of a match, and the least width of a plane.
_MIN_MATCH_SIGMA = 0.02
_MIN_PLANE_WIDTH = 0.15


@compiled
def copy_cells(kept: Ints, old_keys: Ints, old_cells: Floats, table: Ints, keys: Ints, cells: Floats) -> None:
    """Fills an empty table with the `kept` rows of another."""
    for row in range(len(kept)):
        keys[row] = old_keys[kept[row]]
        slot = find_slot(table, keys[row])
        table[slot, 0], table[slot, 1] = keys[row], row
        for column in range(COLUMNS):
            cells[row, column] = old_cells[kept[row], column]


@compiled
def insert(
    points: Floats, voxel_size: float, scale: int, now: float, table: Ints, keys: Ints, cells: Floats, count: int
) -> int:
    """Adds points to every grid. Takes and returns the number of cells."""
    for grid in range(GRIDS):
        per_metre = 1.0 / (voxel_size * (1 << grid))
        last_key = EMPTY
        row = 0
        for index in range(len(points)):
            x, y, z = points[index, 0] * per_metre, points[index, 1] * per_metre, points[index, 2] * per_metre
            key = key_at(x, y, z, scale + grid)
            if key != last_key:
                last_key = key
                slot = find_slot(table, key)
                if table[slot, 0] == EMPTY:
                    table[slot, 0] = key
                    table[slot, 1] = count
                    keys[count] = key
                    for column in range(COLUMNS):
                        cells[count, column] = 0.0
                    count += 1
                row = table[slot, 1]
                cells[row, SEEN] = now
            x, y, z = x - np.floor(x), y - np.floor(y), z - np.floor(z)
            terms = (1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)
            for column in range(10):
                cells[row, column] += terms[column]
    return count


@inlined
def _gather(
    table: Ints, cells: Floats, at: Vector, scale: int, planar: bool
) -> tuple[float, Vector, Symmetric, Vector]:
    """Count, mean and spread of the cells round the grid vertex nearest to `at`, and their centroid nearest to it."""
    i, j, k = math.floor(at[0] + 0.5), math.floor(at[1] + 0.5), math.floor(at[2] + 0.5)
    count = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
    nearest = at
    nearest_distance = np.inf
    for corner in range(4 if planar else 8):
        a, b, c = -(corner & 1), -(corner >> 1 & 1), -(corner >> 2)
        row = table[find_slot(table, cell_key(i + a, j + b, k + c, scale)), 1]
        if row == EMPTY:
            continue
        n, u, v, w = cells[row, 0], cells[row, 1], cells[row, 2], cells[row, 3]
        x, y, z = u + n * a, v + n * b, w + n * c
        count = count + n
        sx = sx + x
        sy = sy + y
        sz = sz + z
        xx, xy, xz = (
            xx + cells[row, 4] + a * (x + u),
            xy + cells[row, 5] + a * y + b * u,
            xz + cells[row, 6] + a * z + c * u,
        )
        yy, yz, zz = (
            yy + cells[row, 7] + b * (y + v),
            yz + cells[row, 8] + b * z + c * v,
            zz + cells[row, 9] + c * (z + w),
        )
        share = 1.0 / n
        x, y, z = i + x * share, j + y * share, k + z * share
        distance = (x - at[0]) ** 2 + (y - at[1]) ** 2 + (z - at[2]) ** 2
        if distance < nearest_distance:
            nearest = (x, y, z)
            nearest_distance = distance
    share = 1.0 / max(count, 1.0)
    x, y, z = sx * share, sy * share, sz * share
    spread = (
        xx * share - x * x,
        xy * share - x * y,
        xz * share - x * z,
        yy * share - y * y,
        yz * share - y * z,
        zz * share - z * z,
    )
    return count, (i + x, j + y, k + z), spread, nearest


@compiled
def fit_planes(
    T: Floats,
    moving: Floats,
    rows: tuple[int, int, int],
    voxel_size: float,
    scale: int,
    planar: bool,
    on_cells: bool,
    table: Ints,
    cells: Floats,
    fitted_at: Ints,
    points: Floats,
    normals: Floats,
    variances: Floats,
    spreads: Floats,
) -> None:
    """Fits a plane for each point in `range(*rows)` that has moved to other cells; no plane is infinite variance."""
    freedoms = 2.0 if planar else 3.0
    for row in range(rows[0], rows[1], rows[2]):
        x, y, z = transform_point(T, moving[row, 0], moving[row, 1], moving[row, 2])
        vertex = key_at(x / voxel_size + 0.5, y / voxel_size + 0.5, z / voxel_size + 0.5, 0)
        if vertex == fitted_at[row] and not on_cells:
            continue
        fitted_at[row] = vertex
        variances[row] = np.inf
        for grid in range(GRIDS):
            size = voxel_size * (1 << grid)
            n, mean, spread, nearest = _gather(table, cells, (x / size, y / size, z / size), scale + grid, planar)
            if n < 2 * freedoms - 1:
                continue
            normals[row, 0], normals[row, 1], normals[row, 2], thickness, width = fit_plane(spread, planar)
            if width < _MIN_PLANE_WIDTH**2:
                continue
            # A fit to few points looks thinner than the surface is, and is itself uncertain.
            variances[row] = size * size * (thickness * n / (n - freedoms) + _MIN_MATCH_SIGMA**2) * (1 + freedoms / n)
            for axis in range(3):
                points[row, axis] = size * (nearest[axis] if on_cells else mean[axis])
            for column in range(6):
                spreads[row, column] = size * size * spread[column]
            break


@compiled
def pair_up(
    T: Floats, moving: Floats, stride: int, gate: float, points: Floats, normals: Floats, variances: Floats, pairs: Ints
) -> int:
    """Lists the points that are within `gate` of their own plane, and returns their number."""
    count = 0
    for row in range(0, len(moving), stride):
        x, y, z = transform_point(T, moving[row, 0], moving[row, 1], moving[row, 2])
        x, y, z = x - points[row, 0], y - points[row, 1], z - points[row, 2]
        if variances[row] < np.inf and abs(x * normals[row, 0] + y * normals[row, 1] + z * normals[row, 2]) < gate:
            pairs[count, 0], pairs[count, 1] = row, row
            count += 1
    return count
