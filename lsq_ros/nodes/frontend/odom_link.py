"""The link from odom to the robot in tf: ours to broadcast, unless another node has it."""

import logging
import time
from collections import deque

import numpy as np
from geometry_msgs.msg import TransformStamped
from tf2_msgs.msg import TFMessage

from lsq_ros.geometry.transform_buffer import TransformBuffer, frame_name
from lsq_ros.io.messages import pose_of, stamp_of
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_transform
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.support.arrays import Floats

log = logging.getLogger(__name__)

_LISTEN_SECONDS = 1.0  # For DDS to find whoever else broadcasts it.
_REMEMBERED = 2000


class OdomLink:
    """Never gives a frame a second parent."""

    def __init__(self, node: ManagedNode, transforms: TransformBuffer) -> None:
        self._node = node
        self._transforms = transforms
        self._publisher = node.publisher(TFMessage, "/tf", qos.reliable(100))
        self._sent: dict[tuple[object, ...], None] = {}
        self._recent: deque[tuple[int, Floats]] = deque(maxlen=100)
        self._T_external_odom: Floats | None = None
        self.frame = frame_name(node.config.input.wheel_frame)
        self.listen()

    def listen(self) -> None:
        """Keeps quiet for a moment."""
        self._quiet_until = time.monotonic() + _LISTEN_SECONDS

    def is_echo(self, link: TransformStamped) -> bool:
        """Whether a transform heard on /tf is one of ours."""
        return link.header.frame_id == self.frame and _identity(link) in self._sent

    def update(self, stamp: int, base: str, T_odom_base: Floats) -> Floats | None:
        """Broadcasts the pose; or, if another node does, returns the pose that it gives the base."""
        if self._transforms.connected(self.frame, base):
            return self._external_pose(stamp, base, T_odom_base)
        # A URDF often puts base_footprint above base_link.
        root = base
        while parent := self._transforms.parent(root):
            root = parent
        ros = self._node.config.ros
        if ros.publish_odom_tf and root != ros.map_frame and time.monotonic() > self._quiet_until:
            T_base_root = self._transforms.lookup(base, root, stamp, rigid=True)
            if T_base_root is not None:
                self._broadcast(to_transform(stamp, self.frame, root, T_odom_base @ T_base_root))
        return None

    def _broadcast(self, link: TransformStamped) -> None:
        self._sent[_identity(link)] = None
        if len(self._sent) > _REMEMBERED:
            del self._sent[next(iter(self._sent))]
        self._publisher.publish(TFMessage(transforms=[link]))

    def _external_pose(self, stamp: int, base: str, T_odom_base: Floats) -> Floats | None:
        """The two odometries are compared at the newest stamp that both have reached."""
        self._recent.append((stamp, T_odom_base))
        if first := self._T_external_odom is None:
            log.info("Another node broadcasts %s → %s, so this one does not; map → odom corrects it.", self.frame, base)
        lookups = list(reversed(self._recent))
        if first:
            lookups.append((self._transforms.newest(self.frame, base) or stamp, T_odom_base))
        for known, pose in lookups:
            if (T_external_base := self._transforms.lookup(self.frame, base, known)) is not None:
                self._T_external_odom = T_external_base @ np.linalg.inv(pose)
                break
        return None if self._T_external_odom is None else self._T_external_odom @ T_odom_base


def _identity(link: TransformStamped) -> tuple[object, ...]:
    return link.child_frame_id, stamp_of(link), *pose_of(link.transform).tolist()
