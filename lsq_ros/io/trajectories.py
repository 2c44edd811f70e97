"""Trajectories and relations in the usual text formats."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lsq_ros.geometry import se2, se3, so3
from lsq_ros.io.cells import is_text
from lsq_ros.io.pose_columns import POSITION_NAMES, named_columns, ros2_echo_columns
from lsq_ros.io.stamp_order import warn_of_restart
from lsq_ros.io.tables import TextRows, TextTable, read_rows
from lsq_ros.io.text import format_stamp
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

_FORMATS = (
    "TUM (time x y z qx qy qz qw), KITTI (a 3×4 matrix, with or without a time before it), "
    "planar ([time] x y heading), a table whose header names such columns, a ROS topic echoed as CSV, "
    "or relations (time time x y z roll pitch yaw)"
)
_TUM_COLUMNS = 8
_MATRIX_COLUMNS = (12, 13, 16, 17)
# Radians: sixteen turns. A larger heading is in degrees, or is something else.
_MAX_HEADING = 100
_MAX_VALUE = 1e19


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
    rows = read_rows(path)
    if known := named_columns(rows) or ros2_echo_columns(rows):
        own_stamps = known.stamps
        poses = _poses(rows.select(known.pose))
    else:
        columns = _numeric_columns(rows)
        if len(columns) == _TUM_COLUMNS and ":" not in rows.rows[0] and _holds_relations(table := rows.select(columns)):
            return _relations(table)
        timed = len(columns) not in (3, 7, 12, 16)
        poses = _poses(rows.select(columns[timed:]))
        own_stamps = rows.stamps(columns[0], "".join(rows.units[columns[0] :][:1])) if timed else None
    if own_stamps is not None:
        _check_stamps(rows, own_stamps)
        return Trajectory(own_stamps, poses)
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


def _numeric_columns(rows: TextRows) -> list[int]:
    """The columns of a format that needs no header. Labels before them, and extras after TUM's, are left out."""
    width = rows.common_width()
    start = next((column for column in range(width) if not all(map(is_text, rows.cells(column)))), 0)
    columns = list(range(start, width))
    # EuRoC's 17 columns have w first, so only its header makes them readable.
    if _TUM_COLUMNS < len(columns) != 17 and _has_unit_quaternions(rows, columns[4:_TUM_COLUMNS]):
        if (
            len(columns) not in _MATRIX_COLUMNS
            or not _is_rotation(_matrices(rows.select(columns[len(columns) % 4 :]))).any()
        ):
            _log.info("%s is read as time x y z qx qy qz qw; its further columns are ignored.", rows.path)
            return columns[:_TUM_COLUMNS]
    planar = len(columns) in (3, 4) and not any(re.fullmatch(POSITION_NAMES[2], name) for name in rows.names)
    bare_poses = len(columns) == rows.rows[0].count(" ") + 1 == 7 and _has_unit_quaternions(rows, columns[3:])
    if not (planar or bare_poses or len(columns) in (_TUM_COLUMNS, *_MATRIX_COLUMNS)):
        raise rows.refusal(0, f"{len(columns)} columns are no known format. Give {_FORMATS}")
    return columns


def _has_unit_quaternions(rows: TextRows, columns: list[int]) -> bool:
    return bool(np.median(np.abs(np.linalg.norm(rows.select(columns).values, axis=1) - 1)) < 0.01)


def _check_stamps(rows: TextRows, stamps: Ints) -> None:
    if len(stamps) > 2 and 2 * len(np.unique(stamps)) <= len(stamps) and 2 * np.sum(np.diff(stamps) == 0) > len(stamps):
        _log.warning("Most stamps in %s repeat the one before. Has a spreadsheet rounded them?", rows.path)
    warn_of_restart(rows.path, stamps, rows.lines)


def _poses(table: TextTable) -> Floats:
    """The (n, 4, 4) poses of rows that are x y heading, x y z qx qy qz qw, or a matrix."""
    values = table.values
    for row in np.flatnonzero(np.abs(values).max(axis=1) > _MAX_VALUE):
        raise table.refusal(row, "a value is too large to be a position. Mend or remove the line")
    if values.shape[1] == 3:
        for row in np.flatnonzero(np.abs(values[:, -1]) > _MAX_HEADING):
            raise table.refusal(row, f"the last value is no heading in radians. Give {_FORMATS}")
        return se2.to_matrix(values)
    return _from_quaternions(table) if values.shape[1] == 7 else _from_matrices(table)


def _holds_relations(table: TextTable) -> bool:
    values = table.values
    unit_quaternions = np.abs(np.linalg.norm(values[:, 4:], axis=1) - 1) < 0.01
    overlap = values[:, 1].min() <= values[:, 0].max() and values[:, 0].min() <= values[:, 1].max()
    return ".relations" in Path(table.path).name.lower() or (overlap and unit_quaternions.mean() < 0.5)


def _relations(table: TextTable) -> Relations:
    roll, pitch, yaw = (so3.exp(table.values[:, 5 + axis, None] * np.eye(3)[axis]) for axis in range(3))
    poses = np.c_[table.values[:, 2:5], so3.compose(yaw, so3.compose(pitch, roll))]
    return Relations(table.stamps(0), table.stamps(1), se3.to_matrix(poses))


def _from_quaternions(table: TextTable) -> Floats:
    poses = table.values.copy()
    lengths = np.linalg.norm(poses[:, 3:], axis=1)
    for row in np.flatnonzero(np.abs(lengths - 1) > 0.1):
        raise table.refusal(
            row, f"the quaternion has length {lengths[row]:.3g}. The columns are time x y z qx qy qz qw"
        )
    poses[:, 3:] /= lengths[:, None]
    return se3.to_matrix(poses)


def _from_matrices(table: TextTable) -> Floats:
    matrices = _matrices(table)
    for row in np.flatnonzero(~_is_rotation(matrices)):
        raise table.refusal(row, f"these values are not a rotation and a translation. Give {_FORMATS}")
    return se3.to_matrix(se3.from_matrix(matrices))


def _matrices(table: TextTable) -> Floats:
    return table.values[:, :12].reshape(-1, 3, 4)


def _is_rotation(matrices: Floats) -> Bools:
    rotations = matrices[:, :, :3]
    error = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    return (error <= 0.05) & (np.linalg.det(rotations) > 0)
