"""What loop closure remembers of each keyframe, and how far apart two are along the graph."""

from array import array
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.records import Keyframe, trajectory_of
from lsq_ros.slam.scans import Sensor
from lsq_ros.support.arrays import Floats

MIN_POINTS = 20
# A scene's size is averaged over about this many keyframes, so that facing a wall does not shrink it.
_MEMORY = 10
# In metres. In a tighter spot, tolerances that followed the scene would fall below the sensor's noise.
_LEAST_REACH = {"laser2d": 3.0, "lidar3d": 4.0, "depth": 1.0}


@dataclass(eq=False, slots=True)
class KeyframeMetadata:
    """A keyframe without its points.

    `reach`, the range within which three quarters of the points lie, is the unit of every length in loop
    closure. `focus` is the middle of what the keyframe sees, in its base frame. `travel` is an odometer
    that follows the base or the focus, whichever moves more, so that a camera's turn counts too.
    """

    key: int
    sensor: Sensor
    T_odom_base: Floats
    T_base_sensor: Floats
    reach: float
    focus: Floats
    travel: float = 0.0
    row: int = -1


def new_metadata(keyframe: Keyframe, previous: KeyframeMetadata | None) -> KeyframeMetadata | None:
    """The station of a keyframe, given the one before it. None if it has no points worth matching."""
    if len(keyframe.points) < MIN_POINTS or keyframe.sensor not in _LEAST_REACH:
        return None
    origin = keyframe.T_base_sensor[:3, 3]
    rays = keyframe.points[spread_indices(len(keyframe.points), 500)] - origin
    if keyframe.sensor == "laser2d":
        rays[:, 2] = 0.0
    ranges = np.linalg.norm(rays, axis=1)
    reach = max(float(np.sort(ranges)[len(ranges) * 3 // 4]), _LEAST_REACH[keyframe.sensor])
    focus = origin + (rays * (reach / np.maximum(ranges, reach))[:, None]).mean(axis=0)
    station = KeyframeMetadata(
        keyframe.key, keyframe.sensor, keyframe.T_odom_base, keyframe.T_base_sensor, reach, focus
    )
    if previous is not None:
        station.reach = previous.reach + (reach - previous.reach) / _MEMORY
        station.travel = previous.travel + _step(previous, station)
    return station


class KeyframeDatabase:
    """The stations, in order along their trajectories, and the closures between them."""

    def __init__(self) -> None:
        self.stations: list[KeyframeMetadata] = []
        self._by_key: dict[int, KeyframeMetadata] = {}
        self._trajectories: dict[int, list[KeyframeMetadata]] = {}
        self._ends = array("i")
        self._lengths = array("d")
        self._closure_edges: dict[tuple[int, int], int] = {}

    def __contains__(self, key: int) -> bool:
        return key in self._by_key

    def __getitem__(self, key: int) -> KeyframeMetadata:
        return self._by_key[key]

    def add(self, keyframe: Keyframe) -> KeyframeMetadata | None:
        """Files a keyframe, in any order. One that is known, or has too few points to match, gives None."""
        line = self._trajectories.setdefault(trajectory_of(keyframe.key), [])
        index = bisect_left(line, keyframe.key, key=lambda station: station.key)
        if keyframe.key in self or (station := new_metadata(keyframe, line[index - 1] if index else None)) is None:
            return None
        station.row = len(self.stations)
        line.insert(index, station)
        self.stations.append(station)
        self._by_key[station.key] = station
        for later in range(max(index, 1), len(line)):
            step = _step(line[later - 1], line[later])
            line[later].travel = line[later - 1].travel + step
            if later <= index + 1:
                self._add_edge(line[later - 1], line[later], step)
        return station

    def walk(self, start: KeyframeMetadata, direction: int) -> Iterator[KeyframeMetadata]:
        """The stations after (1) or before (-1) `start` on its trajectory, nearest first."""
        line = self._trajectories[trajectory_of(start.key)]
        index = bisect_left(line, start.key, key=lambda station: station.key)
        return (line[other] for other in range(index + direction, len(line) if direction > 0 else -1, direction))

    def link(self, source: int, target: int, length: float) -> None:
        """Notes a closure, as a short cut for `route_lengths`."""
        self._closure_edges[source, target] = len(self._lengths)
        self._add_edge(self[source], self[target], length)

    def unlink(self, source: int, target: int) -> None:
        """Forgets a closure."""
        self._lengths[self._closure_edges.pop((source, target))] = np.inf

    def route_lengths(
        self, start: KeyframeMetadata, without: Collection[tuple[int, int]] = ()
    ) -> Callable[[KeyframeMetadata], float]:
        """The shortest way from `start` to each present station, over odometry and all closures but those given."""
        lengths = np.array(self._lengths)
        ends = np.array(self._ends).reshape(-1, 2)
        lengths[[self._closure_edges[pair] for pair in without]] = np.inf
        usable = np.isfinite(lengths)
        graph = csr_matrix((lengths[usable], tuple(ends[usable].T)), shape=(len(self.stations),) * 2)
        routes = dijkstra(graph, directed=False, indices=start.row)
        return lambda station: float(routes[station.row]) if station.row < len(routes) else np.inf

    def _add_edge(self, a: KeyframeMetadata, b: KeyframeMetadata, length: float) -> None:
        self._ends.extend((a.row, b.row))
        self._lengths.append(length + 1e-9)  # A sparse matrix has no edge where it holds zero.


def travel_between(a: KeyframeMetadata, b: KeyframeMetadata) -> float:
    """The way from one station to the other along their trajectory; infinite if they share none."""
    return abs(a.travel - b.travel) if trajectory_of(a.key) == trajectory_of(b.key) else np.inf


def _step(a: KeyframeMetadata, b: KeyframeMetadata) -> float:
    motion = b.T_odom_base[:3] - a.T_odom_base[:3]
    return float(max(np.linalg.norm(motion[:, 3]), np.linalg.norm(motion[:, :3] @ a.focus + motion[:, 3])))
