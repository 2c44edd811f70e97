"""Stamps, poses, transforms, odometry and IMU samples."""

from typing import Any

import numpy as np

from lsq_ros.slam.scan_gate import ScanGate
from lsq_ros.slam.scans import GyroMeasurement, ImuMeasurement
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError


def stamp_of(message: Any) -> int:
    """The header's stamp in nanoseconds."""
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def pose_of(pose: Any) -> Floats:
    """(x, y, z, qx, qy, qz, qw) of a Pose or a Transform."""
    t, q = (pose.position, pose.orientation) if hasattr(pose, "position") else (pose.translation, pose.rotation)
    return np.array([t.x, t.y, t.z, q.x, q.y, q.z, q.w], np.float64)


def feed_transforms(gate: ScanGate, message: Any, static: bool) -> None:
    """Adds the transforms of a TFMessage. A bad one is refused only after the good ones are in."""
    refusals = []
    for link in message.transforms:
        try:
            gate.transforms.add(
                link.header.frame_id, link.child_frame_id, stamp_of(link), pose_of(link.transform), static
            )
        except InputError as error:
            refusals.append(error)
    if refusals:
        raise refusals[0]


def feed_odometry(gate: ScanGate, message: Any) -> None:
    """Adds a nav_msgs/Odometry as wheel odometry."""
    covariance = message.twist.covariance
    try:
        pose = pose_of(message.pose.pose)
        gate.add_odometry(
            stamp_of(message), message.child_frame_id, pose, (_sigma(covariance[0]), _sigma(covariance[35]))
        )
    except InputError:
        raise InputError(
            "A pose of the wheel odometry is not finite or has no unit quaternion. Mend its source."
        ) from None


def gyro_of(gate: ScanGate, message: Any) -> GyroMeasurement | None:
    """The rate in a sensor_msgs/Imu, about the axes of the base; None if it has none or its mount is unknown."""
    if message.angular_velocity_covariance[0] == -1:  # The message's way to say "not measured".
        return None
    rate = message.angular_velocity
    return gate.gyro(stamp_of(message), message.header.frame_id, np.array([rate.x, rate.y, rate.z]))


def imu_of(gate: ScanGate, message: Any) -> ImuMeasurement | None:
    """A sensor_msgs/Imu along the axes of the base; None if it has no rate or its mount is unknown."""
    rate_variance = message.angular_velocity_covariance[0]
    force_variance = message.linear_acceleration_covariance[0]
    if rate_variance == -1:
        return None
    rate, force = (
        np.array([each.x, each.y, each.z]) for each in (message.angular_velocity, message.linear_acceleration)
    )
    measured = force_variance != -1 and np.isfinite(force).all()
    sigmas = (_sigma(rate_variance), _sigma(force_variance))
    return gate.imu(
        message.header.frame_id, ImuMeasurement(stamp_of(message), rate, force if measured else None, None, *sigmas)
    )


def _sigma(variance: float) -> float:
    return float(variance) ** 0.5 if 0 < variance < np.inf else 0.0
