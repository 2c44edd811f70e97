"""Finds a robot in a map that it does not add to."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, new_metadata, travel_between
from lsq_ros.slam.loops.verification.correlation import Window
from lsq_ros.slam.loops.verification.matcher import IN_VIEW, SEARCH_RADIUS, Matcher, one_a_visit
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.verification.submap import Submap, members
from lsq_ros.slam.loops.view import LoopDecisions, Rejection
from lsq_ros.slam.records import Keyframe, trajectory_of
from lsq_ros.support.arrays import Floats

_RECENT = 30
_PLACES = {"laser2d": 16, "lidar3d": 4, "depth": 8}
_CERTAIN = 0.85  # A match with this score and no rival needs no confirmation.
_CLOSE_RIVAL = 0.8  # A rival counts while it has this share of the best's score.


@dataclass(eq=False)
class _Hypothesis:
    """A place where the robot may be: its latest match, and the sums of its matches' proof and scores."""

    latest: Match
    support: float
    score: float


@dataclass(eq=False)
class _Visitor:
    """A robot's latest keyframes, newest first, and where it may be."""

    recent: deque[tuple[KeyframeMetadata, Floats]] = field(default_factory=lambda: deque(maxlen=_RECENT))
    hypotheses: list[_Hypothesis] = field(default_factory=list)


class Relocalizer:
    """Matches live keyframes with the map, near a guess or anywhere."""

    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._visitors: dict[str, _Visitor] = {}

    def locate(self, keyframe: Keyframe, T_map_base: Floats | None, covariance: Floats | None) -> LoopDecisions:
        """See `LoopCloser.relocalize`."""
        visitor = self._visitors.get(keyframe.robot)
        if visitor is None or trajectory_of(visitor.recent[0][0].key) != trajectory_of(keyframe.key):
            visitor = _Visitor()
        latest = visitor.recent[0][0] if visitor.recent else None
        if latest is None or latest.key != keyframe.key:  # A keyframe may be tried with a guess, then without.
            if (latest := new_metadata(keyframe, latest)) is None:
                return _nowhere(keyframe.key, "no structure: too few points to match")
            visitor.recent.appendleft((latest, keyframe.points))
        self._visitors[keyframe.robot] = visitor
        clouds = dict(visitor.recent)
        stations = [latest, *members(latest, list(clouds)[1:])]
        submap = Submap(stations, np.array([s.T_odom_base for s in stations]), [clouds[s] for s in stations])
        if T_map_base is None:
            decisions = self._recognise(visitor, submap, keyframe.points)
        else:
            decisions = self._near(submap, T_map_base, covariance)
        if decisions.accepted:
            visitor.hypotheses = []
        return decisions

    def _near(self, submap: Submap, T_map_base: Floats, covariance: Floats | None) -> LoopDecisions:
        matcher = self._matcher
        station = submap.centre
        window = Window(0.0, 0.0) if covariance is None else Window.of(covariance, matcher.config.gate)
        radius = min(IN_VIEW + window.shift / station.reach, SEARCH_RADIUS)
        nearby = (other for _, other in matcher.around(station, T_map_base, radius))
        decisions = LoopDecisions()
        for source in one_a_visit(nearby, matcher.config.candidates + 1):
            match = matcher.match(source, submap, se3_matrix.inverse(matcher.pose(source)) @ T_map_base, window)
            if not match.reason:
                decisions.accepted.append(match.closure())
                break
            decisions.rejections.append(match.rejection())
        return (
            decisions
            if decisions.accepted or decisions.rejections
            else _nowhere(station.key, "unmapped: no keyframe of the map is in view")
        )

    def _recognise(self, visitor: _Visitor, submap: Submap, points: Floats) -> LoopDecisions:
        matcher = self._matcher
        station = submap.centre
        decisions = LoopDecisions()
        hypotheses = [kept for kept in visitor.hypotheses if self._survives(kept, submap, decisions)]
        for place in one_a_visit(matcher.alike(station, points), _PLACES[station.sensor]):
            match = matcher.match_place(place, submap)
            if match.reason or not match.complete:
                decisions.rejections.append(match.rejection(match.reason or "degenerate: it fixes too few directions"))
            elif not any(
                matcher.agree(kept.latest, match, _motion(kept.latest.target, station)) for kept in hypotheses
            ):
                hypotheses.append(_Hypothesis(match, match.proof, match.score))
        visitor.hypotheses = sorted(hypotheses, key=lambda kept: -kept.score)[: _PLACES[station.sensor]]
        if not hypotheses:
            return decisions if decisions.rejections else _nowhere(station.key, "unmapped: the map has no such place")
        best, *rivals = visitor.hypotheses
        if rivals and rivals[0].score > _CLOSE_RIVAL * best.score:
            decisions.rejections.append(best.latest.rejection("ambiguous: another place looks the same so far"))
        elif best.latest.target is station and (
            best.support >= matcher.config.confirmations or best.latest.score >= _CERTAIN
        ):
            decisions.accepted.append(best.latest.closure())
        else:
            decisions.rejections.append(best.latest.rejection("unconfirmed: too few good matches agree so far"))
        return decisions

    def _survives(self, hypothesis: _Hypothesis, submap: Submap, decisions: LoopDecisions) -> bool:
        """Carries a hypothesis on to the newest keyframe."""
        matcher = self._matcher
        known = hypothesis.latest
        station = submap.centre
        if known.target is station:
            return True
        T_known_station = _motion(known.target, station)
        for source in matcher.in_view(known, station, T_known_station)[:1]:
            match = matcher.follow(known, source, submap, T_known_station)
            if not match.reason:
                hypothesis.latest = match
                hypothesis.support += match.proof
                hypothesis.score += match.score
                return True
            decisions.rejections.append(match.rejection())
            if match.conflict > matcher.config.max_conflict:
                return False
        return travel_between(known.target, station) < station.reach


def _motion(a: KeyframeMetadata, b: KeyframeMetadata) -> Floats:
    return se3_matrix.inverse(a.T_odom_base) @ b.T_odom_base


def _nowhere(key: int, reason: str) -> LoopDecisions:
    """A rejection with no source to name, so it names the keyframe twice."""
    return LoopDecisions(rejections=[Rejection(key, key, reason)])
