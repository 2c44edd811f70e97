"""A lead is a revisit that would move the map. It is followed both ways along the trajectory before it may."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, travel_between
from lsq_ros.slam.loops.verification.correlation import Window
from lsq_ros.slam.loops.verification.matcher import IN_VIEW, SHORTEST_LOOP, Matcher
from lsq_ros.slam.loops.verification.matching import CHANCE, Match, separation

# Lengths are in reaches of travel.
PATIENCE = 3.0  # What finds no support within this is given up.
MEMORY = 16.0  # How far back a lead is checked, and so how long a contradiction counts.
_RETRACE_STRIDE = 0.4
_LEAST_PERIOD = 0.15
_PERIOD_TURN = 0.3  # Radians of true drift that may be mixed into a false correction.
_TRUSTED_ODOMETRY = 1.5  # Further from a good match, a conflict may be the odometry's fault.


@dataclass(eq=False)
class LoopHypothesis:
    """Mutually consistent matches, by order of their targets.

    `is_old` tells the stations that would stay from those that would move with the target. A `bold` lead is one
    that the graph's covariance does not expect. A refuted lead is kept, so that its kin are known too.
    """

    matches: list[Match]
    is_old: Callable[[KeyframeMetadata], bool]
    bold: bool
    refutation: str = ""
    refuted_at: KeyframeMetadata | None = None
    repetitive: bool = False
    contradictions: int = 0

    @property
    def latest(self) -> Match:
        """The match of the newest keyframe."""
        return self.matches[-1]

    @property
    def support(self) -> float:
        """How many matches prove it. Those of a bold lead count in full only if they are convincing."""
        return sum(match.proof if self.bold else match.complete for match in self.matches)

    def carries_on(self, match: Match) -> bool:
        """Whether a match is of the same revisit, a little further on."""
        near = travel_between(self.latest.target, match.target) < PATIENCE * match.target.reach
        return near and self.is_old(match.source)


def correction(matcher: Matcher, match: Match) -> float:
    """About how far a match would move the map; infinite if it would join two pieces."""
    if not matcher.view.connected(*match.pair):
        return float("inf")
    return separation(matcher.between(match.source, match.target), match.T_source_target, match.target.reach)


def advance(matcher: Matcher, lead: LoopHypothesis, known: Match, target: KeyframeMetadata) -> Match | None:
    """Tries a lead on another keyframe. One that contradicts it refutes it. None: no old keyframe is in view."""
    T_known_target = matcher.between(known.target, target)
    # Halfway round a loop, the old side is just the way to the target. Odometry ties the two, whatever the lead says.
    old = [
        other
        for other in matcher.in_view(known, target, T_known_target)
        if lead.is_old(other) and travel_between(other, target) > SHORTEST_LOOP * target.reach
    ]
    if not old:
        return None
    match = matcher.follow(known, old[0], matcher.submap(target, ahead=False), T_known_target)
    near = travel_between(known.target, target) < _TRUSTED_ODOMETRY * target.reach
    # Where the covariance expects a revisit, a shut door is the likelier cause of a conflict.
    tolerated = matcher.config.max_conflict * (1 if lead.bold else 2)
    if match.reason and near and match.conflict > tolerated:
        lead.refuted_at = target
        lead.refutation = f"contradicted: it would put {match.conflict:.0%} of keyframe {target.key} in free space"
    return match


def retrace(matcher: Matcher, lead: LoopHypothesis, loop_length: float) -> None:
    """Follows a new lead back along the way that the robot came, for support and for reasons against it."""
    start = lead.latest.target
    is_loop = matcher.view.connected(*lead.latest.pair)
    for station in islice(_strides_back(matcher, start), round(MEMORY / _RETRACE_STRIDE)):
        if travel_between(start, station) > loop_length / 2:
            return
        match = advance(matcher, lead, lead.matches[0], station)
        if match and not match.reason:
            lead.matches.insert(0, match)
        if lead.refutation:
            return
        if is_loop and (period := _period(matcher, lead.matches[0], station)):
            lead.refutation = f"repetitive: the scene matches itself {period:.1f} m on, much as the correction has it"
            lead.repetitive = True
            return


def _period(matcher: Matcher, known: Match, station: KeyframeMetadata) -> float:
    """How far the scene repeats itself, if a match lays `station` near a recent look-alike. Otherwise 0.

    A robot that passed the heads of two aisles has seen that they are alike, and knows that they are two.
    """
    T_map_station = matcher.predict(known, matcher.between(known.target, station))
    moved = separation(matcher.pose(station), T_map_station, station.reach)
    if moved < _LEAST_PERIOD * station.reach:
        return 0.0
    for _, other in matcher.around(station, T_map_station, IN_VIEW):
        if matcher.config.max_drift * travel_between(station, other) < 0.5 * moved:
            guess = se3_matrix.inverse(matcher.pose(other)) @ T_map_station
            window = Window(0.5 * moved, _PERIOD_TURN)
            match = matcher.match(other, matcher.submap(station, ahead=False), guess, window)
            shift = (se3_matrix.inverse(match.T_source_target) @ matcher.between(other, station))[:3, 3]
            period = float(np.linalg.norm(shift))
            # A bare corridor matches itself anywhere along its length, which says nothing of other places.
            return period if period > 0.5 * moved and match.score > CHANCE and match.fixes(shift / period) else 0.0
    return 0.0


def _strides_back(matcher: Matcher, start: KeyframeMetadata) -> Iterator[KeyframeMetadata]:
    last = start
    for station in matcher.atlas.walk(start, -1):
        if not matcher.view.connected(station.key, start.key):
            return
        if travel_between(last, station) >= _RETRACE_STRIDE * station.reach:
            last = station
            yield station
