"""Depth images and their cameras."""

import io
import re
import struct
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lsq_ros.geometry.camera import Pinhole
from lsq_ros.geometry.distortion import undistortion_map
from lsq_ros.io import limits
from lsq_ros.io.intrinsics import checked_pinhole
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_ENCODINGS = {"16uc1": "u2", "mono16": "u2", "16sc1": "i2", "32fc1": "f4", "64fc1": "f8"}
_PNG = b"\x89PNG"


def is_depth_encoding(encoding: str) -> bool:
    """Whether an Image of this encoding can hold depths."""
    return encoding.lower() in _ENCODINGS


def pixels_of(image: Any) -> NDArray[Any]:
    """A (height, width) view of an Image's values."""
    if not is_depth_encoding(image.encoding):
        raise InputError(
            f"The image's encoding is {image.encoding!r}: a colour or grey picture, not depth. "
            "Choose the camera's depth topic (16UC1, mono16 or 32FC1)."
        )
    dtype = np.dtype(("<", ">")[bool(image.is_bigendian)] + _ENCODINGS[image.encoding.lower()])
    height = int(image.height)
    width = int(image.width)
    data = np.frombuffer(image.data, np.uint8)
    limits.check_limit(height * width, limits.MAX_IMAGE_PIXELS, "pixels", "The image")
    step = max(int(image.step), width * dtype.itemsize)
    if height * width == 0 or len(data) < (height - 1) * step + width * dtype.itemsize:
        raise InputError(
            f"The image has {len(data)} bytes, which are not its {width}×{height} pixels. Check its publisher."
        )
    return np.ndarray((height, width), dtype, data, 0, (step, dtype.itemsize))


def compressed_pixels_of(image: Any) -> NDArray[Any]:
    """The values of a CompressedImage: a 16-bit PNG, after the 12 bytes of compressedDepth if it has them."""
    data = bytes(image.data)
    start = data.find(_PNG, 0, 16)
    if start < 0:
        raise InputError(f"The image's format is {image.format!r}: a colour picture, or depth that is not in PNG.")
    pixels = read_depth_image(io.BytesIO(data[start:]), "The compressed image")
    if start == 12 and image.format.lower().startswith("32fc1"):  # Quantised inverse depth.
        numerator, offset = struct.unpack_from("<ff", data, 4)
        with np.errstate(all="ignore"):
            return np.where(pixels > 0, numerator / (pixels.astype(np.float32) - offset), 0)
    return pixels


def read_depth_image(file: Path | io.BytesIO, name: object) -> NDArray[Any]:
    """The values of a 16-bit or floating-point image file."""
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(file, formats=("PNG", "TIFF", "PPM", "JPEG")) as image:
                limits.check_limit(image.width * image.height, limits.MAX_IMAGE_PIXELS, "pixels", name)
                if image.mode[0] not in "IF":
                    raise InputError(f"{name} is a colour or 8-bit picture, not depth. Give 16-bit depth images.")
                return np.asarray(image)
    except InputError:
        raise
    except Exception as error:  # Pillow raises whatever a damaged file leads it to.
        reason = getattr(error, "strerror", None) or "it is damaged, or is not PNG, TIFF or PGM"
        raise InputError(f"{name} cannot be read as an image: {reason}.") from error


def to_metres(pixels: NDArray[Any], units_per_metre: float) -> Floats:
    """float32 depths, with 0 wherever the sensor measured nothing."""
    integers = pixels.dtype.kind != "f"
    with np.errstate(over="ignore", invalid="ignore"):
        depth = pixels.astype(np.float32)
        depth *= (depth > 0) & (depth < (65535 if integers else 1e9))
        if not integers:
            np.fmax(depth, 0, out=depth)  # NaN to 0.
        depth *= np.float32(1 / (units_per_metre or (1000 if integers else 1)))
    return depth


def pinhole_of(info: Any, raw: bool = False) -> Pinhole:
    """The camera of a CameraInfo, for images of its full size: the rectified one (P), else or if `raw` K."""
    projection, matrix = (info.p, info.k) if hasattr(info, "k") else (info.P, info.K)
    rectified = projection[0] > 0 and not (raw and matrix[0] > 0)
    values = [projection[i] for i in (0, 5, 2, 6)] if rectified else [matrix[i] for i in (0, 4, 2, 5)]
    return checked_pinhole(values, "The CameraInfo")


def distortion_of(info: Any) -> tuple[str, tuple[float, ...]] | None:
    """The model and coefficients of a CameraInfo's lens; None if they are all zero."""
    coefficients = tuple(map(float, info.d if hasattr(info, "d") else info.D))
    if not np.isfinite(coefficients).all():
        raise InputError("The CameraInfo's distortion is not finite. Calibrate the camera, or set input.intrinsics.")
    return (info.distortion_model.lower(), coefficients) if any(coefficients) else None


def names_rectified(topic: str) -> bool:
    """ROS names rectified images image_rect, and raw ones image_raw or image."""
    return any(word.startswith("rect") for word in re.split("[/_]", topic.lower()))


def undistorted(depth: Floats, camera: Pinhole, model: str, coefficients: tuple[float, ...]) -> Floats:
    """The image that a pinhole would take. Pixels are not interpolated, which would invent depths at edges."""
    return np.append(depth.ravel(), np.float32(0))[_undistortion_map(camera, model, coefficients, *depth.shape)]


_undistortion_map = lru_cache(maxsize=4)(undistortion_map)


def camera_for_image(
    info: Any, height: int, width: int, raw: bool = False, setting: str = "input.camera_info_topic"
) -> Pinhole:
    """The camera of images that may have been cropped, binned or resized since. A `raw` image is not rectified."""
    camera = pinhole_of(info, raw)
    roi = info.roi
    full_width = roi.width or info.width or width
    full_height = roi.height or info.height or height
    x_scale = width / full_width
    y_scale = height / full_height
    binned = max(info.binning_y, 1) / max(info.binning_x, 1)
    if min(abs(x_scale / y_scale / aspect - 1) for aspect in (1.0, binned)) > 0.05:
        raise InputError(
            f"The image is {width}×{height}, but its CameraInfo is for {full_width}×{full_height}. "
            f"Set {setting} to this camera's."
        )
    return Pinhole(camera.fx, camera.fy, camera.cx - roi.x_offset, camera.cy - roi.y_offset).resized(x_scale, y_scale)
