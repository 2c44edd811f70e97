"""The search for loops along one trajectory, and how much evidence it takes to close one."""

from collections.abc import Callable, Iterable
from functools import cache

from lsq_ros.slam.loops.consistency.accepted_closures import AcceptedClosures
from lsq_ros.slam.loops.consistency.hypotheses import MEMORY, PATIENCE, LoopHypothesis, advance, correction, retrace
from lsq_ros.slam.loops.detection.candidates import expected_revisits, too_far, unexpected_revisits, within_gate
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata, travel_between
from lsq_ros.slam.loops.verification.matcher import Matcher
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.verification.submap import CELLS_A_REACH
from lsq_ros.slam.loops.view import LoopDecisions, Rejection

Routes = Callable[[KeyframeMetadata], float]

# Lengths are in reaches.
_SMALL_CORRECTION = 2.0 / CELLS_A_REACH
_SPACING = 0.25


class TrajectorySearch:
    """A match that barely moves the map needs one other that agrees with it. Any other starts a `LoopHypothesis`."""

    def __init__(self, matcher: Matcher, ledger: AcceptedClosures) -> None:
        self._matcher = matcher
        self._ledger = ledger
        self._searched: KeyframeMetadata | None = None
        self._closed: Match | None = None
        self._waiting: list[Match] = []
        self._leads: list[LoopHypothesis] = []
        self._decisions = LoopDecisions()

    def search(self, target: KeyframeMetadata) -> LoopDecisions:
        """What the trajectory's newest keyframe adds to the graph, and takes from it."""
        matcher = self._matcher
        self._decisions = LoopDecisions()
        if self._searched and travel_between(self._searched, target) < _SPACING * target.reach:
            return self._decisions
        self._searched = target
        self._ledger.audit(self._decisions)
        self._give_up_stale(target)
        routes = cache(lambda: self._routes_from(target))

        matches = self._match_expected(target)
        self._advance_leads(target)
        if matcher.config.place_recognition:
            located = any(match.complete for match in matches)
            matches += self._good(unexpected_revisits(matcher, target, None if located else routes()))
        for match in matches:
            if correction(matcher, match) <= _SMALL_CORRECTION * target.reach:
                self._confirm(match)
            else:
                self._add_to_leads(match, routes())
        self._close_best_lead()
        return self._decisions

    def _match_expected(self, target: KeyframeMetadata) -> list[Match]:
        matcher = self._matcher
        matches = list[Match]()
        for expected in expected_revisits(matcher, target):
            well_known = expected.window.shift < target.reach / CELLS_A_REACH
            if not (well_known and any(match.complete and not match.reason for match in matches)):
                guess = matcher.between(expected.source, target)
                matches.append(matcher.match(expected.source, matcher.submap(target, False), guess, expected.window))
        good = self._good(matches)
        clashes = [match for match in matches if match.conflict > 2 * matcher.config.max_conflict]
        if clashes and not good and (fallen := self._ledger.contradict(clashes[0], self._decisions)):
            self._leads.append(fallen)
            self._closed = None
            self._waiting = []
        return good

    def _good(self, results: Iterable[Match | Rejection]) -> list[Match]:
        """Records the rejections among some results, and returns the rest."""
        good = []
        for result in results:
            if isinstance(result, Match) and not result.reason:
                good.append(result)
            else:
                self._decisions.rejections.append(result.rejection() if isinstance(result, Match) else result)
        return good

    def _confirm(self, match: Match) -> None:
        agreeing = [other for other in self._waiting if other.target is not match.target and self._agree(other, match)]
        confirmed = agreeing or self._matcher.config.confirmations == 1
        if not (confirmed or (self._closed and self._agree(self._closed, match))):
            self._waiting.append(match)
            return
        for other in (*agreeing, match):
            self._ledger.accept(other, self._decisions)
        self._closed = match
        self._waiting = [other for other in self._waiting if other not in agreeing]

    def _add_to_leads(self, match: Match, routes: Routes) -> None:
        matcher = self._matcher
        if lead := next((lead for lead in self._leads if self._agree(lead.latest, match)), None):
            if lead.latest.target is not match.target:
                lead.matches.append(match)
                if lead.refutation:
                    self._reject([match], lead.refutation)
        elif not match.complete:
            self._reject([match], "degenerate: it would move the map, but does not fix every direction")
        elif reason := self._implausible(match, routes):
            self._reject([match], reason)
        else:
            from_source = self._routes_from(match.source)
            lead = LoopHypothesis(
                [match], lambda other: from_source(other) < routes(other), not within_gate(matcher, match)
            )
            retrace(matcher, lead, routes(match.source))
            self._leads.append(lead)
            if lead.refutation:
                self._reject(lead.matches, lead.refutation)

    def _advance_leads(self, target: KeyframeMetadata) -> None:
        for lead in self._leads:
            if not lead.refutation and (match := advance(self._matcher, lead, lead.latest, target)):
                lead.matches += self._good([match])
                if lead.refutation:
                    self._reject(lead.matches, lead.refutation)

    def _close_best_lead(self) -> None:
        """Accepts at most one lead, since it moves the map under the others."""
        alive = sorted((lead for lead in self._leads if not lead.refutation), key=lambda lead: -lead.support)
        if not alive or alive[0].support < self._matcher.config.confirmations:
            return
        best = alive[0]
        rivals = [other for other in alive[1:] if 2 * other.support > best.support]
        rivals += [other for other in self._leads if other.repetitive and best.bold]
        if any(self._are_rivals(best, other) for other in rivals):
            return
        if reason := self._implausible(best.latest, self._routes_from(best.latest.target)):
            self._leads.remove(best)
            self._reject(best.matches, reason)
            return
        in_the_way = [loop for loop in self._ledger.doubtful() if self._rules_out(loop, best.latest)]
        if any(loop.support >= best.support for loop in in_the_way):
            return
        for loop in in_the_way:
            reason = f"outvoted: {len(best.matches)} later matches against its {len(loop.matches)}"
            self._ledger.retract_loop(loop, reason, self._decisions)
        self._leads.remove(best)
        self._ledger.accept_lead(best, self._decisions)
        self._closed = best.latest

    def _give_up_stale(self, target: KeyframeMetadata) -> None:
        def is_stale(station: KeyframeMetadata | None, reaches: float) -> bool:
            return station is not None and travel_between(station, target) > reaches * target.reach

        if self._closed and is_stale(self._closed.target, PATIENCE):
            self._closed = None
        self._reject([m for m in self._waiting if is_stale(m.target, PATIENCE)], "unconfirmed: no other match agrees")
        self._waiting = [match for match in self._waiting if not is_stale(match.target, PATIENCE)]
        for lead in self._leads[:]:
            if is_stale(lead.latest.target, PATIENCE) or is_stale(lead.refuted_at, MEMORY):
                self._leads.remove(lead)
                if not lead.refutation:
                    self._reject(lead.matches, f"unconfirmed: {len(lead.matches)} matches agree, which is not proof")

    def _implausible(self, match: Match, routes: Routes) -> str:
        """The reason, if any, why neither the covariance nor the length of the loop allows a match."""
        matcher = self._matcher
        route = routes(match.source)
        if not matcher.view.connected(*match.pair):
            return ""
        moved = correction(matcher, match)
        return "" if moved <= matcher.config.max_drift * route or within_gate(matcher, match) else too_far(moved, route)

    def _rules_out(self, loop: LoopHypothesis, match: Match) -> bool:
        return bool(self._implausible(match, self._routes_from(match.target, trusting=loop)))

    def _are_rivals(self, a: LoopHypothesis, b: LoopHypothesis) -> bool:
        """Whether two leads put the robot in different places, and not just on two visits to one."""
        first = a.latest
        second = b.latest
        if not self._matcher.view.connected(first.source.key, second.source.key):
            return False
        apart = self._matcher.disagreement(first, second, self._matcher.between(first.target, second.target))
        return bool(apart > 0.25 * first.target.reach)

    def _agree(self, a: Match, b: Match) -> bool:
        return self._matcher.agree(a, b, self._matcher.between(a.target, b.target))

    def _routes_from(self, start: KeyframeMetadata, trusting: LoopHypothesis | None = None) -> Routes:
        """Route lengths that do not count on doubtful loops, which would otherwise shield themselves."""
        doubtful = [loop for loop in self._ledger.doubtful() if loop is not trusting]
        return self._matcher.atlas.route_lengths(start, self._ledger.pairs_of(doubtful))

    def _reject(self, matches: list[Match], reason: str) -> None:
        self._decisions.rejections += [match.rejection(reason) for match in matches]
