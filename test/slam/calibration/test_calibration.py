"""Mounts, clocks and wheels from simulated motion, and what each kind of motion cannot show."""

import numpy as np
import pytest

from lsq_ros.geometry import se2, se3
from lsq_ros.io.trajectories import Trajectory, write_tum
from lsq_ros.slam.calibration import calibrate_extrinsics, calibrate_wheels
from lsq_ros.support.errors import InputError

EPOCH = 1_700_000_000 * 10**9
MOUNT = se3.exp(np.array([0.8, -0.3, 0.5, 1.2, -0.4, 2.0]))
PLANAR_MOUNT = np.array([0.25, -0.1, 2.8])
DRIVE = np.array([0.101, 0.099, 0.42])

# The base's (x, y, z, and rotation vector) at each time.
MOTIONS = {
    "tumbling": lambda t: np.sin(np.outer(t, [0.5, 0.7, 0.3, 0.9, 1.1, 0.6])) * [3, 2, 1, 0.5, 0.4, 1],
    "flat": lambda t: np.sin(np.outer(t, [0.5, 0.7, 0.3, 0.9, 1.1, 0.6])) * [3, 2, 0, 0, 0, 1],
    "straight": lambda t: np.outer(t + np.sin(t), [1, 0, 0, 0, 0, 0]),
    "circle": lambda t: np.stack([5 * np.sin(t / 3), -5 * np.cos(t / 3), 0 * t, 0 * t, 0 * t, t / 3], -1),
    "still": lambda t: np.zeros((len(t), 6)),
}


def record(motion, rng, offset=0.0, noise=1e-3, seconds=30):
    """The base at 50 Hz and the sensor at 10 Hz, each in its own map frame."""
    tracks = []
    for rate, late, mount in ((50, 0.0, se3.IDENTITY), (10, offset, MOUNT)):
        times = np.arange(0.013, seconds, 1 / rate)
        coordinates = MOTIONS[motion](times + late)
        poses = np.hstack([coordinates[:, :3], se3.exp(coordinates)[:, 3:]])
        poses = se3.compose(se3.compose(poses, mount), se3.exp(rng.normal(0, noise, (len(times), 6))))
        tracks += [
            EPOCH + np.round(times * 1e9).astype(np.int64),
            se3.to_matrix(se3.compose(se3.exp(rng.normal(size=6)), poses)),
        ]
    return tracks


def mount_error(result):
    """Along and about the base's axes, as the sigmas are."""
    estimate = se3.from_matrix(result.T_base_sensor)
    return np.append(estimate[:3] - MOUNT[:3], se3.log(se3.compose(estimate, se3.inverse(MOUNT)))[3:])


@pytest.mark.parametrize("offset", [0.0, 0.037, -0.62])
def test_mount_and_time_offset_are_found_within_their_sigmas(offset, rng):
    result = calibrate_extrinsics(*record("tumbling", rng, offset))
    errors = np.append(mount_error(result), result.values["time_offset"] - offset)
    assert result.unobservable == []
    assert np.abs(errors).max() < 3e-3
    assert 0.1 < np.abs(errors / list(result.sigmas.values())).max() < 4


def test_jumps_in_a_trajectory_are_outliers(rng):
    tracks = record("tumbling", rng, 0.1)
    for start in (60, 150, 220):
        tracks[3][start:, :3, 3] += [2.0, -1.0, 0.5]
    result = calibrate_extrinsics(*tracks)
    assert result.outliers == 3
    assert np.abs(mount_error(result)).max() < 3e-3


@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize(
    ("motion", "hidden", "count"),
    [
        ("flat", {"z"}, 1),
        ("straight", {"x", "y", "z", "roll"}, 4),
        ("circle", {"x", "y", "z", "yaw", "time_offset"}, 3),
        ("still", {"x", "y", "z", "roll", "pitch", "yaw", "time_offset"}, 7),
    ],
)
def test_what_the_motion_hides_is_named(motion, hidden, count, noise, rng):
    result = calibrate_extrinsics(*record(motion, rng, 0.05, noise))
    unnumbered = {name for name, sigma in result.sigmas.items() if sigma is None}
    assert len(result.unobservable) == count
    assert hidden - {"y"} <= unnumbered <= hidden
    if motion == "flat":
        assert abs(result.T_base_sensor[2, 3]) < 0.01
        assert np.abs(np.delete(mount_error(result), 2)).max() < 3e-3


def test_recordings_of_different_times_are_refused(rng):
    tracks = record("flat", rng)
    with pytest.raises(InputError, match=r"share too little time.*starts 3600\.0 s after"):
        calibrate_extrinsics(tracks[0] + 3600 * 10**9, *tracks[1:])


def drive(rng, turning=1.0):
    times = np.arange(0, 60, 0.02)
    speed = 0.4 + 0.3 * np.sin(0.4 * times)
    turn = turning * np.sin(0.7 * times)
    poses = [se2.IDENTITY]
    for step in se2.exp(0.02 * np.stack([speed, 0 * speed, turn], -1))[1:]:
        poses.append(se2.compose(poses[-1], step))
    angles = np.cumsum(0.02 * (speed[:, None] + np.outer(turn, [-0.5, 0.5]) * DRIVE[2]) / DRIVE[:2], axis=0)
    sensor = se2.compose(np.array(poses[::5]), PLANAR_MOUNT) + rng.normal(0, 1e-3, (len(times) // 5, 3))
    stamps = EPOCH + np.round(times * 1e9).astype(np.int64)
    return stamps, angles + rng.normal(0, 2e-3, angles.shape), stamps[::5], se2.to_matrix(sensor)


def test_wheels_and_mount_are_found(rng):
    result = calibrate_wheels(*drive(rng))
    assert result.unobservable == []
    np.testing.assert_allclose(list(result.values.values()), DRIVE, rtol=5e-3)
    np.testing.assert_allclose(se2.from_matrix(result.T_base_sensor), PLANAR_MOUNT, atol=3e-3)


def test_driving_straight_hides_the_separation(rng):
    result = calibrate_wheels(*drive(rng, turning=0.0))
    assert {name for name, sigma in result.sigmas.items() if sigma is None} == {"x", "y", "separation"}
    assert result.values["left_radius"] == pytest.approx(DRIVE[0], rel=5e-3)


def test_swapped_wheels_are_refused(rng):
    stamps, angles, *sensor = drive(rng)
    with pytest.raises(InputError, match="left wheel first"):
        calibrate_wheels(stamps, angles[:, ::-1], *sensor)


def test_the_command_names_the_height_on_a_flat_floor(lsq, tmp_path, rng):
    tracks = record("flat", rng, 0.2, seconds=30)
    paths = (tmp_path / "base.tum", tmp_path / "sensor.tum")
    write_tum(Trajectory(*tracks[:2]), paths[0])
    write_tum(Trajectory(*tracks[2:]), paths[1])
    assert "does not reveal: z." in lsq("calibrate", *paths).out
    result = lsq("calibrate", *paths, "--json").json
    assert result["values"]["time_offset"] == pytest.approx(0.2, abs=2e-3)
    assert (result["unobservable"], result["sigmas"]["z"]) == ([{"z": 1.0}], None)
    result = lsq("calibrate", *paths, "--max-time-offset", 0, "--json").json
    assert (result["values"]["time_offset"], result["sigmas"]["time_offset"]) == (0, None)


def test_the_command_reads_wheel_ticks(lsq, tmp_path, rng):
    stamps, angles, *sensor = drive(rng)
    paths = tmp_path / "wheels.csv", tmp_path / "sensor.tum"
    table = np.column_stack([stamps / 1e9, angles * 4096 / (2 * np.pi)])
    np.savetxt(paths[0], table, ["%.3f", "%.0f", "%.0f"], ",", header="time,left,right", comments="")
    write_tum(Trajectory(*sensor), paths[1])
    result = lsq("calibrate", *paths, "--wheels", "--ticks-per-turn", 4096, "--json").json
    assert result["values"]["separation"] == pytest.approx(DRIVE[2], rel=5e-3)
    assert lsq("calibrate", paths[1], paths[1], "--wheels").code == 2
