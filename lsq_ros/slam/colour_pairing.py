"""Gives each depth image the colour image that is nearest in time."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from lsq_ros.geometry.transform_buffer import TransformBuffer, frame_name
from lsq_ros.slam.scans import ColourImage, DepthScan
from lsq_ros.support.errors import InputError

# Nanoseconds between two images of a pair. Over more, a steady velocity no longer describes the motion between them.
MAX_SKEW = 50_000_000
# Also at most this share of the depth images' period, so that a colour image serves once.
_MAX_SKEW_SHARE = 0.55
# Nanoseconds that a depth image waits for its colour, and of silence after which none is expected.
_MAX_WAIT = 150_000_000
_SILENCE = 1_000_000_000
# Images that wait for their depth: a second's, which bounds the memory.
_MAX_IMAGES = 32


class ArrivedImage(NamedTuple):
    """`decode` takes the depth scan, and whether the two share a frame. Only images that find a scan are decoded."""

    stamp: int
    frame: str
    decode: Callable[[DepthScan, bool], ColourImage]


def max_skew(period: int) -> float:
    """The nanoseconds by which a pair's stamps may differ, given those between depth images, or 0."""
    return min(MAX_SKEW, _MAX_SKEW_SHARE * abs(period) or MAX_SKEW)


class ColourPairing:
    """With `expected`, the first depth images wait for colour too."""

    def __init__(self, expected: bool) -> None:
        self._images: deque[ArrivedImage] = deque(maxlen=_MAX_IMAGES)
        self._expected = expected
        self._last_stamp: int | None = None
        self._unpaired_since: int | None = None

    def add(self, image: ArrivedImage) -> None:
        """Takes a colour image."""
        self._images.append(image)

    def is_due(self, stamp: int, newest_scan: int) -> bool:
        """Whether an image that is nearer to `stamp` than any so far may still come."""
        if abs(newest_scan - stamp) >= _MAX_WAIT:
            return False
        if not self._images:
            return self._expected and self._last_stamp is None
        newest = self._images[-1].stamp
        period = min(abs(newest - self._images[-2].stamp), 2 * MAX_SKEW) if len(self._images) > 1 else 0
        return period / 2 < stamp - newest < _SILENCE

    def paired(self, scan: DepthScan, transforms: TransformBuffer) -> DepthScan:
        """The scan with its colour, if it has any. Raises `InputError` for colour that cannot be used."""
        period = 0 if self._last_stamp is None else scan.stamp - self._last_stamp
        self._last_stamp = scan.stamp
        if not self._images:
            return scan
        nearest = min(self._images, key=lambda image: abs(image.stamp - scan.stamp))
        if abs(nearest.stamp - scan.stamp) > max_skew(period):
            self._unpaired_since = self._unpaired_since or scan.stamp
            if scan.stamp - self._unpaired_since > 2 * _SILENCE:
                raise InputError("No colour image is stamped near the depth images. Are both on one clock?")
            return scan
        self._unpaired_since = None
        aligned = frame_name(nearest.frame) in ("", frame_name(scan.frame))
        image = nearest.decode(scan, aligned)
        T_depth_colour = None if aligned else transforms.lookup(scan.frame, nearest.frame, scan.stamp, rigid=True)
        # Depth that a driver has aligned has the colour camera's intrinsics, whatever its frame is called.
        if not aligned and T_depth_colour is None and image.camera != scan.camera:
            raise InputError(f"tf has no transform {scan.frame} → {frame_name(nearest.frame)}. Publish it.")
        return replace(scan, colour=replace(image, stamp=nearest.stamp, T_depth_colour=T_depth_colour))
