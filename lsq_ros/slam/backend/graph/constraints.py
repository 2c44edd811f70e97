"""The constraints of a map: those in the graph, and those that wait for their keyframes."""

from collections.abc import Sequence

import numpy as np

from lsq_ros.slam.backend.graph.estimator import Estimator, Measurement
from lsq_ros.slam.records import Constraint
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

Name = tuple[int, int]  # Sender and sequence.


def name_of(constraint: Constraint) -> Name:
    return constraint.sender, constraint.sequence


class Constraints:
    """Takes constraints in any order. `apply` puts those whose keyframes have arrived in the graph."""

    def __init__(self, estimator: Estimator) -> None:
        self.held: dict[Name, Constraint] = {}
        self.applied: list[Constraint] = []
        self.disabled: set[Name] = set()
        self.factor_ids: dict[Name, int] = {}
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
        self.held[name_of(constraint)] = constraint
        if not enabled:
            self.disabled.add(name_of(constraint))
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
        """With `move`, a constraint that joins two pieces first moves one of them to where it says."""
        # A chain that grows from its start moves one keyframe at a time. Odometry places better than a doubtful loop.
        ready = sorted(self._ready, key=lambda c: (c.kind != "odometry", max(c.source, c.target)))
        self._ready = []
        measurements = [self._measurement(constraint) for constraint in ready]
        for constraint, measurement in zip(ready, measurements, strict=True):
            self._estimator.add(measurement)
            if name_of(constraint) not in self.disabled:
                self._link(constraint, move)
                self.loops += constraint.kind == "loop"
        self.applied += ready
        self._estimator.flush()
        self.factor_ids.update((name_of(c), m.id) for c, m in zip(ready, measurements, strict=True))
        if off := [self.factor_ids[name_of(c)] for c in ready if name_of(c) in self.disabled]:
            self._estimator.graph.enable_factors(off, False)
        return ready

    def set_enabled(self, name: Name, enabled: bool) -> bool:
        """Returns whether the graph changed. After disabling, the caller finds the pieces again."""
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
            if name_of(constraint) in self.disabled:
                continue
            if constraint.source == constraint.target:
                self._estimator.pieces.add_prior(constraint)
            else:
                self._estimator.pieces.join(constraint.source, constraint.target)

    def chi2(self, constraints: Sequence[Constraint]) -> Floats:
        """Before any kernel; NaN for a disabled constraint."""
        names = [name_of(constraint) for constraint in constraints]
        chi2 = self._estimator.graph.factor_chi2([self.factor_ids[name] for name in names])
        return np.where([name in self.disabled for name in names], np.nan, chi2)

    def _link(self, c: Constraint, move: bool) -> None:
        estimator = self._estimator
        if c.source == c.target:
            estimator.ground(c, move)
        elif estimator.pieces.of[c.source] is not estimator.pieces.of[c.target]:
            shift = None
            if move:
                source, target = estimator.poses([c.source, c.target])
                shift = source @ estimator.space.flatten(c.T_source_target) @ np.linalg.inv(target)
            estimator.join(c.source, c.target, shift)

    def _measurement(self, c: Constraint) -> Measurement:
        space = self._estimator.space
        if c.kind == "position":
            position = space.value(space.point, c.T_source_target)
            return Measurement(space.position_prior, (c.target,), position, space.position_information(c.information))
        row = space.value(space.pose, c.T_source_target)
        information = space.pose_information(c.information)
        if c.kind == "prior":
            return Measurement(space.pose_prior, (c.target,), row, information)
        return Measurement(space.between, (c.source, c.target), row, information)
