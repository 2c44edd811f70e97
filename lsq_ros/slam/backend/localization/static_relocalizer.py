"""Finds a robot in a static map, near a guess or anywhere, and says when more than one place fits."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from lsq_ros.config import Config
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.backend.localization.static_map import StaticCloud, StaticMap
from lsq_ros.slam.backend.localization.static_matcher import MapFit, StaticMatcher
from lsq_ros.slam.loops.detection.keyframe_database import MIN_POINTS, KeyframeMetadata, travel_between
from lsq_ros.slam.loops.relocalizer import RecentKeyframes, no_match
from lsq_ros.slam.loops.verification.correlation import SearchWindow
from lsq_ros.slam.loops.verification.matching import separation
from lsq_ros.slam.loops.verification.submap import Submap
from lsq_ros.slam.loops.view import Closure, LoopDecisions
from lsq_ros.slam.records import Keyframe
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

# Poses registered after a search of the whole map, and after one about a guess.
_GLOBAL_CANDIDATES = 10
_LOCAL_CANDIDATES = 3
# Scene scales of travel between two searches of the whole map. Closer keyframes see much the same.
_SEARCH_SPACING = 0.2
# A place with no rival is believed at once with this score. Lower ones add up until `loop.confirmations`.
_CERTAIN_SCORE = 0.85
# The best place in a map of another building scores about this, so it counts for nothing.
_CHANCE_SCORE = 0.55
# A pose with a lower score is not believed without a search for a better one.
_PLAUSIBLE_SCORE = 0.6
# The place is ambiguous while a rival has this share of the best score.
_AMBIGUOUS_SCORE_RATIO = 0.85
# Directions, of 0.5° each, in the planar scan that is made of a 3D one.
_SECTORS = 720


@dataclass(frozen=True, eq=False)
class _Search:
    """The outcome of a search that found no certain place. `support` sums the searches that agreed on `best`."""

    keyframe: KeyframeMetadata
    reason: str
    best: MapFit | None = None
    support: float = 0.0


class StaticRelocalizer:
    """Answers as `LoopCloser.relocalize` does, but a closure is from the map frame, and names its keyframe twice."""

    def __init__(self, static_map: StaticMap) -> None:
        self.map = static_map
        self.occupancy = lru_cache(1)(static_map.occupancy)
        self._recent = RecentKeyframes()
        self._matchers: dict[str, StaticMatcher] = {}
        self._searches: dict[str, _Search] = {}

    def is_planar(self, keyframe: Keyframe) -> bool:
        """Whether this map and this sensor fix only x, y and heading."""
        return keyframe.sensor == "laser2d" or not isinstance(self.map, StaticCloud) or self.map.is_flat

    def locate(
        self, config: Config, keyframe: Keyframe, T_map_base: Floats | None, covariance: Floats | None
    ) -> LoopDecisions:
        """Searches about a 4×4 guess as far as its `covariance` allows or, with no guess, in the whole map."""
        scan = _as_planar_scan(keyframe, config) if self.is_planar(keyframe) else keyframe
        # A guess is judged by the newest scan alone: those before it still fit after the robot was carried off.
        submap = self._recent.submap(scan, alone=T_map_base is not None)
        if submap is None or len(submap.walls) < MIN_POINTS:
            return no_match(keyframe.key, "no structure: too few points to match")
        try:
            if submap.centre.sensor not in self._matchers:
                self._matchers[submap.centre.sensor] = StaticMatcher(self.map, submap)
            matcher = self._matchers[submap.centre.sensor]
            if T_map_base is None or covariance is None:
                found = self._anywhere(config, matcher, submap, keyframe.robot)
            else:
                found = _near(config, matcher, submap, T_map_base, SearchWindow.of(covariance, config.loop.gate))
        except InputError as error:  # Too few points to register.
            found = f"no structure: {error}"
        if isinstance(found, str):
            return no_match(keyframe.key, found)
        self._searches.pop(keyframe.robot, None)
        return LoopDecisions([Closure(keyframe.key, keyframe.key, found.T_map_base, found.information)])

    def _anywhere(self, config: Config, matcher: StaticMatcher, submap: Submap, robot: str) -> MapFit | str:
        """The fit if just one place in the map explains the submap, or else the reason."""
        keyframe = submap.centre
        last = self._searches.get(robot)
        if last and travel_between(last.keyframe, keyframe) < _SEARCH_SPACING * keyframe.scene_scale:
            return last.reason
        fits = matcher.search(submap, _GLOBAL_CANDIDATES)
        if not fits or fits[0].score < _PLAUSIBLE_SCORE:
            search = _Search(keyframe, "unmapped: the map has no such place")
        elif reason := _ambiguity(fits, submap, matcher.cell(submap)):
            search = _Search(keyframe, reason)
        elif not fits[0].well_constrained:
            search = _Search(keyframe, "ambiguous: the scans fit all along a corridor or wall")
        else:
            support = (fits[0].score - _CHANCE_SCORE) / (_CERTAIN_SCORE - _CHANCE_SCORE)
            if last and last.best:
                T_last_base = se3_matrix.between(last.keyframe.T_odom_base, keyframe.T_odom_base)
                apart = separation(last.best.T_map_base @ T_last_base, fits[0].T_map_base, keyframe.scene_scale)
                support += last.support if apart < 3 * matcher.cell(submap) else 0.0
            if support >= config.loop.confirmations or fits[0].score >= _CERTAIN_SCORE:
                return fits[0]
            search = _Search(keyframe, "unconfirmed: too few good matches agree so far", fits[0], support)
        self._searches[robot] = search
        return search.reason


def _near(config: Config, matcher: StaticMatcher, submap: Submap, guess: Floats, window: SearchWindow) -> MapFit | str:
    """The fit within a window about the guess, or else the reason why there is none."""
    cell = matcher.cell(submap)
    scene_scale = submap.centre.scene_scale
    fits = [matcher.fit(submap, guess)]
    if window.shift + window.turn * scene_scale / 2 > 4 * cell or fits[0].score < _PLAUSIBLE_SCORE:
        rivals = matcher.search(submap, _LOCAL_CANDIDATES, guess, window)
        # The guess wins a tie, as along a corridor. In a wider window than this a tie is a doubt.
        if window.shift > scene_scale and rivals and (reason := _ambiguity(rivals, submap, cell)):
            return reason
        fits += [rival for rival in rivals if _AMBIGUOUS_SCORE_RATIO * rival.score > fits[0].score]
    best = max(fits, key=lambda fit: fit.score)
    if best.score < config.loop.min_overlap:
        return (
            f"low overlap: {best.overlap:.0%} of the scan is on the map, and it sees through {best.conflict:.0%} of it"
        )
    return best


def _ambiguity(fits: list[MapFit], submap: Submap, cell: float) -> str:
    """Names the rival of the first fit, if it has one."""
    best, *others = fits
    for other in others:
        apart = separation(best.T_map_base, other.T_map_base, submap.centre.scene_scale)
        if other.score > _AMBIGUOUS_SCORE_RATIO * best.score and apart > 3 * cell:
            here, there = (f"({fit.T_map_base[0, 3]:.1f}, {fit.T_map_base[1, 3]:.1f})" for fit in (best, other))
            return f"ambiguous: the scans fit as well at {there} as at {here}"
    return ""


def _as_planar_scan(keyframe: Keyframe, config: Config) -> Keyframe:
    """Of a 3D scan, the nearest obstacle in each direction."""
    if keyframe.sensor == "laser2d":
        return keyframe
    points = keyframe.points
    points = points[(points[:, 2] > config.map.min_height) & (points[:, 2] < config.map.max_height)]
    rays = points[:, :2] - keyframe.T_base_sensor[:2, 3]
    order = np.argsort(np.hypot(*rays.T))
    sectors = np.floor(np.arctan2(rays[order, 1], rays[order, 0]) * _SECTORS / (2 * np.pi))
    nearest = order[np.unique(sectors, return_index=True)[1]]
    return replace(keyframe, sensor="laser2d", points=points[nearest], appearance=None)
