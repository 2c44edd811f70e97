"""Landmarks in the graph: initialising them, adding their observations, and joining components that share them."""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lsq_ros.slam.backend.graph.components import MapComponent
from lsq_ros.slam.backend.graph.estimator import Estimator, PendingFactor
from lsq_ros.slam.backend.graph.spaces import fit_rigidly, translation
from lsq_ros.slam.backend.landmarks.measurements import (
    LandmarkMeasurement,
    point_measurement,
    pose_measurement,
    tag_offset,
)
from lsq_ros.slam.records import AttachedObservation
from lsq_ros.solver import Kernel
from lsq_ros.support.arrays import Floats

# A misread id pulls no harder than an error of three sigma, while real drift is still corrected.
_ROBUST_LOSS = Kernel("huber", 3.0)
# Radians between bearings that it takes to triangulate a landmark.
_MIN_PARALLAX = 0.1
# Only the newest bearings are tried, which bounds the cost while the robot drives straight at a landmark.
_MAX_TRIANGULATED_RAYS = 200
# Metres. Shared points join two components once they spread this far in each direction that the rotation needs.
_MIN_SPREAD = 0.3

LandmarkKind = Literal["point", "pose"]


@dataclass(frozen=True, eq=False)
class Landmark:
    """`id` is what observations call it. A point's transform has no rotation. `keyframes` have seen it."""

    key: int
    id: int
    kind: LandmarkKind
    T_map_landmark: Floats
    observations: int
    keyframes: tuple[int, ...] = ()


class Landmarks:
    """Holds back observations that cannot be used yet: bearings that do not cross, and points of another component."""

    def __init__(self, estimator: Estimator) -> None:
        self.kinds: dict[int, LandmarkKind] = {}
        self.points: list[int] = []
        self.observation_counts: Counter[int] = Counter()
        self.observations = 0
        self.tag_offsets: dict[int, Floats] = {}
        self.links: Counter[tuple[int, int]] = Counter()  # Observations by (landmark, keyframe), held ones too.
        self._estimator = estimator
        self._applied_links: dict[tuple[int, int], None] = {}
        self._rays: dict[int, list[tuple[int, LandmarkMeasurement]]] = {}
        self._unconnected: list[tuple[int, int, LandmarkMeasurement]] = []

    def add(self, attached: AttachedObservation, stored: Mapping[int, Floats] | None = None) -> None:
        """`stored` are the estimates of a map that is being loaded."""
        estimator = self._estimator
        key = attached.landmark
        keyframe = attached.keyframe
        assert key is not None
        self.links[key, keyframe] += 1
        observation = attached.observation
        is_tag = observation.kind == "pose" and observation.landmark_id is not None
        if self.kinds.setdefault(key, "pose" if is_tag else "point") == "pose":
            if key not in self.tag_offsets:
                self.tag_offsets[key] = tag_offset(estimator.space, attached)
            measurement = pose_measurement(estimator.space, attached, self.tag_offsets[key])
        else:
            measurement = point_measurement(estimator.space, attached)
        if key in estimator.components.of:
            self._apply(key, keyframe, measurement)
            return
        self._rays.setdefault(key, []).append((keyframe, measurement))
        if stored and key in stored:
            self._initialize(key, keyframe, stored[key])
        elif measurement.kind != "bearing":
            self._initialize(key, keyframe, estimator.pose(keyframe) @ measurement.T_keyframe_landmark)
        elif (position := self._triangulate(self._rays[key][-_MAX_TRIANGULATED_RAYS:])) is not None:
            self._initialize(key, keyframe, translation(position))

    def join_components(self) -> None:
        """Applies held observations whose components are now joined, or that are now enough to join them."""
        components = self._estimator.components
        groups: dict[tuple[MapComponent, MapComponent], list[tuple[int, int, LandmarkMeasurement]]] = {}
        for held in self._unconnected:
            key, keyframe, measurement = held
            if measurement.kind != "bearing":
                groups.setdefault((components.of[key], components.of[keyframe]), []).append(held)
        for group in groups.values():
            key, keyframe, _ = group[0]
            if not components.related(key, keyframe) and (shift := self._align(group)) is not None:
                self._estimator.join(key, keyframe, shift)
        unconnected = self._unconnected
        self._unconnected = []
        for held in unconnected:
            self._apply(*held)

    def by_keyframe(self) -> dict[int, list[int]]:
        """The landmarks that each keyframe saw."""
        seen: dict[int, list[int]] = {}
        for key, keyframe in self.links:
            seen.setdefault(keyframe, []).append(key)
        return seen

    def waiting_keyframes(self) -> set[int]:
        """The keyframes with an observation that is held back."""
        rays = {keyframe for held in self._rays.values() for keyframe, _ in held}
        return rays | {keyframe for _, keyframe, _ in self._unconnected}

    def remove_keyframes(self, keyframes: Container[int]) -> None:
        """Forgets the observations from pruned keyframes, none of which may be held back."""
        for link in [link for link in self.links if link[1] in keyframes]:
            count = self.links.pop(link)
            del self._applied_links[link]
            self.observation_counts[link[0]] -= count
            self.observations -= count

    def relink(self) -> None:
        components = self._estimator.components
        for key, keyframe in self._applied_links:
            if key in components.of:
                components.join(key, keyframe)
            else:
                components.add_landmark(key, keyframe)

    def _initialize(self, key: int, keyframe: int, T_map_landmark: Floats) -> None:
        space = self._estimator.space
        is_point = self.kinds[key] == "point"
        self._estimator.add_landmark(space.point if is_point else space.pose, key, T_map_landmark, keyframe)
        if is_point:
            self.points.append(key)
        for seen_from, measurement in self._rays.pop(key):
            self._apply(key, seen_from, measurement)

    def _apply(self, key: int, keyframe: int, measurement: LandmarkMeasurement) -> None:
        estimator = self._estimator
        shift = None
        if not estimator.components.related(key, keyframe):
            if measurement.kind != "pose":
                self._unconnected.append((key, keyframe, measurement))
                return
            shift = estimator.pose(key) @ np.linalg.inv(estimator.pose(keyframe) @ measurement.T_keyframe_landmark)
        estimator.join(key, keyframe, shift)
        estimator.add(
            PendingFactor(measurement.factor, (keyframe, key), measurement.row, measurement.information, _ROBUST_LOSS)
        )
        self._applied_links[key, keyframe] = None
        self.observation_counts[key] += 1
        self.observations += 1

    def _triangulate(self, rays_seen: list[tuple[int, LandmarkMeasurement]]) -> Floats | None:
        """Where the rays cross, if they clearly do, and in front of the sensors."""
        estimator = self._estimator
        size = self._estimator.space.point.dim
        rays_seen = [pair for pair in rays_seen if estimator.components.related(pair[0], rays_seen[-1][0])]
        poses = estimator.poses([keyframe for keyframe, _ in rays_seen])
        local = np.array([[(*r.origin, 1.0), r.T_keyframe_landmark[:, 3]] for _, r in rays_seen])
        origins, tips = np.einsum("nij,nkj->kni", poses, local)[..., :size]
        rays = (tips - origins) / np.linalg.norm(tips - origins, axis=1, keepdims=True).clip(1e-9)
        noise = 1 / np.sqrt(max(rays_seen[-1][1].information[0, 0], 1e-12))
        if np.arccos(np.abs(rays @ rays[-1]).min().clip(0, 1)) < max(_MIN_PARALLAX, min(8 * noise, 1.0)):
            return None
        across = np.eye(size) - rays[:, :, None] * rays[:, None, :]
        position = np.linalg.lstsq(across.sum(axis=0), np.einsum("nij,nj->i", across, origins), rcond=None)[0]
        return position if np.median(((position - origins) * rays).sum(axis=1)) > 0.1 else None

    def _align(self, group: list[tuple[int, int, LandmarkMeasurement]]) -> Floats | None:
        """The motion that puts one component's observations on another's landmarks, if they determine every angle."""
        estimator = self._estimator
        newest = list({key: (key, keyframe, measurement) for key, keyframe, measurement in group}.values())
        needed = estimator.space.point.dim - 1
        if len(newest) <= needed:
            return None
        known = estimator.poses([key for key, _, _ in newest])[:, :3, 3]
        if np.linalg.svd(known - known.mean(axis=0), compute_uv=False)[needed - 1] < _MIN_SPREAD:
            return None
        seen = np.array([(estimator.pose(keyframe) @ r.T_keyframe_landmark)[:3, 3] for _, keyframe, r in newest])
        return fit_rigidly(seen, known, upright=estimator.space.planar)
