"""The transform map → odom of one robot."""

import threading

from rclpy.publisher import Publisher
from tf2_msgs.msg import TFMessage

from lsq_ros.nodes.common.conversions import to_transform
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.transform_timer import ScanTiming
from lsq_ros.support.arrays import Floats


class MapLink:
    """Sends the correction after each scan and on a timer, with stamps that only grow. Any thread may call it.

    Stamps are nanoseconds, and are moved `ros.transform_tolerance` into the future, as AMCL does.
    """

    def __init__(self, node: ManagedNode, publisher: Publisher) -> None:
        self._node = node
        self._publisher = publisher
        self._lock = threading.Lock()
        self._timing = ScanTiming()
        self._correction: tuple[str, Floats] | None = None  # The odom frame, and T_map_odom.
        self._first_scan: int | None = None
        self._last_sent: int | None = None

    def note_stamp(self, stamp: int) -> None:
        """Records the stamp of a scan or keyframe, in any order, so that the first correction can reach back to it."""
        with self._lock:
            self._first_scan = stamp if self._first_scan is None else min(stamp, self._first_scan)

    def update(self, stamp: int, odom_frame: str, T_map_odom: Floats | None) -> None:
        """Sends the 4×4 correction for the newest scan. With None, nothing is sent until the next call."""
        with self._lock:
            if self._timing.add(stamp):
                self._first_scan = stamp
                self._last_sent = None
            self._correction = None if T_map_odom is None else (odom_frame, T_map_odom)
            stamp += self._tolerance
            if self._last_sent is not None:
                self._send(max(stamp, self._last_sent + 1))
                return
            # tf2 cannot look up a stamp before the first transform, which would lose the first scans. The two go in
            # one message, or for a moment that old one would be the newest.
            earlier = [self._first_scan] if self._first_scan is not None and self._first_scan < stamp else []
            self._send(*earlier, stamp)

    def repeat(self, now: int) -> None:
        """Sends the last correction again, if scans are still arriving."""
        with self._lock:
            stamp = now + self._tolerance
            if self._timing.is_recent(now) and self._last_sent is not None and stamp > self._last_sent:
                self._send(stamp)

    @property
    def _tolerance(self) -> int:
        return round(self._node.config.ros.transform_tolerance * 1e9)

    def _send(self, *stamps: int) -> None:
        ros = self._node.config.ros
        if self._correction is not None and ros.publish_map_tf:
            self._last_sent = stamps[-1]
            links = [to_transform(stamp, ros.map_frame, *self._correction) for stamp in stamps]
            self._publisher.publish(TFMessage(transforms=links))
