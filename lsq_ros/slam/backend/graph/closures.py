"""The back-end's side of loop closure: what the closer may see, and which keyframes it has still to search."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lsq_ros.config import Config
from lsq_ros.slam.backend.graph.constraints import Constraints
from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.backend.storage.archive import Archive
from lsq_ros.slam.loops import LoopCloser
from lsq_ros.slam.loops.view import Closure, LoopDecisions
from lsq_ros.slam.records import Constraint, index_of
from lsq_ros.support.arrays import Floats


class Closures:
    """Is the closer's `GraphView`."""

    def __init__(self, config: Config, estimator: Estimator, constraints: Constraints, archive: Archive) -> None:
        self.by_pair: dict[tuple[int, int], Constraint] = {}
        self.unsearched: dict[int, None] = {}
        self._estimator = estimator
        self._constraints = constraints
        self._archive = archive
        self._unlinked: set[int] = set()
        self._unannounced: list[Constraint] = []
        self.closer = LoopCloser(config, self)

    def keyframe_arrived(self, key: int) -> None:
        """A search waits for the keyframe's odometry: without it, the closer would take the robot for lost."""
        if index_of(key):
            self._unlinked.add(key)
        else:
            self.unsearched[key] = None

    def constraints_applied(self, constraints: Sequence[Constraint]) -> None:
        """Takes note of constraints that the closer did not make itself, or that have been enabled again."""
        for constraint in constraints:
            for key in sorted(self._unlinked & {constraint.source, constraint.target}):
                self._unlinked.remove(key)
                self.unsearched[key] = None
            enabled = (constraint.sender, constraint.sequence) not in self._constraints.disabled
            if constraint.kind == "loop" and enabled:
                if self.by_pair.get((constraint.source, constraint.target)) is not constraint:
                    self.by_pair[constraint.source, constraint.target] = constraint
                    self._unannounced.append(constraint)

    def searches(self, limit: int | None) -> Iterator[LoopDecisions]:
        """The caller applies each decision before it asks for the next."""
        for key in list(self.unsearched)[:limit]:
            self._estimator.solve()
            del self.unsearched[key]
            self.closer.add_keyframe(replace(self._estimator.keyframes[key], points=self.points(key)))
            self.announce()
            yield self.closer.search(key)

    def announce(self) -> None:
        """Tells the closer of others' loop closures, once it knows their keyframes."""
        constraints = self._unannounced
        self._unannounced = []
        for c in constraints:
            if c.source in self.unsearched or c.target in self.unsearched:
                self._unannounced.append(c)
            else:
                information = self._estimator.space.pose_information(c.information)
                self.closer.add_closure(Closure(c.source, c.target, c.T_source_target, information))

    def poses(self, keys: Sequence[int]) -> Floats:
        return self._estimator.poses(keys)

    def points(self, key: int) -> Floats:
        return self._archive.points(key)

    def connected(self, a: int, b: int) -> bool:
        pieces = self._estimator.pieces
        return a in pieces.of and b in pieces.of and pieces.related(a, b)

    def relative_covariances(self, sources: Sequence[int], target: int) -> list[Floats | None]:
        estimator = self._estimator
        geometry = self._estimator.space.geometry
        tied = [source for source in sources if self.connected(source, target)]
        if not tied:
            return [None] * len(sources)
        # One pass gives every source as seen from the target; the adjoint turns each round.
        backwards = estimator.gating_covariance().relatives(target, tied)
        turns = geometry.adjoint(geometry.between(estimator.graph.value(target), estimator.graph.values(tied)))
        found = {
            source: turn @ covariance @ turn.T
            for source, turn, covariance in zip(tied, turns, backwards, strict=True)
            if np.isfinite(covariance).all()
        }
        return [found.get(source) for source in sources]

    def closure_chi2(self, pairs: Sequence[tuple[int, int]]) -> Floats:
        return self._constraints.chi2([self.by_pair[pair] for pair in pairs])
