"""The loop closures in the graph, and the consistency checks that retract a false one."""

from collections import deque
from collections.abc import Collection, Iterable

import numpy as np

from lsq_ros.slam.loops.consistency.hypotheses import LoopHypothesis
from lsq_ros.slam.loops.verification.matcher import Matcher
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.view import Closure, LoopDecisions, Rejection, RobustGraphView

Pair = tuple[int, int]

# The latest loops with a large correction are provisional: each can still be retracted as a whole.
_MAX_PROVISIONAL = 8
# A provisional loop with this many closures is kept for good.
_CLOSURES_TO_ESTABLISH = 60
# With less support than this many times `loop.confirmations`, a better hypothesis may replace a provisional loop.
_WEAK_SUPPORT_FACTOR = 4


class AcceptedClosures:
    """Accepts and retracts closures, and records each change in the decisions of the current search."""

    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._pairs: dict[Pair, None] = {}
        self._is_checked = True
        self.provisional: deque[LoopHypothesis] = deque(maxlen=_MAX_PROVISIONAL)

    def add(self, closure: Closure) -> bool:
        """Registers a closure that is in the graph. False if it is known, or joins keyframes that have no points."""
        pair = (closure.source, closure.target)
        database = self._matcher.database
        if pair in self._pairs or not all(key in database for key in pair):
            return False
        self._pairs[pair] = None
        self._is_checked = False
        database.link(*pair, float(np.linalg.norm(closure.T_source_target[:3, 3])))
        return True

    def remove_keyframes(self, keys: Collection[int]) -> None:
        """Forgets the closures of pruned keyframes. A provisional loop that has any is kept for good."""
        for loop in list(self.provisional):
            if any(key in keys for match in loop.matches for key in match.pair):
                self.provisional.remove(loop)
        self._pairs = {pair: None for pair in self._pairs if pair[0] not in keys and pair[1] not in keys}

    def accept(self, match: Match, decisions: LoopDecisions) -> None:
        """Makes a match a closure. If it continues a provisional loop, it is retracted whenever that loop is."""
        if not self.add(closure := match.closure()):
            return
        decisions.accepted.append(closure)
        for loop in [loop for loop in self.provisional if loop.is_continued_by(match)]:
            loop.matches.append(match)
            loop.contradictions = 0
            if len(loop.matches) >= _CLOSURES_TO_ESTABLISH:
                self.provisional.remove(loop)

    def accept_hypothesis(self, hypothesis: LoopHypothesis, decisions: LoopDecisions) -> None:
        """Accepts all the matches of a hypothesis. One with a large correction becomes provisional."""
        hypothesis.matches = [match for match in hypothesis.matches if match.pair not in self._pairs]
        for match in hypothesis.matches:
            self.accept(match, decisions)
        if hypothesis.large_correction and hypothesis.matches:
            self.provisional.append(hypothesis)

    def weakly_supported(self) -> list[LoopHypothesis]:
        """The provisional loops with so few matches that a better supported hypothesis may replace them."""
        return [
            loop
            for loop in self.provisional
            if loop.support < _WEAK_SUPPORT_FACTOR * self._matcher.config.confirmations
        ]

    def pairs_of(self, loops: Iterable[LoopHypothesis]) -> list[Pair]:
        """The closures of some loops that are still in the graph."""
        return [match.pair for loop in loops for match in loop.matches if match.pair in self._pairs]

    def contradict(self, failure: Match, decisions: LoopDecisions) -> LoopHypothesis | None:
        """Counts a free-space conflict against the provisional loop before it. Returns the loop if it is retracted."""
        for loop in self.provisional:
            if loop.is_continued_by(failure):
                loop.contradictions += 1
                if loop.contradictions >= max(self._matcher.config.confirmations, loop.support / 3):
                    loop.refuted_at = failure.target
                    loop.refutation = (
                        f"contradicted: the {loop.contradictions} keyframes after it conflict with the map"
                    )
                    self.retract_loop(loop, loop.refutation, decisions)
                    return loop
        return None

    def retract_loop(self, loop: LoopHypothesis, reason: str, decisions: LoopDecisions) -> None:
        """Retracts every closure of a provisional loop."""
        self.provisional.remove(loop)
        for pair in self.pairs_of([loop]):
            self._retract(pair, reason, decisions)

    def check_consistency(self, decisions: LoopDecisions) -> None:
        """Retracts the closures that the rest of the graph contradicts. It is idle until one is added."""
        view = self._matcher.view
        if self._is_checked or not isinstance(view, RobustGraphView):
            return
        self._is_checked = True
        outliers = view.outlying_closures(list(self._pairs))
        for pair, chi2 in zip(outliers, view.closure_chi2(outliers), strict=True):
            self._retract(pair, f"outvoted: the graph around it agrees without it; its chi2 was {chi2:.0f}", decisions)

    def _retract(self, pair: Pair, reason: str, decisions: LoopDecisions) -> None:
        del self._pairs[pair]
        self._matcher.database.unlink(*pair)
        decisions.rejections.append(Rejection(*pair, reason))
        kept = [closure for closure in decisions.accepted if (closure.source, closure.target) != pair]
        if len(kept) == len(decisions.accepted):
            decisions.retracted.append(pair)
        decisions.accepted = kept
