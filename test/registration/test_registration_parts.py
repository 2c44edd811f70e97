"""Downsampling, plane fits, and the derivatives of every registration factor."""

import numpy as np
import pytest

from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3, se3_matrix
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.registration import PlaneToPlane, PointToPoint, Surface, estimate_surface, voxel_downsample
from lsq_ros.registration.downsampling import downsample_sweep
from lsq_ros.registration.metrics import METRICS, Metric
from lsq_ros.registration.pnp import Reprojection
from lsq_ros.slam.frontend.local_map.voxel_map import VoxelMap
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep, reduce_depth
from lsq_ros.slam.frontend.tracking.sweep_factor import Prediction, SweepFactor
from lsq_ros.solver import Graph, Kernel, Solver, SolverConfig, check_jacobians
from lsq_ros.support.errors import InputError


def test_downsampling_gives_centroids_and_drops_what_is_not_a_return():
    bad = [[np.nan, 0, 1], [np.inf, 0, 1], [0, 0, 0], [500, 0, 0], [3, 3, 3]]
    points = np.array([[5.01, 1.0, 1.0], [-7.0, 2.0, 0.0], *bad, [5.03, 1.0, 1.0]])
    centroids, times = downsample_sweep(points, np.array([0.0, 0.5, 0, 0, 0, 0, np.nan, 0.2]), 1.0, 0.0, 100.0)
    np.testing.assert_allclose(centroids, [[5.02, 1, 1], [-7, 2, 0]], atol=1e-6)
    np.testing.assert_allclose(times, [0.1, 0.5], atol=1e-6)


def test_downsampling_keeps_every_voxel_of_a_cloud_larger_than_its_first_table():
    points = np.mgrid[1:41, :40, :40].reshape(3, -1).T * 1.0
    np.testing.assert_array_equal(voxel_downsample(points, 0.2), points)
    np.testing.assert_array_equal(downsample_sweep(points, None, 0.2, 0.0, 100.0)[0], points)


@pytest.mark.parametrize("planar", [False, True])
def test_plane_fits_match_an_eigendecomposition(rng, planar):
    size = 2 if planar else 3
    surface = estimate_surface(rng.normal(size=(300, 3)) * [1, 0.5, 0 if planar else 0.1], 0.0, planar)
    values, vectors = np.linalg.eigh(surface.spreads[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]][:, :size, :size])
    np.testing.assert_allclose(surface.variances, 2 * values[:, 0], rtol=0.01)
    assert abs((surface.normals[:, :size] * vectors[:, :, 0]).sum(1)).min() > 0.999


def test_a_reduced_depth_image_lies_on_the_surface_and_not_across_its_edges():
    camera = Pinhole(500, 510, 322, 236)
    rows, columns = np.mgrid[:480, :640]
    depth = np.where(columns < 302, 2 / (1 - 0.5 * (rows - camera.cy) / camera.fy), 5.0)
    depth[::3, ::5], depth[1::7, ::3] = np.nan, 0.0
    points, view = reduce_depth(depth, camera, np.eye(4), 0.1, 10.0)
    assert len(points) > 0.98 * view.pixels.size
    assert np.minimum(abs(points[:, 2] - 0.5 * points[:, 1] - 2), abs(points[:, 2] - 5)).max() < 1e-4


def slope(factor, value, kernel, step=1e-6):
    """Half the gradient of the cost, by central differences."""
    kind = factor.variables[0]
    costs = [
        [factor.accumulate((kind.boxplus(value[None], sign * delta[None])[0],), kernel, False).cost for sign in (1, -1)]
        for delta in step * np.eye(kind.dim)
    ]
    return np.subtract(*np.transpose(costs)) / (4 * step)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("method", METRICS)
def test_b_is_the_gradient_and_H_its_derivative(rng, method, planar):
    surface = estimate_surface(rng.normal(size=(600, 3)) * [1, 1, 0 if planar else 0.3], 0.05, planar)
    factor = METRICS[method](surface, surface, planar=planar, slack=0.1)
    kernel = Kernel("cauchy", 2.0)
    kind = factor.variables[0]
    identity = np.zeros((1, 3)) if planar else se3.IDENTITY[None]

    def at(delta):
        return kind.boxplus(identity, delta[None])[0]

    # GICP holds its weights constant within an iteration, so its b is exact only in translation.
    exact = slice(3 - planar) if isinstance(factor, PlaneToPlane) else slice(None)
    value = at(rng.normal(size=kind.dim) * 0.1)
    b = factor.accumulate((value,), kernel, True).b
    np.testing.assert_allclose(b[exact], slope(factor, value, kernel)[exact], rtol=1e-4, atol=1e-4)
    H = factor.accumulate((identity[0],), kernel, True).H
    numerical = [factor.accumulate((at(delta),), kernel, True).b / 1e-7 for delta in 1e-7 * np.eye(kind.dim)]
    np.testing.assert_allclose(H, numerical, atol=1e-4 * H.max())


@pytest.mark.parametrize("kernel", [Kernel(), Kernel("huber", 1.0)])
def test_the_moments_of_point_to_point_equal_its_rows(rng, kernel):
    fixed = Surface(rng.normal(size=(500, 3)))
    moving = Surface(rng.normal(size=(400, 3)))
    factor = PointToPoint(fixed, moving, rng.integers(400, size=(90_001, 2)), slack=0.7)
    T = se3_matrix.exp(rng.normal(size=6))
    fast, totals = factor._gram(T, kernel, True)
    plain, expected = Metric._gram(factor, T, kernel, True)
    np.testing.assert_allclose(fast[:6], plain[:6], rtol=1e-9, atol=1e-6)
    np.testing.assert_allclose(totals[:2], expected[:2])


def test_the_reprojection_jacobian(rng):
    points = rng.normal(size=(20, 3)) + [0, 0, 8]
    pixels = rng.uniform(0, 400, (20, 2))
    poses = se3.exp(rng.normal(size=(20, 6)) * 0.1)
    assert check_jacobians(Reprojection(points, pixels, Pinhole(500, 520, 320, 240)), poses, points, pixels) < 1e-5


def floor_sweep(rng, count=3000):
    points = rng.uniform(-5, 5, (count, 3)) * [1, 1, 0.002]
    return Sweep(points, rng.uniform(-0.05, 0.05, count), 0.05, np.arange(count), 4.0, 0.25, planar=False)


def test_the_gradient_of_a_sweep_with_its_velocity_and_priors(rng):
    sweep = floor_sweep(rng)
    local_map = VoxelMap()
    local_map.add(sweep, np.zeros(6), np.eye(4), None)
    scan = Surface(sweep.points)
    factor = SweepFactor(METRICS["point_to_plane"](local_map.begin(sweep, False), scan), with_velocity=True)
    prediction = Prediction(np.eye(4), np.zeros(6), np.full(6, 0.01), np.full(6, 0.01), 0.1)
    factor.set_problem(local_map, scan, sweep.times, prediction, 1, 1.0, sweep.scene_scale)
    value = rng.normal(size=12) * 1e-4
    factor.associate(value)
    np.testing.assert_allclose(factor.accumulate((value,), Kernel(), True).b, slope(factor, value, Kernel()), 0.01, 0.5)


def test_the_local_map_stays_bounded_on_an_endless_drive(rng):
    sweep = floor_sweep(rng)
    local_map = VoxelMap()
    sizes = []
    for step in range(200):
        T = se3_matrix.translation(np.array([3e5 + 2.0 * step, -4e5, 0.0]))
        local_map.add(sweep, np.zeros(6), T, None)
        sizes.append(len(local_map))
    assert max(sizes[100:]) <= 1.02 * max(sizes[:50])
    planes = local_map.begin(sweep, False)
    pairs = local_map.match(T, sweep.points, 1, 0.05)
    assert len(pairs) > 0.99 * len(sweep.points)
    assert abs(planes.normals[pairs[:, 0], 2]).min() > 0.98


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 103])
@pytest.mark.parametrize("name", ["none", "huber", "geman_mcclure"])
def test_the_vectorised_metrics_sum_what_numpy_does(rng, count, name):
    fixed = estimate_surface(rng.normal(size=(120, 3)), 0.3)
    moving = Surface(rng.normal(size=(120, 3)))
    i, j = (pairs := rng.integers(0, 120, (count, 2))).T
    pose = se3.exp(rng.normal(size=6))
    offsets = se3.transform(pose, moving.points[j]) - fixed.points[i]
    kernel = Kernel(name, 1.5)
    for metric, chi2 in (
        ("point_to_point", (offsets**2).sum(1)),
        ("point_to_plane", (offsets * fixed.normals[i]).sum(1) ** 2 / fixed.variances[i]),
    ):
        factor = METRICS[metric](fixed, moving, pairs)
        sums = factor.accumulate((pose,), kernel, True)
        np.testing.assert_allclose(sums[:2], (kernel.costs_and_weights(chi2)[0].sum(), chi2.sum()))
        assert name == "none" or sums.inliers == (chi2 <= 1.5**2).sum()
        rows = factor.rows(se3_matrix.from_value(pose), kernel)[0]
        np.testing.assert_allclose(np.column_stack([sums.H, sums.b]), (rows.T @ rows)[:6], atol=1e-9)


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("iterations", [1, 2, 20])
@pytest.mark.parametrize("centre", [0.0, 1e4])
def test_the_closing_chi2_of_known_pairs_is_that_of_a_pass_over_them(rng, noise, iterations, centre):
    moving = centre + rng.uniform(-3, 3, (500, 3))
    fixed = se3.transform(se3.exp(rng.normal(0, 0.1, 6)), moving) + rng.normal(0, noise, moving.shape)
    graph = Graph()
    graph.add_variables(SE3, 0, se3.IDENTITY)
    graph.add_correspondences(PointToPoint(Surface(fixed), Surface(moving)), 0)
    result = Solver(SolverConfig(algorithm="gauss_newton", max_iterations=iterations)).solve(graph)
    assert result.chi2 == pytest.approx(graph.chi2(), rel=1e-7, abs=1e-16)


def test_pairs_beyond_the_clouds_are_refused():
    cloud = Surface(np.eye(3))
    with pytest.raises(InputError, match="3 fixed and 3 moving"):
        PointToPoint(cloud, cloud, np.array([[0, 3]]))
    np.testing.assert_array_equal(PointToPoint(cloud, cloud, np.array([[-1, 0]])).pairs, [[2, 0]])
