"""GNSS in the back-end node: each robot's fixes in; the datum out, as the transform earth → map of REP 105."""

import logging

from sensor_msgs.msg import NavSatFix, NavSatStatus
from tf2_msgs.msg import TFMessage

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.geometry.transform_buffer import TransformBuffer
from lsq_ros.io.messages.gnss import GnssDecoder
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_header, to_transform
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Mailbox
from lsq_ros.slam.backend import Backend
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_MAX_QUEUED_FIXES = 1000  # A long loop closure's worth, from several robots.


class GnssReceiver:
    """One robot's subscription to input.gnss_topic. A relative topic is looked for in the robot's `namespace`."""

    def __init__(self, node: ManagedNode, robot: str, namespace: str) -> None:
        self._robot = robot
        self._decoder = GnssDecoder(node.config.input)
        self._fixes: Mailbox[NavSatFix] = Mailbox(_MAX_QUEUED_FIXES)
        self._warned = False
        topic = node.config.input.gnss_topic if node.config.input.use_gnss else ""
        # An absolute topic is one receiver's, and so it belongs to the node's own robot.
        if topic and (robot == node.robot_name or not topic.startswith("/")):
            topic = topic if topic.startswith("/") else f"{namespace}/{topic}"
            node.subscribe(NavSatFix, topic, self._fixes.put, qos.best_effort(200))

    def apply(self, backend: Backend, mounts: TransformBuffer, base_frame: str) -> None:
        """In the worker: gives the back-end the fixes that have come."""
        for message in self._fixes.take():
            try:
                if fix := self._decoder.fix(message, mounts, base_frame, self._robot):
                    backend.add_gnss_fix(fix)
            except InputError as error:
                if not self._warned:
                    self._warned = True
                    log.warning("Bad GNSS fixes are passed over. The first: %s", error)


class DatumPublisher:
    """Latches the datum on ~/datum and on /tf_static."""

    def __init__(self, node: ManagedNode) -> None:
        self._node = node
        self._published: Datum | None = None
        self._datum = node.publisher(NavSatFix, "~/datum", qos.latched())
        self._tf = node.publisher(TFMessage, "/tf_static", qos.latched())

    def publish(self, datum: Datum | None) -> None:
        """Sends a new datum. When the map has lost its datum, by a reset or a load, it sends "no fix"."""
        if datum is self._published:
            return
        self._published = datum
        ros = self._node.config.ros
        message = NavSatFix(header=to_header(0, ros.map_frame), status=NavSatStatus(status=NavSatStatus.STATUS_NO_FIX))
        links = []
        if datum is not None:
            message.status.status = NavSatStatus.STATUS_FIX
            message.latitude = float(datum.latitude)
            message.longitude = float(datum.longitude)
            message.altitude = float(datum.altitude)
            if ros.earth_frame:
                links = [to_transform(0, ros.earth_frame, ros.map_frame, datum.T_earth_map)]
        self._datum.publish(message)
        self._tf.publish(TFMessage(transforms=links))
