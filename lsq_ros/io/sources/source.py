"""What a replay reads from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from lsq_ros.slam.records import GnssFix, Observation
from lsq_ros.slam.scans import DroppedScan, GyroMeasurement, ImuMeasurement, ReadyScan, Sensor, WheelMeasurement

Event = ReadyScan | DroppedScan | GyroMeasurement | Observation | GnssFix
Measurement = Event | ImuMeasurement | WheelMeasurement


class Source(ABC):
    """A recording. Each iteration streams its events from the start, in the order in which a node would get them.

    To read a new kind of recording, subclass this and add a case to `open_source`.
    """

    name: str
    sensor: Sensor
    count: int | None  # Of scans, dropped ones included; None where it is not known.

    @abstractmethod
    def __iter__(self) -> Iterator[Event]: ...

    def measurements(self) -> Iterator[Measurement]:
        """All that the recording holds: also the whole IMU, and the wheels as a stream. Plain iteration has less."""
        return iter(self)

    def describe(self) -> dict[str, str]:
        """What is used, in words, by subject."""
        return {}
