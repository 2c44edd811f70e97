"""Point cloud files: PLY, PCD, LAS and LAZ, text, and raw float32 `.bin` as KITTI and nuScenes have it."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lsq_ros.io.clouds.columns import read_text_cloud
from lsq_ros.io.clouds.fields import Fields, damaged
from lsq_ros.io.clouds.las import read_las, write_las
from lsq_ros.io.clouds.pcd import read_pcd
from lsq_ros.io.clouds.ply import read_ply, write_ply
from lsq_ros.io.clouds.raw import read_bin
from lsq_ros.io.text import existing_path
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

__all__ = ["READERS", "Fields", "has_cloud_suffix", "read_cloud", "read_fields", "write_las", "write_ply"]

# A reader takes the open file and its size in bytes.
READERS: dict[str, Callable[[BinaryIO, int], Fields]] = {
    ".bin": read_bin,
    ".ply": read_ply,
    ".pcd": read_pcd,
    **dict.fromkeys((".las", ".laz"), read_las),
    **dict.fromkeys((".xyz", ".xyzn", ".xyzrgb", ".pts", ".asc", ".txt", ".csv", ".tsv"), read_text_cloud),
}
# Logs, graphs and trajectories have these too.
SHARED_SUFFIXES = (".txt", ".csv", ".tsv")


def has_cloud_suffix(path: Path) -> bool:
    """Whether the name alone says that a file is a cloud."""
    return path.suffix.lower() in READERS and path.suffix.lower() not in SHARED_SUFFIXES


def read_cloud(path: str | Path, bin_columns: int = 0) -> Floats:
    """The finite points of a file, (n, 3) float64. `bin_columns` is as in `read_fields`."""
    fields = read_fields(path, bin_columns)
    with np.errstate(invalid="ignore"):
        points = np.stack([fields[axis] for axis in "xyz"], axis=1).astype(np.float64)
    return points[np.isfinite(points).all(axis=1)]


def read_fields(path: str | Path, bin_columns: int = 0) -> Fields:
    """An (n,) array for each value that a file gives its points, by lower-case name; x, y and z are among them.

    `bin_columns` is the number of values for each point of a `.bin` file. At 0, it is found from the content.
    """
    file_path = existing_path(path)
    reader = READERS.get(file_path.suffix.lower())
    if reader is None or file_path.is_dir():
        raise InputError(f"{path} is not a point cloud file. Give one of: {', '.join(READERS)}.")
    if reader is read_bin:
        reader = partial(read_bin, columns=bin_columns)
    try:
        with open(file_path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fields = {name.lower(): column for name, column in reader(file, file_path.stat().st_size).items()}
    except InputError:
        raise
    except Exception as error:  # The libraries raise whatever a damaged file leads them to.
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
        raise damaged(path, "its data does not fit its header") from error
    if not all(axis in fields for axis in "xyz"):
        raise InputError(f"{path} has the fields {', '.join(fields) or '(none)'}. Its points need x, y and z.")
    return fields
