"""Loop hypotheses: a revisit that would move the map is first verified at keyframes before and after it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lsq_ros.slam.loops.consistency.aliasing import mark_aliased, repetition_ends, repetition_period, unresolved_period
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, travel_between
from lsq_ros.slam.loops.verification.matcher import MIN_LOOP_TRAVEL, Matcher
from lsq_ros.slam.loops.verification.matching import Match, separation
from lsq_ros.support.arrays import Floats

# Lengths here are in scene scales. A match or hypothesis that gains no support over this much travel is dropped.
MAX_UNSUPPORTED_TRAVEL = 3.0
# How far back along the trajectory a hypothesis is verified, and so how long a contradiction is remembered.
VERIFIED_TRAVEL = 16.0
# Travel between the keyframes verified. Closer ones see much the same, and add only time.
_VERIFICATION_SPACING = 0.4
# Further than this from a good match, a conflict may come from odometry drift, and refutes nothing.
_MAX_REFUTING_TRAVEL = 1.5


@dataclass(eq=False)
class LoopHypothesis:
    """Mutually consistent matches of one revisit, in the order of their targets.

    Attributes:
        is_old: whether a keyframe is on the side of the loop that would stay, and not move with the target.
        large_correction: whether the correction is beyond what the graph's covariance expects.
        refutation: why it is false, if it is. It is kept even so, to reject later matches that agree with it.
        refuted_at: the keyframe that contradicted it.
        repetitive: whether it was refuted because the scene repeats itself.
        contradictions: the conflicts in a row since it was accepted.
        period: the (3,) shift in the map after which the scene repeats itself. It stays once the repetition has ended.
    """

    matches: list[Match]
    is_old: Callable[[KeyframeMetadata], bool]
    large_correction: bool
    refutation: str = ""
    refuted_at: KeyframeMetadata | None = None
    repetitive: bool = False
    contradictions: int = 0
    period: Floats | None = None

    @property
    def latest(self) -> Match:
        """The match of the newest keyframe."""
        return self.matches[-1]

    @property
    def support(self) -> float:
        """The number of well-constrained matches. For a large correction, each is weighted by its confidence."""
        return sum(match.confidence if self.large_correction else match.well_constrained for match in self.matches)

    def refute_as_repetitive(self, matcher: Matcher, period: Floats | None) -> None:
        """Does nothing without a period. With one, the matches show which places have look-alikes."""
        if period is not None:
            metres = np.linalg.norm(period)
            self.refutation = (
                f"repetitive: the scene repeats itself every {metres:.1f} m, and this may be the wrong one"
            )
            self.repetitive = True
            self.period = period
            mark_aliased(matcher, self.matches, period)

    def is_continued_by(self, match: Match) -> bool:
        """Whether a match is of the same revisit, a little further on."""
        near = travel_between(self.latest.target, match.target) < MAX_UNSUPPORTED_TRAVEL * match.target.scene_scale
        return near and self.is_old(match.source)


def correction(matcher: Matcher, match: Match) -> float:
    """About how many metres a match would move the map; infinite if it would join two connected components."""
    if not matcher.view.connected(*match.pair):
        return float("inf")
    return separation(matcher.between(match.source, match.target), match.T_source_target, match.target.scene_scale)


def verify_at(matcher: Matcher, hypothesis: LoopHypothesis, known: Match, target: KeyframeMetadata) -> Match | None:
    """Matches `target` where the hypothesis puts it, and refutes the hypothesis if that gives a free-space conflict.

    `known` is the hypothesis's match nearest to `target`. Returns None if no old keyframe would be in view.
    """
    T_known_target = matcher.between(known.target, target)
    # Halfway round a loop, the old side leads straight to the target. A match there would only repeat the odometry.
    old = [
        other
        for other in matcher.in_view(known, target, T_known_target)
        if hypothesis.is_old(other) and travel_between(other, target) > MIN_LOOP_TRAVEL * target.scene_scale
    ]
    if not old:
        return None
    match = matcher.follow(known, old[0], matcher.submap(target, ahead=False), T_known_target)
    near = travel_between(known.target, target) < _MAX_REFUTING_TRAVEL * target.scene_scale
    # Where the covariance expects a revisit, a shut door is the likelier cause of a conflict.
    tolerated = matcher.config.max_conflict * (1 if hypothesis.large_correction else 2)
    if match.reason and near and match.conflict > tolerated:
        hypothesis.refuted_at = target
        hypothesis.refutation = (
            f"contradicted: it would put {match.conflict:.0%} of keyframe {target.key} in free space"
        )
    return match


def verify_backwards(matcher: Matcher, hypothesis: LoopHypothesis, loop_length: float) -> None:
    """Verifies a new hypothesis at earlier keyframes, up to half the loop's length, adding matches or refuting it."""
    start = hypothesis.latest.target
    is_loop = matcher.view.connected(*hypothesis.latest.pair)
    for keyframe in islice(_keyframes_before(matcher, start), round(VERIFIED_TRAVEL / _VERIFICATION_SPACING)):
        if travel_between(start, keyframe) > loop_length / 2:
            break
        match = verify_at(matcher, hypothesis, hypothesis.matches[0], keyframe)
        if match and not match.reason:
            hypothesis.matches.insert(0, match)
        if hypothesis.refutation:
            return
        if is_loop:
            hypothesis.refute_as_repetitive(matcher, repetition_period(matcher, hypothesis.matches[0], keyframe))
        if hypothesis.refutation:
            return
    periods = (unresolved_period(matcher, match) for match in hypothesis.matches)
    hypothesis.refute_as_repetitive(matcher, next((period for period in periods if period is not None), None))


def follow_repetition(matcher: Matcher, hypothesis: LoopHypothesis, target: KeyframeMetadata) -> None:
    """Carries a repetitive hypothesis on to a new keyframe, which either has look-alikes too or revives it."""
    assert hypothesis.period is not None
    if (match := verify_at(matcher, hypothesis, hypothesis.latest, target)) and not match.reason:
        hypothesis.matches = [match]
        if not hypothesis.refuted_at and repetition_ends(matcher, match, hypothesis.period):
            hypothesis.refutation = ""
            hypothesis.repetitive = False
            return
    mark_aliased(matcher, [hypothesis.latest], hypothesis.period)


def _keyframes_before(matcher: Matcher, start: KeyframeMetadata) -> Iterator[KeyframeMetadata]:
    last = start
    for keyframe in matcher.database.walk(start, -1):
        if not matcher.view.connected(keyframe.key, start.key):
            return
        if travel_between(last, keyframe) >= _VERIFICATION_SPACING * keyframe.scene_scale:
            last = keyframe
            yield keyframe
