"""Finds the returns that travel with the robot, and keeps them out of the registration.

A return belongs to the robot if it stays where it is in the sensor's view while the robot moves, and so comes to lie
in space that another scan saw as empty. A corridor's walls also stay in view, but never enter empty space.
"""

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.free_space import FreeSpace
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.support.arrays import Floats

# Two scans are compared after this many metres of travel: soon at first, and later far enough to show distant returns.
_FIRST_BASELINE = 0.15
_BASELINE = 0.4
_FIRST_COMPARISONS = 6
# Scans to pause after each later comparison, which keeps the cost negligible.
_PAUSE = 10
# Metres. A 3D sensor is only searched this far. A laser is searched throughout, for a floor that tf does not tell of.
_MAX_RANGE_3D = 3.0
# Metres. If only the wheels say that the robot has moved, they may be spinning, so only such near returns count.
_MAX_RANGE_BY_WHEELS = 1.0
# Ranges are the same within these metres plus this share: a cheap laser's noise, and the slope within one pixel.
_RANGE_TOLERANCE = 0.05
_RELATIVE_RANGE_TOLERANCE = 0.03
# If more than this share of the view seems to travel with the robot, then the motion is wrong.
_MAX_SHARE = 0.5
# A pixel gains a vote with each comparison that shows a part there, and loses one when that part is gone.
_VOTES_TO_MASK = 2
_MAX_VOTES = 4
_MARGIN_PIXELS = (3, 10)
_PIXEL_ANGLE = 0.035


class SelfMask:
    """The mask of one sensor, as a range image. `lasting_share` is a running mean of the share that it removes."""

    def __init__(self) -> None:
        self.lasting_share = 0.0
        self._votes: Floats | float = 0.0
        self._part_ranges = np.zeros(1)
        self._limits: Floats | None = None  # Returns up to this range are dropped, by pixel.
        self._reference: tuple[Floats, FreeSpace, Floats] | None = None  # Points, their free space, and the pose.
        self._T_reference_wheels = np.eye(4)
        self._comparisons = 0
        self._pause = 0

    def apply(self, sweep: Sweep) -> Sweep:
        """The sweep without the robot's own returns."""
        self.lasting_share *= 0.98
        if self._limits is None:
            return sweep
        farthest = self._limits.max()
        # Two cheap tests leave the few points whose ranges are worth computing.
        near = np.flatnonzero(abs(sweep.points[:, 0] - sweep.origin[0]) < farthest)
        near = near[abs(sweep.points[near, 1] - sweep.origin[1]) < farthest]
        points = sweep.points[near]
        own = near[np.linalg.norm(points - sweep.origin, axis=1) < self._limits.ravel()[self._pixels(points)]]
        if not len(own):
            return sweep
        self.lasting_share += 0.02 * len(own) / len(sweep.points)
        masked = np.zeros(len(sweep.points), bool)
        masked[own] = True
        return sweep.without(masked)

    def move(self, wheel_step: Floats | None) -> None:
        """Takes a (6,) step of the wheels."""
        if wheel_step is not None and self._reference is not None:
            self._T_reference_wheels = self._T_reference_wheels @ se3_matrix.exp(wheel_step)

    def learn(self, sweep: Sweep, T_odom_base: Floats) -> None:
        """Takes an unmasked sweep and its 4×4 pose."""
        self._pause -= 1
        if self._pause > 0:
            return
        if self._reference is not None:
            baseline = _FIRST_BASELINE if self._comparisons < _FIRST_COMPARISONS else _BASELINE
            T_reference_base = se3_matrix.between(self._reference[2], T_odom_base)
            max_range = np.inf if sweep.planar else _MAX_RANGE_3D
            # Its own body can hold a scan in place, and then only the wheels know that the robot moves.
            if _travel(T_reference_base) < baseline:
                T_reference_base = self._T_reference_wheels
                max_range = _MAX_RANGE_BY_WHEELS
                if _travel(T_reference_base) < 1.5 * baseline:
                    return
        view = FreeSpace([sweep.points], sweep.origin[None], sweep.planar)
        if self._reference is not None:
            self._compare(sweep, view, T_reference_base, max_range)
            self._comparisons += 1
            self._pause = _PAUSE * (self._comparisons >= _FIRST_COMPARISONS)
        self._reference = None if self._pause > 0 else (sweep.points, view, T_odom_base)
        self._T_reference_wheels = np.eye(4)

    def _compare(self, sweep: Sweep, view: FreeSpace, T_reference_base: Floats, max_range: float) -> None:
        assert self._reference is not None
        reference_points, reference_view, _ = self._reference
        ranges = np.minimum(view.ranges[0], 1e6)
        tolerance = _RANGE_TOLERANCE + _RELATIVE_RANGE_TOLERANCE * ranges
        # A thin part has few points, which move between neighbouring pixels.
        nearest, nearest_before = (_extreme_nearby(np.minimum, each, 1) for each in (ranges, reference_view.ranges[0]))
        steady = (abs(ranges - reference_view.ranges[0]) < tolerance) | (abs(ranges - nearest_before) < tolerance)
        displaced = np.zeros(ranges.shape, bool)
        # A part in front of the sensor shows in the one direction, and a part behind it in the other.
        for points, other, T in (
            (sweep.points, reference_view, T_reference_base),
            (reference_points, view, se3_matrix.inverse(T_reference_base)),
        ):
            distances = np.linalg.norm(points - sweep.origin, axis=1)
            near = distances < max_range
            clearance = other.clearance(se3_matrix.transform(T, points[near]))
            in_free_space = clearance > _RANGE_TOLERANCE + _RELATIVE_RANGE_TOLERANCE * distances[near]
            displaced.ravel()[view.pixels(points[near][in_free_space])] = True
        voted = steady & displaced & (ranges < max_range)
        if voted.sum() > _MAX_SHARE * np.isfinite(view.ranges).sum():
            return
        moved = np.minimum(abs(ranges - self._part_ranges), abs(nearest - self._part_ranges))
        remains = moved < _RANGE_TOLERANCE + _RELATIVE_RANGE_TOLERANCE * self._part_ranges
        self._votes = np.clip(np.where(voted, self._votes * remains + 1, self._votes - 1 + remains), 0, _MAX_VOTES)
        self._part_ranges = np.where(voted, ranges, self._part_ranges)
        masked = self._votes >= _VOTES_TO_MASK
        limits = np.where(masked, self._part_ranges * (1 + _RELATIVE_RANGE_TOLERANCE) + _RANGE_TOLERANCE, 0.0)
        self._limits = None
        if masked.any():
            # A margin all round covers a part's edges, whose returns come and go. In 3D they are a voxel apart.
            gap = 0.0 if sweep.planar else sweep.voxel_size / np.median(self._part_ranges[masked]) / _PIXEL_ANGLE
            self._limits = _extreme_nearby(np.maximum, limits, int(np.clip(gap, *_MARGIN_PIXELS)))
        self._pixels = view.pixels


def _extreme_nearby(extreme: np.ufunc, image: Floats, margin: int) -> Floats:
    """The least or greatest value within `margin` pixels of each. The columns go all round."""
    for _ in range(margin):
        padded = np.concatenate([image[:1], image, image[-1:]])
        image = extreme(extreme(padded[:-2], image), padded[2:])
        padded = np.concatenate([image[:, -1:], image, image[:, :1]], axis=1)
        image = extreme(extreme(padded[:, :-2], image), padded[:, 2:])
    return image


def _travel(T: Floats) -> float:
    """Metres by which a motion moves a part that is half a metre from the base."""
    return se3_matrix.displacement(se3_matrix.log(T), 0.5)
