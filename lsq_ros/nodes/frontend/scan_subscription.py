"""The subscription to the sensor: it matches the publishers' type and reliability, and diagnoses a silent topic."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import ReliabilityPolicy
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CompressedImage, Image, LaserScan, MultiEchoLaserScan, PointCloud2

from lsq_ros.config import Config
from lsq_ros.io.colour_topics import camera_info_beside
from lsq_ros.io.messages.livox import is_livox, livox_from_bytes
from lsq_ros.msg import PixelCorrespondences
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.message_types import message_class

# Each sensor's message, and its topic unless input.topic names another.
SENSOR_TOPICS = {
    "lidar3d": (PointCloud2, "points"),
    "laser2d": (LaserScan, "scan"),
    "depth": (Image, "depth/image_raw"),
    "pixels": (PixelCorrespondences, "pixels"),
}
# The other type that a sensor's topic may carry. For a 3D lidar that is Livox's, if its package is installed.
_OTHER_KINDS = {"laser2d": MultiEchoLaserScan, "depth": CompressedImage}
_SILENCE_SECONDS = 3.0  # The watchdog reports no scans after this long, which allows for DDS discovery.
_QOS_CHECK_SECONDS = 0.25  # Scans are lost while the reliability does not match, so it is checked often.
_MIN_DDS_DEPTH = 50  # Drops inside DDS cannot be counted, so its queue is longer than ours.
_LIVE_QUEUE_SCANS = 2  # On a robot the newest scan matters, and a longer queue only adds latency.
_REPLAY_QUEUE_SCANS = 200  # In a replay every scan matters: 20 s of a 10 Hz sensor.


def scan_topic(config: Config) -> str:
    return config.input.topic or SENSOR_TOPICS[config.ros.sensor][1]


def camera_info_topic(config: Config) -> str:
    return config.input.camera_info_topic or camera_info_beside(scan_topic(config))


def queue_size(config: Config) -> int:
    """How many scans, of all sensors together, may wait for the worker."""
    default = _REPLAY_QUEUE_SCANS if config.ros.reliability == "reliable" else _LIVE_QUEUE_SCANS
    return (config.ros.queue_size or default) * (1 + len(config.input.extra_topic_names))


class ScanSubscription:
    """With `ros.reliability: auto` it is reliable if all publishers are, because best effort loses large messages."""

    def __init__(self, node: ManagedNode, callback: Callable[[Any], None], topic: str = "") -> None:
        self._node = node
        self._name = topic or scan_topic(node.config)
        self._callback = callback
        self._kind = SENSOR_TOPICS[node.config.ros.sensor][0]
        self._reliable = node.config.ros.reliability == "reliable"
        self._heard_at = time.monotonic()
        self._subscribe()
        self.topic: str = self._subscription.topic_name
        node.scope.callback(lambda: node.destroy_subscription(self._subscription))
        node.every(_QOS_CHECK_SECONDS, self._match_publishers)

    @property
    def problem(self) -> str:
        """Why no scans come, if none do."""
        if time.monotonic() - self._heard_at < _SILENCE_SECONDS:
            return ""
        kinds = {topic: [name.rpartition("/")[2] for name in names] for topic, names in self._published_topics()}
        wanted = self._kind.__name__
        silent = f"No scans on {self.topic}"
        if self.topic not in kinds:
            others = ", ".join(topic for topic, names in kinds.items() if wanted in names) or "no other topic"
            return f"{silent}: nobody publishes it, and {others} has {wanted}. Set input.topic."
        if livox := next(
            (name for name in self._published_types() if is_livox(name) and not message_class(name)), None
        ):
            return f"{silent}: it carries {livox}. Source that package, or set the driver's xfer_format to 0."
        if other := next((name for name in kinds[self.topic] if name != wanted), None):
            return f"{silent}: it carries {other}, not {wanted}. Set ros.sensor."
        if self._reliable and not all(self._publishers_reliable()):
            return f"{silent}: its publisher is best effort. Set ros.reliability to auto."
        return f"{silent}: its publisher is silent."

    def _published_topics(self) -> list[tuple[str, list[str]]]:
        return [entry for entry in self._node.get_topic_names_and_types() if self._node.count_publishers(entry[0])]

    def _publishers_reliable(self) -> list[bool]:
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        return [each.qos_profile.reliability == ReliabilityPolicy.RELIABLE for each in publishers]

    def _published_types(self) -> list[str]:
        return [each.topic_type for each in self._node.get_publishers_info_by_topic(self.topic)]

    def _readable_kind(self, type_name: str) -> type | None:
        sensor = self._node.config.ros.sensor
        if is_livox(type_name):
            return message_class(type_name) if sensor == "lidar3d" else None
        kinds = filter(None, (SENSOR_TOPICS[sensor][0], _OTHER_KINDS.get(sensor)))
        return next((kind for kind in kinds if type_name == f"sensor_msgs/msg/{kind.__name__}"), None)

    def _match_publishers(self) -> None:
        offered = self._publishers_reliable()
        reliable = all(offered) if offered and self._node.config.ros.reliability == "auto" else self._reliable
        kinds = [kind for name in self._published_types() if (kind := self._readable_kind(name))]
        kind = kinds[0] if kinds and self._kind not in kinds else self._kind
        if (kind, reliable) != (self._kind, self._reliable):
            self._kind = kind
            self._reliable = reliable
            self._node.destroy_subscription(self._subscription)
            self._subscribe()

    def _subscribe(self) -> None:
        config = self._node.config
        profile = (qos.reliable if self._reliable else qos.best_effort)(max(queue_size(config), _MIN_DDS_DEPTH))
        raw = self._kind.__name__ == "CustomMsg"  # rclpy would make an object of each of Livox's 20,000 points.
        self._subscription = self._node.create_subscription(self._kind, self._name, self._hear, profile, raw=raw)

    def _hear(self, message: Any) -> None:
        self._heard_at = time.monotonic()
        if isinstance(message, bytes):
            message = livox_from_bytes(message, cdr=True) or deserialize_message(message, self._kind)
        self._callback(message)
