"""Each launch file under the real `ros2 launch`, tuned with the real `ros2 param`."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress

import pytest
from ament_index_python.packages import get_package_share_directory
from nav_msgs.msg import OccupancyGrid, Odometry
from node_bench import COMPILING

from lsq_ros.config import load_config
from lsq_ros.nodes.common import qos

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("ros2"), reason="needs the ros2 command, which the ROS wheels lack"),
]


@contextmanager
def launched(bench, file, nodes, *arguments, processes=None):
    """Waits until the nodes are active; at the end, interrupts them as a terminal does and checks that all end well."""
    log = bench.folder / "launch.log"
    with open(log, "w") as output:
        target = ["lsq_ros", f"{file}.launch.py"] if isinstance(file, str) else [file]
        command = ["ros2", "launch", *target, *arguments]
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
    bench.watched.append(process)
    try:
        bench.wait_for(
            lambda: log.read_text().count("Active.") == nodes or "died" in log.read_text(), "them", COMPILING
        )
        assert "died" not in log.read_text()
        yield
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 0
        assert "Traceback" not in log.read_text() and log.read_text().count("finished cleanly") >= (processes or nodes)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        bench.watched.remove(process)
        print(log.read_text())


def param(verb, *arguments):
    command = ["ros2", "param", verb, "--no-daemon", "--spin-time", "3", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    return done.stdout + (done.stderr if verb == "set" else "")


def test_slam_is_tuned_live_and_its_dump_loads_in_launch_and_replay(bench):
    dump = bench.folder / "tuned parameters.yaml"
    arguments = ("sensor:=laser2d", "topic:=front/scan", "base_frame:=1", "namespace:=robot", "use_sim_time:=true")
    with launched(bench, "slam", 2, *arguments, "preset:=embedded", processes=1):
        assert "lsq_slam" in (bench.folder / "launch.log").read_text()
        bench.wait_for(lambda: bench.node.count_subscribers("/robot/front/scan"), "the subscription")
        assert "successful" in param("set", "/robot/lsq_backend", "solver.kernel", "huber")
        assert "Did you mean dogleg" in param("set", "/robot/lsq_backend", "solver.algorithm", "doglg")
        assert "successful" in param("set", "/robot/lsq_frontend", "frontend.max_range", "12")
        dump.write_text(param("dump", "/robot/lsq_frontend") + param("dump", "/robot/lsq_backend"))
    config = load_config(dump)
    assert (config.solver.kernel, config.frontend.max_range, config.threads) == ("huber", 12.0, 1)
    assert (config.ros.sensor, config.input.base_frame) == ("laser2d", "1")
    with launched(bench, "slam", 2, f"params_file:={dump}", "single_process:=false"):
        assert "lsq_slam" not in (bench.folder / "launch.log").read_text()
        assert (bench.get("backend", "solver.kernel"), bench.get("frontend", "frontend.max_range")) == ("huber", 12.0)
        assert bench.get("frontend", "use_sim_time")


def test_the_frontend_alone(bench):
    with launched(bench, "frontend", 1, "sensor:=depth", "backend:=/server/lsq_backend", "publish_odom_tf:=false"):
        bench.wait_for(lambda: bench.node.count_publishers("/server/lsq_backend/keyframes"), "the sender")
        assert "successful" in param("set", "/lsq_frontend", "frontend.kernel", "huber")
        assert bench.get("frontend", "ros.publish_odom_tf") is False


def test_the_backend_alone(bench):
    with launched(bench, "backend", 1, "sensor:=laser2d", "mode:=localization", "map_frame:=world"):
        assert bench.covariance([]).header.frame_id == "world"
        assert "successful" in param("set", "/lsq_backend", "backend.mode", "mapping")


def test_the_demo(bench):
    maps = bench.collect(OccupancyGrid, "/sim/map", qos.latched())
    with launched(bench, "demo", 2, "sensor:=laser2d", "namespace:=sim", "single_process:=true", processes=1):
        assert "successful" in param("set", "/sim/lsq_backend", "map.resolution", "0.25")
        bench.wait_for(lambda: maps and maps[-1].info.resolution == 0.25 and 100 in maps[-1].data, "a coarser map")


def test_a_bag_replays_with_no_other_argument(bench, data):
    odometry = bench.collect(Odometry, "lsq_frontend/odometry")
    with launched(bench, "replay", 2, f"bag:={data / 'bags' / 'ros2_neato_drive_square'}", "rate:=3"):
        assert "successful" in param("set", "/lsq_frontend", "frontend.max_iterations", "20")
        assert bench.graph(keyframes=5).constraints and len(odometry) > 20


def test_a_replay_waits_for_the_backend(bench, data):
    odometry = bench.collect(Odometry, "lsq_frontend/odometry")
    bag = f"bag:={data / 'bags' / 'ros2_neato_drive_square'}"
    with launched(bench, "replay", 0, bag, "slam_autostart:=false"):
        assert bench.transition("frontend", "configure", "activate")
        bench.wait(4.0)
        assert not odometry
        assert bench.transition("backend", "configure", "activate")
        bench.wait_for(lambda: odometry, "the replay to begin")


def test_a_folder_of_depth_images_replays(bench, data):
    with launched(bench, "replay", 2, f"bag:={data / 'depth' / 'seven_scenes'}"):
        assert bench.get("frontend", "ros.sensor") == "depth"
        assert bench.graph(keyframes=3).constraints


def test_a_bad_argument_is_named_before_anything_starts():
    command = ["ros2", "launch", "lsq_ros", "slam.launch.py", "sensor:=laser"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode and "Did you mean laser2d?" in done.stdout and "process started" not in done.stdout


# Like nav2's bringup, it declares arguments of the same names as ours, and pushes its namespace.
BESIDE_NAV2 = """
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription, LogInfo
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import PushRosNamespace

def generate_launch_description():
    defaults = {{"params_file": {nav2!r}, "autostart": "true", "use_sim_time": "false", "namespace": "robot"}}
    nav2 = [DeclareLaunchArgument(name, default_value=value) for name, value in defaults.items()]
    arguments = {{"sensor": "laser2d", "namespaced_tf": "true"}}
    include = IncludeLaunchDescription({slam!r}, launch_arguments=arguments.items())
    ours = [PushRosNamespace("robot"), include]
    report = LogInfo(msg=["nav2 has ", *(part for name in defaults for part in (LaunchConfiguration(name), " "))])
    return LaunchDescription([*(ours + nav2 if {ours_first} else nav2 + ours), report])
"""


@pytest.mark.parametrize("ours_first", [True, False])
def test_arguments_do_not_collide_with_nav2s_in_either_order(bench, ours_first):
    nav2 = bench.folder / "nav2.yaml"
    nav2.write_text("amcl:\n  ros__parameters:\n    use_sim_time: true\n")
    slam = f"{get_package_share_directory('lsq_ros')}/launch/slam.launch.py"
    file = bench.folder / "robot.launch.py"
    file.write_text(BESIDE_NAV2.format(nav2=str(nav2), slam=slam, ours_first=ours_first))
    with launched(bench, file, 2):
        assert f"nav2 has {nav2} true false robot" in (bench.folder / "launch.log").read_text()
        bench.wait_for(lambda: bench.node.count_publishers("/robot/tf") == 2, "both nodes on the namespaced tf")
        assert bench.node.count_subscribers("/robot/scan") and not bench.node.count_publishers("/tf")


def test_slam_params_file_beats_the_arguments_that_nav2_shares(bench):
    ours = bench.folder / "ours.yaml"
    ours.write_text("ros:\n  autostart: true\n  map_frame: world\n")
    with launched(bench, "backend", 1, f"slam_params_file:={ours}", "params_file:=absent.yaml", "autostart:=false"):
        assert bench.get("backend", "ros.map_frame") == "world"
