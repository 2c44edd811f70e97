"""The free-space check: a point that lies where the other scan's rays passed through is evidence against a match."""

import math
from collections.abc import Sequence

import numpy as np

from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper

# The range image has pixels of 2° by 3°, coarse enough for a downsampled cloud to fill them.
_COLUMNS = 180
_ROWS = 61
# The most pixels to each side of a point that are searched for a return.
_MAX_SPREAD = 4


class FreeSpace:
    """For each of a few viewpoints, an image of the nearest range in each direction: `ranges`, infinite if empty."""

    def __init__(self, clouds: Sequence[Floats], origins: Floats, planar: bool) -> None:
        self._origins = origins
        self.ranges = np.full((len(clouds), 1 if planar else _ROWS, _COLUMNS), np.inf)
        for cloud, origin, image in zip(clouds, origins, self.ranges, strict=True):
            _draw_ranges(cloud, origin, image)

    def pixels(self, points: Floats) -> Ints:
        """The flat index of each of (n, 3) points in the first viewpoint's image."""
        pixels = np.empty(len(points), np.int64)
        _find_pixels(points, self._origins[0], self.ranges.shape[1], pixels)
        return pixels

    def clearance(self, points: Floats) -> Floats:
        """The most metres that a sensor saw beyond each of (n, 3) points; negative if hidden or out of view."""
        clearance = np.full(len(points), -1.0)
        _measure_clearance(self.ranges, self._origins, points, clearance)
        return clearance

    def evidence(self, points: Floats, margin: float, max_ranges: Floats) -> Ints:
        """What the first viewpoint saw at each of (n, 3) points: 1 a return, -1 free space, 0 neither.

        A return counts within `margin` metres, and free space only within each point's own of the (n,) `max_ranges`.
        """
        evidence = np.zeros(len(points), np.int8)
        _weigh_evidence(self.ranges[0], self._origins[0], points, margin, max_ranges, evidence)
        return evidence


@compiled_helper
def _pixel(x: float, y: float, z: float, rows: int) -> tuple[int, int, float]:
    flat = math.sqrt(x * x + y * y)
    row = int((math.atan2(z, flat) / math.pi + 0.5) * (rows - 1) + 0.5) if rows > 1 else 0
    return row, int((math.atan2(y, x) / (2 * math.pi) + 0.5) * _COLUMNS) % _COLUMNS, math.sqrt(flat * flat + z * z)


@compiled
def _find_pixels(points: Floats, origin: Floats, rows: int, pixels: Ints) -> None:
    for n in range(len(points)):
        row, column, _ = _pixel(points[n, 0] - origin[0], points[n, 1] - origin[1], points[n, 2] - origin[2], rows)
        pixels[n] = row * _COLUMNS + column


@compiled
def _draw_ranges(points: Floats, origin: Floats, image: Floats) -> None:
    for n in range(len(points)):
        x, y, z = points[n, 0] - origin[0], points[n, 1] - origin[1], points[n, 2] - origin[2]
        row, column, distance = _pixel(x, y, z, len(image))
        image[row, column] = min(image[row, column], distance)


@compiled
def _weigh_evidence(
    image: Floats, origin: Floats, points: Floats, margin: float, max_ranges: Floats, evidence: Ints
) -> None:
    rows = len(image)
    for n in range(len(points)):
        z = points[n, 2] - origin[2] if rows > 1 else 0.0
        row, column, distance = _pixel(points[n, 0] - origin[0], points[n, 1] - origin[1], z, rows)
        # Near the sensor, the gaps that downsampling leaves span several pixels.
        spread = min(int(0.5 * margin / max(distance, margin) * _COLUMNS / (2 * math.pi) + 1.0), _MAX_SPREAD)
        hit = False
        passed = image[row, column] < math.inf and distance < max_ranges[n]
        for i in range(max(row - spread, 0), min(row + spread + 1, rows)):
            for j in range(column - spread, column + spread + 1):
                beyond = image[i, j % _COLUMNS] - distance
                hit = hit or abs(beyond) <= margin
                passed = passed and beyond > margin
        evidence[n] = 1 if hit else -1 if passed else 0


@compiled
def _measure_clearance(images: Floats, origins: Floats, points: Floats, clearance: Floats) -> None:
    rows = images.shape[1]
    for view in range(len(images)):
        for n in range(len(points)):
            x, y, z = points[n, 0] - origins[view, 0], points[n, 1] - origins[view, 1], points[n, 2] - origins[view, 2]
            row, column, distance = _pixel(x, y, z, rows)
            nearest = images[view, row, column]
            if nearest == math.inf:
                continue
            # A ray that only grazes past an edge or along a wall proves nothing, so its neighbours must pass too.
            for i in range(max(row - 1, 0), min(row + 2, rows)):
                for j in range(column - 1, column + 2):
                    nearest = min(nearest, images[view, i, j % _COLUMNS])
            clearance[n] = max(clearance[n], nearest - distance)
