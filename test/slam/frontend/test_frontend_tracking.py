"""The front-end's accuracy, covariance, degenerate scenes and loss of tracking."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest
from PIL import Image

from benchmarks.odometry import scans_of, standing_still, track
from lsq_ros.config import load_config
from lsq_ros.evaluation.metrics import path_lengths, relation_errors
from lsq_ros.evaluation.simulator import Laser, Lidar, Wheels, corridor, plane, simulate
from lsq_ros.geometry import se3, se3_matrix
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import Trajectory, read_trajectory, read_truth
from lsq_ros.slam.scans import DepthScan, GyroMeasurement, PixelScan, ReadyScan

SENSORS = ("lidar3d", "laser2d", "depth")
SECONDS = {"lidar3d": 18, "laser2d": 20, "depth": 10}


@cache
def drive(sensor, seed=0):
    simulation = simulate(sensor, seed=seed, seconds=SECONDS[sensor] if seed == 0 else 3)
    return list(scans_of(simulation)), simulation.truth


def local_map(run):
    return run.frontend._odometer.tracker.local_map(run.frontend._last.sweep)


def part(truth, chosen):
    return Trajectory(truth.stamps[chosen], truth.poses[chosen])


def last_error(run, truth_poses):
    """In the first pose's frame, with no alignment."""
    return np.linalg.norm(
        se3_matrix.local_coordinates(se3_matrix.inverse(truth_poses[0]) @ truth_poses[-1], run.poses[-1])[:3]
    )


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_drive_is_accurate_and_its_constraints_are_honest(sensor):
    scans, truth = drive(sensor)
    run = track(scans)
    assert set(run.statuses) == {"tracking"}
    assert run.error(truth) < 0.01
    assert 0.3 < run.nees(truth) < 3

    keyframes = {keyframe.key: keyframe for keyframe in run.keyframes}
    assert [constraint.sequence for constraint in run.constraints] == list(range(len(keyframes) - 1))
    for result in run.results:
        T_odom_reference = keyframes[result.reference_key].T_odom_base
        np.testing.assert_allclose(T_odom_reference @ result.T_reference_base, result.T_odom_base, atol=1e-9)
        assert np.linalg.eigvalsh(result.covariance).min() > 0
    speed = np.linalg.norm(truth.poses[-1, :3, 3] - truth.poses[-2, :3, 3]) / (np.diff(truth.stamps)[-1] * 1e-9)
    assert np.linalg.norm(run.results[-1].twist[:3]) == pytest.approx(speed, rel=0.1)


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize(
    "setting", ["method=plane_to_plane", "method=point_to_point", "method=ndt", "algorithm=levenberg_marquardt"]
)
def test_the_other_methods_track_too(sensor, setting):
    scans, truth = drive(sensor)
    run = track(scans[:25], f"frontend.{setting}")
    assert "lost" not in run.statuses
    # Projection pairs a point with the one on its ray, so point-to-point holds a camera back along walls.
    share = 0.15 if (sensor, setting) == ("depth", "method=point_to_point") else 0.04
    assert last_error(run, truth.poses[:25]) < share * path_lengths(truth.poses[:25])[-1]


def test_a_start_at_full_speed_is_deskewed_from_the_first_keyframe():
    scans, truth = drive("lidar3d")
    run = track(scans[50:65])
    assert last_error(run, truth.poses[50:65]) < 0.03
    first = run.keyframes[0]
    heights = se3_matrix.transform(truth.poses[50], first.points.astype(float))[:, 2]
    assert first.stamp == truth.stamps[50] and heights.min() > -0.15


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_corridor_keeps_the_wheels_along_it_and_says_so(sensor):
    simulation = simulate(sensor, corridor(), wheels=Wheels(), seconds=4)
    run = track(scans_of(simulation))
    assert set(run.statuses[1:]) == {"degenerate"}
    along = np.vstack([result.degenerate_directions for result in run.results])[:, 0]
    assert len(along) == len(run.results) - 1 and abs(along).min() > 0.99
    assert run.poses[-1, 0, 3] == pytest.approx(simulation.wheel_odometry[-1, 0, 3], abs=0.06)
    assert run.elongation() > 100
    assert run.nees(simulation.truth) < 3


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_corridor_without_wheels_claims_nothing_along_it(sensor):
    simulation = simulate(sensor, corridor(), seconds=3)
    run = track(scans_of(simulation))
    run.results.append(run.frontend.finish())
    assert run.elongation() > 1e4
    assert run.nees(simulation.truth) < 3


@pytest.mark.parametrize("sensor", ["lidar3d", "depth"])
def test_a_plane_leaves_three_directions_to_the_wheels(sensor):
    simulation = simulate(sensor, plane(), wheels=Wheels(), seconds=3)
    run = track(scans_of(simulation))
    assert {len(result.degenerate_directions) for result in run.results[1:]} == {3}
    np.testing.assert_allclose(run.poses[-1, :2, 3], simulation.wheel_odometry[-1, :2, 3], atol=0.05)
    assert run.poses[-1, 2, 3] == pytest.approx(simulation.truth.poses[-1, 2, 3], abs=0.01)


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_wide_turn_during_a_gap_is_found(sensor):
    scans, truth = drive(sensor)
    turn = se3_matrix.exp(np.array([0, 0, 0, 0, 0, -1.3]))
    after = [
        ReadyScan(replace(scan, stamp=scan.stamp + 3 * 10**9), se3_matrix.inverse(turn) @ mount, None)
        for scan, mount, _ in scans[10:16]
    ]
    run = track(scans[:10] + after)
    assert set(run.statuses) == {"tracking"}
    expected = se3_matrix.inverse(truth.poses[0]) @ truth.poses[15] @ turn
    assert np.abs(se3_matrix.local_coordinates(expected, run.poses[-1])).max() < 0.05


def test_a_gyro_gives_the_turn_that_a_plane_cannot():
    simulation = simulate("lidar3d", plane(), seconds=2, device=Lidar(columns=256))
    readings = [GyroMeasurement(simulation.start + tick * 10**7, np.array([0.0, 0.0, 0.3])) for tick in range(210)]
    run = track([*readings, *scans_of(replace(simulation, sway=0.0))])
    assert se3_matrix.log(run.poses[-1])[5] == pytest.approx(0.3 * 1.9, abs=0.02)


@pytest.mark.parametrize("sensor", SENSORS)
def test_blinded_scans_are_lost_and_tracking_resumes_on_the_same_map(sensor, rng):
    scans, truth = drive(sensor)
    scans = scans[:50]
    for index in range(30, 35):
        scan = scans[index].scan
        name = "depth" if sensor == "depth" else "points"
        noise = rng.uniform(0.2, 1.0, getattr(scan, name).shape[:1]).astype(np.float32)[:, None]
        scans[index] = scans[index]._replace(scan=replace(scan, **{name: getattr(scan, name) * noise}))
    run = track(scans)
    for result in run.results[30:35]:
        assert result.status in ("lost", "refused") and result.reason and not result.constraints
        assert result.covariance[0, 0] > 100 * run.results[29].covariance[0, 0]
    assert set(run.statuses[35:]) == {"tracking"}
    assert last_error(run, truth.poses[:50]) < 0.03


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_kidnapped_robot_starts_a_new_map_with_a_weak_constraint(sensor):
    scans, truth = drive(sensor)
    elsewhere = [
        later._replace(scan=replace(later.scan, stamp=scan.scan.stamp))
        for scan, later in zip(scans[30:], scans[-20:], strict=False)
    ]
    run = track(scans[:30] + elsewhere)
    assert run.statuses[30] == "lost" and set(run.statuses[-8:]) == {"tracking"}
    across = next(constraint for constraint in run.constraints if constraint.stamp >= truth.stamps[30])
    assert np.linalg.eigvalsh(across.information).max() < 10
    after = se3_matrix.inverse(run.poses[-8]) @ run.poses[-1]
    assert abs(se3_matrix.local_coordinates(after, se3_matrix.inverse(truth.poses[-8]) @ truth.poses[-1])).max() < 0.03


@pytest.mark.parametrize(("sensor", "count"), [("laser2d", 1000), ("lidar3d", 100), ("depth", 100)])
def test_standing_still_neither_drifts_nor_grows(sensor, count):
    scans = list(standing_still(sensor, count))
    run = track(scans)
    assert abs(run.poses[:, :3, 3]).max() < 0.01 and len(run.keyframes) == 1
    if sensor != "depth":
        assert len(local_map(run)) == len(local_map(track(scans[:10])))


def test_pixels_give_the_pose_of_the_base(rng):
    camera = Pinhole(500, 500, 320, 240)
    mount = se3_matrix.exp(np.array([0.2, 0.0, 1.0, 0.1, -0.1, 0.0]))
    points = rng.uniform(-3, 3, (80, 3)) + [0, 0, 10]
    poses = [se3_matrix.exp(np.array([0.4, 0.0, 0.1, 0.0, 0.02, 0.0]) * (step + 1)) for step in range(8)]
    scans = []
    for step, pose in enumerate(poses):
        pixels = camera.project(se3_matrix.transform(se3_matrix.inverse(pose @ mount), points))
        pixels[: 80 if step == 4 else 20] = rng.uniform(0, 480, (80 if step == 4 else 20, 2))
        scans.append(ReadyScan(PixelScan(step * 10**8, "", points, pixels, camera), mount, None))
    run = track(scans)
    assert run.statuses == ["tracking"] * 4 + ["refused"] + ["tracking"] * 3
    np.testing.assert_allclose(run.poses, poses, atol=1e-4)
    assert run.constraints


def test_real_depth_frames(data):
    folder = data / "depth/seven_scenes"
    assert track(open_source(folder, load_config())).error(read_trajectory(folder / "groundtruth.txt")) < 0.028


@pytest.mark.parametrize("case", ["case_1", "case_2"])
def test_real_depth_pairs(data, case):
    folder = data / "pairs/tum_pairs" / case
    camera = Pinhole(525, 525, 319.5, 239.5)
    images = [np.asarray(Image.open(folder / f"dep_{name}.png")) / 5000 for name in ("prev", "curr")]
    run = track(ReadyScan(DepthScan(n * 10**8, "", image, camera), None, None) for n, image in enumerate(images))
    truth = [se3.to_matrix(np.loadtxt(folder / f"pose_{name}.txt")) for name in ("prev", "curr")]
    assert last_error(run, truth) < 0.015


def test_a_real_laser_log_with_bursts_of_swapped_stamps(data):
    run = track(islice(open_source(data / "laser2d/intel.clf.bz2", load_config()), 800))
    stamps = np.array([result.stamp for result in run.results])
    _, errors, _ = relation_errors(Trajectory(stamps, run.poses), read_truth(data / "laser2d/intel.relations"))
    assert errors.mean() < 0.022
    assert run.frontend.counts["irregular_stamps"] == (np.diff(stamps) <= 0).sum() > 10
    assert max(np.linalg.norm(result.twist[:3]) for result in run.results) < 1.5


def test_a_real_laser_with_few_returns_does_not_zigzag(data):
    scans = [e for e in open_source(data / "bags/ros2_neato_drive_square", load_config()) if isinstance(e, ReadyScan)]
    by_wheels = path_lengths(np.array([scan.T_wheel_base for scan in scans]))[-1]
    assert path_lengths(track(scans).poses)[-1] < 1.25 * by_wheels


@pytest.mark.parametrize(("period", "count"), [(1.0, 150), (20.0, 30)])
def test_standing_in_a_corridor_without_wheels_stays_put_and_claims_nothing(period, count):
    simulation = simulate("laser2d", corridor(), device=Laser(columns=180, sweep=0.0))
    scans = list(scans_of(replace(simulation, route=replace(simulation.scene.route, speed=0.0), seconds=1)))
    stamped = [replace(scans[index % 10].scan, stamp=round(index * period * 1e9)) for index in range(count)]
    run = track(ReadyScan(scan, simulation.T_base_sensor, None) for scan in stamped)
    assert abs(run.poses[:, :3, 3]).max() < 0.1 and run.results[-1].covariance[0, 0] > 100
