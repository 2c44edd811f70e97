"""Colours and intensities, from keyframes through the store to the point map and its file."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from lsq_ros.config import load_config
from lsq_ros.io.clouds import read_fields, write_ply
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import Constraint, Keyframe
from lsq_ros.support.errors import InputError

POINTS = np.array([[1.1, 0.1, 0.1], [2.1, 0.1, 0.1], [np.nan, 0, 0], [3.1, 0.1, 0.1]], np.float32)
COLOURS = np.array([[250, 10, 0], [0, 0, 0], [9, 9, 9], [np.nan] * 3], np.float32)
INTENSITIES = np.array([[0.25], [40000], [9], [np.nan]], np.float32)


def mapped(*appearances):
    """A back-end with a keyframe for each, all in one place."""
    backend = Backend(load_config(sensor="lidar3d"), sync=False)
    for key, appearance in enumerate(appearances):
        backend.add_keyframe(Keyframe(key, key, "lidar3d", np.eye(4), np.eye(4), POINTS, "", appearance))
        if key:
            backend.add_constraint(Constraint(1, key - 1, "odometry", key, key - 1, key, np.eye(4), np.eye(6)))
    return backend


@pytest.mark.parametrize(
    ("appearance", "fields", "written"),
    [
        (COLOURS, ("red", "green", "blue"), [[150, 6, 0], [0, 0, 0], [128, 128, 128]]),
        (INTENSITIES, ("intensity",), [[0.15], [24000], [0]]),
    ],
)
def test_a_voxel_has_the_mean_of_what_is_known_in_the_store_and_the_ply(tmp_path, appearance, fields, written):
    expected = 0.6 * appearance[[0, 1, 3]]
    with closing(mapped(None, appearance, 0.2 * appearance)) as backend:
        np.testing.assert_allclose(backend.point_appearance(), expected, rtol=1e-6)
        backend.save(tmp_path / "map.lsq")
    with closing(mapped()) as backend:
        backend.load(tmp_path / "map.lsq")
        np.testing.assert_allclose(backend.point_appearance(), expected, rtol=1e-6)
        write_ply(backend.point_map(), tmp_path / "map.ply", backend.point_appearance())
    read = read_fields(tmp_path / "map.ply")
    np.testing.assert_allclose(read["x"], [1.1, 2.1, 3.1], atol=1e-3)
    np.testing.assert_allclose(np.column_stack([read[name] for name in fields]), written, rtol=1e-6)


def test_damaged_colours_leave_the_points(tmp_path, caplog):
    with closing(mapped(COLOURS)) as backend:
        backend.save(tmp_path / "map.lsq")
        with closing(sqlite3.connect(tmp_path / "map.lsq")) as connection, connection:
            connection.execute("UPDATE appearances SET crc32 = 1")
        backend.load(tmp_path / "map.lsq")
        assert len(backend.point_map()) == 3 and np.isnan(backend.point_appearance()).all()
    assert "checksum" in caplog.text


def test_plain_keyframes_give_none_and_a_wrong_shape_is_refused():
    with closing(mapped(None)) as backend:
        assert backend.point_appearance() is None
        with pytest.raises(InputError, match=r"appearance must have shape \(4, 3\) or \(4, 1\)"):
            backend.add_keyframe(Keyframe(1, 1, "lidar3d", np.eye(4), np.eye(4), POINTS, "", COLOURS[:2]))
