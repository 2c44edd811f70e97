"""Inertial odometry, poses between scans, and several sensors on one robot."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.odometry import track
from lsq_ros.config import load_config
from lsq_ros.evaluation.metrics import evaluate, headline, path_lengths
from lsq_ros.evaluation.simulator import Faults, Handheld, Imu, Laser, Lidar, Simulation, Wheels, hall, rooms, tunnel
from lsq_ros.geometry import se3_matrix
from lsq_ros.io.trajectories import Trajectory
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.scans import ImuMeasurement, ReadyScan, WheelMeasurement

LIDAR = Lidar((0.0, 0.0, 0.1, 0.0, 0.0, 0.0), columns=512, beams=16, elevation=(-15.0, 15.0))


def swung(**fields):
    return Simulation(rooms(2), LIDAR, 2, imu=Imu(), handheld=Handheld(), **{"seconds": 6, **fields})


@pytest.mark.parametrize("skip", [0.0, 5.0], ids=["at rest", "in motion"])
def test_a_swung_lidar_is_tracked_and_the_gyros_bias_is_found(skip):
    drive = swung(skip=skip)
    run = track(drive.measurements())
    assert run.error(drive.truth) < 0.01 and not run.frontend.findings
    exact = replace(drive, imu=Imu(gyro_bias=0.0, accelerometer_bias=0.0))
    first = [next(e for e in each.measurements() if isinstance(e, ImuMeasurement)) for each in (drive, exact)]
    bias = run.frontend._smoother.window.value("imu bias")[3:]
    np.testing.assert_allclose(bias, first[0].rate - first[1].rate, atol=0.003)  # Three of its standard deviations.


def test_a_map_that_starts_tilted_ends_level():
    drive = swung(skip=5.3)
    assert drive.truth.poses[0, 2, 2] < np.cos(np.radians(5))
    pipeline = Pipeline(load_config(), None, None)
    for event in drive.measurements():
        pipeline.add(event)
    pipeline.finish()
    up_in_base = pipeline.trajectory().poses[:, 2, :3]
    pipeline.close()
    assert np.degrees(np.linalg.norm(up_in_base - drive.truth.poses[:, 2, :3], axis=1)).max() < 0.5


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (Faults(gyro_scale=57.3), "units"),
        (Faults(accelerometer_scale=1 / 9.81), "units"),
        (Faults(imu_clock=37.0), "clock_offset"),
    ],
)
def test_a_faulty_imu_is_named_and_corrected(fault, cause):
    drive = swung(faults=fault)
    run = track(drive.measurements())
    assert [finding.cause for finding in run.frontend.findings] == [cause] and run.error(drive.truth) < 0.05


@pytest.mark.slow
def test_the_imu_carries_it_through_a_bare_tunnel():
    drive = Simulation(tunnel(), replace(LIDAR, max_range=12.0), imu=Imu(), handheld=Handheld(60.0))
    run = track(drive.measurements())
    assert run.statuses.count("degenerate") > 30 and run.error(drive.truth) < 0.5


@pytest.mark.parametrize(
    ("drive", "rate"),
    [(swung(seconds=4), 200), (Simulation(rooms(), Laser(), wheels=Wheels(rate=50.0), seconds=4), 50)],
    ids=["imu", "wheels"],
)
def test_there_is_a_pose_for_each_sample_between_scans(drive, rate):
    frontend = Frontend(load_config())
    poses = []
    for event in drive.measurements():
        if isinstance(event, ReadyScan):
            frontend.process(*event)
            continue
        (frontend.add_wheel_odometry if isinstance(event, WheelMeasurement) else frontend.add_imu)(event)
        if event.stamp >= drive.start + 10**9:
            poses.append(frontend.extrapolate())
    assert len({pose.stamp for pose in poses}) == 3 * rate and frontend.extrapolate(after=poses[-1].stamp) is None
    for stamp, T_odom_base, _ in poses:
        truth = se3_matrix.between(drive.truth.poses[0], drive.T_world_base(stamp))
        assert abs(se3_matrix.local_coordinates(truth, T_odom_base)).max() < 0.03


@pytest.mark.parametrize("delay", [0.0, 0.03])
@pytest.mark.parametrize(
    "front",
    [Laser((0.3, 0.0, 0.3, 0.0, 0.0, 0.0), columns=180, field=170.0), replace(LIDAR, mount=(0.3, 0, 0.8, 0, 0, 0))],
    ids=["lasers", "lidars"],
)
def test_two_sensors_share_one_trajectory(front, delay):
    rear = replace(front, mount=(-0.3, 0.1, front.mount[2], 0.0, 0.0, 180.0))
    drive = Simulation(rooms(), front, skip=12.0, seconds=5, second_device=rear, second_delay=delay)
    run = track(drive.measurements())
    assert len(run.results) == 2 * drive.count and not {"lost", "refused"} & set(run.statuses)
    assert not run.frontend.counts["irregular_stamps"]
    stamps = np.array([result.stamp for result in run.results[2:]])
    assert headline(evaluate(Trajectory(stamps, run.poses[2:]), Trajectory(stamps, drive.T_world_base(stamps)))) < 0.02
    assert len({keyframe.T_base_sensor[0, 3] for keyframe in run.keyframes}) == 2


@pytest.mark.parametrize("silent", [(0.0, 2.0), (2.0, 9.0)], ids=["starts late", "stops"])
def test_tracking_goes_on_without_the_imu(silent):
    drive = replace(swung(seconds=4), handheld=Handheld(100.0))
    first, last = (drive.start + each * 1e9 for each in silent)
    run = track(e for e in drive.measurements() if isinstance(e, ReadyScan) or not first <= e.stamp < last)
    assert set(run.statuses) == {"tracking"} and run.error(drive.truth) < 0.02


def test_an_accelerometer_without_gravity_is_named_and_left_out():
    drive = swung(seconds=3, faults=Faults(accelerometer_scale=0.02))
    run = track(drive.measurements())
    (finding,) = run.frontend.findings
    assert finding.sensor == "accelerometer" and not finding.corrected and run.error(drive.truth) < 0.02


def test_whoever_carries_the_lidar_is_neither_matched_nor_mapped(rng):
    drive = replace(swung(), handheld=Handheld(60.0))

    def with_carrier(ready):
        body = np.array([-0.7, 0.0, 0.0]) + rng.normal(0, 1, (600, 3)) * [0.01, 0.12, 0.08]
        points = np.vstack([ready.scan.points, body]).astype(np.float32)
        return ready._replace(scan=replace(ready.scan, points=points, times=np.pad(ready.scan.times, (0, 600))))

    run = track(with_carrier(e) if isinstance(e, ReadyScan) else e for e in drive.measurements())
    assert run.error(drive.truth) < 0.01
    first, last = ((np.linalg.norm(run.keyframes[n].points - [-0.7, 0, 0.1], axis=1) < 0.3).sum() for n in (0, -1))
    assert first > 10 and last < first / 5


def test_a_narrow_lidar_at_50_hz_gives_a_smooth_path(rng):
    drive = Simulation(hall(), replace(LIDAR, mount=(0, 0, 0.8, 0, 0, 0), beams=96, rate=50.0, sweep=0.02), seconds=4)
    drive = replace(drive, device=replace(drive.device, elevation=(-35.0, 35.0), columns=256))

    def narrowed(ready):
        points = ready.scan.points
        kept = rng.permutation(np.flatnonzero(points[:, 0] > abs(points[:, 1])))[:2000]
        return ready._replace(scan=replace(ready.scan, points=points[kept], times=ready.scan.times[kept]))

    run = track(map(narrowed, drive))
    assert run.error(drive.truth) < 0.02
    assert path_lengths(run.poses)[-1] < 1.15 * path_lengths(drive.truth.poses)[-1]
