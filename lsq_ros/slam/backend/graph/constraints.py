"""The constraints of a map: those in the graph, and those that wait for their keyframes."""

from collections.abc import Sequence

import numpy as np

from lsq_ros.slam.backend.graph.estimator import Estimator, PendingFactor
from lsq_ros.slam.records import Constraint
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

ConstraintId = tuple[int, int]  # Sender and sequence.


def id_of(constraint: Constraint) -> ConstraintId:
    return constraint.sender, constraint.sequence


class Constraints:
    """Takes constraints in any order. `apply` puts those whose keyframes have arrived in the graph."""

    def __init__(self, estimator: Estimator) -> None:
        self.held: dict[ConstraintId, Constraint] = {}
        self.applied: list[Constraint] = []
        self.disabled: set[ConstraintId] = set()
        self.factor_ids: dict[ConstraintId, int] = {}
        self.waiting = 0
        self.loops = 0
        self._estimator = estimator
        self._waiting_for: dict[int, list[Constraint]] = {}
        self._ready: list[Constraint] = []

    def absent(self, constraint: Constraint) -> list[int]:
        """The keyframes that a constraint names and that have not arrived."""
        keys = dict.fromkeys((constraint.source, constraint.target))
        return [key for key in keys if key not in self._estimator.keyframes]

    def add(self, constraint: Constraint, enabled: bool = True) -> None:
        self.held[id_of(constraint)] = constraint
        if not enabled:
            self.disabled.add(id_of(constraint))
        if absent := self.absent(constraint):
            self._waiting_for.setdefault(absent[0], []).append(constraint)
            self.waiting += 1
        else:
            self._ready.append(constraint)

    def keyframe_arrived(self, key: int) -> None:
        for constraint in self._waiting_for.pop(key, []):
            self.waiting -= 1
            self.add(constraint)

    def apply(self, move: bool = True) -> list[Constraint]:
        """With `move`, a constraint that joins two components first moves one of them to where it says."""
        # Odometry first, as a loop may be false; and in order of key, so that each join moves only one keyframe.
        ready = sorted(self._ready, key=lambda c: (c.kind != "odometry", max(c.source, c.target)))
        self._ready = []
        factors = [self._factor(constraint) for constraint in ready]
        for constraint, factor in zip(ready, factors, strict=True):
            self._estimator.add(factor)
            if id_of(constraint) not in self.disabled:
                self._link(constraint, move)
                self.loops += constraint.kind == "loop"
        self.applied += ready
        self._estimator.flush()
        self.factor_ids.update((id_of(c), m.id) for c, m in zip(ready, factors, strict=True))
        if off := [self.factor_ids[id_of(c)] for c in ready if id_of(c) in self.disabled]:
            self._estimator.graph.enable_factors(off, False)
        return ready

    def set_enabled(self, name: ConstraintId, enabled: bool) -> bool:
        """Returns whether the graph changed. After disabling, the caller recomputes the components."""
        if name not in self.held:
            raise InputError(f"the map has no constraint {name[1]} of sender {name[0]}")
        if enabled == (name not in self.disabled):
            return False
        self.disabled ^= {name}
        if name not in self.factor_ids:
            return False
        self._estimator.graph.enable_factors([self.factor_ids[name]], enabled)
        self._estimator.revision += 1
        if self.held[name].kind == "loop":
            self.loops += 1 if enabled else -1
        if enabled:
            self._link(self.held[name], move=True)
        return True

    def relink(self) -> None:
        for constraint in self.applied:
            if id_of(constraint) in self.disabled:
                continue
            if constraint.source == constraint.target:
                self._estimator.components.add_prior(constraint)
            else:
                self._estimator.components.join(constraint.source, constraint.target)

    def chi2(self, constraints: Sequence[Constraint]) -> Floats:
        """Before any robust loss; NaN for a disabled constraint."""
        names = [id_of(constraint) for constraint in constraints]
        chi2 = self._estimator.graph.factor_chi2([self.factor_ids[name] for name in names])
        return np.where([name in self.disabled for name in names], np.nan, chi2)

    def _link(self, c: Constraint, move: bool) -> None:
        estimator = self._estimator
        if c.source == c.target:
            estimator.add_prior(c, move)
        elif estimator.components.of[c.source] is not estimator.components.of[c.target]:
            shift = None
            if move:
                source, target = estimator.poses([c.source, c.target])
                shift = source @ estimator.space.flatten(c.T_source_target) @ np.linalg.inv(target)
            estimator.join(c.source, c.target, shift)

    def _factor(self, c: Constraint) -> PendingFactor:
        space = self._estimator.space
        if c.kind == "position":
            position = space.value(space.point, c.T_source_target)
            return PendingFactor(space.position_prior, (c.target,), position, space.position_information(c.information))
        row = space.value(space.pose, c.T_source_target)
        information = space.pose_information(c.information)
        if c.kind == "prior":
            return PendingFactor(space.pose_prior, (c.target,), row, information)
        return PendingFactor(space.between, (c.source, c.target), row, information)
