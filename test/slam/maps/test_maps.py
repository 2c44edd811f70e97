"""The point map and the occupancy grid: what they show, and that they follow the graph."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from backend_drives import Drive, arc, at, settings
from PIL import Image

from benchmarks.changing_scenes import measure
from lsq_ros.config.map import MapConfig
from lsq_ros.io.maps import write_occupancy_grid
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.maps import FREE, OCCUPIED, UNKNOWN, Maps, PosedKeyframes
from lsq_ros.slam.records import NO_POINTS, Keyframe


def wall(x, heights=(0.0,)):
    return np.array([(x, y, z) for y in np.arange(-1, 2, 0.02) for z in heights], np.float32)


def placed(clouds, poses, sensor="laser2d", mount=None):
    mount = np.eye(4) if mount is None else mount
    keyframes = [Keyframe(key, key, sensor, np.eye(4), mount, NO_POINTS) for key in range(len(clouds))]
    return PosedKeyframes(keyframes, np.array(poses), clouds.__getitem__)


def cell(grid, x, y):
    column, row = np.floor((np.array([x, y]) - grid.origin) / grid.resolution).astype(int)
    return grid.cells[row, column] if 0 <= row < grid.cells.shape[0] and 0 <= column < grid.cells.shape[1] else UNKNOWN


def test_the_files_read_as_map_server_reads_them(tmp_path):
    grid = Maps().occupancy(placed([wall(3.02)], [at(-10, 5, np.pi / 2)]), MapConfig())
    write_occupancy_grid(tmp_path / "floor: 1.yaml", grid)
    fields = yaml.safe_load((tmp_path / "floor: 1.yaml").read_text())
    assert (fields["mode"], fields["negate"], fields["origin"][2]) == ("trinary", 0, 0.0)
    darkness = 1 - np.asarray(Image.open(tmp_path / fields["image"]))[::-1] / 255
    cells = np.select([darkness > fields["occupied_thresh"], darkness < fields["free_thresh"]], [100, 0], -1)
    assert np.array_equal(cells, grid.cells)
    loaded = replace(grid, cells=cells, resolution=fields["resolution"], origin=fields["origin"][:2])
    for position, state in [
        ((-11.8, 8.02), OCCUPIED),
        ((-10.5, 7), FREE),
        ((-11.8, 6), UNKNOWN),
        ((-8.5, 8.02), UNKNOWN),
    ]:
        assert cell(loaded, *position) == state


def test_3d_points_are_obstacles_only_between_floor_and_ceiling():
    floor = np.vstack([wall(x) for x in np.arange(0.5, 6, 0.1)])
    cloud = np.vstack([floor, wall(1.02, [2.0]), wall(3.02, [0.3, 0.5])])
    grid = Maps().occupancy(placed([cloud], [at()], "lidar3d"), MapConfig())
    assert [cell(grid, x, 0.01) for x in (1.02, 2.5, 3.02, 4)] == [FREE, FREE, OCCUPIED, UNKNOWN]


def test_a_rocking_base_does_not_make_obstacles_of_the_floor():
    floor = np.vstack([wall(x, [0.02 * x]) for x in np.arange(1, 25, 0.5)])
    assert Maps().occupancy(placed([floor], [at()], "lidar3d"), MapConfig()).cells.max() == FREE


def test_rays_start_at_the_sensor_and_end_at_the_range_limit():
    grid = Maps().occupancy(placed([wall(9.0)], [at()], mount=at(2, 0)), MapConfig(max_range=4))
    assert [cell(grid, x, 0.01) for x in (1, 2.5, 5.5, 7, 9)] == [UNKNOWN, FREE, FREE, UNKNOWN, UNKNOWN]


def test_something_seen_once_and_then_seen_through_is_gone():
    grid = Maps().occupancy(placed([wall(1.02)] + [wall(3.02)] * 6, [at()] * 7), MapConfig())
    assert (cell(grid, 1.02, 0.1), cell(grid, 3.02, 0.1)) == (FREE, OCCUPIED)


def test_redrawing_a_few_keyframes_equals_drawing_afresh(rng):
    clouds = [rng.normal(0, 2, (300, 3)).astype(np.float32) for _ in range(12)]
    poses = arc(12, True)
    whole = placed(clouds, poses)
    maps = Maps()
    config = MapConfig(voxel_size=0.5, remove_moved=False)  # Judging would read the neighbours' points too.
    fetched = []

    def fetch(key):
        fetched.append(key)
        return clouds[key]

    for count in (3, 9, 12):
        part = PosedKeyframes(whole.keyframes[:count], poses[:count], fetch)
        maps.points(part, config), maps.occupancy(part, config)
    assert len(fetched) == 2 * 12
    poses[[2, 7]] = at(-20, 30, 1.0) @ poses[[2, 7]]
    moved = PosedKeyframes(whole.keyframes[:11], poses[:11], fetch)
    points = maps.points(moved, config)
    grid = maps.occupancy(moved, config)
    assert set(fetched[24:]) == {2, 7, 11}
    assert np.array_equal(points, Maps().points(moved, config))
    assert np.array_equal(grid.cells, Maps().occupancy(moved, config).cells)
    assert grid.origin == Maps().occupancy(moved, config).origin


def test_maps_follow_a_loop_closure():
    drive = Drive(arc(32, True), True, drift=at(0, 0, 0.01))
    for index in (0, 31):
        seen = (np.c_[wall(3.02), np.ones(150)] @ np.linalg.inv(drive.truth[index]).T)[:, :3]
        drive.keyframes[index] = replace(drive.keyframes[index], points=seen)
    backend = drive.feed(Backend(settings(map__remove_moved=False)))  # So that both walls show until then.
    assert np.abs(backend.point_map()[:, 0] - 3.02).max() > 0.5
    doubled = (backend.occupancy_grid().cells == OCCUPIED).sum()
    backend.add_constraint(replace(drive.loop(0, 31), information=1e4 * drive.information))
    backend.update()
    assert backend.point_map()[:, 0] == pytest.approx(3.02, abs=0.002)
    assert (backend.occupancy_grid().cells == OCCUPIED).sum() < 0.6 * doubled


def test_a_wall_that_a_misplaced_visit_erased_returns_when_the_loop_closes():
    right = placed([wall(3.02)] * 8, [at(-0.001 * n) for n in range(8)])
    right = replace(right, keyframes=[replace(each, stamp=each.key * 10**9) for each in right.keyframes])
    wrong = replace(right, poses=np.concatenate([right.poses[:4], at(0.6) @ right.poses[4:]]))
    maps = Maps()
    maps.occupancy(wrong, MapConfig())
    both = Maps().points(wrong, MapConfig(remove_moved=False))
    assert len(maps.points(wrong, MapConfig())) < 0.9 * len(both)
    assert np.array_equal(maps.points(right, MapConfig()), Maps().points(right, MapConfig(remove_moved=False)))
    assert np.array_equal(maps.occupancy(right, MapConfig()).cells, Maps().occupancy(right, MapConfig()).cells)


def test_a_map_over_its_limit_is_drawn_coarser(rng, caplog):
    scene = placed([rng.uniform(-5, 5, (5000, 3)).astype(np.float32)] * 2, [at(), at(1e6, 0)])
    config = MapConfig(max_points=1000, max_cells=100_000)
    assert 2 <= len(Maps().points(scene, config)) <= 1000
    assert Maps().occupancy(scene, config).cells.size <= 100_000
    assert "map.max_points" in caplog.text and "map.max_cells" in caplog.text


def test_a_map_far_from_its_origin_keeps_its_millimetres():
    points = Maps().points(placed([np.array([[1.234, 0.567, 0]], np.float32)], [at(450_000, 5_400_000)]), MapConfig())
    assert points[0] == pytest.approx([450_001.234, 5_400_000.567, 0], abs=1e-3)


@pytest.mark.parametrize(("sensor", "seed"), [("laser2d", 0), ("laser2d", 1), ("lidar3d", 0), ("depth", 0)])
def test_walking_people_leave_the_map_and_the_walls_stay(sensor, seed):
    gone, kept = measure(sensor, seed)
    assert gone > 0.95 and kept > 0.99


def test_the_newest_views_decide_whether_a_door_is_open_however_long_it_was_otherwise():
    def door_after(*states):
        clouds = [wall(1.02 if shut else 3.02) for shut, count in states for _ in range(count)]
        scene = placed(clouds, [at(-0.001 * n) for n in range(len(clouds))])
        scene = replace(scene, keyframes=[replace(each, stamp=each.key * 10**9) for each in scene.keyframes])
        in_cloud = (np.abs(Maps().points(scene, MapConfig())[:, :2] - (1.02, 0.1)) < 0.1).all(axis=1).any()
        return cell(Maps().occupancy(scene, MapConfig()), 1.01, 0.1), in_cloud

    assert door_after((True, 12), (False, 3)) == (FREE, False)
    assert door_after((False, 12), (True, 2)) == (OCCUPIED, True)
    assert door_after((False, 12), (True, 1)) == (FREE, False)
