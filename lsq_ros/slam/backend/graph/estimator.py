"""The factor graph and its solver. Connected components are aligned as they join, and each has its gauge fixed."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lsq_ros.config.solver import SolverConfig
from lsq_ros.slam.backend.graph.components import MapComponent, MapComponents
from lsq_ros.slam.backend.graph.gauge import Gauge, needed_hold
from lsq_ros.slam.backend.graph.spaces import SPATIAL, GraphSpace, fit_rigidly
from lsq_ros.slam.records import Constraint, Keyframe, trajectory_of
from lsq_ros.solver import (
    Covariance,
    Factor,
    Graph,
    IncrementalSolver,
    Kernel,
    Result,
    Solver,
    Variable,
    as_keys,
)
from lsq_ros.support.arrays import Floats


@dataclass(eq=False)
class PendingFactor:
    """A factor that waits to enter the graph with others of its type; `id` is set once it has."""

    factor: Factor
    keys: tuple[int, ...]
    row: Floats
    information: Floats
    kernel: Kernel | None = None
    id: int = -1


class Estimator:
    """Keyframes, landmarks and the measurements between them. `solve` brings the estimate up to date."""

    def __init__(self, config: SolverConfig) -> None:
        self.space: GraphSpace = SPATIAL
        self.graph = Graph()
        self.components = MapComponents()
        self.keyframes: dict[int, Keyframe] = {}
        self.trajectories: dict[int, int] = {}
        self.placed: set[int] = set()
        self.moved: set[int] = set()  # Keys that are new or were moved rigidly, for whoever stores the estimates.
        self.revision = 0
        self.chi2 = 0.0
        self._config = config
        self._incremental: IncrementalSolver | None = None
        self._exact: Covariance | None = None
        self._gating: Covariance | None = None
        self._solved_revision = 0
        self._queued: list[PendingFactor] = []
        self._gauge_candidates: set[int] = set()
        self._gauge = Gauge(self.graph)
        self._gravity_trajectories: set[int] = set()

    def reconfigure(self, config: SolverConfig) -> None:
        if config != self._config:
            self._config = config
            self._incremental = None
            self.revision += 1

    def add_keyframes(self, keyframes: Sequence[Keyframe], poses: Floats, placed: Sequence[bool]) -> None:
        """Adds keyframes at (n, 4, 4) poses in the map. Each starts as a component of its own."""
        keys = [keyframe.key for keyframe in keyframes]
        self._add_variables(self.space.pose, keys, poses)
        self._gauge_candidates.update(keys)
        for keyframe, is_placed in zip(keyframes, placed, strict=True):
            self.keyframes[keyframe.key] = keyframe
            rank = self.trajectories.setdefault(trajectory_of(keyframe.key), len(self.trajectories))
            self.components.add_keyframe(keyframe.key, rank, is_placed)
            if is_placed:
                self.placed.add(keyframe.key)

    def remove_keyframes(self, keys: Collection[int]) -> None:
        """Removes keyframes and every factor on them. The caller adds factors that keep the components connected."""
        self.flush()
        self.graph.remove_variables(as_keys(list(keys)))
        self.components.remove(keys)
        for key in keys:
            del self.keyframes[key]
        self.placed.difference_update(keys)
        self.moved.difference_update(keys)
        self.revision += 1

    def add_landmark(self, kind: type[Variable], key: int, T_map_landmark: Floats, keyframe: int) -> None:
        self._add_variables(kind, [key], T_map_landmark[None])
        self.components.add_landmark(key, keyframe)

    def add(self, pending: PendingFactor) -> None:
        """Queues a factor. The caller joins the components that it connects, or calls `add_prior`."""
        self._queued.append(pending)
        self.revision += 1

    def pose(self, key: int) -> Floats:
        return self.space.transform(self.graph.kind(key), self.graph.value(key))

    def poses(self, keys: Sequence[int]) -> Floats:
        """The transforms of keys of one kind."""
        if not len(keys):
            return np.zeros((0, 4, 4))
        return self.space.transform(self.graph.kind(keys[0]), self.graph.values(as_keys(keys)))

    def by_kind(self, keys: Iterable[int]) -> list[list[int]]:
        """Splits keys into poses and points."""
        groups: dict[type[Variable], list[int]] = {}
        for key in keys:
            groups.setdefault(self.space.pose if key in self.keyframes else self.graph.kind(key), []).append(key)
        return list(groups.values())

    def join(self, a: int, b: int, shift: Floats | None) -> None:
        """Merges the components of two keys. `shift` is the 4×4 motion in the map that aligns b's with a's."""
        first, second = self.components.of[a], self.components.of[b]
        if first is second:
            return
        if shift is not None:
            if self.components.priority(first) >= self.components.priority(second):
                self.move(second, shift)
            else:
                self.move(first, np.linalg.inv(shift))
        self._gauge_candidates.update((first.root, second.root))
        self.components.join(a, b)

    def add_prior(self, prior: Constraint, move: bool) -> None:
        """Ties a component to the map frame, first moving it there: the solver would not converge from far away."""
        component = self.components.of[prior.target]
        move = move and not (component.pose_priors or component.gnss_fixes)
        self.components.add_prior(prior)
        self._gauge_candidates.add(component.root)
        if move and prior.kind == "prior":
            self.move(component, self.space.flatten(prior.T_source_target) @ np.linalg.inv(self.pose(prior.target)))
        elif move and len(component.positions).bit_count() == 1:  # At each doubling, so the cost per prior is constant.
            estimated = np.array([self.pose(position.target)[:3, 3] for position in component.positions])
            measured = np.array([position.T_source_target[:3, 3] for position in component.positions])
            self.move(component, self.space.flatten(fit_rigidly(estimated, measured, upright=True)))

    def add_gnss_fix(self, key: int) -> None:
        """Ties a keyframe's component to the map frame. The caller has moved it there."""
        self.components.add_gnss_fix(key)
        self._gauge_candidates.add(self.components.of[key].root)

    def set_gravity_trajectories(self, trajectories: set[int]) -> None:
        """Says which trajectories have gravity constraints. A root on one of them is free to tilt."""
        if trajectories != self._gravity_trajectories:
            self._gravity_trajectories = trajectories
            self._gauge_candidates.update(component.root for component in self.components.all)
            self.revision += 1

    def move(self, component: MapComponent, shift: Floats) -> None:
        for keys in self.by_kind(component.members):
            self.graph.set_values(as_keys(keys), self.space.value(self.graph.kind(keys[0]), shift @ self.poses(keys)))
        self.moved.update(component.members)
        self._gauge.release_moved(component.root)
        self._gauge_candidates.add(component.root)
        self.revision += 1

    def split(self, relink: Callable[[], None]) -> None:
        """Recomputes the components after a constraint was disabled; `relink` repeats the joins that still hold."""
        self._gauge_candidates.update(component.root for component in self.components.all)
        self.components = MapComponents()
        for key in self.keyframes:
            self.components.add_keyframe(key, self.trajectories[trajectory_of(key)], key in self.placed)
        relink()
        self._gauge_candidates.update(component.root for component in self.components.all)
        self.revision += 1

    def flush(self) -> None:
        """Adds the queued factors to the graph, a batch for each type, and fixes each changed component's gauge."""
        # Gauges first: freeing a keyframe that already has factors would cost the incremental solver a full solve.
        for key in sorted(self._gauge_candidates):
            self._set_gauge(key)
        self._gauge_candidates.clear()
        batches: dict[tuple[int, int], list[PendingFactor]] = {}
        for pending in self._queued:
            batches.setdefault((id(pending.factor), id(pending.kernel)), []).append(pending)
        self._queued = []
        for batch in batches.values():
            keys = np.array([pending.keys for pending in batch], np.uint64)
            rows = np.array([m.row for m in batch])
            information = np.array([m.information for m in batch])
            ids = self.graph.add_factors(batch[0].factor, keys, rows, information, kernel=batch[0].kernel)
            for pending, factor_id in zip(batch, ids.tolist(), strict=True):
                pending.id = factor_id

    def solve(self) -> None:
        """Updates the estimate incrementally, if anything has changed."""
        if self._solved_revision != self.revision and self.keyframes:
            self.flush()
            if self._incremental is None:
                self._incremental = IncrementalSolver(self.graph, self._config)
            self.chi2 = self._incremental.update().chi2
            self._solved_revision = self.revision
            self._exact = None
            self._gating = None

    def solver(self) -> Solver:
        """A new batch solver with the map's settings."""
        return Solver(self._config)

    def optimize(self) -> Result:
        """Solves the whole graph to convergence."""
        self.flush()
        result = self.solver().solve(self.graph)
        self.chi2 = result.chi2
        self._incremental = None
        self._exact = None
        self._gating = None
        self.revision += 1
        self._solved_revision = self.revision
        return result

    def covariance(self) -> Covariance:
        """The covariance at the current estimate. It costs one factorisation of the whole graph."""
        self.solve()
        if self._exact is None:
            self._exact = Covariance(self.graph, self.solver())
        return self._exact

    def gating_covariance(self) -> Covariance:
        """A cheap approximation for gating, from the incremental solver's factor at its older linearisation points."""
        self.solve()
        if self._gating is None:
            self._gating = self._incremental.covariance() if self._incremental else self.covariance()
        return self._gating

    def _add_variables(self, kind: type[Variable], keys: list[int], transforms: Floats) -> None:
        self.graph.add_variables(kind, as_keys(keys), self.space.value(kind, transforms))
        self.moved.update(keys)
        self.revision += 1

    def _set_gauge(self, key: int) -> None:
        component = self.components.of[key]
        hold = needed_hold(component, self.space.planar, trajectory_of(key) in self._gravity_trajectories)
        self._gauge.hold(self.keyframes[key], hold if key == component.root else "nothing", self.pose(key))
