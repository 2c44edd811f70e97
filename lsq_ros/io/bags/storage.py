"""What the three file formats of bags have in common."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

from lsq_ros.io import limits
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)


@dataclass
class Topic:
    """A topic, with its type in ROS 2's spelling, its encoding ("cdr" or "ros1") and the bag's definition if any."""

    name: str
    type: str
    encoding: str
    count: int = 0
    definition: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        self.name = topic_name(self.name)
        package, _, name = self.type.replace("/msg/", "/").rpartition("/")
        self.type = f"{package}/msg/{name}"


class Record(NamedTuple):
    """A serialised message, and the nanoseconds at which it was recorded."""

    topic: Topic
    time: int
    raw: bytes


def topic_name(name: str) -> str:
    """The name with one slash before each part."""
    return "/" + "/".join(filter(None, name.split("/")))


class Storage(ABC):
    """One file of a bag. It is read by its index, or else from the start for as long as it makes sense."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.topics: dict[str, Topic] = {}
        self.start = 0
        self.end = 0
        self.damaged = False
        try:
            self._read_index()
        except (InputError, PermissionError):
            raise
        except Exception:  # The libraries raise whatever a damaged file leads them to.
            self.damaged = True
            self._count()
        self._indexed = not self.damaged

    def records(self, names: Collection[str]) -> Iterator[Record]:
        """The messages on some topics; damage ends them early, with a warning."""
        try:
            records = self._read_by_index(names) if self._indexed else self._read_in_sequence()
            yield from (record for record in records if record.topic.name in names)  # A damaged index can misdirect.
        except Exception as error:
            if not self.damaged:
                self.damaged = True
                cause = f" {error}" if isinstance(error, InputError) else ""
                _log.warning("%s is damaged; using the messages before the damage.%s", self.path, cause)

    def _count(self) -> None:
        self.topics.clear()
        total = 0
        try:
            for topic, time, _ in self._read_in_sequence():
                topic.count += 1
                self.start = min(self.start, time) if total else time
                self.end = max(self.end, time)
                total += 1
        except Exception as error:
            if not total:
                raise InputError(
                    f"{self.path} is cut short or damaged before its first message. Copy it again."
                ) from error
        _log.warning("%s is cut short or has no index; using the %d messages that can be read.", self.path, total)

    def _add(self, topic: Topic) -> Topic:
        """Several publishers of a topic are one topic. Another type under the same name is kept apart."""
        known = self.topics.setdefault(topic.name, topic)
        if known.type != topic.type:
            topic.name = f"{topic.name} ({topic.type})"
            return self.topics.setdefault(topic.name, topic)
        return known

    @abstractmethod
    def _read_index(self) -> None:
        """Fills in the topics, their counts and the time span, or raises."""

    @abstractmethod
    def _read_by_index(self, names: Collection[str]) -> Iterator[Record]:
        """In the order of recording time."""

    @abstractmethod
    def _read_in_sequence(self) -> Iterator[Record]:
        """Every message in the order of the file, adding topics as they are met."""


def read_bounded(stream: BinaryIO) -> bytes:
    """All that a decompressor gives, if that is within the limit on a record."""
    parts = []
    size = 0
    while part := stream.read(1 << 22):
        parts.append(part)
        size += len(part)
        limits.check_limit(size, limits.MAX_RECORD_BYTES, "bytes", "A compressed record")
    return b"".join(parts)
