"""Publishes a folder of clouds or depth images as a sensor's driver would."""

import logging
from collections import Counter
from collections.abc import Callable

import numpy as np
from rclpy.duration import Duration
from sensor_msgs.msg import CameraInfo, Image
from tf2_msgs.msg import TFMessage

from lsq_ros.io.sources import Source
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_transform
from lsq_ros.nodes.frontend.scan_subscription import SENSOR_TOPICS
from lsq_ros.nodes.tools.peer import Peer
from lsq_ros.nodes.tools.playback_clock import PlaybackClock
from lsq_ros.nodes.tools.player import DELIVERY_SECONDS, MATCHING_SECONDS, QUEUE_DEPTH
from lsq_ros.nodes.tools.sensor_messages import to_camera_info, to_colour_image, to_depth_image, to_point_cloud
from lsq_ros.slam.scans import CloudScan, DepthScan, DroppedScan, ReadyScan
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_SENSOR_FRAME = "sensor"


def check_playable(source: Source) -> None:
    """Raises `InputError` unless the source is a folder of clouds or depth images."""
    if source.sensor not in ("lidar3d", "depth"):
        raise InputError(f"{source.name} is not a bag, or a folder of clouds or depth images. Use `lsq replay` for it.")


def scan_topic(source: Source) -> str:
    """The front-end's default topic for the source's sensor."""
    return f"/{SENSOR_TOPICS[source.sensor][1]}"


class FolderPlayer:
    """A folder has no robot, so base_link is put at the sensor, as in `lsq replay`."""

    def __init__(self, peer: Peer, source: Source, clock: bool, best_effort: bool) -> None:
        check_playable(source)
        self._peer = peer
        self._source = source
        self._clock = PlaybackClock(peer.node, clock)
        profile = (qos.best_effort if best_effort else qos.reliable)(QUEUE_DEPTH)
        self._scans = peer.node.create_publisher(SENSOR_TOPICS[source.sensor][0], scan_topic(source), profile)
        if source.sensor == "depth":
            self._camera = peer.node.create_publisher(CameraInfo, "/depth/camera_info", profile)
            if "colour" in source.describe():
                self._colours = peer.node.create_publisher(Image, "/color/image_raw", profile)
        mount = to_transform(0, "base_link", _SENSOR_FRAME, np.eye(4))
        peer.node.create_publisher(TFMessage, "/tf_static", qos.latched()).publish(TFMessage(transforms=[mount]))
        self.published: Counter[str] = Counter()

    def wait_for_subscriber(self) -> None:
        log.info("Waiting for a subscriber to %s.", self._scans.topic_name)
        self._peer.wait_for(self._scans.get_subscription_count, "a subscriber", float("inf"))

    def play(self, rate: float, advance: Callable[[], None]) -> None:
        """Plays the folder once, at `rate` times the recorded speed. `advance` is called after each scan."""
        self._peer.wait(MATCHING_SECONDS)
        self._clock.restart(rate)
        for event in self._source:
            if isinstance(event, DroppedScan):
                log.warning("%s", event.reason)
            elif isinstance(event, ReadyScan) and isinstance(event.scan, CloudScan | DepthScan):
                self._publish(event.scan)
            advance()
        self._scans.wait_for_all_acked(Duration(seconds=DELIVERY_SECONDS))

    def _publish(self, scan: CloudScan | DepthScan) -> None:
        self._clock.sleep_until(scan.stamp)
        if isinstance(scan, DepthScan):
            if scan.colour is not None:
                self._colours.publish(to_colour_image(scan.colour, _SENSOR_FRAME))
            image = to_depth_image(scan, _SENSOR_FRAME)
            self._camera.publish(to_camera_info(image.header, scan.camera, image.height, image.width))
            self._scans.publish(image)
        else:
            self._scans.publish(to_point_cloud(scan, _SENSOR_FRAME))
        self.published[self._scans.topic_name] += 1
