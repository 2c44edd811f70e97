"""A replay says whether its map looks sound, and where not."""

import json
from dataclasses import replace

import numpy as np
import pytest
from bag_writer import laser, odometry, tf, write_bag

from benchmarks.mixed_runs import mixed_run, outcome_of
from lsq_ros.config import load_config
from lsq_ros.evaluation.map_consistency import revisit_conflicts
from lsq_ros.evaluation.simulator import Faults, Laser, Simulation, Wheels, drifting_keyframes, hall, rooms, tunnel
from lsq_ros.pipeline.replay import replay
from lsq_ros.slam.maps.drawing import PosedKeyframes
from lsq_ros.slam.scans import ReadyScan

LASER = Laser(columns=360, max_range=4.0, field=360.0, sweep=0.0)


def bag_of(drive, path):
    messages = []
    for event in drive.measurements():
        if not isinstance(event, ReadyScan):
            messages.append(("/odom", event.stamp, odometry(event.T_wheel_base, event.stamp)))
            continue
        stamp = event.scan.stamp
        frame = event.scan.frame
        x, y = event.scan.points.T
        ranges = np.full(360, np.inf)
        ranges[np.round(np.degrees(np.arctan2(y, x)) + 180).astype(int) % 360] = np.hypot(x, y)
        messages.append((f"/{frame}/scan", stamp + 10**8, laser(ranges, -np.pi, np.radians(1), stamp, frame)))
        if stamp < drive.start + 10**8:
            messages.append(("/tf_static", drive.start, tf("base_link", frame, event.T_base_sensor)))
    return write_bag(path, messages)


def test_a_bare_passage_is_sound_with_wheels_and_in_doubt_without(tmp_path, open_page):
    drive = Simulation(tunnel(1, length=14.0), LASER, wheels=Wheels(rate=20.0))
    assert replay(drive, load_config(), tmp_path / "wheels").summary["sound"]
    summary = replay(replace(drive, wheels=None), load_config(), tmp_path).summary
    assert not summary["sound"] and summary == json.loads((tmp_path / "summary.json").read_text())
    doubt = max(summary["doubts"], key=lambda each: each["to"] - each["from"])
    assert doubt["cause"] == "weak" and 6 < doubt["position"][0] < 20
    assert doubt["message"].endswith("add wheels or an IMU if the robot has none.")

    page = open_page(tmp_path / "report.html")
    assert doubt["message"] in page.inner_text("#verdict.unsound")
    assert page.locator("#verdict").bounding_box()["y"] < page.locator("#map").bounding_box()["y"]
    page.wait_for_function("view.grid.image.complete && !view.frame")
    with_grid = page.evaluate("view.canvas.toDataURL()")
    page.click("#layers button:has-text('Grid')")
    page.wait_for_function("!view.frame")
    assert page.evaluate("view.canvas.toDataURL()") != with_grid


def test_a_wrong_mount_is_named_by_inspect_and_by_replay(tmp_path, lsq):
    drive = Simulation(rooms(), LASER, wheels=Wheels(rate=20.0), faults=Faults(mount_yaw=180.0), seconds=5)
    bag = bag_of(drive, tmp_path / "bag")
    (finding,) = lsq("inspect", bag, "--json").json["findings"]
    assert finding["cause"] == "mount" and abs(finding["value"]) == pytest.approx(180, abs=3)
    assert finding["message"] in lsq("inspect", bag).out
    printed = lsq("replay", bag, "-o", tmp_path / "run").out
    assert "The map is not to be trusted" in printed and printed.rstrip().endswith(finding["message"])


def test_both_lasers_of_a_bag_are_used(tmp_path, lsq):
    rear = replace(LASER, mount=(-0.3, 0.0, 0.3, 0.0, 0.0, 180.0))
    drive = Simulation(rooms(), LASER, seconds=3, second_device=rear, second_delay=0.04)
    summary = lsq("replay", bag_of(drive, tmp_path / "bag"), "-o", tmp_path / "run", "--json").json
    assert summary["frames"] == 60 and summary["sound"] and not summary["irregular_stamps"]


def test_an_unclosed_loop_shows_as_double_walls():
    drive = Simulation(hall(laps=2.0), Laser(columns=360))
    keyframes = [keyframe for keyframe, _ in drifting_keyframes(drive, spacing=1.0, drift=0.0)]
    points = {keyframe.key: keyframe.points for keyframe in keyframes}.__getitem__
    poses = drive.T_world_base(np.array([keyframe.stamp for keyframe in keyframes]))
    assert np.nanmax(revisit_conflicts(PosedKeyframes(keyframes, poses, points))) < 0.05
    poses[len(poses) // 2 :, :2, 3] += 0.7
    assert np.nanmedian(revisit_conflicts(PosedKeyframes(keyframes, poses, points))) > 0.15


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1006))
def test_no_mixed_run_is_wrong_in_silence(seed):
    assert outcome_of(mixed_run(seed)[0]).name != "wrong in silence"
