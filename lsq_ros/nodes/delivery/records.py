"""What travels from a front-end to a back-end, to and from messages."""

from typing import TYPE_CHECKING

import numpy as np

from lsq_ros import msg
from lsq_ros.geometry import se3
from lsq_ros.io.messages import pose_of, stamp_of
from lsq_ros.io.messages.observations import OBSERVATION_KINDS, matrix_of, name_of, square_of
from lsq_ros.io.messages.point_fields import fields_of
from lsq_ros.nodes.common.conversions import packed, to_header, to_pose, to_shaded_cloud, to_time
from lsq_ros.slam.appearance import unpacked
from lsq_ros.slam.records import Constraint, ConstraintKind, Keyframe, Observation
from lsq_ros.slam.scans import Sensor

if TYPE_CHECKING:  # A front-end does not import the back-end.
    from lsq_ros.slam.backend import Stream

# Each in the order of its message's constants. A stream's name is also its topic's.
SENSORS: tuple[Sensor, ...] = ("lidar3d", "laser2d", "depth", "pixels")
CONSTRAINT_KINDS: tuple[ConstraintKind, ...] = ("odometry", "loop", "prior", "position", "gravity")
STREAMS: tuple["Stream", ...] = ("keyframes", "constraints", "observations")
STATUSES = ("tracking", "degenerate", "lost", "refused")


def to_keyframe(keyframe: Keyframe, odom_frame: str, base_frame: str) -> msg.Keyframe:
    return msg.Keyframe(
        header=to_header(keyframe.stamp, odom_frame),
        child_frame_id=base_frame,
        robot=keyframe.robot,
        key=int(keyframe.key),
        sensor=SENSORS.index(keyframe.sensor),
        pose=to_pose(keyframe.T_odom_base),
        sensor_pose=to_pose(keyframe.T_base_sensor),
        points=to_shaded_cloud(to_header(keyframe.stamp, base_frame), keyframe.points, keyframe.appearance),
    )


def keyframe_of(message: msg.Keyframe) -> Keyframe:
    fields = fields_of(message.points)
    shown = [name for name in ("rgb", "intensity") if name in fields and (name != "rgb" or fields[name].itemsize == 4)]
    return Keyframe(
        message.key,
        stamp_of(message),
        name_of(message.sensor, SENSORS, "A keyframe's sensor"),
        matrix_of(pose_of(message.pose)),
        matrix_of(pose_of(message.sensor_pose)),
        np.stack([fields[axis].ravel() for axis in "xyz"], axis=1),
        message.robot,
        unpacked(shown[0], fields[shown[0]].ravel()) if shown else None,
    )


def to_constraint(constraint: Constraint, robot: str = "") -> msg.Constraint:
    return msg.Constraint(
        stamp=to_time(constraint.stamp),
        robot=robot,
        sender=int(constraint.sender),
        sequence=int(constraint.sequence),
        kind=CONSTRAINT_KINDS.index(constraint.kind),
        source=int(constraint.source),
        target=int(constraint.target),
        measurement=to_pose(constraint.T_source_target),
        information=packed(constraint.information),
    )


def constraint_of(message: msg.Constraint) -> Constraint:
    return Constraint(
        message.sender,
        message.sequence,
        name_of(message.kind, CONSTRAINT_KINDS, "A constraint's kind"),
        message.stamp.sec * 10**9 + message.stamp.nanosec,
        message.source,
        message.target,
        matrix_of(pose_of(message.measurement)),
        square_of(message.information),
    )


def to_observation(observation: Observation) -> msg.LandmarkObservation:
    measurement = observation.measurement
    return msg.LandmarkObservation(
        header=to_header(observation.stamp, ""),
        robot=observation.robot,
        sender=int(observation.sender),
        sequence=int(observation.sequence),
        has_id=observation.landmark_id is not None,
        landmark_id=int(observation.landmark_id or 0),
        kind=OBSERVATION_KINDS.index(observation.kind),
        sensor_pose=to_pose(observation.T_base_sensor),
        measurement=packed(se3.from_matrix(measurement) if observation.kind == "pose" else measurement),
        information=packed(observation.information),
    )
