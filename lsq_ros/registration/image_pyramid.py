"""A grey image at several sizes, with the noise of its pixels."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lsq_ros.geometry.camera import Pinhole
from lsq_ros.geometry.distortion import Lens, distorted_pixels
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled, inlined

# Pixels across the finest level: twice the reduced depth image's. The coarsest has at least the second number.
_WORKING_WIDTH = 320
_MIN_WIDTH = 32
_NOISE_SAMPLES = 40  # Each way.
# Grey levels: rounding and compression leave this much noise in the flattest image.
_MIN_NOISE = 0.5


class ImageLevel(NamedTuple):
    """(height, width) float32 grey from 0 to 255, NaN where the lens shows nothing; and each pixel's noise."""

    grey: Floats
    camera: Pinhole
    noise: float


def build_pyramid(pixels: NDArray[np.uint8], camera: Pinhole, lens: Lens | None) -> list[ImageLevel]:
    """Undistorted levels of a (height, width, 1 or 3) image, each half as wide as the one before."""
    step = max(round(pixels.shape[1] / _WORKING_WIDTH), 1)
    grey = np.empty((pixels.shape[0] // step, pixels.shape[1] // step), np.float32)
    _average_grey(np.require(pixels, np.uint8, ["C", "W"]).reshape(len(pixels), -1), pixels.shape[2], step, grey)
    camera = camera.resized(1 / step, 1 / step)
    if lens is not None:
        raw = grey
        grey = np.empty_like(raw)
        _remap(raw, _distorted_pixels(camera, *lens, *raw.shape), grey)
    levels = [ImageLevel(grey, camera, _pixel_noise(pixels[..., pixels.shape[2] // 2]) / step)]
    while grey.shape[1] >= 2 * _MIN_WIDTH:
        finer = grey
        grey = np.empty((len(finer) // 2, finer.shape[1] // 2), np.float32)
        _halve(finer, grey)
        levels.append(ImageLevel(grey, levels[-1].camera.resized(0.5, 0.5), levels[-1].noise / 2))
    return levels


_distorted_pixels = lru_cache(maxsize=4)(distorted_pixels)


def _pixel_noise(channel: NDArray[np.uint8]) -> float:
    """The median of the mixed differences of 2×2 blocks, which cancel ramps and upright edges."""
    down, right = (max(size // _NOISE_SAMPLES, 1) for size in channel.shape)
    upper, lower = channel[:-1:down].astype(np.int16), channel[1::down]
    rows = upper - lower
    mixed = np.abs(rows[:, :-1:right] - rows[:, 1::right])
    return max(0.74 * float(np.median(mixed)), _MIN_NOISE) if mixed.size else _MIN_NOISE


@inlined
def _interpolate(grey: Floats, u: float, v: float) -> float:
    """Bilinearly, at a place whose four neighbours are in the image."""
    column, row = np.uint64(u), np.uint64(v)
    right, down = u - column, v - row
    one = np.uint64(1)
    upper = grey[row, column] + right * (grey[row, column + one] - grey[row, column])
    lower = grey[row + one, column] + right * (grey[row + one, column + one] - grey[row + one, column])
    return upper + down * (lower - upper)


@inlined
def _along_row(grey: Floats, row: np.uint64, column: np.uint64, right: float) -> tuple[float, float]:
    """Interpolates at the share `right` of the way from this column to the next, and from that to the third."""
    first, second, third = grey[row, column], grey[row, column + np.uint64(1)], grey[row, column + np.uint64(2)]
    return first + right * (second - first), second + right * (third - second)


@inlined
def sample(grey: Floats, u: float, v: float) -> tuple[float, float, float]:
    """The brightness at a place, and its slopes along u and v; NaN near the border.

    They come from four places on the diagonals, which smooths noise and aliasing.
    """
    if not (1.0 <= u < grey.shape[1] - 2.0 and 1.0 <= v < grey.shape[0] - 2.0):
        return np.nan, np.nan, np.nan
    column, row = np.uint64(u - 0.5), np.uint64(v - 0.5)
    right, down = u - 0.5 - column, v - 0.5 - row
    upper_left, upper_right = _along_row(grey, row, column, right)
    left, middle_right = _along_row(grey, row + np.uint64(1), column, right)
    lower_left, lower_right = _along_row(grey, row + np.uint64(2), column, right)
    a, b = upper_left + down * (left - upper_left), upper_right + down * (middle_right - upper_right)
    c, d = left + down * (lower_left - left), middle_right + down * (lower_right - middle_right)
    return 0.25 * (a + b + c + d), 0.5 * (b + d - a - c), 0.5 * (c + d - a - b)


@compiled
def _average_grey(rows: NDArray[np.uint8], channels: int, step: int, grey: Floats) -> None:
    """The mean over blocks and channels. Rows are summed first, which vectorises."""
    block = step * channels
    sums = np.empty(grey.shape[1] * block, np.int32)
    for v in range(grey.shape[0]):
        sums[:] = 0
        for row in range(v * step, (v + 1) * step):
            for column in range(len(sums)):
                sums[column] += rows[row, column]
        for u in range(grey.shape[1]):
            total = 0
            for column in range(u * block, (u + 1) * block):
                total += sums[np.uint64(column)]
            grey[v, u] = total / (block * step)


@compiled
def _halve(finer: Floats, grey: Floats) -> None:
    for v in range(grey.shape[0]):
        for u in range(grey.shape[1]):
            upper = finer[2 * v, 2 * u] + finer[2 * v, 2 * u + 1]
            grey[v, u] = 0.25 * (upper + finer[2 * v + 1, 2 * u] + finer[2 * v + 1, 2 * u + 1])


@compiled
def _remap(raw: Floats, places: Floats, grey: Floats) -> None:
    for row in range(grey.shape[0]):
        for column in range(grey.shape[1]):
            u, v = places[row, column, 0], places[row, column, 1]
            inside = 0.0 <= u < raw.shape[1] - 1.0 and 0.0 <= v < raw.shape[0] - 1.0
            grey[row, column] = _interpolate(raw, u, v) if inside else np.nan
