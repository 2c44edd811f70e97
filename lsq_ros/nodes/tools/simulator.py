"""A simulated robot's topics. As a program, `lsq_simulator`, it drives the demo in real time."""

import sys
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np
from rclpy.duration import Duration
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Imu, NavSatFix
from tf2_msgs.msg import TFMessage

from lsq_ros.evaluation.simulator import Laser, Simulation, simulate
from lsq_ros.geometry import se3_matrix
from lsq_ros.msg import LandmarkObservation
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_header, to_time, to_transform, to_vector
from lsq_ros.nodes.delivery.records import to_observation
from lsq_ros.nodes.frontend.scan_subscription import SENSOR_TOPICS
from lsq_ros.nodes.tools.peer import Peer
from lsq_ros.nodes.tools.sensor_messages import (
    to_camera_info,
    to_depth_image,
    to_laser_scan,
    to_nav_sat_fix,
    to_point_cloud,
)
from lsq_ros.slam.scans import DepthScan, LaserScan

_DELIVERY_SECONDS = 10  # Longer than any DDS waits to repeat its discovery.


class SimulatedRobot:
    """Publishes on the front-end's default topics. A `name` is put before its topics and frames."""

    def __init__(self, node: Node, simulation: Simulation, name: str = "") -> None:
        self.simulation = simulation
        self._name = name
        prefix = f"{name}/" if name else ""
        self.prefix = prefix
        kind, topic = SENSOR_TOPICS[simulation.sensor]
        self.scans = node.create_publisher(kind, prefix + topic, qos.reliable(200))
        self._mounts = node.create_publisher(TFMessage, "/tf_static", qos.latched())
        self._rates = deque(simulation.gyro_readings())
        self._observations = deque(simulation.observations())
        self._tags = deque(simulation.tag_detections())
        self._fixes = deque(simulation.gnss_fixes())
        companions = (
            (simulation.sensor == "depth", CameraInfo, prefix + "depth/camera_info"),
            (simulation.wheels or simulation.tags, TFMessage, "/tf"),
            (simulation.gnss, NavSatFix, prefix + "gps/fix"),
            (simulation.gyro, Imu, prefix + "imu"),
            (simulation.detector, LandmarkObservation, "lsq_backend/observations"),
        )
        self._companions = {
            kind: node.create_publisher(kind, topic, qos.reliable(1000))
            for present, kind, topic in companions
            if present
        }

    def has_subscribers(self) -> bool:
        """Whether its scans and their companions have subscribers."""
        needed = [publisher for kind, publisher in self._companions.items() if kind is not Imu]
        return all(publisher.get_subscription_count() for publisher in [self.scans, *needed])

    def await_tf_delivery(self) -> None:
        """Waits until /tf gets through. A subscriber may find its publisher seconds after it was itself found."""
        self._companions[TFMessage].publish(TFMessage())
        self._companions[TFMessage].wait_for_all_acked(Duration(seconds=_DELIVERY_SECONDS))

    def publish_mount(self) -> None:
        simulation = self.simulation
        mounts = {simulation.device.frame: simulation.T_base_sensor}
        if simulation.tags:
            mounts["tag_camera"] = simulation.tags.T_base_camera
        if simulation.gnss:
            mounts["gps"] = se3_matrix.translation(np.array(simulation.gnss.antenna))
        links = [to_transform(0, self.prefix + "base_link", self.prefix + name, T) for name, T in mounts.items()]
        self._mounts.publish(TFMessage(transforms=links))

    def publish_wheels(self, index: int) -> None:
        if (poses := self.simulation.wheel_odometry) is not None:
            frames = self.prefix + "odom", self.prefix + "base_link"
            link = to_transform(self.simulation.stamps[index], *frames, poses[index])
            self._companions[TFMessage].publish(TFMessage(transforms=[link]))

    def publish_scan(self, index: int) -> None:
        scan = self.simulation.scan(index)
        device = self.simulation.device
        frame = self.prefix + scan.frame
        if isinstance(scan, DepthScan):
            image = to_depth_image(scan, frame)
            self._companions[CameraInfo].publish(to_camera_info(image.header, scan.camera, image.height, image.width))
            self.scans.publish(image)
        elif isinstance(scan, LaserScan):
            assert isinstance(device, Laser)
            self.scans.publish(to_laser_scan(scan, frame, device))
        else:
            self.scans.publish(to_point_cloud(scan, frame))

    def publish(self, index: int) -> None:
        """The scan with this number, after everything that was measured before its sweep ended."""
        stamp = self.simulation.stamps[index]
        sweep_end = stamp + round(1e9 / self.simulation.device.rate)
        while self._rates and self._rates[0][0] <= sweep_end:
            when, rate = self._rates.popleft()
            header = to_header(when, self.prefix + "base_link")
            self._companions[Imu].publish(Imu(header=header, angular_velocity=to_vector(rate)))
        while self._observations and self._observations[0].stamp <= stamp:
            observation = replace(self._observations.popleft(), robot=self._name)
            self._companions[LandmarkObservation].publish(to_observation(observation))
        while self._tags and self._tags[0][0] <= stamp + 1e9 / self.simulation.device.rate:  # The end of the sweep.
            tag = self._tags.popleft()[1]
            frames = self.prefix + "tag_camera", f"{self.prefix}tag36h11:{tag.landmark_id}"
            self._companions[TFMessage].publish(
                TFMessage(transforms=[to_transform(tag.stamp, *frames, tag.measurement)])
            )
        while self._fixes and self._fixes[0].stamp <= stamp:
            self._companions[NavSatFix].publish(to_nav_sat_fix(self._fixes.popleft(), self.prefix + "gps"))
        self.publish_wheels(index)
        self.publish_scan(index)


def main() -> int:
    """Waits for a front-end, and then drives the usual route of the parameter `sensor`."""
    with suppress(KeyboardInterrupt), Peer("lsq_simulator", sys.argv) as peer:
        simulation = simulate(peer.node.declare_parameter("sensor", "lidar3d").value)
        robot = SimulatedRobot(peer.node, simulation)
        clock = peer.node.create_publisher(Clock, "/clock", 10)
        robot.publish_mount()
        peer.wait_for(robot.has_subscribers, "a front-end", float("inf"))
        started = time.monotonic()
        for index, stamp in enumerate(simulation.stamps):
            peer.wait(started + index / simulation.device.rate - time.monotonic())
            clock.publish(Clock(clock=to_time(stamp)))
            robot.publish(index)
        peer.wait(1.0)
        peer.node.get_logger().info("The drive is over.")
    return 0
