"""Which of each keyframe's points have gone since, or were only passing, and which are new to their place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import cKDTree

from lsq_ros.slam.maps.occupancy_votes import OccupancyVotes, Witness, margin_of
from lsq_ros.slam.records import Keyframe
from lsq_ros.slam.scene_extent import MIN_SCENE_SCALE, scene_extent
from lsq_ros.support.arrays import Bools, Floats, Ints

# The keyframes, nearest by view centre, that judge a keyframe's points. Each costs as much as drawing it.
WITNESSES = 16
# In scene scales. Keyframes whose view centres are further apart share too little of their view.
WITNESS_DISTANCE = 1.5
# Those seldom see its far points well. So for each of this many sectors, so many keyframes near those points join in.
_SECTORS = 4
_FAR_WITNESSES = 2
_COLUMNS = WITNESSES + 1 + _SECTORS * _FAR_WITNESSES


@dataclass(frozen=True, eq=False)
class ChangedPoints:
    """Rows of a keyframe's points: those that are `gone`, and those that `appeared` in what was free space."""

    gone: Ints = field(default_factory=lambda: np.zeros(0, np.int32))
    appeared: Ints = field(default_factory=lambda: np.zeros(0, np.int32))


UNCHANGED = ChangedPoints()


class SceneChanges:
    """Remembers its verdicts, and judges a keyframe again only when its witnesses have changed or moved."""

    def __init__(self) -> None:
        self._votes = OccupancyVotes()
        self._changed: dict[Keyframe, ChangedPoints] = {}
        # In the order of `_keyframes`: scene scale, view centre and far spots; and the witnesses when last judged.
        self._keyframes: list[Keyframe] = []
        self._extents = np.zeros((0, 4 + 3 * _SECTORS))
        self._witnesses = np.zeros((0, _COLUMNS), np.int64)
        self._distances = np.zeros((0, _COLUMNS), np.float32)

    def refresh(
        self, keyframes: Sequence[Keyframe], poses: Floats, clouds: Callable[[int], Floats]
    ) -> dict[Keyframe, ChangedPoints]:
        """The changed points of each keyframe that has any. The keyframes are in order of time, at (n, 4, 4) poses."""
        self._follow(keyframes, clouds)
        scales = self._extents[:, 0]
        spots = self._extents[:, 1:].reshape(-1, 1 + _SECTORS, 3)
        spots = np.einsum("nij,nsj->nsi", poses[:, :3, :3], spots) + poses[:, None, :3, 3]
        keys = np.array([*(keyframe.key for keyframe in keyframes), -1], np.int64)
        is_planar = np.array([keyframe.sensor == "laser2d" for keyframe in keyframes], bool)
        # A laser's plane and a 3D sensor's rays say nothing of each other.
        for group in (np.flatnonzero((scales > 0) & (is_planar == planar)) for planar in (False, True)):
            if not len(group):
                continue
            distances, nearest = _nearest_views(spots[group])
            near = distances < WITNESS_DISTANCE * scales[group, None]
            rows = np.where(near, np.append(group, 0)[nearest], len(keyframes))
            order = (rows + (np.arange(_COLUMNS) > WITNESSES) * len(keys)).argsort(axis=1)  # The far ones stay last.
            rows = np.take_along_axis(rows, order, axis=1)
            distances = np.take_along_axis(np.where(near, distances, 0.0), order, axis=1)
            stale = (keys[rows] != self._witnesses[group]).any(axis=1)
            moved = np.abs(distances - self._distances[group]).max(axis=1)
            stale |= moved > [margin_of(scale) / 2 for scale in scales[group]]
            for row, witnesses in zip(group[stale], rows[stale], strict=True):
                chosen = np.union1d(witnesses[witnesses < len(keyframes)], [row])
                views = {each: Witness(keyframes[each], poses[each]) for each in chosen}
                nearby = [view for each, view in views.items() if each == row or each in witnesses[: WITNESSES + 1]]
                self._judge(views[row], nearby, list(views.values()), clouds, scales[row])
            self._witnesses[group[stale]] = keys[rows[stale]]
            self._distances[group[stale]] = distances[stale]
        return self._changed

    def _follow(self, keyframes: Sequence[Keyframe], clouds: Callable[[int], Floats]) -> None:
        """Carries over what is known of the keyframes that are still there, and measures the new ones."""
        known = {keyframe: row for row, keyframe in enumerate(self._keyframes)}
        rows = np.array([known.pop(keyframe, -1) for keyframe in keyframes], int)
        for keyframe in known:
            self._changed.pop(keyframe, None)
        self._keyframes = list(keyframes)
        self._extents, self._witnesses, self._distances = (
            np.pad(array, ((0, 1), (0, 0)))[rows] for array in (self._extents, self._witnesses, self._distances)
        )
        for row in np.flatnonzero(rows < 0).tolist():
            keyframe = keyframes[row]
            if keyframe.sensor in MIN_SCENE_SCALE and len(points := clouds(keyframe.key)):
                scale, centre = scene_extent(keyframe, points)
                self._extents[row] = np.hstack([scale, centre, *_far_spots(keyframe, points, scale, centre)])

    def _judge(
        self,
        view: Witness,
        nearby: list[Witness],
        everyone: list[Witness],
        clouds: Callable[[int], Floats],
        scale: float,
    ) -> None:
        """Near points are left to the nearby witnesses, as a distant one might take another passer-by for the same."""
        points = clouds(view.keyframe.key)
        margin = margin_of(scale)
        is_far = _are_far(view.keyframe, points, scale)
        present, appeared, confirmed = verdicts = np.zeros((3, len(points)), bool)
        for chosen, witnesses in ((~is_far, nearby), (is_far, everyone)):
            if chosen.any():
                verdicts[:, chosen] = self._votes.judge(view, points[chosen], witnesses, clouds, margin)
        if not present.all():
            present &= ~_rest_of_body(points, points[~present], confirmed, margin, view.keyframe.sensor == "laser2d")
        gone = np.flatnonzero(~present).astype(np.int32)
        new = np.flatnonzero(appeared & present).astype(np.int32)
        before = self._changed.get(view.keyframe, UNCHANGED)
        if not (np.array_equal(gone, before.gone) and np.array_equal(new, before.appeared)):
            self._changed[view.keyframe] = ChangedPoints(gone, new)


def _are_far(keyframe: Keyframe, points: Floats, scene_scale: float) -> Bools:
    return np.linalg.norm(points - keyframe.T_base_sensor[:3, 3], axis=1) > scene_scale


def _far_spots(keyframe: Keyframe, points: Floats, scene_scale: float, view_centre: Floats) -> list[Floats]:
    """For each sector, the (3,) mean of the far points; the view centre if there are none."""
    rays = points - keyframe.T_base_sensor[:3, 3]
    is_far = _are_far(keyframe, points, scene_scale)
    sectors = np.round(np.arctan2(rays[:, 1], rays[:, 0]) * _SECTORS / (2 * np.pi)) % _SECTORS
    groups = (points[is_far & (sectors == sector)] for sector in range(_SECTORS))
    return [group.mean(axis=0) if len(group) else view_centre for group in groups]


def _nearest_views(spots: Floats) -> tuple[Floats, Ints]:
    """Each keyframe's witnesses as distances and rows, given (n, 1 + sectors, 3) view centres and far spots."""
    tree = cKDTree(spots[:, 0])
    near, far = tree.query(spots[:, 0], WITNESSES + 1), tree.query(spots[:, 1:], _FAR_WITNESSES)
    distances, rows = (np.hstack([a, b.reshape(len(spots), -1)]) for a, b in zip(near, far, strict=True))
    return distances, rows


def _rest_of_body(points: Floats, gone: Floats, confirmed: Bools, margin: float, planar: bool) -> Bools:
    """Which points belong to something that is gone, although no ray was seen to pass them.

    Those are the unconfirmed ones beside it, and any beneath it: rays end on the floor, so feet always seem confirmed.
    """
    distances, nearest = cKDTree(gone[:, :2]).query(points[:, :2], distance_upper_bound=2 * margin)
    beneath = (distances < margin) & (points[:, 2] <= np.append(gone[:, 2], 0.0)[nearest]) & (not planar)
    return beneath | (np.isfinite(distances) & ~confirmed)
