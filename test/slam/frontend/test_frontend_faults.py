"""Sensors that disagree: each fault is named, and the trajectory stays right."""

import lzma
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.odometry import track
from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import Faults, Imu, Laser, Simulation, Wheels, corridor, rooms, tunnel
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import read_trajectory
from lsq_ros.slam.scans import ReadyScan, WheelMeasurement

SHORT_LASER = Laser(columns=360, max_range=4.0, field=360.0)


def passage(seed=1, device=SHORT_LASER, **faults):
    """From a room, through a passage along which only the wheels tell, into another room."""
    wheels = Wheels(scale=0.03, rate=30.0)
    return Simulation(tunnel(seed, length=14.0), device, seed, wheels=wheels, faults=Faults(**faults))


def findings_of(run):
    return {finding.cause: finding.value for finding in run.frontend.findings}


def test_the_wheels_scale_is_learned_in_the_room_and_carries_it_through_the_passage():
    drive = passage()
    run = track(drive.measurements())
    assert run.statuses.count("degenerate") > 30 and not findings_of(run)
    assert run.error(drive.truth) < 0.05
    assert run.frontend._smoother.window.value("wheel calibration")[0] == pytest.approx(0.03, abs=0.006)
    assert 0.2 < run.nees(drive.truth) < 2


@pytest.mark.parametrize("offset", [37.0, -5.0, 0.3])
def test_a_clock_offset_is_measured_and_corrected(offset):
    drive = passage(wheel_clock=offset)
    run = track(drive.measurements())
    assert findings_of(run) == {"clock_offset": pytest.approx(offset, abs=0.05)}
    assert run.error(drive.truth) < 0.15


def test_a_reset_in_the_passage_is_left_out():
    drive = passage(wheel_reset=12.0)
    run = track(drive.measurements())
    assert list(findings_of(run)) == ["reset"] and run.error(drive.truth) < 0.05


@pytest.mark.parametrize("degrees", [180.0, 90.0, -25.0])
def test_a_wrong_mount_is_named_with_the_angle_that_mends_it(degrees):
    run = track(replace(passage(mount_yaw=degrees), seconds=5.0).measurements())
    assert np.cos(np.radians(findings_of(run)["mount"] + degrees)) > np.cos(np.radians(4))


def test_the_robots_own_body_is_masked():
    drive = passage(own_body=True)
    run = track(drive.measurements())
    assert list(findings_of(run)) == ["own_body"] and run.error(drive.truth) < 0.1
    assert np.linalg.norm(run.keyframes[-1].points[:, :2] - drive.T_base_sensor[:2, 3], axis=1).min() > 0.5


def test_a_tilted_laser_does_not_match_the_floor():
    drive = passage(device=replace(SHORT_LASER, mount=(0.15, 0.0, 0.12, 0.0, 2.0, 0.0)))
    assert track(drive.measurements()).error(drive.truth) < 0.05


@pytest.mark.parametrize("factor", [0.0, 2.0])
def test_slip_does_no_harm(factor):
    drive = Simulation(rooms(), Laser(), wheels=Wheels(rate=30.0), faults=Faults(slip=(3.0, 5.0, factor)), seconds=8)
    run = track(drive.measurements())
    assert run.error(drive.truth) < 0.01 and not findings_of(run)


def test_a_gyro_in_degrees_is_named_and_does_no_harm():
    drive = Simulation(rooms(), Laser(), imu=Imu(rate=100.0), faults=Faults(gyro_scale=57.3), skip=10.0, seconds=10)
    run = track(drive.measurements())
    assert findings_of(run) == {"units": pytest.approx(57.3, rel=0.01)} and run.error(drive.truth) < 0.01


def test_someone_walking_alongside_does_not_hold_the_robot_back(rng):
    drive = Simulation(corridor(), SHORT_LASER, wheels=Wheels(scale=0.0, noise=0.015), seconds=8)

    def with_legs(ready):
        swing = 0.15 * np.sin(ready.scan.stamp * 6e-9)
        legs = np.array([[0.9 + swing, 0.8], [0.9 - swing, 1.0]]).repeat(5, axis=0) + rng.normal(0, 0.025, (10, 2))
        points = np.vstack([ready.scan.points, legs]).astype(np.float32)
        return ready._replace(scan=replace(ready.scan, points=points, times=None))

    run = track(with_legs(event) for event in drive if isinstance(event, ReadyScan))
    assert run.poses[-1, 0, 3] == pytest.approx(drive.truth.poses[-1, 0, 3], rel=0.05)  # Its scale is unknown to 3%.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "causes"),
    [
        ("clean", []),
        ("own_body", ["own_body"]),
        ("tilted_laser", []),
        ("odometry_37s_ahead", ["clock_offset"]),
        ("odometry_reset", ["reset"]),
        ("mount_turned", ["mount"]),
    ],
)
def test_the_recorded_corridors(data, tmp_path, name, causes):
    bag = tmp_path / "corridor.mcap"
    bag.write_bytes(lzma.decompress((data / f"failing/corridor_{name}.mcap.xz").read_bytes()))
    run = track(open_source(bag, load_config()).measurements())
    assert list(findings_of(run)) == causes
    assert run.error(read_trajectory(data / "failing/corridor_truth.tum")) < 0.1


@pytest.mark.parametrize("sigma", [0.0, 1e-9, 1e3])
def test_placeholder_covariances_count_as_unknown(sigma):
    drive = replace(passage(), seconds=3.0)
    events = list(drive.measurements())
    stated = [e._replace(speed_sigma=sigma, turn_sigma=sigma) if isinstance(e, WheelMeasurement) else e for e in events]
    np.testing.assert_allclose(track(stated).poses, track(events).poses, atol=1e-9)


def test_a_clockwise_laser_is_deskewed_by_its_times():
    drive = Simulation(rooms(), Laser(), skip=14.0, seconds=4)
    scans = [
        ready._replace(scan=replace(ready.scan, points=ready.scan.points[::-1], times=ready.scan.times[::-1]))
        for ready in drive
    ]
    assert track(scans).error(drive.truth) < 0.01
