"""The search for loops along one trajectory: detection, verification and acceptance."""

from collections.abc import Callable, Iterable
from functools import cache

from lsq_ros.slam.loops.consistency.accepted_closures import AcceptedClosures
from lsq_ros.slam.loops.consistency.aliasing import neighbouring_look_alike, unresolved_period
from lsq_ros.slam.loops.consistency.hypotheses import (
    MAX_UNSUPPORTED_TRAVEL,
    VERIFIED_TRAVEL,
    LoopHypothesis,
    correction,
    follow_repetition,
    verify_at,
    verify_backwards,
)
from lsq_ros.slam.loops.detection.candidates import (
    look_alike,
    nearby_revisits,
    recognised_revisits,
    too_far,
    within_gate,
)
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, travel_between
from lsq_ros.slam.loops.verification.matcher import Matcher
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.verification.submap import CELLS_PER_SCENE_SCALE
from lsq_ros.slam.loops.view import LoopDecisions, Rejection

Routes = Callable[[KeyframeMetadata], float]

# In scene scales. A correction of two cells is within the matching's own tolerance, so it cannot be another place.
_SMALL_CORRECTION = 2.0 / CELLS_PER_SCENE_SCALE
# Scene scales of travel between searches. Closer keyframes see much the same.
_SEARCH_SPACING = 0.25
# In scene scales. Hypotheses that put the robot further apart than this exclude each other.
_MIN_RIVAL_DISTANCE = 0.25


class TrajectorySearch:
    """A match that barely moves the map needs one other that agrees with it. Any other starts a `LoopHypothesis`."""

    def __init__(self, matcher: Matcher, accepted: AcceptedClosures) -> None:
        self._matcher = matcher
        self._accepted = accepted
        self._last_searched: KeyframeMetadata | None = None
        self._last_accepted: Match | None = None
        self._unconfirmed: list[Match] = []
        self._hypotheses: list[LoopHypothesis] = []
        self._decisions = LoopDecisions()

    def search(self, target: KeyframeMetadata) -> LoopDecisions:
        """The closures that the trajectory's newest keyframe adds to the graph, and those that it retracts."""
        matcher = self._matcher
        self._decisions = LoopDecisions()
        if self._last_searched and travel_between(self._last_searched, target) < _SEARCH_SPACING * target.scene_scale:
            return self._decisions
        self._last_searched = target
        self._accepted.check_consistency(self._decisions)
        self._drop_stale(target)
        routes = cache(lambda: self._routes_from(target))

        # Detection and verification. Each detector adds its good matches to this list.
        matches = self._match_nearby(target)
        self._advance_hypotheses(target)
        if matcher.config.place_recognition:
            located = any(match.well_constrained for match in matches)
            matches += self._keep_good(recognised_revisits(matcher, target, None if located else routes()))

        # Consistency. No match enters the graph on its own evidence.
        for match in matches:
            is_small = correction(matcher, match) <= _SMALL_CORRECTION * target.scene_scale
            if is_small and unresolved_period(matcher, match) is None:
                self._accept_if_confirmed(match)
            else:
                self._add_to_hypotheses(match, routes())
        self._accept_best_hypothesis()
        return self._decisions

    def open_matches(self) -> list[Match]:
        """The matches that later searches will compare theirs with."""
        matches = [match for hypothesis in self._hypotheses for match in hypothesis.matches] + self._unconfirmed
        return [*matches, self._last_accepted] if self._last_accepted else matches

    def _match_nearby(self, target: KeyframeMetadata) -> list[Match]:
        matcher = self._matcher
        matches = list[Match]()
        for candidate in nearby_revisits(matcher, target):
            well_known = candidate.window.shift < target.scene_scale / CELLS_PER_SCENE_SCALE
            if not (well_known and any(match.well_constrained and not match.reason for match in matches)):
                guess = matcher.between(candidate.source, target)
                matches.append(matcher.match(candidate.source, matcher.submap(target, False), guess, candidate.window))
        good = self._keep_good(matches)
        conflicts = [match for match in matches if match.conflict > 2 * matcher.config.max_conflict]
        if conflicts and not good and (retracted := self._accepted.contradict(conflicts[0], self._decisions)):
            self._hypotheses.append(retracted)
            self._last_accepted = None
            self._unconfirmed = []
        return good

    def _keep_good(self, results: Iterable[Match | Rejection]) -> list[Match]:
        """Records the rejections among some results, and returns the rest."""
        good = []
        for result in results:
            if isinstance(result, Match) and not result.reason:
                good.append(result)
            else:
                self._decisions.rejections.append(result.rejection() if isinstance(result, Match) else result)
        return good

    def _accept_if_confirmed(self, match: Match) -> None:
        agreeing = [
            other for other in self._unconfirmed if other.target is not match.target and self._agree(other, match)
        ]
        confirmed = agreeing or self._matcher.config.confirmations == 1
        if not (confirmed or (self._last_accepted and self._agree(self._last_accepted, match))):
            self._unconfirmed.append(match)
            return
        for other in (*agreeing, match):
            self._accepted.accept(other, self._decisions)
        self._last_accepted = match
        self._unconfirmed = [other for other in self._unconfirmed if other not in agreeing]

    def _add_to_hypotheses(self, match: Match, routes: Routes) -> None:
        matcher = self._matcher
        if hypothesis := next(
            (hypothesis for hypothesis in self._hypotheses if self._agree(hypothesis.latest, match)), None
        ):
            if hypothesis.latest.target is not match.target:
                hypothesis.matches.append(match)
                if hypothesis.refutation:
                    self._reject([match], hypothesis.refutation)
        elif not match.well_constrained:
            self._reject([match], "degenerate: it would move the map, but does not fix every direction")
        elif reason := self._implausible(match, routes):
            self._reject([match], reason)
        else:
            from_source = self._routes_from(match.source)
            hypothesis = LoopHypothesis(
                [match], lambda other: from_source(other) < routes(other), not within_gate(matcher, match)
            )
            verify_backwards(matcher, hypothesis, routes(match.source))
            self._hypotheses.append(hypothesis)
            if hypothesis.refutation:
                self._reject(hypothesis.matches, hypothesis.refutation)

    def _advance_hypotheses(self, target: KeyframeMetadata) -> None:
        """Verifies each at the new keyframe. A repetitive one is followed too, to learn how far the look-alikes go."""
        matcher = self._matcher
        for hypothesis in self._hypotheses:
            if hypothesis.repetitive:
                follow_repetition(matcher, hypothesis, target)
            elif not hypothesis.refutation and (match := verify_at(matcher, hypothesis, hypothesis.latest, target)):
                hypothesis.matches += self._keep_good([match])
                if not hypothesis.refutation and hypothesis.period is None:
                    hypothesis.refute_as_repetitive(matcher, unresolved_period(matcher, hypothesis.latest))
                if hypothesis.refutation:
                    self._reject(hypothesis.matches, hypothesis.refutation)

    def _accept_best_hypothesis(self) -> None:
        """Accepts at most one hypothesis, since it moves the map and so outdates the others."""
        alive = sorted(
            (hypothesis for hypothesis in self._hypotheses if not hypothesis.refutation),
            key=lambda hypothesis: -hypothesis.support,
        )
        if not alive or alive[0].support < self._matcher.config.confirmations:
            return
        best = alive[0]
        rivals = [other for other in alive[1:] if 2 * other.support > best.support]
        if any(self._are_rivals(best, other) for other in rivals):
            return
        if reason := self._implausible(best.latest, self._routes_from(best.latest.target)):
            self._hypotheses.remove(best)
            self._reject(best.matches, reason)
            return
        if best.period is None:
            best.refute_as_repetitive(self._matcher, neighbouring_look_alike(self._matcher, best.latest))
        if best.refutation:
            self._reject(best.matches, best.refutation)
            return
        opposing = [loop for loop in self._accepted.weakly_supported() if self._rules_out(loop, best.latest)]
        if any(loop.support >= best.support for loop in opposing):
            return
        for loop in opposing:
            reason = f"outvoted: {len(best.matches)} later matches against its {len(loop.matches)}"
            self._accepted.retract_loop(loop, reason, self._decisions)
        self._hypotheses.remove(best)
        self._accepted.accept_hypothesis(best, self._decisions)
        self._last_accepted = best.latest

    def _drop_stale(self, target: KeyframeMetadata) -> None:
        def is_stale(keyframe: KeyframeMetadata | None, scales: float) -> bool:
            return keyframe is not None and travel_between(keyframe, target) > scales * target.scene_scale

        if self._last_accepted and is_stale(self._last_accepted.target, MAX_UNSUPPORTED_TRAVEL):
            self._last_accepted = None
        self._reject(
            [m for m in self._unconfirmed if is_stale(m.target, MAX_UNSUPPORTED_TRAVEL)],
            "unconfirmed: no other match agrees",
        )
        self._unconfirmed = [match for match in self._unconfirmed if not is_stale(match.target, MAX_UNSUPPORTED_TRAVEL)]
        for hypothesis in self._hypotheses[:]:
            if is_stale(hypothesis.latest.target, MAX_UNSUPPORTED_TRAVEL) or is_stale(
                hypothesis.refuted_at, VERIFIED_TRAVEL
            ):
                self._hypotheses.remove(hypothesis)
                if not hypothesis.refutation:
                    self._reject(
                        hypothesis.matches, f"unconfirmed: {len(hypothesis.matches)} matches agree, which is too few"
                    )

    def _implausible(self, match: Match, routes: Routes) -> str:
        """The reason, if any, why neither the covariance nor the length of the loop allows a match."""
        matcher = self._matcher
        route = routes(match.source)
        if not matcher.view.connected(*match.pair):
            return ""
        moved = correction(matcher, match)
        if within_gate(matcher, match):
            return ""
        return too_far(moved, route) if moved > matcher.config.max_drift * route else look_alike(matcher, match)

    def _rules_out(self, loop: LoopHypothesis, match: Match) -> bool:
        return bool(self._implausible(match, self._routes_from(match.target, trusting=loop)))

    def _are_rivals(self, a: LoopHypothesis, b: LoopHypothesis) -> bool:
        """Whether two hypotheses put the robot in different places, and not just at two visits to one place."""
        first = a.latest
        second = b.latest
        if not self._matcher.view.connected(first.source.key, second.source.key):
            return False
        apart = self._matcher.disagreement(first, second, self._matcher.between(first.target, second.target))
        return bool(apart > _MIN_RIVAL_DISTANCE * first.target.scene_scale)

    def _agree(self, a: Match, b: Match) -> bool:
        return self._matcher.agree(a, b, self._matcher.between(a.target, b.target))

    def _routes_from(self, start: KeyframeMetadata, trusting: LoopHypothesis | None = None) -> Routes:
        """Path lengths that leave out weakly supported loops, whose short cuts would rule out their own rivals."""
        weakly_supported = [loop for loop in self._accepted.weakly_supported() if loop is not trusting]
        return self._matcher.database.route_lengths(start, self._accepted.pairs_of(weakly_supported))

    def _reject(self, matches: list[Match], reason: str) -> None:
        self._decisions.rejections += [match.rejection(reason) for match in matches]
