"""The constraints of a map: those in the graph, and those that wait for their keyframes."""

from collections.abc import Container, Sequence

import numpy as np

from lsq_ros.factors.priors import GravityPrior
from lsq_ros.geometry import so3
from lsq_ros.slam.backend.graph.estimator import Estimator, PendingFactor
from lsq_ros.slam.records import SUMMARY_SENDER, Constraint, trajectory_of
from lsq_ros.solver import Kernel
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

ConstraintId = tuple[int, int]  # Sender and sequence.

_GRAVITY = GravityPrior()
# Sustained acceleration can pass for tilt, so a constraint beyond three sigma counts less.
_GRAVITY_LOSS = Kernel("cauchy", 3.0)
# A summary may hold a poor closure, which can no longer be retracted. Later visits must be able to outvote it.
_SUMMARY_LOSS = Kernel("cauchy", 3.0)
# Radians of added heading noise for each metre of added position noise, as for a drift of 1° in 100 m with one of 1%.
_DRIFT_RADIANS_PER_METRE = 0.02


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
        self.drift: dict[int, float] = {}  # By trajectory: what `set_drift` adds to its odometry.
        self._estimator = estimator
        self._waiting_for: dict[int, list[Constraint]] = {}
        self._ready: list[Constraint] = []
        self._gravity: dict[int, list[Constraint]] = {}  # By trajectory.
        self._suspended: set[int] = set()  # Trajectories whose gravity constraints do not act.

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
        if self._estimator.space.planar:
            ready = [constraint for constraint in ready if constraint.kind != "gravity"]
        factors = [self._factor(constraint) for constraint in ready]
        for constraint, factor in zip(ready, factors, strict=True):
            self._estimator.add(factor)
            if id_of(constraint) not in self.disabled:
                self._link(constraint, move)
                self.loops += constraint.kind == "loop"
            if constraint.kind == "gravity":
                self._gravity.setdefault(trajectory_of(constraint.target), []).append(constraint)
        self.applied += ready
        self._estimator.set_gravity_trajectories(self._trajectories_with_gravity())
        self._record(ready, factors)
        self._suspend_gravity_in_fixed_maps()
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
        self._estimator.graph.enable_factors([self.factor_ids[name]], self._acts(self.held[name]))
        self._estimator.revision += 1
        if self.held[name].kind == "loop":
            self.loops += 1 if enabled else -1
        if enabled:
            self._link(self.held[name], move=True)
        return True

    def set_drift(self, trajectory: int, sigma: float) -> None:
        """Adds a random walk to a trajectory's odometry, past and future: `sigma` metres after one metre."""
        self.drift[trajectory] = sigma
        odometry = [c for c in self.applied if c.kind == "odometry" and trajectory_of(c.target) == trajectory]
        self._estimator.graph.remove_factors([self.factor_ids[id_of(c)] for c in odometry])
        factors = [self._factor(constraint) for constraint in odometry]
        for factor in factors:
            self._estimator.add(factor)
        self._record(odometry, factors)

    def remove(self, keys: Container[int], merged: Sequence[Constraint]) -> list[Constraint]:
        """Removes and returns the constraints on some keyframes, and those in `merged`. Components are left alone."""
        removed = dict.fromkeys([*merged, *(c for c in self.held.values() if c.source in keys or c.target in keys)])
        names = [id_of(constraint) for constraint in removed]
        self._estimator.graph.remove_factors([self.factor_ids.pop(name) for name in names if name in self.factor_ids])
        for name in names:
            self.loops -= self.held.pop(name).kind == "loop" and name not in self.disabled
        self.disabled.difference_update(names)
        self.applied = [constraint for constraint in self.applied if constraint not in removed]
        gravity = {each: [c for c in held if c not in removed] for each, held in self._gravity.items()}
        self._gravity = {each: held for each, held in gravity.items() if held}
        return list(removed)

    def information(self, c: Constraint) -> Floats:
        """The information that a constraint on whole poses acts with."""
        space = self._estimator.space
        information = space.pose_information(c.information)
        sigma = self.drift.get(trajectory_of(c.target))
        if sigma and c.kind == "odometry" and c.sender != SUMMARY_SENDER:
            scales = np.where(np.arange(space.pose.dim) < space.point.dim, 1.0, _DRIFT_RADIANS_PER_METRE)
            variances = (sigma * scales) ** 2 * np.linalg.norm(c.T_source_target[:3, 3])
            information = np.linalg.solve(np.eye(space.pose.dim) + information * variances, information)
            information = (information + information.T) / 2
        return information

    def relink(self) -> None:
        for constraint in self.applied:
            if id_of(constraint) in self.disabled or constraint.kind == "gravity":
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

    def _record(self, constraints: Sequence[Constraint], factors: Sequence[PendingFactor]) -> None:
        """Puts queued factors in the graph, keeps their ids, and switches off those that must not act."""
        self._estimator.flush()
        self.factor_ids.update((id_of(c), factor.id) for c, factor in zip(constraints, factors, strict=True))
        if off := [self.factor_ids[id_of(c)] for c in constraints if not self._acts(c)]:
            self._estimator.graph.enable_factors(off, False)

    def _acts(self, c: Constraint) -> bool:
        suspended = c.kind == "gravity" and trajectory_of(c.target) in self._suspended
        return id_of(c) not in self.disabled and not suspended

    def _trajectories_with_gravity(self) -> set[int]:
        return {each for each, held in self._gravity.items() if any(id_of(c) not in self.disabled for c in held)}

    def _suspend_gravity_in_fixed_maps(self) -> None:
        """A map that was begun without gravity keeps its frame, level or not. Gravity would only bend it."""
        for trajectory, held in self._gravity.items():
            component = self._estimator.components.of[held[0].target]
            suspend = not component.has_prior and trajectory_of(component.root) not in self._gravity
            if suspend != (trajectory in self._suspended):
                self._suspended ^= {trajectory}
                ids = [self.factor_ids[id_of(c)] for c in held if id_of(c) not in self.disabled]
                self._estimator.graph.enable_factors(ids, not suspend)
                self._estimator.revision += 1

    def _link(self, c: Constraint, move: bool) -> None:
        estimator = self._estimator
        if c.kind == "gravity":
            return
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
        if c.kind == "gravity":
            # A turn r of the base changes the measured up by up × r.
            up = c.T_source_target[2, :3]
            information = so3.hat(up) @ c.information[3:, 3:] @ so3.hat(up).T
            information += np.outer(up, up) * np.trace(information) / 2  # Or upside down would fit as well.
            return PendingFactor(_GRAVITY, (c.target,), up, information, _GRAVITY_LOSS)
        if c.kind == "position":
            position = space.value(space.point, c.T_source_target)
            return PendingFactor(space.position_prior, (c.target,), position, space.position_information(c.information))
        row = space.value(space.pose, c.T_source_target)
        information = self.information(c)
        if c.kind == "prior":
            return PendingFactor(space.pose_prior, (c.target,), row, information)
        loss = _SUMMARY_LOSS if c.sender == SUMMARY_SENDER else None
        return PendingFactor(space.between, (c.source, c.target), row, information, loss)
