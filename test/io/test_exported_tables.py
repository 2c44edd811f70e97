"""Ground truth as ROS tools and spreadsheets export it. No row is dropped in silence."""

import numpy as np
import pytest

from lsq_ros.evaluation.metrics import evaluate
from lsq_ros.geometry import se3
from lsq_ros.io.trajectories import Trajectory, read_trajectory
from lsq_ros.support.errors import InputError

POSES = se3.exp(np.random.default_rng(0).normal(size=(6, 6)))
POSE_NAMES = [f"position.{axis}" for axis in "xyz"] + [f"orientation.{axis}" for axis in "xyzw"]
ZEROS = ",0.0" * 36


def table(row, header="", start=1_700_000_000 * 10**9, separator=","):
    stamps = start + np.arange(6) * 250_000_001
    lines = [header] if header else []
    for index, (ns, pose) in enumerate(zip(stamps.tolist(), POSES.tolist(), strict=True)):
        sec, nanosec = divmod(ns, 10**9)
        fields = {"ns": ns, "late": ns + 40_000_000, "sec": sec, "nanosec": nanosec, "t": f"{sec}.{nanosec:09d}"}
        note = ("", "turned left", "50% done")[index % 3]
        lines.append(row.format(i=index, pose=",".join(map(repr, pose)), note=note, **fields))
    return "\n".join(lines).replace(",", separator) + "\n", stamps.tolist()


ROSTOPIC = "%time,field.header.seq,field.header.stamp,field.header.frame_id," + ",".join(
    f"field.pose.{name}" for name in POSE_NAMES
)
EXPORTS = {
    "rostopic": ("{late},{i},{ns},map,{pose}", ROSTOPIC),
    "rostopic, no frame": ("{late},{i},{ns},,{pose}", ROSTOPIC),
    "rostopic, no header stamp": ("{ns},{i},0,map,{pose}", ROSTOPIC),
    "ros2 PoseStamped": ("{sec},{nanosec},map,{pose}", ""),
    "ros2 PoseStamped, no frame": ("{sec},{nanosec},,{pose}", ""),
    "ros2 TransformStamped": ("{sec},{nanosec},map,base_link,{pose}", ""),
    "ros2 PoseWithCovarianceStamped": ("{sec},{nanosec},map,{pose}" + ZEROS, ""),
    "ros2 Odometry": ("{sec},{nanosec},odom,base_link,{pose}" + ZEROS + ",0.0" * 6 + ZEROS, ""),
    "seconds and nanoseconds": ("{sec},{nanosec},{pose}", "sec,nsec,x,y,z,qx,qy,qz,qw"),
    "pandas": ("{i},{t},{pose}", ",time,x,y,z,qx,qy,qz,qw"),
    "stated unit": ("{ns},{pose}", "time [ns],x,y,z,qx,qy,qz,qw"),
    "text and gaps in other columns": ("car 1,{t},nan,{pose},{note}", "name,time,speed,x,y,z,qx,qy,qz,qw,note"),
    "extra numbers, no header": ("{t},{pose},0.5,7", ""),
    "as many extras as a matrix": ("{t},{pose},0.5,7,1,2", ""),
    "extra text, no header": ("robot,{t},{pose},fine", ""),
}


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("start", [1_700_000_000 * 10**9, 2 * 10**9], ids=["wall clock", "simulated time"])
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_the_same_trajectory(name, start, separator, tmp_path, caplog):
    text, stamps = table(*EXPORTS[name], start, separator)
    (tmp_path / "a.csv").write_text(text.replace(".", ",") if separator == ";" and "field" not in text else text)
    trajectory = read_trajectory(tmp_path / "a.csv")
    assert trajectory.stamps.tolist() == stamps
    np.testing.assert_allclose(trajectory.poses, se3.to_matrix(POSES), atol=1e-12)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_a_real_rostopic_export(data):
    truth = read_trajectory(data / "failing" / "rostopic_truth.csv")
    columns = np.loadtxt(data / "failing" / "rostopic_truth.csv", delimiter=",", skiprows=1, usecols=(4, 5, 6))
    assert truth.stamps[1] == 1700000000100000000 and np.array_equal(truth.poses[:, :3, 3], columns)


@pytest.mark.parametrize("header", ["", "t,x,y,z,qx,qy,qz,qw"])
@pytest.mark.parametrize("row", [0, 3, 5])
@pytest.mark.parametrize(
    "bad",
    ["1.5,a,b,c,d,0,0,1", "#REF!,1,2,3,0,0,0,1", "?,?,?,?,?,?,?,?", "1.5,1,2", "x1.5,1,2,3,0,0,0,1", "lost track"],
)
def test_a_bad_row_is_named_wherever_it_is(bad, row, header, tmp_path, caplog):
    lines = table("{t},{pose}", header)[0].splitlines()
    lines[row + bool(header)] = bad
    (tmp_path / "a.csv").write_text("\n".join(lines))
    try:
        read_trajectory(tmp_path / "a.csv")
        said = caplog.text
        assert (bad, row) == ("lost track", 0)  # Only this may be a title.
    except InputError as error:
        said = str(error)
    assert f"a.csv, line {row + bool(header) + 1}" in said


def test_poses_of_two_frames_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text(table("{sec},{nanosec},map,link{i},{pose}")[0])
    with pytest.raises(InputError, match="line 2: a pose of 'link1' follows"):
        read_trajectory(tmp_path / "a.csv")


def test_two_runs_in_one_file_are_named_and_not_mixed(tmp_path, caplog):
    first, stamps = table("{t},{pose}")
    second = "".join(f"{stamp + 10**6} 9 9 {index} 0 0 0 1\n" for index, stamp in enumerate(stamps[:-1]))
    (tmp_path / "a.csv").write_text(first + second)
    both = read_trajectory(tmp_path / "a.csv")
    assert "a.csv, line 7: the stamps start over" in caplog.text
    estimate = Trajectory(np.array(stamps) + 10**6, se3.to_matrix(POSES))
    assert evaluate(estimate, both)["ate"]["max"] < 1e-9


@pytest.mark.parametrize("order", [[0, 1, 3, 2, 4, 5], [5, 4, 3, 2, 1, 0]])
def test_swapped_or_reversed_rows_are_no_restart(order, tmp_path, caplog):
    lines = table("{t},{pose}")[0].splitlines()
    (tmp_path / "a.csv").write_text("\n".join(lines[index] for index in order))
    assert len(read_trajectory(tmp_path / "a.csv")) == 6 and not caplog.text
