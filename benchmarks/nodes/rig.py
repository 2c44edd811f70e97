"""A recording as a driver's messages, and the nodes that take them."""

import tempfile
from contextlib import ExitStack, contextmanager
from itertools import islice

import numpy as np
from rclpy.serialization import serialize_message
from sensor_msgs.msg import LaserScan
from tf2_msgs.msg import TFMessage

from lsq_ros.config import load_config
from lsq_ros.io.sources import open_source
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import packed, to_cloud, to_header, to_transform
from lsq_ros.nodes.frontend.scan_subscription import SENSOR_TOPICS
from lsq_ros.nodes.tools.domain import private_domain
from lsq_ros.nodes.tools.peer import NodeProcess, Peer
from lsq_ros.slam.scans import ReadyScan

STARTUP_SECONDS = 3600.0  # A first start compiles.


class Recording:
    """Serialised in advance, so that publishing costs little."""

    def __init__(self, path, most=None):
        self.path = path
        source = open_source(path, load_config())
        self.sensor = source.sensor
        self.stamps = []
        self._messages = []
        for ready in islice((each for each in source if isinstance(each, ReadyScan)), most):
            stamp = ready.scan.stamp
            self.stamps.append(stamp)
            self._mount = link(
                0, "base_link", "sensor", np.eye(4) if ready.T_base_sensor is None else ready.T_base_sensor
            )
            wheels = None if ready.T_wheel_base is None else link(stamp, "odom", "base_link", ready.T_wheel_base)
            convert = laser_scan if self.sensor == "laser2d" else point_cloud
            self._messages.append((wheels, serialize_message(convert(to_header(stamp, "sensor"), ready.scan.points))))

    def advertise(self, peer):
        peer.node.create_publisher(TFMessage, "/tf_static", qos.latched()).publish(self._mount)
        self._tf = peer.node.create_publisher(TFMessage, "/tf", qos.reliable(100))
        self.scans = peer.node.create_publisher(*SENSOR_TOPICS[self.sensor], qos.reliable(10))

    def publish(self, index):
        wheels, scan = self._messages[index]
        if wheels:
            self._tf.publish(wheels)
        self.scans.publish(scan)


def link(stamp, parent, child, T_parent_child):
    return serialize_message(TFMessage(transforms=[to_transform(stamp, parent, child, T_parent_child)]))


def point_cloud(header, points):
    """With a driver's 16 bytes a point."""
    return to_cloud(header, np.pad(points, ((0, 0), (0, 1))), ("x", "y", "z", "intensity"))


def laser_scan(header, points):
    """The beams are found again from their end points, of which two must be neighbours."""
    angles = np.arctan2(points[:, 1], points[:, 0], dtype=np.float64)
    beams = np.rint((angles - angles[0]) / np.diff(angles).min()).astype(int)
    ranges = np.full(beams[-1] + 1, np.inf)
    ranges[beams] = np.linalg.norm(points, axis=1)
    fan = {"angle_min": angles[0], "angle_max": angles[-1], "angle_increment": (angles[-1] - angles[0]) / beams[-1]}
    return LaserScan(header=header, range_max=1e3, ranges=packed(ranges, "f"), **{k: float(v) for k, v in fan.items()})


@contextmanager
def driver(recording):
    """A peer that advertises the recording in a domain of its own, and a scratch folder."""
    with private_domain(), tempfile.TemporaryDirectory() as scratch, Peer("benchmark") as peer:
        recording.advertise(peer)
        yield peer, scratch


def pinned(cores):
    return ["taskset", "--cpu-list", ",".join(map(str, cores))]


@contextmanager
def nodes(peer, settings, folder, wrapper):
    """Runs both nodes with a store. The front-end's process is the last of `peer.watched`."""
    settings = settings | {"ros.map_folder": folder, "ros.store": "live"}
    with ExitStack() as stack, open(f"{folder}/nodes.log", "w+") as log:
        for kind in ["slam"] if settings.get("ros.single_process") else ["backend", "frontend"]:
            peer.watched.append(stack.enter_context(NodeProcess(kind, settings, output=log, wrapper=wrapper(kind))))
        try:
            yield
        except Exception:
            log.seek(0)
            print(log.read())
            raise
        finally:
            peer.watched = []
