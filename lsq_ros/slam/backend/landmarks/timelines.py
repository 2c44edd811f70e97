"""Where each robot was at a stamp, as an offset from one of its keyframes."""

from bisect import bisect_left, insort
from collections.abc import Collection
from operator import attrgetter

import numpy as np

from lsq_ros.geometry import se3
from lsq_ros.slam.records import Keyframe, index_of, trajectory_of
from lsq_ros.support.arrays import Floats

SECOND = 1_000_000_000
# At least 40 s at 100 Hz, far longer than any detector's delay.
_ODOMETRY_POSES_KEPT = 4000
# Odometry is interpolated over gaps up to this long. An observation also waits this long for a later keyframe.
_MAX_ODOMETRY_GAP_NS = SECOND
_STAMP = attrgetter("stamp")


class OdometryBuffer:
    """One robot's recent T_odom_base."""

    def __init__(self) -> None:
        self.stamps: list[int] = []
        self.poses: list[Floats] = []
        self.unbroken_since = 0

    def add(self, stamp: int, T_odom_base: Floats) -> None:
        if self.stamps and stamp <= self.stamps[-1]:
            if stamp > self.stamps[-1] - SECOND:
                return
            self.stamps = []  # The clock jumped back.
            self.poses = []
        if not self.stamps or stamp - self.stamps[-1] > _MAX_ODOMETRY_GAP_NS:
            self.unbroken_since = stamp
        self.stamps.append(stamp)
        self.poses.append(T_odom_base)
        if len(self.stamps) > 2 * _ODOMETRY_POSES_KEPT:
            del self.stamps[:_ODOMETRY_POSES_KEPT], self.poses[:_ODOMETRY_POSES_KEPT]

    def at(self, stamp: int) -> Floats | None:
        after = bisect_left(self.stamps, stamp)
        if after < len(self.stamps) and self.stamps[after] == stamp:
            return self.poses[after]
        if not 0 < after < len(self.stamps) or self.stamps[after] - self.stamps[after - 1] > _MAX_ODOMETRY_GAP_NS:
            return None
        return _interpolate(stamp, self.stamps[after - 1], self.poses[after - 1], self.stamps[after], self.poses[after])


class Timelines:
    """Each robot's trajectories in the order they began, and each trajectory's keyframes by stamp."""

    def __init__(self) -> None:
        self.keyframes: dict[int, list[Keyframe]] = {}
        self.robots: dict[str, list[int]] = {}

    def add(self, keyframe: Keyframe) -> None:
        trajectory = trajectory_of(keyframe.key)
        if trajectory not in self.keyframes:
            self.robots.setdefault(keyframe.robot, []).append(trajectory)
        insort(self.keyframes.setdefault(trajectory, []), keyframe, key=_STAMP)

    def remove(self, keys: Collection[int]) -> None:
        """Forgets keyframes, none of which may be the last one left of its trajectory."""
        for trajectory in set(map(trajectory_of, keys)):
            self.keyframes[trajectory] = [each for each in self.keyframes[trajectory] if each.key not in keys]

    def around(self, robot: str, stamp: int) -> tuple[Keyframe, Keyframe] | None:
        """The robot's keyframes just before and just after a stamp, if it lies between two."""
        keyframes = self._trajectory_at(robot, stamp) or []
        index = bisect_left(keyframes, stamp, key=_STAMP)
        return (keyframes[index - 1], keyframes[index]) if 0 < index < len(keyframes) else None

    def latest(self, robot: str) -> Keyframe | None:
        return self.keyframes[self.robots[robot][-1]][-1] if robot in self.robots else None

    def nearest(self, trajectory: int, stamp: int) -> Keyframe | None:
        keyframes = self.keyframes.get(trajectory, [])
        after = bisect_left(keyframes, stamp, key=_STAMP)
        return min(keyframes[max(after - 1, 0) : after + 1], key=lambda k: abs(k.stamp - stamp), default=None)

    def distance(self, trajectory: int, start: int | None, end: int) -> float:
        """The metres of odometry between two stamps, to the keyframes around them. `start` None is the beginning."""
        keyframes = self.keyframes[trajectory]
        first = 0 if start is None else max(bisect_left(keyframes, start, key=_STAMP) - 1, 0)
        between = keyframes[first : bisect_left(keyframes, end, key=_STAMP) + 1]
        positions = np.array([keyframe.T_odom_base[:3, 3] for keyframe in between]).reshape(-1, 3)
        return float(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum())

    def locate(self, robot: str, stamp: int, odometry: OdometryBuffer | None, wait: bool) -> tuple[int, Floats] | None:
        """The keyframe nearest to a stamp, and T_keyframe_base then. None if a keyframe to come would know better."""
        keyframes = self._trajectory_at(robot, stamp)
        if keyframes is None:
            return None
        index = bisect_left(keyframes, stamp, key=_STAMP)
        if index < len(keyframes) and keyframes[index].stamp == stamp:
            return keyframes[index].key, np.eye(4)
        nearest = before = keyframes[index - 1]
        T_odom_base = odometry.at(stamp) if odometry else None
        if index < len(keyframes):
            after = keyframes[index]
            if wait and index_of(after.key) > index_of(before.key) + 1 and after.stamp - before.stamp > 2 * SECOND:
                return None  # The keyframes between these may yet be refilled.
            if T_odom_base is None:
                T_odom_base = _interpolate(stamp, before.stamp, before.T_odom_base, after.stamp, after.T_odom_base)
            nearest = after if after.stamp - stamp < stamp - before.stamp else before
        elif odometry is None or T_odom_base is None or before is not self.latest(robot):
            return None
        elif odometry.unbroken_since > before.stamp + _MAX_ODOMETRY_GAP_NS:
            return None  # The front-end may have restarted since that keyframe, with another odometry frame.
        elif wait and odometry.stamps[-1] - stamp < _MAX_ODOMETRY_GAP_NS:
            return None
        return nearest.key, np.linalg.inv(nearest.T_odom_base) @ T_odom_base

    def _trajectory_at(self, robot: str, stamp: int) -> list[Keyframe] | None:
        begun = (self.keyframes[trajectory] for trajectory in reversed(self.robots.get(robot, [])))
        return next((keyframes for keyframes in begun if keyframes[0].stamp <= stamp), None)


def _interpolate(stamp: int, start: int, T_start: Floats, end: int, T_end: Floats) -> Floats:
    twist = se3.log(se3.from_matrix(np.linalg.inv(T_start) @ T_end))
    return T_start @ se3.to_matrix(se3.exp(twist * ((stamp - start) / (end - start))))
