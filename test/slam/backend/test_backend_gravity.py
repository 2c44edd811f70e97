"""Gravity constraints level a map, and hold neither its position nor its heading."""

import sqlite3
from contextlib import closing

import numpy as np
from backend_drives import Drive, arc, at, settings, twisted

from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import Constraint

TILT = twisted(0, 0, 0, 0.1, -0.2, 0)


def gravity(drive, index, error=None):
    pose = at(5, 6, index) @ drive.truth[index] @ (np.eye(4) if error is None else error)  # Any level frame will do.
    information = np.zeros((6, 6))
    information[3:, 3:] = (np.eye(3) - np.outer(pose[2, :3], pose[2, :3])) / 0.01**2
    key = drive.keys[index]
    return Constraint(50 + drive.trajectory, index, "gravity", 0, key, key, pose, information)


def feed(backend, drive):
    for index in range(len(drive.keys)):
        backend.add_constraint(gravity(drive, index, twisted(0, 0, 0, 0.5, 0, 0) if index == 7 else None))
        drive.feed(backend, index, index + 1)
    return backend


def tilt_error(backend, drive):
    return np.abs([backend.pose(key)[2, :3] for key in drive.keys] - drive.truth[:, 2, :3]).max()


def test_a_tilted_drifting_map_is_levelled_and_stored(tmp_path):
    drive = Drive(arc(20, False, TILT), planar=False, drift=twisted(0, 0, 0, 0, 0.005, 0), sigma=0.01)
    with feed(Backend(settings(), tmp_path / "map.lsq"), drive) as backend:
        backend.finish()
        first = backend.pose(drive.keys[0])
        assert tilt_error(backend, drive) < 0.015
        assert np.abs(first[:3, 3]).max() < 1e-4 and abs(first[1, 0] - first[0, 1]) < 1e-3
        assert backend.covariance([drive.keys[-1]]).status == "ok"
        poses = backend.poses()[2]
    with Backend(settings(), tmp_path / "map.lsq") as backend:
        assert np.abs(backend.poses()[2] - poses).max() < 1e-3
    with closing(sqlite3.connect(tmp_path / "map.lsq")) as store:  # What an earlier release reads.
        assert store.execute("SELECT DISTINCT kind FROM constraints").fetchall() == [("odometry",)]


def test_a_planar_map_ignores_gravity():
    drive = Drive(arc(10, True), planar=True)
    with feed(Backend(settings()), drive) as backend:
        assert drive.error(backend) < 1e-9 and backend.received(51).contiguous == 10


def test_a_map_begun_without_gravity_keeps_its_frame_and_its_shape():
    old = Drive(arc(10, False, TILT), planar=False, sigma=0.01)
    new = Drive(arc(10, False, TILT @ at(0, 1, 0)), planar=False, trajectory=2, robot="b", sigma=0.01)
    with feed(old.feed(Backend(settings())), new) as backend:
        assert tilt_error(backend, new) < 0.01
        backend.add_constraint(old.loop(2, 3, new))
        backend.finish()
        for drive in (old, new):
            assert np.abs(TILT @ [backend.pose(key) for key in drive.keys] - drive.truth).max() < 0.02
