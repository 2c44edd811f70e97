"""Headerless float32 clouds: KITTI has x, y, z, intensity; nuScenes adds the ring; other data sets add more."""

from typing import BinaryIO

import numpy as np

from lsq_ros.io import limits
from lsq_ros.io.clouds.fields import Fields, damaged
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_LAYOUTS = (3, 4, 5, 6, 7)
_KITTI_COLUMNS = 4
_NUSCENES_COLUMNS = 5
# Values that the layout is judged on, in blocks spread over the file. A block is a multiple of every layout.
_BLOCK_VALUES = 420
_SAMPLED_BLOCKS = 20
_VALUE_BINS = 8
# The best layout must be this many nats ahead of the next: odds of 20,000 to 1.
_MIN_LOG_ODDS = 10.0
# Other number types, read as float32, give magnitudes outside this range far more often than once in ten values.
_PLAUSIBLE_MAGNITUDES = (1e-18, 1e9)
_MAX_IMPLAUSIBLE_SHARE = 0.1


def read_bin(file: BinaryIO, size: int, columns: int = 0) -> Fields:
    """The first four of `columns` values for each point. At 0 their number is found from the content."""
    if 0 < columns < 3:
        raise InputError(f"input.bin_columns is {columns}, but a point needs x, y and z. Give 3 or more, or 0.")
    limits.check_limit(size // 16, limits.MAX_CLOUD_POINTS, "points", file.name)
    values = np.fromfile(file, "<f4")
    if not columns and not size % 4:
        columns = detect_columns(values) or _columns_by_convention(file.name, values)
    if size % (4 * (columns or _KITTI_COLUMNS)):
        raise damaged(file.name, f"{size} bytes are not whole points of {columns or _KITTI_COLUMNS} float32")
    rows = values.reshape(-1, columns)
    sample = np.abs(rows[:: len(rows) // 1000 + 1, :3])
    implausible = np.isfinite(sample) & (sample > 0) & (sample != sample.clip(*_PLAUSIBLE_MAGNITUDES))
    if implausible.sum() > _MAX_IMPLAUSIBLE_SHARE * sample.size:
        raise damaged(file.name, "its values are not float32 coordinates")
    return dict(zip(("x", "y", "z", "intensity"), rows.T, strict=False))


def detect_columns(values: Floats) -> int | None:
    """The number of values for each point of a flat array; None if the content cannot tell.

    With the right number, each column has a distribution of its own. A wrong one mixes the columns, and so their
    histograms. The Bayesian information criterion picks the layout whose histograms explain the values best.
    """
    blocks = len(values) // _BLOCK_VALUES
    if blocks > _SAMPLED_BLOCKS:
        values = values[: blocks * _BLOCK_VALUES].reshape(blocks, -1)[:: blocks // _SAMPLED_BLOCKS].ravel()
    if not len(values):
        return None
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0).astype(np.float64)
    edges = np.quantile(values, np.linspace(0, 1, _VALUE_BINS + 1)[1:-1])
    # Rings and most intensities are whole numbers, so those have bins of their own.
    _, bins = np.unique(2 * np.searchsorted(edges, values) + (values == np.round(values)), return_inverse=True)
    used = int(bins.max()) + 1
    scores = {}
    for columns in (1, *_LAYOUTS):  # One column stands for "no pattern at all".
        cells = np.arange(len(values)) % columns * used + bins
        counts = np.bincount(cells, minlength=columns * used).reshape(columns, used)
        likelihood = (counts * np.log(counts.clip(1) / counts.sum(axis=1, keepdims=True).clip(1))).sum()
        scores[columns] = likelihood - 0.5 * columns * (used - 1) * np.log(len(values))
    best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    return best if best > 1 and scores[best] - scores[second] > _MIN_LOG_ODDS else None


def _columns_by_convention(path: str, values: Floats) -> int:
    """For content that cannot tell: the one usual layout that fits the size, or the name."""
    count = len(values)
    fits_nuscenes = count % _NUSCENES_COLUMNS == 0
    if not count or not fits_nuscenes:
        return _KITTI_COLUMNS
    if count % _KITTI_COLUMNS or path.lower().endswith(".pcd.bin"):
        return _NUSCENES_COLUMNS
    if (values == values[0]).all():  # Both give the same point.
        return _KITTI_COLUMNS
    raise InputError(
        f"{path} may have 4 values for each point (KITTI) or 5 (nuScenes), and its content does not tell which. "
        "Say which with --set input.bin_columns=4 or 5."
    )
