"""Place recognition: finds keyframes of the same shape, wherever the graph puts them.

The descriptor is a histogram of point pair features, as in PCL's `PPFEstimation`: the distance between two surface
points, the angle between their normals, and the angle of each normal to the line between them. It is invariant to rigid
motion. Descriptors are compared by the Bhattacharyya coefficient of their histograms.
"""

import math
from collections.abc import Container

import numpy as np

from lsq_ros.registration import voxel_downsample
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata
from lsq_ros.slam.loops.verification.submap import facing_surface
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled

# Pairs sampled for a keyframe: about 40 for each bin of the histogram.
_MAX_PAIRS = 45_000
# Distances are binned on a logarithmic scale that wraps round, so that one histogram suits a desk and a street.
_DISTANCE_BINS = 24
_DISTANCE_BINS_PER_OCTAVE = 6.0
# The angles are binned coarsely, since normals from a downsampled scan are noisy.
_NORMAL_ANGLE_BINS = 5
_SLANT_BINS = 4
# Descriptors that are turned back into floats at a time: few enough to stay in the CPU's cache.
_ROWS_PER_PRODUCT = 128
_SHAPE = (
    _DISTANCE_BINS,
    _NORMAL_ANGLE_BINS,
    _SLANT_BINS * (_SLANT_BINS + 1) // 2,
)  # A pair's two slants have no order.


def place_descriptor(keyframe: KeyframeMetadata, points: Floats) -> Floats:
    """The descriptor of (n, 3) points in the base frame: the square root of the histogram, which is a unit vector."""
    planar = keyframe.sensor == "laser2d"
    rays: Floats = (points - keyframe.T_base_sensor[:3, 3]) * [1.0, 1.0, 0.0 if planar else 1.0]
    # The scale is the keyframe's own, so that the descriptor does not depend on the path that led here.
    scene_scale = float(np.percentile(np.linalg.norm(rays[spread_indices(len(rays), 500)], axis=1), 75))
    rays = voxel_downsample(rays, max(scene_scale, 1e-3) / (30 if planar else 15))
    histogram = np.zeros(_SHAPE)
    _count_pairs(rays, facing_surface(rays, rays, planar).normals, scene_scale / 8, histogram)
    return np.sqrt(histogram.ravel() / max(histogram.sum(), 1.0)).astype(np.float32)


class PlaceIndex:
    """The descriptors of keyframes, as the rows of one matrix. Each is rounded to bytes, and has its own scale."""

    def __init__(self) -> None:
        self.keyframes: list[KeyframeMetadata] = []
        self._descriptors = np.zeros((64, math.prod(_SHAPE)), np.uint8)
        self._scales: list[float] = []
        self._newest: tuple[KeyframeMetadata, Floats] | None = None

    def add(self, keyframe: KeyframeMetadata, points: Floats) -> None:
        """Adds a keyframe with its (n, 3) points."""
        count = len(self.keyframes)
        if count == len(self._descriptors):
            self._descriptors.resize((count + count // 16, self._descriptors.shape[1]), refcheck=False)  # With no copy.
        descriptor = place_descriptor(keyframe, points)
        rounded = np.rint(descriptor * (255 / max(descriptor.max(), 1e-9)))
        self._descriptors[count] = rounded
        self._scales.append(1 / max(float(np.linalg.norm(rounded)), 1.0))
        self._newest = keyframe, descriptor
        self.keyframes.append(keyframe)

    def remove(self, keys: Container[int]) -> None:
        """Forgets keyframes."""
        rows = [row for row, keyframe in enumerate(self.keyframes) if keyframe.key not in keys]
        self._descriptors[: len(rows)] = self._descriptors[rows]
        self._scales = [self._scales[row] for row in rows]
        self.keyframes = [self.keyframes[row] for row in rows]

    def most_similar(self, keyframe: KeyframeMetadata, points: Floats, count: int) -> list[KeyframeMetadata]:
        """The `count` most similar places, the best first."""
        is_newest = self._newest and self._newest[0] is keyframe
        descriptor = self._newest[1] if self._newest and is_newest else place_descriptor(keyframe, points)
        stored = self._descriptors[: len(self.keyframes)]
        blocks = np.array_split(stored, len(stored) // _ROWS_PER_PRODUCT + 1)
        dissimilarity = -np.concatenate([block.astype(np.float32) @ descriptor for block in blocks]) * self._scales
        rows = (
            np.argpartition(dissimilarity, count)[:count]
            if count < len(dissimilarity)
            else np.arange(len(dissimilarity))
        )
        return [self.keyframes[row] for row in rows[np.argsort(dissimilarity[rows])]]


@compiled
def _count_pairs(points: Floats, normals: Floats, shortest: float, histogram: Floats) -> None:
    """Pairs every point with an even sample of the others. All pairs of a few points would be far noisier."""
    half = len(points) // 2
    partners = min(half, _MAX_PAIRS // max(len(points), 1) + 1)
    for a in range(len(points)):
        phase = a * 0.6180339887 % 1.0
        for partner in range(partners):
            b = (a + 1 + int((partner + phase) * half / partners)) % len(points)
            x, y, z = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], points[b, 2] - points[a, 2]
            length = math.sqrt(x * x + y * y + z * z)
            if length <= shortest:
                continue
            cosine = normals[a, 0] * normals[b, 0] + normals[a, 1] * normals[b, 1] + normals[a, 2] * normals[b, 2]
            at_a = abs(normals[a, 0] * x + normals[a, 1] * y + normals[a, 2] * z)
            at_b = abs(normals[b, 0] * x + normals[b, 1] * y + normals[b, 2] * z)
            angle = int((cosine + 1.0) / 2.0 * (_NORMAL_ANGLE_BINS - 1) + 0.5)
            steep = min(int(max(at_a, at_b) / length * _SLANT_BINS), _SLANT_BINS - 1)
            slant = steep * (steep + 1) // 2 + min(int(min(at_a, at_b) / length * _SLANT_BINS), _SLANT_BINS - 1)
            position = math.log2(length) * _DISTANCE_BINS_PER_OCTAVE
            lower = math.floor(position)
            histogram[lower % _DISTANCE_BINS, angle, slant] += 1.0 - (position - lower)
            histogram[(lower + 1) % _DISTANCE_BINS, angle, slant] += position - lower
