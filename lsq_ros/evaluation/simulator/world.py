"""Solids on flat ground, and the ray caster."""

import math
from collections.abc import Sequence

import numpy as np

from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper

# A solid is (kind, centre x y z, half sizes x y z, yaw): a unit cube, cylinder or ball, stretched and turned.
Solid = tuple[float, ...]
_BOX = 0.0
_CYLINDER = 1.0
_BALL = 2.0


def box(x: float, y: float, length: float, width: float, height: float, yaw: float = 0.0, base: float = 0.0) -> Solid:
    """A box centred on (x, y) that rises from the height `base`."""
    return (_BOX, x, y, base + height / 2, length / 2, width / 2, height / 2, yaw)


def wall(x0: float, y0: float, x1: float, y1: float, height: float, thickness: float = 0.12) -> Solid:
    """A wall from one point to another."""
    return box(
        (x0 + x1) / 2, (y0 + y1) / 2, math.hypot(x1 - x0, y1 - y0), thickness, height, math.atan2(y1 - y0, x1 - x0)
    )


def cylinder(x: float, y: float, radius: float, height: float) -> Solid:
    """An upright cylinder on the ground."""
    return (_CYLINDER, x, y, height / 2, radius, radius, height / 2, 0.0)


def ball(x: float, y: float, z: float, radius: float) -> Solid:
    """A sphere."""
    return (_BALL, x, y, z, radius, radius, radius, 0.0)


class World:
    """Solids between endless ground at z = 0 and an optional ceiling, filed in a grid of square cells."""

    def __init__(self, solids: Sequence[Solid], ceiling: float = math.inf, cell: float = 1.0) -> None:
        rows = np.array(solids, float).reshape(-1, 8)
        cos, sin = np.cos(rows[:, 7]), np.sin(rows[:, 7])
        self._solids = np.column_stack([rows[:, :4], 1 / rows[:, 4:7], cos, sin])
        reach = np.abs(cos)[:, None] * rows[:, [4, 5]] + np.abs(sin)[:, None] * rows[:, [5, 4]]
        low = rows[:, 1:3] - reach
        high = rows[:, 1:3] + reach
        corner = low.min(axis=0, initial=0.0) - cell
        first = ((low - corner) // cell).astype(int)
        last = ((high - corner) // cell).astype(int)
        columns, lines = last.max(axis=0, initial=0) + 2
        filed = [
            (i * lines + j, solid)
            for solid in range(len(rows))
            for i in range(first[solid, 0], last[solid, 0] + 1)
            for j in range(first[solid, 1], last[solid, 1] + 1)
        ]
        cells, self._members = np.array(sorted(filed), np.int64).reshape(-1, 2).T.copy()
        self._starts = np.searchsorted(cells, np.arange(columns * lines + 1)).astype(np.int64)
        top = (rows[:, 3] + rows[:, 6]).max(initial=0.0)
        self._layout = np.array([*corner, cell, columns, lines, ceiling, top])

    def cast(self, T_world_sensor: Floats, directions: Floats, limit: float) -> Floats:
        """How far each ray goes, in lengths of its direction; infinite past `limit`.

        Pose i of the (n, 4, 4) casts the rays `directions[i]` of the (n, m, 3), which are in the sensor's frame.
        """
        ranges = np.empty(directions.shape[:2])
        poses, rays = (np.require(array, np.float64, ["C", "W"]) for array in (T_world_sensor, directions))
        _cast(self._solids, self._starts, self._members, self._layout, poses, rays, float(limit), ranges)
        return ranges


@compiled
def _cast(
    solids: Floats,
    starts: Ints,
    members: Ints,
    layout: Floats,
    poses: Floats,
    rays: Floats,
    limit: float,
    ranges: Floats,
) -> None:
    cell = layout[2]
    columns = int(layout[3])
    lines = int(layout[4])
    ceiling = layout[5]
    top = layout[6]
    for n in range(rays.shape[0]):
        x, y, z = poses[n, 0, 3], poses[n, 1, 3], poses[n, 2, 3]
        u, v = (x - layout[0]) / cell, (y - layout[1]) / cell
        for m in range(rays.shape[1]):
            a, b, c = rays[n, m, 0], rays[n, m, 1], rays[n, m, 2]
            dx = poses[n, 0, 0] * a + poses[n, 0, 1] * b + poses[n, 0, 2] * c + 1e-18  # Never exactly zero.
            dy = poses[n, 1, 0] * a + poses[n, 1, 1] * b + poses[n, 1, 2] * c + 1e-18
            dz = poses[n, 2, 0] * a + poses[n, 2, 1] * b + poses[n, 2, 2] * c + 1e-18
            nearest = -z / dz if dz < 0 else (ceiling - z) / dz
            end = limit if dz <= 0 else min(limit, (top - z) / dz)
            # Walk through the cells under the ray, until the nearest hit so far is behind us.
            i, j = math.floor(u), math.floor(v)
            step_i = 1 if dx >= 0 else -1
            step_j = 1 if dy >= 0 else -1
            span_x = cell / abs(dx)
            span_y = cell / abs(dy)
            next_x = (i + 1 - u if dx >= 0 else u - i) * span_x
            next_y = (j + 1 - v if dy >= 0 else v - j) * span_y
            travelled = 0.0
            while travelled < nearest and travelled < end:
                if 0 <= i < columns and 0 <= j < lines:
                    z_in = z + dz * travelled
                    z_out = z + dz * min(next_x, next_y)
                    middle = (z_in + z_out) / 2
                    half = abs(z_out - z_in) / 2
                    for slot in range(starts[i * lines + j], starts[i * lines + j + 1]):
                        k = members[slot]
                        if (abs(middle - solids[k, 3]) - half) * solids[k, 6] <= 1:  # Else it passes over or under.
                            nearest = min(nearest, _hit(solids, k, x, y, z, dx, dy, dz))
                if next_x < next_y:
                    travelled = next_x
                    i = i + step_i
                    next_x = next_x + span_x
                else:
                    travelled = next_y
                    j = j + step_j
                    next_y = next_y + span_y
            ranges[n, m] = nearest if nearest <= limit else math.inf


@compiled_helper
def _hit(solids: Floats, k: int, x: float, y: float, z: float, dx: float, dy: float, dz: float) -> float:
    """Where a ray enters solid k, found in the frame in which that solid has unit size."""
    cos, sin = solids[k, 7], solids[k, 8]
    x, y = x - solids[k, 1], y - solids[k, 2]
    px, py, pz = (
        (cos * x + sin * y) * solids[k, 4],
        (cos * y - sin * x) * solids[k, 5],
        (z - solids[k, 3]) * solids[k, 6],
    )
    qx, qy, qz = (cos * dx + sin * dy) * solids[k, 4], (cos * dy - sin * dx) * solids[k, 5], dz * solids[k, 6]
    enter, leave = _slab(pz, qz)
    if solids[k, 0] == _BOX:
        enter_x, leave_x = _slab(px, qx)
        enter_y, leave_y = _slab(py, qy)
        enter = max(enter, max(enter_x, enter_y))
        leave = min(leave, min(leave_x, leave_y))
    else:
        if solids[k, 0] == _CYLINDER:
            pz = qz = 0.0
        a, b = qx * qx + qy * qy + qz * qz, px * qx + py * qy + pz * qz
        discriminant = b * b - a * (px * px + py * py + pz * pz - 1)
        if discriminant <= 0:
            return math.inf
        root = math.sqrt(discriminant)
        enter = max(enter, (-b - root) / a)
        leave = min(leave, (root - b) / a)
    return enter if 0 < enter <= leave else math.inf


@compiled_helper
def _slab(position: float, rate: float) -> tuple[float, float]:
    """When a coordinate is between -1 and 1."""
    one = (-1 - position) / rate
    other = (1 - position) / rate
    return min(one, other), max(one, other)
