"""Depth images, and known points with their pixels, over DDS."""

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from node_bench import apart, matrix
from sensor_msgs.msg import Image
from tf2_msgs.msg import TFMessage

from lsq_ros import msg
from lsq_ros.evaluation.simulator import DepthCamera, simulate
from lsq_ros.geometry import se3
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import packed, to_header, to_transform
from lsq_ros.nodes.tools.demo import drive
from lsq_ros.nodes.tools.sensor_messages import to_camera_info, to_depth_image
from lsq_ros.nodes.tools.simulator import SimulatedRobot


@pytest.mark.slow
def test_a_depth_camera_through_both_nodes(bench):
    simulation = simulate("depth", seconds=3.0)
    bench.start("frontend", "backend", ros__sensor="depth", ros__reliability="reliable")
    reports = bench.listen(msg.Tracking, "lsq_frontend/tracking")
    images = bench.publisher(Image, "depth/image_raw")
    image = to_depth_image(simulation.scan(0), "camera_optical")
    images.publish(image)
    image.encoding = "rgb8"
    images.publish(image)
    bench.wait_for(lambda: len(reports) == 2, "two refusals")
    assert "No CameraInfo" in reports[0].reason and "colour" in reports[1].reason

    scans = drive(bench, SimulatedRobot(bench.node, simulation))
    truth = np.linalg.solve(simulation.truth.poses[0], simulation.truth.poses[-1])
    assert len(scans) == simulation.count and apart(matrix(scans[-1].pose), truth) < 0.05
    assert bench.graph(keyframes=2, constraints=1).constraints


def test_known_points_and_their_pixels_give_the_pose_despite_outliers(bench, rng):
    device = DepthCamera()
    bench.start("frontend", ros__sensor="pixels", ros__backend="")
    odometry = bench.listen(Odometry, "lsq_frontend/odometry")
    reports = bench.listen(msg.Tracking, "lsq_frontend/tracking")
    mount = to_transform(0, "base_link", "camera", device.T_base_sensor)
    bench.publisher(TFMessage, "/tf_static", qos.latched()).publish(TFMessage(transforms=[mount]))
    matches = bench.publisher(msg.PixelCorrespondences, "pixels")
    bench.await_reliability("/pixels", qos.reliable(1))
    bench.wait(0.5)
    for index in range(5):
        T_odom_base = se3.to_matrix(se3.exp(np.array([3 + 0.1 * index, 1.0, 0.0, 0.0, 0.0, 0.7])))
        pixels = rng.uniform(0, (device.width, device.height), (200, 2))
        seen = device.camera.unproject(pixels, rng.uniform(1, 5, 200))
        points = se3.transform(se3.from_matrix(T_odom_base @ device.T_base_sensor), seen)
        pixels += rng.normal(0, 0.3, pixels.shape)
        pixels[:50] = rng.permutation(pixels[:50])
        header = to_header((index + 1) * 10**8, "camera")
        camera = to_camera_info(header, device.camera, device.height, device.width)
        message = msg.PixelCorrespondences(header=header, camera=camera, points=packed(points), pixels=packed(pixels))
        matches.publish(message)
        pose = bench.wait_for(lambda index=index: odometry[index:], "odometry")[0].pose.pose
        assert apart(matrix(pose), T_odom_base) < 0.01
    message.pixels = message.pixels[:-1]
    matches.publish(message)
    assert "x, y, z for each u, v" in bench.wait_for(lambda: reports[5:], "a refusal")[0].reason
