"""Decoders of ROS messages. They only read attributes, so they take rclpy's messages and a bag's alike."""

from lsq_ros.io.messages.decoder import ScanDecoder
from lsq_ros.io.messages.depth import pinhole_of
from lsq_ros.io.messages.motion import feed_odometry, feed_transforms, gyro_of, imu_of, pose_of, stamp_of

__all__ = ["ScanDecoder", "feed_odometry", "feed_transforms", "gyro_of", "imu_of", "pinhole_of", "pose_of", "stamp_of"]
