"""Aligning two clouds, from Python and with `lsq register`; and a camera to its pixels."""

import numpy as np
import pytest

from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.io.clouds import write_ply
from lsq_ros.registration import locate_camera, register
from lsq_ros.registration.metrics import METRICS
from lsq_ros.support.errors import InputError

MOTION = se3_matrix.exp(np.array([0.5, -0.3, 0.1, 0.03, -0.02, 0.15]))
PLANAR_MOTION = se3_matrix.exp(np.array([0.5, -0.3, 0.0, 0.0, 0.0, 0.15]))
CAMERA = Pinhole(500.0, 510.0, 320.0, 240.0)


def box(rng, sides=(10.0, 7.0, 3.0), count=6000):
    """Noisy points on the faces of a box, or with two sides on the edges of a rectangle."""
    points = rng.uniform(-0.5, 0.5, (count, len(sides)))
    points[np.arange(count), rng.integers(len(sides), size=count)] = rng.choice([-0.5, 0.5], count)
    return points * sides + rng.normal(0, 0.005, points.shape)


def seen_from(T, points):
    size = points.shape[1]
    return (points - T[:size, 3]) @ T[:size, :size]


def assert_near(T, expected, metres, degrees):
    error = se3_matrix.local_coordinates(expected, np.array(T))
    assert np.linalg.norm(error[:3]) < metres
    assert np.degrees(np.linalg.norm(error[3:])) < degrees


@pytest.mark.parametrize("method", METRICS)
def test_every_method_in_space_and_in_the_plane(rng, method):
    result = register(box(rng), seen_from(MOTION, box(rng)), method=method)
    assert_near(result.T_fixed_moving, MOTION, 0.02, 0.3)
    assert result.converged and result.overlap > 0.7 and not len(result.degenerate_directions)

    result = register(box(rng, (10, 7), 800), seen_from(PLANAR_MOTION, box(rng, (10, 7), 800)), method=method)
    assert_near(result.T_fixed_moving, PLANAR_MOTION, 0.02, 0.3)
    assert result.converged and result.information.shape == (3, 3)


def test_survey_coordinates_and_missing_returns_change_nothing(rng):
    fixed = box(rng)
    moving = seen_from(MOTION, box(rng))
    far = np.array([5e5, 4e6, 100.0])
    spoiled = np.vstack([moving + far, np.zeros((3000, 3)), np.full((3000, 3), np.nan)])
    T = register(fixed + far, spoiled).T_fixed_moving
    assert_near(se3_matrix.translation(-far) @ T @ se3_matrix.translation(far), MOTION, 0.005, 0.05)


def test_the_information_is_about_the_origin_of_the_moving_cloud(rng):
    errors = []
    offset = se3_matrix.translation(np.array([30.0, 0.0, 0.0]))
    for _ in range(12):
        result = register(box(rng, (10, 7), 400), seen_from(offset, box(rng, (10, 7), 400)), offset)
        error = se3_matrix.local_coordinates(result.T_fixed_moving, offset)[[0, 1, 5]]
        errors.append(error @ result.information @ error / 3)
    assert 0.3 < np.mean(errors) < 3


def test_a_plane_keeps_the_guess_in_the_three_directions_that_it_cannot_fix(rng):
    fixed, moving = (np.c_[rng.uniform(-5, 5, (4000, 2)), rng.normal(0, 0.005, 4000)] for _ in range(2))
    result = register(fixed, moving + [0, 0, 0.2], PLANAR_MOTION)
    assert_near(result.T_fixed_moving, se3_matrix.translation(np.array([0, 0, -0.2])) @ PLANAR_MOTION, 0.005, 0.05)
    assert len(result.degenerate_directions) == 3
    assert abs(result.degenerate_directions[:, 2:5]).max() < 0.01
    assert result.information[0, 0] < 1e-4 * result.information[2, 2]


@pytest.mark.parametrize("kind", ["far away", "another place", "noise"])
def test_clouds_that_do_not_match_are_not_converged(rng, kind):
    ball = rng.normal(size=(4000, 3))
    ball *= 3 / np.linalg.norm(ball, axis=1, keepdims=True)
    others = {"far away": box(rng) + 500, "another place": ball, "noise": rng.normal(0, 3, (4000, 3))}
    result = register(box(rng), others[kind])
    assert not result.converged
    assert np.isfinite(result.T_fixed_moving).all() and np.isfinite(result.information).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"moving": np.ones((5, 3))}, "5 usable points"),
        ({"moving": np.ones((50, 4))}, "shape"),
        ({"fixed": np.ones((50, 3))}, "no extent"),
        ({"voxel_size": 500.0}, "smaller voxel"),
        ({"T_guess": 2 * np.eye(4)}, "rigid"),
        ({"method": "icp"}, "point_to_plane"),
        ({"max_distance": np.inf}, "positive"),
    ],
)
def test_bad_arguments_are_named(rng, change, message):
    with pytest.raises(InputError, match=message):
        register(**{"fixed": box(rng, count=300), "moving": box(rng, count=300), **change})


def test_the_command_reads_files_and_a_guess(rng, tmp_path, lsq):
    turned = se3_matrix.exp(np.array([0, 0, 0, 0, 0, 1.5])) @ MOTION
    write_ply(box(rng), tmp_path / "fixed.ply")
    np.c_[seen_from(turned, box(rng)), np.zeros(6000)].astype("<f4").tofile(tmp_path / "moving.bin")
    files = ("register", tmp_path / "fixed.ply", tmp_path / "moving.bin")
    result = lsq(*files, "--guess", "0 0 1.6", "--method", "ndt", "--json").json
    assert_near(result["T_fixed_moving"], turned, 0.02, 0.2)
    assert result["converged"] and result["inliers"] > 1000 and np.shape(result["information"]) == (6, 6)
    assert "T_fixed_moving" in lsq(*files).out
    for option, value in (("--guess", "1 2"), ("--method", "icp")):
        refusal = lsq(*files, option, value)
        assert refusal.code == 2 and value in refusal.err and not refusal.out


@pytest.mark.parametrize("method", METRICS)
def test_real_lidar_scans(data, lsq, method):
    pair = data / "pairs/lidar_pair"
    result = lsq("register", pair / "target.ply", pair / "source.ply", "--method", method, "--json").json
    assert_near(result["T_fixed_moving"], np.loadtxt(pair / "T_target_source.txt"), 0.02, 0.5)
    assert result["converged"]


def test_real_bunny_scans_a_third_of_a_right_angle_apart(data, lsq):
    result = lsq("register", data / "pairs/bun000.ply", data / "pairs/bun045.ply", "--json").json
    assert result["converged"] and result["overlap"] > 0.8 and result["rmse"] < 5e-4


def sightings(rng, count, outliers=0.0, flat=False, noise=0.5):
    T_world_camera = se3_matrix.exp(rng.normal(size=6) * [50, 50, 50, 1, 1, 1])
    seen = rng.uniform(-2, 2, (count, 3))
    seen[:, 2] = 6 + (0.5 * seen[:, 0] if flat else seen[:, 2])
    pixels = CAMERA.project(seen) + rng.normal(0, noise, (count, 2))
    wrong = round(outliers * count)
    pixels[:wrong] = rng.uniform(0, 480, (wrong, 2))
    return T_world_camera, se3_matrix.transform(T_world_camera, seen), pixels


@pytest.mark.parametrize(("outliers", "flat"), [(0.0, False), (0.7, False), (0.4, True)])
def test_a_camera_is_located_with_no_guess_and_an_honest_covariance(rng, outliers, flat):
    errors = []
    for _ in range(15):
        T, points, pixels = sightings(rng, 100, outliers, flat)
        result = locate_camera(points, pixels, CAMERA)
        assert_near(result.T_fixed_moving, T, 0.06, 0.6)
        assert result.converged and abs(result.overlap - (1 - outliers)) < 0.03
        error = se3_matrix.local_coordinates(result.T_fixed_moving, T)
        errors.append(error @ result.information @ error / 6)
    assert 0.3 < np.mean(errors) < 3


def test_four_exact_matches_locate_a_camera(rng):
    T, points, pixels = sightings(rng, 4, noise=0.0)
    assert_near(locate_camera(points, pixels, CAMERA).T_fixed_moving, T, 1e-5, 1e-4)


def test_pixels_that_fix_nothing_say_so(rng):
    _, points, pixels = sightings(rng, 100, outliers=1.0)
    assert not locate_camera(points, pixels, CAMERA).converged
    assert not locate_camera(np.ones((20, 3)), np.ones((20, 2)), CAMERA).converged
    with pytest.raises(InputError, match="needs 4"):
        locate_camera(points[:3], pixels[:3], CAMERA)
    with pytest.raises(InputError, match="not calibrated"):
        locate_camera(points, pixels, Pinhole(0, 0, 0, 0))
