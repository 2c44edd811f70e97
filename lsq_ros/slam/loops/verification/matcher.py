"""The map as something to match against: its submaps, its visits to a spot, and its look-alikes."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from lsq_ros.config.loop import LoopConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeDatabase, KeyframeMetadata, travel_between
from lsq_ros.slam.loops.detection.nearby import NearbyIndex
from lsq_ros.slam.loops.detection.place_recognition import PlaceIndex
from lsq_ros.slam.loops.verification.correlation import Window
from lsq_ros.slam.loops.verification.matching import Match, evidence, match_submaps, separation
from lsq_ros.slam.loops.verification.submap import CELLS_A_REACH, Submap, members
from lsq_ros.slam.loops.view import GraphView
from lsq_ros.slam.records import Keyframe
from lsq_ros.support.arrays import Floats

# Lengths are in reaches. Keyframes whose foci are within `IN_VIEW` see much the same.
IN_VIEW = 0.75
SEARCH_RADIUS = 3.0  # From further away, places are recognised instead.
SHORTEST_LOOP = 4.0  # Of travel. A keyframe nearer along the trajectory is a neighbour, and no revisit.
_PLACE_SPACING = 0.1
_ALIKE = 100
_CACHED_SUBMAPS = 12
# Odometry is taken to be this good over the short ways between matches, as a share of the way.
_LOCAL_DRIFT = 0.05


class Matcher:
    """Matches submaps with those of the map's keyframes."""

    def __init__(self, config: LoopConfig, view: GraphView) -> None:
        self.config = config
        self.view = view
        self.atlas = KeyframeDatabase()
        self._nearby = NearbyIndex(self.atlas, view)
        self._places = PlaceIndex()
        self._last_place: dict[str, KeyframeMetadata] = {}
        self._submap_of = lru_cache(_CACHED_SUBMAPS)(self._build_submap)

    def add_keyframe(self, keyframe: Keyframe) -> None:
        """Makes a keyframe part of the map."""
        if (station := self.atlas.add(keyframe)) is None:
            return
        last = self._last_place.get(keyframe.robot)
        if last is None or travel_between(last, station) >= _PLACE_SPACING * station.reach:
            self._last_place[keyframe.robot] = station
            self._places.add(station, keyframe.points)

    def submap(self, centre: KeyframeMetadata, ahead: bool = True) -> Submap:
        """The submap about one of the map's stations; without `ahead`, only of what came before it."""
        before = members(centre, self.atlas.walk(centre, -1))
        after = members(centre, self.atlas.walk(centre, 1)) if ahead else []
        return self._submap_of((centre, *before, *after))

    def pose(self, station: KeyframeMetadata) -> Floats:
        """T_map_base."""
        return self.view.poses([station.key])[0]

    def between(self, a: KeyframeMetadata, b: KeyframeMetadata) -> Floats:
        """T_a_b, as the graph has it."""
        T_map_a, T_map_b = self.view.poses([a.key, b.key])
        return se3_matrix.inverse(T_map_a) @ T_map_b

    def around(
        self, station: KeyframeMetadata, T_map_base: Floats, reaches: float
    ) -> list[tuple[float, KeyframeMetadata]]:
        """The stations that look at what `station` would from this pose, with their distances, nearest first."""
        found = self._nearby.around(T_map_base[:3, :3] @ station.focus + T_map_base[:3, 3], reaches * station.reach)
        return [(distance, other) for distance, other in found if _can_match(station, other)]

    def alike(self, station: KeyframeMetadata, points: Floats) -> list[KeyframeMetadata]:
        """The places that have the shape of these points, the most alike first."""
        found = self._places.alike(station, points, _ALIKE)
        return [other for other in found if _can_match(station, other)]

    def match(self, source: KeyframeMetadata, target: Submap, guess: Floats, window: Window) -> Match:
        """Looks for the target within a window about the guess of T_source_target."""
        return match_submaps(self.submap(source), target, guess, window, self.config)

    def match_place(
        self, source: KeyframeMetadata, target: Submap, guess: Floats | None = None, turn: float = np.pi
    ) -> Match:
        """Looks for the target all round `source`: at any heading, or within `turn` of the guess's."""
        start = np.eye(4) if guess is None else guess.copy()
        start[:3, 3] = source.T_base_sensor[:3, 3] - start[:3, :3] @ target.centre.T_base_sensor[:3, 3]
        return self.match(source, target, start, Window(IN_VIEW * source.reach, turn))

    def predict(self, known: Match, T_known_target: Floats) -> Floats:
        """Where in the map a pose near a match's target would be if the match were true."""
        return self.pose(known.source) @ known.T_source_target @ T_known_target

    def in_view(self, known: Match, target: KeyframeMetadata, T_known_target: Floats) -> list[KeyframeMetadata]:
        """The stations that `target` would share its view with if a match were true, nearest first."""
        found = (other for _, other in self.around(target, self.predict(known, T_known_target), IN_VIEW))
        return [other for other in found if self.view.connected(other.key, known.source.key)]

    def follow(self, known: Match, source: KeyframeMetadata, submap: Submap, T_known_target: Floats) -> Match:
        """Matches a submap with `source`, where a known match and the odometry since then put it.

        The conflict is the least of that at the prediction and after registration, which may have strayed.
        """
        target = submap.centre
        guess = self.between(source, known.source) @ known.T_source_target @ T_known_target
        slack = _LOCAL_DRIFT * travel_between(known.target, target)
        match = self.match(source, submap, guess, Window(slack, slack / target.reach))
        if not match.reason:
            apart = separation(guess, match.T_source_target, target.reach)
            if apart <= _tolerance(known.target, target):
                return match
            match = replace(match, reason=f"inconsistent: {apart:.2f} m from where the match before it leads")
        return replace(match, conflict=min(match.conflict, evidence(self.submap(source), submap, guess)[1]))

    def agree(self, a: Match, b: Match, T_a_b: Floats) -> bool:
        """Whether two matches close a cycle with the motion between their targets and that between their sources."""
        connected = self.view.connected(a.source.key, b.source.key)
        return connected and self.disagreement(a, b, T_a_b) <= _tolerance(a.target, b.target)

    def disagreement(self, a: Match, b: Match, T_a_b: Floats) -> float:
        """How far from closing that cycle is, in metres."""
        expected = self.between(b.source, a.source) @ a.T_source_target @ T_a_b
        return separation(expected, b.T_source_target, b.target.reach)

    def _build_submap(self, stations: tuple[KeyframeMetadata, ...]) -> Submap:
        keys = [station.key for station in stations]
        return Submap(stations, self.view.poses(keys), [self.view.points(key) for key in keys])


def one_a_visit(stations: Iterable[KeyframeMetadata], count: int) -> list[KeyframeMetadata]:
    """The first `count` of the stations that are not next to an earlier one on a trajectory."""
    chosen: list[KeyframeMetadata] = []
    for station in stations:
        if all(travel_between(station, other) > 1.5 * station.reach for other in chosen):
            chosen.append(station)
            if len(chosen) == count:
                break
    return chosen


def _tolerance(a: KeyframeMetadata, b: KeyframeMetadata) -> float:
    return 2 * (b.reach / CELLS_A_REACH + _LOCAL_DRIFT * travel_between(a, b))


def _can_match(a: KeyframeMetadata, b: KeyframeMetadata) -> bool:
    return (a.sensor == "laser2d") == (b.sensor == "laser2d")
