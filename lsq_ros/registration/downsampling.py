"""Range filter and voxel downsampling, in one pass over a scan."""

import numpy as np

from lsq_ros.registration.voxel_hash import EMPTY, find_slot, key_at, new_table
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled
from lsq_ros.support.threads import run_parts

# Voxels of the first hash table that is tried. It fits in the processor's cache, and holds most scans.
_FIRST_CAPACITY = 1 << 14
# Below this many points, handing half to another thread costs more than it saves.
_MIN_POINTS_FOR_THREADS = 50_000
_NO_VALUES = np.zeros(0, np.float32)


def _as_cloud(points: Floats) -> Floats:
    """(n, 2) or (n, 3) points as the (n, 3) float32 array that compiled functions take."""
    if points.shape[1] == 2:
        cloud = np.zeros((len(points), 3), np.float32)
        cloud[:, :2] = points
        return cloud
    return np.require(points, np.float32, ["C", "W"])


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
    count = 0
    last_key = EMPTY
    row = 0
    for index in range(len(points)):
        x, y, z = np.float64(points[index, 0]), np.float64(points[index, 1]), np.float64(points[index, 2])
        time = np.float64(times[index]) if len(times) else 0.0
        if not (nearest < x * x + y * y + z * z < farthest and abs(time) < np.inf):
            continue
        # The grid is oblique: noise would split a floor or wall along a cell face into two biased sheets.
        u, v, w = 0.8 * x + 0.48 * y + 0.36 * z, 0.64 * y - 0.6 * x + 0.48 * z, 0.8 * z - 0.6 * y
        key = key_at(u * scale, v * scale, w * scale, 0)
        if key != last_key:
            last_key = key
            slot = find_slot(table, key)
            if table[slot, 0] == EMPTY:
                if count == len(sums):
                    return -1
                table[slot, 0], table[slot, 1] = key, count
                for column in range(5):
                    sums[count, column] = 0.0
                if intensities is not None:
                    sums[count, 5] = 0.0
                count += 1
            row = table[slot, 1]
        sums[row, 0] += x
        sums[row, 1] += y
        sums[row, 2] += z
        sums[row, 3] += time
        sums[row, 4] += 1.0
        if intensities is not None:
            sums[row, 5] += intensities[index] if abs(intensities[index]) < np.inf else 0.0
    return count


@compiled
def _divide(sums: Floats, centroids: Floats, times: Floats) -> None:
    for row in range(len(centroids)):
        for axis in range(3):
            centroids[row, axis] = sums[row, axis] / sums[row, 4]
        times[row] = sums[row, 3] / sums[row, 4]


def spread_indices(count: int, limit: int) -> Ints:
    """At most `limit` of `count` indices, evenly spaced, so that a subset covers the whole sweep."""
    return np.arange(count) if count <= limit else np.arange(limit) * count // limit
