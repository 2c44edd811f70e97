"""Observations on their way into the graph: each waits for its keyframe, then finds its landmark."""

import logging
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

from lsq_ros.config.backend import BackendConfig
from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.backend.landmarks.association import associate
from lsq_ros.slam.backend.landmarks.landmarks import Landmarks
from lsq_ros.slam.backend.landmarks.measurements import read_point
from lsq_ros.slam.backend.landmarks.timelines import Odometry, Timelines
from lsq_ros.slam.backend.storage.archive import Archive
from lsq_ros.slam.loops.view import Rejection
from lsq_ros.slam.records import FIRST_UNNAMED_LANDMARK, AttachedObservation, Observation, landmark_key
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

logger = logging.getLogger(__name__)

# More sightings from one keyframe add little, as they share its errors, and a parked robot would add them for ever.
MAX_SIGHTINGS = 10


class Observations:
    def __init__(self, config: BackendConfig, estimator: Estimator, timelines: Timelines, archive: Archive) -> None:
        self.config = config
        self.landmarks = Landmarks(estimator)
        self.waiting: deque[Observation] = deque()
        self._estimator = estimator
        self._timelines = timelines
        self._archive = archive
        self._next_unnamed = landmark_key(FIRST_UNNAMED_LANDMARK)
        self._overflowing = False

    def restore(self, stored: Mapping[int, Floats]) -> None:
        for record in self._archive.observations():
            if isinstance(record, AttachedObservation):
                self.landmarks.add(record, stored)
                self._next_unnamed = max(self._next_unnamed, (record.landmark or 0) + 1)
            else:
                self.waiting.append(record)
        self.landmarks.join_pieces()

    def add(self, observation: Observation) -> None:
        if conflict := self._conflict(observation):
            raise InputError(f"observation {observation.sequence} of sender {observation.sender}: {conflict}")
        full = len(self.waiting) >= self.config.max_waiting
        if full and not self._overflowing:
            logger.error(
                "%d observations wait for keyframes of robot %r, so the oldest are dropped; "
                "check the robot's name and the stamps, or raise backend.max_waiting",
                len(self.waiting),
                self.waiting[0].robot,
            )
        self._overflowing = full
        while len(self.waiting) >= self.config.max_waiting:
            self._archive.drop_observation(self.waiting.popleft())
        self.waiting.append(observation)
        self._archive.put_observation(observation)

    def attach(self, odometry: Mapping[str, Odometry], wait: bool) -> list[Rejection]:
        """Puts in the graph every observation whose place is known by now."""
        instants: dict[tuple[int, str], list[Observation]] = {}
        for observation in self.waiting:
            instants.setdefault((observation.stamp, observation.robot), []).append(observation)
        self.waiting.clear()
        rejections: list[Rejection] = []
        for (stamp, robot), observations in instants.items():
            if place := self._timelines.locate(robot, stamp, odometry.get(robot), wait):
                self._attach(
                    [AttachedObservation(observation, *place, None) for observation in observations], rejections
                )
            else:
                self.waiting += observations
        self.landmarks.join_pieces()
        return rejections

    def _attach(self, sightings: list[AttachedObservation], rejections: list[Rejection]) -> None:
        keyframe = sightings[0].keyframe

        def reject(sighting: AttachedObservation, reason: str) -> None:
            observation = sighting.observation
            evidence = f"observation {observation.sequence} of sender {observation.sender}"
            rejections.append(Rejection(keyframe, keyframe, f"{reason}: {evidence}"))
            self._archive.drop_observation(observation)

        unnamed: dict[int, list[AttachedObservation]] = {}
        for sighting in sightings:
            if sighting.observation.landmark_id is None:
                unnamed.setdefault(sighting.observation.sender, []).append(sighting)
            elif self._conflict(sighting.observation):
                reject(sighting, "not the pose that its tag needs")
            else:
                self._add(sighting, landmark_key(sighting.observation.landmark_id))
        for group in unnamed.values():  # Two detectors may see one landmark at one instant; one detector may not.
            self._estimator.solve()
            readings = [read_point(self._estimator.space, sighting) for sighting in group]
            known = self.landmarks.points
            verdicts = associate(self._estimator, keyframe, readings, known, self.config.association_gate)
            for sighting, verdict in zip(group, verdicts, strict=True):
                if isinstance(verdict, int):
                    self._add(sighting, verdict)
                elif verdict == "ambiguous":
                    reject(sighting, "ambiguous landmark")
                elif sighting.observation.kind == "bearing":
                    reject(sighting, "a bearing with no id cannot start a landmark")
                else:
                    self._add(sighting, self._next_unnamed)
                    self._next_unnamed += 1

    def _add(self, sighting: AttachedObservation, key: int) -> None:
        if self.landmarks.links[key, sighting.keyframe] >= MAX_SIGHTINGS:
            self._archive.drop_observation(sighting.observation)
            return
        sighting = replace(sighting, landmark=key)
        self.landmarks.add(sighting)
        self._archive.put_observation(sighting)

    def _conflict(self, observation: Observation) -> str:
        """A point may be seen as a pose, whose position is then used; a tag must always be seen as a pose."""
        if observation.landmark_id is None or observation.kind == "pose":
            return ""
        if self.landmarks.kinds.get(landmark_key(observation.landmark_id)) != "pose":
            return ""
        return f"landmark {observation.landmark_id} is a tag with a full pose; give this {observation.kind} another id"
