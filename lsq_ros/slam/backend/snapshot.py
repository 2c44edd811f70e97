"""The map as it was at one moment, for reading."""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from functools import cache, lru_cache, partial
from typing import TypeVar

import numpy as np

from lsq_ros.slam.backend.graph.covariances import CovarianceReply, CovarianceService
from lsq_ros.slam.backend.landmarks.landmarks import Landmark
from lsq_ros.slam.backend.localization.localizer import Localizer
from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.records import LANDMARK_BIT, Constraint, trajectory_of
from lsq_ros.solver import Covariance, Solver, as_keys
from lsq_ros.support.arrays import Floats, Ints, Keys
from lsq_ros.support.errors import InputError

Value = TypeVar("Value")
Poses = tuple[Keys, Ints, Floats]


class Snapshot:
    """A detached snapshot owns copies, so one other thread may read it while the back-end carries on.

    One that is not detached shares the back-end's state and its factorisation, and is good until the next change.
    """

    def __init__(self, mapper: Mapper, localizer: Localizer | None, detached: bool) -> None:
        def keep(value: Value) -> Value:
            return copy(value) if detached else value

        mapper.apply_constraints()
        estimator = mapper.estimator
        landmarks = mapper.observations.landmarks
        config = mapper.config
        estimator.solve()
        self.chi2 = estimator.chi2
        self.planar = estimator.space.planar
        self.graph = graph = estimator.graph.copy() if detached else estimator.graph
        self._space = estimator.space
        self._keyframes = keep(estimator.keyframes)
        self._pruned = mapper.pruner.pruned
        self._live_poses = keep(localizer.live_poses) if localizer else None
        self._constraints = keep(mapper.constraints.applied)
        self._disabled = keep(mapper.constraints.disabled)
        self._factor_ids = keep(mapper.constraints.factor_ids)
        self._kinds = keep(landmarks.kinds)
        self._observation_counts = keep(landmarks.observation_counts)
        self._links = keep(landmarks.links)
        self._tag_offsets = keep(landmarks.tag_offsets)
        self._service = CovarianceService(
            estimator.space,
            graph,
            keep(estimator.components.of),
            set(filter(estimator.components.in_map, estimator.components.all)),
            self._kinds,
            self._live_poses or {},
            cache(lambda: Covariance(graph, Solver(config.solver))) if detached else estimator.covariance,
            config.backend.max_covariance_keys,
            lru_cache(config.backend.max_covariance_keys)(partial(self._pruned.find, kept=self._keyframes)),
        )

    def covariance(self, keys: Sequence[int], kind: str = "marginal", frame: str = "body") -> CovarianceReply:
        """The "marginal" of each key, their "joint" covariance, or that of the second "relative" to the first."""
        return self._service.answer(keys, kind, frame)

    def poses(self, max_pruned: int | None = None) -> Poses:
        """Keys, stamps and T_map_base in order of arrival: in localisation mode, of the live keyframes located.

        Pruned keyframes are read from the store: all, or about `max_pruned`. With any, the order is by trajectory.
        """
        if self._live_poses is None:
            return self._with_pruned(self.map_poses(), max_pruned)
        located = {key: live for key, live in self._live_poses.items() if live.covariance is not None}
        stamps = np.array([live.stamp for live in located.values()], np.int64)
        poses = np.array([live.T_map_base for live in located.values()]).reshape(-1, 4, 4)
        return np.array(list(located), np.uint64), stamps, poses

    def map_poses(self) -> Poses:
        """Keys, stamps and T_map_base of the keyframes in the graph, in order of arrival."""
        keys = np.fromiter(self._keyframes, np.uint64, len(self._keyframes))
        stamps = np.array([keyframe.stamp for keyframe in self._keyframes.values()], np.int64)
        poses = self._space.transform(self._space.pose, self.graph.values(keys)) if len(keys) else np.zeros((0, 4, 4))
        return keys, stamps, poses

    def landmarks(self) -> list[Landmark]:
        """Every landmark that has an estimate."""
        observers = defaultdict(list)
        for key, keyframe in self._links:
            observers[key].append(keyframe)
        result = []
        for key, count in self._observation_counts.items():
            transform = self._space.transform(self.graph.kind(key), self.graph.values(as_keys([key]))[0])
            if key in self._tag_offsets:
                transform = transform @ self._tag_offsets[key]
            result.append(Landmark(key, key ^ LANDMARK_BIT, self._kinds[key], transform, count, tuple(observers[key])))
        return result

    def constraints(self) -> list[Constraint]:
        """The constraints in the graph, disabled ones and the back-end's own loop closures included."""
        return list(self._constraints)

    def is_enabled(self, sender: int, sequence: int) -> bool:
        """Whether a constraint of the graph acts on it."""
        if (sender, sequence) not in self._factor_ids:
            raise InputError(f"the graph has no constraint {sequence} of sender {sender}")
        return (sender, sequence) not in self._disabled

    def constraint_chi2(self) -> Floats:
        """The chi2 of each of `constraints()`, before any robust loss, whether it is enabled or not."""
        ids = [self._factor_ids[constraint.sender, constraint.sequence] for constraint in self._constraints]
        return self.graph.factor_chi2(ids) if ids else np.zeros(0)

    def _with_pruned(self, kept: Poses, limit: int | None) -> Poses:
        if not (pruned := self._pruned.sample(self._keyframes, limit)):
            return kept
        rows = {key: row for row, key in enumerate(self._keyframes)}
        keys = np.append(kept[0], as_keys([each.key for each in pruned]))
        stamps = np.append(kept[1], [each.stamp for each in pruned])
        poses = np.concatenate([kept[2], [kept[2][rows[each.anchor]] @ each.T_anchor_base for each in pruned]])
        ranks = {each: rank for rank, each in enumerate(dict.fromkeys(map(trajectory_of, keys.tolist())))}
        order = np.lexsort((keys, np.array([ranks[trajectory_of(key)] for key in keys.tolist()])))
        return keys[order], stamps[order], poses[order]
