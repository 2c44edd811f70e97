"""CARMEN logs: FLASER, ROBOTLASER1 and RAWLASER1 lines."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry import se2
from lsq_ros.io.messages.decoder import laser_points
from lsq_ros.io.sources.source import Event, Source
from lsq_ros.io.text import parse_stamp, read_lines
from lsq_ros.slam.scans import DroppedScan, LaserScan, ReadyScan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_TAGS = ("FLASER", "ROBOTLASER1", "RAWLASER1")  # Logs repeat one sweep under several; the first present is used.
# Metres. Above this, SICK scanners send status codes and not ranges.
_MAX_RANGE = 80.0


@dataclass(frozen=True, eq=False)
class _Sweep:
    stamp: int
    ranges: Floats
    start: float
    increment: float
    max_range: float
    poses: Floats | None  # The laser's and the robot's (x, y, heading) by odometry.


class CarmenSource(Source):
    """The front laser of a log, with the wheel odometry that each of its lines carries."""

    sensor = "laser2d"

    def __init__(self, path: Path, config: InputConfig) -> None:
        self.name = path.name
        self._path = path
        self._config = config
        counts = dict.fromkeys(_TAGS, 0)
        self._largest_range = 0.0
        self._mount_offset = 0.0
        self._last_line = 0
        for tag, words, number in self._lines(None):
            self._last_line = number
            try:
                if tag == "PARAM" and words[0] == "robot_frontlaser_offset":
                    self._mount_offset = float(_numbers(words[1:2], 1)[0])
                elif tag in counts:
                    counts[tag] += 1
                if tag == "FLASER":  # It states no maximum range, so the log's largest stands for it.
                    ranges = _parse(tag, words).ranges
                    self._largest_range = float(ranges.max(initial=self._largest_range, where=np.isfinite(ranges)))
            except (ValueError, IndexError):
                continue  # Reported when the scan's turn comes.
        self._tag = self._choose(counts)
        self.count = counts[self._tag]

    def _choose(self, counts: dict[str, int]) -> str:
        present = [tag for tag in _TAGS if counts[tag]]
        if not present:
            raise InputError(
                f"{self._path} is not a bag, and has no CARMEN laser lines ({', '.join(_TAGS)}). "
                "Give a ROS bag, a CARMEN log, or a folder of scans or depth images."
            )
        chosen = self._config.topic.upper()
        return chosen if chosen in present else present[0]

    def describe(self) -> dict[str, str]:
        odometry = self._config.use_wheel_odometry and self._tag != "RAWLASER1"
        return {
            "scans": f"{self.count} {self._tag} lines",
            "wheel odometry": "from those lines" if odometry else "none",
        }

    def __iter__(self) -> Iterator[Event]:
        stamp = 0
        for tag, words, number in self._lines(self._last_line):
            if tag == self._tag:
                try:
                    sweep = _parse(tag, words)
                except (ValueError, IndexError):
                    yield DroppedScan(stamp, f"{self.name}, line {number}: not a whole {tag} line.")
                else:
                    stamp = sweep.stamp
                    yield self._ready(sweep)

    def _ready(self, sweep: _Sweep) -> ReadyScan:
        max_range = min(sweep.max_range or self._largest_range, _MAX_RANGE)
        beams = np.flatnonzero((sweep.ranges > 0) & (sweep.ranges < max_range))
        scan = LaserScan(sweep.stamp, "laser", laser_points(sweep.ranges[beams], sweep.start + beams * sweep.increment))
        mount = np.array([self._mount_offset, 0.0, 0.0])
        if sweep.poses is None:
            return ReadyScan(scan, se2.to_matrix(mount))
        laser, robot = sweep.poses
        if self._tag == "ROBOTLASER1":  # FLASER's two poses may be in different frames, as in corrected logs.
            mount = se2.between(robot, laser)
        return ReadyScan(scan, se2.to_matrix(mount), se2.to_matrix(robot) if self._config.use_wheel_odometry else None)

    def _lines(self, last: int | None) -> Iterator[tuple[str, list[str], int]]:
        for number, line in enumerate(islice(read_lines(self._path, allow_truncated=True), last), 1):
            if words := line.split("#", 1)[0].replace(",", ".").split():
                yield words[0].upper(), words[1:], number


def _parse(tag: str, words: list[str]) -> _Sweep:
    """The sweep of a line after its tag. Every line ends in the stamp, the host and the logger's stamp."""
    if tag == "FLASER":
        count = int(words[0])
        if not 1 < count == len(words) - 10:
            raise ValueError
        # 181 and 361 beams end at +90°; 180 and 360 are the same sweep without its last beam.
        increment = np.pi / (count - count % 2)
        ranges = np.array(words[1 : 1 + count], float)
        poses = _numbers(words[1 + count : -3], 6).reshape(2, 3)
        return _Sweep(parse_stamp(words[-3]), ranges, -np.pi / 2, increment, 0.0, poses)
    _, start, _, increment, max_range = _numbers(words[:5], 5)
    count = int(words[7])
    rest = 8 + count
    if words[rest].isdigit():  # The number of remissions, which the oldest logs lack.
        rest += 1 + int(words[rest])
    if count < 2 or rest > len(words) - (9 if tag == "ROBOTLASER1" else 3):
        raise ValueError
    both = _numbers(words[rest : rest + 6], 6).reshape(2, 3) if tag == "ROBOTLASER1" else None
    return _Sweep(parse_stamp(words[-3]), np.array(words[8 : 8 + count], float), start, increment, max_range, both)


def _numbers(words: list[str], count: int) -> Floats:
    values = np.array(words, float)
    if len(values) != count or not np.abs(values).max() < 1e9:
        raise ValueError
    return values
