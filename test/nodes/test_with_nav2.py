"""The nodes against tf2's listener and nav2's own programs. Each test skips where ROS lacks its package."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from lifecycle_msgs.msg import State
from lsq_ros.srv import SaveMap
from nav_msgs.msg import OccupancyGrid
from nav_msgs.srv import GetMap
from node_bench import apart, matrix
from PIL import Image
from rclpy.time import Time
from std_srvs.srv import Trigger

from lsq_ros.evaluation.simulator import simulate
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.tools.demo import drive, settle
from lsq_ros.nodes.tools.simulator import SimulatedRobot

pytestmark = pytest.mark.slow

DRIVE = simulate("laser2d", seconds=8.0)


def program(package, name):
    try:
        return Path(get_package_prefix(package), "lib", package, name)
    except PackageNotFoundError:
        pytest.skip(f"needs the ROS package {package}")


def start(bench, command, *parameters):
    words = [word for parameter in parameters for word in ("-p", parameter)]
    process = bench.stack.enter_context(subprocess.Popen([*command, "--ros-args", *words]))
    bench.stack.callback(process.kill)
    return process


def map_the_drive(bench):
    bench.start("frontend", "backend", ros__sensor="laser2d", ros__reliability="reliable", ros__map_period=0.2)
    drive(bench, SimulatedRobot(bench.node, DRIVE))
    settle(bench)
    bench.wait(0.5)


def cells(grid):
    return np.reshape(grid.data, (grid.info.height, grid.info.width))


def test_tf2_resolves_the_robot_in_the_map_at_every_scan(bench):
    tf2_ros = pytest.importorskip("tf2_ros")
    buffer = tf2_ros.Buffer()
    listener = tf2_ros.TransformListener(buffer, bench.node)
    map_the_drive(bench)
    for stamp, truth in zip(
        DRIVE.stamps.tolist(), np.linalg.inv(DRIVE.truth.poses[0]) @ DRIVE.truth.poses, strict=True
    ):
        assert (
            apart(matrix(buffer.lookup_transform("map", "base_link", Time(nanoseconds=stamp)).transform), truth) < 0.05
        )
    listener.unregister()


def test_map_saver_saves_the_current_map_and_map_server_reads_ours(bench):
    saver = program("nav2_map_server", "map_saver_cli")
    map_the_drive(bench)
    subprocess.run([saver, "-f", bench.folder / "saved"], check=True, timeout=120)
    current = bench.call(GetMap, "lsq_backend/dynamic_map").map
    image = np.asarray(Image.open(bench.folder / "saved.pgm"))[::-1]
    np.testing.assert_array_equal(image, np.select([cells(current) == 100, cells(current) == 0], [0, 254], 205))
    origin = yaml.safe_load((bench.folder / "saved.yaml").read_text())["origin"]
    assert origin[0] == pytest.approx(current.info.origin.position.x, abs=0.05)

    assert bench.call(SaveMap, "lsq_backend/save_map", name="ours.yaml").success
    served = bench.collect(OccupancyGrid, "served", qos.latched())
    file = bench.maps / "ours.yaml"
    start(bench, [program("nav2_map_server", "map_server")], f"yaml_filename:={file}", "topic_name:=served")
    start(
        bench, [program("nav2_lifecycle_manager", "lifecycle_manager")], "node_names:=[map_server]", "autostart:=true"
    )
    grid = bench.wait_for(lambda: served, "map_server's map")[0]
    assert [grid.data.count(value) for value in (0, 100)] == [current.data.count(value) for value in (0, 100)]


def test_the_lifecycle_manager_keeps_a_bond_with_each_node_of_one_process(bench):
    manager = program("nav2_lifecycle_manager", "lifecycle_manager")
    bench.start("slam", ros__sensor="laser2d", ros__autostart=False)
    start(bench, [manager], "node_names:=[lsq_backend, lsq_frontend]", "autostart:=true")
    bench.wait_for(lambda: bench.state("frontend") == State.PRIMARY_STATE_ACTIVE, "the manager to start both", 600.0)
    bench.wait(6.0)  # Longer than its bond timeout.
    assert bench.call(Trigger, "lifecycle_manager/is_active").success
    assert bench.state("frontend") == bench.state("backend") == State.PRIMARY_STATE_ACTIVE


def test_the_lifecycle_manager_owns_both_nodes_and_notices_a_dead_one(bench):
    manager = program("nav2_lifecycle_manager", "lifecycle_manager")
    backend = bench.start("backend", "frontend", ros__sensor="laser2d", ros__autostart=False)
    start(bench, [manager], "node_names:=[lsq_backend, lsq_frontend]", "autostart:=true")

    def is_active():
        bench.wait(0.3)
        return bench.call(Trigger, "lifecycle_manager/is_active").success

    bench.wait_for(is_active, "the manager to bring both up", 600.0)
    bench.wait(6.0)  # Longer than its bond timeout.
    assert is_active() and bench.state("frontend") == State.PRIMARY_STATE_ACTIVE
    bench.watched.remove(backend)
    backend.kill()
    bench.wait_for(lambda: bench.state("frontend") != State.PRIMARY_STATE_ACTIVE, "the manager to stop the other")
