"""Finds the time and the pose among the columns of a table: by its header, or by the layout of a ROS export."""

import re
from typing import NamedTuple

import numpy as np

from lsq_ros.io.cells import EMPTY, is_text
from lsq_ros.io.tables import TextRows
from lsq_ros.support.arrays import Ints

POSITION_NAMES = tuple(rf"(t|p|pos|p_rs_r|(.*[._/ ])?(position|translation))?[._/ ]?{axis}([._ ]m)?" for axis in "xyz")
_QUATERNION_NAMES = tuple(
    rf"(q|quat|q_rs|(.*[._/ ])?(quaternion|orientation|rotation))[._/ ]?{axis}" for axis in "xyzw"
)
_WHOLE_NUMBER = re.compile(r"\d+([.,]0+)?|\d{1,3}(\D\d{3}){2,}")
_HEADING_NAME = r"yaw|heading|theta"
_SECONDS_NAME = r"(.*[._/ ])?secs?"
_NANOSECONDS_NAME = r"(.*[._/ ])?(nanosecs?|nsecs?)"
# Best first: `rostopic echo -p` has both the time of arrival and the header's stamp.
_TIME_NAMES = (r".*header[._/]stamp", r"t|ts|(.*[._/ ])?(time|stamp|time_?stamp|secs?|seconds)([._/ ].*)?")


class PoseColumns(NamedTuple):
    """The rows' stamps in nanoseconds if they have any, and the columns of x y z qx qy qz qw, or of x y heading."""

    stamps: Ints | None
    pose: list[int]


def named_columns(rows: TextRows) -> PoseColumns | None:
    """None unless the header names a whole pose."""
    x, y, z = (_find(rows, pattern) for pattern in POSITION_NAMES)
    pose = [x, y, z, *(_find(rows, pattern) for pattern in _QUATERNION_NAMES)]
    if z is None:
        pose = [x, y, _find(rows, _HEADING_NAME)]
    columns = [column for column in pose if column is not None]
    if len(columns) < len(pose):
        return None
    stamps = _named_stamps(rows)
    if stamps is None and len(rows.names) == len(pose) + 1 and 0 not in columns and rows.names[0]:
        stamps = rows.stamps(0, rows.units[0])  # The time, under a name that we do not know.
    for row, text in enumerate(rows.rows):
        cells = text.split(" ")
        if not all(map(is_text, cells[len(rows.names) :])):
            raise rows.refusal(row, f"{len(cells)} values, but the header names {len(rows.names)}. Mend it")
    if (child := _find(rows, r".*child_frame_id")) is not None:
        _require_one_frame(rows, child)
    return PoseColumns(stamps, columns)


def ros2_echo_columns(rows: TextRows) -> PoseColumns | None:
    """`ros2 topic echo --csv` prints no header: sec, nanosec, frame_id, perhaps child_frame_id, the pose, and more."""
    cells = rows.rows[len(rows.rows) // 2].split(" ")
    if len(cells) < 10 or not (all(map(_WHOLE_NUMBER.fullmatch, cells[:2])) and is_text(cells[2])):
        return None
    rows.common_width(with_text=True)
    start = 4 if is_text(cells[3]) else 3
    if start == 4:
        _require_one_frame(rows, 3)
    return PoseColumns(rows.stamps(0, "s") + rows.stamps(1, "ns"), list(range(start, start + 7)))


def _find(rows: TextRows, pattern: str) -> int | None:
    return next((index for index, name in enumerate(rows.names) if re.fullmatch(pattern, name)), None)


def _named_stamps(rows: TextRows) -> Ints | None:
    seconds = _find(rows, _SECONDS_NAME)
    nanoseconds = _find(rows, _NANOSECONDS_NAME)
    if seconds is not None and nanoseconds is not None:
        return rows.stamps(seconds, "s") + rows.stamps(nanoseconds, "ns")
    # `rostopic echo -p` prints nanoseconds. In simulated time, their size would not show that.
    from_rostopic = any(name.startswith("field.") for name in rows.names)
    stamps = None
    for column in (_find(rows, pattern) for pattern in _TIME_NAMES):
        if column is not None and (stamps is None or not np.any(stamps)):  # Some publishers leave the header at zero.
            stamps = rows.stamps(column, "ns" if from_rostopic else rows.units[column])
    return stamps


def _require_one_frame(rows: TextRows, column: int) -> None:
    frames = rows.cells(column)
    for row, frame in enumerate(frames):
        if frame != frames[0] and EMPTY not in (frame, frames[0]):
            raise rows.refusal(
                row, f"a pose of {frame!r:.40} follows those of {frames[0]!r:.40}. Keep one frame's rows"
            )
