"""Answers to covariance requests: each names its frame and order, or says why it has no numbers."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from lsq_ros.geometry import so3
from lsq_ros.slam.backend.graph.components import MapComponent
from lsq_ros.slam.backend.graph.spaces import IN_PLANE, GraphSpace, translation
from lsq_ros.slam.backend.localization.localizer import LocalizedPose
from lsq_ros.slam.backend.pruning.marginalization import adjoint
from lsq_ros.slam.backend.pruning.pruned_keyframes import PrunedKeyframe, bound_on_sum
from lsq_ros.solver import Covariance, Graph, Unobservable
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

ReplyStatus = Literal["ok", "unknown_key", "unobservable", "invalid"]


@dataclass(frozen=True, eq=False)
class CovarianceReply:
    """`blocks` has a matrix for each key of a marginal request, and one matrix for a joint or a relative one.

    `order` names the axes of each key (of the second key, for a relative request). In the frame "body" a pose's
    error is in its own axes and a point's in the map's. In "map" all are in the map's axes, as ROS has it, and in
    "source" in those of a relative request's first key. `culprits` are the keys that a status other than "ok" is about.
    """

    status: ReplyStatus
    message: str = ""
    keys: tuple[int, ...] = ()
    culprits: tuple[int, ...] = ()
    frame: str = ""
    order: tuple[tuple[str, ...], ...] = ()
    blocks: list[Floats] = field(default_factory=list)
    estimates: Floats = field(default_factory=lambda: np.zeros((0, 4, 4)))


class _RefusedError(Exception):
    def __init__(self, status: ReplyStatus, message: str, culprits: Sequence[int] = ()) -> None:
        names = ", ".join(map(str, culprits[:5])) + (", ..." if len(culprits) > 5 else "")
        super().__init__(f"{names}: {message}" if culprits else message)
        self.status = status
        self.culprits = tuple(culprits)


@dataclass(frozen=True, eq=False)
class CovarianceService:
    """`seen` holds every landmark, even one without an estimate; `live_poses` the keyframes of localisation mode.

    A `pruned` keyframe's error is its anchor's plus that of its pose from the anchor. Their correlation is lost, so
    the answer is a bound that holds for any.
    """

    space: GraphSpace
    graph: Graph
    components: Mapping[int, MapComponent]
    in_map: Container[MapComponent]
    seen: Container[int]
    live_poses: Mapping[int, LocalizedPose]
    covariance: Callable[[], Covariance]
    max_keys: int
    pruned: Callable[[int], PrunedKeyframe | None] = lambda key: None

    def answer(self, keys: Sequence[int], kind: str, frame: str) -> CovarianceReply:
        try:
            keys = self._checked(keys, kind, frame)
            if kind == "relative":
                return self._relative(keys[0], keys[1], frame)
            return self._absolute(keys, kind, frame)
        except _RefusedError as refusal:
            return CovarianceReply(refusal.status, str(refusal), culprits=refusal.culprits)
        except InputError as error:  # The store, which holds the pruned keyframes, cannot be read.
            return CovarianceReply("unknown_key", str(error))

    def _checked(self, keys: Sequence[int], kind: str, frame: str) -> tuple[int, ...]:
        if kind not in ("marginal", "joint", "relative") or frame not in ("body", "map"):
            raise _RefusedError("invalid", "the kind must be marginal, joint or relative, and the frame body or map")
        if not 0 < len(keys) <= self.max_keys:
            raise _RefusedError(
                "invalid", f"{len(keys)} keys; ask for 1 to {self.max_keys} (backend.max_covariance_keys)"
            )
        if kind == "relative" and len(keys) != 2:
            raise _RefusedError("invalid", f"a relative covariance is between two keys, not {len(keys)}")
        if not all(isinstance(key, int | np.integer) for key in keys):
            raise _RefusedError("invalid", "keys must be whole numbers")
        keys = tuple(map(int, keys))
        outside = [key for key in keys if self._anchor(key) not in self.components]
        if unknown := [key for key in outside if key not in self.seen and key not in self.live_poses]:
            raise _RefusedError("unknown_key", "no such keyframe or landmark", unknown)
        if rays := [key for key in outside if key in self.seen]:
            raise _RefusedError("unobservable", "the bearings of this landmark do not cross yet", rays)
        if lost := [key for key in outside if self.live_poses[key].covariance is None]:
            raise _RefusedError("unobservable", "not located in the map", lost)
        if outside and kind != "marginal":
            raise _RefusedError("invalid", "localisation mode keeps only the marginal of a live keyframe", outside)
        return keys

    def _absolute(self, keys: tuple[int, ...], kind: str, frame: str) -> CovarianceReply:
        anchors = {key: self._anchor(key) for key in keys if self._anchor(key) in self.components}
        mapped = list(dict.fromkeys(anchors.values()))
        if floating := [key for key, anchor in anchors.items() if self.components[anchor] not in self.in_map]:
            raise _RefusedError("unobservable", "in a part of the graph that nothing ties to the map frame", floating)
        self._require_observable(list(anchors))
        if kind == "joint":
            blocks = [self._joint(keys)]
        else:
            found = self.covariance().marginals(mapped) if mapped else {}
            for key, anchor in anchors.items():
                if pruned := self.pruned(key):
                    found[key] = bound_on_sum(pruned.carried(found[anchor]), pruned.covariance)
            blocks = [np.array(found[key] if key in found else self.live_poses[key].covariance) for key in keys]
        estimates = np.array([self._estimate(key) for key in keys])
        if frame == "map":
            rotations = [self._to_parent_axes(key, estimate) for key, estimate in zip(keys, estimates, strict=True)]
            rotations = [block_diag(*rotations)] if kind == "joint" else rotations
            blocks = [rotation @ block @ rotation.T for rotation, block in zip(rotations, blocks, strict=True)]
        return CovarianceReply("ok", "", keys, (), frame, tuple(map(self._axes, keys)), blocks, estimates)

    def _relative(self, a: int, b: int, frame: str) -> CovarianceReply:
        if not self._is_pose(a):
            raise _RefusedError("invalid", "the first key of a relative request must be a pose, not a point", [a])
        first = self.components[self._anchor(a)]
        second = self.components[self._anchor(b)]
        if first is not second and not (first in self.in_map and second in self.in_map):
            raise _RefusedError("unobservable", "in parts of the graph that nothing connects", [a, b])
        T_map_a = self._estimate(a)
        T_a_b = np.linalg.inv(T_map_a) @ self._estimate(b)
        if not self._is_pose(b):
            self._require_observable([a, b])
            size = self.space.point.dim
            T_a_b = translation(T_a_b[:3, 3])
            frame = "source"
            by_pose = np.hstack([-np.eye(3), so3.hat(T_a_b[:3, 3])])
            jacobian = np.hstack([by_pose[:2, IN_PLANE] if self.space.planar else by_pose, T_map_a[:size, :size].T])
            block = jacobian @ self._joint([a, b]) @ jacobian.T
        else:
            try:
                block = self._between_poses(a, b, T_a_b)
            except Unobservable:
                raise _RefusedError(
                    "unobservable", "measurements leave a direction between them free", [a, b]
                ) from None
            if frame == "map":
                rotation = self._to_parent_axes(b, T_a_b)
                block = rotation @ block @ rotation.T
                frame = "source"
        return CovarianceReply("ok", "", (a, b), (), frame, (self._axes(b),), [block], T_a_b[None])

    def _between_poses(self, a: int, b: int, T_a_b: Floats) -> Floats:
        ends = self._anchor(a), self._anchor(b)
        size = self.space.pose.dim
        block = np.zeros((size, size)) if ends[0] == ends[1] else self.covariance().relative(*ends)
        if ends == (a, b) or a == b:
            return block
        parts = [second.carried(block), second.covariance] if (second := self.pruned(b)) else [block]
        if first := self.pruned(a):
            carry = adjoint(np.linalg.inv(T_a_b), size)
            parts.append(carry @ first.covariance @ carry.T)
        return bound_on_sum(*parts)

    def _anchor(self, key: int) -> int:
        """The key itself, unless it is of a pruned keyframe."""
        return pruned.anchor if (pruned := self.pruned(key)) else key

    def _require_observable(self, keys: list[int]) -> None:
        observable = self.covariance().observable(list(map(self._anchor, keys))) if keys else np.zeros(0, bool)
        if free := [key for key, ok in zip(keys, observable, strict=True) if not ok]:
            raise _RefusedError("unobservable", "measurements leave a direction free", free)

    def _joint(self, keys: Sequence[int]) -> Floats:
        """A key may be named twice."""
        anchors = list(map(self._anchor, keys))
        distinct = list(dict.fromkeys(anchors))
        starts = np.cumsum([0, *(len(self._axes(key)) for key in distinct)])
        rows = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in map(distinct.index, anchors)])
        joint = self.covariance().joint(distinct)[np.ix_(rows, rows)]
        if not any(pruned := list(map(self.pruned, keys))):
            return joint
        units = [np.eye(len(self._axes(key))) for key in keys]
        carry = block_diag(*(each.jacobian() if each else unit for each, unit in zip(pruned, units, strict=True)))
        own = block_diag(*(each.covariance if each else 0 * unit for each, unit in zip(pruned, units, strict=True)))
        return bound_on_sum(carry @ joint @ carry.T, sum(map(bool, pruned)) * own)

    def _is_pose(self, key: int) -> bool:
        return key not in self.components or self.graph.kind(key) is self.space.pose

    def _axes(self, key: int) -> tuple[str, ...]:
        return self.space.axes if self._is_pose(key) else self.space.axes[: self.space.point.dim]

    def _estimate(self, key: int) -> Floats:
        if pruned := self.pruned(key):
            return self._estimate(pruned.anchor) @ pruned.T_anchor_base
        if key not in self.components:
            return self.live_poses[key].T_map_base
        return self.space.transform(self.graph.kind(key), self.graph.value(key))

    def _to_parent_axes(self, key: int, estimate: Floats) -> Floats:
        """Takes a key's error from its own axes to its parent's."""
        if not self._is_pose(key):
            return np.eye(self.space.point.dim)
        return estimate[:3, :3] if self.space.planar else np.kron(np.eye(2), estimate[:3, :3])
