"""Inertial odometry, poses between scans, and several sensors on one robot."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.odometry import track
from lsq_ros.config import load_config
from lsq_ros.evaluation.metrics import evaluate, headline
from lsq_ros.evaluation.simulator import Faults, Handheld, Imu, Laser, Lidar, Simulation, Wheels, rooms, tunnel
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
    np.testing.assert_allclose(bias, first[0].rate - first[1].rate, atol=0.002)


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
    assert run.statuses.count("degenerate") > 30 and run.error(drive.truth) < 1.0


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
