"""Trajectories and relations in the usual text formats."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lsq_ros.geometry import se2, se3, so3
from lsq_ros.io.tables import TextTable, read_table
from lsq_ros.io.text import format_stamp
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

_FORMATS = (
    "TUM (time x y z qx qy qz qw), KITTI (a 3×4 matrix, with or without a time before it), "
    "planar ([time] x y heading), a table whose header names such columns, "
    "or relations (time time x y z roll pitch yaw)"
)
_COLUMN_NAMES = (
    r"t|ts|(.*[._ ])?(time|stamp|time_?stamp|secs?|seconds)([._ ].*)?",
    *(rf"(t|p|pos|position|translation|p_rs_r|.*\.position|.*\.translation)?[._ ]?{axis}" for axis in "xyz"),
    *(rf"(q|quat|quaternion|q_rs|(.*\.)?orientation|(.*\.)?rotation)[._ ]?{axis}" for axis in "xyzw"),
)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """(n,) int64 nanoseconds and (n, 4, 4) poses. A file without times is not `stamped`: pose i is at i seconds."""

    stamps: Ints
    poses: Floats
    stamped: bool = True

    def __len__(self) -> int:
        return len(self.stamps)


@dataclass(frozen=True, eq=False)
class Relations:
    """True motions (n, 4, 4) between pairs of stamps, as Kümmerle et al. give them."""

    first: Ints
    second: Ints
    T_first_second: Floats


def read_trajectory(path: str | Path, stamps: Ints | None = None) -> Trajectory:
    """Reads poses in the order of the file. A file without times takes `stamps`, one for each row."""
    found = read_truth(path, stamps)
    if isinstance(found, Relations):
        raise InputError(f"{path} holds relations between stamps, not poses. Give a TUM or KITTI trajectory here.")
    return found


def read_truth(path: str | Path, stamps: Ints | None = None) -> Trajectory | Relations:
    """Reads a trajectory or a relations file, whichever the columns are."""
    table = read_table(path)
    values = table.values
    width = table.values.shape[1]
    for row in np.flatnonzero(np.abs(values).max(axis=1) > 1e19):
        raise table.refusal(row, "a value is too large to be a time or a position. Mend or remove the line")
    if named := _named_columns(table.names):
        return _from_quaternions(table, named)
    if width == 8:
        return _relations(table) if _holds_relations(table) else _from_quaternions(table, list(range(8)))
    if width in (12, 13, 16, 17):
        poses = _from_matrices(table, values[:, width % 4 :][:, :12].reshape(-1, 3, 4))
    elif width in (3, 4) and not any(re.fullmatch(_COLUMN_NAMES[3], name) for name in table.names):
        for row in np.flatnonzero(np.abs(values[:, -1]) > 100):
            raise table.refusal(row, f"the last value is no heading in radians. Give {_FORMATS}")
        poses = se2.to_matrix(values[:, -3:])
    else:
        raise table.refusal(0, f"{width} columns are no known format. Give {_FORMATS}")
    if width in (4, 13, 17):
        return Trajectory(table.stamps(0), poses)
    if stamps is None:
        return Trajectory(np.arange(len(poses)) * 10**9, poses, stamped=False)
    if len(stamps) != len(poses):
        raise InputError(
            f"{path} has {len(poses)} poses and no times, for {len(stamps)} scans. Give one pose for each."
        )
    return Trajectory(stamps, poses)


def write_tum(trajectory: Trajectory, path: str | Path) -> None:
    """Writes `time x y z qx qy qz qw`, a line for each pose."""
    rows = se3.from_matrix(trajectory.poses.reshape(-1, 4, 4)).tolist()
    layout = "%s" + " %.6f" * 3 + " %.9f" * 4 + "\n"
    with write_atomically(path) as file:
        file.writelines(
            layout % (format_stamp(stamp), *row) for stamp, row in zip(trajectory.stamps, rows, strict=True)
        )


def _named_columns(names: list[str]) -> list[int]:
    """Where time, position and quaternion are, if the header names them all."""
    matches = [[i for i, name in enumerate(names) if re.fullmatch(pattern, name)] for pattern in _COLUMN_NAMES]
    return [found[0] for found in matches] if all(matches) else []


def _holds_relations(table: TextTable) -> bool:
    values = table.values
    unit_quaternions = np.abs(np.linalg.norm(values[:, 4:], axis=1) - 1) < 0.01
    overlap = values[:, 1].min() <= values[:, 0].max() and values[:, 0].min() <= values[:, 1].max()
    return ".relations" in Path(table.path).name.lower() or (overlap and unit_quaternions.mean() < 0.5)


def _relations(table: TextTable) -> Relations:
    roll, pitch, yaw = (so3.exp(table.values[:, 5 + axis, None] * np.eye(3)[axis]) for axis in range(3))
    poses = np.c_[table.values[:, 2:5], so3.compose(yaw, so3.compose(pitch, roll))]
    return Relations(table.stamps(0), table.stamps(1), se3.to_matrix(poses))


def _from_quaternions(table: TextTable, columns: list[int]) -> Trajectory:
    poses = table.values[:, columns[1:]]
    lengths = np.linalg.norm(poses[:, 3:], axis=1)
    for row in np.flatnonzero(np.abs(lengths - 1) > 0.1):
        raise table.refusal(
            row, f"the quaternion has length {lengths[row]:.3g}. The columns are time x y z qx qy qz qw"
        )
    poses[:, 3:] /= lengths[:, None]
    return Trajectory(table.stamps(columns[0]), se3.to_matrix(poses))


def _from_matrices(table: TextTable, matrices: Floats) -> Floats:
    rotations = matrices[:, :, :3]
    error = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    for row in np.flatnonzero((error > 0.05) | (np.linalg.det(rotations) < 0)):
        raise table.refusal(row, f"these values are not a rotation and a translation. Give {_FORMATS}")
    return se3.to_matrix(se3.from_matrix(matrices))
