"""The map store: restarts, saving and loading, and everything that can be wrong with a file or a disk."""

import resource
import signal
import sqlite3
import struct
import zlib
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from backend_drives import Drive, add, arc, at, settings

from benchmarks.backend_crashes import crash_once
from lsq_ros.slam.backend import Backend, NoRoomError
from lsq_ros.slam.records import landmark_key
from lsq_ros.support.errors import InputError

both = pytest.mark.parametrize("planar", [True, False], ids=["planar", "spatial"])


@pytest.fixture
def drive():
    return Drive(arc(12, True), True).with_points(2000)


@pytest.fixture
def saved(drive, tmp_path):
    drive.feed(Backend(settings())).save(tmp_path / "saved.lsq")
    return tmp_path / "saved.lsq"


def edit(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


@contextmanager
def disk_with_room_for(size):
    """No file of this process may grow beyond a size, which fails writes just as a full disk does."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@both
def test_restarts_change_nothing_and_apply_each_record_once(planar, tmp_path, rng):
    first = Drive(arc(12, planar), planar, (1 << 39) - 1, "a", at(0.01, 0, 0.005)).with_points()
    second = Drive(arc(6, planar, at(5, 5, 2.0)), planar, 2, "b'; DROP TABLE keyframes; -- é").with_points()
    records = []
    for drive in (first, second):
        for index, keyframe in enumerate(drive.keyframes):
            records += [*drive.odometry[index - 1 : index], drive.see(index, at(3, 3), "bearing", 1)]
            records += [drive.see(index, at(0, 5, 1.0), "pose", 2), drive.see(index, at(4, -4)), keyframe]
    records += [first.loop(0, 11), first.loop(3, 2, second, 1)]
    steady = Backend(settings())
    restarted = Backend(settings(), tmp_path / "map.lsq")
    for count, record in enumerate(records):
        for backend in (steady, restarted):
            assert add(backend, record)
            backend.update()
        if rng.random() < 0.15:
            restarted.close()
            restarted = Backend(settings(), tmp_path / "map.lsq")
            assert not any(add(restarted, earlier) for earlier in records[: count + 1])
    assert restarted.finish().chi2 == pytest.approx(steady.finish().chi2, rel=1e-3)
    assert restarted.poses()[2] == pytest.approx(steady.poses()[2], abs=1e-3)
    assert restarted.trajectories() == steady.trajectories()
    counts = [{mark.key: mark.observations for mark in backend.landmarks()} for backend in (restarted, steady)]
    assert counts[0] == counts[1]
    restarted.close()
    assert [path.name for path in tmp_path.iterdir()] == ["map.lsq"]


def test_only_what_is_committed_is_durable_and_gaps_and_switches_survive(drive, tmp_path):
    with Backend(settings(), tmp_path / "map.lsq") as backend:
        drive.feed(backend, stop=4)
        backend.add_constraint(drive.odometry[9])
        assert (backend.received(1).ranges(), backend.durable(1).ranges()) == ([(0, 3), (9, 10)], [(0, 3)])
        backend.skip(1, "constraints", 5, 7)
        backend.enable_constraint(1, 1, False)
    with Backend(settings(), tmp_path / "map.lsq") as backend:
        assert backend.durable(1).missing(11) == [(3, 5), (7, 9), (10, 11)]
        assert backend.durable(1, "keyframes").contiguous == 4
        assert (backend.is_enabled(1, 1), backend.statistics().pieces, backend.statistics().waiting) == (False, 2, 1)


def test_kill_9_loses_nothing_that_was_acknowledged(tmp_path, rng):
    for _ in range(2):
        crash = crash_once(tmp_path / "map.lsq", rng.uniform(0.02, 0.2))
        assert crash.stored >= crash.acknowledged > 0


def test_loading_only_reads_and_keeps_the_map_it_replaces(drive, saved, tmp_path):
    before = saved.read_bytes()
    other = Drive(arc(3, False), False, 2)
    with other.feed(Backend(settings(), tmp_path / "map.lsq"), stop=2) as backend:
        backend.load(saved)
        assert drive.error(backend) < 1e-9 and len(backend.point_map()) > 10_000
        assert not backend.add_keyframe(other.keyframes[1])
        backend.add_constraint(drive.loop(0, 5))
        backend.load(tmp_path / "map.previous.lsq")
        assert backend.poses()[0].tolist() == other.keys[:2]
        backend.reset()
        assert other.feed(backend).poses()[0].tolist() == other.keys[2:]
        assert backend.statistics().waiting == 0
    assert saved.read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.lsq", "map.previous.lsq", "saved.lsq"]


def cut(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


DAMAGE = {
    "absent": (Path.unlink, "does not exist"),
    "halved": (lambda path: cut(path, 0.5), "truncated or damaged"),
    "last bytes lost": (lambda path: cut(path, 0.9999), "truncated or damaged"),
    "text": (lambda path: path.write_text("VERTEX_SE2 0 0 0 0\n" * 99), "not a map store"),
    "foreign": (lambda path: edit(path, "PRAGMA application_id = 0"), "not a map store"),
    "newer": (lambda path: edit(path, "PRAGMA user_version = 2"), "update lsq_ros"),
    "no table": (lambda path: edit(path, "DROP TABLE constraints"), "damaged"),
    "no estimates": (lambda path: edit(path, "DELETE FROM estimates"), "damaged"),
    "short blob": (lambda path: edit(path, "UPDATE constraints SET information = x'00'"), "damaged"),
    "text for a blob": (lambda path: edit(path, "UPDATE keyframes SET T_odom_base = 'x'"), "damaged"),
    "garbled": (lambda path: path.write_bytes(path.read_bytes().replace(b"CREATE", b"CRE\xffTE")), "damaged"),
    "view": (lambda path: edit(path, "CREATE VIEW v AS SELECT 1"), "view, trigger"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_store_is_named_and_nothing_is_lost(damage, saved, tmp_path):
    spoil, words = DAMAGE[damage]
    spoil(saved)
    own = Drive(arc(4, True), True, 2)
    with own.feed(Backend(settings(), tmp_path / "map.lsq"), stop=3) as backend:
        with pytest.raises(InputError, match=words):
            backend.load(saved)
        assert own.error(own.feed(backend, 3)) < 1e-9
    if saved.exists():
        before = saved.read_bytes()
        with pytest.raises(InputError, match=words):
            Backend(settings(), saved)
        assert saved.read_bytes() == before


def test_a_damaged_cloud_fails_a_load_but_not_a_restart(saved, drive, caplog):
    edit(saved, f"UPDATE clouds SET points = zeroblob(24) WHERE key = {drive.keys[3]}")
    with pytest.raises(InputError, match="checksum"):
        Backend(settings()).load(saved)
    with Backend(settings(), saved) as backend:
        assert drive.error(backend) < 1e-9
    assert "checksum" in caplog.text


def test_a_store_in_use_is_neither_shared_nor_overwritten(drive, tmp_path):
    with drive.feed(Backend(settings(), tmp_path / "map.lsq")) as backend:
        for attempt in (Backend(settings()).save, lambda path: Backend(settings(), path)):
            with pytest.raises(InputError, match="another back-end"):
                attempt(tmp_path / "map.lsq")
        backend.save(tmp_path / "map.lsq")
    assert drive.error(Backend(settings(backend__mode="localization"), tmp_path / "map.lsq")) < 1e-9


def test_paths_as_people_write_them(drive, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    name = "new folder/é?#%20.lsq"
    with drive.feed(Backend(settings(), "~/own.lsq")) as backend:
        backend.save(f"~/{name}")
        backend.load(tmp_path / name)
        for path in (tmp_path, tmp_path / "own.lsq" / "below.lsq", "a\0b"):
            with pytest.raises(InputError):
                backend.save(path)
    assert drive.error(Backend(settings(), tmp_path / "own.lsq")) < 1e-9


def test_a_log_left_by_another_store_is_not_replayed(drive, saved, tmp_path):
    with Drive(arc(5, False), False, 2).feed(Backend(settings(), tmp_path / "other.lsq")):
        log = (tmp_path / "other.lsq-wal").read_bytes()
    (tmp_path / "map.lsq-wal").write_bytes(log)
    with Backend(settings(), tmp_path / "map.lsq") as backend:
        assert backend.statistics().keyframes == 0


def test_a_full_disk_stops_nothing_and_loses_nothing(saved, tmp_path):
    drive = Drive(arc(40, True), True, 2).with_points(5000)
    before = saved.read_bytes()
    backend = drive.feed(Backend(settings(backend__cache_megabytes=1), tmp_path / "map.lsq"), stop=10)
    with disk_with_room_for(200_000):
        drive.feed(backend, 10, 20)
        assert "space" in backend.update().store_error
        assert (backend.received(2).end, backend.durable(2).end) == (19, 9)
        for attempt in (lambda: backend.save(saved), lambda: backend.load(saved), backend.reset, backend.close):
            with pytest.raises(InputError, match="space"):
                attempt()
        with pytest.raises(NoRoomError, match="nothing more is accepted"):
            drive.feed(backend, 20)
    assert saved.read_bytes() == before
    backend.save(tmp_path / "elsewhere.lsq")
    assert Backend(settings(), tmp_path / "elsewhere.lsq").statistics().keyframes > 20
    assert not backend.update().store_error
    drive.feed(backend, 20).close()
    assert drive.error(Backend(settings(), tmp_path / "map.lsq")) < 1e-9


def test_clouds_come_back_from_the_store_through_a_small_cache():
    drive = Drive(arc(30, False), False).with_points(10_000)
    small, large = (drive.feed(Backend(settings(backend__cache_megabytes=size))) for size in (1, 64))
    assert np.array_equal(small.point_map(), large.point_map())
    assert sum(points.nbytes for points in small._mapper.archive._cache.values()) <= 1 << 20


def test_a_version_1_file_written_from_the_documentation_opens(tmp_path):
    """Never change this test: files like this one are on people's robots."""

    def blob(*numbers):
        return f"x'{struct.pack(f'<{len(numbers)}d', *numbers).hex()}'"

    def moved(x):
        return blob(1, 0, 0, x, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1)

    cloud = struct.pack("<3f", 1.0, 2.0, 0.0)
    edit(
        tmp_path / "v1.lsq",
        f"""
        PRAGMA application_id = 1280528717; PRAGMA user_version = 1;
        CREATE TABLE meta AS SELECT 'space' name, 'planar' value UNION SELECT 'later', 'addition';
        CREATE TABLE later_addition (anything);
        CREATE TABLE keyframes (ordinal, key, stamp, sensor, T_odom_base, T_base_sensor, robot, placed, later);
        INSERT INTO keyframes VALUES (1, 0, 10, 'laser2d', {moved(0)}, {moved(0)}, 'r', 1, 0),
            (2, 1, 20, 'laser2d', {moved(3)}, {moved(0)}, 'r', 1, 0);
        CREATE TABLE clouds (key, encoding, crc32, points);
        INSERT INTO clouds VALUES (0, 'xyz-float32', 0, x''), (1, 'xyz-float32', {zlib.crc32(cloud)}, x'{cloud.hex()}');
        CREATE TABLE estimates (key, T_map_key);
        INSERT INTO estimates VALUES (0, {moved(0)}), (1, {moved(2.9)});
        CREATE TABLE constraints
            (ordinal, sender, sequence, kind, stamp, source, target, T_source_target, information, enabled);
        INSERT INTO constraints VALUES
            (1, -5, 0, 'odometry', 20, 0, 1, {moved(3)}, {blob(4, 0, 0, 0, 1, 0, 0, 0, 1)}, 1);
        CREATE TABLE observations (ordinal, sender, sequence, kind, stamp, landmark_id, measurement, information,
            T_base_sensor, robot, keyframe, T_keyframe_base, landmark);
        INSERT INTO observations VALUES
            (1, 3, 0, 'point', 20, 7, {blob(1, 1)}, {blob(1, 0, 0, 1)}, {moved(0)}, 'r', 1, {moved(0)}, {7 - 2**63});
        CREATE TABLE received (stream, sender, start, stop);
        INSERT INTO received VALUES ('keyframes', 0, 0, 2), ('constraints', -5, 0, 1), ('observations', 3, 0, 1);
        """,
    )
    backend = Backend(settings(backend__mode="localization"))
    backend.load(tmp_path / "v1.lsq")
    assert backend.point_map() == pytest.approx(np.array([[4, 2, 0]]), abs=1e-3)
    assert backend.pose(landmark_key(7))[:2, 3] == pytest.approx([4, 1])
    assert backend.covariance([1]).blocks[0] == pytest.approx(np.diag([0.25, 1, 1]), abs=1e-9)
    assert backend.received(2**64 - 5).ranges() == [(0, 1)]
