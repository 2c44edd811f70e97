"""The two commands that speak ROS."""

import json
import subprocess
import sys

import numpy as np
import pytest
from node_bench import links
from rosgraph_msgs.msg import Clock
from tf2_msgs.msg import TFMessage

from lsq_ros import msg
from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import hall, simulate
from lsq_ros.io.trajectories import read_trajectory
from lsq_ros.nodes.tools.demo import run_demo


def play(bench, *arguments):
    command = [sys.executable, "-m", "lsq_ros.cli", "play", *arguments, "--json"]
    player = bench.stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    bench.stack.callback(player.kill)
    bench.wait_for(lambda: player.poll() is not None, "the end of the bag")
    return json.load(player.stdout)["published"]


@pytest.mark.slow
def test_an_old_ros_1_bag_is_tracked_without_simulated_time(bench, data):
    settings = {"ros__sensor": "laser2d", "ros__reliability": "reliable", "ros__queue_size": 10_000}
    bench.start("frontend", input__base_frame="", **settings)
    reports = bench.listen(msg.Tracking, "lsq_frontend/tracking")
    clock = bench.collect(Clock, "/clock")
    tf = bench.listen(TFMessage, "/tf")
    published = play(bench, data / "bags" / "ros1_hokuyo_scan_tools.bag", "--rate", "8", "--wait", "--clock")
    bench.wait_for(lambda: len(reports) == published["/scan"], "every scan's report")
    assert np.mean([report.status <= report.STATUS_DEGENERATE for report in reports]) > 0.99
    end = reports[-1].header.stamp.sec
    bench.wait_for(lambda: clock and abs(clock[-1].clock.sec - end) <= 1, "the clock to reach the last scan")
    assert links(tf, "odom")[-1].child_frame_id == "laser"


def test_play_refuses_a_bag_with_nothing_for_the_nodes(lsq, data):
    outcome = lsq("play", data / "bags" / "ros2_vlp16_packets")
    assert outcome.code == 2 and "packets" in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["", "embedded"])
def test_the_demo_closes_a_loop_and_fetches_a_covariance(tmp_path, preset):
    simulation = simulate("laser2d", hall())
    result = run_demo(simulation, load_config(preset=preset, sensor="laser2d"), tmp_path, lambda: None)
    assert result["loops"] > 0 and result["ate"] < 0.05 and result["covariance"]["x"][0] > 0
    assert len(read_trajectory(tmp_path / "trajectory.tum")) == simulation.count
    assert {"report.html", "map.lsq", "map.pgm", "graph.g2o", "summary.json"} <= {
        file.name for file in tmp_path.iterdir()
    }
