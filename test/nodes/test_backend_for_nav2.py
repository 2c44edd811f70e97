"""What nav2, and users of slam_toolbox, expect of the back-end. One process serves, configured anew for each test."""

import time
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from nav_msgs.msg import MapMetaData, OccupancyGrid
from nav_msgs.srv import GetMap
from node_bench import ForeignFrontend, apart, links, matrix, tracking_at
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from lsq_ros import msg
from lsq_ros.config import Config
from lsq_ros.evaluation.simulator import drifting_keyframes, second_pass, simulate
from lsq_ros.geometry import se2
from lsq_ros.io.maps import write_occupancy_grid
from lsq_ros.io.messages import stamp_of
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.tools.demo import settle
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import NO_POINTS, pose_key

DRIVE = simulate("laser2d", seconds=20.0)
RECORDS = list(drifting_keyframes(DRIVE, 0.7, 0.0))


@pytest.fixture(scope="module")
def process(shared_bench):
    shared_bench.maps.mkdir()
    with Backend(Config(), shared_bench.maps / "office.lsq") as backend:
        for keyframe, constraint in RECORDS:
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
        backend.finish()
        write_occupancy_grid(shared_bench.maps / "office.yaml", backend.occupancy_grid())
    return shared_bench.start("backend", ros__autostart=False, ros__map_period=0)


@pytest.fixture
def begin(shared_bench, process):
    """Starts the node anew with some parameters, and returns the bench."""
    bench = shared_bench
    before = {}

    def end():
        assert bench.transition("backend", "deactivate", "cleanup")
        bench.forget()

    def start(**parameters):
        if before:
            end()
        for name, value in ({"ros.store": ""} | {key.replace("__", "."): v for key, v in parameters.items()}).items():
            before.setdefault(name, bench.get("backend", name))
            assert bench.set("backend", name, value).successful
        assert bench.transition("backend", "configure", "activate")
        bench.tf = bench.listen(TFMessage, "/tf")
        bench.frontend = ForeignFrontend(bench)
        bench.tracking = bench.publisher(msg.Tracking, "lsq_backend/tracking")
        return bench

    yield start
    end()
    for name, value in before.items():
        assert bench.set("backend", name, value).successful
    assert "Traceback" not in bench.log("backend")


def send(bench, records, total):
    bench.frontend.send(records)
    bench.graph(total, total - 1)
    settle(bench)


def dynamic_map(bench):
    return bench.call(GetMap, "lsq_backend/dynamic_map").map


def first_latched(bench, kind, topic):
    """What map_saver does: it subscribes, and takes the first message."""
    messages = bench.collect(kind, topic, qos.latched())
    first = bench.wait_for(lambda: messages, topic)[0]
    bench.node.destroy_subscription(list(bench.node.subscriptions)[-1])
    return first


def located_at(bench, records):
    """T_map_base of the last of some keyframes, by tf."""
    last = records[-1][0]
    bench.frontend.send(records)
    settle(bench)
    bench.tracking.publish(tracking_at(last))
    settle(bench)
    corrections = links(bench.tf, "map")
    return matrix(corrections[-1].transform) @ last.T_odom_base if corrections else None


def restarted_at(index, trajectory):
    """A new front-end's first keyframe, with no points to recognise the place by, and its true pose."""
    keyframe = RECORDS[index][0]
    moved = replace(
        keyframe, key=pose_key(trajectory, 0), stamp=keyframe.stamp + 10**12, T_odom_base=np.eye(4), points=NO_POINTS
    )
    return [(moved, None)], keyframe.T_odom_base


def test_a_late_subscriber_gets_the_current_map_first(begin):
    bench = begin()
    send(bench, RECORDS[:3], 3)
    early = first_latched(bench, OccupancyGrid, "map")
    send(bench, RECORDS[3:], len(RECORDS))
    grid = first_latched(bench, OccupancyGrid, "map")
    assert grid.data != early.data and grid == dynamic_map(bench)
    assert first_latched(bench, MapMetaData, "map_metadata") == grid.info


def test_a_robot_finds_itself_in_a_map_server_grid(begin):
    bench = begin(ros__store="office.yaml", backend__mode="localization", ros__start_pose="unknown")
    assert 100 in first_latched(bench, OccupancyGrid, "map").data
    second = second_pass(DRIVE)
    records = list(islice(drifting_keyframes(second, 0.7, 0.02, 7), 8))
    truth = np.linalg.inv(DRIVE.truth.poses[0]) @ second.T_world_base(records[-1][0].stamp)
    assert apart(located_at(bench, records), truth) < 0.08
    assert not bench.set("backend", "backend.mode", "mapping").successful


def test_the_grid_surrounds_a_robot_that_only_looks_ahead(begin):
    bench = begin(ros__map_margin=3)
    keyframe = RECORDS[0][0]
    ahead = replace(keyframe, points=keyframe.points[keyframe.points[:, 0] > 1.0])
    send(bench, [(ahead, None)], 1)
    grid = dynamic_map(bench)
    assert -3.1 < grid.info.origin.position.x <= -3.0
    rows, columns = np.nonzero(np.reshape(grid.data, (grid.info.height, grid.info.width)) == 100)
    corner = grid.info.origin.position
    obstacles = (np.column_stack([columns, rows]) + 0.5) * grid.info.resolution + [corner.x, corner.y]
    assert np.linalg.norm(obstacles[:, None] - ahead.points[:, :2], axis=2).min(axis=1).max() < 0.04


def test_a_pause_keeps_the_map_as_it_is_and_the_graph_connected(begin):
    bench = begin(ros__map_margin=0.0)
    send(bench, RECORDS[:3], 3)
    before = dynamic_map(bench)
    assert bench.call(Trigger, "lsq_backend/pause").success
    send(bench, RECORDS[3:10], 10)
    bench.diagnosed("backend", lambda status: status["message"] == "paused")
    assert dynamic_map(bench).data.count(100) == before.data.count(100)
    assert bench.call(Trigger, "lsq_backend/resume").success
    send(bench, RECORDS[10:], len(RECORDS))
    assert dynamic_map(bench).data.count(100) > before.data.count(100)
    assert bench.diagnosed("backend", bool)["pieces"] == "1"


def test_map_to_odom_covers_the_first_scan_and_repeats_until_scans_stop(begin):
    bench = begin()
    keyframe = replace(RECORDS[0][0], stamp=time.time_ns())
    bench.tracking.publish(tracking_at(keyframe))
    send(bench, [(keyframe, None)], 1)
    bench.tracking.publish(tracking_at(keyframe))
    last = replace(keyframe, stamp=time.time_ns())
    bench.tracking.publish(tracking_at(last))
    bench.wait((last.stamp - keyframe.stamp) * 3e-9 + 1.5)
    stamps = [stamp_of(link) for link in links(bench.tf, "map")]
    assert stamps[0] == keyframe.stamp and stamps == sorted(set(stamps))
    assert sum(stamp > last.stamp + 0.5e9 for stamp in stamps) > 5
    assert stamps[-1] < time.time_ns() - 0.5e9


def test_a_start_pose_places_a_new_map(begin):
    bench = begin(ros__start_pose="4 -1 0.5")
    expected = se2.to_matrix(np.array([4.0, -1.0, 0.5]))
    np.testing.assert_allclose(located_at(bench, RECORDS[:1]), expected, atol=1e-6)


def test_localisation_starts_from_the_last_pose_of_the_map_and_then_of_the_last_run(begin):
    localise = {"ros__store": "office", "backend__mode": "localization"}
    stored = (begin().maps / "office.lsq").read_bytes()
    parked, truth = restarted_at(-1, 5)
    assert located_at(begin(**localise, ros__start_pose="unknown"), parked) is None
    assert apart(located_at(begin(**localise, ros__start_pose="last"), parked), truth) < 0.05

    parked, truth = restarted_at(8, 6)
    x, y, yaw = se2.from_matrix(truth)
    assert apart(located_at(begin(**localise, ros__start_pose=f"{x} {y} {yaw}"), parked), truth) < 0.05
    bench = begin(**localise, ros__start_pose="last")
    assert apart(located_at(bench, parked), truth) < 0.05
    assert (bench.maps / "office.lsq").read_bytes() == stored


def test_a_robot_that_was_moved_while_off_is_reported_and_found(begin):
    bench = begin(ros__store="office", backend__mode="localization")
    again = second_pass(DRIVE)
    records = list(islice(drifting_keyframes(again, 0.7, 0.01, trajectory=2), 4))
    assert located_at(bench, [(replace(records[0][0], points=NO_POINTS), None)]) is not None
    bench.diagnosed("backend", lambda status: "Not located" in status["message"])
    truth = np.linalg.solve(DRIVE.truth.poses[0], again.T_world_base(records[-1][0].stamp))
    assert apart(located_at(bench, records[1:]), truth) < 0.1
