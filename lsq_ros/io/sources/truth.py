"""The truth that `--truth` names: a file, or a topic or a tf frame of the bag that is replayed."""

import os
from contextlib import suppress
from typing import Any

import numpy as np

from lsq_ros.geometry.transform_buffer import frame_name
from lsq_ros.io.bags import Topic
from lsq_ros.io.bags.storage import topic_name
from lsq_ros.io.messages import feed_transforms, pose_of, stamp_of
from lsq_ros.io.messages.observations import matrix_of
from lsq_ros.io.sources.bag import BagSource
from lsq_ros.io.sources.bag_survey import BagSurvey
from lsq_ros.io.sources.bag_topics import tf_topics
from lsq_ros.io.sources.source import Source
from lsq_ros.io.trajectories import Relations, Trajectory, read_truth
from lsq_ros.slam.scan_gate import ScanGate
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

POSE_TYPES = (
    "nav_msgs/msg/Odometry",
    "nav_msgs/msg/Path",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
)


def find_truth(name: str, source: Source) -> Trajectory | Relations:
    """Reads a file; or from a bag a pose topic, a fixed tf frame that the base moves in, or FIXED:MOVING."""
    if os.path.isfile(os.path.expanduser(name)) or not isinstance(source, BagSource):
        return read_truth(name)
    topic = source.bag.topics.get(topic_name(name))
    poses = _from_topic(source.survey, topic) if topic else _from_tf(source.survey, name)
    if not poses:
        raise InputError(f"{source.bag.path} has no valid pose in {name}. Name another truth.")
    stamps = sorted(poses)
    return Trajectory(np.array(stamps, np.int64), np.array([poses[stamp] for stamp in stamps]))


def _from_topic(survey: BagSurvey, topic: Topic) -> dict[int, Floats]:
    if topic.type not in POSE_TYPES:
        raise InputError(f"{topic.name} is a {topic.type}. A truth topic is one of: {', '.join(POSE_TYPES)}.")
    if topic.name == survey.config.odometry_topic:
        survey.config = survey.config.model_copy(update={"odometry_topic": ""})  # The truth is no input.
    base = survey.config.base_frame
    poses: dict[int, Floats] = {}
    for _, message in survey.bag.decoded([topic.name]):
        for stamped in getattr(message, "poses", [message]):
            with suppress(InputError):  # Trackers send NaN while they see nothing.
                T_world_body = matrix_of(pose_of(_innermost(stamped)))
                stamp = stamp_of(stamped)
                body = getattr(stamped, "child_frame_id", base)
                T_body_base = survey.tree.lookup(body, base, stamp, rigid=True)
                poses[stamp] = T_world_body @ (np.eye(4) if T_body_base is None else T_body_base)
    return poses


def _innermost(message: Any) -> Any:
    while hasattr(message, "pose"):
        message = message.pose
    return getattr(message, "transform", message)


def _from_tf(survey: BagSurvey, name: str) -> dict[int, Floats]:
    fixed, _, moving = map(frame_name, name.partition(":"))
    moving = moving or survey.config.base_frame
    gate = ScanGate(survey.config)
    poses = {}
    for names, static in zip(tf_topics(survey.bag), (True, False), strict=True):
        for _, message in survey.bag.decoded(names):
            with suppress(InputError):
                feed_transforms(gate, message, static)
            stamp = gate.transforms.newest(fixed, moving)
            if (
                stamp is not None
                and stamp not in poses
                and (pose := gate.transforms.lookup(fixed, moving, stamp)) is not None
            ):
                poses[stamp] = pose
    if not poses:
        choices = [topic.name for topic in survey.bag.topics.values() if topic.type in POSE_TYPES]
        raise InputError(
            f"The truth {name} is no file, no topic, and no tf frame in which {moving} moves. "
            f"Pose topics: {', '.join(choices) or 'none'}. Frames: {', '.join(gate.transforms.frames()) or 'none'}."
        )
    return poses
