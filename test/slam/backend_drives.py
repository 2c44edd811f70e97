"""Made-up drives for the back-end's tests: exact records with no points, unless a test adds them."""

from dataclasses import replace

import numpy as np

from lsq_ros.config import load_config
from lsq_ros.geometry import se2, se3
from lsq_ros.slam.records import NO_POINTS, Constraint, Keyframe, Observation, pose_key

SECOND = 10**9


def settings(**values):
    """Without loop closure, unless asked for. `backend__mode=...` sets `backend.mode`."""
    changes = {name.replace("__", "."): value for name, value in values.items()}
    return load_config().with_values({"loop.enabled": False} | changes)


def at(x=0.0, y=0.0, heading=0.0):
    return se2.to_matrix(np.array([x, y, heading], float))


def twisted(*twist):
    return se3.to_matrix(se3.exp(np.array(twist, float)))


def arc(count, planar, start=None):
    """Poses a metre apart on a circle; in space it also climbs and rolls."""
    step = at(1.0, 0.0, 0.2) if planar else twisted(1.0, 0.0, 0.05, 0.02, 0.01, 0.2)
    start = np.eye(4) if start is None else start
    return np.array([start @ np.linalg.matrix_power(step, index) for index in range(count)])


class Drive:
    """A robot's records. Its odometry starts at the identity, and errs by `drift` at each step."""

    def __init__(self, truth, planar, trajectory=1, robot="", drift=None, sigma=0.05):
        self.truth = truth
        self.planar = planar
        self.trajectory = trajectory
        self.robot = robot
        self.information = np.eye(3 if planar else 6) / sigma**2
        self.keys = [pose_key(trajectory, index) for index in range(len(truth))]
        self.keyframes = []
        self.odometry = []
        self._observed = 0
        T_odom_base = np.eye(4)
        sensor = "laser2d" if planar else "lidar3d"
        for index, key in enumerate(self.keys):
            if index:
                step = np.linalg.inv(truth[index - 1]) @ truth[index] @ (np.eye(4) if drift is None else drift)
                T_odom_base = T_odom_base @ step
                row = index - 1, "odometry", index * SECOND, key - 1, key, step, self.information
                self.odometry.append(Constraint(trajectory, *row))
            self.keyframes.append(Keyframe(key, index * SECOND, sensor, T_odom_base, np.eye(4), NO_POINTS, robot))

    def with_points(self, count=200):
        rng = np.random.default_rng(self.trajectory)
        self.keyframes = [replace(k, points=rng.normal(0, 3, (count, 3)).astype(np.float32)) for k in self.keyframes]
        return self

    def loop(self, source, target, other=None, sequence=0):
        """From this drive's keyframe `source` to keyframe `target` of `other`, or of itself."""
        other = other or self
        step = np.linalg.inv(self.truth[source]) @ other.truth[target]
        return Constraint(99, sequence, "loop", 0, self.keys[source], other.keys[target], step, self.information)

    def prior(self, index, kind="prior", information=None, sequence=None):
        size = len(self.information) if kind == "prior" else 2 if self.planar else 3
        information = 100 * np.eye(size) if information is None else information
        sequence = index if sequence is None else sequence
        return Constraint(98, sequence, kind, 0, 0, self.keys[index], self.truth[index], information)

    def see(self, index, T_world_marker, kind="point", name=None, mount=None, flat=None, sigma=0.01):
        """An exact observation at a keyframe. A `flat` one has the numbers of a 2D sensor."""
        mount = np.eye(4) if mount is None else mount
        flat = self.planar if flat is None else flat
        seen = np.linalg.inv(self.truth[index] @ mount) @ T_world_marker
        x, y, z = point = seen[:3, 3]
        angles = [np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))][: 2 - flat]
        value = {
            "point": point[: 3 - flat],
            "range_bearing": [np.linalg.norm(point), *angles],
            "bearing": angles,
            "pose": seen,
        }[kind]
        information = np.eye((3 if flat else 6) if kind == "pose" else len(value)) / sigma**2
        self._observed += 1
        row = kind, index * SECOND, name, np.array(value), information, mount, self.robot
        return Observation(self.trajectory, self._observed - 1, *row)

    def feed(self, backend, start=0, stop=None):
        for index in range(start, len(self.keys) if stop is None else stop):
            backend.add_keyframe(self.keyframes[index])
            if index:
                backend.add_constraint(self.odometry[index - 1])
            backend.update()
        return backend

    def error(self, backend):
        """The largest difference between an estimated and a true transform."""
        return np.abs(np.array([backend.pose(key) for key in self.keys]) - self.truth).max()


def add(backend, record):
    methods = {Keyframe: backend.add_keyframe, Constraint: backend.add_constraint, Observation: backend.add_observation}
    return methods[type(record)](record)
