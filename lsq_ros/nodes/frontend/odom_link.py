"""The transform odom → base. The front-end broadcasts it, unless another node already does."""

import logging
import threading
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import TransformStamped
from tf2_msgs.msg import TFMessage

from lsq_ros.geometry import se3
from lsq_ros.geometry.transform_buffer import TransformBuffer, frame_name
from lsq_ros.io.messages import pose_of, stamp_of
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_transform
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.transform_timer import ScanTiming, TransformTimer
from lsq_ros.support.arrays import Floats

log = logging.getLogger(__name__)

_DISCOVERY_SECONDS = 1.0  # How long DDS gets to discover another broadcaster before we send anything.
# Transforms are held back this long after the first scan, since the robot's drivers may start together, after us. One
# wrong parent is enough for tf2 to drop a static link for good.
_FIRST_SCAN_SECONDS = 0.5
_MAX_REMEMBERED_TRANSFORMS = 5000  # Over a minute's worth, which outlasts any echo and tf2's 10 s cache.
_MAX_RECENT_POSES = 100  # Ten seconds of a 10 Hz sensor: how far another node's odometry may lag.


class _Motion(NamedTuple):
    """The base's pose and twist at a scan, and the frame that is odom's child in tf."""

    stamp: int
    T_odom_base: Floats
    twist: Floats
    root: str
    T_base_root: Floats


class OdomLink:
    """Sends each scan's pose at its stamp, those by wheels and IMU, and on a timer a constant-velocity prediction.

    It never gives a frame a second parent, and never sends a stamp twice. The worker calls `update`, and the executor
    runs the timer.
    """

    def __init__(self, node: ManagedNode, transforms: TransformBuffer) -> None:
        self.frame = frame_name(node.config.input.wheel_frame)
        self._node = node
        self._transforms = transforms
        self._publisher = node.publisher(TFMessage, "/tf", qos.reliable(100))
        self._lock = threading.RLock()
        self._timing = ScanTiming()
        self._motion: _Motion | None = None
        self._unsent: deque[_Motion] = deque(maxlen=_MAX_REMEMBERED_TRANSFORMS)
        self._sent_stamps: dict[int, None] = {}
        self._sent_transforms: dict[tuple[object, ...], None] = {}
        self._recent_poses: deque[tuple[int, Floats]] = deque(maxlen=_MAX_RECENT_POSES)
        self._T_external_odom: Floats | None = None
        self._silent_until = float("inf")
        self._held_until = 0.0

    def listen(self) -> None:
        """On activation: listens for another broadcaster for a moment, and starts the timer."""
        self._silent_until = time.monotonic() + _DISCOVERY_SECONDS
        self._node.every(_FIRST_SCAN_SECONDS, self._send_poses)
        TransformTimer(self._node, self._send_prediction)

    @property
    def is_broadcasting(self) -> bool:
        """Whether the transform is ours."""
        return self._motion is not None and time.monotonic() > self._silent_until

    def is_echo(self, link: TransformStamped) -> bool:
        """Whether a transform heard on /tf is one of ours."""
        return link.header.frame_id == self.frame and _identity(link) in self._sent_transforms

    def update(self, stamp: int, base: str, T_odom_base: Floats, twist: Floats | None = None) -> Floats | None:
        """Broadcasts a scan's 4×4 pose. If another node has the transform, returns that node's pose of the base.

        `twist` is the base's velocity in its own frame: (vx, vy, vz) in m/s, then (wx, wy, wz) in rad/s.
        """
        external = self._transforms.connected(self.frame, base)
        motion = None if external else self._own_motion(stamp, base, T_odom_base, twist)
        with self._lock:
            if self._timing.newest is None:
                self._held_until = time.monotonic() + _FIRST_SCAN_SECONDS
            if self._timing.add(stamp):
                self._sent_stamps.clear()
            self._motion = motion
            if motion is None:
                self._unsent.clear()
            else:
                self._unsent.append(motion)
                self._send_poses()
        return self._external_pose(stamp, base, T_odom_base) if external else None

    def update_between_scans(self, stamp: int, T_odom_base: Floats, twist: Floats) -> None:
        """Broadcasts a 4×4 pose that wheels or IMU gave after the last scan, if the transform is ours."""
        with self._lock:
            if (motion := self._motion) and self.is_broadcasting and self._node.config.ros.publish_odom_tf:
                self._motion = motion._replace(stamp=stamp, T_odom_base=T_odom_base, twist=twist)
                self._unsent.append(self._motion)
                self._send_poses()

    def _own_motion(self, stamp: int, base: str, T_odom_base: Floats, twist: Floats | None) -> _Motion | None:
        # odom's child is the top of the robot's tree: a URDF often puts base_footprint above base_link.
        root = base
        while parent := self._transforms.parent(root):
            root = parent
        ros = self._node.config.ros
        T_base_root = self._transforms.lookup(base, root, stamp, rigid=True)
        if not ros.publish_odom_tf or root == ros.map_frame or T_base_root is None:
            return None
        return _Motion(stamp, T_odom_base, np.zeros(6) if twist is None else twist, root, T_base_root)

    def _send_poses(self) -> None:
        with self._lock:
            while self._unsent and self._motion and self.is_broadcasting and time.monotonic() > self._held_until:
                motion = self._unsent.popleft()
                top = motion if motion.root == self._motion.root else self._motion  # More of the tree has come since.
                self._send(motion.stamp, top.root, motion.T_odom_base @ top.T_base_root)

    def _send_prediction(self, now: int) -> None:
        with self._lock:
            motion = self._motion
            if motion is None or not (self.is_broadcasting and self._node.config.ros.publish_odom_tf):
                return
            self._send_poses()
            if self._timing.is_recent(now) and not self._unsent:
                step = se3.to_matrix(se3.exp(motion.twist * (now - motion.stamp) * 1e-9))
                self._send(now, motion.root, motion.T_odom_base @ step @ motion.T_base_root)

    def _send(self, stamp: int, child: str, T_odom_child: Floats) -> None:
        if stamp in self._sent_stamps:  # tf2 would ignore it, and warn of TF_REPEATED_DATA.
            return
        link = to_transform(stamp, self.frame, child, T_odom_child)
        _remember(self._sent_stamps, stamp)
        _remember(self._sent_transforms, _identity(link))
        self._publisher.publish(TFMessage(transforms=[link]))

    def _external_pose(self, stamp: int, base: str, T_odom_base: Floats) -> Floats | None:
        """The other odometry may lag, so the two are compared at the newest stamp that both have reached."""
        self._recent_poses.append((stamp, T_odom_base))
        lookups = list(reversed(self._recent_poses))
        if self._T_external_odom is None:
            log.info("Another node broadcasts %s → %s, so this one does not; map → odom corrects it.", self.frame, base)
            lookups.append((self._transforms.newest(self.frame, base) or stamp, T_odom_base))
        for known, pose in lookups:
            if (T_external_base := self._transforms.lookup(self.frame, base, known)) is not None:
                self._T_external_odom = T_external_base @ np.linalg.inv(pose)
                break
        return None if self._T_external_odom is None else self._T_external_odom @ T_odom_base


def _remember(recent: dict[Any, None], item: object) -> None:
    """Adds to a set that forgets its oldest items."""
    recent[item] = None
    if len(recent) > _MAX_REMEMBERED_TRANSFORMS:
        del recent[next(iter(recent))]


def _identity(link: TransformStamped) -> tuple[object, ...]:
    return link.child_frame_id, stamp_of(link), *pose_of(link.transform).tolist()
