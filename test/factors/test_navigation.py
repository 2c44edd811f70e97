"""Range-only beacons, and real IMU, GNSS and range recordings against GTSAM."""

import numpy as np
import pytest

from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.initial import initialize_breadth_first, initialize_chordal, multilaterate
from lsq_ros.factors.landmarks import Range2, Range3, with_mount
from lsq_ros.factors.pose_pose import Between2, Between3
from lsq_ros.factors.variables import SE2, SE3, Point2, Point3
from lsq_ros.geometry import se2, se3
from lsq_ros.solver import Graph


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
def test_a_beacon_is_found_though_a_third_of_its_ranges_are_wrong(axes, scale, rng):
    origins = rng.uniform(-10, 10, (200, axes)) + 5e3
    beacon = rng.uniform(-20, 20, axes) + 5e3
    ranges = np.linalg.norm(origins - beacon, axis=1) + rng.normal(0, 0.02, 200)
    ranges[::3] += rng.uniform(2, 30, 67)
    found = multilaterate(scale * origins, scale * ranges, np.zeros(axes))
    assert np.linalg.norm(found / scale - beacon) < 0.3


@pytest.mark.parametrize("side", [-1, 1])
def test_a_mirror_image_is_settled_by_the_hint(side, rng):
    origins = np.c_[rng.uniform(-5, 5, (30, 2)), np.full(30, 0.5)]
    ranges = np.linalg.norm(origins - [1, 2, 3.5], axis=1)
    np.testing.assert_allclose(multilaterate(origins, ranges, np.array([0, 0, 2.0 * side])), [1, 2, 0.5 + 3 * side])


@pytest.mark.parametrize("count", [1, 2, 9])
def test_ranges_from_one_place_put_the_beacon_at_their_distance(count):
    assert np.linalg.norm(multilaterate(np.ones((count, 3)), np.full(count, 4.0), np.ones(3)) - 1) == pytest.approx(4)


@pytest.mark.parametrize("place", [initialize_breadth_first, initialize_chordal, optimize_graph])
@pytest.mark.parametrize("model", [(se2, SE2, Point2, Between2, Range2), (se3, SE3, Point3, Between3, Range3)])
def test_beacons_need_no_initial_value(place, model, rng):
    group, pose, point, between, distance = model
    poses = group.exp(rng.normal(0, 2, (20, pose.dim)))
    mount = group.exp(rng.normal(0, 0.3, pose.dim))
    beacons = rng.uniform(-20, 20, (3, point.dim))
    pairs = np.array([(index, beacon) for index in range(20) for beacon in range(3)])
    ranges = np.linalg.norm(group.compose(poses, mount)[pairs[:, 0], : point.dim] - beacons[pairs[:, 1]], axis=1)
    graph = Graph()
    graph.add_variables(pose, range(20), poses, fixed=np.arange(20) == 0)
    graph.add_variables(point, [100, 101, 102], np.zeros_like(beacons))
    graph.add_factors(between(), np.c_[0:19, 1:20], group.between(poses[:-1], poses[1:]))
    graph.add_factors(distance(), pairs + [0, 100], with_mount(ranges[:, None], mount))
    place(graph)
    np.testing.assert_allclose(graph.values([100, 101, 102]), beacons, atol=1e-6)


@pytest.fixture
def navigation():
    pytest.importorskip("gtsam")
    return pytest.importorskip("benchmarks.navigation")


def test_kittis_imu_and_gnss_give_gtsams_solution(navigation):
    result, distance, figures = navigation.kitti(fix_interval=10)
    assert result.converged and distance < 0.1
    assert figures["measurement"] < 0.01 and figures["covariance"] < 0.01


def test_plazas_ranges_give_gtsams_solution(navigation):
    result, distance, figures = navigation.plaza()
    assert result.converged and distance < 0.01
    assert figures["ATE"] < figures["odometry's ATE"] / 10
