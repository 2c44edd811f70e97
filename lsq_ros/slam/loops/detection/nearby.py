"""Finds the keyframes that look at a given spot of the map, at their current estimates."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeDatabase, KeyframeMetadata
from lsq_ros.slam.loops.view import GraphView
from lsq_ros.support.arrays import Floats

# Keyframes returned for a spot. It bounds the cost where many laps overlap.
_MAX_NEIGHBOURS = 96
# Keyframes whose position is compared with the tree's, to notice that a loop closure has moved the map.
_STALENESS_SAMPLES = 16


class NearbyIndex:
    """A k-d tree of the keyframes' view centres. It is rebuilt when many are new, or when the map has moved."""

    def __init__(self, database: KeyframeDatabase, view: GraphView) -> None:
        self._database = database
        self._view = view
        self._tree = cKDTree(np.zeros((0, 3)))

    def around(self, spot: Floats, radius: float) -> list[tuple[float, KeyframeMetadata]]:
        """The (distance, keyframe) pairs within `radius` metres of a (3,) spot in the map frame, nearest first."""
        keyframes = self._database.keyframes
        if self._is_stale():
            self._tree = cKDTree(self._view_centres(keyframes), balanced_tree=False)
        _, rows = self._tree.query(spot, _MAX_NEIGHBOURS, distance_upper_bound=radius)
        found = [keyframes[row] for row in rows[rows < self._tree.n].tolist()] + keyframes[self._tree.n :]
        if not found:
            return []
        distances = np.linalg.norm(self._view_centres(found) - spot, axis=1).tolist()
        return [(distances[index], found[index]) for index in np.argsort(distances) if distances[index] <= radius]

    def _is_stale(self) -> bool:
        indexed = self._tree.n
        if len(self._database.keyframes) - indexed > 16 + 2 * indexed**0.5:
            return True
        if not indexed:
            return False
        rows = indexed - 1 - spread_indices(indexed, _STALENESS_SAMPLES)
        samples = [self._database.keyframes[row] for row in rows]
        moved = np.linalg.norm(self._view_centres(samples) - self._tree.data[rows], axis=1)
        return bool((moved > [0.25 * keyframe.scene_scale for keyframe in samples]).any())

    def _view_centres(self, keyframes: Sequence[KeyframeMetadata]) -> Floats:
        poses = self._view.poses([keyframe.key for keyframe in keyframes])
        return (
            np.einsum("nij,nj->ni", poses[:, :3, :3], [keyframe.view_centre for keyframe in keyframes])
            + poses[:, :3, 3]
        )
