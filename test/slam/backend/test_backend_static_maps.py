"""Localisation in a grid or a cloud that has no keyframes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from backend_drives import at, settings

from lsq_ros.evaluation.simulator import Lidar, drifting_keyframes, hall, second_pass, simulate
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.backend.localization.static_map import StaticCloud, StaticGrid
from lsq_ros.slam.maps import OCCUPIED, OccupancyGrid
from lsq_ros.support.errors import InputError

LOCALIZING = settings(backend__mode="localization")


@cache
def drive(sensor):
    if sensor == "laser2d":
        return simulate(sensor)
    return simulate(sensor, hall(), device=Lidar(mount=(0.0, 0.0, 0.8, 0.0, 0.0, 0.0), columns=360, beams=16))


@cache
def exported(sensor):
    """The grid and the cloud of a first pass, in the frame of its first pose."""
    with Backend(settings(map__voxel_size=0.05), sync=False) as backend:
        for keyframe, constraint in drifting_keyframes(drive(sensor), 1.0, 0.0):
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
        return backend.occupancy_grid(), backend.point_map().astype(float)


@cache
def visit(sensor, reverse=False):
    """(keyframe, true T_map_base) of a second pass with drifting odometry."""
    second = second_pass(drive(sensor), reverse=reverse)
    T_map_world = np.linalg.inv(drive(sensor).truth.poses[0])
    return [(k, T_map_world @ second.T_world_base(k.stamp)) for k, _ in drifting_keyframes(second, 0.7, 0.02, 2)]


def localizing(static_map):
    backend = Backend(LOCALIZING, sync=False)
    backend.use_static_map(static_map)
    return backend


def errors(backend, steps, T_other_map=None, axes=2):
    """The live error in metres at each keyframe; NaN while the robot is lost."""
    found = []
    for keyframe, truth in steps:
        backend.add_keyframe(keyframe)
        backend.update()
        truth = truth if T_other_map is None else T_other_map @ truth
        error = np.linalg.norm((backend.pose(keyframe.key) - truth)[:axes, 3])
        found.append(np.nan if backend.statistics().lost else error)
    return np.array(found)


def test_a_robot_that_drives_the_other_way_finds_itself_in_a_turned_grid():
    grid = exported("laser2d")[0]
    T_other_map = at(100.0, -40.0, 0.7)
    origin = (T_other_map @ [*grid.origin, 0, 1])[:2]
    with localizing(StaticGrid(replace(grid, origin=tuple(origin)), 0.7)) as backend:
        found = errors(backend, visit("laser2d", True)[20:45], T_other_map)
        assert np.isfinite(found[8:]).all()
        assert np.nanmax(found) < 0.06
        assert backend.covariance([backend.latest()]).status == "ok"
        shown = backend.occupancy_grid()
        walls = (np.argwhere(shown.cells == OCCUPIED)[:, ::-1] + 0.5) * shown.resolution + shown.origin
        assert np.abs(walls.mean(axis=0) - backend.point_map()[:, :2].mean(axis=0)).max() < 0.3
        assert len(walls) < 1.6 * (grid.cells == OCCUPIED).sum()


def test_a_robot_that_is_carried_away_finds_itself_again():
    before, after = visit("laser2d")[10:20], visit("laser2d")[60:85]
    unnoticed = before[-1][0].T_odom_base @ np.linalg.inv(after[0][0].T_odom_base)
    after = [(replace(k, T_odom_base=unnoticed @ k.T_odom_base), truth) for k, truth in after]
    with localizing(StaticGrid(exported("laser2d")[0])) as backend:
        assert errors(backend, before)[-1] < 0.06
        assert errors(backend, after)[-8:].max() < 0.06
        assert max(np.linalg.norm((backend.pose(k.key) - truth)[:2, 3]) for k, truth in after) < 0.3


def test_two_buildings_alike_are_called_ambiguous_until_an_initial_pose_decides(caplog):
    grid = exported("laser2d")[0]
    twins = OccupancyGrid(np.hstack([grid.cells, grid.cells]), grid.resolution, grid.origin)
    to_second = at(grid.cells.shape[1] * grid.resolution)
    steps = visit("laser2d")[30:40]
    with localizing(StaticGrid(twins)) as backend:
        assert np.isnan(errors(backend, steps[:6])).all()
        assert backend.statistics().ambiguous == ("",)
        assert backend.T_map_odom() is None
        assert "is ambiguous" in caplog.text
        backend.set_initial_pose("", to_second @ steps[5][1] @ at(0.6, -0.5, 0.3))
        assert errors(backend, steps[6:], to_second).max() < 0.06
        assert not backend.statistics().ambiguous


def test_a_robot_in_another_building_stays_lost():
    with localizing(StaticGrid(exported("lidar3d")[0])) as backend:
        assert np.isnan(errors(backend, visit("laser2d")[:20])).all()


def test_a_lidar_finds_itself_and_its_height_in_a_survey_cloud():
    T_survey_map = at(500_000.0, 5_400_000.0, 2.0)
    T_survey_map[2, 3] = 312.0
    cloud = exported("lidar3d")[1] @ T_survey_map[:3, :3].T + T_survey_map[:3, 3]
    with localizing(StaticCloud(cloud)) as backend:
        found = errors(backend, visit("lidar3d")[5:15], T_survey_map, axes=3)
        assert np.isfinite(found[5:]).all()
        assert np.nanmax(found) < 0.05
        assert not backend.planar
        assert (backend.occupancy_grid().cells == OCCUPIED).any()


def test_a_lidar_localises_in_a_grid():
    with localizing(StaticGrid(exported("lidar3d")[0])) as backend:
        assert errors(backend, visit("lidar3d")[5:15])[-3:].max() < 0.1
        assert backend.planar


def test_a_laser_localises_in_a_cloud():
    second = second_pass(simulate("laser2d", hall()))
    T_map_world = np.linalg.inv(drive("lidar3d").truth.poses[0])
    steps = [(k, T_map_world @ second.T_world_base(k.stamp)) for k, _ in drifting_keyframes(second, 0.7, 0.02)]
    with localizing(StaticCloud(exported("lidar3d")[1])) as backend:
        assert errors(backend, steps[:10])[-3:].max() < 0.1


def test_a_static_map_is_neither_extended_nor_saved(tmp_path):
    static_map = StaticGrid(exported("laser2d")[0])
    with Backend(settings(), sync=False) as backend, pytest.raises(InputError, match="localization"):
        backend.use_static_map(static_map)
    with localizing(static_map) as backend:
        with pytest.raises(InputError, match="cannot be extended"):
            backend.reconfigure(settings())
        with pytest.raises(InputError, match="no store"):
            backend.save(tmp_path / "map.lsq")
        backend.reset()
        assert backend.static_map is static_map
