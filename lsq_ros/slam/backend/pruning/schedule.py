"""When keyframes are examined: once the robot has gone so far that their loop closures are final."""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping

from lsq_ros.slam.backend.storage.archive import Archive
from lsq_ros.slam.loops.consistency.hypotheses import VERIFIED_TRAVEL
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeDatabase, travel_between
from lsq_ros.slam.records import Keyframe

# With a robot's name, the store's `meta` row for the key of its first keyframe that is still to be examined.
_MARKER = "unexamined of "


class PruningSchedule:
    """Each robot's unexamined keyframes. The queue carries over from one run to the next, however short they are."""

    def __init__(self, database: KeyframeDatabase, archive: Archive) -> None:
        self.waiting: dict[int, float] = {}  # Each key, with the scene scales of travel since the one before.
        self._database = database
        self._archive = archive
        self._queues: defaultdict[str, deque[int]] = defaultdict(deque)
        self._travel: defaultdict[str, float] = defaultdict(float)
        self._markers: dict[str, str] = {}

    def restore(self, keyframes: Mapping[int, Keyframe]) -> None:
        """A store with no marker, as earlier releases wrote it, has nothing waiting."""
        self._markers = self._archive.meta()
        for key, keyframe in keyframes.items():
            if keyframe.robot in self._queues or self._markers.get(_MARKER + keyframe.robot) == str(key):
                self.add(keyframe)

    def add(self, keyframe: Keyframe) -> None:
        if keyframe.key in self._database and keyframe.key not in self.waiting:
            metadata = self._database[keyframe.key]
            previous = next(self._database.walk(metadata, -1), metadata)
            self.waiting[keyframe.key] = min(travel_between(previous, metadata) / metadata.scene_scale, 1.0)
            self._queues[keyframe.robot].append(keyframe.key)
            self._travel[keyframe.robot] += self.waiting[keyframe.key]

    def due(self, robot: str, travel: float = VERIFIED_TRAVEL) -> Iterator[int]:
        """Takes the keys off the queue that the robot has left `travel` scene scales behind."""
        queue = self._queues[robot]
        while queue and self._travel[robot] > travel:
            self._travel[robot] -= self.waiting.pop(queue[0])
            yield queue.popleft()

    def all(self) -> Iterator[int]:
        """Takes every key off the queues."""
        for robot in self._queues:
            yield from self.due(robot, -1.0)

    def write(self) -> None:
        """Records how far the examination has come."""
        for robot, queue in self._queues.items():
            first = str(queue[0]) if queue else ""
            if self._markers.get(_MARKER + robot) != first:
                self._markers[_MARKER + robot] = first
                self._archive.put_meta(_MARKER + robot, first)
