"""What front-ends send to a back-end.

Transforms are 4×4. Information weighs a perturbation on the right, translation first: 6×6 in space,
and 3×3 (x, y, heading) in a planar graph.
"""

import secrets
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lsq_ros.slam.scans import Sensor
from lsq_ros.support.arrays import Floats

# A key is [1 bit: landmark][39 bits: trajectory][24 bits: index].
INDEX_BITS = 24
LANDMARK_BIT = 1 << 63
# Observations name landmarks below this id; the back-end numbers those that it associates itself from here.
FIRST_UNNAMED_LANDMARK = 1 << 62
# The senders of the constraints that the back-end makes: its loop closures, and initial poses given to it.
LOOP_SENDER = (1 << 64) - 1
INITIAL_POSE_SENDER = (1 << 64) - 2
# The sender of the constraints that stand for those of pruned keyframes.
SUMMARY_SENDER = (1 << 64) - 8

NO_POINTS = np.zeros((0, 3), np.float32)

ConstraintKind = Literal["odometry", "loop", "prior", "position", "gravity"]
ObservationKind = Literal["point", "range_bearing", "bearing", "pose"]


def new_trajectory_id() -> int:
    """A random id, so that keys do not clash across restarts and robots. Small ids are left to replays."""
    return (1 << 20) + secrets.randbelow((1 << 39) - (1 << 20))


def pose_key(trajectory: int, index: int) -> int:
    """The key of a trajectory's keyframe."""
    return trajectory << INDEX_BITS | index


def trajectory_of(key: int) -> int:
    """The trajectory that a keyframe's key belongs to."""
    return key >> INDEX_BITS


def index_of(key: int) -> int:
    """A keyframe's number within its trajectory."""
    return key & ((1 << INDEX_BITS) - 1)


def landmark_key(landmark_id: int) -> int:
    """The key of the landmark that observations call `landmark_id`."""
    return LANDMARK_BIT | landmark_id


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A pose worth keeping, with its deskewed, downsampled (n, 3) float32 points in the base frame.

    `appearance` is their (n, 3) colours from 0 to 255 or their (n, 1) intensities, NaN where unknown.
    """

    key: int
    stamp: int
    sensor: Sensor
    T_odom_base: Floats
    T_base_sensor: Floats
    points: Floats
    robot: str = ""
    appearance: Floats | None = None


@dataclass(frozen=True, eq=False)
class Constraint:
    """A measurement of `target` from `source`; or from the map frame, for a prior or a position.

    (`sender`, `sequence`) names it: a back-end applies it once however often it arrives. A position's
    information covers the translation alone, in the map frame. For "gravity", the transform is the target's
    attitude in any level frame, and only the rotation block of the 6×6 information is used.
    """

    sender: int
    sequence: int
    kind: ConstraintKind
    stamp: int
    source: int
    target: int
    T_source_target: Floats
    information: Floats


@dataclass(frozen=True, eq=False)
class Observation:
    """A landmark seen from a robot's sensor at any stamp. With no id, the back-end associates it.

    The measurement is a point (x, y[, z]), (range, azimuth[, elevation]), (azimuth[, elevation]), or a
    4×4 pose, in the sensor's frame.
    """

    sender: int
    sequence: int
    kind: ObservationKind
    stamp: int
    landmark_id: int | None
    measurement: Floats
    information: Floats
    T_base_sensor: Floats
    robot: str = ""


@dataclass(frozen=True, eq=False)
class TagObservation(Observation):
    """An observation by the robot's own tag detector. It goes through the front-end, which numbers it."""


@dataclass(frozen=True, eq=False)
class GnssFix:
    """A satellite fix: WGS 84 degrees, and metres above the ellipsoid or NaN.

    `covariance` is 3×3 in m², over east, north and up. `antenna` is the (3,) position of the antenna in the base.
    """

    stamp: int
    latitude: float
    longitude: float
    altitude: float
    covariance: Floats
    antenna: Floats
    robot: str = ""


@dataclass(frozen=True, eq=False)
class KnownLandmark:
    """A surveyed landmark, by the id that observations give it. Without `has_orientation`, only its position counts."""

    id: int
    T_map_landmark: Floats
    has_orientation: bool


@dataclass(frozen=True, eq=False)
class AttachedObservation:
    """An observation that the back-end has attached to a keyframe and, once associated, to a landmark's key."""

    observation: Observation
    keyframe: int
    T_keyframe_base: Floats
    landmark: int | None
