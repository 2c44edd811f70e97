"""Point cloud files: PLY, PCD and KITTI .bin."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from lsq_ros.io import limits
from lsq_ros.io.text import existing_path, read_lines
from lsq_ros.support.arrays import Floats
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

Fields = dict[str, NDArray[Any]]
_HEADER_BYTES = 1 << 16


def read_cloud(path: str | Path) -> Floats:
    """The finite points of a file, (n, 3) float64."""
    fields = read_fields(path)
    with np.errstate(invalid="ignore"):
        points = np.stack([fields[axis] for axis in "xyz"], axis=1).astype(np.float64)
    return points[np.isfinite(points).all(axis=1)]


def read_fields(path: str | Path) -> Fields:
    """Every value that a file gives its points, by lower-case name; x, y and z are among them."""
    file_path = existing_path(path)
    reader = READERS.get(file_path.suffix.lower())
    if reader is None or file_path.is_dir():
        raise InputError(f"{path} is not a point cloud file. Give a .ply, a .pcd or a KITTI .bin.")
    try:
        with open(file_path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fields = {name.lower(): column for name, column in reader(file, file_path.stat().st_size).items()}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:  # The libraries raise whatever a damaged file leads them to.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} is damaged or is not a {file_path.suffix} cloud ({reason}). Export it again."
        ) from error
    if not all(axis in fields for axis in "xyz"):
        raise InputError(f"{path} has the fields {', '.join(fields) or '(none)'}. Its points need x, y and z.")
    return fields


def write_ply(points: Floats, path: str | Path) -> None:
    """Writes (n, 3) points as binary PLY: as float32, unless that would cost millimetres."""
    name, dtype = ("double", "<f8") if np.abs(points).max(initial=0.0) > 1e4 else ("float", "<f4")
    properties = "".join(f"property {name} {axis}\n" for axis in "xyz")
    with write_atomically(path, "wb") as file:
        file.write(
            f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n{properties}end_header\n".encode()
        )
        file.write(np.ascontiguousarray(points, dtype).tobytes())


def _read_kitti(file: BinaryIO, size: int) -> Fields:
    if size % 16:
        raise ValueError(f"{size} bytes are not whole points of four float32: x, y, z, intensity")
    limits.check_limit(size // 16, limits.MAX_CLOUD_POINTS, "points", file.name)
    return dict(zip(("x", "y", "z", "intensity"), np.fromfile(file, "<f4").reshape(-1, 4).T, strict=True))


def _read_ply(file: BinaryIO, size: int) -> Fields:
    from trimesh.exchange.ply import load_ply

    file, count = _prepared(file, [b"element", b"vertex"], size // 3)
    if count == 0:
        return {axis: np.empty(0) for axis in "xyz"}
    vertices = load_ply(file, fix_texture=False, skip_materials=True)["metadata"]["_ply_raw"]["vertex"]
    columns = {name: np.asarray(vertices["data"][name]) for name in vertices["properties"]}
    return _complete({name: column.ravel() for name, column in columns.items() if column.dtype.kind in "fiu"}, count)


def _read_pcd(file: BinaryIO, size: int) -> Fields:
    from pypcd4 import PointCloud

    file, count = _prepared(file, [b"POINTS"], size * 32)  # LZF compresses at most ninetyfold.
    data = np.atleast_1d(PointCloud.from_fileobj(file).pc_data)  # type: ignore[arg-type]
    return _complete({name: data[name] for name in data.dtype.names or ()}, count)


def _prepared(file: BinaryIO, keywords: list[bytes], most: int) -> tuple[BinaryIO, int]:
    """The file as strictly as the libraries want it, and its number of points, checked before they allocate for it."""
    name = file.name
    head = file.read(_HEADER_BYTES).replace(b"\0", b"")
    if re.search(rb"(format|DATA)\s+ascii", head):
        file = io.BytesIO()
        rows = (" ".join(line.replace(",", ".").split()) for line in read_lines(name))
        file.writelines(f"{row}\n".encode(errors="replace") for row in rows if row)
    file.seek(0)
    lines = [line.split() for line in head.splitlines()]
    for words in (words for words in lines if words[:1] == [b"COUNT"]):
        limits.check_limit(sum(abs(int(word)) for word in words[1:]), limits.MAX_POINT_VALUES, "values a point", name)
    count = next((int(words[-1]) for words in lines if words[:-1] == keywords), None)
    if count is None:
        raise ValueError("no header gives its number of points")
    limits.check_limit(count, limits.MAX_CLOUD_POINTS, "points", name)
    if not 0 <= count <= most:
        raise ValueError(f"it is too short for the {count} points that its header declares")
    return file, count


def _complete(fields: Fields, count: int) -> Fields:
    if any(len(fields[axis]) != count for axis in "xyz" if axis in fields):
        raise ValueError(f"it does not hold the {count} points that its header declares")
    return {name: column for name, column in fields.items() if len(column) == count}


READERS: dict[str, Callable[[BinaryIO, int], Fields]] = {".bin": _read_kitti, ".ply": _read_ply, ".pcd": _read_pcd}
