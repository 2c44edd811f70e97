"""Each robot that the back-end hears of: its map → odom, its pose, its path and its initial pose."""

import logging
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.publisher import Publisher
from tf2_msgs.msg import TFMessage

from lsq_ros.geometry import se3
from lsq_ros.geometry.transform_buffer import TransformBuffer, frame_name
from lsq_ros.io.messages import pose_of, stamp_of
from lsq_ros.io.messages.observations import matrix_of
from lsq_ros.msg import Keyframe, Tracking
from lsq_ros.nodes.backend.gnss import GnssReceiver
from lsq_ros.nodes.backend.map_link import MapLink
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import rotated_covariance, to_header, to_pose_with_covariance
from lsq_ros.nodes.common.floor import base_height
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.transform_timer import TransformTimer
from lsq_ros.nodes.common.worker import Mailbox
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import trajectory_of
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

MAX_ROBOTS = 64  # Each robot adds topics, so a sender that invents names must not add them without end.
_MAX_NAME_LENGTH = 100  # Characters. DDS limits a topic's whole name to 255.
_MAX_QUEUED_POSES = 10_000  # Scan poses that wait for the worker: a long loop closure's worth, from every robot.


@dataclass(eq=False)
class Robot:
    """Threads share a robot, so a field is replaced and never changed in place."""

    pose: Publisher
    path: Publisher
    link: MapLink
    gnss: GnssReceiver
    odom_frame: str = ""
    base_frame: str = ""
    tracking: Tracking | None = None
    keyframe_stamp: int | None = None
    # At the newest scan, while the robot is located.
    T_map_base: Floats | None = None
    # The newest keyframe's key and T_map_odom.
    located: tuple[int, Floats] | None = None
    # A recent keyframe's T_map_base, and its 6×6 covariance in its own frame.
    uncertainty: tuple[Floats, Floats] | None = None


class Robots:
    """Publishes poses and tf in the executor, from the worker's last result, so a long update does not stall them."""

    def __init__(self, node: ManagedNode, wake: Callable[[], None]) -> None:
        self._node = node
        self._wake = wake
        self.by_name: dict[str, Robot] = {}
        self.mounts = TransformBuffer()  # What /tf_static holds. Only the worker uses it.
        self._tf = node.publisher(TFMessage, "/tf", qos.reliable(100))
        self._odometry: Mailbox[tuple[str, int, Floats]] = Mailbox(_MAX_QUEUED_POSES)
        self._initial_poses: Mailbox[tuple[str, PoseWithCovarianceStamped]] = Mailbox(MAX_ROBOTS)

    def subscribe(self) -> None:
        self._node.subscribe(Tracking, "~/tracking", self._on_tracking, qos.reliable(100))
        # Publishers are made as robots appear, but must outlast the workers that use them.
        self._scope = self._node.scope.enter_context(ExitStack())
        self._robot(self._node.robot_name)
        self._node.scope.callback(self.by_name.clear)
        TransformTimer(self._node, self._repeat_transforms)

    def base_frame(self, name: str) -> str:
        robot = self.by_name.get(name)
        return (robot.base_frame if robot else "") or self._node.config.input.base_frame

    def poses(self) -> dict[str, Floats]:
        """The 4×4 T_map_base of each located robot, at its newest scan."""
        return {name: pose for name, robot in list(self.by_name.items()) if (pose := robot.T_map_base) is not None}

    def register(self, message: Keyframe | Tracking) -> Robot | None:
        """Records the frames of the robot that sent a message, and creates its topics if it is new."""
        if robot := self._robot(message.robot):
            robot.odom_frame = frame_name(message.header.frame_id)
            robot.base_frame = message.child_frame_id
            robot.link.note_stamp(stamp_of(message))
            if isinstance(message, Keyframe):
                robot.keyframe_stamp = stamp_of(message)
        return robot

    def apply(self, backend: Backend) -> None:
        """In the worker: gives the back-end the odometry and the initial poses that have come."""
        for name, stamp, T_odom_base in self._odometry.take():
            backend.add_odometry(name, stamp, T_odom_base)
        for name, message in self._initial_poses.take():
            try:
                backend.set_initial_pose(name, *self._initial_pose(name, message))
                log.info("Took the initial pose%s.", f" of {name}" if name else "")
            except InputError as error:
                log.warning("The initial pose is refused: %s", error)

    def apply_gnss(self, backend: Backend) -> None:
        """In the worker: gives the back-end the fixes of each robot whose base frame is known by now."""
        for robot in list(self.by_name.values()):
            if robot.base_frame:
                robot.gnss.apply(backend, self.mounts, robot.base_frame)

    def locate(self, backend: Backend) -> None:
        """In the worker: takes each robot's map → odom from the back-end."""
        for name, robot in list(self.by_name.items()):
            key = backend.latest(name)
            T_map_odom = backend.T_map_odom(name)
            before = robot.located
            located = None if key is None or T_map_odom is None else (key, T_map_odom)
            robot.located = located
            if located and (before is None or before[0] != key or not np.array_equal(before[1], located[1])):
                if robot.tracking is None and robot.keyframe_stamp is not None:  # A front-end that sends no Tracking.
                    self._broadcast(robot, robot.keyframe_stamp, located[1])
                elif robot.tracking is not None and before is None:
                    self._publish(robot, robot.tracking)

    def _robot(self, name: str) -> Robot | None:
        if name not in self.by_name:
            if len(self.by_name) >= MAX_ROBOTS or len(name) > _MAX_NAME_LENGTH:
                log.warning("The robot %.100r gets no topics: at most %d do, with short names.", name, MAX_ROBOTS)
                return None
            words = [
                re.sub(r"^(?=\d)", "robot_", re.sub(r"[\W_]+", "_", word, flags=re.ASCII)) for word in name.split("/")
            ]
            namespace = "".join(f"/{word}" for word in words if word)
            node = self._node
            hear = partial(self._on_initial_pose, name)
            node.subscribe(PoseWithCovarianceStamped, f"{namespace}/initialpose", hear, qos.best_effort(5))
            self.by_name[name] = Robot(
                node.publisher(PoseWithCovarianceStamped, f"{namespace}/pose", qos.reliable(10), self._scope),
                node.publisher(Path, f"{namespace}/path", qos.latched(), self._scope),
                MapLink(node, self._tf),
                GnssReceiver(node, name, namespace),
            )
        return self.by_name[name]

    def _on_initial_pose(self, name: str, message: PoseWithCovarianceStamped) -> None:
        self._initial_poses.put((name, message))
        self._wake()

    def _initial_pose(self, name: str, message: PoseWithCovarianceStamped) -> tuple[Floats, Floats | None]:
        map_frame = self._node.config.ros.map_frame
        if (frame := frame_name(message.header.frame_id)) not in ("", map_frame):
            raise InputError(f"it is in the frame {frame}. Give it in {map_frame}, RViz's fixed frame.")
        T_map_base = matrix_of(pose_of(message.pose.pose))
        if T_map_base[2, 3] == 0:  # RViz's tool points at the floor.
            T_map_base[2, 3] = base_height(self.mounts, self.base_frame(name), 0)
        covariance = message.pose.covariance.reshape(6, 6)
        return T_map_base, rotated_covariance(covariance, T_map_base[:3, :3].T) if covariance.any() else None

    def _on_tracking(self, message: Tracking) -> None:
        if message.status == Tracking.STATUS_REFUSED or not (robot := self.register(message)):
            return
        try:
            self._publish(robot, message)
            self._odometry.put((message.robot, stamp_of(message), matrix_of(pose_of(message.pose))))
            robot.tracking = message
        except InputError as error:
            log.warning("A Tracking message is refused: %s", error)

    def _publish(self, robot: Robot, message: Tracking) -> None:
        T_odom_base = matrix_of(pose_of(message.pose))
        T_broadcast_base = matrix_of(pose_of(message.external_pose)) if message.has_external_pose else T_odom_base
        located = robot.located
        uncertainty = robot.uncertainty
        stamp = stamp_of(message)
        if located is None or trajectory_of(located[0]) != trajectory_of(message.reference_key):
            robot.T_map_base = None
            self._broadcast(robot, stamp, None)
            return
        T_map_base = located[1] @ T_odom_base
        robot.T_map_base = T_map_base
        self._broadcast(robot, stamp, T_map_base @ np.linalg.inv(T_broadcast_base))
        if uncertainty is not None and robot.pose.get_subscription_count():
            adjoint = se3.adjoint(se3.from_matrix(np.linalg.solve(T_map_base, uncertainty[0])))
            covariance = adjoint @ uncertainty[1] @ adjoint.T + message.covariance.reshape(6, 6)
            header = to_header(stamp, self._node.config.ros.map_frame)
            pose = to_pose_with_covariance(T_map_base, covariance)
            robot.pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))

    def _broadcast(self, robot: Robot, stamp: int, T_map_odom: Floats | None) -> None:
        ros = self._node.config.ros
        if not ros.publish_map_tf or robot.odom_frame in ("", ros.map_frame):
            T_map_odom = None
        elif next(other for other in list(self.by_name.values()) if other.odom_frame == robot.odom_frame) is not robot:
            log.warning("Two robots use the frame %s, so one is not in tf. Give each its odom_frame.", robot.odom_frame)
            T_map_odom = None
        robot.link.update(stamp, robot.odom_frame, T_map_odom)

    def _repeat_transforms(self, now: int) -> None:
        for robot in list(self.by_name.values()):
            robot.link.repeat(now)
