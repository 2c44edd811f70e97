"""The lens distortion models of sensor_msgs/CameraInfo, with OpenCV's formulas and order of coefficients."""

from collections.abc import Sequence

import numpy as np

from lsq_ros.geometry.camera import Pinhole
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError

# A distortion model's name, and its coefficients.
Lens = tuple[str, tuple[float, ...]]

_FISHEYE_MODELS = ("equidistant", "fisheye", "kannala_brandt")
_POLYNOMIAL_MODELS = ("plumb_bob", "rational_polynomial", "")


def distort(points: Floats, model: str, coefficients: Sequence[float]) -> Floats:
    """Where a lens shows (..., 2) points (x / z, y / z), in the same units."""
    x, y = np.moveaxis(points, -1, 0)
    r2 = x * x + y * y
    padded = np.append(coefficients, np.zeros(8))
    if model in _FISHEYE_MODELS and len(coefficients) <= 5:
        radius = np.sqrt(r2).clip(1e-12)
        angle = np.arctan(radius)
        return points * (angle * np.polyval([*padded[3::-1], 1.0], angle**2) / radius)[..., None]
    if model not in _POLYNOMIAL_MODELS or padded[8:].any():
        raise InputError(
            f"The CameraInfo's distortion model {model!r:.40} ({len(coefficients)} numbers) is not supported. "
            "Use the rectified depth image, or give a pinhole with input.intrinsics."
        )
    k1, k2, p1, p2, k3, k4, k5, k6 = padded[:8]
    radial = np.polyval([k3, k2, k1, 1.0], r2) / np.polyval([k6, k5, k4, 1.0], r2)
    return np.stack(
        [x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y], -1
    )


def distorted_pixels(camera: Pinhole, model: str, coefficients: Sequence[float], height: int, width: int) -> Floats:
    """For each pixel of a pinhole image, the (u, v) at which the lens shows it, or NaN: (height, width, 2)."""
    pixels = np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1).astype(np.float64)
    ideal = camera.unproject(pixels, np.ones((height, width)))[..., :2]
    with np.errstate(all="ignore"):
        seen = distort(ideal, model, coefficients)
        # Beyond its calibrated field a polynomial folds back, and would show the middle of the image again.
        outward = ((distort(1.001 * ideal, model, coefficients) - seen) * ideal).sum(axis=-1) >= 0
        shown = outward & ((seen * ideal).sum(axis=-1) >= 0)
        return np.where(shown[..., None], seen * (camera.fx, camera.fy) + (camera.cx, camera.cy), np.nan)


def undistortion_map(camera: Pinhole, model: str, coefficients: Sequence[float], height: int, width: int) -> Ints:
    """For each pixel of a pinhole image, the flat index of the nearest pixel of the distorted one, or -1."""
    u, v = np.moveaxis(np.rint(distorted_pixels(camera, model, coefficients, height, width)), -1, 0)
    inside = (u >= 0) & (u < width) & (v >= 0) & (v < height)
    with np.errstate(all="ignore"):
        return np.where(inside, v * width + u, -1).astype(np.int64)
