"""Which topics of a bag hold the scans, and what goes with them."""

import re
from os.path import commonprefix

from lsq_ros.io.bags import Bag, Topic
from lsq_ros.io.bags.serialization import TF_TYPES
from lsq_ros.io.bags.storage import topic_name
from lsq_ros.io.colour_topics import camera_info_beside, choose_colour
from lsq_ros.io.messages.depth import is_depth_encoding
from lsq_ros.io.messages.livox import is_livox
from lsq_ros.slam.scans import Sensor
from lsq_ros.support.errors import InputError

CLOUD = "sensor_msgs/msg/PointCloud2"
LASER = "sensor_msgs/msg/LaserScan"
MULTI_ECHO_LASER = "sensor_msgs/msg/MultiEchoLaserScan"
IMAGE = "sensor_msgs/msg/Image"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
IMU = "sensor_msgs/msg/Imu"
GNSS = "sensor_msgs/msg/NavSatFix"
ODOMETRY = "nav_msgs/msg/Odometry"
OBSERVATION = "lsq_ros/msg/LandmarkObservation"

_SENSORS: dict[str, Sensor] = {
    CLOUD: "lidar3d",
    LASER: "laser2d",
    MULTI_ECHO_LASER: "laser2d",
    IMAGE: "depth",
    COMPRESSED_IMAGE: "depth",
}
# What drivers call their output, in any namespace, best first.
_CONVENTIONAL_SCANS = (
    r"/(velodyne_points|rslidar_points|points_raw|lidar_points|pandar|hesai_points|livox/lidar)$"
    r"|/(ouster|os\d?(_cloud)?(_node)?|[^/]*lidar[^/]*)/points$|^/points$",
    r"/scan$",
    r"/base_scan$",
    r"/(horizontal_laser_2d|echoes)$",
    r"/depth/image(_rect)?(_raw)?$",
    r"/(aligned_depth_to_color|depth_registered)/image(_rect)?(_raw)?$|/depth/depth_registered$",
    r"/depth/image(_rect)?(_raw)?/compressedDepth$",
    r"/(points|pointcloud|point_cloud)$",
)
_CONVENTIONAL_COMPANIONS = {
    ODOMETRY: (r"^/odom$", r"/wheel[_/]?odom(etry)?$", r"_controller/odom$"),
    IMU: (r"/imu/data$", r"/imu$", r"/imu/data_raw$", r""),
    GNSS: (r"/(gps|gnss)/fix$", r"/fix$", r"^(?!.*/filtered)"),  # /gps/filtered is robot_localization's output.
}
_WORLD_FRAMES = ("map", "odom", "world")


class SeveralSensorsError(InputError):
    """A bag has several topics of scans, and none has the conventional name."""

    def __init__(self, bag: Bag, candidates: list[Topic]) -> None:
        names = "\n".join(f"  {topic.name}  {topic.type}" for topic in candidates)
        super().__init__(
            f"{bag.path} has several sensor topics. Choose one with --topic, or repeat it for more:\n{names}"
        )
        self.candidates = candidates


def sensor_of(topic: Topic) -> Sensor | None:
    """The kind of sensor that a topic's type can hold."""
    return "lidar3d" if is_livox(topic.type) else _SENSORS.get(topic.type)


def choose_scans(bag: Bag, wanted: str) -> tuple[Topic, list[Topic]]:
    """The topic of the scans, and the other topics that might have been."""
    if wanted:
        topic = named_topic(bag, wanted)
        if sensor_of(topic) is None:
            raise InputError(f"{topic.name} is a {topic.type}. {_what_is_needed(bag)}")
        return topic, []
    candidates = [topic for topic in bag.topics.values() if topic.count and _holds_scans(bag, topic)]
    if not candidates:
        raise InputError(f"{bag.path} has no scans. {_what_is_needed(bag)}")
    chosen = candidates[0] if len(candidates) == 1 else _conventional(candidates, _CONVENTIONAL_SCANS)
    if chosen is None:
        raise SeveralSensorsError(bag, candidates)
    return chosen, [topic for topic in candidates if topic is not chosen]


def choose_companion(bag: Bag, kind: str, wanted: str) -> list[str]:
    """The name of the wanted odometry, IMU or GNSS topic, else that of the conventional one, else none."""
    candidates = [topic for topic in bag.topics.values() if topic.type == kind and topic.count]
    chosen = named_topic(bag, wanted, kind) if wanted else _conventional(candidates, _CONVENTIONAL_COMPANIONS[kind])
    return [chosen.name] if chosen else []


def tf_topics(bag: Bag, beside: str = "") -> tuple[list[str], list[str]]:
    """The static and the moving tf topics: those of the namespaces that the topic `beside` is in, else all."""
    names = [name for name, topic in bag.topics.items() if topic.type in TF_TYPES]
    names = [name for name in names if beside.startswith(name.rpartition("/")[0] + "/")] or names
    return [name for name in names if name.endswith("/tf_static")], [name for name in names if name.endswith("/tf")]


def choose_camera_info(bag: Bag, images: Topic, wanted: str) -> Topic:
    """The named CameraInfo, else the one beside the images, else the only one in their frame."""
    if wanted:
        return named_topic(bag, wanted, CAMERA_INFO)
    infos = [topic for topic in bag.topics.values() if topic.type == CAMERA_INFO and topic.count]
    matches = [topic for topic in infos if topic.name == camera_info_beside(images.name)]
    matches = matches or [topic for topic in infos if first_frame(bag, topic) == first_frame(bag, images)]
    if not matches:
        raise InputError(
            f'{bag.path} has no CameraInfo for {images.name}. Give --intrinsics "fx fy cx cy", '
            f"or name a topic with --set input.camera_info_topic=TOPIC. Its topics:\n{bag.listing()}"
        )
    return max(matches, key=lambda topic: len(commonprefix([topic.name, images.name])))


def choose_colour_images(bag: Bag, depth: Topic, wanted: str) -> Topic | None:
    """The named colour topic, else the conventional one, else the only one in the depth images' frame."""
    if wanted:
        topic = named_topic(bag, wanted)
        if topic.type not in (IMAGE, COMPRESSED_IMAGE):
            raise InputError(f"{topic.name} is a {topic.type}, not colour images. The bag's topics:\n{bag.listing()}")
        return topic
    images = {
        name: topic
        for name, topic in bag.topics.items()
        if topic.type in (IMAGE, COMPRESSED_IMAGE) and topic.count and topic is not depth
    }
    if name := choose_colour(depth.name, images):
        return images[name]
    coloured = [topic for name, topic in images.items() if re.search("rgb|colou?r", name) and "depth" not in name]
    aligned = [topic for topic in coloured if first_frame(bag, topic) == first_frame(bag, depth)]
    return aligned[0] if len(aligned) == 1 else None


def named_topic(bag: Bag, name: str, kind: str = "") -> Topic:
    """The topic, which must have messages and, if `kind` is given, that type."""
    topic = bag.topics.get(topic_name(name))
    if topic is None or not topic.count or kind not in ("", topic.type):
        raise InputError(
            f"{bag.path} has no {kind + ' ' if kind else ''}messages on {name}. Its topics:\n{bag.listing()}"
        )
    return topic


def first_frame(bag: Bag, topic: Topic) -> str:
    """The frame of the topic's first readable message."""
    return next((str(message.header.frame_id).lstrip("/") for _, message in bag.decoded([topic.name], 20)), "")


def _conventional(topics: list[Topic], conventions: tuple[str, ...]) -> Topic | None:
    """The one topic that fits the best convention. Two alike, as of two lidars, are for the user to choose from."""
    for pattern in conventions:
        if fitting := [topic for topic in topics if re.search(pattern, topic.name)]:
            depth = min(topic.name.count("/") for topic in fitting)
            shallowest = [topic for topic in fitting if topic.name.count("/") == depth]
            return shallowest[0] if len(shallowest) == 1 else None
    return None


def _holds_scans(bag: Bag, topic: Topic) -> bool:
    if topic.type in (IMAGE, COMPRESSED_IMAGE):
        if "depth" in topic.name.lower():
            return True  # Even if it is in colour, so that this is named as the cause.
        first = next((message for _, message in bag.decoded([topic.name], 5)), None) if topic.type == IMAGE else None
        has_camera = any(other.type == CAMERA_INFO for other in bag.topics.values())
        return first is not None and is_depth_encoding(first.encoding) and (has_camera or first.encoding != "mono16")
    others = (
        sum(other.count > 0 and other.type in (CLOUD, LASER, MULTI_ECHO_LASER) for other in bag.topics.values()) > 1
    )
    if topic.type == CLOUD and others:
        return first_frame(bag, topic) not in _WORLD_FRAMES  # Another node's output.
    return sensor_of(topic) is not None


def _what_is_needed(bag: Bag) -> str:
    advice = "Replay needs a PointCloud2, a LaserScan or MultiEchoLaserScan, a Livox CustomMsg, or a depth Image."
    for topic in bag.topics.values():
        if re.search(r"packet|VelodyneScan|PandarScan|RslidarScan|UdpFrame", topic.type + topic.name, re.IGNORECASE):
            advice += (
                f" {topic.name} holds raw lidar packets: play them through the lidar's driver and record its clouds."
            )
            break
    if any(topic.type in (IMAGE, COMPRESSED_IMAGE) for topic in bag.topics.values()):
        advice += " Its images are colour or grey pictures, not depth."
    return f"{advice} Its topics:\n{bag.listing()}"
