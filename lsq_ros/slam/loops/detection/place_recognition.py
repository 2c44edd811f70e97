"""Place recognition: keyframes that have the same shape, wherever the graph puts them.

A place is described by a histogram over pairs of surface points: how far apart they are, and how their
normals lie to each other and to the line between them. No rigid motion changes that.
"""

import math

import numpy as np

from lsq_ros.registration import voxel_downsample
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata
from lsq_ros.slam.loops.verification.submap import facing_surface
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled

_MAX_PAIRS = 45_000
# Lengths are binned on a logarithmic scale that wraps round, so that one histogram suits a desk and a street.
_LENGTHS = 24
_BINS_AN_OCTAVE = 6.0
_ANGLES = 5
_SLANTS = 4
_SHAPE = (_LENGTHS, _ANGLES, _SLANTS * (_SLANTS + 1) // 2)  # A pair's two slants have no order.


def describe(station: KeyframeMetadata, points: Floats) -> Floats:
    """The unit vector that stands for a keyframe's shape."""
    planar = station.sensor == "laser2d"
    rays: Floats = (points - station.T_base_sensor[:3, 3]) * [1.0, 1.0, 0.0 if planar else 1.0]
    # The scale is the keyframe's own, so that the description does not depend on the way there.
    reach = float(np.percentile(np.linalg.norm(rays[spread_indices(len(rays), 500)], axis=1), 75))
    rays = voxel_downsample(rays, max(reach, 1e-3) / (30 if planar else 15))
    histogram = np.zeros(_SHAPE)
    _count_pairs(rays, facing_surface(rays, rays, planar).normals, reach / 8, histogram)
    return np.sqrt(histogram.ravel() / max(histogram.sum(), 1.0)).astype(np.float32)


class PlaceIndex:
    """The descriptions of stations, in one matrix."""

    def __init__(self) -> None:
        self.stations: list[KeyframeMetadata] = []
        self._descriptions = np.zeros((64, math.prod(_SHAPE)), np.float32)

    def add(self, station: KeyframeMetadata, points: Floats) -> None:
        """Files a place."""
        if len(self.stations) == len(self._descriptions):
            self._descriptions = np.concatenate([self._descriptions, np.zeros_like(self._descriptions)])
        self._descriptions[len(self.stations)] = describe(station, points)
        self.stations.append(station)

    def alike(self, station: KeyframeMetadata, points: Floats, count: int) -> list[KeyframeMetadata]:
        """The `count` most similar places, the best first."""
        is_newest = bool(self.stations) and self.stations[-1] is station
        description = self._descriptions[len(self.stations) - 1] if is_newest else describe(station, points)
        unlikeness = -(self._descriptions[: len(self.stations)] @ description)
        rows = np.argpartition(unlikeness, count)[:count] if count < len(unlikeness) else np.arange(len(unlikeness))
        return [self.stations[row] for row in rows[np.argsort(unlikeness[rows])]]


@compiled
def _count_pairs(points: Floats, normals: Floats, shortest: float, histogram: Floats) -> None:
    """Every point takes part, with a share of the others: all pairs of a few points would vary far more."""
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
            angle = int((cosine + 1.0) / 2.0 * (_ANGLES - 1) + 0.5)
            steep = min(int(max(at_a, at_b) / length * _SLANTS), _SLANTS - 1)
            slant = steep * (steep + 1) // 2 + min(int(min(at_a, at_b) / length * _SLANTS), _SLANTS - 1)
            position = math.log2(length) * _BINS_AN_OCTAVE
            lower = math.floor(position)
            histogram[lower % _LENGTHS, angle, slant] += 1.0 - (position - lower)
            histogram[(lower + 1) % _LENGTHS, angle, slant] += position - lower
