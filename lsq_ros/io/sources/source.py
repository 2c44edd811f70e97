"""What a replay reads from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from lsq_ros.slam.records import Observation
from lsq_ros.slam.scans import DroppedScan, GyroMeasurement, ReadyScan, Sensor

Event = ReadyScan | DroppedScan | GyroMeasurement | Observation


class Source(ABC):
    """A recording. Each iteration streams it from the start."""

    name: str
    sensor: Sensor
    count: int | None  # Of scans, dropped ones included; None where it is not known.

    @abstractmethod
    def __iter__(self) -> Iterator[Event]: ...

    def describe(self) -> dict[str, str]:
        """What is used, in words, by subject."""
        return {}
