"""PLY files, read by trimesh."""

import io
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lsq_ros.io.clouds.fields import MAX_HEADER_BYTES, Fields, check_count, incomplete
from lsq_ros.io.text import read_lines
from lsq_ros.slam.appearance import COLOUR_CHANNELS, to_bytes
from lsq_ros.support.arrays import Floats
from lsq_ros.support.atomic import write_atomically

# Metres from the origin, beyond which float32 cannot hold millimetres.
_MAX_FLOAT32_COORDINATE = 1e4


def read_ply(file: BinaryIO, size: int) -> Fields:
    """The vertices' numeric properties."""
    from trimesh.exchange.ply import load_ply

    path = file.name
    head = file.read(MAX_HEADER_BYTES).replace(b"\0", b"")  # Without its zero bytes, UTF-16 reads as ASCII.
    declared = re.search(rb"element\s+vertex\s+(-?\d+)", head)
    count = check_count(path, int(declared[1]) if declared else None, size // 3)
    if count == 0:
        return {axis: np.empty(0) for axis in "xyz"}
    if re.search(rb"format\s+ascii", head):
        file = _plain_ascii(path)
    file.seek(0)
    vertices = load_ply(file, fix_texture=False, skip_materials=True)["metadata"]["_ply_raw"]["vertex"]
    columns = {name: np.asarray(vertices["data"][name]) for name in vertices["properties"]}
    fields = {name: column.ravel() for name, column in columns.items() if column.dtype.kind in "fiu"}
    if any(name not in fields or len(fields[name]) != count for name in "xyz" if name in columns):
        raise incomplete(path, count)
    return {name: column for name, column in fields.items() if len(column) == count}


def write_ply(points: Floats, path: str | Path, appearance: Floats | None = None) -> None:
    """Writes (n, 3) points as binary PLY: as float32, unless that would cost millimetres.

    `appearance` is their (n, 3) colours or (n, 1) intensities. An unknown colour is grey, and an unknown intensity 0.
    """
    far = np.abs(points).max(initial=0.0) > _MAX_FLOAT32_COORDINATE
    name, dtype = ("double", "<f8") if far else ("float", "<f4")
    properties = "".join(f"property {name} {axis}\n" for axis in "xyz")
    rows = np.ascontiguousarray(points, dtype).view(np.uint8)
    if appearance is not None and appearance.shape[1] == COLOUR_CHANNELS:
        properties += "".join(f"property uchar {channel}\n" for channel in ("red", "green", "blue"))
        rows = np.hstack([rows, to_bytes(appearance)])
    elif appearance is not None:
        properties += "property float intensity\n"
        rows = np.hstack([rows, np.ascontiguousarray(np.nan_to_num(appearance), "<f4").view(np.uint8)])
    with write_atomically(path, "wb") as file:
        file.write(
            f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n{properties}end_header\n".encode()
        )
        file.write(rows.tobytes())


def _plain_ascii(path: str) -> BinaryIO:
    """The text as strictly as the library wants it. Coordinates become doubles, so that UTM keeps its digits."""
    file = io.BytesIO()
    for line in read_lines(path):
        row = " ".join(line.replace(",", ".").split())
        if row.startswith("property"):
            row = re.sub(r"float(32)? ([xyzXYZ])$", r"double \2", row)
        if row:
            file.write(f"{row}\n".encode(errors="replace"))
    return file
