"""The back-end's side of loop closure: what the closer may see, and which keyframes it has still to search."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from lsq_ros.config import Config
from lsq_ros.slam.backend.graph.constraints import Constraints, id_of
from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.backend.graph.outliers import OutlierSearch
from lsq_ros.slam.backend.storage.archive import Archive
from lsq_ros.slam.loops import LoopCloser
from lsq_ros.slam.loops.view import Closure, LoopDecisions
from lsq_ros.slam.records import SUMMARY_SENDER, Constraint, index_of, trajectory_of
from lsq_ros.support.arrays import Floats

# The store's `meta` row with the first key of each trajectory that is still to be searched.
_UNSEARCHED = "unsearched"


class Closures:
    """Runs the `LoopCloser`, and implements the `GraphView` that it reads."""

    def __init__(self, config: Config, estimator: Estimator, constraints: Constraints, archive: Archive) -> None:
        self.by_pair: dict[tuple[int, int], Constraint] = {}
        self.unsearched: dict[int, None] = {}
        self._estimator = estimator
        self._constraints = constraints
        self._archive = archive
        self._awaiting_odometry: set[int] = set()
        self._external: list[Constraint] = []
        self._stored_unsearched = archive.meta().get(_UNSEARCHED, "")
        self._outliers = OutlierSearch(estimator.graph)
        self.closer = LoopCloser(config, self)

    def keyframe_arrived(self, key: int) -> None:
        """A search waits for the keyframe's odometry: without it, the closer would take the robot for lost."""
        if index_of(key):
            self._awaiting_odometry.add(key)
        else:
            self.unsearched[key] = None

    def restore(self, applied: Sequence[Constraint]) -> None:
        """Takes up the searches that the store's last writer did not come to. `applied` are the stored constraints."""
        firsts = {trajectory_of(key): key for key in map(int, self._stored_unsearched.split())}
        constrained = {key for constraint in applied for key in (constraint.source, constraint.target)}
        for key in self._estimator.keyframes:
            if index_of(key) and key not in constrained:
                self._awaiting_odometry.add(key)
            elif key >= firsts.get(trajectory_of(key), key + 1):
                self.unsearched[key] = None
        self.constraints_applied(applied)
        self.register_external_closures()

    def write(self) -> None:
        """Records how far the search has come."""
        firsts = {trajectory_of(key): key for key in sorted(self.unsearched, reverse=True)}
        if (text := " ".join(map(str, firsts.values()))) != self._stored_unsearched:
            self._stored_unsearched = text
            self._archive.put_meta(_UNSEARCHED, text)

    def is_pending(self, key: int) -> bool:
        """Whether a keyframe has yet to be searched."""
        return key in self.unsearched or key in self._awaiting_odometry

    def constraints_applied(self, constraints: Sequence[Constraint]) -> None:
        """Releases the keyframes that waited for these constraints, and queues other senders' closures."""
        for constraint in constraints:
            for key in sorted(self._awaiting_odometry & {constraint.source, constraint.target}):
                self._awaiting_odometry.remove(key)
                self.unsearched[key] = None
            enabled = (constraint.sender, constraint.sequence) not in self._constraints.disabled
            ends = constraint.source, constraint.target
            if constraint.sender == SUMMARY_SENDER and all(key in self.closer.matcher.database for key in ends):
                self.closer.matcher.database.link(*ends, float(np.linalg.norm(constraint.T_source_target[:3, 3])))
            if constraint.kind == "loop" and enabled:
                if self.by_pair.get((constraint.source, constraint.target)) is not constraint:
                    self.by_pair[constraint.source, constraint.target] = constraint
                    self._external.append(constraint)

    def remove(self, keys: Collection[int], constraints: Sequence[Constraint]) -> None:
        """Forgets pruned keyframes, and the constraints that went with them."""
        for constraint in constraints:
            if self.by_pair.get((constraint.source, constraint.target)) is constraint:
                del self.by_pair[constraint.source, constraint.target]
        self._external = [c for c in self._external if c.source not in keys and c.target not in keys]
        self.closer.remove_keyframes(keys)

    def search(self, key: int) -> LoopDecisions:
        """Searches for loops at an unsearched keyframe. The graph must be solved, with earlier decisions applied."""
        del self.unsearched[key]
        self.closer.add_keyframe(replace(self._estimator.keyframes[key], points=self.points(key)))
        self.register_external_closures()
        return self.closer.search(key)

    def register_external_closures(self) -> None:
        """Passes closures from other senders to the closer, once it knows both their keyframes."""
        constraints = self._external
        self._external = []
        for c in constraints:
            if c.source in self.unsearched or c.target in self.unsearched:
                self._external.append(c)
            else:
                information = self._estimator.space.pose_information(c.information)
                self.closer.add_closure(Closure(c.source, c.target, c.T_source_target, information))

    def poses(self, keys: Sequence[int]) -> Floats:
        return self._estimator.poses(keys)

    def points(self, key: int) -> Floats:
        return self._archive.points(key)

    def connected(self, a: int, b: int) -> bool:
        components = self._estimator.components
        return a in components.of and b in components.of and components.related(a, b)

    def relative_covariances(self, sources: Sequence[int], target: int) -> list[Floats | None]:
        estimator = self._estimator
        geometry = self._estimator.space.geometry
        connected = [source for source in sources if self.connected(source, target)]
        if not connected:
            return [None] * len(sources)
        # One pass gives every source as seen from the target; the adjoint gives the covariance of the inverse.
        backwards = estimator.gating_covariance().relatives(target, connected)
        adjoints = geometry.adjoint(geometry.between(estimator.graph.value(target), estimator.graph.values(connected)))
        found = {
            source: adjoint @ covariance @ adjoint.T
            for source, adjoint, covariance in zip(connected, adjoints, backwards, strict=True)
            if np.isfinite(covariance).all()
        }
        return [found.get(source) for source in sources]

    def closure_chi2(self, pairs: Sequence[tuple[int, int]]) -> Floats:
        return self._constraints.chi2([self.by_pair[pair] for pair in pairs])

    def outlying_closures(self, pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
        factor_ids = self._constraints.factor_ids
        names = {id_of(self.by_pair[pair]): pair for pair in pairs}
        enabled = {factor_ids[name]: pair for name, pair in names.items() if name not in self._constraints.disabled}
        freedom = self._estimator.space.pose.dim
        found = self._outliers.find(np.fromiter(enabled, np.int64), self._estimator.solver(), freedom)
        return [enabled[factor] for factor in found.tolist()]
