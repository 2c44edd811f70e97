"""What a bag may hold also runs live: several echoes, compressed depth, and Livox's own message."""

import io
import os
import shutil
import subprocess
import sys

import bag_writer as ros
import numpy as np
import pytest
from drive_messages import laser_messages
from node_bench import apart, matrix
from PIL import Image

from lsq_ros import msg
from lsq_ros.evaluation.simulator import Lidar, simulate

LIVOX_BUILD = """
cmake_minimum_required(VERSION 3.16)
project(livox_ros_driver2)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)
rosidl_generate_interfaces(livox_ros_driver2 msg/CustomPoint.msg msg/CustomMsg.msg DEPENDENCIES std_msgs)
ament_package()
"""
LIVOX_MANIFEST = """<package format="3"><name>livox_ros_driver2</name><version>0.0.0</version>
<description>Its messages</description><maintainer email="test@example.com">test</maintainer><license>none</license>
<member_of_group>rosidl_interface_packages</member_of_group></package>"""


def final_error(bench, drive, messages, topic):
    """Plays the messages to a front-end, which is not told their type."""
    mount = ("/tf_static", drive.start, ros.tf("base_link", drive.device.frame, drive.T_base_sensor))
    bag = ros.write_bag(bench.folder / "bag", [mount, *messages], "mcap")
    bench.start("frontend", ros__sensor=drive.sensor, ros__reliability="reliable", ros__backend="", input__topic=topic)
    reports = bench.listen(msg.Tracking, "lsq_frontend/tracking")
    subprocess.run([sys.executable, "-m", "lsq_ros.cli", "play", bag, "--wait"], check=True, timeout=120)
    bench.wait_for(lambda: len(reports) == drive.count, "every scan's report")
    truth = np.linalg.solve(drive.truth.poses[0], drive.truth.poses[-1])
    assert apart(truth, np.eye(4)) > 0.5
    return apart(matrix(reports[-1].pose), truth)


def livox_messages(drive):
    scans = map(drive.scan, range(drive.count))
    return [
        ("/livox/lidar", scan.stamp, ros.livox(scan.points, (scan.times * 1e9).astype("u4"), scan.stamp, scan.frame))
        for scan in scans
    ]


@pytest.mark.slow
def test_several_echoes(bench):
    drive = simulate("laser2d", seconds=2.0)
    messages = []
    for _, stamp, scan in (entry for entry in laser_messages(drive) if entry[0] == "/scan"):
        echoes = [ros.make("sensor_msgs/LaserEcho", np.array([each, each + 1], "f4")) for each in scan.ranges]
        sweep = scan.angle_min, scan.angle_max, scan.angle_increment, scan.time_increment, 0.1, 0.05, 30.0
        messages.append(("/echoes", stamp, ros.make("sensor_msgs/MultiEchoLaserScan", scan.header, *sweep, echoes, [])))
    assert final_error(bench, drive, messages, "echoes") < 0.05


@pytest.mark.slow
def test_compressed_depth(bench):
    drive = simulate("depth", seconds=2.0)
    topic = "/depth/image_raw/compressedDepth"
    messages = []
    for scan in map(drive.scan, range(drive.count)):
        png = io.BytesIO()
        Image.fromarray(np.rint(scan.depth * 1000).astype("u2")).save(png, "PNG")
        data = np.frombuffer(bytes(12) + png.getvalue(), "u1")
        header = ros.header(scan.stamp, scan.frame)
        messages.append(("/depth/camera_info", scan.stamp, ros.camera_info(scan.camera, *scan.depth.shape, scan.stamp)))
        messages.append((topic, scan.stamp, ros.make("sensor_msgs/CompressedImage", header, "16UC1; png", data)))
    assert final_error(bench, drive, messages, topic) < 0.05


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake to build Livox's messages")
def test_livox_once_its_package_is_installed(bench, lsq, tmp_path, monkeypatch):
    drive = simulate("lidar3d", seconds=1.6, device=Lidar(columns=256))
    messages = livox_messages(drive)
    if (outcome := lsq("play", ros.write_bag(tmp_path / "early", messages[:1], "mcap"))).code:
        assert "whose package is not installed" in outcome.err

    source = tmp_path / "livox"
    (source / "msg").mkdir(parents=True)
    (source / "CMakeLists.txt").write_text(LIVOX_BUILD)
    (source / "package.xml").write_text(LIVOX_MANIFEST)
    for name in ("CustomPoint", "CustomMsg"):
        (source / f"msg/{name}.msg").write_text(ros.CUSTOM[f"livox_ros_driver2/msg/{name}"] + "\n")
    prefix = tmp_path / "install"
    options = [f"-DCMAKE_INSTALL_PREFIX={prefix}", f"-DPython3_EXECUTABLE={sys.executable}", "-DBUILD_TESTING=OFF"]
    subprocess.run(["cmake", "-S", source, "-B", tmp_path / "build", *options], check=True)
    subprocess.run(["cmake", "--build", tmp_path / "build", "--target", "install"], check=True)
    (package,) = prefix.glob("**/livox_ros_driver2/msg/__init__.py")
    for name, folder in (("PYTHONPATH", package.parents[2]), ("LD_LIBRARY_PATH", prefix / "lib")):
        monkeypatch.setenv(name, str(folder), prepend=os.pathsep)
    assert final_error(bench, drive, messages, "livox/lidar") < 0.1
