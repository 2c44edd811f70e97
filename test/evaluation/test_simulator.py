from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lsq_ros.evaluation import simulator
from lsq_ros.evaluation.metrics import path_lengths
from lsq_ros.evaluation.simulator import DepthCamera, Detector, Gyro, Laser, Lidar, Wheels, World, simulate
from lsq_ros.evaluation.simulator.world import ball, box, cylinder
from lsq_ros.geometry import se2, se3, so3
from lsq_ros.slam.scans import ReadyScan


def cast(world, origin, directions, limit=100.0):
    return world.cast(se3.to_matrix(np.array([[*origin, 0, 0, 0, 1.0]])), np.array([directions], float), limit)[0]


def test_rays_stop_at_each_kind_of_surface():
    world = World([box(5, 0, 2, 2, 3, yaw=np.pi / 4), cylinder(0, 4, 0.5, 3), ball(-6, 0, 1.6, 1.0)], ceiling=4.0)
    rays = [(1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0), (0, 0, -1), (0, 0, 1)]
    assert_allclose(cast(world, (0, 0, 1), rays), [5 - np.sqrt(2), 3.5, 5.2, np.inf, 1.0, 3.0])
    assert_allclose(cast(world, (0, 4, 3.5), [(0, 0, -1)]), [0.5])
    assert_allclose(cast(world, (-50, 0, 1.6), [(1, 0, 0)]), [43.0])
    assert_allclose(cast(world, (0, 0, 1), [(0, 1, 0)], limit=3.4), [np.inf])


def test_the_grid_misses_nothing_that_one_large_cell_finds(rng):
    solids = [box(*rng.uniform(-15, 15, 2), *rng.uniform(0.2, 4, 4), base=rng.uniform(0, 2)) for _ in range(40)]
    solids += [ball(*rng.uniform(-15, 15, 2), *rng.uniform(0.5, 3, 2)) for _ in range(20)]
    rays = rng.normal(size=(5000, 3)) * [1, 1, 0.2]
    fine, coarse = (cast(World(solids, cell=cell), (0.3, 0.1, 1.5), rays) for cell in (0.7, 500.0))
    assert np.isfinite(fine).mean() > 0.5
    assert_allclose(fine, coarse)


@pytest.mark.parametrize("device", [Lidar(noise=0.0), Laser(noise=0.0), DepthCamera(noise=0.0)], ids=lambda d: d.sensor)
def test_points_placed_by_their_own_times_lie_on_the_walls(device):
    points = simulate(device.sensor, simulator.corridor(), device=device, sway=2.0).true_points(60)
    off = np.min(np.abs([np.abs(points[:, 1]) - 1.5, points[:, 2], points[:, 2] - 3]), axis=0)
    assert len(points) > 400 and off.max() < 1e-3


def test_a_sweep_is_skewed_by_the_motion_and_has_the_stated_noise():
    noisy = simulate("lidar3d", simulator.town(blocks=(1, 1)))
    exact = replace(noisy, device=Lidar(noise=0.0))
    ranges = [np.linalg.norm(each.scan(35).points, axis=1) for each in (noisy, exact)]
    assert np.std(ranges[0] - ranges[1]) == pytest.approx(0.02, rel=0.03)
    rigid = se3.transform(se3.from_matrix(exact.truth.poses[35] @ exact.T_base_sensor), exact.scan(35).points)
    assert np.linalg.norm(rigid - exact.true_points(35), axis=1).max() > 0.5


def test_the_usual_lidar_drive_is_long_swaying_and_closed():
    drive = simulate()
    poses = drive.truth.poses
    assert path_lengths(poses)[-1] > 400 and drive.device.beams == 32
    assert 0.5 < np.degrees(np.arccos(poses[:, 2, 2])).max() < 3
    assert np.linalg.norm(poses[-100:, :2, 3] - poses[0, :2, 3], axis=1).min() < 1


@pytest.mark.parametrize("scene", [simulator.town, simulator.rooms, simulator.hall, simulator.twin_aisles])
@pytest.mark.parametrize("seed", range(3))
def test_no_route_runs_into_anything(scene, seed):
    place = scene(seed)
    poses = se2.to_matrix(place.route.at_distance(np.arange(0, place.route.length, 0.1)))
    poses[:, 2, 3] = 0.4
    rays = np.tile([[1.0, 0, 0], [0, 1, 0], [0, -1, 0]], (len(poses), 1, 1))
    assert place.world.cast(poses, rays, 50.0).min() > 0.35


def test_twin_aisles_look_the_same():
    world = simulator.twin_aisles().world
    angles = np.linspace(0.3, 2.8, 100)
    rays = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    assert_allclose(cast(world, (12, 0, 0.3), rays), cast(world, (12, 5, 0.3), rays))


def test_a_simulation_repeats_and_a_second_pass_differs_in_all_but_the_place():
    first = simulate("laser2d", detector=Detector(), seconds=3.0)
    second = simulator.second_pass(first, offset=0.2)
    assert_array_equal(first.scan(7).points, [event for event in first if isinstance(event, ReadyScan)][7].scan.points)
    assert_allclose(np.linalg.norm((second.truth.poses - first.truth.poses)[:, :3, 3], axis=1), 0.2)
    assert_array_equal(first.markers, second.markers)
    assert second.stamps[0] > first.stamps[-1]


def test_wheels_and_gyro_follow_the_motion():
    drive = simulate("depth", wheels=Wheels(0.03, 0.0, 0.0), gyro=Gyro(200.0, 0.0, 0.0), seconds=10.0)
    assert path_lengths(drive.wheel_odometry)[-1] / path_lengths(drive.truth.poses * [[1], [1], [0], [1]])[
        -1
    ] == pytest.approx(1.03)
    readings = list(drive.gyro_readings())
    turned = np.array([0.0, 0, 0, 1])
    for before, after in zip(readings, readings[1:], strict=False):
        turned = so3.compose(turned, so3.exp((before.rate + after.rate) / 400))
    assert_allclose(so3.to_matrix(turned), drive.T_world_base(readings[-1].stamp)[:3, :3], atol=1e-4)


def test_observations_have_the_noise_that_their_information_states():
    drive = simulate("lidar3d", simulator.corridor(), detector=Detector())
    chi2 = []
    for seen in drive.observations():
        expected = np.linalg.solve(drive.T_world_base(seen.stamp) @ seen.T_base_sensor, drive.markers[seen.landmark_id])
        error = seen.measurement - expected[:3, 3]
        chi2.append(error @ seen.information @ error)
    assert len(chi2) > 200 and np.mean(chi2) == pytest.approx(3, rel=0.15)


def test_injected_drift_is_about_what_was_asked_for():
    drive = simulate("laser2d", simulator.rooms(laps=1.0))
    *_, (last, _) = simulator.drifting_keyframes(drive, spacing=1.0, drift=0.04)
    gap = (drive.truth.poses[0] @ last.T_odom_base - drive.T_world_base(last.stamp))[:3, 3]
    assert np.linalg.norm(gap) / drive.scene.route.length == pytest.approx(0.04, rel=0.3)
