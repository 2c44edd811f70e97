"""Where robots are assumed to be when the back-end starts: at `ros.start_pose`, or where they last were."""

import json
import logging
import os
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lsq_ros.config.ros import RosConfig, start_pose_numbers
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.backend.localization.static_map import checksum
from lsq_ros.slam.records import trajectory_of
from lsq_ros.support.arrays import Floats
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_SAVE_PERIOD_SECONDS = 2.0  # After a power cut the saved pose is at most this old. More often would wear flash memory.


def given_start_pose(ros: RosConfig) -> Floats | None:
    """The 4×4 T_map_base that `ros.start_pose` states, if it is a pose."""
    numbers = start_pose_numbers(ros.start_pose)
    if not numbers:
        return None
    if len(numbers) == 3:
        x, y, yaw = numbers
        numbers = [x, y, 0.0, 0.0, 0.0, yaw]
    T_map_base = np.eye(4)
    T_map_base[:3, 3] = numbers[:3]
    T_map_base[:3, :3] = Rotation.from_euler("xyz", numbers[3:]).as_matrix()
    return T_map_base


class LastPoses:
    """Each robot's last pose in a map. Only the back-end's worker uses it.

    Localisation never writes the map, so its poses go to a file in ROS_HOME that is named after the map's newest
    keyframe. Once the map has been extended, that file no longer applies.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._saved_at = time.monotonic()
        self._warned = False

    def load(self, own_robot: str) -> dict[str, Floats]:
        """4×4 T_map_base by robot: where it was last localised, or else its last keyframe in the map."""
        keys, _, poses = self._backend.map_poses()
        if not len(keys):
            return _read(self._file()) if self._backend.static_map else {}
        robots = self._backend.trajectories()
        last = {robots.get(trajectory_of(key), ""): pose for key, pose in zip(keys.tolist(), poses, strict=True)}
        if len(last) == 1:  # A map from `lsq replay` does not know the robot's name.
            last.setdefault(own_robot, poses[-1])
        return last | _read(self._file())

    def save(self, poses: Mapping[str, Floats], at_once: bool = False) -> None:
        """Records 4×4 T_map_base by robot, unless it was done a moment ago. A failure is only logged."""
        if not poses or not (at_once or time.monotonic() - self._saved_at >= _SAVE_PERIOD_SECONDS):
            return
        self._saved_at = time.monotonic()
        path = self._file()
        stored = _read(path)
        if all(name in stored and np.allclose(stored[name], pose, atol=0.01) for name, pose in poses.items()):
            return  # A parked robot writes nothing.
        try:
            with write_atomically(path) as file:
                json.dump({name: pose.tolist() for name, pose in {**stored, **poses}.items()}, file)
        except InputError as error:
            if not self._warned:
                log.warning("The last pose is not kept for the next start. %s", error)
            self._warned = True

    def _file(self) -> Path:
        keys, stamps, _ = self._backend.map_poses()
        name = f"{keys[-1]}-{stamps[-1]}.json" if len(keys) else "empty.json"
        if static_map := self._backend.static_map:
            name = f"static-{checksum(static_map)}.json"
        return Path(os.path.expanduser(os.environ.get("ROS_HOME") or "~/.ros"), "lsq_ros_last_pose", name)


def _read(path: Path) -> dict[str, Floats]:
    """The file is only a hint, so a missing or damaged one counts as empty."""
    try:
        return {name: np.array(pose, float).reshape(4, 4) for name, pose in json.loads(path.read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}
