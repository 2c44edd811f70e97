import shlex

import bag_writer as ros
import numpy as np
import pytest
from bag_writer import START

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import simulate
from lsq_ros.io.clouds import write_ply
from lsq_ros.pipeline.replay import replay

POINTS = np.random.default_rng(0).uniform(-9, 9, (200, 3))


def clouds(frame="lidar", **fields):
    stamps = START + 10**8 * np.arange(5)
    return [("/points", stamp, ros.cloud(ros.xyz(POINTS) | fields, stamp, frame)) for stamp in stamps]


def test_a_complete_bag_lacks_nothing(lsq, tmp_path):
    beside = [
        ("/tf_static", START, ros.tf("base_link", "mast", np.eye(4))),
        ("/tf_static", START, ros.tf("mast", "lidar", np.eye(4))),
        ("/odom", START, ros.odometry(np.eye(4))),
        ("/imu", START, ros.imu([0.0, 0.0, 0.0], frame="mast")),
    ]
    bag = ros.write_bag(tmp_path / "b", clouds(time=np.linspace(-0.1, 0, 200)) + beside)
    found = lsq("inspect", bag, "--json").json
    assert found["missing"] == [] and len(found["topics"]) == 4
    assert (found["holds"]["points in a scan"], found["holds"]["scans a second"]) == (200, 10)
    assert found["uses"]["mount"] == "base_link → mast → lidar"
    assert found["uses"]["point times"] == "-100 to 0 ms after the stamp"
    assert found["commands"][-1] == (
        "ros2 launch lsq_ros slam.launch.py sensor:=lidar3d topic:=/points base_frame:=base_link "
        "odometry_topic:=/odom imu_topic:=/imu"
    )


def test_a_missing_tf_chain_and_time_field_are_named(lsq, tmp_path):
    text = lsq("inspect", ros.write_bag(tmp_path / "b", clouds())).out
    assert "no chain base_link → lidar" in text and "no times" in text and "base_frame:=lidar" in text


def test_a_bag_that_cannot_be_replayed_is_still_listed(lsq, tmp_path):
    bag = ros.write_bag(tmp_path / "b", [("/depth/image", START, ros.image(np.ones((4, 4), "u2"), "16UC1"))])
    found = lsq("inspect", bag, "--json").json
    assert "no CameraInfo" in found["missing"][0] and found["topics"][0]["messages"] == 1 and not found["commands"]


def test_names_stay_text_in_commands_and_on_the_terminal(lsq, tmp_path):
    frame = "a b; $(c) \x1b[2J"
    bag = ros.write_bag(tmp_path / "it's a bag", clouds(frame))
    replaying, launching, _ = map(shlex.split, lsq("inspect", bag, "--json").json["commands"])
    assert replaying[2] == str(bag) and f"base_frame:={frame}" in launching and "\x1b" not in lsq("inspect", bag).out


def test_a_graph(lsq, tmp_path):
    vertices = "".join(f"VERTEX_SE2 {key} {key} 0 0\n" for key in range(3))
    (tmp_path / "graph").write_text(f"{vertices}EDGE_SE2 0 1 3 0 0 1 0 0 1 0 1\nFIX 1\nCOLOUR 1 red\n")
    found = lsq("inspect", tmp_path / "graph", "--json").json
    assert found["holds"] == {
        "format": "g2o",
        "variables": {"SE2": 3},
        "factors": {"Between2": 1},
        "pieces": 2,
        "chi2": 4,
    }
    assert found["uses"]["anchor"] == "FIX 1" and len(found["missing"]) == 3 and "COLOUR" in found["missing"][2]


def test_the_files_of_a_run(lsq, tmp_path):
    run = replay(simulate("laser2d", seconds=3), load_config(sensor="laser2d"), tmp_path)
    store = lsq("inspect", tmp_path / "map.lsq", "--json").json
    assert store["holds"]["keyframes"] == {"laser2d": run.summary["keyframes"]}
    assert f"map_folder:={tmp_path.resolve()} store:=map.lsq" in store["commands"][-1]
    assert store["holds"]["constraints"]["odometry"] == run.summary["keyframes"] - 1
    assert lsq("inspect", tmp_path / "trajectory.tum", "--json").json["holds"] == {"poses": 30, "seconds": 2.9}
    (tmp_path / "cut.lsq").write_bytes((tmp_path / "map.lsq").read_bytes()[:9000])
    assert "truncated" in lsq("inspect", tmp_path / "cut.lsq").err


def test_a_cloud_and_its_folder(lsq, tmp_path):
    write_ply(POINTS, tmp_path / "0.ply")
    assert lsq("inspect", tmp_path / "0.ply", "--json").json["holds"]["points"] == 200
    assert "no times.txt" in lsq("inspect", tmp_path, "--json").json["uses"]["stamps"]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("bags/ros2_nav2_turtlebot.mcap", "bag"),
        ("laser2d/mit-csail.clf.bz2", "recording"),
        ("laser2d/aces.relations", "relations"),
        ("graphs/w100.graph", "graph"),
        ("graphs/problem-49-7776-pre.txt", "graph"),
        ("graphs/truth/manhattan3500_poses.txt", "trajectory"),
        ("depth/seven_scenes", "recording"),
    ],
)
def test_real_files_are_told_apart(name, kind, data, lsq):
    assert lsq("inspect", data / name, "--json").json["kind"] == kind
