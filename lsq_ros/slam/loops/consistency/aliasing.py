"""Perceptual aliasing: places that look like others, such as a warehouse's aisles, and which matches that rules out."""

from collections.abc import Iterable
from itertools import takewhile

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
from lsq_ros.slam.loops.verification.matching import CHANCE_SCORE, Match, separation
from lsq_ros.support.arrays import Floats

# In scene scales. A shorter repetition, under four cells, cannot be told from drift.
_MIN_PERIOD = 0.15
# Radians of true drift that may be mixed into a false correction.
_PERIOD_SEARCH_ANGLE = 0.3
# Recent places that are tried as look-alikes. Each costs a match.
_MAX_NEIGHBOURS = 4


def repetition_period(matcher: Matcher, known: Match, keyframe: KeyframeMetadata) -> Floats | None:
    """The scene's period, a (3,) shift in the map, if `known` puts `keyframe` on a recent place that looks the same.

    A robot that has just passed the ends of two aisles knows from odometry that they are two places, however alike.
    """
    T_map_base = matcher.predict(known, matcher.between(known.target, keyframe))
    moved = separation(matcher.pose(keyframe), T_map_base, keyframe.scene_scale)
    if moved < _MIN_PERIOD * keyframe.scene_scale:
        return None
    for _, other in matcher.around(keyframe, T_map_base, SHARED_VIEW_DISTANCE):
        if matcher.config.max_drift * travel_between(keyframe, other) < 0.5 * moved:
            match = _match_near(matcher, other, keyframe, T_map_base, 0.5 * moved)
            shift = (se3_matrix.inverse(match.T_source_target) @ matcher.between(other, keyframe))[:3, 3]
            length = float(np.linalg.norm(shift))
            # A bare corridor matches itself anywhere along its length, which says nothing of other places.
            repeats = length > 0.5 * moved and match.score > CHANCE_SCORE and match.constrains(shift / length)
            return matcher.pose(keyframe)[:3, :3] @ shift if repeats else None
    return None


def neighbouring_look_alike(matcher: Matcher, match: Match) -> Floats | None:
    """The (3,) shift in the map to a place that the robot has just passed, and that a match's target fits as well.

    Only places that the loop's covariance could confuse are tried. It finds the aisle that was driven the other way.
    """
    target = match.target
    (covariance,) = matcher.view.relative_covariances([match.source.key], target.key)
    if covariance is None:
        return None
    reach = min(SearchWindow.of(covariance, matcher.config.gate).shift / target.scene_scale, SEARCH_RADIUS)
    T_map_base = matcher.pose(target)
    apart = SHARED_VIEW_DISTANCE * target.scene_scale
    recent = [
        other
        for distance, other in matcher.around(target, T_map_base, reach)
        if distance > apart and matcher.config.max_drift * travel_between(target, other) < 0.5 * distance
    ]
    for other in one_per_visit(recent, _MAX_NEIGHBOURS):
        centres = (
            T[:3] @ np.append(k.view_centre, 1.0) for T, k in ((matcher.pose(other), other), (T_map_base, target))
        )
        twin = _match_near(matcher, other, target, se3_matrix.translation(np.subtract(*centres)) @ T_map_base, apart)
        shift = (se3_matrix.inverse(twin.T_source_target) @ matcher.between(other, target))[:3, 3]
        length = float(np.linalg.norm(shift))
        if length > apart and twin.score > CHANCE_SCORE and twin.constrains(shift / length):
            return T_map_base[:3, :3] @ shift
    return None


def mark_aliased(matcher: Matcher, matches: Iterable[Match], period: Floats) -> None:
    """Remembers that the places at both ends of some matches have look-alikes, a (3,) `period` apart."""
    for end in (end for match in matches for end in (match.source, match.target)):
        for keyframe in (end, *_in_view_along(matcher, end, -1), *_in_view_along(matcher, end, 1)):
            if keyframe.period is None or period @ period < keyframe.period @ keyframe.period:
                keyframe.period = period


def unresolved_period(matcher: Matcher, match: Match) -> Floats | None:
    """The period, if a match is at a place with known look-alikes and may be of the wrong one.

    The scans cannot tell them apart, so the graph must: all that its covariance allows has to be nearest to this one.
    """
    periods = [end.period for end in (match.source, match.target) if end.period is not None]
    if not periods:
        return None
    period = min(periods, key=lambda period: float(period @ period))
    (covariance,) = matcher.view.relative_covariances([match.source.key], match.target.key)
    if covariance is None:
        return period
    shift = separation(matcher.between(match.source, match.target), match.T_source_target, match.target.scene_scale)
    return (
        period if shift + SearchWindow.of(covariance, matcher.config.gate).shift > np.linalg.norm(period) / 2 else None
    )


def repetition_ends(matcher: Matcher, match: Match, period: Floats) -> bool:
    """Whether a good match is unique: one period to either side, the keyframe conflicts with the map."""
    target = match.target
    for shift in (period, -period):
        T_map_base = se3_matrix.translation(shift) @ matcher.predict(match, np.eye(4))
        near = (other for _, other in matcher.around(target, T_map_base, SHARED_VIEW_DISTANCE))
        old = next(
            (other for other in near if travel_between(other, target) > MIN_LOOP_TRAVEL * target.scene_scale), None
        )
        if old is None:
            return False
        twin = _match_near(matcher, old, target, T_map_base, float(np.linalg.norm(period)) / 4)
        if twin.conflict <= matcher.config.max_conflict:
            return False
    return match.well_constrained


def _match_near(
    matcher: Matcher, source: KeyframeMetadata, target: KeyframeMetadata, T_map_base: Floats, metres: float
) -> Match:
    guess = se3_matrix.inverse(matcher.pose(source)) @ T_map_base
    return matcher.match(source, matcher.submap(target, ahead=False), guess, SearchWindow(metres, _PERIOD_SEARCH_ANGLE))


def _in_view_along(matcher: Matcher, start: KeyframeMetadata, direction: int) -> Iterable[KeyframeMetadata]:
    reach = SHARED_VIEW_DISTANCE * start.scene_scale
    return takewhile(lambda other: travel_between(start, other) < reach, matcher.database.walk(start, direction))
