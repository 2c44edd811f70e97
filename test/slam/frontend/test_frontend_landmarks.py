"""Tags and reflectors give the odometry what a bare corridor hides from the scans."""

from dataclasses import replace

import numpy as np
import pytest

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import Lidar, Reflectors, TagCamera, marked_corridor
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3, se3_matrix
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.frontend.preprocessing.reflectors import find_reflectors
from lsq_ros.slam.frontend.smoother.landmarks import PointFromMovingBase
from lsq_ros.slam.scans import LaserScan, ReadyScan

ANGLES = np.radians(np.arange(-90, 90, 0.25))


def track(drive, spoil=lambda tag: tag, *settings):
    """The largest error of the odometry, and the observations for the back-end."""
    frontend = Frontend(load_config(overrides=settings, sensor=drive.sensor), trajectory=5)
    results = []
    for event in drive.measurements():
        if isinstance(event, ReadyScan):
            results.append(frontend.process(*event))
        else:
            frontend.add_landmark(spoil(event))
    errors = np.array([result.T_odom_base for result in results]) - drive.truth.poses
    return np.abs(errors[:, :3, 3]).max(), [each for result in results for each in result.observations]


def test_late_tags_move_the_odometry_and_go_on_numbered():
    error, observations = track(replace(marked_corridor(TagCamera(delay=0.2)), seconds=5.0))
    assert error < 0.15
    assert [(each.sender, each.sequence) for each in observations] == [(5, n) for n in range(len(observations))]
    assert np.diff([each.stamp for each in observations if each.landmark_id == 2]).min() == 200_000_000


def test_tags_overrule_the_rings_of_a_sparse_lidar():
    drive = marked_corridor(TagCamera(), "lidar3d")
    assert track(replace(drive, device=Lidar(columns=360, beams=16, max_range=15), seconds=4.0))[0] < 0.1


def test_wrong_detections_do_not_move_the_robot(rng):
    def spoil(tag):
        wrong = se3_matrix.translation(np.array([0.0, 0.0, 1.5])) @ tag.measurement
        return replace(tag, measurement=wrong) if rng.random() < 0.05 else tag

    assert track(replace(marked_corridor(TagCamera()), seconds=5.0), spoil)[0] < 0.15


def test_tags_on_another_clock_are_named(caplog):
    track(replace(marked_corridor(TagCamera()), seconds=0.5), lambda tag: replace(tag, stamp=tag.stamp + 37 * 10**9))
    assert "+37 s from the scans'" in caplog.text


def test_glints_reach_neither_the_odometry_nor_the_back_end():
    drive = replace(marked_corridor(Reflectors(glints=0.001)), seconds=4.0)
    error, observations = track(drive, None, "input.reflector_intensity=1500")
    seen = np.array([drive.T_world_base(each.stamp) @ [*each.measurement, 1] for each in observations])
    assert error < 0.05 and np.linalg.norm(seen[:, None, :2] - drive.markers[:, :2, 3], axis=2).min(axis=1).max() < 0.1


def test_a_laser_without_intensities_is_named(caplog):
    track(replace(marked_corridor(Reflectors()), reflectors=None, seconds=0.3), None, "input.reflector_intensity=1")
    assert "needs a 2D laser's scans with intensities" in caplog.text


def test_a_post_is_found_at_its_axis_and_a_long_strip_is_no_reflector():
    rays = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
    axis = np.array([1.5, 0.6])
    inside = 0.05**2 - (axis @ axis - (rays @ axis) ** 2)
    ranges = np.where(inside > 0, rays @ axis - np.sqrt(np.abs(inside)), 5.0)
    intensities = np.where((inside > 0) | (np.abs(ANGLES + 1) < 0.1), 900.0, 50.0)
    (post,) = find_reflectors(LaserScan(0, "laser", rays * ranges[:, None], None, intensities), 500.0, radius=0.05)
    np.testing.assert_allclose(post.point[:2], axis, atol=0.005)


def test_the_factors_jacobian_is_its_errors(rng):
    state = [se3.exp(rng.normal(size=(1, 6))), rng.normal(0, 0.5, (1, 6)), rng.normal(0, 3, (1, 3))]
    measurement = np.array([[1.0, 2.0, 3.0, -0.05]])

    def error(step):
        moved = se3.compose(state[0], se3.exp(step[: SE3.dim])), state[1] + step[6:12], state[2] + step[12:]
        return PointFromMovingBase().linearize(*moved, measurement)[0][0]

    numeric = np.column_stack([(error(step) - error(-step)) / 2e-6 for step in 1e-6 * np.eye(15)])
    assert PointFromMovingBase().linearize(*state, measurement)[1][0] == pytest.approx(numeric, abs=0.01)
