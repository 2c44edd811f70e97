"""Which earlier keyframes are worth matching with a new one, and how widely to search each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, travel_between
from lsq_ros.slam.loops.verification.correlation import Window
from lsq_ros.slam.loops.verification.matcher import IN_VIEW, SEARCH_RADIUS, SHORTEST_LOOP, Matcher, one_a_visit
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.verification.submap import CELLS_A_REACH, EXTENT
from lsq_ros.slam.loops.view import Rejection
from lsq_ros.support.arrays import Floats

_VISITS = 4
_PLACES = 24  # How many visits nearby, and how many look-alikes, are considered at all.
# If its ends part by a share s of its length, a loop has turned by 2π s radians if round, and twice that if long.
_TURN_A_DRIFT = 4 * np.pi


@dataclass(frozen=True, eq=False)
class Expected:
    """An earlier keyframe that the new one may be looking at, given the graph's uncertainty."""

    source: KeyframeMetadata
    window: Window


def expected_revisits(matcher: Matcher, target: KeyframeMetadata) -> list[Expected]:
    """The nearest keyframe of each earlier visit within the gate; first those that would teach the most.

    Among visits that are all well known the oldest leads. Laps then hang from the first one, and the graph stays
    as sparse to factorise after many laps as after two.
    """
    distances = {other: distance for distance, other in _returns(matcher, target)}
    visits = one_a_visit(distances, len(distances))
    if not visits:
        return []
    close = [visit for visit in visits if distances[visit] < IN_VIEW / 2 * target.reach]
    oldest = min(close or visits[:1], key=lambda visit: visit.row)
    sources = list(dict.fromkeys([oldest, *visits[: _VISITS - 1]]))
    covariances = matcher.view.relative_covariances([source.key for source in sources], target.key)
    found = []
    for source, covariance in zip(sources, covariances, strict=True):
        window = Window(np.inf, np.pi) if covariance is None else Window.of(covariance, matcher.config.gate)
        if distances[source] <= IN_VIEW * target.reach + window.shift:
            doubt = np.clip(window.shift / target.reach, 1 / CELLS_A_REACH, 1.0)
            shared_view = np.exp(-((2.5 * distances[source] / target.reach) ** 2))
            worth = doubt * shared_view * (3.0 if source is oldest else 1.0)
            found.append((worth, Expected(source, window)))
    return [expected for _, expected in sorted(found, key=lambda item: -item[0])][: matcher.config.candidates]


def unexpected_revisits(
    matcher: Matcher, target: KeyframeMetadata, routes: Callable[[KeyframeMetadata], float] | None
) -> Iterator[Match | Rejection]:
    """Matches `target` with places that look like it, wherever drift could have put them.

    Without `routes`, the lengths of the ways to them, only places in other pieces of the graph are tried.
    """
    config = matcher.config
    view = matcher.view
    places = matcher.alike(target, view.points(target.key))
    if routes is None:
        places = [place for place in places if not view.connected(place.key, target.key)]
    else:
        nearest = [other for _, other in _returns(matcher, target)][:1]
        places = [place for place in nearest + places if travel_between(place, target) > SHORTEST_LOOP * target.reach]
    tried = 0
    for rank, place in enumerate(one_a_visit(places, _PLACES)):
        if tried > config.candidates:
            return
        if routes is None or routes(place) == np.inf or not view.connected(place.key, target.key):
            tried += 1
            yield matcher.match_place(place, matcher.submap(target, ahead=False))
            continue
        guess = matcher.between(place, target)
        allowance = config.max_drift * routes(place)
        distance = float(np.linalg.norm(guess[:3, 3]))
        if allowance < 4 * target.reach / CELLS_A_REACH or distance > allowance + IN_VIEW * target.reach:
            if rank == 0 and distance > IN_VIEW * target.reach:
                yield Rejection(place.key, target.key, too_far(distance, routes(place)))
            continue
        tried += 1
        submap = matcher.submap(target, ahead=False)
        turn = _TURN_A_DRIFT * config.max_drift
        if allowance < IN_VIEW * target.reach:
            yield matcher.match(place, submap, guess, Window(allowance, turn))
        else:
            yield matcher.match_place(place, submap, guess, turn)


def within_gate(matcher: Matcher, match: Match) -> bool:
    """Whether the graph's covariance, with a cell's worth for the match's own, explains the correction."""
    if not matcher.view.connected(*match.pair):
        return False
    (covariance,) = matcher.view.relative_covariances([match.source.key], match.target.key)
    if covariance is None:
        return False
    axes = se3_matrix.twist_axes(len(covariance) == 3)
    error: Floats = se3_matrix.log(
        se3_matrix.inverse(matcher.between(match.source, match.target)) @ match.T_source_target
    )[axes]
    own = np.diag(np.where(axes < 3, match.target.reach, 1.0) / (2 * CELLS_A_REACH)) ** 2
    return bool(error @ np.linalg.solve(covariance + own, error) <= matcher.config.gate**2)


def too_far(correction: float, route: float) -> str:
    """The reason against a correction that is too large for its loop."""
    return f"too far: it would take {correction:.1f} m of drift in a loop of {route:.0f} m"


def _returns(matcher: Matcher, target: KeyframeMetadata) -> list[tuple[float, KeyframeMetadata]]:
    """Nearby stations that the robot has come back to, as opposed to those that it is just leaving."""
    return [
        (distance, other)
        for distance, other in matcher.around(target, matcher.pose(target), SEARCH_RADIUS)
        if travel_between(other, target) > 2 * (EXTENT * target.reach + distance)
        and other.row < target.row
        and matcher.view.connected(other.key, target.key)
    ]
