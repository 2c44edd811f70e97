"""Stamps, poses, covariances and clouds, to and from ROS messages."""

from array import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovariance, Quaternion, Transform, TransformStamped, Vector3
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from lsq_ros.geometry import se3
from lsq_ros.slam.appearance import field_name
from lsq_ros.slam.appearance import packed as packed_appearance
from lsq_ros.support.arrays import Floats

_TYPE_CODES = {"d": np.float64, "f": np.float32, "B": np.uint8, "b": np.int8}


def packed(values: Any, code: str = "d") -> "array[Any]":
    """Numbers as rclpy takes them without looking at each one."""
    numbers = array(code)
    numbers.frombytes(np.ascontiguousarray(values, _TYPE_CODES[code]).reshape(-1).view(np.uint8).data)
    return numbers


def to_time(stamp: int) -> Time:
    seconds, nanoseconds = divmod(int(stamp), 1_000_000_000)
    return Time(sec=seconds, nanosec=nanoseconds)


def to_header(stamp: int, frame: str) -> Header:
    return Header(stamp=to_time(stamp), frame_id=frame)


def to_pose(T_parent_child: Floats) -> Pose:
    return to_poses(T_parent_child[None])[0]


def to_poses(transforms: Floats) -> list[Pose]:
    """The messages of (n, 4, 4) transforms."""
    return [
        Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))
        for x, y, z, qx, qy, qz, qw in se3.from_matrix(transforms).tolist()
    ]


def to_vector(values: Floats) -> Vector3:
    x, y, z = values.tolist()
    return Vector3(x=x, y=y, z=z)


def to_transform(stamp: int, parent: str, child: str, T_parent_child: Floats) -> TransformStamped:
    transform = Transform(translation=to_vector(T_parent_child[:3, 3]), rotation=to_pose(T_parent_child).orientation)
    return TransformStamped(header=to_header(stamp, parent), child_frame_id=child, transform=transform)


def rotated_covariance(covariance: Floats, rotation: Floats) -> Floats:
    """A 6×6 covariance along other axes. Ours are along the body's; those of ROS are along the header frame's."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = rotation
    return both @ covariance @ both.T


def to_pose_with_covariance(T_parent_body: Floats, body_covariance: Floats) -> PoseWithCovariance:
    covariance = rotated_covariance(body_covariance, T_parent_body[:3, :3])
    return PoseWithCovariance(pose=to_pose(T_parent_body), covariance=covariance.ravel())


def to_shaded_cloud(header: Header, points: Floats, appearance: Floats | None) -> PointCloud2:
    """A cloud of (n, 3) points, with an `rgb` or `intensity` field if their appearance is given."""
    if appearance is None:
        return to_cloud(header, points)
    columns = np.column_stack([points.astype(np.float32), packed_appearance(appearance)])
    return to_cloud(header, columns, ("x", "y", "z", field_name(appearance)))


def to_cloud(header: Header, points: Floats, names: tuple[str, ...] = ("x", "y", "z")) -> PointCloud2:
    """A cloud with one float32 field for each column of `points`."""
    fields = [PointField(name=name, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, name in enumerate(names)]
    step = 4 * len(names)
    count = len(points)
    cloud = PointCloud2(header=header, height=1, width=count, fields=fields, point_step=step, row_step=step * count)
    cloud.data = packed(np.ascontiguousarray(points, "<f4").reshape(-1).view(np.uint8), "B")
    return cloud
