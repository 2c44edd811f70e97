"""`lsq replay` from the input to its files."""

import json
import re
import shutil
import signal

import bag_writer as ros
import numpy as np
import pytest
from drive_messages import laser_messages
from PIL import Image
from scipy.spatial import KDTree

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import DepthCamera, Laser, Lidar, Wheels, second_pass, simulate, twin_aisles
from lsq_ros.geometry import se2
from lsq_ros.io.clouds import read_cloud
from lsq_ros.io.graphs import read_graph
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import read_trajectory, write_tum
from lsq_ros.pipeline import outputs as replay_outputs
from lsq_ros.pipeline.replay import replay
from lsq_ros.slam.frontend import Frontend
from lsq_ros.support.errors import InputError

FILES = {"trajectory.tum", "odometry.tum", "graph.g2o", "map.lsq", "report.html", "summary.json"}
OFFICE = simulate("laser2d", seconds=6, wheels=Wheels())
CONFIG = load_config(sensor="laser2d")


def position_errors(folder, drive, origin=None):
    """With no alignment, so that a mirrored or misplaced trajectory shows."""
    found = read_trajectory(folder / "trajectory.tum")
    truth = np.linalg.inv((origin or drive).truth.poses[0]) @ drive.T_world_base(found.stamps)
    return np.linalg.norm((found.poses - truth)[:, :3, 3], axis=1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def office_bag(tmp_path_factory):
    return ros.write_bag(tmp_path_factory.mktemp("bags") / "office run", laser_messages(OFFICE), "mcap")


@pytest.fixture(scope="module")
def office_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("office")
    replay(OFFICE, CONFIG, folder)
    return folder


def test_a_bag_gives_every_file_and_a_pose_of_the_base_for_every_scan(office_bag, lsq, tmp_path):
    summary = lsq("replay", office_bag, "-o", tmp_path / "my run", "--truth", "/truth", "--json").json
    folder = tmp_path / "my run"
    assert set(contents(folder)) == FILES | {"map.pgm", "map.yaml"}
    assert summary == json.loads((folder / "summary.json").read_text())
    assert (summary["frames"], summary["dropped"], summary["interrupted"]) == (60, 0, False)
    assert summary["keyframes"] == len(read_graph(folder / "graph.g2o").keys()) > 3
    assert 0 < summary["frontend_ms"] * 60 / 1000 < summary["seconds"]
    assert summary["errors"]["ate"]["rmse"] < 0.02 and summary["nees"] > 0
    for name in ("trajectory.tum", "odometry.tum"):
        assert read_trajectory(folder / name).stamps.tolist() == OFFICE.stamps.tolist()
    assert position_errors(folder, OFFICE).max() < 0.05


def test_a_replay_repeats_exactly(office_run, tmp_path):
    replay(OFFICE, CONFIG, tmp_path)
    assert all(contents(tmp_path)[name] == contents(office_run)[name] for name in ("trajectory.tum", "graph.g2o"))


@pytest.mark.parametrize(("roll", "yaw", "clockwise"), [(180, 0, False), (0, 180, False), (180, 90, True)])
def test_no_mount_or_direction_of_sweep_mirrors_the_map(roll, yaw, clockwise, tmp_path):
    drive = simulate("laser2d", seconds=4, device=Laser(mount=(0.15, 0.1, 0.3, roll, 0, yaw), sweep=0.0))
    bag = ros.write_bag(tmp_path / "bag", laser_messages(drive, clockwise), "ros1")
    run = replay(open_source(bag, CONFIG), CONFIG, tmp_path / "run")
    assert position_errors(tmp_path / "run", drive).max() < 0.05
    world = run.map_points @ drive.truth.poses[0, :3, :3].T + drive.truth.poses[0, :3, 3]
    true = np.concatenate([drive.true_points(index) for index in range(0, drive.count, 2)])
    assert np.quantile(KDTree(true[:, :2]).query(world[:, :2])[0], 0.9) < 0.06


def test_bad_scans_between_good_ones_are_refused_with_their_reason(lsq, tmp_path):
    drive = simulate("lidar3d", seconds=1.6, device=Lidar(columns=360))
    messages = [("/tf_static", drive.start, ros.tf("base_link", "lidar", drive.T_base_sensor))]
    for index, stamp in enumerate(drive.stamps):
        scan = drive.scan(index)
        kept = slice({5: 0, 7: 1, 9: 5}.get(index))
        message = ros.cloud(ros.xyz(scan.points[kept]) | {"t": (scan.times[kept] * 1e9).astype("u4")}, stamp)
        message.data = message.data[: 99 if index == 11 else None]
        messages.append(("/points", stamp, message))
    outcome = lsq("replay", ros.write_bag(tmp_path / "bag", messages), "-o", tmp_path / "run", "--json")
    assert (outcome.json["frames"], outcome.json["dropped"], outcome.json["pieces"]) == (15, 4, 1)
    assert "has 99 bytes" in outcome.err and sum(outcome.json["drop_reasons"].values()) == 4
    assert position_errors(tmp_path / "run", drive)[-3:].max() < 0.1
    assert len(read_cloud(tmp_path / "run" / "map.ply")) > 1000


def test_a_folder_of_depth_images(lsq, tmp_path):
    drive = simulate("depth", seconds=1, device=DepthCamera(width=160, height=120))
    for index in range(drive.count):
        Image.fromarray(np.round(drive.scan(index).depth * 5000).astype("u2")).save(tmp_path / f"{index}.png")
    (tmp_path / "depth.txt").write_text("".join(f"{index / 15} {index}.png\n" for index in range(drive.count)))
    np.savetxt(tmp_path / "poses.txt", (drive.truth.poses @ drive.T_base_sensor)[:, :3].reshape(-1, 12))
    camera = "{fx} {fy} {cx} {cy}".format(**vars(drive.device.camera))
    options = "--intrinsics", camera, "--depth-scale", 5000, "--truth", tmp_path / "poses.txt", "--json"
    summary = lsq("replay", tmp_path, "-o", tmp_path / "run", *options).json
    assert (summary["sensor"], summary["frames"]) == ("depth", 15) and summary["errors"]["ate"]["rmse"] < 0.02


def test_a_looped_bag_starts_a_new_trajectory(lsq, tmp_path):
    once = laser_messages(simulate("laser2d", seconds=4, wheels=Wheels()))
    twice = once + [(topic, time + 4 * 10**9, message) for topic, time, message in once]
    summary = lsq(
        "replay", ros.write_bag(tmp_path / "bag", twice), "-o", tmp_path, "--set", "loop.enabled=no", "--json"
    ).json
    assert (summary["frames"], summary["clock_jumps"], summary["pieces"], summary["dropped"]) == (80, 1, 2, 0)


def test_continuing_a_map_joins_the_second_pass_to_it(office_run, tmp_path):
    before = contents(office_run)
    again = second_pass(OFFICE)
    run = replay(again, CONFIG, tmp_path, map_file=office_run / "map.lsq")
    assert run.summary["pieces"] == 1 and run.summary["loops"] > 0 and len(run.keyframes) > run.summary["keyframes"]
    assert position_errors(tmp_path, again, OFFICE).max() < 0.08 and contents(office_run) == before


@pytest.mark.parametrize("hint", [[], ["--initial-pose", "0.1 0.3 0.05"]])
def test_localising_adds_nothing_to_the_map(hint, office_run, lsq, tmp_path):
    before = contents(office_run)
    again = second_pass(OFFICE)
    bag = ros.write_bag(tmp_path / "bag", laser_messages(again))
    summary = lsq(
        "replay", bag, "-o", tmp_path / "run", "--map", office_run / "map.lsq", "--localize", *hint, "--json"
    ).json
    assert summary["localized_keyframes"] > summary["keyframes"] / 2
    assert position_errors(tmp_path / "run", again, OFFICE).max() < 0.08 and contents(office_run) == before
    assert len(read_graph(tmp_path / "run" / "graph.g2o").keys()) == len(read_graph(office_run / "graph.g2o").keys())


@pytest.mark.slow
def test_localising_in_a_grid_writes_no_map_over_it(office_run, lsq, tmp_path):
    for name in ("map.yaml", "map.pgm"):
        (tmp_path / name).write_bytes((office_run / name).read_bytes() + b"\n")
    before = contents(tmp_path)
    again = second_pass(OFFICE)
    arguments = "replay", ros.write_bag(tmp_path / "bag", laser_messages(again)), "-o", tmp_path
    refused = lsq(*arguments, "--map", tmp_path / "map.yaml")
    assert refused.code == 2 and "--localize" in refused.err
    summary = lsq(*arguments, "--map", tmp_path / "map.yaml", "--localize", "--json").json
    assert summary["sound"] and summary["localized_keyframes"] > summary["keyframes"] / 2
    assert position_errors(tmp_path, again, OFFICE).max() < 0.08
    assert all((tmp_path / name).read_bytes() == data for name, data in before.items())
    assert not (tmp_path / "map.lsq").exists()


def test_localising_in_a_map_of_another_place_says_so(office_run, tmp_path):
    elsewhere = simulate("laser2d", twin_aisles(), seconds=3)
    with pytest.raises(InputError, match="not found in the map"):
        replay(
            elsewhere, CONFIG.with_values({"backend.mode": "localization"}), tmp_path, map_file=office_run / "map.lsq"
        )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_keeps_what_is_done(number, office_bag, lsq, tmp_path, monkeypatch):
    process = Frontend.process
    usual = signal.getsignal(number)

    def interrupted_at_scan_25(frontend, scan, *poses):
        if scan.stamp == OFFICE.stamps[24]:
            signal.raise_signal(number)
        return process(frontend, scan, *poses)

    monkeypatch.setattr(Frontend, "process", interrupted_at_scan_25)
    outcome = lsq("replay", office_bag, "-o", tmp_path, "--json")
    assert outcome.code == 130 and json.loads(outcome.out)["interrupted"] and signal.getsignal(number) is usual
    assert FILES < set(contents(tmp_path)) and position_errors(tmp_path, OFFICE).shape == (25,)


def test_a_full_disk_leaves_the_last_run_whole(office_run, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    shutil.copytree(office_run, tmp_path / "run")
    monkeypatch.setattr(replay_outputs, "write_report", full)
    with pytest.raises(OSError, match="No space"):
        replay(simulate("laser2d", seconds=1), CONFIG, tmp_path / "run")
    assert contents(tmp_path / "run") == contents(office_run)


def test_a_truth_of_another_time_costs_the_scores_and_not_the_run(office_bag, lsq, tmp_path):
    write_tum(second_pass(OFFICE).truth, tmp_path / "truth.tum")
    outcome = lsq("replay", office_bag, "-o", tmp_path, "--truth", tmp_path / "truth.tum", "--json")
    assert outcome.json["errors"] is None and "share no time" in outcome.err


def test_relations_as_truth(office_bag, lsq, tmp_path):
    poses = se2.from_matrix(OFFICE.truth.poses)
    seconds = OFFICE.stamps / 1e9
    x, y, heading = se2.between(poses[:-20], poses[20:]).T
    np.savetxt(tmp_path / "truth", np.c_[seconds[:-20], seconds[20:], x, y, np.zeros((40, 3)), heading], "%.6f")
    found = lsq("replay", office_bag, "-o", tmp_path, "--truth", tmp_path / "truth", "--json").json["errors"][
        "relations"
    ]
    assert found["count"] == 40 and found["translation"]["mean"] < 0.02


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--topic", "/truth"], "is a nav_msgs/msg/Odometry"),
        (["--truth", "missing.tum"], "no file, no topic"),
        (["--localize"], "needs a map"),
        (["--map", "missing.lsq"], "does not exist"),
        (["--initial-pose", "1 2"], "x y heading"),
        (["--set", "frontend.min_range=50"], "No scan of office run could be used.*range"),
    ],
)
def test_bad_input_overwrites_nothing(options, reason, office_bag, lsq, tmp_path):
    (tmp_path / "trajectory.tum").write_text("mine")
    outcome = lsq("replay", office_bag, "-o", tmp_path, *options, "--json")
    assert (outcome.code, outcome.out) == (2, "") and re.search(f"error: .*{reason}", outcome.err)
    assert contents(tmp_path) == {"trajectory.tum": b"mine"}


def test_an_output_that_is_a_file_is_refused(office_bag, lsq, tmp_path):
    (tmp_path / "run").touch()
    assert "not a writable folder" in lsq("replay", office_bag, "-o", tmp_path / "run" / "a").err


def test_colour_on_the_depth_topic_is_named_as_the_cause(lsq, tmp_path):
    bag = ros.write_bag(tmp_path / "b", [("/depth/image", ros.START, ros.image(np.zeros((6, 8, 3), "u1"), "bgr8"))])
    outcome = lsq("replay", bag, "-o", tmp_path / "run", "--intrinsics", "9 9 4 3")
    assert outcome.code == 2 and re.search("error: .*'bgr8': a colour", outcome.err)


@pytest.mark.parametrize(
    ("name", "frames", "extent"),
    [
        ("ros2_neato_drive_square", 206, (1.0, 1.0)),
        ("ros1_hokuyo_scan_tools.bag", 360, None),
        ("ouster_os1_ros1profile.mcap", 2, None),
    ],
)
def test_real_bags_replay_with_no_options(name, frames, extent, data, lsq, tmp_path):
    summary = lsq("replay", data / "bags" / name, "-o", tmp_path, "--json").json
    assert [summary[key] for key in ("frames", "dropped", "lost", "pieces")] == [frames, 0, 0, 1]
    if extent:  # The robot was told to drive a square of one metre.
        positions = read_trajectory(tmp_path / "trajectory.tum").poses[:, :2, 3]
        np.testing.assert_allclose(np.ptp(positions, axis=0), extent, atol=0.25)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("ros2_nav2_turtlebot.mcap", "(?s)has no scans.*LaserScan.*/amcl_pose"),
        ("ros2_vlp16_packets", "(?s)raw lidar packets.*velodyne_msgs/msg/VelodyneScan"),
        ("ros1_format_v1.2.bag", "obsolete bag format V1.2.*rosbag fix"),
    ],
)
def test_real_bags_that_cannot_be_replayed_name_the_cause(name, reason, data, lsq, tmp_path):
    outcome = lsq("replay", data / "bags" / name, "-o", tmp_path / "run")
    assert outcome.code == 2 and re.search(reason, outcome.err) and not (tmp_path / "run").exists()
