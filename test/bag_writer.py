"""Builds ROS messages and small bags of every format for tests."""

from pathlib import Path

import numpy as np
from rosbags.rosbag1 import Writer as Ros1Writer
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin
from rosbags.rosbag2 import Writer as Ros2Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from lsq_ros.geometry import se3

START = 1_700_000_000 * 10**9
STORE = get_typestore(Stores.ROS2_HUMBLE)
ROS1_STORE = get_typestore(Stores.ROS1_NOETIC)
DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}
CUSTOM = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "livox_ros_driver2/msg/CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\n"
    "uint8 tag\nuint8 line",
    "livox_ros_driver2/msg/CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\n"
    "uint8[3] rsvd\nCustomPoint[] points",
    "robot_msgs/msg/Mood": "string word\nfloat32[] levels",
}
for store in (STORE, ROS1_STORE):
    for name, definition in CUSTOM.items():
        store.register(get_types_from_msg(definition, name))
OBSERVATION = "lsq_ros/msg/LandmarkObservation"
STORE.register(get_types_from_msg((Path(__file__).parents[1] / "msg/LandmarkObservation.msg").read_text(), OBSERVATION))


def make(kind, *values, **named):
    return STORE.types[kind.replace("/", "/msg/")](*values, **named)


def header(stamp, frame):
    return make("std_msgs/Header", make("builtin_interfaces/Time", *divmod(int(stamp), 10**9)), frame)


def cloud(columns, stamp=START, frame="lidar", height=1, point_padding=0, row_padding=0, big_endian=False):
    """A PointCloud2 with a field for each named array, in that order."""
    formats = [values.dtype.newbyteorder(">" if big_endian else "<") for values in columns.values()]
    offsets = np.cumsum([0] + [dtype.itemsize for dtype in formats]).tolist()
    step = offsets.pop() + point_padding
    points = np.zeros(
        len(columns["x"]), {"names": list(columns), "formats": formats, "offsets": offsets, "itemsize": step}
    )
    for name, values in columns.items():
        points[name] = values
    width = len(points) // height
    data = np.pad(points.view(np.uint8).reshape(height, width * step), ((0, 0), (0, row_padding)), constant_values=255)
    fields = [
        make("sensor_msgs/PointField", name, offset, DATATYPES[dtype.str[1:]], 1)
        for name, offset, dtype in zip(columns, offsets, formats, strict=True)
    ]
    layout = height, width, fields, big_endian, step, data.shape[1]
    return make("sensor_msgs/PointCloud2", header(stamp, frame), *layout, data.ravel(), True)


def xyz(points, dtype="f4"):
    return {axis: np.asarray(points)[:, index].astype(dtype) for index, axis in enumerate("xyz")}


def livox(points, nanoseconds, stamp=START, frame="livox_frame"):
    rows = zip(nanoseconds.tolist(), points.tolist(), strict=True)
    returns = [make("livox_ros_driver2/CustomPoint", time, *point, 7, 0, 1) for time, point in rows]
    return make("livox_ros_driver2/CustomMsg", header(stamp, frame), stamp, len(points), 0, np.zeros(3, "u1"), returns)


def laser(ranges, start, increment, stamp=START, frame="laser", period=0.0, limits=(0.05, 30.0), end=0.0):
    values = start, end, increment, period, 0.1, *limits, np.asarray(ranges, "f4"), np.zeros(0, "f4")
    return make("sensor_msgs/LaserScan", header(stamp, frame), *values)


def image(pixels, encoding, stamp=START, frame="camera", row_padding=0):
    data = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
    data = np.pad(data, ((0, 0), (0, row_padding)), constant_values=77)
    layout = *pixels.shape[:2], encoding, int(pixels.dtype.byteorder == ">"), data.shape[1]
    return make("sensor_msgs/Image", header(stamp, frame), *layout, data.ravel())


def camera_info(camera, height, width, stamp=START, frame="camera"):
    k = np.array([camera.fx, 0, camera.cx, 0, camera.fy, camera.cy, 0, 0, 1.0])
    roi = make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    values = height, width, "plumb_bob", np.zeros(5), k, np.eye(3).ravel(), np.zeros(12), 0, 0, roi
    return make("sensor_msgs/CameraInfo", header(stamp, frame), *values)


def pose(matrix, kind="Pose"):
    values = se3.from_matrix(matrix).tolist()
    position = make("geometry_msgs/Point" if kind == "Pose" else "geometry_msgs/Vector3", *values[:3])
    return make(f"geometry_msgs/{kind}", position, make("geometry_msgs/Quaternion", *values[3:]))


def tf(parent, child, matrix, stamp=START):
    link = make("geometry_msgs/TransformStamped", header(stamp, parent), child, pose(matrix, "Transform"))
    return make("tf2_msgs/TFMessage", [link])


def odometry(matrix, stamp=START, frame="odom", child="base_link"):
    still = make("geometry_msgs/Twist", *[make("geometry_msgs/Vector3", 0.0, 0.0, 0.0)] * 2)
    placed = make("geometry_msgs/PoseWithCovariance", pose(matrix), np.zeros(36))
    moving = make("geometry_msgs/TwistWithCovariance", still, np.zeros(36))
    return make("nav_msgs/Odometry", header(stamp, frame), child, placed, moving)


def imu(rate, stamp=START, frame="imu"):
    level = make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
    unknown = np.zeros(9)
    turn = make("geometry_msgs/Vector3", *rate)
    force = make("geometry_msgs/Vector3", 0.0, 0.0, 9.8)
    return make("sensor_msgs/Imu", header(stamp, frame), level, unknown, turn, unknown, force, unknown)


def nav_sat_fix(latitude, longitude, altitude, covariance, stamp=START, status=0, covariance_type=3, frame="gps"):
    state = make("sensor_msgs/NavSatStatus", status, 1)
    values = latitude, longitude, altitude, np.ravel(covariance).astype(float), covariance_type
    return make("sensor_msgs/NavSatFix", header(stamp, frame), state, *values)


def write_bag(path, messages, kind="sqlite3"):
    """Writes (topic, recording time, message) as ros1, sqlite3 or mcap, with any compression after a hyphen."""
    kind, _, compression = kind.partition("-")
    if kind == "ros1":
        path = path.with_suffix(".bag")
        writer = Ros1Writer(path)
        writer.chunk_threshold = 1 << 14
        if compression:
            writer.set_compression(Ros1Writer.CompressionFormat[compression.upper()])
    else:
        writer = Ros2Writer(path, version=8, storage_plugin=StoragePlugin[kind.upper()])
        if compression:
            writer.set_compression(CompressionMode[compression.upper()], CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, time, message in sorted(messages, key=lambda entry: entry[1]):
            name = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(
                    topic, name, typestore=ROS1_STORE if kind == "ros1" else STORE
                )
            raw = STORE.serialize_cdr(message, name)
            writer.write(connections[topic], int(time), STORE.cdr_to_ros1(raw, name) if kind == "ros1" else raw)
    return path
