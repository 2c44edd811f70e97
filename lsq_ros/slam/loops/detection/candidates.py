"""Loop candidates: which earlier keyframes to match with a new one, and how widely to search each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, travel_between
from lsq_ros.slam.loops.verification.correlation import SearchWindow
from lsq_ros.slam.loops.verification.matcher import (
    MIN_LOOP_TRAVEL,
    SEARCH_RADIUS,
    SHARED_VIEW_DISTANCE,
    Matcher,
    one_per_visit,
)
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.verification.submap import CELLS_PER_SCENE_SCALE, SUBMAP_HALF_LENGTH
from lsq_ros.slam.loops.view import Rejection
from lsq_ros.support.arrays import Floats

# Earlier visits whose relative covariance is computed, which is the costly step.
_MAX_NEARBY_VISITS = 4
# Place recognition candidates considered. Most are ruled out by `loop.max_drift`, with no matching.
_MAX_PLACE_CANDIDATES = 24
# Radians. A loop whose ends are apart by a share s of its length has a heading error of 2πs if it is round, and twice
# that if it is long and narrow.
_ANGLE_PER_DRIFT = 4 * np.pi
# A heading error within this many standard deviations is no sign of an overconfident covariance.
_EXPECTED_HEADING_SIGMAS = 2.0
# Two ways that a robot can drive along are at least this many metres, and scene scales, apart.
_MIN_LOOK_ALIKE_METRES = 1.5
_MIN_LOOK_ALIKE_SCALES = 0.25


@dataclass(frozen=True, eq=False)
class RevisitCandidate:
    """An earlier keyframe that the new one may be looking at, given the graph's uncertainty."""

    source: KeyframeMetadata
    window: SearchWindow


def nearby_revisits(matcher: Matcher, target: KeyframeMetadata) -> list[RevisitCandidate]:
    """The nearest keyframe of each earlier visit within the covariance gate, the most informative first.

    Among visits that are all well known, the oldest comes first. Later laps then all connect to the first lap, which
    keeps the graph as sparse to factorise after many laps as after two.
    """
    distances = {other: distance for distance, other in _earlier_visits(matcher, target)}
    visits = one_per_visit(distances, len(distances))
    if not visits:
        return []
    close = [visit for visit in visits if distances[visit] < SHARED_VIEW_DISTANCE / 2 * target.scene_scale]
    oldest = min(close or visits[:1], key=lambda visit: visit.row)
    sources = list(dict.fromkeys([oldest, *visits[: _MAX_NEARBY_VISITS - 1]]))
    covariances = matcher.view.relative_covariances([source.key for source in sources], target.key)
    found = []
    for source, covariance in zip(sources, covariances, strict=True):
        window = SearchWindow(np.inf, np.pi) if covariance is None else SearchWindow.of(covariance, matcher.config.gate)
        if distances[source] <= SHARED_VIEW_DISTANCE * target.scene_scale + window.shift:
            uncertainty = np.clip(window.shift / target.scene_scale, 1 / CELLS_PER_SCENE_SCALE, 1.0)
            shared_view = np.exp(-((2.5 * distances[source] / target.scene_scale) ** 2))
            priority = uncertainty * shared_view * (3.0 if source is oldest else 1.0)
            found.append((priority, RevisitCandidate(source, window)))
    return [expected for _, expected in sorted(found, key=lambda item: -item[0])][: matcher.config.candidates]


def recognised_revisits(
    matcher: Matcher, target: KeyframeMetadata, routes: Callable[[KeyframeMetadata], float] | None
) -> Iterator[Match | Rejection]:
    """Matches `target` with place recognition candidates, wherever drift could have put them.

    `routes` gives the path length through the graph to a keyframe, which bounds that drift. With None, only keyframes
    in other connected components are tried.
    """
    config = matcher.config
    view = matcher.view
    places = matcher.similar_places(target, view.points(target.key))
    if routes is None:
        places = [place for place in places if not view.connected(place.key, target.key)]
    else:
        nearest = [other for _, other in _earlier_visits(matcher, target)][:1]
        places = [
            place for place in nearest + places if travel_between(place, target) > MIN_LOOP_TRAVEL * target.scene_scale
        ]
    tried = 0
    for rank, place in enumerate(one_per_visit(places, _MAX_PLACE_CANDIDATES)):
        if tried > config.candidates:
            return
        if routes is None or routes(place) == np.inf or not view.connected(place.key, target.key):
            tried += 1
            yield matcher.match_place(place, matcher.submap(target, ahead=False))
            continue
        guess = matcher.between(place, target)
        max_correction = config.max_drift * routes(place)
        distance = float(np.linalg.norm(guess[:3, 3]))
        if (
            max_correction < 4 * target.scene_scale / CELLS_PER_SCENE_SCALE
            or distance > max_correction + SHARED_VIEW_DISTANCE * target.scene_scale
        ):
            if rank == 0 and distance > SHARED_VIEW_DISTANCE * target.scene_scale:
                yield Rejection(place.key, target.key, too_far(distance, routes(place)))
            continue
        tried += 1
        submap = matcher.submap(target, ahead=False)
        turn = _ANGLE_PER_DRIFT * config.max_drift
        if max_correction < SHARED_VIEW_DISTANCE * target.scene_scale:
            yield matcher.match(place, submap, guess, SearchWindow(max_correction, turn))
        else:
            yield matcher.match_place(place, submap, guess, turn)


def within_gate(matcher: Matcher, match: Match) -> bool:
    """The Mahalanobis test of a match's correction against the graph's covariance, plus half a cell of its own."""
    innovation = _innovation(matcher, match)
    return innovation is not None and _sigmas(*innovation) <= matcher.config.gate


def look_alike(matcher: Matcher, match: Match) -> str:
    """The reason, if any, to take a match outside the gate for a similar place, such as the next aisle.

    Such a match is true only if the odometry is worse than its covariance says. Over a loop, position drifts because
    heading does, so the error in heading shows by how much. If that is as expected, the covariance stands.
    """
    if (innovation := _innovation(matcher, match)) is None:
        return ""
    error, covariance = innovation
    if len(error) == 6:
        in_plane = se3_matrix.twist_axes(True)
        error, covariance = error[in_plane], covariance[np.ix_(in_plane, in_plane)]
    shift = float(np.linalg.norm(error[:2]))
    sigmas = _sigmas(error, covariance)
    heading_sigmas = _sigmas(error[2:], covariance[2:, 2:])
    understatement = heading_sigmas if heading_sigmas > _EXPECTED_HEADING_SIGMAS else 1.0
    if shift < max(_MIN_LOOK_ALIKE_METRES, _MIN_LOOK_ALIKE_SCALES * match.target.scene_scale):
        return ""
    if sigmas <= matcher.config.gate * understatement:
        return ""
    return f"look-alike: it is {shift:.1f} m and {sigmas:.0f} sigma away, and the heading shows no such drift"


def _innovation(matcher: Matcher, match: Match) -> tuple[Floats, Floats] | None:
    """A match's correction as a twist, and its covariance; None if the graph says nothing of it."""
    if not matcher.view.connected(*match.pair):
        return None
    (covariance,) = matcher.view.relative_covariances([match.source.key], match.target.key)
    if covariance is None:
        return None
    axes = se3_matrix.twist_axes(len(covariance) == 3)
    error = se3_matrix.local_coordinates(matcher.between(match.source, match.target), match.T_source_target)[axes]
    match_covariance = np.diag(np.where(axes < 3, match.target.scene_scale, 1.0) / (2 * CELLS_PER_SCENE_SCALE)) ** 2
    return error, covariance + match_covariance


def _sigmas(error: Floats, covariance: Floats) -> float:
    return float(np.sqrt(error @ np.linalg.solve(covariance, error)))


def too_far(correction: float, route: float) -> str:
    """The rejection reason for a correction that is too large for its loop. Both lengths are in metres."""
    return f"too far: it would take {correction:.1f} m of drift in a loop of {route:.0f} m"


def _earlier_visits(matcher: Matcher, target: KeyframeMetadata) -> list[tuple[float, KeyframeMetadata]]:
    """Nearby keyframes that the robot has come back to, with their distances; not those that it is just leaving."""
    return [
        (distance, other)
        for distance, other in matcher.around(target, matcher.pose(target), SEARCH_RADIUS)
        if travel_between(other, target) > 2 * (SUBMAP_HALF_LENGTH * target.scene_scale + distance)
        and other.row < target.row
        and matcher.view.connected(other.key, target.key)
    ]
