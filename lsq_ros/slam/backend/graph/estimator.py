"""The factor graph and its solver. Pieces are moved into place as they join, and each has its gauge fixed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lsq_ros.config.solver import SolverConfig
from lsq_ros.factors.priors import GravityPrior
from lsq_ros.slam.backend.graph.components import MapComponent, MapComponents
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
    Status,
    Variable,
    as_keys,
)
from lsq_ros.support.arrays import Floats

# Positions along a straight road say nothing of roll, so noise would spin the map about the road. Until a pose prior
# arrives, the root is taken to be as level as its odometry says, to 0.1 radians.
_LEVEL_INFORMATION = np.eye(3) / 0.1**2


@dataclass(eq=False)
class Measurement:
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
        self.pieces = MapComponents()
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
        self._queued: list[Measurement] = []
        self._gauge_candidates: set[int] = set()
        self._fixed: set[int] = set()
        self._levelled: dict[int, int] = {}

    def reconfigure(self, config: SolverConfig) -> None:
        if config != self._config:
            self._config = config
            self._incremental = None
            self.revision += 1

    def add_keyframes(self, keyframes: Sequence[Keyframe], poses: Floats, placed: Sequence[bool]) -> None:
        """Each starts as a piece of its own."""
        keys = [keyframe.key for keyframe in keyframes]
        self._add_variables(self.space.pose, keys, poses)
        self._gauge_candidates.update(keys)
        for keyframe, is_placed in zip(keyframes, placed, strict=True):
            self.keyframes[keyframe.key] = keyframe
            rank = self.trajectories.setdefault(trajectory_of(keyframe.key), len(self.trajectories))
            self.pieces.add_keyframe(keyframe.key, rank, is_placed)
            if is_placed:
                self.placed.add(keyframe.key)

    def add_landmark(self, kind: type[Variable], key: int, T_map_landmark: Floats, keyframe: int) -> None:
        self._add_variables(kind, [key], T_map_landmark[None])
        self.pieces.add_landmark(key, keyframe)

    def add(self, measurement: Measurement) -> None:
        """The caller joins or grounds the pieces that it touches."""
        self._queued.append(measurement)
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
        """Makes one piece of two. `shift` is the motion in the map that brings b's piece into agreement with a's."""
        first, second = self.pieces.of[a], self.pieces.of[b]
        if first is second:
            return
        if shift is not None:
            if self.pieces.standing(first) >= self.pieces.standing(second):
                self.move(second, shift)
            else:
                self.move(first, np.linalg.inv(shift))
        self._gauge_candidates.update((first.root, second.root))
        self.pieces.join(a, b)

    def ground(self, prior: Constraint, move: bool) -> None:
        """Priors may be in a frame far from the odometry's, further than a local optimiser would find."""
        piece = self.pieces.of[prior.target]
        move = move and not piece.pose_priors
        self.pieces.add_prior(prior)
        self._gauge_candidates.add(piece.root)
        if move and prior.kind == "prior":
            self.move(piece, self.space.flatten(prior.T_source_target) @ np.linalg.inv(self.pose(prior.target)))
        elif move and len(piece.positions).bit_count() == 1:  # At each doubling, so the cost per prior is constant.
            estimated = self.poses([position.target for position in piece.positions])[:, :3, 3]
            measured = np.array([position.T_source_target[:3, 3] for position in piece.positions])
            self.move(piece, self.space.flatten(fit_rigidly(estimated, measured, upright=True)))

    def move(self, piece: MapComponent, shift: Floats) -> None:
        for keys in self.by_kind(piece.members):
            self.graph.set_values(as_keys(keys), self.space.value(self.graph.kind(keys[0]), shift @ self.poses(keys)))
        self.moved.update(piece.members)
        self.revision += 1

    def split(self, relink: Callable[[], None]) -> None:
        """Finds the pieces again after a constraint was disabled; `relink` repeats the joins that still hold."""
        self._gauge_candidates.update(piece.root for piece in self.pieces.all)
        self.pieces = MapComponents()
        for key in self.keyframes:
            self.pieces.add_keyframe(key, self.trajectories[trajectory_of(key)], key in self.placed)
        relink()
        self._gauge_candidates.update(piece.root for piece in self.pieces.all)
        self.revision += 1

    def flush(self) -> None:
        """Puts waiting measurements in the graph, a batch for each type, and fixes the gauge of each changed piece."""
        # Gauges first: freeing a keyframe that already has factors would cost the incremental solver a full solve.
        for key in sorted(self._gauge_candidates):
            self._set_gauge(key)
        self._gauge_candidates.clear()
        batches: dict[tuple[int, int], list[Measurement]] = {}
        for measurement in self._queued:
            batches.setdefault((id(measurement.factor), id(measurement.kernel)), []).append(measurement)
        self._queued = []
        for batch in batches.values():
            keys = np.array([measurement.keys for measurement in batch], np.uint64)
            rows = np.array([m.row for m in batch])
            information = np.array([m.information for m in batch])
            ids = self.graph.add_factors(batch[0].factor, keys, rows, information, kernel=batch[0].kernel)
            for measurement, factor_id in zip(batch, ids.tolist(), strict=True):
                measurement.id = factor_id

    def solve(self) -> None:
        if self._solved_revision != self.revision and self.keyframes:
            self.flush()
            if self._incremental is None:
                self._incremental = IncrementalSolver(self.graph, self._config)
            self.chi2 = self._incremental.update().chi2
            self._solved_revision = self.revision
            self._exact = None
            self._gating = None

    def optimize(self) -> Result:
        """Solves the whole graph to convergence."""
        self.flush()
        result = Solver(self._config).solve(self.graph)
        self.chi2 = result.chi2
        self._incremental = None
        self._exact = None
        self._gating = None
        self.revision += 1
        self._solved_revision = self.revision
        return result

    def covariance(self) -> Covariance:
        """Exact at the current estimate, for one factorisation of the whole graph."""
        self.solve()
        if self._exact is None:
            self._exact = Covariance(self.graph, Solver(self._config))
        return self._exact

    def gating_covariance(self) -> Covariance:
        """Read from the incremental solver's factor, which may be linearised a little way back."""
        self.solve()
        if self._gating is None:
            self._gating = self._incremental.covariance() if self._incremental else self.covariance()
        return self._gating

    def _add_variables(self, kind: type[Variable], keys: list[int], transforms: Floats) -> None:
        self.graph.add_variables(kind, as_keys(keys), self.space.value(kind, transforms))
        self.moved.update(keys)
        self.revision += 1

    def _set_gauge(self, key: int) -> None:
        piece = self.pieces.of[key]
        fixed = key == piece.root and not piece.grounded
        if fixed != (key in self._fixed):
            self.graph.set_status(as_keys([key]), Status.FIXED if fixed else Status.ACTIVE)
            self._fixed ^= {key}
        level = key == piece.root and piece.grounded and not piece.pose_priors and not self.space.planar
        if level and key not in self._levelled:
            up = self.keyframes[key].T_odom_base[None, 2, :3]
            keys = np.array([[key]], np.uint64)
            self._levelled[key] = int(self.graph.add_factors(GravityPrior(), keys, up, _LEVEL_INFORMATION)[0])
        elif not level and key in self._levelled:
            self.graph.remove_factors([self._levelled.pop(key)])
