"""Tags and reflectors on their way through the front-end: into the smoother, and on to the back-end."""

import logging
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from lsq_ros.config import Config
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.preprocessing.reflectors import find_reflectors
from lsq_ros.slam.frontend.smoother.landmarks import LandmarkPoint
from lsq_ros.slam.records import Keyframe, Observation
from lsq_ros.slam.scans import LaserScan, Scan
from lsq_ros.support.arrays import Floats

log = logging.getLogger(__name__)

# Observations that wait for the scan of their time. In a replay, scans may queue for 20 s.
_MAX_WAITING = 5000
# The back-end gets each tag at most this often. A detector's errors hardly change from one image to the next.
_MIN_FORWARD_PERIOD_NS = 190_000_000
# An observation that is this far from the scans' stamps is on another clock.
_MAX_CLOCK_OFFSET_NS = 30 * 10**9
# Added to an observation's information, so that one that leaves a direction free still has a covariance.
_MIN_INFORMATION = 1e-4


class LandmarkFeed:
    """The back-end gets tags at their own stamps, and reflectors as each keyframe saw them."""

    def __init__(self, config: Config, robot: str) -> None:
        self.config = config
        self._robot = robot
        self._waiting: deque[Observation] = deque(maxlen=_MAX_WAITING)
        self._outgoing: list[Observation] = []
        self._forwarded: dict[int, int] = {}  # The stamp at which each id was last sent.
        self._sequences: Counter[int] = Counter()
        self._reflectors: list[LandmarkPoint] = []
        self._tracked: tuple[int, Floats, list[LandmarkPoint]] = (-1, np.zeros(6), [])
        self._warned: set[str] = set()

    def add(self, observation: Observation) -> None:
        """Queues an observation until the scan of its time."""
        self._waiting.append(observation)

    def points_for(self, scan: Scan, T_base_sensor: Floats, middle: float) -> list[LandmarkPoint]:
        """The scan's reflectors, and the newest observation of each id up to `middle` seconds after its stamp."""
        if self._waiting and abs(self._waiting[-1].stamp - scan.stamp) > _MAX_CLOCK_OFFSET_NS:
            seconds = (self._waiting[-1].stamp - scan.stamp) * 1e-9
            self._warn_once("clock", f"The tags' stamps are {seconds:+.0f} s from the scans'. Put both on one clock.")
        end = scan.stamp + round(middle * 1e9)
        due = [observation for observation in self._waiting if observation.stamp <= end]
        if due:
            self._waiting = deque((each for each in self._waiting if each.stamp > end), _MAX_WAITING)
            self._outgoing += filter(self._is_worth_forwarding, due)
        newest = {each.landmark_id: each for each in due if each.kind in ("point", "pose")}
        self._reflectors = self._find_reflectors(scan, T_base_sensor)
        return [_point_of(each) for number, each in newest.items() if number is not None] + self._reflectors

    def keep_reflectors(self, stamp: int, twist: Floats) -> None:
        """Remembers those of a scan that was tracked, as it may become a keyframe. `twist` (6,) deskews them."""
        self._tracked = stamp, twist, self._reflectors

    def take_observations(self, trajectory: int, keyframe: Keyframe | None) -> list[Observation]:
        """What is due to the back-end, numbered with the trajectory as the sender."""
        observations = self._outgoing
        self._outgoing = []
        stamp, twist, reflectors = self._tracked
        if keyframe is not None and keyframe.stamp == stamp:
            observations += [_observation_of(each, keyframe, twist) for each in reflectors if each.confirmed]
        first = self._sequences[trajectory]
        self._sequences[trajectory] += len(observations)
        return [
            replace(observation, sender=trajectory, sequence=sequence, robot=self._robot)
            for sequence, observation in enumerate(observations, first)
        ]

    def _is_worth_forwarding(self, observation: Observation) -> bool:
        if (number := observation.landmark_id) is None:
            return True
        if number in self._forwarded and abs(observation.stamp - self._forwarded[number]) < _MIN_FORWARD_PERIOD_NS:
            return False
        self._forwarded[number] = observation.stamp
        return True

    def _find_reflectors(self, scan: Scan, T_base_sensor: Floats) -> list[LandmarkPoint]:
        config = self.config
        if not config.input.reflector_intensity:
            return []
        if not isinstance(scan, LaserScan) or scan.intensities is None:
            self._warn_once("intensities", "No reflectors are found: that needs a 2D laser's scans with intensities.")
            return []
        return [
            LandmarkPoint(
                scan.stamp + round(seconds * 1e9),
                None,
                T_base_sensor[:3, :3] @ point + T_base_sensor[:3, 3],
                sigma**2 * np.eye(3),
            )
            for point, sigma, seconds in find_reflectors(
                scan, config.input.reflector_intensity, config.input.reflector_radius
            )
            if config.frontend.min_range < np.linalg.norm(point) < config.frontend.max_range
        ]

    def _warn_once(self, cause: str, text: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            log.warning("%s", text)


def _point_of(observation: Observation) -> LandmarkPoint:
    """Of a pose only the position is used, as a tag's orientation is far noisier."""
    T_base_sensor = observation.T_base_sensor
    information = observation.information
    covariance = np.linalg.inv(information + _MIN_INFORMATION * np.eye(len(information)))
    if observation.kind == "pose":
        position = observation.measurement[:3, 3]
        axes: Floats = (T_base_sensor @ observation.measurement)[:3, : 3 if len(information) == 6 else 2]
    else:
        position = np.append(observation.measurement, 0.0)[:3]
        axes = T_base_sensor[:3, : len(information)]
    size = axes.shape[1]
    covariance = axes @ covariance[:size, :size] @ axes.T + (np.eye(3) - axes @ axes.T)  # 1 m off a 2D sensor's plane.
    in_base = T_base_sensor[:3, :3] @ position + T_base_sensor[:3, 3]
    return LandmarkPoint(observation.stamp, observation.landmark_id, in_base, covariance)


def _observation_of(reflector: LandmarkPoint, keyframe: Keyframe, twist: Floats) -> Observation:
    """The reflector in the base frame at the keyframe's stamp."""
    T_stamp_then = se3_matrix.exp(twist * (reflector.stamp - keyframe.stamp) * 1e-9)
    position = T_stamp_then[:3, :3] @ reflector.position + T_stamp_then[:3, 3]
    return Observation(0, 0, "point", keyframe.stamp, None, position, np.linalg.inv(reflector.covariance), np.eye(4))
