"""CARMEN logs, cloud files, and folders of scans or depth images."""

import bz2
import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pypcd4 import Encoding, PointCloud

from lsq_ros.config import load_config
from lsq_ros.geometry import se2
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.io.clouds import read_cloud, write_ply
from lsq_ros.io.sources import open_source
from lsq_ros.slam.scans import DroppedScan
from lsq_ros.support.errors import InputError

LOG = """# A log
PARAM robot_frontlaser_offset 0.25 nohost 0
ODOM 0 0 0 0 0 0 1.0 nohost 0
FLASER 5 1.0 50.0 2.0 0.0 3.0 9 9 9 1.5 2.5 0.5 976052857.337530 nohost 0.1
FLASER 4 1.0 50.0 2.0 4.0 9 9 9 1.5 2.5 0.5 976052857.437530 nohost 0.2
"""
POINTS = np.random.default_rng(0).uniform(-9, 9, (50, 3)).astype("f4")
PLY = "ply\nformat {} 1.0\nelement vertex {}\nproperty float x\nproperty float y\nproperty float z\nend_header\n"
PCD = "VERSION .7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nWIDTH {0}\nHEIGHT 1\nPOINTS {0}\nDATA {1}\n"


def source(path, *settings):
    return open_source(path, load_config(overrides=settings))


@pytest.mark.parametrize(
    "content",
    [LOG.encode(), bz2.compress(LOG.encode()), LOG.lower().replace(".", ",").replace("\n", "\r\n").encode("utf-16")],
)
def test_flaser_lines(content, tmp_path):
    (tmp_path / "log").write_bytes(content)
    odd, even = source(tmp_path / "log")
    assert odd.scan.stamp == 976052857337530000
    np.testing.assert_allclose(odd.scan.points, [[0, -1], [2, 0], [0, 3]], atol=1e-6)
    np.testing.assert_allclose(even.scan.points, [[0, -1], [2, 0], [8**0.5, 8**0.5]], atol=1e-6)
    np.testing.assert_allclose(se2.from_matrix(odd.T_base_sensor), [0.25, 0, 0])
    np.testing.assert_allclose(se2.from_matrix(odd.T_wheel_base), [1.5, 2.5, 0.5])


@pytest.mark.parametrize("remissions", ["1 7", "0", ""])
def test_robotlaser_lines(remissions, tmp_path):
    poses = f"1.0 2.3 {np.pi / 2} 1 2 {np.pi / 2}"
    (tmp_path / "log").write_text(
        f"ROBOTLASER1 0 0 3.14 {np.pi / 2} 30 0.01 0 3 1 2 30 {remissions} {poses} 0 0 0 0 0 5.5 host 1\n"
    )
    (event,) = source(tmp_path / "log")
    np.testing.assert_allclose(event.scan.points, [[1, 0], [0, 2]], atol=1e-6)
    np.testing.assert_allclose(se2.from_matrix(event.T_base_sensor), [0.3, 0, 0], atol=1e-12)


def test_a_cut_log_gives_its_whole_lines(tmp_path, caplog):
    (tmp_path / "log").write_text(LOG[:-20])
    _, cut = source(tmp_path / "log")
    assert isinstance(cut, DroppedScan) and "line 5" in cut.reason
    (tmp_path / "log").write_bytes(gzip.compress(LOG.encode() * 500)[:-30])
    assert len(list(source(tmp_path / "log"))) > 500 and caplog.text.count("cut short") == 1


@given(st.integers(0, 40), st.sampled_from([1.0, 1e6]))
def test_ply_round_trip_keeps_millimetres_far_from_the_origin(tmp_path_factory, count, offset):
    path = tmp_path_factory.getbasetemp() / "round.ply"
    points = POINTS[:count].astype(float) + offset
    write_ply(points, path)
    np.testing.assert_allclose(read_cloud(path), points, atol=1e-5, rtol=0)


def text_rows(points, separator=" "):
    return "".join(separator.join(map(repr, point)) + "\n" for point in points.tolist())


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.PLY", PLY.format("binary_big_endian", 50).encode() + POINTS.astype(">f4").tobytes()),
        ("a.ply", (PLY.format("ascii", 50) + text_rows(POINTS)).replace("\n", "\r\n").encode()),
        ("a.pcd", (PCD.format(51, "ascii") + text_rows(POINTS) + "nan nan nan\n").encode()),
        ("a.pcd", (PCD.format(50, "ascii") + text_rows(POINTS, "\t ")).replace("\n", " \r\n").encode("utf-8-sig")),
        ("a.ply", (PLY.format("ascii", 50) + text_rows(POINTS).replace(".", ",")).encode("utf-16")),
        ("a.pcd", PCD.format(50, "binary").encode() + POINTS.tobytes() + bytes(99)),
        ("a.bin", np.pad(POINTS, ((0, 0), (0, 1))).tobytes()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_cloud_files(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    np.testing.assert_array_equal(read_cloud(tmp_path / name), POINTS)


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.ply", PLY.format("ascii", 10**12), "more than 500,000,000 points"),
        ("a.ply", PLY.format("binary_little_endian", 10**8), "too short"),
        ("a.ply", PLY.format("ascii", 9) + text_rows(POINTS[:5]), "damaged"),
        ("a.pcd", PCD.format(9, "binary") + "x" * 24, "does not hold the 9 points"),
        ("a.pcd", PCD.format(1, "ascii").replace("z", "i") + "1 2 3", "need x, y and z"),
        ("a.pcd", PCD.format(1, "binary").replace("COUNT 1", "COUNT 99999999999"), "10,000 values a point"),
        ("a.pcd", "", "no header"),
        ("a.bin", "12345", "not whole points"),
        ("a.obj", "", "Give one of: .bin, .ply"),
    ],
)
def test_bad_cloud_files(name, content, reason, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=reason):
        read_cloud(tmp_path / name)


def scan_folder(folder, names):
    folder.mkdir(exist_ok=True)
    for index, name in enumerate(names):
        write_ply(POINTS[: index + 1], folder / f"{name}.ply")
    return folder


@pytest.mark.parametrize(
    ("times", "stamps"),
    [
        (None, [0, 0.1, 0.2]),
        ("5\n5.5e0\n6\n", [5, 5.5, 6]),
        ("Time\r\n5,0\r\n5,5\r\n6\r\n\r\n", [5, 5.5, 6]),
        ("1970-01-01 00:01:00.250000000\n1970-01-01 00:01:01\n1970-01-01 00:01:02.5\n", [60.25, 61, 62.5]),
    ],
)
def test_scans_are_in_natural_order_with_their_times(times, stamps, tmp_path):
    scan_folder(tmp_path / "velodyne", ["scan9", "scan10", "scan100"])
    if times:
        (tmp_path / "Times.txt").write_text(times)
    found = [(event.scan.stamp / 1e9, len(event.scan.points)) for event in source(tmp_path)]
    assert found == list(zip(stamps, [1, 2, 3], strict=True))


def test_scans_named_by_their_stamps(tmp_path):
    scan_folder(tmp_path, ["1700000000.25", "1700000000.5"][::-1])
    assert [event.scan.stamp % 10**9 for event in source(tmp_path)] == [250_000_000, 500_000_000]


def test_times_must_match_the_scans(tmp_path):
    (scan_folder(tmp_path, "ab") / "times.txt").write_text("1\n")
    with pytest.raises(InputError, match="1 times for 2 scans"):
        source(tmp_path)


def test_compressed_pcd_keeps_its_point_times_and_a_bad_file_costs_one_scan(tmp_path):
    times = np.linspace(0, 0.1, 50, dtype="f4")
    cloud = PointCloud.from_points([*np.ones((3, 50)), times], ("x", "y", "z", "time"), (np.float32,) * 4)
    cloud.save(tmp_path / "1.pcd", Encoding.BINARY_COMPRESSED)
    assert b"binary_compressed" in (tmp_path / "1.pcd").read_bytes()
    (tmp_path / "0.pcd").touch()
    bad, good = source(tmp_path)
    assert "0.pcd" in bad.reason and np.array_equal(good.scan.times, times)


def depth_folder(folder, listing):
    (folder / "depth").mkdir()
    Image.fromarray(np.array([[0, 2000, 65535]], "u2")).save(folder / "depth" / "a 1.png")
    (folder / "depth.txt").write_text(listing)
    return folder


@pytest.mark.parametrize(
    "listing",
    ["# t file\n1.5 depth/a 1.png\n", "time;file\n1,5;depth\\a 1.png\n", '1.5,"depth/a 1.png"', "1,5\tdepth/a 1.png"],
)
@pytest.mark.parametrize("intrinsics", ["5 0 1\n0 6 2\n0 0 1\n", "5,6,1,2"])
def test_depth_folder(listing, intrinsics, tmp_path):
    (depth_folder(tmp_path, listing) / "camera-intrinsics.txt").write_text(intrinsics)
    (event,) = source(tmp_path)
    assert (event.scan.stamp, event.scan.camera) == (1_500_000_000, Pinhole(5, 6, 1, 2))
    np.testing.assert_allclose(event.scan.depth, [[0, 2, 0]])


def test_tum_sequences_have_their_own_scale_and_camera(tmp_path):
    (event,) = source(depth_folder(tmp_path, "# file: 'rgbd_dataset_freiburg1_xyz.bag'\n1 depth/a 1.png\n"))
    assert event.scan.depth[0, 1] == pytest.approx(0.4) and event.scan.camera.fx == 525


def test_what_a_depth_folder_lacks_is_named(tmp_path):
    depth_folder(tmp_path, "1 colour.png\n2 gone.png\n")
    with pytest.raises(InputError, match="--intrinsics"):
        source(tmp_path)
    Image.new("RGB", (4, 3)).save(tmp_path / "colour.png")
    colour, gone = source(tmp_path, "input.intrinsics=5 5 1 1")
    assert "colour or 8-bit" in colour.reason and "No such file" in gone.reason


def test_inputs_of_no_known_kind(tmp_path):
    with pytest.raises(InputError, match="holds no bag"):
        source(tmp_path)
    (tmp_path / "graph.g2o").write_text("VERTEX_SE2 0 0 0 0\n")
    with pytest.raises(InputError, match="no CARMEN laser lines"):
        source(tmp_path / "graph.g2o")
