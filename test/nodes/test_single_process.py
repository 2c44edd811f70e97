"""Both nodes in one process: what is handed over arrives once, whatever happens to either node."""

import sys
from contextlib import closing
from functools import partial

import pytest
from nav_msgs.srv import GetMap
from node_bench import ForeignFrontend
from rcl_interfaces.msg import Log
from std_srvs.srv import Trigger

from lsq_ros import msg
from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import drifting_keyframes, hall, simulate
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.tools.demo import finish_frontend, settle
from lsq_ros.nodes.tools.peer import NodeProcess
from lsq_ros.nodes.tools.simulator import SimulatedRobot
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import index_of, trajectory_of

LASER = {"ros__sensor": "laser2d", "ros__reliability": "reliable", "frontend__keyframe_distance": 0.15}

# Runs the nodes as usual, and says whenever rclpy is given a keyframe to serialise.
SPY = """
import runpy, sys
import rclpy.publisher, rclpy.serialization

def watched(function, position):
    def call(*arguments):
        if type(arguments[position]).__name__ == "Keyframe":
            print("serialised a keyframe", flush=True)
        return function(*arguments)
    return call

rclpy.publisher.Publisher.publish = watched(rclpy.publisher.Publisher.publish, 1)
rclpy.serialization.serialize_message = watched(rclpy.serialization.serialize_message, 0)
sys.argv = sys.argv[3:]
runpy.run_module(sys.argv[0], run_name="__main__")
"""


class Drive:
    def __init__(self, bench):
        self.bench = bench
        self.robot = SimulatedRobot(bench.node, simulate("laser2d", hall(), skip=2.0, seconds=12.0))
        self.robot.publish_mount()
        self.reports = bench.listen(msg.Tracking, "lsq_frontend/tracking")

    def on(self, scans):
        self.bench.wait_for(self.robot.has_subscribers, "the front-end")
        self.bench.await_reliability("/scan", qos.reliable(1))
        self.bench.wait(0.3)
        end = len(self.reports) + scans
        for index in range(len(self.reports), end):
            self.robot.publish(index)
        self.bench.wait_for(lambda: len(self.reports) == end, "odometry")

    @property
    def keys(self):
        """Of the keyframes that the front-end has made."""
        return {report.reference_key for report in self.reports}


def held_keys(bench, count):
    return {variable.key for variable in bench.graph(keyframes=count).variables}


def test_keyframes_are_serialised_only_for_a_listener_and_other_robots_still_deliver(bench, monkeypatch):
    monkeypatch.setattr("node_bench.NodeProcess", partial(NodeProcess, wrapper=[sys.executable, "-c", SPY]))
    logged = bench.collect(Log, "/rosout", qos.latched(1000))
    bench.start("slam", **LASER)
    drive = Drive(bench)
    drive.on(20)
    early = drive.keys
    assert len(early) > 3 and held_keys(bench, len(early)) == early
    assert "serialised" not in bench.log("slam")

    heard = bench.listen(msg.Keyframe, "lsq_backend/keyframes")
    drive.on(20)
    assert held_keys(bench, len(drive.keys)) == drive.keys
    bench.wait_for(lambda: {each.key for each in heard} == drive.keys - early, "the later keyframes")
    assert len(heard) == bench.log("slam").count("serialised") and all(each.points.width for each in heard)

    records = list(drifting_keyframes(simulate("laser2d", hall(), seconds=5.0), spacing=0.5, drift=0.0))
    ForeignFrontend(bench).send(records)
    everything = drive.keys | {keyframe.key for keyframe, _ in records}
    assert held_keys(bench, len(everything)) == everything
    assert bench.diagnosed("backend", bool)["duplicates"] == "0"
    assert bench.diagnosed("frontend", lambda status: status["unacknowledged"] == "0")["resent"] == "0"

    # Each node has its own parameters, and its own name in the log.
    assert bench.set("frontend", "frontend.kernel", "huber").successful
    assert bench.set("backend", "solver.kernel", "huber").successful
    assert not bench.set("frontend", "solver.kernel", "huber").successful
    assert "Launch again" in bench.set("backend", "ros.single_process", True).reason
    assert sorted(each.name for each in logged if each.msg == "Active.") == ["lsq_backend", "lsq_frontend"]


@pytest.mark.parametrize("on_disk", [False, True])
def test_nothing_is_lost_or_doubled_through_transitions_and_a_stop(bench, on_disk):
    outbox = str(bench.folder / "outbox") if on_disk else ""
    process = bench.start("slam", **LASER, ros__store="site", ros__outbox_file=outbox, backend__prune=False)
    drive = Drive(bench)
    drive.on(10)
    assert bench.transition("backend", "deactivate")
    drive.on(10)
    finish_frontend(bench)  # Its resend buffer ends with keyframes that the back-end lacks.
    assert bench.transition("backend", "cleanup", "configure", "activate")
    assert held_keys(bench, len(drive.keys)) >= drive.keys
    assert bench.transition("frontend", "configure", "activate")
    drive.on(10)
    settle(bench)
    status = bench.diagnosed("backend", bool)
    assert (status["duplicates"], status["lost"], status["refused"]) == ("0", "0", "0")
    drive.on(30)
    assert bench.stop(process) == 0 and "Traceback" not in bench.log("slam")

    with closing(Backend(load_config(sensor="laser2d"), bench.maps / "site.lsq")) as stored:
        keys, stamps, _ = stored.poses()
        steps = [each for each in stored.constraints() if each.kind == "odometry"]
    assert set(keys.tolist()) >= drive.keys and stamps.max() == drive.robot.simulation.stamps[59]
    trajectories = {trajectory_of(key) for key in keys.tolist()}
    assert len(trajectories) == 2 and len(steps) == len(keys) - 2
    for trajectory in trajectories:
        indices = sorted(index_of(key) for key in keys.tolist() if trajectory_of(key) == trajectory)
        assert indices == list(range(len(indices)))


def test_a_backend_without_a_store_is_refilled_with_the_points_that_a_pause_left_out(bench):
    bench.start("slam", **LASER)
    assert bench.call(Trigger, "lsq_backend/pause").success
    drive = Drive(bench)
    drive.on(15)
    assert held_keys(bench, len(drive.keys)) == drive.keys
    assert 100 not in bench.call(GetMap, "lsq_backend/dynamic_map").map.data
    assert bench.transition("backend", "deactivate", "cleanup", "configure", "activate")
    assert held_keys(bench, len(drive.keys)) == drive.keys
    assert 100 in bench.call(GetMap, "lsq_backend/dynamic_map").map.data


def test_what_a_store_holds_is_neither_kept_in_memory_nor_missed_by_the_next_store(bench):
    bench.start("slam", **LASER, ros__store="first")
    offers = bench.listen(msg.OfferArray, "lsq_backend/offers")
    drive = Drive(bench)
    drive.on(15)
    early = drive.keys
    bench.wait_for(lambda: offers and any(x.first == x.end == len(early) for x in offers[-1].offers), "an empty buffer")
    assert bench.transition("backend", "deactivate", "cleanup") and bench.set("backend", "ros.store", "next").successful
    assert bench.transition("backend", "configure", "activate")
    drive.on(15)
    assert held_keys(bench, len(drive.keys - early)) == drive.keys - early
    assert bench.diagnosed("backend", bool)["lost"] == "0"


def test_a_frontend_that_names_another_backend_sends_there(bench):
    bench.start("slam", **LASER, ros__backend="/server/lsq_backend")
    heard = bench.listen(msg.Keyframe, "/server/lsq_backend/keyframes")
    drive = Drive(bench)
    drive.on(15)
    bench.wait_for(lambda: {each.key for each in heard} == drive.keys, "the keyframes")
    assert not bench.graph().variables


def test_a_backend_that_cannot_start_ends_the_process(tmp_path):
    settings = {"ros.sensor": "laser2d", "ros.map_folder": str(tmp_path), "ros.store": "../outside"}
    with open(tmp_path / "log", "w") as log:
        assert NodeProcess("slam", settings, output=log).wait(900) == 2
    text = (tmp_path / "log").read_text()
    assert "[lsq_backend]: ../outside is outside" in text and "Traceback" not in text
