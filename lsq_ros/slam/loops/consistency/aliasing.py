"""Perceptual aliasing: places that look like others, such as a warehouse's aisles, and which matches that rules out."""

from collections.abc import Iterable
from itertools import takewhile

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, travel_between
from lsq_ros.slam.loops.verification.correlation import SearchWindow
from lsq_ros.slam.loops.verification.matcher import SHARED_VIEW_DISTANCE, Matcher
from lsq_ros.slam.loops.verification.matching import CHANCE_SCORE, Match, separation

# In scene scales. A shorter repetition, under four cells, cannot be told from drift.
_MIN_PERIOD = 0.15
# Radians of true drift that may be mixed into a false correction.
_PERIOD_SEARCH_ANGLE = 0.3


def repetition_period(matcher: Matcher, known: Match, keyframe: KeyframeMetadata) -> float:
    """The scene's period in metres, if `known` puts `keyframe` on a recent place that looks the same; else 0.

    A robot that has just passed the ends of two aisles knows from odometry that they are two places, however alike.
    """
    T_map_base = matcher.predict(known, matcher.between(known.target, keyframe))
    moved = separation(matcher.pose(keyframe), T_map_base, keyframe.scene_scale)
    if moved < _MIN_PERIOD * keyframe.scene_scale:
        return 0.0
    for _, other in matcher.around(keyframe, T_map_base, SHARED_VIEW_DISTANCE):
        if matcher.config.max_drift * travel_between(keyframe, other) < 0.5 * moved:
            guess = se3_matrix.inverse(matcher.pose(other)) @ T_map_base
            window = SearchWindow(0.5 * moved, _PERIOD_SEARCH_ANGLE)
            match = matcher.match(other, matcher.submap(keyframe, ahead=False), guess, window)
            shift = (se3_matrix.inverse(match.T_source_target) @ matcher.between(other, keyframe))[:3, 3]
            period = float(np.linalg.norm(shift))
            # A bare corridor matches itself anywhere along its length, which says nothing of other places.
            return (
                period
                if period > 0.5 * moved and match.score > CHANCE_SCORE and match.constrains(shift / period)
                else 0.0
            )
    return 0.0


def mark_aliased(matcher: Matcher, matches: Iterable[Match], period: float) -> None:
    """Remembers that the places at both ends of some matches have look-alikes, `period` metres apart."""
    for end in (end for match in matches for end in (match.source, match.target)):
        for keyframe in (end, *_in_view_along(matcher, end, -1), *_in_view_along(matcher, end, 1)):
            keyframe.period = min(keyframe.period, period)


def known_period(match: Match) -> float:
    """The metres between look-alikes of either end of a match; infinite if none were found."""
    return min(match.source.period, match.target.period)


def aliased(matcher: Matcher, match: Match) -> bool:
    """Whether a match is at a place with known look-alikes, and may be of the wrong one.

    The scans cannot tell them apart, so the graph must: all that its covariance allows has to be nearest to this one.
    """
    if known_period(match) == np.inf:
        return False
    (covariance,) = matcher.view.relative_covariances([match.source.key], match.target.key)
    if covariance is None:
        return True
    shift = separation(matcher.between(match.source, match.target), match.T_source_target, match.target.scene_scale)
    return shift + SearchWindow.of(covariance, matcher.config.gate).shift > known_period(match) / 2


def _in_view_along(matcher: Matcher, start: KeyframeMetadata, direction: int) -> Iterable[KeyframeMetadata]:
    reach = SHARED_VIEW_DISTANCE * start.scene_scale
    return takewhile(lambda other: travel_between(start, other) < reach, matcher.database.walk(start, direction))
