"""Which keyframes the map can do without."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import cKDTree

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import voxel_downsample
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, travel_between
from lsq_ros.slam.loops.verification.matcher import MIN_LOOP_TRAVEL, Matcher
from lsq_ros.slam.maps.changes import WITNESS_DISTANCE, WITNESSES
from lsq_ros.slam.maps.occupancy_votes import OccupancyVotes, Witness, margin_of
from lsq_ros.support.arrays import Bools, Floats

# In scene scales. A new keyframe can be left to one of another visit that stands this close and looks the same way,
_SAME_VIEWPOINT = 0.3
# and can take over from one this close, which is about the distance between keyframes. So the map gets no sparser.
_REPLACED_VIEWPOINT = 0.15
# The share of a new keyframe's points that may be unmapped, and it still be dropped. Sampling alone leaves a few.
_MAX_UNMAPPED_SHARE = 0.1
# The same for an old keyframe, once a newer one has its viewpoint. It is larger, so that the newer one can replace it.
_MAX_LOST_SHARE = 0.25
# With more unmapped than this, passers-by and all, a keyframe is of new ground, and the costlier tests are skipped.
_NEW_GROUND_SHARE = 0.7
# Something has come or gone if it fills this many cubes as wide as the margin. A door fills five or more.
_MIN_CHANGED_CELLS = 3
# Points of a keyframe that are tested: all of a laser's, and enough of a lidar's to hit a door several times.
_TESTED_POINTS = 1500
# The nearest keyframes whose points count as the map. More add little but time.
_COVERING_KEYFRAMES = 8


class Redundancy:
    """Compares a keyframe with the map around it. `is_settled` tells the keyframes that were examined and kept."""

    def __init__(self, matcher: Matcher, estimator: Estimator, is_settled: Callable[[int], bool]) -> None:
        self._matcher = matcher
        self._estimator = estimator
        self._is_settled = is_settled
        self._clouds = matcher.view.points
        self._votes = OccupancyVotes()

    def examine(self, new: KeyframeMetadata) -> dict[int, int]:
        """The keys of the keyframes that `new` shows to be redundant, each with the one that stands in for it.

        That is `new` itself if the map already shows what it saw, and otherwise those that it outdates.
        """
        near = [
            other
            for _, other in self._matcher.around(new, self._matcher.pose(new), WITNESS_DISTANCE)
            if other is not new and self._matcher.view.connected(other.key, new.key)
        ]
        settled = [other for other in near if self._is_settled(other.key)]
        others = [other for other in settled if travel_between(other, new) > MIN_LOOP_TRAVEL * new.scene_scale]
        peers = self._same_viewpoint(new, others)
        if not peers:
            return {}
        tested = self._tested_points(new)
        if self._unmapped_share(new, tested, settled, margin_of(new.scene_scale)) > _NEW_GROUND_SHARE:
            return {}
        following = [other for other in near if other.row > new.row][: WITNESSES // 2]
        before = self._views(settled[:WITNESSES])
        after = self._views([*settled[:WITNESSES], new, *following])
        if self._adds_nothing(new, [peer for _, peer in peers[:2]], settled, before, after):
            return {new.key: peers[0][1].key}
        redundant: dict[int, int] = {}
        for distance, old in peers:
            rest = [other for other in (new, *settled) if other is not old and other.key not in redundant]
            if distance < _REPLACED_VIEWPOINT and self._is_replaced(old, rest, after):
                redundant[old.key] = new.key
        return redundant

    def _same_viewpoint(
        self, new: KeyframeMetadata, others: list[KeyframeMetadata]
    ) -> list[tuple[float, KeyframeMetadata]]:
        """Those that stand and look as `new` does, nearest first, with the distance in scene scales."""
        motions = self._estimator.poses([other.key for other in others])[:, :3] - self._matcher.pose(new)[:3]
        shifts = motions[:, :, 3], motions @ np.append(new.view_centre, 1.0)
        distances = np.linalg.norm(shifts, axis=2).max(axis=0) / new.scene_scale
        return [(distances[row], others[row]) for row in distances.argsort() if distances[row] < _SAME_VIEWPOINT]

    def _adds_nothing(
        self,
        new: KeyframeMetadata,
        peers: list[KeyframeMetadata],
        settled: list[KeyframeMetadata],
        before: list[Witness],
        after: list[Witness],
    ) -> bool:
        """Whether the map would be much the same without it. Passers-by do not count, as the map leaves them out."""
        margin = margin_of(new.scene_scale)
        points = self._tested_points(new)
        points = points[self._present(new, points, after, margin)]
        if _fills_cells(points[~self._present(new, points, before, margin)], margin):
            return False
        if self._unmapped_share(new, points, settled, margin) > _MAX_UNMAPPED_SHARE:
            return False
        for peer in peers:
            points = self._tested_points(peer)
            points = points[~self._present(peer, points, self._views([new]), margin)]
            vanished = self._present(peer, points, before, margin) & ~self._present(peer, points, after, margin)
            if _fills_cells(points[vanished], margin):
                return False
        return True

    def _is_replaced(self, old: KeyframeMetadata, rest: list[KeyframeMetadata], witnesses: list[Witness]) -> bool:
        margin = margin_of(old.scene_scale)
        points = self._tested_points(old)
        points = points[self._present(old, points, witnesses, margin)]
        return self._unmapped_share(old, points, rest, margin) <= _MAX_LOST_SHARE

    def _present(self, owner: KeyframeMetadata, points: Floats, witnesses: list[Witness], margin: float) -> Bools:
        if not len(points):
            return np.zeros(0, bool)
        return self._votes.judge(self._views([owner])[0], points, witnesses, self._clouds, margin).present

    def _unmapped_share(
        self, owner: KeyframeMetadata, points: Floats, others: list[KeyframeMetadata], margin: float
    ) -> float:
        """The share of a keyframe's points that have no point of the others near them."""
        pose = self._matcher.pose(owner)
        clouds = [
            se3_matrix.transform(se3_matrix.between(pose, view.pose), self._clouds(view.keyframe.key).astype(float))
            for view in self._views(others[:_COVERING_KEYFRAMES])
        ]
        axes = 2 if owner.sensor == "laser2d" else 3
        tree = cKDTree(voxel_downsample(np.vstack(clouds), margin / 2)[:, :axes], balanced_tree=False)
        return np.isinf(tree.query(points[:, :axes], distance_upper_bound=1.5 * margin)[0]).sum() / max(len(points), 1)

    def _tested_points(self, keyframe: KeyframeMetadata) -> Floats:
        points = self._clouds(keyframe.key)
        return points[spread_indices(len(points), _TESTED_POINTS)].astype(float)

    def _views(self, keyframes: Sequence[KeyframeMetadata]) -> list[Witness]:
        """In order of arrival."""
        keys = [keyframe.key for keyframe in sorted(set(keyframes), key=lambda keyframe: keyframe.row)]
        poses = self._estimator.poses(keys)
        return [Witness(self._estimator.keyframes[key], pose) for key, pose in zip(keys, poses, strict=True)]


def _fills_cells(points: Floats, margin: float) -> bool:
    """Whether enough of the points lie together to be a thing, and not scattered noise."""
    if len(points) < _MIN_CHANGED_CELLS:
        return False
    cells = voxel_downsample(points, margin)
    neighbours = cKDTree(cells).query_ball_point(cells, 2 * margin, return_length=True)
    return bool(neighbours.max() >= _MIN_CHANGED_CELLS)
