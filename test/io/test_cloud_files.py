"""Cloud files in every layout: raw float32, PCD as each version of PCL wrote it, LAS and text."""

import struct

import lzf
import numpy as np
import pytest

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import Lidar, Simulation, hall, town
from lsq_ros.geometry import se3
from lsq_ros.io.clouds import read_cloud, read_fields, write_las, write_ply
from lsq_ros.io.sources import open_source
from lsq_ros.support.errors import InputError

POINTS = np.random.default_rng(0).uniform(-9, 9, (60, 3)).round(3).astype("f4")
UTM = np.array([457_812.0, 5_428_761.0, 115.0])


@pytest.fixture(scope="module")
def sweep():
    points = Simulation(town(), Lidar(columns=256)).scan(3).points
    return points[: len(points) // 420 * 420]  # So that the size fits every layout.


def rows_of(points, layout, rng):
    count = len(points)
    extras = {
        "xyz": [],
        "kitti": [rng.random(count)],
        "no intensity": [np.zeros(count)],
        "nuscenes": [rng.integers(0, 255, count), np.arange(count) % 32],
        "intensity and time": [rng.random(count), np.linspace(0, 0.1, count)],
        "waymo": [rng.random(count), rng.random(count) / 10, np.full(count, -1)],
    }
    return np.column_stack([points, *extras[layout]]).astype("<f4")


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("layout", ["xyz", "kitti", "no intensity", "nuscenes", "intensity and time", "waymo"])
def test_a_bin_layout_is_found_from_the_content(sweep, layout, shuffled, rng, tmp_path):
    points = rng.permutation(sweep) if shuffled else sweep
    rows_of(points, layout, rng).tofile(tmp_path / "a.bin")
    np.testing.assert_array_equal(read_cloud(tmp_path / "a.bin"), points)


def test_a_bin_that_cannot_tell_asks(lsq, rng, tmp_path):
    values = rng.normal(size=2000).astype("f4")
    values.tofile(tmp_path / "a.bin")
    assert "input.bin_columns=4 or 5" in lsq("inspect", tmp_path / "a.bin").err
    assert lsq("inspect", tmp_path / "a.bin", "--set", "input.bin_columns=5", "--json").json["holds"]["points"] == 400


def test_a_cut_or_float64_bin_is_not_taken_for_another_layout(sweep, rng, tmp_path):
    rows = rows_of(sweep, "kitti", rng)
    rows.ravel()[:-5].tofile(tmp_path / "cut.bin")
    rows.astype("f8").tofile(tmp_path / "double.bin")
    for name in ("cut.bin", "double.bin"):
        with pytest.raises(InputError, match="not whole points of 4|not float32"):
            read_cloud(tmp_path / name)


def test_a_folder_shares_one_layout_and_nuscenes_names_give_stamps(sweep, rng, tmp_path):
    for stamp, points in ((1532402927647951, sweep[:4]), (1532402927697951, sweep)):
        rows_of(points, "nuscenes", rng).tofile(tmp_path / f"n015__LIDAR_TOP__{stamp}.bin")
    small, large = (event.scan for event in open_source(tmp_path, load_config()))
    assert np.array_equal(small.points, sweep[:4]) and large.stamp - small.stamp == 50_000_000


def test_real_scans_with_five_columns_and_an_old_header(data):
    for path in (data / "failing" / "five_columns").iterdir():
        np.testing.assert_array_equal(read_cloud(path), np.fromfile(path, "f4").reshape(-1, 5)[:, :3])
    assert read_cloud(data / "failing" / "version_5.pcd")[[0, -1]].shape == (2, 3)
    assert read_cloud(data / "failing" / "version_5.pcd")[0].tolist() == [22.719, 0.031, 0.977]


def text(rows, separator=" "):
    return "".join(separator.join(f"{value:.3f}" for value in row) + "\n" for row in rows)


def compressed(*columns):
    data = b"".join(column.tobytes() for column in columns)
    packed = lzf.compress(data, 2 * len(data))
    return struct.pack("<II", len(packed), len(data)) + packed


PLAIN = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 60\nHEIGHT 1\nPOINTS 60\nDATA "
PADDED = (
    "VERSION 0.7\nFIELDS x y z _ intensity _\nSIZE 4 4 4 1 4 1\nTYPE F F F U F U\nCOUNT 1 1 1 4 1 12\n"
    "WIDTH 20\nHEIGHT 3\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS 60\nDATA "
)
ONES = np.ones(60, "f4")
BINARY = (PLAIN + "binary\n").encode()
PCD_FILES = {
    "columns only": ("# .PCD v.4\nCOLUMNS x y z\nPOINTS 60\nDATA ascii\n" + text(POINTS)).encode(),
    "version .5": ("# .PCD v.5\nVERSION .5\n" + PLAIN + "ascii\n" + text(POINTS)).encode(),
    "version .6, no POINTS": b"VERSION .6\n" + BINARY.replace(b"POINTS 60\n", b"") + POINTS.tobytes(),
    "data on the next page": BINARY.ljust(4096, b"\0") + POINTS.tobytes(),
    "a page of zeros after the data": BINARY + POINTS.tobytes() + bytes(4096 - len(BINARY)),
    "padded binary": (PADDED + "binary\n").encode() + np.pad(POINTS, ((0, 0), (0, 5)), constant_values=1).tobytes(),
    "padded ascii": (PADDED + "ascii\n" + text(np.pad(POINTS, ((0, 0), (0, 17))))).encode(),
    "padding only in the header": (PADDED + "ascii\n" + text(np.c_[POINTS, ONES])).encode(),
    "padded compressed": (PADDED + "binary_compressed\n").encode() + compressed(*POINTS.T, ONES),
    "an array first": b"FIELDS h x y z\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 2 1 1 1\nPOINTS 60\nDATA binary_compressed\n"
    + compressed(ONES, ONES, *POINTS.T),
}


@pytest.mark.parametrize("name", PCD_FILES)
def test_pcd_of_every_version(name, tmp_path):
    (tmp_path / "a.pcd").write_bytes(PCD_FILES[name])
    np.testing.assert_allclose(read_cloud(tmp_path / "a.pcd"), POINTS, atol=1e-6)


FAR = POINTS.astype(float).round(3) + UTM
TEXT_FILES = {
    "plain.xyz": text(FAR),
    "colours.xyzrgb": text(np.pad(FAR, ((0, 0), (0, 3)))),
    "counted.pts": "60\n" + text(np.c_[FAR, ONES]),
    "cloudcompare.asc": "//X,Y,Z,Intensity\n60\n" + text(np.c_[FAR, ONES], ","),
    "spreadsheet.csv": "Survey\r\nId;Northing;Easting;Elevation;Code\r\n"
    + text(np.c_[ONES, FAR[:, [1, 0, 2]]], ";").replace(".", ",").replace("\n", ";kerb stone\r\n"),
    "gaps.txt": text(FAR, "\t") + "nan\tnan\tnan\n",
    "ascii.pcd": PLAIN + "ascii\n" + text(FAR),
    "ascii.ply": "ply\nformat ascii 1.0\nelement vertex 60\nproperty float x\nproperty float y\nproperty float z\n"
    "end_header\n" + text(FAR),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXT_FILES)
def test_text_clouds_keep_utm_to_the_millimetre(name, encoding, tmp_path):
    (tmp_path / name).write_bytes(TEXT_FILES[name].encode(encoding))
    np.testing.assert_allclose(read_cloud(tmp_path / name), FAR, atol=1e-6, rtol=0)


@pytest.mark.parametrize("suffix", [".las", ".LAZ"])
def test_las_round_trip_and_a_cut_file(suffix, tmp_path):
    laspy = pytest.importorskip("laspy")
    path = tmp_path / f"a{suffix}"
    write_las(FAR, path, epsg=32632)
    np.testing.assert_allclose(read_cloud(path), FAR, atol=1e-6, rtol=0)
    assert laspy.read(path).header.parse_crs().to_epsg() == 32632
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="is damaged or is not a .* cloud: (its data|it does not hold)"):
        read_fields(path)


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.xyz", "1 2 3\n4 five 6\n", "line 2: 'five' is not a number"),
        ("a.xyz", "1 2 3\n4 5\n7 8 9\n", "line 2: 2 values"),
        ("a.xyz", "1 2\n", "a point has 2 values"),
        ("a.pcd", PLAIN + "ascii\n1 2 3\n4 x 6\n", "line 9: 'x' is not a number"),
        ("a.pcd", PLAIN.replace("F F F", "F F") + "ascii\n", "TYPE, COUNT or POINTS lines are not valid"),
        ("a.pcd", PLAIN + "binary_compressed\n12", "its data does not fit its header"),
    ],
)
def test_bad_text_clouds_are_refused_in_our_words(name, content, reason, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=reason):
        read_cloud(tmp_path / name)


@pytest.mark.parametrize("suffix", [".las", ".xyz", ".csv"])
def test_a_folder_of_las_or_text_scans_replays(suffix, tmp_path):
    for index in range(3):
        path = tmp_path / f"scan{index}{suffix}"
        if suffix == ".las":
            pytest.importorskip("laspy")
            write_las(POINTS + index, path)
        else:
            path.write_text(text(POINTS + index, ","))
    (tmp_path / "times.txt").write_text("5\n6\n7\n")
    scans = [event.scan for event in open_source(tmp_path, load_config())]
    assert [scan.stamp for scan in scans] == [5 * 10**9, 6 * 10**9, 7 * 10**9]
    np.testing.assert_allclose(scans[2].points, POINTS + 2, atol=1e-3)


def test_the_printed_transform_aligns_utm_clouds(lsq, tmp_path):
    local = Simulation(hall(), Lidar(columns=256, noise=0.0, mount=(0, 0, 1, 0, 0, 0))).true_points(0)
    motion = se3.exp(np.array([0.1, -0.05, 0.02, 0.005, -0.004, 0.02]))
    moving = se3.untransform(motion, local) + UTM
    write_ply(local + UTM, tmp_path / "fixed.ply")
    write_ply(moving, tmp_path / "moving.ply")
    printed = lsq("register", tmp_path / "fixed.ply", tmp_path / "moving.ply").out.splitlines()
    matrix = np.array([line.split() for line in printed[1:5]], float)
    assert np.abs(moving @ matrix[:3, :3].T + matrix[:3, 3] - (local + UTM)).max() < 0.005


@pytest.mark.parametrize(
    "row", ['"455,004.517","5,428,000.25",-1.5', "455.004,517;5.428.000,25;-1,5", "455 004,517;5 428 000,25;-1,5"]
)
def test_thousands_that_a_spreadsheet_separates_are_read(row, tmp_path):
    separator = ";" if ";" in row else ","
    (tmp_path / "cloud.csv").write_text("\n".join([separator.join("xyz"), separator.join("---"), row, row]))
    assert read_cloud(tmp_path / "cloud.csv").tolist() == [[455004.517, 5428000.25, -1.5]] * 2
