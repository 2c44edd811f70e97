"""The fields of a PointCloud2 as arrays, and the points among them that are measurements."""

from typing import Any

import numpy as np

from lsq_ros.io import limits
from lsq_ros.io.clouds import Fields
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
# Metres. A larger value is a driver's code for "no return", or garbage.
_MAX_COORDINATE = 1e9
# Best first: where a driver gives both, the reflectivity is calibrated for range.
_INTENSITY_FIELDS = ("reflectivity", "intensity", "intensities", "scalar_intensity", "remission", "i")


def fields_of(cloud: Any) -> Fields:
    """A (height, width) view of the message's buffer for each field, by lower-case name. Nothing is copied."""
    height = int(cloud.height)
    width = int(cloud.width)
    point_step = int(cloud.point_step)
    limits.check_limit(height * width, limits.MAX_SCAN_POINTS, "points", "The cloud")
    if height * width == 0:
        return {axis: np.empty((0, 0), np.float32) for axis in "xyz"}
    data = np.frombuffer(cloud.data, np.uint8)
    row_bytes = width * point_step
    row_step = max(int(cloud.row_step), row_bytes)
    if len(data) == height * row_bytes:  # Whatever row_step says, there is no room for padding.
        row_step = row_bytes
    if len(data) < (needed := (height - 1) * row_step + row_bytes):
        raise InputError(f"The cloud has {len(data)} bytes, but its header needs {needed} for {width}×{height} points.")
    fields = {}
    for field in cloud.fields:
        if field.datatype in _TYPES:
            dtype = np.dtype(("<", ">")[bool(cloud.is_bigendian)] + _TYPES[field.datatype])
            if field.offset + dtype.itemsize <= point_step:
                fields[field.name.lower()] = np.ndarray(
                    (height, width), dtype, data, field.offset, (row_step, point_step)
                )
    if not all(axis in fields for axis in "xyz"):
        raise InputError(
            f"The cloud needs x, y and z in its {point_step} bytes a point. It has: {', '.join(fields) or 'none'}."
        )
    return fields


def measured_points(fields: Fields, times: Floats | None) -> tuple[Floats, Floats | None]:
    """The (n, 3) float32 points that are finite and not (0, 0, 0), and their share of the float64 `times`."""
    return measured_returns({axis: fields[axis] for axis in "xyz"}, times)[:2]


def measured_returns(fields: Fields, times: Floats | None) -> tuple[Floats, Floats | None, Floats | None]:
    """As `measured_points`, and their (n,) float32 intensities if the cloud has any."""
    names = ["x", "y", "z", *[name for name in _INTENSITY_FIELDS if name in fields and fields[name].any()][:1]]
    columns = np.empty((len(names), *fields["x"].shape), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for column, name in zip(columns, names, strict=True):
            column[...] = fields[name]
    points = np.empty((fields["x"].size, 3), np.float32)
    kept = np.empty(0 if times is None else len(points))
    columns = columns.reshape(len(names), -1)
    count = _keep_measured(columns, kept if times is None else times, points, kept)
    return (
        points[:count],
        None if times is None else kept[:count],
        columns[3, :count].copy() if len(names) > 3 else None,
    )


@compiled
def _keep_measured(columns: Floats, times: Floats, points: Floats, kept_times: Floats) -> int:
    """A fourth column is compacted in place."""
    count = 0
    for i in range(columns.shape[1]):
        x, y, z = columns[0, i], columns[1, i], columns[2, i]
        points[count, 0], points[count, 1], points[count, 2] = x, y, z
        if len(times):
            kept_times[count] = times[i]
        if len(columns) > 3:
            columns[3, count] = columns[3, i]
        size = abs(x) + abs(y) + abs(z)
        count += (size > 0.0) & (size < _MAX_COORDINATE)  # NaN fails both. No branch, as returns and gaps alternate.
    return count
