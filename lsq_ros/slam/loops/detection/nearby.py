"""Which keyframes look at a given spot of the map, as the graph now has it."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeDatabase, KeyframeMetadata
from lsq_ros.slam.loops.view import GraphView
from lsq_ros.support.arrays import Floats

_NEIGHBOURS = 96
_SENTINELS = 16


class NearbyIndex:
    """A k-d tree of the stations' foci. It is rebuilt when many are new, or when the map has moved."""

    def __init__(self, atlas: KeyframeDatabase, view: GraphView) -> None:
        self._atlas = atlas
        self._view = view
        self._tree = cKDTree(np.zeros((0, 3)))

    def around(self, spot: Floats, radius: float) -> list[tuple[float, KeyframeMetadata]]:
        """The (distance, station) pairs within `radius` of a spot in the map frame, nearest first."""
        stations = self._atlas.stations
        if self._is_stale():
            self._tree = cKDTree(self._foci(stations), balanced_tree=False)
        _, rows = self._tree.query(spot, _NEIGHBOURS, distance_upper_bound=radius)
        found = [stations[row] for row in rows[rows < self._tree.n].tolist()] + stations[self._tree.n :]
        if not found:
            return []
        distances = np.linalg.norm(self._foci(found) - spot, axis=1).tolist()
        return [(distances[index], found[index]) for index in np.argsort(distances) if distances[index] <= radius]

    def _is_stale(self) -> bool:
        filed = self._tree.n
        if len(self._atlas.stations) - filed > 16 + 2 * filed**0.5:
            return True
        if not filed:
            return False
        rows = filed - 1 - spread_indices(filed, _SENTINELS)
        sentinels = [self._atlas.stations[row] for row in rows]
        moved = np.linalg.norm(self._foci(sentinels) - self._tree.data[rows], axis=1)
        return bool((moved > [0.25 * station.reach for station in sentinels]).any())

    def _foci(self, stations: Sequence[KeyframeMetadata]) -> Floats:
        poses = self._view.poses([station.key for station in stations])
        return np.einsum("nij,nj->ni", poses[:, :3, :3], [station.focus for station in stations]) + poses[:, :3, 3]
