"""The subscription to the sensor: it matches the publishers' reliability, and knows why it is silent."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import Image, LaserScan, PointCloud2

from lsq_ros.config import Config
from lsq_ros.msg import PixelCorrespondences
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.managed import ManagedNode

# Each sensor's message, and its topic unless input.topic names another.
SENSOR_TOPICS = {
    "lidar3d": (PointCloud2, "points"),
    "laser2d": (LaserScan, "scan"),
    "depth": (Image, "depth/image_raw"),
    "pixels": (PixelCorrespondences, "pixels"),
}
_SILENCE = 3.0
_DDS_DEPTH = 50  # What DDS drops nobody can count, so it holds more than our own queue.


def scan_topic(config: Config) -> str:
    return config.input.topic or SENSOR_TOPICS[config.ros.sensor][1]


def camera_info_topic(config: Config) -> str:
    folder, slash, _ = scan_topic(config).rpartition("/")
    return config.input.camera_info_topic or f"{folder}{slash}camera_info"


def queue_size(config: Config) -> int:
    return config.ros.queue_size or (200 if config.ros.reliability == "reliable" else 2)


class ScanSubscription:
    """Best effort hears every publisher but loses large messages, so `auto` is reliable whenever all of them are."""

    def __init__(self, node: ManagedNode, callback: Callable[[Any], None]) -> None:
        self._node = node
        self._callback = callback
        self._kind = SENSOR_TOPICS[node.config.ros.sensor][0]
        self._reliable = node.config.ros.reliability == "reliable"
        self._heard_at = time.monotonic()
        self._subscribe()
        self.topic: str = self._subscription.topic_name
        node.scope.callback(lambda: node.destroy_subscription(self._subscription))
        if node.config.ros.reliability == "auto":
            node.every(0.25, self._match_publishers)

    @property
    def problem(self) -> str:
        """Why no scans come, if none do."""
        if time.monotonic() - self._heard_at < _SILENCE:
            return ""
        kinds = {topic: [name.rpartition("/")[2] for name in names] for topic, names in self._published_topics()}
        wanted = self._kind.__name__
        silent = f"No scans on {self.topic}"
        if self.topic not in kinds:
            others = ", ".join(topic for topic, names in kinds.items() if wanted in names) or "no other topic"
            return f"{silent}: nobody publishes it, and {others} has {wanted}. Set input.topic."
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

    def _match_publishers(self) -> None:
        if (offered := self._publishers_reliable()) and all(offered) != self._reliable:
            self._reliable = all(offered)
            self._node.destroy_subscription(self._subscription)
            self._subscribe()

    def _subscribe(self) -> None:
        config = self._node.config
        profile = (qos.reliable if self._reliable else qos.best_effort)(max(queue_size(config), _DDS_DEPTH))
        self._subscription = self._node.create_subscription(self._kind, scan_topic(config), self._hear, profile)

    def _hear(self, message: Any) -> None:
        self._heard_at = time.monotonic()
        self._callback(message)
