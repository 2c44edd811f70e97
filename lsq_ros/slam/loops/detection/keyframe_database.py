"""What loop closure keeps of each keyframe, and the path lengths between keyframes through the graph."""

from array import array
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from lsq_ros.slam.records import Keyframe, trajectory_of
from lsq_ros.slam.scans import Sensor
from lsq_ros.slam.scene_extent import MIN_SCENE_SCALE, scene_extent
from lsq_ros.support.arrays import Floats

# Fewer points give no reliable normals, so such a keyframe is never matched.
MIN_POINTS = 20
# The scene scale is a moving average over about this many keyframes, so that facing a wall does not shrink it.
_SCALE_AVERAGING_KEYFRAMES = 10


@dataclass(eq=False, slots=True)
class KeyframeMetadata:
    """A keyframe without its points.

    Attributes:
        scene_scale: the range in metres within which three quarters of the points lie, averaged along the trajectory.
        view_centre: the (3,) middle of what the keyframe sees, in its base frame.
        travel: metres along the trajectory, of the base or the view centre, whichever moves more. So a camera that
            turns on the spot travels too.
        row: its index in `KeyframeDatabase.keyframes`.
        period: the (3,) shift in the map between look-alikes of this place, if any were found.
    """

    key: int
    sensor: Sensor
    T_odom_base: Floats
    T_base_sensor: Floats
    scene_scale: float
    view_centre: Floats
    travel: float = 0.0
    row: int = -1
    period: Floats | None = None


def new_metadata(keyframe: Keyframe, previous: KeyframeMetadata | None) -> KeyframeMetadata | None:
    """The metadata of a keyframe, given that of the one before it. None if it has too few points to match."""
    if len(keyframe.points) < MIN_POINTS or keyframe.sensor not in MIN_SCENE_SCALE:
        return None
    scene_scale, view_centre = scene_extent(keyframe, keyframe.points)
    metadata = KeyframeMetadata(
        keyframe.key, keyframe.sensor, keyframe.T_odom_base, keyframe.T_base_sensor, scene_scale, view_centre
    )
    if previous is not None:
        metadata.scene_scale = previous.scene_scale + (scene_scale - previous.scene_scale) / _SCALE_AVERAGING_KEYFRAMES
        metadata.travel = previous.travel + _step(previous, metadata)
    return metadata


class KeyframeDatabase:
    """The keyframes' metadata, in order along their trajectories, and the closures between them."""

    def __init__(self) -> None:
        self.keyframes: list[KeyframeMetadata] = []
        self._by_key: dict[int, KeyframeMetadata] = {}
        self._trajectories: dict[int, list[KeyframeMetadata]] = {}
        self._rows: dict[int, int] = {}  # Replaced when rows change, so that earlier route lengths stay valid.
        self._ends = array("i")
        self._lengths = array("d")
        self._closure_edges: dict[tuple[int, int], int] = {}

    def __contains__(self, key: int) -> bool:
        return key in self._by_key

    def __getitem__(self, key: int) -> KeyframeMetadata:
        return self._by_key[key]

    def add(self, keyframe: Keyframe) -> KeyframeMetadata | None:
        """Adds a keyframe, in any order. One that is known, or has too few points to match, gives None."""
        trajectory = self._trajectories.setdefault(trajectory_of(keyframe.key), [])
        index = bisect_left(trajectory, keyframe.key, key=lambda metadata: metadata.key)
        if (
            keyframe.key in self
            or (metadata := new_metadata(keyframe, trajectory[index - 1] if index else None)) is None
        ):
            return None
        metadata.row = len(self.keyframes)
        trajectory.insert(index, metadata)
        self.keyframes.append(metadata)
        self._by_key[metadata.key] = metadata
        self._rows[metadata.key] = metadata.row
        for later in range(max(index, 1), len(trajectory)):
            step = _step(trajectory[later - 1], trajectory[later])
            trajectory[later].travel = trajectory[later - 1].travel + step
            if later <= index + 1:
                self._add_edge(trajectory[later - 1], trajectory[later], step)
        return metadata

    def remove(self, keys: Collection[int]) -> None:
        """Forgets keyframes and their closures. Those left keep their order, and the travel between them."""
        links = {pair: self._lengths[edge] for pair, edge in self._closure_edges.items()}
        self.keyframes[:] = [metadata for metadata in self.keyframes if metadata.key not in keys]
        self._by_key = {metadata.key: metadata for metadata in self.keyframes}
        self._rows = {metadata.key: row for row, metadata in enumerate(self.keyframes)}
        for row, metadata in enumerate(self.keyframes):
            metadata.row = row
        self._ends = array("i")
        self._lengths = array("d")
        self._closure_edges = {}
        for trajectory in self._trajectories.values():
            trajectory[:] = [metadata for metadata in trajectory if metadata.key not in keys]
            for a, b in pairwise(trajectory):
                self._add_edge(a, b, b.travel - a.travel)
        for (source, target), length in links.items():
            if source in self and target in self:
                self.link(source, target, length)

    def walk(self, start: KeyframeMetadata, direction: int) -> Iterator[KeyframeMetadata]:
        """The keyframes after (1) or before (-1) `start` on its trajectory, nearest first."""
        trajectory = self._trajectories[trajectory_of(start.key)]
        index = bisect_left(trajectory, start.key, key=lambda metadata: metadata.key)
        return (
            trajectory[other] for other in range(index + direction, len(trajectory) if direction > 0 else -1, direction)
        )

    def link(self, source: int, target: int, length: float) -> None:
        """Adds a closure of `length` metres, which is a short cut for `route_lengths`."""
        self.unlink(source, target)
        self._closure_edges[source, target] = len(self._lengths)
        self._add_edge(self[source], self[target], length)

    def unlink(self, source: int, target: int) -> None:
        """Forgets a closure."""
        if (source, target) in self._closure_edges:
            self._lengths[self._closure_edges.pop((source, target))] = np.inf

    def route_lengths(
        self, start: KeyframeMetadata, without: Collection[tuple[int, int]] = ()
    ) -> Callable[[KeyframeMetadata], float]:
        """Shortest path lengths in metres from `start` (Dijkstra), over odometry and all closures but `without`."""
        lengths = np.array(self._lengths)
        ends = np.array(self._ends).reshape(-1, 2)
        lengths[[self._closure_edges[pair] for pair in without]] = np.inf
        usable = np.isfinite(lengths)
        graph = csr_matrix((lengths[usable], tuple(ends[usable].T)), shape=(len(self.keyframes),) * 2)
        routes = dijkstra(graph, directed=False, indices=start.row)
        rows = self._rows
        return lambda metadata: (
            float(routes[row]) if (row := rows.get(metadata.key, len(routes))) < len(routes) else np.inf
        )

    def _add_edge(self, a: KeyframeMetadata, b: KeyframeMetadata, length: float) -> None:
        self._ends.extend((a.row, b.row))
        self._lengths.append(length + 1e-9)  # A sparse matrix has no edge where it holds zero.


def travel_between(a: KeyframeMetadata, b: KeyframeMetadata) -> float:
    """The metres between two keyframes along their trajectory; infinite if they are on different ones."""
    return abs(a.travel - b.travel) if trajectory_of(a.key) == trajectory_of(b.key) else np.inf


def _step(a: KeyframeMetadata, b: KeyframeMetadata) -> float:
    motion = b.T_odom_base[:3] - a.T_odom_base[:3]
    return float(max(np.linalg.norm(motion[:, 3]), np.linalg.norm(motion[:, :3] @ a.view_centre + motion[:, 3])))
