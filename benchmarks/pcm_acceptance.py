"""The textbook alternative to our loop acceptance, which `benchmarks.false_closures --pcm` measures.

Pairwise consistency maximisation: the largest set of recent matches of which every two close a cycle, by a Mahalanobis
test, enters the graph. Detection, verification and the GNC that retracts outliers are the product's.
"""

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.backend.pruning.marginalization import adjoint
from lsq_ros.slam.loops.consistency.hypotheses import MAX_UNSUPPORTED_TRAVEL
from lsq_ros.slam.loops.detection.candidates import recognised_revisits, within_gate
from lsq_ros.slam.loops.detection.keyframe_database import travel_between
from lsq_ros.slam.loops.search import TrajectorySearch
from lsq_ros.slam.loops.verification.submap import CELLS_PER_SCENE_SCALE
from lsq_ros.slam.loops.view import LoopDecisions


class PcmSearch(TrajectorySearch):
    gated = False  # Whether a match must also agree with the graph's covariance.

    def __init__(self, matcher, accepted):
        super().__init__(matcher, accepted)
        self._consistent = {}  # Each recent match, with those that agree with it.

    def open_matches(self):
        return list(self._consistent)

    def search(self, target):
        matcher = self._matcher
        self._decisions = LoopDecisions()
        if self._last_searched and travel_between(self._last_searched, target) < 0.25 * target.scene_scale:
            return self._decisions
        self._last_searched = target
        for match in list(self._consistent):
            if travel_between(match.target, target) > MAX_UNSUPPORTED_TRAVEL * target.scene_scale:
                del self._consistent[match]
        matches = self._match_nearby(target)
        located = any(match.well_constrained for match in matches)
        matches += self._keep_good(recognised_revisits(matcher, target, None if located else self._routes_from(target)))
        for match in matches:
            if self.gated and matcher.view.connected(*match.pair) and not within_gate(matcher, match):
                continue
            earlier = (other for other in self._consistent if other.target is not match.target)
            self._consistent[match] = {other for other in earlier if self._close_a_cycle(other, match)}
        cliques = (self._largest_clique(match, self._consistent) for match in matches if match in self._consistent)
        if len(best := max(cliques, key=len, default=[])) >= matcher.config.confirmations:
            for match in best:
                self._accepted.accept(match, self._decisions)
        return self._decisions

    def _largest_clique(self, newest, allowed):
        agreeing = [match for match in allowed if match in self._consistent[newest]]
        return [newest, *max((self._largest_clique(match, agreeing) for match in agreeing), key=len, default=[])]

    def _close_a_cycle(self, a, b):
        matcher = self._matcher
        if not matcher.view.connected(a.source.key, b.source.key):
            return False
        legs = self._leg(b.source, a.source), _measured(a), self._leg(a.target, b.target)
        T_expected = np.eye(4)
        covariance = np.zeros_like(b.information)
        for T, own in legs:
            if own is None:
                return False
            carry = adjoint(se3_matrix.inverse(T), len(own))
            T_expected = T_expected @ T
            covariance = carry @ covariance @ carry.T + own
        error = se3_matrix.local_coordinates(T_expected, b.T_source_target)[se3_matrix.twist_axes(len(covariance) == 3)]
        return error @ np.linalg.solve(covariance + _measured(b)[1], error) <= matcher.config.gate**2

    def _leg(self, start, end):
        return self._matcher.between(start, end), self._matcher.view.relative_covariances([start.key], end.key)[0]


class GatedPcmSearch(PcmSearch):
    gated = True


def _measured(match):
    """A match's transform and covariance: a quarter of a cell at best, and a scene scale where it is degenerate."""
    axes = se3_matrix.twist_axes(len(match.information) == 3)
    scales = np.diag(np.where(axes < 3, match.target.scene_scale, 1.0) ** 2)
    floor = scales / (4 * CELLS_PER_SCENE_SCALE) ** 2
    return match.T_source_target, np.linalg.inv(match.information + np.linalg.inv(scales)) + floor
