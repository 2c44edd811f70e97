"""The closures in the graph, and the grounds on which one is taken out again."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from lsq_ros.slam.loops.consistency.hypotheses import LoopHypothesis
from lsq_ros.slam.loops.verification.matcher import Matcher
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.view import Closure, LoopDecisions, Rejection

Pair = tuple[int, int]

_AUDITED = 24  # Closures checked a keyframe: as many of the newest, and as many of the rest in turn.
_OUTLIER_CHI2 = 40.0
_OUTLIER_RATIO = 10.0
# So many of the latest bold loops can be taken back whole, until they have so many closures.
_PROBATION = 8
_ESTABLISHED = 60


class AcceptedClosures:
    """Accepts and retracts closures, and writes what it does into the decisions of a search."""

    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._pairs: dict[Pair, None] = {}
        self._due: deque[Pair] = deque()
        self._newest: deque[Pair] = deque(maxlen=_AUDITED)
        self.probation: deque[LoopHypothesis] = deque(maxlen=_PROBATION)

    def add(self, closure: Closure) -> bool:
        """Notes a closure that is in the graph. False if it is known, or joins keyframes that have no points."""
        pair = (closure.source, closure.target)
        atlas = self._matcher.atlas
        if pair in self._pairs or not all(key in atlas for key in pair):
            return False
        self._pairs[pair] = None
        self._newest.append(pair)
        atlas.link(*pair, float(np.linalg.norm(closure.T_source_target[:3, 3])))
        return True

    def accept(self, match: Match, decisions: LoopDecisions) -> None:
        """Makes a match a closure. It stands or falls with a loop on probation that it carries on."""
        if not self.add(closure := match.closure()):
            return
        decisions.accepted.append(closure)
        for loop in [loop for loop in self.probation if loop.carries_on(match)]:
            loop.matches.append(match)
            loop.contradictions = 0
            if len(loop.matches) >= _ESTABLISHED:
                self.probation.remove(loop)

    def accept_lead(self, lead: LoopHypothesis, decisions: LoopDecisions) -> None:
        """Closes a loop with all its matches."""
        lead.matches = [match for match in lead.matches if match.pair not in self._pairs]
        for match in lead.matches:
            self.accept(match, decisions)
        if lead.bold and lead.matches:
            self.probation.append(lead)

    def doubtful(self) -> list[LoopHypothesis]:
        """The bold loops that rest on so few matches that a better supported one may replace them."""
        return [loop for loop in self.probation if loop.support < 4 * self._matcher.config.confirmations]

    def pairs_of(self, loops: Iterable[LoopHypothesis]) -> list[Pair]:
        """The closures of some loops that are still in the graph."""
        return [match.pair for loop in loops for match in loop.matches if match.pair in self._pairs]

    def contradict(self, failure: Match, decisions: LoopDecisions) -> LoopHypothesis | None:
        """Counts a clash with the map against the loop that led to it, and returns that loop if it falls."""
        for loop in self.probation:
            if loop.carries_on(failure):
                loop.contradictions += 1
                if loop.contradictions >= max(self._matcher.config.confirmations, loop.support / 3):
                    loop.refuted_at = failure.target
                    loop.refutation = f"contradicted: the {loop.contradictions} keyframes after it clash with the map"
                    self.retract_loop(loop, loop.refutation, decisions)
                    return loop
        return None

    def retract_loop(self, loop: LoopHypothesis, reason: str, decisions: LoopDecisions) -> None:
        """Takes out every closure of a loop on probation."""
        self.probation.remove(loop)
        for pair in self.pairs_of([loop]):
            self._retract(pair, reason, decisions)

    def audit(self, decisions: LoopDecisions) -> None:
        """Retracts a closure that fits the optimised graph far worse than those accepted about the same time."""
        if not self._due:
            self._due.extend(self._pairs)
        turn = [self._due.popleft() for _ in range(min(_AUDITED, len(self._due)))]
        for batch in (self._newest, turn):
            pairs = [pair for pair in batch if pair in self._pairs]
            if len(pairs) < 3:
                continue
            chi2 = np.nan_to_num(self._matcher.view.closure_chi2(pairs))
            worst = int(chi2.argmax())
            # Overconfident odometry strains all the closures of a loop alike, which is not their fault.
            peers = np.delete(chi2, worst)[max(worst - 2, 0) : worst + 2]
            if chi2[worst] > max(_OUTLIER_CHI2, _OUTLIER_RATIO * float(np.median(peers))):
                reason = f"outvoted: its chi2 is {chi2[worst]:.0f}, and its neighbours' {np.median(peers):.1f}"
                self._retract(pairs[worst], reason, decisions)

    def _retract(self, pair: Pair, reason: str, decisions: LoopDecisions) -> None:
        del self._pairs[pair]
        self._matcher.atlas.unlink(*pair)
        decisions.rejections.append(Rejection(*pair, reason))
        kept = [closure for closure in decisions.accepted if (closure.source, closure.target) != pair]
        if len(kept) == len(decisions.accepted):
            decisions.retracted.append(pair)
        decisions.accepted = kept
