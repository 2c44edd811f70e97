"""Range filter and voxel downsampling, in one pass over a scan."""

import numpy as np

from lsq_ros.registration.voxel_hash import EMPTY, find_slot, key_at, new_table, prefetch_slot
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper
from lsq_ros.support.threads import run_parts

# Voxels of the first hash table that is tried. It fits in the processor's cache, and holds most scans.
_FIRST_CAPACITY = 1 << 14
# Below this many points, handing half to another thread costs more than it saves.
_MIN_POINTS_FOR_THREADS = 50_000
# Points whose voxels are found in one vectorised loop. Their keys stay in the first-level cache.
_BLOCK = 512
_NO_VALUES = np.zeros(0, np.float32)


def _as_cloud(points: Floats) -> Floats:
    """(n, 2) or (n, 3) points as the (n, 3) float32 array that compiled functions take."""
    if points.shape[1] == 2:
        cloud = np.zeros((len(points), 3), np.float32)
        cloud[:, :2] = points
        return cloud
    return np.require(points[:, :3], np.float32, ["C", "W"])


def voxel_downsample(points: Floats, voxel_size: float) -> Floats:
    """The (m, 3) centroids of the finite (n, 3) or (n, 2) points in each voxel, in order of first appearance."""
    return _downsample(_as_cloud(points), _NO_VALUES, _NO_VALUES, voxel_size, -1.0, np.inf)[0]


def downsample_sweep(
    points: Floats, times: Floats | None, voxel_size: float, min_range: float, max_range: float
) -> tuple[Floats, Floats]:
    """As `downsample_returns`, for points without intensities."""
    return downsample_returns(points, times, None, voxel_size, min_range, max_range)[:2]


def downsample_returns(
    points: Floats,
    times: Floats | None,
    intensities: Floats | None,
    voxel_size: float,
    min_range: float,
    max_range: float,
) -> tuple[Floats, Floats, Floats]:
    """As `voxel_downsample` for the points strictly between two ranges, with each centroid's mean time and intensity.

    Motion is linear over a sweep, so deskewing a centroid by its mean time equals deskewing its points. A large
    sweep is downsampled in halves, on two threads; a voxel that both reach gives two centroids.
    """
    cloud = _as_cloud(points)
    values = [_NO_VALUES if each is None else np.require(each, np.float32, ["C", "W"]) for each in (times, intensities)]
    limits = (voxel_size, float(min_range) ** 2, float(max_range) ** 2)
    if len(cloud) < _MIN_POINTS_FOR_THREADS:
        return _downsample(cloud, values[0], values[1], *limits)
    halves = (slice(len(cloud) // 2), slice(len(cloud) // 2, None))
    parts = [(cloud[half], values[0][half], values[1][half]) for half in halves]
    downsampled = run_parts(lambda half: _downsample(*parts[half], *limits), 2)
    centroids, mean_times, mean_intensities = map(np.concatenate, zip(*downsampled, strict=True))
    return centroids, mean_times, mean_intensities


def _downsample(
    cloud: Floats, times: Floats, intensities: Floats, voxel_size: float, nearest: float, farthest: float
) -> tuple[Floats, Floats, Floats]:
    """The limits are of the squared range."""
    given = intensities if len(intensities) else None  # None compiles to a loop without them.
    for capacity in (min(len(cloud), _FIRST_CAPACITY), len(cloud)):
        sums = np.empty((capacity, 6 if len(intensities) else 5))
        count = _sum_voxels(cloud, times, given, 1.0 / voxel_size, nearest, farthest, new_table(capacity), sums)
        if count >= 0:
            break
    centroids = np.empty((count, 3))
    mean_times = np.empty(count)
    _divide(sums, centroids, mean_times)
    return centroids, mean_times, sums[:count, 5] / sums[:count, 4] if len(intensities) else np.zeros(0)


@compiled
def _sum_voxels(
    points: Floats,
    times: Floats,
    intensities: Floats | None,
    scale: float,
    nearest: float,
    farthest: float,
    table: Ints,
    sums: Floats,
) -> int:
    """Sums (x, y, z, time, 1, intensity) by voxel. Returns the number of voxels, or -1 if they do not fit."""
    keys = np.empty(_BLOCK + 1, np.int64)
    starts = np.empty(_BLOCK + 1, np.int64)
    count = 0
    for first in range(0, len(points), _BLOCK):
        size = min(_BLOCK, len(points) - first)
        block = at(points, 3 * first)
        block_times = at(times, first)
        _find_keys(block, size, scale, nearest, farthest, at(keys, 0))
        for index in range(size if len(times) else 0):
            keys[index] = keys[index] if abs(block_times[index]) < np.inf else EMPTY
        runs = _find_runs(at(keys, 0), size, at(starts, 0))
        for run in range(runs):
            prefetch_slot(table, keys[starts[run]])
        for run in range(runs):
            key = keys[starts[run]]
            if key == EMPTY:
                continue
            slot = find_slot(table, key)
            if table[slot, 0] == EMPTY:
                if count == len(sums):
                    return -1
                table[slot, 0], table[slot, 1] = key, count
                for column in range(sums.shape[1]):
                    sums[count, column] = 0.0
                count += 1
            row = at(sums, table[slot, 1] * sums.shape[1])
            for index in range(starts[run], starts[run + 1]):
                for axis in range(3):
                    row[axis] += block[3 * index + axis]
                row[3] += block_times[index] if len(times) else 0.0
                row[4] += 1.0
                if intensities is not None:
                    row[5] += intensities[first + index] if abs(intensities[first + index]) < np.inf else 0.0
    return count


@compiled_helper
def _find_keys(points: Pointer, count: int, scale: float, nearest: float, farthest: float, keys: Pointer) -> None:
    """Each point's voxel, or `EMPTY` if its squared range is out of bounds."""
    for index in range(count):
        x, y, z = np.float64(points[3 * index]), np.float64(points[3 * index + 1]), np.float64(points[3 * index + 2])
        square = x * x + y * y + z * z
        # The grid is oblique: noise would split a floor or wall along a cell face into two biased sheets.
        u, v, w = 0.8 * x + 0.48 * y + 0.36 * z, 0.64 * y - 0.6 * x + 0.48 * z, 0.8 * z - 0.6 * y
        key = key_at(u * scale, v * scale, w * scale, 0)
        keys[index] = key if (nearest < square) & (square < farthest) else EMPTY


@compiled_helper
def _find_runs(keys: Pointer, count: int, starts: Pointer) -> int:
    """Lists where each run of equal keys starts, and then `count`. Returns the number of runs."""
    starts[0] = 0
    runs = 1
    for index in range(1, count):
        starts[runs] = index
        runs += keys[index] != keys[index - 1]
    starts[runs] = count
    return runs


@compiled
def _divide(sums: Floats, centroids: Floats, times: Floats) -> None:
    for row in range(len(centroids)):
        for axis in range(3):
            centroids[row, axis] = sums[row, axis] / sums[row, 4]
        times[row] = sums[row, 3] / sums[row, 4]


def spread_indices(count: int, limit: int) -> Ints:
    """At most `limit` of `count` indices, evenly spaced, so that a subset covers the whole sweep."""
    return np.arange(count) if count <= limit else np.arange(limit) * count // limit
