"""Relocalisation: finds a robot in a map that it does not add to."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, new_metadata, travel_between
from lsq_ros.slam.loops.verification.correlation import SearchWindow
from lsq_ros.slam.loops.verification.matcher import SEARCH_RADIUS, SHARED_VIEW_DISTANCE, Matcher, one_per_visit
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.verification.submap import Submap, submap_members
from lsq_ros.slam.loops.view import LoopDecisions, Rejection
from lsq_ros.slam.records import Keyframe, trajectory_of
from lsq_ros.support.arrays import Floats

# Live keyframes kept for each robot: enough to fill one side of a submap.
_RECENT_KEYFRAMES = 30
# Candidates matched for a keyframe. Sensors that see less need more of them, and each costs less.
_MAX_PLACE_CANDIDATES = {"laser2d": 16, "lidar3d": 4, "depth": 8}
# A match with this score and no rival needs no confirmation.
_CERTAIN_SCORE = 0.85
# The place is ambiguous while a rival has this share of the best hypothesis's score.
_AMBIGUOUS_SCORE_RATIO = 0.8


@dataclass(eq=False)
class _PlaceHypothesis:
    """A place where the robot may be: its latest match, and the sums of its matches' confidences and scores."""

    latest: Match
    support: float
    score: float


class RecentKeyframes:
    """Each robot's latest keyframes, newest first, as far back as its trajectory began."""

    def __init__(self) -> None:
        self._robots: dict[str, deque[tuple[KeyframeMetadata, Floats]]] = {}

    def submap(self, keyframe: Keyframe, alone: bool = False) -> Submap | None:
        """Adds a keyframe, and unless `alone` merges those before it by odometry. None if it has too few points."""
        recent = self._robots.get(keyframe.robot)
        if not recent or trajectory_of(recent[0][0].key) != trajectory_of(keyframe.key):
            self._robots[keyframe.robot] = recent = deque(maxlen=_RECENT_KEYFRAMES)
        latest = recent[0][0] if recent else None
        if latest is None or latest.key != keyframe.key:  # A keyframe may be tried with a guess, then without.
            if (latest := new_metadata(keyframe, latest)) is None:
                return None
            recent.appendleft((latest, keyframe.points))
        clouds = dict(recent)
        metadata = [latest] if alone else [latest, *submap_members(latest, list(clouds)[1:])]
        return Submap(metadata, np.array([s.T_odom_base for s in metadata]), [clouds[s] for s in metadata])


@dataclass(eq=False)
class _RobotState:
    """Where a robot may be, on one of its trajectories."""

    trajectory: int
    hypotheses: list[_PlaceHypothesis] = field(default_factory=list)


class Relocalizer:
    """Matches live keyframes with the map, near a guess or anywhere."""

    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._recent = RecentKeyframes()
        self._robots: dict[str, _RobotState] = {}

    def locate(self, keyframe: Keyframe, T_map_base: Floats | None, covariance: Floats | None) -> LoopDecisions:
        """See `LoopCloser.relocalize`."""
        if (submap := self._recent.submap(keyframe)) is None:
            return no_match(keyframe.key, "no structure: too few points to match")
        robot = self._robots.get(keyframe.robot)
        if robot is None or robot.trajectory != trajectory_of(keyframe.key):
            self._robots[keyframe.robot] = robot = _RobotState(trajectory_of(keyframe.key))
        if T_map_base is None:
            decisions = self._recognise(robot, submap, keyframe.points)
        else:
            decisions = self._near(submap, T_map_base, covariance)
        if decisions.accepted:
            robot.hypotheses = []
        return decisions

    def _near(self, submap: Submap, T_map_base: Floats, covariance: Floats | None) -> LoopDecisions:
        matcher = self._matcher
        target = submap.centre
        window = SearchWindow(0.0, 0.0) if covariance is None else SearchWindow.of(covariance, matcher.config.gate)
        radius = min(SHARED_VIEW_DISTANCE + window.shift / target.scene_scale, SEARCH_RADIUS)
        nearby = (other for _, other in matcher.around(target, T_map_base, radius))
        decisions = LoopDecisions()
        for source in one_per_visit(nearby, matcher.config.candidates + 1):
            match = matcher.match(source, submap, se3_matrix.inverse(matcher.pose(source)) @ T_map_base, window)
            if not match.reason:
                decisions.accepted.append(match.closure())
                break
            decisions.rejections.append(match.rejection())
        return (
            decisions
            if decisions.accepted or decisions.rejections
            else no_match(target.key, "unmapped: no keyframe of the map is in view")
        )

    def _recognise(self, robot: _RobotState, submap: Submap, points: Floats) -> LoopDecisions:
        matcher = self._matcher
        target = submap.centre
        decisions = LoopDecisions()
        hypotheses = [kept for kept in robot.hypotheses if self._update_hypothesis(kept, submap, decisions)]
        for place in one_per_visit(matcher.similar_places(target, points), _MAX_PLACE_CANDIDATES[target.sensor]):
            match = matcher.match_place(place, submap)
            if match.reason or not match.well_constrained:
                decisions.rejections.append(match.rejection(match.reason or "degenerate: it fixes too few directions"))
            elif not any(matcher.agree(kept.latest, match, _motion(kept.latest.target, target)) for kept in hypotheses):
                hypotheses.append(_PlaceHypothesis(match, match.confidence, match.score))
        robot.hypotheses = sorted(hypotheses, key=lambda kept: -kept.score)[: _MAX_PLACE_CANDIDATES[target.sensor]]
        if not hypotheses:
            return decisions if decisions.rejections else no_match(target.key, "unmapped: the map has no such place")
        best, *rivals = robot.hypotheses
        if rivals and rivals[0].score > _AMBIGUOUS_SCORE_RATIO * best.score:
            decisions.rejections.append(best.latest.rejection("ambiguous: another place looks the same so far"))
        elif best.latest.target is target and (
            best.support >= matcher.config.confirmations or best.latest.score >= _CERTAIN_SCORE
        ):
            decisions.accepted.append(best.latest.closure())
        else:
            decisions.rejections.append(best.latest.rejection("unconfirmed: too few good matches agree so far"))
        return decisions

    def _update_hypothesis(self, hypothesis: _PlaceHypothesis, submap: Submap, decisions: LoopDecisions) -> bool:
        """Verifies a hypothesis at the newest keyframe. Returns whether to keep it."""
        matcher = self._matcher
        known = hypothesis.latest
        target = submap.centre
        if known.target is target:
            return True
        T_known_station = _motion(known.target, target)
        for source in matcher.in_view(known, target, T_known_station)[:1]:
            match = matcher.follow(known, source, submap, T_known_station)
            if not match.reason:
                hypothesis.latest = match
                hypothesis.support += match.confidence
                hypothesis.score += match.score
                return True
            decisions.rejections.append(match.rejection())
            if match.conflict > matcher.config.max_conflict:
                return False
        return travel_between(known.target, target) < target.scene_scale


def _motion(a: KeyframeMetadata, b: KeyframeMetadata) -> Floats:
    return se3_matrix.inverse(a.T_odom_base) @ b.T_odom_base


def no_match(key: int, reason: str) -> LoopDecisions:
    """A rejection with no source to name, so it names the keyframe twice."""
    return LoopDecisions(rejections=[Rejection(key, key, reason)])
