"""LAS and LAZ files, through laspy."""

from pathlib import Path
from types import ModuleType
from typing import BinaryIO

import numpy as np

from lsq_ros.io.clouds.fields import Fields, check_count, damaged, incomplete
from lsq_ros.support.arrays import Floats
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

# Metres. LAS stores 32-bit multiples of this, so a cloud may be 4,000 km wide.
_RESOLUTION = 0.001
# Points read at a time, so that a header that overstates their number takes no memory.
_CHUNK_POINTS = 1_000_000
# Even a regular grid compresses to more than a byte for this many points.
_MAX_POINTS_PER_BYTE = 1000


def read_las(file: BinaryIO, size: int) -> Fields:
    """x, y and z as float64 in the file's own coordinates, the intensity, and the GPS time where there is one."""
    if file.read(4) != b"LASF":
        raise damaged(file.name, "it does not start with LASF")
    file.seek(0)
    with _laspy().open(file, closefd=False) as reader:
        count = check_count(file.name, reader.header.point_count, size * _MAX_POINTS_PER_BYTE)
        names = ["x", "y", "z", "intensity", *({"gps_time"} & set(reader.header.point_format.dimension_names))]
        chunks = [{name: np.array(chunk[name]) for name in names} for chunk in reader.chunk_iterator(_CHUNK_POINTS)]
    fields = {name: np.concatenate([chunk[name] for chunk in chunks] or [np.empty(0)]) for name in names}
    if len(fields["x"]) != count:
        raise incomplete(file.name, count)
    return fields


def write_las(points: Floats, path: str | Path, epsg: int | None = None) -> None:
    """Writes (n, 3) points in metres as LAS 1.4, or as LAZ by the suffix. `epsg` names their coordinate system."""
    laspy = _laspy()
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.scales = np.full(3, _RESOLUTION)
    header.offsets = np.round(points.mean(axis=0)) if len(points) else np.zeros(3)
    if epsg is not None:
        from pyproj import CRS

        header.add_crs(CRS.from_epsg(epsg))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = np.asarray(points, np.float64).T
    cloud.return_number[:] = 1
    cloud.number_of_returns[:] = 1
    with write_atomically(path, "wb") as file:
        cloud.write(file, do_compress=Path(path).suffix.lower() == ".laz")


def _laspy() -> ModuleType:
    try:
        import laspy
        import lazrs  # noqa: F401
    except ImportError:
        raise InputError("LAS and LAZ files need the `las` extra: pip install 'lsq_ros[las]'.") from None
    return laspy
