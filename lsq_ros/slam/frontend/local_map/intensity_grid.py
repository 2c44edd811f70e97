"""Mean values in the cells of one grid, read back by weighted linear regression along the surface."""

import math

import numpy as np

from lsq_ros.geometry.se3_matrix import transform_point, unrotate_vector
from lsq_ros.registration.surface import fit_plane
from lsq_ros.registration.voxel_hash import EMPTY, cell_key, find_slot, key_at, new_table
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled

# In cells: the radius of the regression, which 4×4×4 cells cover but for weights below a tenth.
_RADIUS = 1.75
# In cells, as standard deviations: a patch is this wide at least and this thick at most. One ring of a lidar cannot
# tell which way an edge runs, and a corner is not one surface.
_MIN_WIDTH = 0.35
_MAX_THICKNESS = 0.17
# Cells from a patch's centre beyond which the regression would extrapolate.
_MAX_OFFSET = 0.6
# Cells by which a sample's centroid may miss the place whose intensity it has.
_PLACE_SIGMA = 0.15
# Cells², added to the spread. It keeps the slope across the surface at zero.
_RIDGE = 0.03
# About 10 MB.
_MAX_CELLS = 150_000


class IntensityGrid:
    """Each cell, of `cell` metres, holds the sums of x, y, z and the value, and their number."""

    def __init__(self, cell: float) -> None:
        self.cell = cell
        self._table = new_table(0)
        self._sums = np.empty((0, 5))
        self._count = 0

    def insert(self, points: Floats, values: Floats, kept: tuple[Floats, float] | None = None) -> None:
        """Adds (n, 3) points. When room is needed, only the cells within `kept`, a centre and a radius, stay."""
        if self._count + len(points) > len(self._sums):
            sums = self._sums[: self._count]
            if kept is not None:
                distances = np.linalg.norm(sums[:, :3] / sums[:, 4:] - kept[0], axis=1)
                sums = sums[distances < kept[1]][-_MAX_CELLS:]
            self._refill(sums, len(sums) + (2 if kept else 1) * len(points))
        self._add(np.column_stack([points, values, np.ones(len(points))]))

    def resized(self, cell: float) -> "IntensityGrid":
        """The same contents in cells of another size."""
        if cell == self.cell:
            return self
        grid = IntensityGrid(cell)
        grid._refill(self._sums[: self._count], self._count)
        return grid

    def look_up(self, points: Floats, T_grid_points: Floats, on_planes: bool = True) -> Floats:
        """The columns of `CueLevel.look_up` for (n, 3) points. With `on_planes`, only where the cells form a plane."""
        seen = np.empty((len(points), 5))
        _regress(T_grid_points, points, self.cell, on_planes, self._table, self._sums, seen)
        return seen

    def _refill(self, sums: Floats, capacity: int) -> None:
        self._table = new_table(capacity)
        self._sums = np.empty((capacity, 5))
        self._count = 0
        self._add(sums)

    def _add(self, sums: Floats) -> None:
        self._count = _add_sums(sums, self.cell, self._table, self._sums, self._count)


@compiled
def _add_sums(rows: Floats, cell: float, table: Ints, sums: Floats, count: int) -> int:
    for row in range(len(rows)):
        scale = 1.0 / (cell * rows[row, 4])
        key = key_at(rows[row, 0] * scale, rows[row, 1] * scale, rows[row, 2] * scale, 0)
        slot = find_slot(table, key)
        if table[slot, 0] == EMPTY:
            table[slot, 0], table[slot, 1] = key, count
            sums[count, :] = 0.0
            count += 1
        for column in range(5):
            sums[table[slot, 1], column] += rows[row, column]
    return count


@compiled
def _regress(T: Floats, points: Floats, cell: float, on_planes: bool, table: Ints, sums: Floats, seen: Floats) -> None:
    """Every cell weighs the same however many points it has, so that dense places do not pull."""
    for row in range(len(points)):
        seen[row, :] = np.nan
        px, py, pz = transform_point(T, points[row, 0], points[row, 1], points[row, 2])
        px, py, pz = px / cell, py / cell, pz / cell
        i, j, k = math.floor(px - 1.5), math.floor(py - 1.5), math.floor(pz - 1.5)
        n = sx = sy = sz = sv = xx = xy = xz = yy = yz = zz = xv = yv = zv = 0.0
        for corner in range(64):
            found = table[find_slot(table, cell_key(i + (corner & 3), j + (corner >> 2 & 3), k + (corner >> 4), 0)), 1]
            if found == EMPTY:
                continue
            scale = 1.0 / (cell * sums[found, 4])
            x, y, z = sums[found, 0] * scale - px, sums[found, 1] * scale - py, sums[found, 2] * scale - pz
            v = sums[found, 3] * scale * cell
            w = max(1.0 - (x * x + y * y + z * z) / _RADIUS**2, 0.0) ** 2
            n, sx, sy, sz, sv = n + w, sx + w * x, sy + w * y, sz + w * z, sv + w * v
            xx, xy, xz, xv = xx + w * x * x, xy + w * x * y, xz + w * x * z, xv + w * x * v
            yy, yz, yv = yy + w * y * y, yz + w * y * z, yv + w * y * v
            zz, zv = zz + w * z * z, zv + w * z * v
        if not n > 0.0:
            continue
        x, y, z, v = sx / n, sy / n, sz / n, sv / n
        xx, xy, xz, xv = xx / n - x * x, xy / n - x * y, xz / n - x * z, xv / n - x * v
        yy, yz, yv = yy / n - y * y, yz / n - y * z, yv / n - y * v
        zz, zv = zz / n - z * z, zv / n - z * v
        a, b, c, thickness, width = fit_plane((xx, xy, xz, yy, yz, zz), False)
        flat = width > _MIN_WIDTH**2 and thickness < _MAX_THICKNESS**2
        if on_planes and not (flat and x * x + y * y + z * z < _MAX_OFFSET**2):
            continue
        # The slope solves (spread + ridge + n nᵀ) g = cov(p, v), by Cramer's rule.
        xx, yy, zz = xx + _RIDGE + a * a, yy + _RIDGE + b * b, zz + _RIDGE + c * c
        xy, xz, yz = xy + a * b, xz + a * c, yz + b * c
        cxx, cxy, cxz = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        cyy, cyz, czz = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        share = 1.0 / (xx * cxx + xy * cxy + xz * cxz)
        gx = share * (cxx * xv + cxy * yv + cxz * zv)
        gy = share * (cxy * xv + cyy * yv + cyz * zv)
        gz = share * (cxz * xv + cyz * yv + czz * zv)
        seen[row, 0] = v - gx * x - gy * y - gz * z
        seen[row, 1], seen[row, 2], seen[row, 3] = unrotate_vector(T, gx / cell, gy / cell, gz / cell)
        seen[row, 4] = _PLACE_SIGMA**2 * (gx * gx + gy * gy + gz * gz) + 1e-6
