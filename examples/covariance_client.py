#!/usr/bin/env python3
"""Asks a running back-end how sure it is of its newest keyframe, and compares that with the nearest obstacle.

python3 examples/covariance_client.py [--ros-args -r __ns:=/robot]
"""

import sys

import numpy as np
import rclpy
from lsq_ros.srv import GetCovariance
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py import point_cloud2
from tf_transformations import euler_from_quaternion


def main():
    rclpy.init()
    node = rclpy.create_node("covariance_client")
    client = node.create_client(GetCovariance, "lsq_backend/get_covariance")
    if not client.wait_for_service(timeout_sec=30.0):
        sys.exit("No back-end is running.")

    # No keys: the newest keyframe. FRAME_PARENT: along the map's axes.
    request = GetCovariance.Request(frame=GetCovariance.Request.FRAME_PARENT)
    future = client.call_async(request)
    rclpy.spin_until_future_complete(node, future)
    reply = future.result()
    if reply.status != GetCovariance.Response.STATUS_OK:
        sys.exit(reply.message)

    block = reply.blocks[0]
    at = block.estimates[0].position
    q = block.estimates[0].orientation
    heading = euler_from_quaternion([q.x, q.y, q.z, q.w])[2]
    print(
        f"keyframe {block.keys[0]} is at x {at.x:.3f}, y {at.y:.3f}, heading {heading:.3f} in {reply.header.frame_id}"
    )
    covariance = np.reshape(block.covariance, (len(block.order), -1))
    for axis, variance in zip(block.order, covariance.diagonal(), strict=True):
        print(f"  sigma {axis}: {np.sqrt(variance):.4f}")

    clouds = []
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_subscription(PointCloud2, "lsq_backend/point_map", clouds.append, latched)
    while not clouds:
        rclpy.spin_once(node)
    points = point_cloud2.read_points_numpy(clouds[0], field_names=("x", "y"))
    nearest = np.linalg.norm(points - [at.x, at.y], axis=1).min(initial=np.inf)
    doubt = 3 * np.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[-1])
    print(f"the nearest of {len(points)} map points is {nearest:.2f} m away; three sigma is {doubt:.2f} m")
    rclpy.shutdown()


if __name__ == "__main__":
    main()
