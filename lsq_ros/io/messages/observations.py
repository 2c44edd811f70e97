"""lsq_ros/msg/LandmarkObservation, and the parts that it shares with the other records."""

import math
from typing import Any, TypeVar

import numpy as np

from lsq_ros.geometry import se3
from lsq_ros.geometry.transform_buffer import TransformBuffer
from lsq_ros.io.messages.motion import pose_of, stamp_of
from lsq_ros.slam.records import Observation, ObservationKind
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

Name = TypeVar("Name", bound=str)

# In the order of the message's KIND_ constants.
OBSERVATION_KINDS: tuple[ObservationKind, ...] = ("point", "range_bearing", "bearing", "pose")


def observation_of(message: Any, transforms: TransformBuffer, base_frame: str) -> Observation:
    """The observation, with its sensor placed in the base through `transforms`."""
    kind = name_of(message.kind, OBSERVATION_KINDS, "An observation's kind")
    frame = message.header.frame_id or base_frame
    stamp = stamp_of(message)
    T_base_frame = transforms.lookup(base_frame, frame, stamp, rigid=True)
    if T_base_frame is None:
        raise InputError(f"An observation is in the frame {frame}, but /tf_static has no {base_frame} → {frame}.")
    measurement = np.array(message.measurement, np.float64)
    return Observation(
        int(message.sender),
        int(message.sequence),
        kind,
        stamp,
        int(message.landmark_id) if message.has_id else None,
        matrix_of(measurement) if kind == "pose" else measurement,
        square_of(message.information),
        T_base_frame @ matrix_of(pose_of(message.sensor_pose)),
        message.robot,
    )


def name_of(number: int, names: tuple[Name, ...], what: str) -> Name:
    """The name of one of a message's constants."""
    if number >= len(names):
        raise InputError(f"{what} is {number}, but this version knows 0 to {len(names) - 1}: {', '.join(names)}.")
    return names[number]


def matrix_of(pose: Floats) -> Floats:
    """The 4×4 transform of (x, y, z, qx, qy, qz, qw)."""
    if len(pose) != 7 or not (np.abs(pose).max() < 1e9 and abs((length := np.linalg.norm(pose[3:])) - 1) < 0.1):
        raise InputError(f"{pose[:8].tolist()} is no pose: x, y, z and a unit quaternion x, y, z, w are needed.")
    return se3.to_matrix(np.concatenate([pose[:3], pose[3:] / length]))


def square_of(values: Any) -> Floats:
    """The matrix that was written row by row."""
    size = math.isqrt(len(values))
    if not 1 <= size <= 6 or size * size != len(values):
        raise InputError(f"The information has {len(values)} numbers. Give the whole square matrix, at most 6×6.")
    return np.array(values, np.float64).reshape(size, size)
