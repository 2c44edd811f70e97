"""Correlative scan matching: an exhaustive search over x, y and heading, which gives registration its start.

After Olson, "Real-Time Correlative Scan Matching" (ICRA 2009), at one resolution. Walls are drawn into a lookup grid
with one layer for each direction of their normals, so that the two sides of a wall do not match. Every pose in the
window is scored, which finds rival alignments as well as the best.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.loops.verification.submap import Submap
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled

# Layers of the grid, 30° each. A wall is also drawn in the two beside its own, to allow for noisy normals.
_NORMAL_BINS = 12
# Wall points scored. The time is proportional to it.
_MAX_POINTS = 250
# Submaps further apart than this share nothing.
_MAX_SHIFT_CELLS = 50
# Further points would swing through too many cells in one step of heading.
_MAX_RADIUS_CELLS = 60
# Radians. It moves a typical point by about a cell.
_ANGLE_STEP = 0.035
# Cells and angle steps around a peak that are suppressed before the next peak is taken.
_PEAK_RADIUS = 3
# Peaks under this share of the best are not worth refining.
_MIN_PEAK_RATIO = 0.75


@dataclass(frozen=True)
class SearchWindow:
    """How far from a guess the truth may be: `shift` in metres and `turn` in radians."""

    shift: float
    turn: float

    @classmethod
    def of(cls, covariance: Floats, sigmas: float) -> "SearchWindow":
        """The window that holds `sigmas` standard deviations of a 3×3 or 6×6 covariance."""
        split = 2 if len(covariance) == 3 else 3
        blocks = covariance[:split, :split], covariance[split:, split:]
        return cls(*(sigmas * math.sqrt(max(np.linalg.eigvalsh(block)[-1], 0.0)) for block in blocks))


def likely_alignments(
    source: Submap, target: Submap, guess: Floats, window: SearchWindow, count: int = 3
) -> list[Floats]:
    """The best few distinct 4×4 T_source_target in the window about `guess`, accurate to a cell, best first."""
    cell = source.cell
    if window.shift <= 2 * cell and window.turn <= 2 * _ANGLE_STEP:
        return [guess]
    # Stand both submaps upright, with the target where the guess has it.
    level = np.eye(4)
    start = guess.copy()
    if not source.planar:
        level[:3, :3] = _upright(source.up)
        start = level @ guess
        start[:3, :3] = _upright(target.vertical_near(start[2, :3]) @ start[:3, :3].T) @ start[:3, :3]
        start[2, 3] += _height_offset(source, level, target, start, window.shift)
    fixed = _walls(source, level, start[:2, 3], cell)
    moving = _walls(target, start, start[:2, 3], cell)
    moving = moving[np.hypot(moving[:, 0], moving[:, 1]) < _MAX_RADIUS_CELLS]
    moving = moving[spread_indices(len(moving), _MAX_POINTS)]

    shift = math.ceil(min(window.shift / cell, _MAX_SHIFT_CELLS))
    steps = math.ceil(min(window.turn, np.pi) / _ANGLE_STEP)
    turns = np.arange(-steps, steps + 1) * _ANGLE_STEP
    size = 2 * (_MAX_RADIUS_CELLS + shift + 1) + 1
    grid = np.zeros((_NORMAL_BINS, size, size), np.float32)
    scores = np.zeros((len(turns), 2 * shift + 1, 2 * shift + 1), np.float32)
    _draw(fixed, grid)
    _score(grid, moving, turns, scores)

    alignments = list[Floats]()
    min_score = _MIN_PEAK_RATIO * scores.max()
    while len(alignments) < count and scores.max() > min_score:
        step, x, y = np.unravel_index(scores.argmax(), scores.shape)
        pose = start.copy()
        pose[:3, :3] = Rotation.from_rotvec([0.0, 0.0, turns[step]]).as_matrix() @ start[:3, :3]
        pose[:2, 3] += (np.array([x, y]) - shift) * cell
        alignments.append(level.T @ pose)
        same_heading = np.cos(turns - turns[step]) > math.cos((_PEAK_RADIUS + 0.5) * _ANGLE_STEP)
        scores[
            same_heading,
            max(x - _PEAK_RADIUS, 0) : x + _PEAK_RADIUS + 1,
            max(y - _PEAK_RADIUS, 0) : y + _PEAK_RADIUS + 1,
        ] = 0.0
    return alignments


def _upright(up: Floats) -> Floats:
    """The least rotation that takes `up` to the z axis."""
    axis = np.array([up[1], -up[0], 0.0])
    sine = np.linalg.norm(axis)
    axis = axis / sine if sine > 1e-9 else np.array([1.0, 0.0, 0.0])
    return Rotation.from_rotvec(axis * np.arctan2(sine, up[2])).as_matrix()


def _height_offset(source: Submap, T_source: Floats, target: Submap, T_target: Floats, limit: float) -> float:
    """The lift of the target that best lays its floors and ceilings on the source's."""
    bins = math.ceil(min(limit / source.cell, _MAX_SHIFT_CELLS))
    edges = T_target[2, 3] + source.cell * np.arange(-_MAX_RADIUS_CELLS, _MAX_RADIUS_CELLS + 1)
    votes = -1e-3 * np.abs(np.arange(-bins, bins + 1))  # With nothing level in view, stay.
    for facing in (1.0, -1.0):
        fixed, moving = (
            np.histogram(submap.points[facing * submap.normals @ T[2, :3] > 0.9] @ T[2, :3] + T[2, 3], edges)[0]
            for submap, T in ((source, T_source), (target, T_target))
        )
        votes += np.correlate(np.pad(np.convolve(fixed, [0.5, 1.0, 0.5], "same"), bins), moving, "valid")
    return float(votes.argmax() - bins) * source.cell


def _walls(submap: Submap, T: Floats, centre: Floats, cell: float) -> Floats:
    """A row (x, y, facing, weight) for each upright point, in cells from `centre`."""
    points = submap.points[submap.walls]
    normals = submap.normals[submap.walls] @ T[:2, :3].T
    xy = (points @ T[:2, :3].T + T[:2, 3] - centre) / cell
    return np.column_stack([xy, np.arctan2(normals[:, 1], normals[:, 0]), submap.weights])


@compiled
def _draw(walls: Floats, grid: Floats) -> None:
    """Fills each cell with how near it is to a wall that faces about its layer's way."""
    size = grid.shape[1]
    for row in range(len(walls)):
        x, y = walls[row, 0] + size // 2, walls[row, 1] + size // 2
        if not (2.0 <= x < size - 3.0 and 2.0 <= y < size - 3.0):
            continue
        nearest = math.floor(walls[row, 2] * _NORMAL_BINS / (2 * math.pi) + 0.5)
        for i in range(int(x) - 1, int(x) + 3):
            for j in range(int(y) - 1, int(y) + 3):
                nearness = 1.0 - ((i - x) ** 2 + (j - y) ** 2) / 3.0
                for facing in range(nearest - 1, nearest + 2):
                    grid[facing % _NORMAL_BINS, i, j] = max(grid[facing % _NORMAL_BINS, i, j], nearness)


@compiled
def _score(grid: Floats, walls: Floats, turns: Floats, scores: Floats) -> None:
    """Adds, for each turn, the patch of the grid around each point: all shifts at once."""
    width = scores.shape[1]
    corner = grid.shape[1] // 2 - width // 2 + 0.5
    for step in range(len(turns)):
        cos, sin = math.cos(turns[step]), math.sin(turns[step])
        for row in range(len(walls)):
            x = int(cos * walls[row, 0] - sin * walls[row, 1] + corner)
            y = np.uint64(sin * walls[row, 0] + cos * walls[row, 1] + corner)  # Unsigned, so that the loop vectorises.
            facing = math.floor((walls[row, 2] + turns[step]) * _NORMAL_BINS / (2 * math.pi) + 0.5) % _NORMAL_BINS
            weight = np.float32(walls[row, 3])
            for i in range(width):
                for j in range(np.uint64(width)):
                    scores[step, i, j] += weight * grid[facing, x + i, y + np.uint64(j)]
