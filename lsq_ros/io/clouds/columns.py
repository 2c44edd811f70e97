"""Clouds as text: a row for each point, with x, y and z first unless a header row says where they are."""

import re
from typing import BinaryIO

from lsq_ros.io import limits
from lsq_ros.io.clouds.fields import Fields
from lsq_ros.io.tables import read_rows

_AXIS_NAMES = (
    r"(\w*[._ ])?x([._ ]m)?|east(ing)?|e|points?(_m_xyz)?[:_]0",
    r"(\w*[._ ])?y([._ ]m)?|north(ing)?|n|points?(_m_xyz)?[:_]1",
    r"(\w*[._ ])?z([._ ]m)?|elev(ation)?|height|h|points?(_m_xyz)?[:_]2",
)
_TIME_NAMES = ("time", "t", "timestamp", "offset_time", "gps_time")


def read_text_cloud(file: BinaryIO, size: int) -> Fields:
    """x, y and z as float64, and the point times if the header names them. Other columns are ignored."""
    rows = read_rows(file.name, limit=limits.MAX_TEXT_CLOUD_POINTS, count_line=True)
    columns = {}
    for axis, pattern in zip("xyz", _AXIS_NAMES, strict=True):
        matches = [index for index, name in enumerate(rows.names) if re.fullmatch(pattern, name)]
        if matches:
            columns[axis] = rows.names.index(axis) if axis in rows.names else matches[0]
    if len(columns) == 3:
        columns |= {name: rows.names.index(name) for name in _TIME_NAMES if name in rows.names}
    elif (width := rows.common_width()) >= 3:
        columns = {"x": 0, "y": 1, "z": 2}
    else:
        raise rows.refusal(0, f"a point has {width} values. Give x, y and z")
    return dict(zip(columns, rows.select(list(columns.values()), finite=False).values.T, strict=True))
