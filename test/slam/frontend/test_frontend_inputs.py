"""What the front-end makes of odd scans, mounts, stamps and odometry."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.odometry import scans_of, track
from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import Laser, Lidar, Wheels, simulate
from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.records import trajectory_of
from lsq_ros.slam.scans import DepthScan, ReadyScan

FIRST = 30
LAST = 54


@cache
def drive(sensor="lidar3d", device=None, wheels=None):
    """Scans at full speed, and the true poses from the first."""
    device = device or {"lidar3d": Lidar(columns=512), "laser2d": Laser()}[sensor]
    simulation = simulate(sensor, device=device, wheels=wheels, seconds=LAST / 10)
    truth = simulation.truth.poses[FIRST:]
    return tuple(scans_of(simulation, FIRST)), se3_matrix.inverse(truth[0]) @ truth


def changed(ready, **fields):
    return ready._replace(scan=replace(ready.scan, **fields))


def assert_follows(poses, truth, metres=0.04):
    assert np.linalg.norm(poses[:, :3, 3] - truth[:, :3, 3], axis=1).max() < metres


@pytest.mark.parametrize("shift", [0.0, 0.05, 0.1])
def test_the_pose_is_valid_at_a_stamp_anywhere_in_the_sweep(shift):
    simulation = simulate(device=Lidar(columns=512), seconds=LAST / 10)
    stamps = simulation.stamps[FIRST:] + round(shift * 1e9)
    scans = [changed(s, stamp=int(at), times=s.scan.times - shift) for s, at in zip(drive()[0], stamps, strict=True)]
    truth = simulation.T_world_base(stamps)
    assert_follows(track(scans).poses, se3_matrix.inverse(truth[0]) @ truth)


def test_equal_times_mean_no_deskewing():
    scans = drive()[0][:8]
    plain = track(changed(s, times=None) for s in scans).poses
    np.testing.assert_allclose(track(changed(s, times=0 * s.scan.times + 0.3) for s in scans).poses, plain)
    np.testing.assert_allclose(track(scans, "frontend.deskew=false").poses, plain)


def test_a_short_sweep_and_skipped_scans_use_real_seconds():
    scans, truth = drive(device=Lidar(columns=512, sweep=0.05))
    kept = [0, 1, 2, 5, 6, 8, 9, 10, 17, 18, 20, 23]
    run = track(scans[index] for index in kept)
    assert_follows(run.poses, truth[kept])


@pytest.mark.parametrize("sensor", ["lidar3d", "laser2d"])
def test_points_that_are_no_returns_change_nothing(sensor, rng):
    scans = drive(sensor)[0][:8]
    spoiled = []
    for ready in scans:
        points = np.repeat(ready.scan.points, 2, axis=0)
        points[1::2] = rng.choice([np.nan, np.inf, -np.inf, 0.0], (len(ready.scan.points), 1))
        spoiled.append(changed(ready, points=points, times=np.repeat(ready.scan.times, 2)))
    np.testing.assert_allclose(track(spoiled).poses, track(scans).poses, atol=2e-3)


@pytest.mark.parametrize("sensor", ["lidar3d", "laser2d"])
def test_scans_of_few_points_are_refused_and_tracking_resumes(sensor):
    scans, truth = drive(sensor)
    scans = list(scans)
    for index, count in ((1, 0), (10, 0), (11, 1), (12, 5)):
        scan = scans[index].scan
        scans[index] = changed(scans[index], points=scan.points[:count], times=scan.times[:count])
    run = track(scans)
    for index, count in ((10, 0), (11, 1), (12, 5)):
        result = run.results[index]
        assert result.status == "refused" and f"{count} valid points" in result.reason and not result.constraints
    tracked = np.array(run.statuses) == "tracking"
    assert tracked.sum() == len(scans) - 4
    assert_follows(run.poses[tracked], truth[tracked])


def test_each_refusal_names_its_cause():
    good = drive()[0][0]
    image = np.ones((48, 64), np.float32)
    causes = {
        "world frame": changed(good, points=good.scan.points + np.float32(5000)),
        "times": changed(good, times=good.scan.times[:-1]),
        "shape": changed(good, points=good.scan.points[:, :2]),
        "after thinning": changed(good, points=good.scan.points * 0 + 3),
        "mount": good._replace(T_base_sensor=np.full((4, 4), np.nan)),
        "not calibrated": ReadyScan(DepthScan(0, "", image, Pinhole(0, 0, 0, 0)), None, None),
        "not in metres": ReadyScan(DepthScan(0, "", 2000 * image, Pinhole(50, 50, 32, 24)), None, None),
    }
    for cause, scan in causes.items():
        (result,) = track([scan]).results
        assert result.status == "refused" and cause in result.reason and result.reference_key is None
    assert "tracks lidar3d" in track([good, drive("laser2d")[0][0]]).results[1].reason


@pytest.mark.parametrize("angles", [(180.0, 0.0, 0.0), (0.0, 0.0, 180.0), (0.0, 180.0, 30.0)])
def test_an_upside_down_or_backward_laser_is_not_mirrored(angles):
    scans, truth = drive("laser2d", Laser(mount=(0.2, 0.1, 0.3, *angles)))
    run = track(scans)
    assert_follows(run.poses, truth, 0.02)
    assert not run.keyframes[0].points[:, 2].any()


@pytest.mark.parametrize("sensor", ["lidar3d", "laser2d"])
@pytest.mark.parametrize("fault", ["repeated scan", "repeated stamp", "swapped scans", "swapped stamps"])
def test_a_bad_stamp_neither_freezes_nor_flings(sensor, fault):
    scans, truth = drive(sensor)
    data = list(range(len(scans)))
    stamps = list(range(len(scans)))
    if fault == "repeated scan":
        data.insert(10, 10)
        stamps.insert(10, 10)
    elif fault == "repeated stamp":
        stamps[11] = 10
    else:
        stamps[10:12] = 11, 10
        data = stamps if fault == "swapped scans" else data
    run = track(changed(scans[i], stamp=scans[j].scan.stamp) for i, j in zip(data, stamps, strict=True))
    assert set(run.statuses) == {"tracking"} and run.frontend.counts["irregular_stamps"] == 1
    assert_follows(run.poses[-8:], truth[-8:])
    assert_follows(run.poses, truth[data], 0.3 * np.linalg.norm(truth[1, :3, 3]))
    speeds = [np.linalg.norm(result.twist[:3]) for result in run.results]
    assert max(speeds) < 2.2 * speeds[-1]
    assert (np.diff([keyframe.stamp for keyframe in run.keyframes]) > 0).all()


@pytest.mark.parametrize("count", [8, 24])
def test_a_looped_recording_starts_a_new_trajectory(count):
    scans = drive("laser2d")[0][:count]
    run = track(scans + scans)
    np.testing.assert_allclose(run.poses[count:], run.poses[:count], atol=2e-3)
    keys = [keyframe.key for keyframe in run.keyframes]
    assert len(set(keys)) == len(keys) and {trajectory_of(key) for key in keys} == {1, 2}
    assert all(trajectory_of(c.source) == trajectory_of(c.target) == c.sender for c in run.constraints)
    assert run.frontend.counts["clock_jumps"] == 1


@pytest.mark.parametrize("fault", ["reset", "slip", "stuck", "missing", "not finite"])
def test_bad_wheel_odometry_is_overruled(fault):
    scans, truth = drive("laser2d", wheels=Wheels())
    spoil = {
        "reset": lambda T: se3_matrix.exp(np.array([40.0, 9.0, 0, 0, 0, 2.0])) @ T,
        "slip": lambda T: se3_matrix.exp(np.array([0.5, 0.0, 0, 0, 0, 0.3])) @ T,
        "stuck": lambda T: scans[9].T_wheel_base,
        "missing": lambda T: None,
        "not finite": lambda T: T * np.nan,
    }[fault]
    run = track([*scans[:10], *(scan._replace(T_wheel_base=spoil(scan.T_wheel_base)) for scan in scans[10:])])
    assert set(run.statuses) == {"tracking"}
    assert_follows(run.poses, truth)


def test_finishing_makes_the_last_scan_a_keyframe_once():
    scans = drive("laser2d")[0]
    assert track([]).frontend.finish() is None
    for count in (1, 3):
        run = track(scans[:count])
        last = run.frontend.finish()
        assert last.keyframe.stamp == scans[count - 1].scan.stamp and last.reference_key == last.keyframe.key
        assert len(last.constraints) == (count > 1) and run.frontend.finish() is None


def test_new_settings_keep_the_trajectory():
    scans, truth = drive("laser2d")
    run = track(scans[:10])
    run.frontend.reconfigure(load_config(overrides=["frontend.voxel_size=0.2", "frontend.kernel=cauchy"]))
    run.results += [run.frontend.process(*scan) for scan in scans[10:]]
    assert set(run.statuses) == {"tracking"}
    assert_follows(run.poses, truth)


def test_a_pose_is_reported_before_the_local_map_takes_its_scan():
    frontend = Frontend(load_config(sensor="lidar3d"))
    first, second, third = drive()[0][:3]
    frontend.process(*first)
    frontend.process(*second)
    local_map = frontend._odometer.tracker.local_map(frontend._last.sweep)
    cells = len(local_map)
    heard = []
    result = frontend.process(*third, on_pose=lambda early: heard.append((early, len(local_map))))
    ((early, cells_then),) = heard
    assert cells == cells_then < len(local_map)
    assert np.array_equal(early.T_odom_base, result.T_odom_base) and early.seconds < result.seconds
