"""Matches against the map: builds submaps, finds nearby and similar keyframes, and tests matches for agreement."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from lsq_ros.config.loop import LoopConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeDatabase, KeyframeMetadata, travel_between
from lsq_ros.slam.loops.detection.nearby import NearbyIndex
from lsq_ros.slam.loops.detection.place_recognition import PlaceIndex
from lsq_ros.slam.loops.verification.correlation import SearchWindow
from lsq_ros.slam.loops.verification.matching import Match, match_submaps, overlap_and_conflict, separation
from lsq_ros.slam.loops.verification.submap import CELLS_PER_SCENE_SCALE, Submap, submap_members
from lsq_ros.slam.loops.view import GraphView
from lsq_ros.slam.records import Keyframe
from lsq_ros.support.arrays import Floats

# Lengths here are in scene scales. Keyframes whose view centres are this close see much the same.
SHARED_VIEW_DISTANCE = 0.75
# Revisits are looked for this far from the estimate. Beyond it, place recognition takes over.
SEARCH_RADIUS = 3.0
# A keyframe nearer than this along the trajectory is a neighbour, and not a revisit.
MIN_LOOP_TRAVEL = 4.0
# Travel between the keyframes that get a descriptor, so that a slow robot does not fill the index.
_DESCRIPTOR_SPACING = 0.1
# Keyframes within this much travel of each other belong to one visit.
_VISIT_TRAVEL = 1.5
# Descriptors retrieved for a query. Many belong to one visit, or to the robot's own latest keyframes.
_MAX_SIMILAR_PLACES = 100
# About as many as one search uses.
_CACHED_SUBMAPS = 12
# The odometry error allowed between two matches, as a share of the distance travelled.
_LOCAL_DRIFT = 0.05


class Matcher:
    """Matches submaps with those of the map's keyframes."""

    def __init__(self, config: LoopConfig, view: GraphView) -> None:
        self.config = config
        self.view = view
        self.database = KeyframeDatabase()
        self._nearby = NearbyIndex(self.database, view)
        self._places = PlaceIndex()
        self._undescribed: list[KeyframeMetadata] = []
        self._last_place: dict[str, KeyframeMetadata] = {}
        self._submap_of = lru_cache(_CACHED_SUBMAPS)(self._build_submap)

    def add_keyframe(self, keyframe: Keyframe) -> None:
        """Makes a keyframe part of the map."""
        if (metadata := self.database.add(keyframe)) is None:
            return
        last = self._last_place.get(keyframe.robot)
        if last is None or travel_between(last, metadata) >= _DESCRIPTOR_SPACING * metadata.scene_scale:
            self._last_place[keyframe.robot] = metadata
            if self.config.enabled and self.config.place_recognition:
                self._places.add(metadata, keyframe.points)
            else:  # Descriptors cost time and memory, and now only a relocalisation would ask for them.
                self._undescribed.append(metadata)

    def remove_keyframes(self, keys: Collection[int]) -> None:
        """Takes keyframes out of the map."""
        self.database.remove(keys)
        self._places.remove(keys)
        self._undescribed = [keyframe for keyframe in self._undescribed if keyframe.key not in keys]
        self._nearby = NearbyIndex(self.database, self.view)

    def submap(self, centre: KeyframeMetadata, ahead: bool = True) -> Submap:
        """The submap around one of the map's keyframes; without `ahead`, only from the keyframes before it."""
        before = submap_members(centre, self.database.walk(centre, -1))
        after = submap_members(centre, self.database.walk(centre, 1)) if ahead else []
        return self._submap_of((centre, *before, *after))

    def pose(self, keyframe: KeyframeMetadata) -> Floats:
        """T_map_base."""
        return self.view.poses([keyframe.key])[0]

    def between(self, a: KeyframeMetadata, b: KeyframeMetadata) -> Floats:
        """T_a_b, as the graph has it."""
        T_map_a, T_map_b = self.view.poses([a.key, b.key])
        return se3_matrix.inverse(T_map_a) @ T_map_b

    def around(
        self, keyframe: KeyframeMetadata, T_map_base: Floats, scales: float
    ) -> list[tuple[float, KeyframeMetadata]]:
        """(distance, keyframe) of those whose view centre is within `scales` scene scales of this one's at a pose."""
        found = self._nearby.around(
            T_map_base[:3, :3] @ keyframe.view_centre + T_map_base[:3, 3], scales * keyframe.scene_scale
        )
        return [(distance, other) for distance, other in found if _can_match(keyframe, other)]

    def similar_places(self, keyframe: KeyframeMetadata, points: Floats) -> list[KeyframeMetadata]:
        """Place recognition candidates for a keyframe's (n, 3) points, the most similar first."""
        for other in self._undescribed:
            self._places.add(other, self.view.points(other.key))
        self._undescribed = []
        found = self._places.most_similar(keyframe, points, _MAX_SIMILAR_PLACES)
        return [other for other in found if _can_match(keyframe, other)]

    def match(self, source: KeyframeMetadata, target: Submap, guess: Floats, window: SearchWindow) -> Match:
        """Looks for the target within a window about the guess of T_source_target."""
        return match_submaps(self.submap(source), target, guess, window, self.config)

    def match_place(
        self, source: KeyframeMetadata, target: Submap, guess: Floats | None = None, turn: float = np.pi
    ) -> Match:
        """Looks for the target all round `source`: at any heading, or within `turn` of the guess's."""
        start = np.eye(4) if guess is None else guess.copy()
        start[:3, 3] = source.T_base_sensor[:3, 3] - start[:3, :3] @ target.centre.T_base_sensor[:3, 3]
        return self.match(source, target, start, SearchWindow(SHARED_VIEW_DISTANCE * source.scene_scale, turn))

    def predict(self, known: Match, T_known_target: Floats) -> Floats:
        """Where in the map a pose near a match's target would be if the match were true."""
        return self.pose(known.source) @ known.T_source_target @ T_known_target

    def in_view(self, known: Match, target: KeyframeMetadata, T_known_target: Floats) -> list[KeyframeMetadata]:
        """The keyframes that `target` would share its view with if a match were true, nearest first."""
        found = (other for _, other in self.around(target, self.predict(known, T_known_target), SHARED_VIEW_DISTANCE))
        return [other for other in found if self.view.connected(other.key, known.source.key)]

    def follow(self, known: Match, source: KeyframeMetadata, submap: Submap, T_known_target: Floats) -> Match:
        """Matches a submap with `source`, starting where a known match and the odometry since then predict.

        A failed match reports the lesser of the conflicts at the prediction and after registration, which may have
        diverged.
        """
        target = submap.centre
        guess = self.between(source, known.source) @ known.T_source_target @ T_known_target
        drift = _LOCAL_DRIFT * travel_between(known.target, target)
        match = self.match(source, submap, guess, SearchWindow(drift, drift / target.scene_scale))
        if not match.reason:
            apart = separation(guess, match.T_source_target, target.scene_scale)
            if apart <= _cycle_tolerance(known.target, target):
                return match
            match = replace(match, reason=f"inconsistent: {apart:.2f} m from what the previous match predicts")
        return replace(match, conflict=min(match.conflict, overlap_and_conflict(self.submap(source), submap, guess)[1]))

    def agree(self, a: Match, b: Match, T_a_b: Floats) -> bool:
        """Pairwise consistency: whether two matches and the motions between their ends form a closed cycle."""
        connected = self.view.connected(a.source.key, b.source.key)
        return connected and self.disagreement(a, b, T_a_b) <= _cycle_tolerance(a.target, b.target)

    def disagreement(self, a: Match, b: Match, T_a_b: Floats) -> float:
        """The gap in that cycle, in metres."""
        expected = self.between(b.source, a.source) @ a.T_source_target @ T_a_b
        return separation(expected, b.T_source_target, b.target.scene_scale)

    def _build_submap(self, keyframes: tuple[KeyframeMetadata, ...]) -> Submap:
        keys = [keyframe.key for keyframe in keyframes]
        return Submap(keyframes, self.view.poses(keys), [self.view.points(key) for key in keys])


def one_per_visit(keyframes: Iterable[KeyframeMetadata], count: int) -> list[KeyframeMetadata]:
    """The first `count` keyframes that are not close to an earlier one along a trajectory."""
    chosen: list[KeyframeMetadata] = []
    for keyframe in keyframes:
        if all(travel_between(keyframe, other) > _VISIT_TRAVEL * keyframe.scene_scale for other in chosen):
            chosen.append(keyframe)
            if len(chosen) == count:
                break
    return chosen


def _cycle_tolerance(a: KeyframeMetadata, b: KeyframeMetadata) -> float:
    return 2 * (b.scene_scale / CELLS_PER_SCENE_SCALE + _LOCAL_DRIFT * travel_between(a, b))


def _can_match(a: KeyframeMetadata, b: KeyframeMetadata) -> bool:
    return (a.sensor == "laser2d") == (b.sensor == "laser2d")
