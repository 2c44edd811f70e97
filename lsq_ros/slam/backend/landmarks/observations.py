"""Observations on their way into the graph: each waits for its keyframe, then finds its landmark."""

import logging
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

from lsq_ros.config.backend import BackendConfig
from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.backend.landmarks.association import associate
from lsq_ros.slam.backend.landmarks.landmarks import Landmarks
from lsq_ros.slam.backend.landmarks.measurements import point_measurement
from lsq_ros.slam.backend.landmarks.timelines import OdometryBuffer, Timelines
from lsq_ros.slam.backend.storage.archive import Archive
from lsq_ros.slam.loops.view import Rejection
from lsq_ros.slam.records import FIRST_UNNAMED_LANDMARK, AttachedObservation, Observation, landmark_key
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

logger = logging.getLogger(__name__)

# Of one landmark. More add little, as they share the keyframe's errors, and a parked robot would add them for ever.
MAX_OBSERVATIONS_PER_KEYFRAME = 10


class Observations:
    """Queues observations, attaches each to a keyframe, associates it, and keeps the store in step."""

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
        self.landmarks.join_components()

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

    def attach(self, odometry: Mapping[str, OdometryBuffer], wait: bool) -> list[Rejection]:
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
        self.landmarks.join_components()
        return rejections

    def _attach(self, simultaneous: list[AttachedObservation], rejections: list[Rejection]) -> None:
        keyframe = simultaneous[0].keyframe

        def reject(attached: AttachedObservation, reason: str) -> None:
            observation = attached.observation
            name = f"observation {observation.sequence} of sender {observation.sender}"
            rejections.append(Rejection(keyframe, keyframe, f"{reason}: {name}"))
            self._archive.drop_observation(observation)

        unnamed: dict[int, list[AttachedObservation]] = {}
        for attached in simultaneous:
            if attached.observation.landmark_id is None:
                unnamed.setdefault(attached.observation.sender, []).append(attached)
            elif self._conflict(attached.observation):
                reject(attached, "not the pose that its tag needs")
            else:
                self._add(attached, landmark_key(attached.observation.landmark_id))
        for group in unnamed.values():  # Two detectors may see one landmark at one instant; one detector may not.
            self._estimator.solve()
            measurements = [point_measurement(self._estimator.space, attached) for attached in group]
            known = self.landmarks.points
            verdicts = associate(self._estimator, keyframe, measurements, known, self.config.association_gate)
            for attached, verdict in zip(group, verdicts, strict=True):
                if isinstance(verdict, int):
                    self._add(attached, verdict)
                elif verdict == "ambiguous":
                    reject(attached, "ambiguous landmark")
                elif attached.observation.kind == "bearing":
                    reject(attached, "a bearing with no id cannot start a landmark")
                else:
                    self._add(attached, self._next_unnamed)
                    self._next_unnamed += 1

    def _add(self, attached: AttachedObservation, key: int) -> None:
        if self.landmarks.links[key, attached.keyframe] >= MAX_OBSERVATIONS_PER_KEYFRAME:
            self._archive.drop_observation(attached.observation)
            return
        attached = replace(attached, landmark=key)
        self.landmarks.add(attached)
        self._archive.put_observation(attached)

    def _conflict(self, observation: Observation) -> str:
        """A point may be seen as a pose, whose position is then used; a tag must always be seen as a pose."""
        if observation.landmark_id is None or observation.kind == "pose":
            return ""
        if self.landmarks.kinds.get(landmark_key(observation.landmark_id)) != "pose":
            return ""
        return f"landmark {observation.landmark_id} is a tag with a full pose; give this {observation.kind} another id"
