"""Text, tables and trajectories as people save them, and atomic outputs."""

import bz2
import gzip
import lzma
import os
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsq_ros.geometry import se3
from lsq_ros.io import limits
from lsq_ros.io.text import format_stamp, parse_stamp, read_lines
from lsq_ros.io.trajectories import Relations, Trajectory, read_trajectory, read_truth, write_tum
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

CLEAN = "1700000000.123456789 1.5 -2 3 0 0 0.6 0.8\n1700000000.2 2.5 -2 3 0 0 0 1\n"
STAMPS = [1700000000123456789, 1700000000200000000]
POSES = se3.to_matrix(np.array([[1.5, -2, 3, 0, 0, 0.6, 0.8], [2.5, -2, 3, 0, 0, 0, 1]]))
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode("utf-16")) for module in (gzip, bz2, lzma)},
    "code page": f"# Küche\n{CLEAN}".encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank lines and comments": "\n% a\n" + CLEAN.replace("\n", "  # b\n\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ","),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "decimal commas": CLEAN.replace(".", ","),
    "spreadsheet": "sep=;\nRun 3;;;\nt;x;y;z;qx;qy;qz;qw\n" + CLEAN.replace(" ", ";").replace(".", ",") + ";;;;;;;\n",
    "quoted decimal commas": re.sub(r"\S+", r'"\g<0>"', CLEAN.replace(".", ",")).replace(" ", ","),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "decimal commas but for the stamps": re.sub(r"(?<!00)\.", ",", CLEAN).replace(" ", ";"),
    "typography": CLEAN.replace("-", "\u2212").replace(" ", "\u00a0"),
    "named columns": "X,Y,Z,QW,QX,QY,QZ,Time\n1.5,-2,3,.8,0,0,.6,1700000000.123456789\n2.5,-2,3,1,0,0,0,1700000000.2",
    "euroc": "#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z,v\n"
    "1700000000123456789,1.5,-2,3,0.8,0,0,0.6,9\n1700000000200000000,2.5,-2,3,1,0,0,0,9\n",
}


def saved(tmp_path, content, name="my poses.txt"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize("name", SAVED)
def test_any_way_of_saving_gives_the_clean_files_poses(name, tmp_path):
    trajectory = read_trajectory(saved(tmp_path, SAVED[name]))
    assert trajectory.stamps.tolist() == STAMPS
    np.testing.assert_allclose(trajectory.poses, POSES, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("", "no rows"),
        (CLEAN + "1 2 3\n", "line 3: 3 values, but line 1 has 8"),
        (CLEAN.replace("2.5", "nan"), "line 2: a value is NaN"),
        (CLEAN.replace("1.5", "1.5m"), "line 1: '1.5m' is not a number"),
        (CLEAN.replace("2.5", "2,500"), "line 2: a comma may mark decimals or thousands"),
        (CLEAN.replace(" ", ";").replace("2.5", ""), "line 2: .* is not a number"),
        (CLEAN.replace("0.8", "8"), "line 1: the quaternion has length 8"),
        ("1 2 3 4 5\n", "5 columns are no known format"),
        ("t x y z\n1 2 3 4\n", "4 columns are no known format"),
        ("1 " * 12, "not a rotation"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04", "spreadsheet"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
    ],
)
def test_bad_tables_are_refused_by_line(content, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        read_trajectory(saved(tmp_path, content))


def test_kitti_and_planar_poses(tmp_path):
    np.savetxt(tmp_path / "poses", POSES[:, :3].reshape(2, 12))
    kitti = read_trajectory(tmp_path / "poses")
    assert not kitti.stamped and np.allclose(kitti.poses, POSES)
    assert read_trajectory(tmp_path / "poses", np.array(STAMPS)).stamps.tolist() == STAMPS
    planar = read_trajectory(saved(tmp_path, f"7.5, 1, 2, {np.pi / 2}\n"))
    assert planar.stamps[0] == 7_500_000_000 and np.allclose(planar.poses[0] @ [1, 0, 0, 1], [1, 3, 0, 1])


def test_relations_are_told_from_poses_by_their_content(tmp_path):
    relations = read_truth(saved(tmp_path, "10.5 11 0.4 0.1 0 0 0 0.3\n11 10.5 0 0 0 0 0 1.0\n11 12 0 0 0 0 0 0\n"))
    assert isinstance(relations, Relations) and relations.second[1] == 10_500_000_000
    np.testing.assert_allclose(
        relations.T_first_second[0, :2], [[0.955, -0.296, 0, 0.4], [0.296, 0.955, 0, 0.1]], atol=1e-3
    )


@given(st.integers(-8 * 10**18, 8 * 10**18))
def test_stamps_lose_no_nanosecond(stamp):
    assert parse_stamp(format_stamp(stamp)) == stamp


@given(st.integers(0, 10**6), st.integers(1, 20))
def test_tum_round_trip(tmp_path_factory, seed, count):
    rng = np.random.default_rng(seed)
    path = tmp_path_factory.getbasetemp() / "round.tum"
    written = Trajectory(rng.integers(0, 2 * 10**18, count), se3.to_matrix(se3.exp(rng.normal(size=(count, 6)) * 100)))
    write_tum(written, path)
    read = read_trajectory(path)
    assert np.array_equal(read.stamps, written.stamps) and np.allclose(read.poses, written.poses, atol=1e-6)


def test_limits_stop_reading_early(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="line 1, has more than 1,048,576 characters"):
        next(read_lines(saved(tmp_path, gzip.compress(b"1" * (1 << 20)) * 4096)))  # 4 GB in one line.
    monkeypatch.setattr(limits, "MAX_LINES", 2000)
    with pytest.raises(InputError, match="more than 2,000 lines"):
        list(read_lines(saved(tmp_path, "\n" * 5000)))
    monkeypatch.setattr(limits, "MAX_TABLE_ROWS", 1)
    with pytest.raises(InputError, match="more than 1 rows"):
        read_trajectory(saved(tmp_path, CLEAN))


def test_home_missing_files_and_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_tum(Trajectory(np.array(STAMPS), POSES), "~/new folder/a.tum")
    assert len(read_trajectory("~/new folder/a.tum")) == 2
    for path, reason in (("~/b.tum", "does not exist"), (tmp_path, "Is a directory")):
        with pytest.raises(InputError, match=reason):
            read_trajectory(path)


@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError(28, "full"), InputError)]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(failure, raised, tmp_path):
    path = saved(tmp_path, "old")
    with pytest.raises(raised), write_atomically(path) as file:
        file.write("new")
        raise failure
    assert path.read_text() == "old" and os.listdir(tmp_path) == [path.name]


def test_a_write_keeps_links_and_permissions(tmp_path):
    path = saved(tmp_path, "old")
    link = tmp_path / "link"
    path.chmod(0o640)
    link.symlink_to(path)
    with write_atomically(link) as file:
        file.write("new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o640
