"""Whether a keyframe's points are still there, by the clamped log-odds of what other keyframes saw at each."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.free_space import FreeSpace
from lsq_ros.slam.records import Keyframe
from lsq_ros.support.arrays import Bools, Floats, Ints

# Log-odds, in units of one ray that passed through. A return weighs more, because rays also miss thin things.
_HIT = 2
# Clamping lets the newest views decide: three that see through a point remove it, and two returns restore it.
_MAX_LOG_ODDS = 2
_MIN_LOG_ODDS = -4
# In scene scales: how far from a point a return may be, and still be of the same surface.
MARGIN = 0.04
# Metres. The margin is never under this, which covers range noise and the error of a good pose.
_MIN_MARGIN = 0.1
# A view from more than this many times as far as the point was seen from may simply not resolve it.
_MAX_RANGE_RATIO = 2.0
# A return sooner than this after or before confirms nothing: a walker needs that long to leave a spot.
_MIN_CONFIRMING_DELAY_NS = 750_000_000
# Range images kept: those of a keyframe's witnesses and its neighbours'. One takes up to 90 kB.
_CACHED_IMAGES = 64


class Witness(NamedTuple):
    """A keyframe, without its points, at its 4×4 T_map_base."""

    keyframe: Keyframe
    pose: Floats


class PointVerdicts(NamedTuple):
    """For each point: whether it is there, stands where there was free space, and was seen more than once."""

    present: Bools
    appeared: Bools
    confirmed: Bools


def margin_of(scene_scale: float) -> float:
    """The metres within which two returns are of the same surface."""
    return max(MARGIN * scene_scale, _MIN_MARGIN)


class OccupancyVotes:
    """Asks keyframes what they saw at points, through a cache of their range images."""

    def __init__(self) -> None:
        self._images: OrderedDict[Keyframe, FreeSpace] = OrderedDict()

    def judge(
        self,
        owner: Witness,
        points: Floats,
        witnesses: Sequence[Witness],
        clouds: Callable[[int], Floats],
        margin: float,
    ) -> PointVerdicts:
        """Judges (n, 3) points in the base frame of `owner`, by `witnesses` in order of time.

        The owner's own returns count only if it is among them. `clouds` gives a key's points. `margin` is in metres.
        """
        points = points.astype(float)
        max_ranges = _MAX_RANGE_RATIO * np.linalg.norm(points - owner.keyframe.T_base_sensor[:3, 3], axis=1)
        max_ranges += margin / MARGIN / 2
        log_odds = np.zeros(len(points), np.int8)
        hits = np.zeros(len(points), np.int8)
        seen_through = np.zeros(len(points), bool)
        was_free = np.zeros(len(points), bool)
        newest = np.zeros(len(points), np.int8)
        for witness in witnesses:
            if witness.keyframe is owner.keyframe:
                evidence: Ints = np.ones(len(points), np.int8)
            else:
                seen = se3_matrix.transform(se3_matrix.between(witness.pose, owner.pose), points)
                evidence = self._image(witness.keyframe, clouds).evidence(seen, margin, max_ranges)
                if abs(witness.keyframe.stamp - owner.keyframe.stamp) < _MIN_CONFIRMING_DELAY_NS:
                    evidence = evidence.clip(max=0)
            hits += evidence > 0
            np.copyto(newest, evidence, where=evidence != 0)
            seen_through |= evidence < 0
            log_odds += np.where(evidence > 0, np.int8(_HIT), evidence)
            np.clip(log_odds, _MIN_LOG_ODDS, _MAX_LOG_ODDS, out=log_odds)
            was_free |= log_odds <= -_MAX_LOG_ODDS
        present = (log_odds >= 0) & ((hits > 1) | ~seen_through)
        present &= ~(was_free & (log_odds == 0) & (newest < 0))  # Where things come and go, the newest breaks a tie.
        return PointVerdicts(present, present & was_free, hits > 1)

    def _image(self, keyframe: Keyframe, clouds: Callable[[int], Floats]) -> FreeSpace:
        if keyframe not in self._images:
            origin = keyframe.T_base_sensor[None, :3, 3].copy()
            self._images[keyframe] = FreeSpace(
                [clouds(keyframe.key).astype(float)], origin, keyframe.sensor == "laser2d"
            )
            if len(self._images) > _CACHED_IMAGES:
                self._images.popitem(last=False)
        self._images.move_to_end(keyframe)
        return self._images[keyframe]
