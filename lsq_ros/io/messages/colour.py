"""Colour and grey images, raw or compressed, as (height, width, 3 or 1) bytes with their cameras."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lsq_ros.geometry.camera import check_camera
from lsq_ros.io import limits
from lsq_ros.io.messages.depth import camera_for_image, distortion_of, names_rectified
from lsq_ros.io.messages.motion import stamp_of
from lsq_ros.slam.scans import ColourImage, DepthScan
from lsq_ros.support.errors import InputError

Pixels = NDArray[np.uint8]

# cv_bridge takes OpenCV's plain types as blue, green, red.
_SYNONYMS = {"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "16uc1": "mono16", "16uc3": "bgr16"}
_SYNONYMS |= {"yuv422": "uyvy", "yuv422_yuy2": "yuyv"}
_INTERLEAVED = re.compile(r"(rgba?|bgra?|mono|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
# From BT.601's Y - 16, U - 128 and V - 128 to red, green and blue.
_YUV_TO_RGB = np.array([[1.164, 1.164, 1.164], [0.0, -0.392, 2.017], [1.596, -0.813, 0.0]], np.float32)
# A JPEG is decoded at a half, a quarter or an eighth of its size while it stays this wide, which is much faster.
_MIN_DECODED_WIDTH = 640


class ColourDecoder:
    """Decodes the messages of one colour topic, whose name tells whether they are rectified."""

    def __init__(self, topic: str) -> None:
        self._rectified = names_rectified(topic)
        self._camera_info: Any = None

    def set_camera(self, info: Any) -> None:
        """Takes a sensor_msgs/CameraInfo."""
        self._camera_info = info

    def decode(self, message: Any, scan: DepthScan, aligned: bool) -> ColourImage:
        """An Image or CompressedImage. One that is `aligned` with the depth `scan` needs no CameraInfo of its own."""
        pixels = colour_pixels_of(message) if hasattr(message, "encoding") else _compressed_pixels_of(message)
        info = self._camera_info
        if info is None and aligned:
            return aligned_image(stamp_of(message), pixels, scan)
        if info is None:
            raise InputError("No CameraInfo has come for the colour images. Set input.colour_info_topic.")
        lens = None if self._rectified else distortion_of(info)
        camera = camera_for_image(info, len(pixels), pixels.shape[1], lens is not None, "input.colour_info_topic")
        return ColourImage(stamp_of(message), pixels, camera, lens)


def aligned_image(stamp: int, pixels: Pixels, scan: DepthScan) -> ColourImage:
    """An image that shows what a depth image does, perhaps at another size."""
    check_camera(scan.camera)
    y_scale, x_scale = np.divide(pixels.shape[:2], scan.depth.shape).tolist()
    if abs(x_scale / y_scale - 1) > 0.01:
        raise InputError(
            f"The colour image is {pixels.shape[1]}×{len(pixels)} and the depth image "
            f"{scan.depth.shape[1]}×{len(scan.depth)}, so they are not aligned. Record a bag with both CameraInfos."
        )
    return ColourImage(stamp, pixels, scan.camera.resized(x_scale, y_scale))


def colour_pixels_of(image: Any) -> Pixels:
    """The pixels of an Image. Bayer and YUV images come out at half their size, which is that of their colours."""
    height = int(image.height)
    width = int(image.width)
    limits.check_limit(height * width, limits.MAX_IMAGE_PIXELS, "pixels", "The colour image")
    encoding = _SYNONYMS.get(image.encoding.lower(), image.encoding.lower())
    if encoding in ("uyvy", "yuyv"):
        pairs = _rows(image, height, width // 2 * 4)[: height // 2 * 2].reshape(height // 2, 2, width // 2, 4)
        luma, chroma = (1, 0) if encoding == "uyvy" else (0, 1)
        return _from_yuv(pairs[..., luma::2], pairs[:, 0, :, chroma::2])
    if encoding in ("nv12", "nv21"):
        planes = _rows(image, height + height // 2, width // 2 * 2)
        chromas = planes[height:].reshape(height // 2, width // 2, 2)[..., :: 1 if encoding == "nv12" else -1]
        return _from_yuv(planes[: height // 2 * 2].reshape(height // 2, 2, width // 2, 2), chromas)
    if not (layout := _INTERLEAVED.fullmatch(encoding)):
        raise InputError(f"The colour image's encoding {image.encoding!r:.40} is not read. Publish rgb8 or JPEG.")
    order = layout[1]
    channels = len(order) if order[:3] in ("rgb", "bgr") else 1
    size = int(layout[2]) // 8
    values = _rows(image, height, width * channels * size).reshape(height, width, channels, size)
    pixels = values[..., 0 if image.is_bigendian else size - 1]
    if order.startswith("bayer"):
        return _from_bayer(pixels[..., 0], order[-4:])
    return pixels[..., 2::-1] if order.startswith("bgr") else pixels[..., :3]


def read_colour_image(file: Path | io.BytesIO, name: object) -> Pixels:
    """The pixels of an image file."""
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(file, formats=("PNG", "JPEG", "TIFF", "PPM", "BMP")) as image:
                limits.check_limit(image.width * image.height, limits.MAX_IMAGE_PIXELS, "pixels", name)
                image.draft(None, (_MIN_DECODED_WIDTH, 1))
                if image.mode.startswith("I"):
                    return (np.asarray(image) >> 8).astype(np.uint8)[..., None]
                return np.atleast_3d(np.array(image if image.mode in ("L", "RGB") else image.convert("RGB")))
    except InputError:
        raise
    except Exception as error:  # Pillow raises whatever a damaged file leads it to.
        reason = getattr(error, "strerror", None) or "it is damaged, or is not PNG, JPEG, TIFF, PPM or BMP"
        raise InputError(f"{name} cannot be read as an image: {reason}.") from error


def _compressed_pixels_of(image: Any) -> Pixels:
    """image_transport's format reads "ENCODING; jpeg compressed ORDER". OpenCV's encoder takes any order as BGR."""
    pixels = read_colour_image(io.BytesIO(bytes(image.data)), "The compressed colour image")
    described = image.format.lower().strip()
    if (layout := _INTERLEAVED.match(described)) and layout[1].startswith("bayer") and pixels.shape[2] == 1:
        return _from_bayer(pixels[..., 0], layout[1][-4:])
    return pixels[..., ::-1] if described.endswith("compressed rgb8") else pixels


def _rows(image: Any, count: int, length: int) -> Pixels:
    """A view of `count` rows of `length` bytes."""
    data = np.frombuffer(image.data, np.uint8)
    step = max(int(image.step), length)
    if min(image.height, image.width) < 2 or len(data) < (count - 1) * step + length:
        raise InputError(
            f"The colour image has {len(data)} bytes, which are not its {image.width}×{image.height} pixels. "
            "Check its publisher."
        )
    return np.ndarray((count, length), np.uint8, data, 0, (step, 1))


def _from_yuv(lumas: Pixels, chromas: Pixels) -> Pixels:
    """From (height, 2, width, 2) lumas and (height, width, 2) U and V."""
    yuv = np.empty((*chromas.shape[:2], 3), np.float32)
    yuv[..., 0] = sum(lumas[:, row, :, column].astype(np.float32) for row in (0, 1) for column in (0, 1)) / 4 - 16
    yuv[..., 1:] = chromas - np.float32(128)
    return (yuv.reshape(-1, 3) @ _YUV_TO_RGB + 0.5).clip(0, 255).astype(np.uint8).reshape(yuv.shape)


def _from_bayer(mosaic: Pixels, pattern: str) -> Pixels:
    height, width = (size // 2 * 2 for size in mosaic.shape)
    sites = [mosaic[row:height:2, column:width:2] for row in (0, 1) for column in (0, 1)]
    green = (sites[pattern.index("g")].astype(np.uint16) + sites[pattern.rindex("g")]) // 2
    return np.stack([sites[pattern.index("r")], green.astype(np.uint8), sites[pattern.index("b")]], axis=-1)
