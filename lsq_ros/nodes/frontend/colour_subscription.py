"""The subscription to a depth camera's colour images, which it finds among the published topics."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from lsq_ros.io.colour_topics import camera_info_beside, choose_colour
from lsq_ros.io.messages import stamp_of
from lsq_ros.io.messages.colour import ColourDecoder
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Mailbox
from lsq_ros.nodes.frontend.scan_subscription import queue_size
from lsq_ros.slam.colour_pairing import MAX_SKEW, ArrivedImage

log = logging.getLogger(__name__)

_KINDS = {"sensor_msgs/msg/Image": Image, "sensor_msgs/msg/CompressedImage": CompressedImage}
_SEARCH_SECONDS = 0.25  # A driver may start after this node.
_MAX_LEAD = 10**9  # Nanoseconds. Colour that is further ahead is on another clock, and holds nothing up.
_SPARE_IMAGES = 8  # Colour may come faster than depth, or ahead of it.


class ColourSubscription:
    """Its callbacks only queue. It is reliable if all publishers are, because best effort loses large messages."""

    def __init__(self, node: ManagedNode, depth_topic: str, wake: Callable[[], None]) -> None:
        self._node = node
        self._depth_topic = depth_topic
        self._wake = wake
        self._size = queue_size(node.config) + _SPARE_IMAGES
        self._images: Mailbox[ArrivedImage] = Mailbox(self._size)
        self._taken_stamp = 0
        self._chosen: tuple[str, type, bool] | None = None
        self._subscriptions: list[Any] = []
        node.scope.callback(self._unsubscribe)
        node.every(_SEARCH_SECONDS, self._search)
        self._search()

    def take(self, stamp: int | None) -> Iterator[ArrivedImage]:
        """The queued images, up to the first that is well after the depth image at `stamp`, if there is one."""
        for _ in range(len(self._images)):
            if stamp is not None and MAX_SKEW < self._taken_stamp - stamp < _MAX_LEAD:
                return
            for image in self._images.take(1):
                self._taken_stamp = image.stamp
                yield image

    def _search(self) -> None:
        node = self._node
        kinds = {
            topic: _KINDS[types[0]]
            for topic, types in node.get_topic_names_and_types()
            if types[0] in _KINDS and node.count_publishers(topic)
        }
        wanted = node.config.input.colour_topic
        topic = node.resolve_topic_name(wanted) if wanted else choose_colour(self._depth_topic, kinds)
        if topic not in kinds:
            return
        offered = [each.qos_profile.reliability for each in node.get_publishers_info_by_topic(topic)]
        reliable = node.config.ros.reliability != "best_effort" and set(offered) == {ReliabilityPolicy.RELIABLE}
        if (topic, kinds[topic], reliable) != self._chosen:
            self._chosen = (topic, kinds[topic], reliable)
            self._subscribe(*self._chosen)

    def _subscribe(self, topic: str, kind: type, reliable: bool) -> None:
        self._unsubscribe()
        node = self._node
        decoder = ColourDecoder(topic)

        def queue(message: Any) -> None:
            if len(message.data) > node.config.ros.max_message_megabytes * 1e6:
                log.warning("A colour image is over ros.max_message_megabytes, and is not used.")
                return
            self._images.put(ArrivedImage(stamp_of(message), message.header.frame_id, partial(decoder.decode, message)))
            self._wake()

        info_topic = node.config.input.colour_info_topic or camera_info_beside(topic)
        self._subscriptions = [
            node.create_subscription(CameraInfo, info_topic, decoder.set_camera, qos.best_effort(5)),
            node.create_subscription(kind, topic, queue, (qos.reliable if reliable else qos.best_effort)(self._size)),
        ]
        log.info("Colour is taken from %s. input.use_colour turns that off.", topic)

    def _unsubscribe(self) -> None:
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop())
