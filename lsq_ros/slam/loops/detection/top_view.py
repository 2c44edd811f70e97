"""Global search: scores every position and heading of one top view in another, by FFT cross-correlation.

Walls on walls count for a pose, and walls in the other's free space against it. It needs no descriptor, so it does not
matter from which direction a place was seen, and it finds every rival of the best pose.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy  # Its parts load on first use, which ordinary mapping never comes to.

from lsq_ros.geometry import se2
from lsq_ros.support.arrays import Floats, Ints

# A step of heading moves three quarters of the walls by less than a cell, within these bounds in radians.
_ANGLE_STEPS = (0.03, 0.08)
# Headings are searched in groups of this many steps, and each position keeps its best of a group.
_STEPS_PER_GROUP = 15
# Further from its origin, the moving view would swing through too many cells in one step.
_MAX_RADIUS_CELLS = 60
# A larger map is searched with larger cells, which bounds a search at some seconds.
_MAX_CELLS = 1 << 20
# Cells, and steps of heading, within which two peaks are one.
_PEAK_RADIUS = 4
# Peaks under this share of the best are not worth refining.
_MIN_PEAK_RATIO = 0.5
# A wall on a wall scores 1. In free space it costs this, since people and moved furniture do that too.
_FREE_SPACE_COST = 1.0
# The width, in cells, over which the density of walls is measured. Where they are dense, anything fits by chance.
_DENSITY_CELLS = 9


@dataclass(frozen=True, eq=False)
class TopView:
    """(n, 2) points on upright surfaces, and (m, 2) points known to be free, in metres."""

    walls: Floats
    free: Floats = field(default_factory=lambda: np.zeros((0, 2)))

    def around(self, centre: Floats, radius: float) -> "TopView":
        """The part within `radius` of the (2,) `centre`."""
        return TopView(*(xy[((xy - centre) ** 2).sum(axis=1) < radius**2] for xy in (self.walls, self.free)))


def swept_cells(origin: Floats, ends: Floats, cell: float) -> Floats:
    """(m, 2) points, one for each cell that the rays from a (2,) `origin` to (n, 2) `ends` pass through."""
    rays = ends - origin
    lengths = np.maximum(np.linalg.norm(rays, axis=1), 1e-9)
    steps = cell * np.arange(2 * _MAX_RADIUS_CELLS)
    ray, step = np.nonzero(steps < lengths[:, None] - 2 * cell)
    return one_per_cell(origin + rays[ray] * (steps[step] / lengths[ray])[:, None], cell)


def one_per_cell(xy: Floats, cell: float) -> Floats:
    """The first of (n, 2) points in each cell."""
    cells = np.floor(xy / cell).astype(np.int64)
    return xy[np.unique(cells[:, 0] << 32 ^ cells[:, 1] & 0xFFFFFFFF, return_index=True)[1]]


def likely_poses(
    fixed: TopView,
    moving: TopView,
    cell: float,
    count: int,
    guess: Floats | None = None,
    shift: float = math.inf,
    turn: float = math.pi,
) -> list[Floats]:
    """The best few distinct 4×4 T_fixed_moving, accurate to a cell, best first.

    With a `guess` (x, y, heading), only within `shift` metres and `turn` radians of it.
    """
    guess = np.zeros(3) if guess is None else guess
    fixed = fixed.around(guess[:2], shift + _MAX_RADIUS_CELLS * cell) if shift < math.inf else fixed
    if not len(fixed.walls):
        return []
    cell = max(
        cell, math.sqrt(np.ptp(fixed.walls, axis=0).prod() / _MAX_CELLS), np.ptp(fixed.walls, axis=0).max() / 8e3
    )
    moving = _thinned(moving.around(np.zeros(2), _MAX_RADIUS_CELLS * cell), cell)
    if not len(moving.walls):
        return []
    margin = max(np.linalg.norm(moving.walls, axis=1).max(), np.linalg.norm(moving.free, axis=1).max(initial=0.0))
    corner = fixed.walls.min(axis=0) - margin
    shape = tuple(scipy.fft.next_fast_len(int(n) + 2, True) for n in (np.ptp(fixed.walls, axis=0) + 2 * margin) / cell)
    spectra = [scipy.fft.rfft2(layer) for layer in _score_layers(fixed, corner, cell, shape)]
    x, y = (corner[axis] + cell * np.arange(shape[axis]) - guess[axis] for axis in range(2))
    outside = np.hypot(x[:, None], y) > shift + cell

    step = float(np.clip(cell / max(np.percentile(np.linalg.norm(moving.walls, axis=1), 75), cell), *_ANGLE_STEPS))
    steps = math.ceil(min(turn, math.pi) / step)
    headings = guess[2] + step * np.arange(-steps, steps + 1)
    peaks = []
    for group in np.array_split(headings, math.ceil(len(headings) / _STEPS_PER_GROUP)):
        scores = np.array([_correlate(spectra, moving, heading, cell, shape) for heading in group])
        best = scores.max(axis=0)
        best[outside] = 0.0
        is_peak = best == scipy.ndimage.maximum_filter(best, 2 * _PEAK_RADIUS + 1)
        is_peak &= best > _MIN_PEAK_RATIO * best.max()
        for i, j in np.argwhere(is_peak)[np.argsort(-best[is_peak])[:count]]:
            peaks.append((best[i, j], *(corner + cell * np.array([i, j])), group[scores[:, i, j].argmax()]))
    return [se2.to_matrix(pose) for pose in _distinct(np.array(sorted(peaks, reverse=True)), cell, step)[:count]]


def _thinned(view: TopView, cell: float) -> TopView:
    """One point a cell. Free space beside a wall is left out: there a small error would look like a conflict."""
    walls = one_per_cell(view.walls, cell)
    free = one_per_cell(view.free, cell)
    shape = (2 * _MAX_RADIUS_CELLS + 3,) * 2
    corner = np.full(2, -(_MAX_RADIUS_CELLS + 1) * cell)
    near_wall = scipy.ndimage.binary_dilation(_drawn(walls, corner, cell, shape), iterations=2)
    return TopView(walls, free[~near_wall[tuple(_cells(free - corner, cell).T)]])


def _score_layers(fixed: TopView, corner: Floats, cell: float, shape: tuple[int, ...]) -> list[Floats]:
    """What a moving wall scores in each cell, and what moving free space does."""
    walls = _drawn(fixed.walls, corner, cell, shape)
    distance = scipy.ndimage.distance_transform_edt(~walls)
    nearness = np.exp(-(distance**2) / 2)
    if len(fixed.free):
        cost = _FREE_SPACE_COST * (_drawn(fixed.free, corner, cell, shape) & (distance > 1.5))
    else:
        cost = scipy.ndimage.uniform_filter(nearness, _DENSITY_CELLS)
    return [(nearness - cost).astype(np.float32), np.float32(-_FREE_SPACE_COST) * walls]


def _correlate(spectra: list[Floats], moving: TopView, heading: float, cell: float, shape: tuple[int, ...]) -> Floats:
    rotation = np.array([[math.cos(heading), -math.sin(heading)], [math.sin(heading), math.cos(heading)]])
    product = np.zeros_like(spectra[0])
    for spectrum, xy in zip(spectra, (moving.walls, moving.free), strict=True):
        if len(xy):
            mirrored = np.zeros(shape, np.float32)  # A convolution with the mirror image is the correlation.
            np.add.at(mirrored, tuple(_cells(-xy @ rotation.T, cell).T), np.float32(1.0))
            product += spectrum * scipy.fft.rfft2(mirrored)
    return scipy.fft.irfft2(product, shape)


def _distinct(peaks: Floats, cell: float, step: float) -> list[Floats]:
    """The poses of rows (score, x, y, heading), sorted by score, without those beside a better one."""
    kept: list[Floats] = []
    for score, *pose in peaks:
        if score > _MIN_PEAK_RATIO * peaks[0, 0] and not any(
            math.dist(pose[:2], other[:2]) < _PEAK_RADIUS * cell
            and math.cos(pose[2] - other[2]) > math.cos(_PEAK_RADIUS * step)
            for other in kept
        ):
            kept.append(np.array(pose))
    return kept


def _cells(xy: Floats, cell: float) -> Ints:
    return np.round(xy / cell).astype(np.int64)


def _drawn(xy: Floats, corner: Floats, cell: float, shape: tuple[int, ...]) -> Ints:
    cells = _cells(xy - corner, cell)
    image = np.zeros(shape, bool)
    image[tuple(cells[((cells >= 0) & (cells < shape)).all(axis=1)].T)] = True
    return image
