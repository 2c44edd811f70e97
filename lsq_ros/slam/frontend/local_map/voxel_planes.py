"""The compiled loops of `VoxelMap`: adding points to cells, and fitting planes to cells."""

import math

import numpy as np

from lsq_ros.geometry.se3_matrix import Vector, transform_point
from lsq_ros.registration.surface import Symmetric, fit_plane
from lsq_ros.registration.voxel_hash import EMPTY, cell_key, find_slot, key_at, prefetch_slot
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, inlined
from lsq_ros.support.prefetch import prefetch

GRIDS = 4
# A cell is: count, Σ p (3), Σ p pᵀ (6) with p in cells from its corner, and the path length when it was last seen.
SEEN = 10
COLUMNS = 11
# In cells, as standard deviations: the least noise of a match, and the least width of a plane.
_MIN_MATCH_SIGMA = 0.02
_MIN_PLANE_WIDTH = 0.15
# The map is larger than the processor's cache, so a loop asks for its memory this many turns early.
_AHEAD = 16


@compiled
def copy_cells(kept: Ints, old_keys: Ints, old_cells: Floats, table: Ints, keys: Ints, cells: Floats) -> None:
    """Fills an empty table with the `kept` rows of another. If they ascend, the old arrays may be the new ones."""
    in_place = old_cells.ctypes.data == cells.ctypes.data
    for row in range(len(kept)):
        prefetch_slot(table, old_keys[kept[min(row + _AHEAD, len(kept) - 1)]])
        keys[row] = old_keys[kept[row]]
        slot = find_slot(table, keys[row])
        table[slot, 0], table[slot, 1] = keys[row], row
        for column in range(0 if in_place and kept[row] == row else COLUMNS):
            cells[row, column] = old_cells[kept[row], column]


@compiled
def insert(
    points: Floats, voxel_size: float, scale: int, now: float, table: Ints, keys: Ints, cells: Floats, count: int
) -> int:
    """Adds points to every grid. Takes and returns the number of cells."""
    point_keys = np.zeros(len(points) + _AHEAD, np.int64)
    rows = np.zeros(len(points) + _AHEAD, np.int64)
    flat = at(points, 0)
    for grid in range(GRIDS):
        per_metre = 1.0 / (voxel_size * (1 << grid))
        for index in range(len(points)):
            x, y, z = flat[3 * index] * per_metre, flat[3 * index + 1] * per_metre, flat[3 * index + 2] * per_metre
            point_keys[index] = key_at(x, y, z, scale + grid)
        for index in range(len(points)):
            prefetch_slot(table, point_keys[index + _AHEAD])
            slot = find_slot(table, point_keys[index])
            if table[slot, 0] == EMPTY:
                table[slot, 0] = keys[count] = point_keys[index]
                table[slot, 1] = count
                for column in range(COLUMNS):
                    cells[count, column] = 0.0
                count += 1
            rows[index] = table[slot, 1]
        for index in range(len(points)):
            _prefetch_cell(cells, rows[index + _AHEAD])
            x, y, z = flat[3 * index] * per_metre, flat[3 * index + 1] * per_metre, flat[3 * index + 2] * per_metre
            x, y, z = x - np.floor(x), y - np.floor(y), z - np.floor(z)
            terms = (1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)
            cell = at(cells, rows[index] * COLUMNS)
            for column in range(10):
                cell[column] += terms[column]
            cell[SEEN] = now
    return count


@inlined
def _prefetch_cell(cells: Floats, row: int) -> None:
    prefetch(at(cells, row * COLUMNS))
    prefetch(at(cells, row * COLUMNS + SEEN - 1))


@inlined
def _corner_key(point: Vector, corner: int, scale: int) -> int:
    """Of one of the eight cells round the grid vertex nearest to a point, which is given in cells."""
    i, j, k = math.floor(point[0] + 0.5), math.floor(point[1] + 0.5), math.floor(point[2] + 0.5)
    return cell_key(i - (corner & 1), j - (corner >> 1 & 1), k - (corner >> 2), scale)


@inlined
def _gather(rows: Pointer, corners: int, cells: Floats, point: Vector) -> tuple[float, Vector, Symmetric, Vector]:
    """Count, mean and spread of the cells round the grid vertex nearest to a point, and the nearest centroid."""
    i, j, k = math.floor(point[0] + 0.5), math.floor(point[1] + 0.5), math.floor(point[2] + 0.5)
    count = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
    nearest = point
    nearest_distance = np.inf
    for corner in range(corners):
        a, b, c = -(corner & 1), -(corner >> 1 & 1), -(corner >> 2)
        row = rows[corner]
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
        distance = (x - point[0]) ** 2 + (y - point[1]) ** 2 + (z - point[2]) ** 2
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
    corners = 4 if planar else 8
    waiting = np.empty(len(range(rows[0], rows[1], rows[2])), np.int64)
    count = 0
    for row in range(rows[0], rows[1], rows[2]):
        x, y, z = _in_cells(T, moving, row, voxel_size)
        vertex = key_at(x + 0.5, y + 0.5, z + 0.5, 0)
        if vertex != fitted_at[row] or on_cells:
            fitted_at[row] = vertex
            variances[row] = np.inf
            waiting[count] = row
            count += 1
    around = np.empty((_AHEAD, corners), np.int64)
    for grid in range(GRIDS):
        size = voxel_size * (1 << grid)
        unfitted = 0
        for first in range(0, count, _AHEAD):
            batch = waiting[first : min(first + _AHEAD, count)]
            _find_cells_around(T, moving, batch, size, scale + grid, table, cells, around)
            for index, row in enumerate(batch):
                point = _in_cells(T, moving, row, size)
                n, mean, spread, nearest = _gather(at(around, index * corners), corners, cells, point)
                thickness = width = 0.0
                if n >= 2 * freedoms - 1:
                    normals[row, 0], normals[row, 1], normals[row, 2], thickness, width = fit_plane(spread, planar)
                if width < _MIN_PLANE_WIDTH**2:
                    waiting[unfitted] = row
                    unfitted += 1
                    continue
                # A fit to few points looks thinner than the surface is, and is itself uncertain.
                variance = (thickness * n / (n - freedoms) + _MIN_MATCH_SIGMA**2) * (1 + freedoms / n)
                variances[row] = size * size * variance
                for axis in range(3):
                    points[row, axis] = size * (nearest[axis] if on_cells else mean[axis])
                for column in range(6):
                    spreads[row, column] = size * size * spread[column]
        count = unfitted


@inlined
def _in_cells(T: Floats, moving: Floats, row: int, size: float) -> Vector:
    x, y, z = transform_point(T, moving[row, 0], moving[row, 1], moving[row, 2])
    return x / size, y / size, z / size


@inlined
def _find_cells_around(
    T: Floats, moving: Floats, batch: Ints, size: float, scale: int, table: Ints, cells: Floats, around: Ints
) -> None:
    """Writes the rows of the cells round each point of a batch. All its lookups wait for memory together."""
    for index, row in enumerate(batch):
        point = _in_cells(T, moving, row, size)
        for corner in range(around.shape[1]):
            around[index, corner] = _corner_key(point, corner, scale)
            prefetch_slot(table, around[index, corner])
    found = at(around, 0)
    for index in range(len(batch) * around.shape[1]):
        found[index] = table[find_slot(table, found[index]), 1]
        _prefetch_cell(cells, found[index])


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
