"""Landmarks in the graph: starting them, adding their sightings, and joining the pieces that share them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lsq_ros.slam.backend.graph.components import MapComponent
from lsq_ros.slam.backend.graph.estimator import Estimator, Measurement
from lsq_ros.slam.backend.graph.spaces import fit_rigidly, translation
from lsq_ros.slam.backend.landmarks.measurements import LandmarkMeasurement, read_point, read_pose, tag_offset
from lsq_ros.slam.records import AttachedObservation
from lsq_ros.solver import Kernel
from lsq_ros.support.arrays import Floats

# A misread id pulls no harder than an error of three sigma; real drift is still pulled out.
_KERNEL = Kernel("huber", 3.0)
# Rays must differ by this much, in radians, to place a landmark; the newest few are tried.
_MIN_PARALLAX = 0.1
_RAYS_TRIED = 200
# Shared points join two pieces once they spread this far, in metres, along each direction that the rotation needs.
_MIN_SPREAD = 0.3

LandmarkKind = Literal["point", "pose"]


@dataclass(frozen=True, eq=False)
class Landmark:
    """`id` is what observations call it. A point's transform has no rotation."""

    key: int
    id: int
    kind: LandmarkKind
    T_map_landmark: Floats
    observations: int


class Landmarks:
    """Holds back the sightings that cannot be used yet: bearings that do not cross, and points of another piece."""

    def __init__(self, estimator: Estimator) -> None:
        self.kinds: dict[int, LandmarkKind] = {}
        self.points: list[int] = []
        self.sightings: Counter[int] = Counter()
        self.observations = 0
        self.tag_offsets: dict[int, Floats] = {}
        self.links: Counter[tuple[int, int]] = Counter()  # Sightings for each (landmark, keyframe), held ones too.
        self._estimator = estimator
        self._applied_links: dict[tuple[int, int], None] = {}
        self._rays: dict[int, list[tuple[int, LandmarkMeasurement]]] = {}
        self._strangers: list[tuple[int, int, LandmarkMeasurement]] = []

    def add(self, sighting: AttachedObservation, stored: Mapping[int, Floats] | None = None) -> None:
        """`stored` are the estimates of a map that is being loaded."""
        estimator = self._estimator
        key = sighting.landmark
        keyframe = sighting.keyframe
        assert key is not None
        self.links[key, keyframe] += 1
        observation = sighting.observation
        is_tag = observation.kind == "pose" and observation.landmark_id is not None
        if self.kinds.setdefault(key, "pose" if is_tag else "point") == "pose":
            if key not in self.tag_offsets:
                self.tag_offsets[key] = tag_offset(estimator.space, sighting)
            reading = read_pose(estimator.space, sighting, self.tag_offsets[key])
        else:
            reading = read_point(estimator.space, sighting)
        if key in estimator.pieces.of:
            self._apply(key, keyframe, reading)
            return
        self._rays.setdefault(key, []).append((keyframe, reading))
        if stored and key in stored:
            self._start(key, keyframe, stored[key])
        elif reading.kind != "bearing":
            self._start(key, keyframe, estimator.pose(keyframe) @ reading.T_keyframe_landmark)
        elif (position := self._triangulate(self._rays[key][-_RAYS_TRIED:])) is not None:
            self._start(key, keyframe, translation(position))

    def join_pieces(self) -> None:
        """Uses held sightings whose pieces have been joined, or that are now enough to join them."""
        pieces = self._estimator.pieces
        groups: dict[tuple[MapComponent, MapComponent], list[tuple[int, int, LandmarkMeasurement]]] = {}
        for stranger in self._strangers:
            key, keyframe, reading = stranger
            if reading.kind != "bearing":
                groups.setdefault((pieces.of[key], pieces.of[keyframe]), []).append(stranger)
        for group in groups.values():
            key, keyframe, _ = group[0]
            if not pieces.related(key, keyframe) and (shift := self._align(group)) is not None:
                self._estimator.join(key, keyframe, shift)
        strangers = self._strangers
        self._strangers = []
        for stranger in strangers:
            self._apply(*stranger)

    def relink(self) -> None:
        pieces = self._estimator.pieces
        for key, keyframe in self._applied_links:
            if key in pieces.of:
                pieces.join(key, keyframe)
            else:
                pieces.add_landmark(key, keyframe)

    def _start(self, key: int, keyframe: int, T_map_landmark: Floats) -> None:
        space = self._estimator.space
        is_point = self.kinds[key] == "point"
        self._estimator.add_landmark(space.point if is_point else space.pose, key, T_map_landmark, keyframe)
        if is_point:
            self.points.append(key)
        for seen_from, reading in self._rays.pop(key):
            self._apply(key, seen_from, reading)

    def _apply(self, key: int, keyframe: int, reading: LandmarkMeasurement) -> None:
        estimator = self._estimator
        shift = None
        if not estimator.pieces.related(key, keyframe):
            if reading.kind != "pose":
                self._strangers.append((key, keyframe, reading))
                return
            shift = estimator.pose(key) @ np.linalg.inv(estimator.pose(keyframe) @ reading.T_keyframe_landmark)
        estimator.join(key, keyframe, shift)
        estimator.add(Measurement(reading.factor, (keyframe, key), reading.row, reading.information, _KERNEL))
        self._applied_links[key, keyframe] = None
        self.sightings[key] += 1
        self.observations += 1

    def _triangulate(self, sightings: list[tuple[int, LandmarkMeasurement]]) -> Floats | None:
        """Where the rays cross, if they clearly do, and in front of the sensors."""
        estimator = self._estimator
        size = self._estimator.space.point.dim
        sightings = [pair for pair in sightings if estimator.pieces.related(pair[0], sightings[-1][0])]
        poses = estimator.poses([keyframe for keyframe, _ in sightings])
        local = np.array([[(*r.origin, 1.0), r.T_keyframe_landmark[:, 3]] for _, r in sightings])
        origins, tips = np.einsum("nij,nkj->kni", poses, local)[..., :size]
        rays = (tips - origins) / np.linalg.norm(tips - origins, axis=1, keepdims=True).clip(1e-9)
        noise = 1 / np.sqrt(max(sightings[-1][1].information[0, 0], 1e-12))
        if np.arccos(np.abs(rays @ rays[-1]).min().clip(0, 1)) < max(_MIN_PARALLAX, min(8 * noise, 1.0)):
            return None
        across = np.eye(size) - rays[:, :, None] * rays[:, None, :]
        position = np.linalg.lstsq(across.sum(axis=0), np.einsum("nij,nj->i", across, origins), rcond=None)[0]
        return position if np.median(((position - origins) * rays).sum(axis=1)) > 0.1 else None

    def _align(self, group: list[tuple[int, int, LandmarkMeasurement]]) -> Floats | None:
        """The motion that puts one piece's sightings on another's landmarks, if they fix every angle."""
        estimator = self._estimator
        newest = list({key: (key, keyframe, reading) for key, keyframe, reading in group}.values())
        needed = estimator.space.point.dim - 1
        if len(newest) <= needed:
            return None
        known = estimator.poses([key for key, _, _ in newest])[:, :3, 3]
        if np.linalg.svd(known - known.mean(axis=0), compute_uv=False)[needed - 1] < _MIN_SPREAD:
            return None
        seen = np.array([(estimator.pose(keyframe) @ r.T_keyframe_landmark)[:3, 3] for _, keyframe, r in newest])
        return fit_rigidly(seen, known, upright=estimator.space.planar)
