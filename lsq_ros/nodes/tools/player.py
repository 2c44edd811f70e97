"""Publishes a bag's sensor topics, for machines without rosbag2."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import (
    CameraInfo,
    CompressedImage,
    Image,
    Imu,
    LaserScan,
    MultiEchoLaserScan,
    NavSatFix,
    PointCloud2,
)
from tf2_msgs.msg import TFMessage

from lsq_ros.geometry.transform_buffer import frame_name
from lsq_ros.io.bags import Bag, Record, Topic
from lsq_ros.io.messages.livox import is_livox
from lsq_ros.io.sources.bag_topics import named_topic, sensor_of
from lsq_ros.msg import LandmarkObservation, PixelCorrespondences
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.message_types import message_class
from lsq_ros.nodes.tools.peer import Peer
from lsq_ros.nodes.tools.playback_clock import PlaybackClock
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_KINDS = {
    f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}": kind
    for kind in (
        *(PointCloud2, LaserScan, MultiEchoLaserScan, Image, CompressedImage, CameraInfo),
        *(Imu, NavSatFix, Odometry, TFMessage, LandmarkObservation, PixelCorrespondences),
    )
}
QUEUE_DEPTH = 200  # Messages that a publisher keeps for a slow subscriber, as many as the front-end queues in a replay.
MATCHING_SECONDS = 1.0  # After the first subscription, DDS gets this long to match the others.
DELIVERY_SECONDS = 5  # At the end, subscribers get this long to acknowledge the last messages.


def playable_topics(bag: Bag, names: Sequence[str]) -> list[Topic]:
    """The named topics, or else all of a type that the nodes read."""
    topics = [named_topic(bag, name) for name in names] or [topic for topic in bag.topics.values() if topic.count]
    playable = [topic for topic in topics if _kind_of(topic)]
    if livox := next((topic for topic in topics if is_livox(topic.type) and topic not in playable), None):
        advice = f"{livox.name} is a {livox.type}, whose package is not installed. Source it, or use `lsq replay`."
        if names or not any(map(sensor_of, playable)):
            raise InputError(advice)
        log.warning("%s", advice)
    if not playable or (names and playable != topics):
        kinds = ", ".join(kind.__name__ for kind in _KINDS.values())
        raise InputError(
            f"`lsq play` publishes only {kinds} and Livox's CustomMsg. The topics of {bag.path}:\n{bag.listing()}"
        )
    return playable


def _kind_of(topic: Topic) -> type | None:
    return message_class(topic.type) if is_livox(topic.type) else _KINDS.get(topic.type)


def await_backend(peer: Peer) -> None:
    """Waits until a back-end, of any name, is active. It starts more slowly than the front-end."""
    node = peer.node

    def has_subscribed() -> bool:
        topics = node.get_topic_names_and_types()
        return any(node.count_subscribers(name) for name, types in topics if "lsq_ros/msg/Keyframe" in types)

    log.info("Waiting for a back-end.")
    peer.wait_for(has_subscribed, "a back-end", float("inf"))


class Player:
    """Keeps the pace of the recording. Transforms from the frame `map` would conflict with ours, and are left out."""

    def __init__(self, peer: Peer, bag: Bag, topics: Sequence[Topic], clock: bool, best_effort: bool) -> None:
        self._peer = peer
        self._bag = bag
        self._topics = topics
        self._publishers: dict[str, Any] = {}
        for topic in topics:
            lossy = best_effort and _kind_of(topic) is not TFMessage
            profile = (qos.best_effort if lossy else qos.reliable)(QUEUE_DEPTH)
            try:
                self._publishers[topic.name] = peer.node.create_publisher(
                    _kind_of(topic), topic.name, qos.latched(100) if topic.name.endswith("/tf_static") else profile
                )
            except Exception as error:  # rclpy's errors for a name have no common base.
                log.warning("%s is left out: %s", topic.name, error)
        self._clock = PlaybackClock(peer.node, clock)
        self.published: Counter[str] = Counter()

    def wait_for_subscriber(self) -> None:
        """Until some node listens to the scans, or to anything if there are none."""
        names = [topic.name for topic in self._topics if sensor_of(topic) and topic.name in self._publishers]
        publishers = [self._publishers[name] for name in names or self._publishers]
        log.info("Waiting for a subscriber to %s.", " or ".join(names or self._publishers))
        self._peer.wait_for(lambda: any(each.get_subscription_count() for each in publishers), "one", float("inf"))

    def play(self, rate: float, advance: Callable[[], None]) -> None:
        """Plays the bag once, at `rate` times the recorded speed. `advance` is called after each message."""
        self._peer.wait(MATCHING_SECONDS)
        self._clock.restart(rate)
        for record in self._bag.messages(self._publishers):
            self._clock.sleep_until(record.time)
            try:
                self._publish(record)
            except InputError as error:
                log.warning("%s", error)
            advance()
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=DELIVERY_SECONDS))

    def _publish(self, record: Record) -> None:
        message = self._bag.to_cdr(record.topic, record.raw)
        if _kind_of(record.topic) is TFMessage:
            self._bag.decode(record.topic, record.raw)  # Refuses a damaged one.
            message = deserialize_message(bytes(message), TFMessage)
            message.transforms = [link for link in message.transforms if frame_name(link.header.frame_id) != "map"]
        self._publishers[record.topic.name].publish(message if isinstance(message, TFMessage) else bytes(message))
        self.published[record.topic.name] += 1
