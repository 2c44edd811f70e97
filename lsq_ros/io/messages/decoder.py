"""Sensor messages to scans."""

import logging
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.geometry.transform_buffer import frame_name
from lsq_ros.io import limits
from lsq_ros.io.clouds import Fields
from lsq_ros.io.intrinsics import read_intrinsics
from lsq_ros.io.messages.depth import (
    camera_for_image,
    compressed_pixels_of,
    distortion_of,
    names_rectified,
    pinhole_of,
    pixels_of,
    to_metres,
    undistorted,
)
from lsq_ros.io.messages.motion import stamp_of
from lsq_ros.io.messages.point_fields import fields_of, measured_returns
from lsq_ros.io.messages.point_times import MAX_SWEEP_SECONDS, PointTimes
from lsq_ros.slam.scans import CloudScan, DepthScan, LaserScan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

# Metres. Depth cameras work within this range, so a median outside it suggests a wrong scale.
_PLAUSIBLE_MEDIAN_DEPTH = (0.1, 6.0)
_LIVOX_POINT = np.dtype([("offset_time", "u4"), ("x", "f4"), ("y", "f4"), ("z", "f4"), ("reflectivity", "u1")])


class ScanDecoder:
    """Decodes one sensor's messages, raising InputError on a bad one.

    What it infers is logged once and kept in `notes`. `camera` is None until a depth camera is known.
    """

    def __init__(self, config: InputConfig) -> None:
        self.config = config
        self.notes: list[str] = []
        self.camera: Pinhole | None = read_intrinsics(config.intrinsics) if config.intrinsics else None
        self._camera_info: Any = None
        self._times = PointTimes(config, self._note)
        self._depths_checked = False

    def decode(self, message: Any) -> CloudScan | LaserScan | DepthScan:
        """A message of any of the types below, told apart by its fields."""
        if hasattr(message, "ranges"):
            return self.laser(message)
        if hasattr(message, "fields"):
            return self.cloud(message)
        if hasattr(message, "points"):
            return self.livox(message)
        return self.depth(message) if hasattr(message, "encoding") else self.compressed_depth(message)

    def cloud(self, message: Any) -> CloudScan:
        """A sensor_msgs/PointCloud2."""
        return self.points(*_header(message), fields_of(message))

    def livox(self, message: Any) -> CloudScan:
        """A Livox CustomMsg, whose points are messages or already one structured array."""
        points = message.points
        if not isinstance(points, np.ndarray):
            points = np.fromiter(map(attrgetter(*_LIVOX_POINT.names or ()), points), _LIVOX_POINT, len(points))
        return self.points(*_header(message), {name: points[name] for name in _LIVOX_POINT.names or ()})

    def points(self, stamp: int, frame: str, fields: Fields) -> CloudScan:
        """A cloud given as one array for each field."""
        limits.check_limit(fields["x"].size, limits.MAX_SCAN_POINTS, "points", "The cloud")
        raw = self._times.find(fields)
        points, times, intensities = measured_returns(fields, raw.values if raw else None)
        if raw and times is not None:
            times = self._times.after_stamp(raw, times, stamp)
        return CloudScan(stamp, frame, points, times, intensities)

    def laser(self, message: Any) -> LaserScan:
        """A sensor_msgs/LaserScan or MultiEchoLaserScan. `angle_max` is ignored, as drivers often get it wrong."""
        limits.check_limit(len(message.ranges), limits.MAX_SCAN_POINTS, "beams", "The scan")
        min_range = np.float32(message.range_min if message.range_min > 0 else 0.0)
        ranges, intensities = _ranges_and_intensities(message, min_range)
        start = float(message.angle_min)
        increment = float(message.angle_increment)
        period = float(message.time_increment)
        if not (abs(start) <= 4 * np.pi and 0 < abs(increment) * max(len(ranges) - 1, 1) <= 4 * np.pi):
            raise InputError(
                f"The scan's angle_min {start:g} and angle_increment {increment:g} are no sweep in radians."
            )
        max_range = message.range_max if message.range_max > min_range else np.inf
        with np.errstate(invalid="ignore", over="ignore"):
            beams = np.flatnonzero((ranges > 0) & (ranges >= min_range) & (ranges < np.float32(max_range)))
        times = None
        if 0 < abs(period) * len(ranges) <= MAX_SWEEP_SECONDS:
            times = (beams * period).astype(np.float32)
        else:
            self._note("The scans have no usable time_increment, so they are not deskewed.")
        points = laser_points(ranges[beams], start + beams * increment)
        return LaserScan(
            *_header(message), points, times, intensities[beams] if len(intensities) == len(ranges) else None
        )

    def set_camera(self, info: Any) -> None:
        """Takes the depth camera from a sensor_msgs/CameraInfo, unless input.intrinsics gives it."""
        if not self.config.intrinsics:
            self.camera = pinhole_of(info)
            self._camera_info = info

    def depth(self, message: Any) -> DepthScan:
        """A sensor_msgs/Image of depths."""
        return self.depth_image(*_header(message), pixels_of(message))

    def compressed_depth(self, message: Any) -> DepthScan:
        """A sensor_msgs/CompressedImage of depths."""
        return self.depth_image(*_header(message), compressed_pixels_of(message))

    def depth_image(self, stamp: int, frame: str, pixels: NDArray[Any]) -> DepthScan:
        """A depth image given as an array in the sensor's units."""
        info = self._camera_info
        lens = None if info is None or self._is_rectified() else distortion_of(info)
        camera = self.camera if info is None else camera_for_image(info, len(pixels), pixels.shape[1], lens is not None)
        if camera is None:
            raise InputError(
                "No CameraInfo has come for the depth images. Set input.camera_info_topic or input.intrinsics."
            )
        metres = to_metres(pixels, self.config.depth_scale)
        if lens is not None:
            metres = undistorted(metres, camera, *lens)
            self._note(
                "Depth is undistorted by its CameraInfo. If it is rectified already, set input.depth_images=rectified."
            )
        if not self._depths_checked and metres.any():
            self._depths_checked = True
            median = float(np.median(metres[metres > 0]))
            if not _PLAUSIBLE_MEDIAN_DEPTH[0] <= median <= _PLAUSIBLE_MEDIAN_DEPTH[1]:
                self._note(
                    f"The median depth is {median:.3g} m, which is implausible for a depth camera. "
                    "Check input.depth_scale (--depth-scale): 1000 for millimetres, 5000 for TUM RGB-D.",
                    logging.WARNING,
                )
        return DepthScan(stamp, frame, metres, camera)

    def _is_rectified(self) -> bool:
        if self.config.depth_images == "auto":
            return names_rectified(self.config.topic)
        return self.config.depth_images == "rectified"

    def _note(self, text: str, level: int = logging.INFO) -> None:
        if text not in self.notes:
            self.notes.append(text)
            _log.log(level, "%s", text)


def laser_points(ranges: Floats, angles: Floats) -> Floats:
    """The (n, 2) float32 end points of beams with (n,) ranges in metres and angles in radians."""
    return np.stack([ranges * np.cos(angles), ranges * np.sin(angles)], axis=1).astype(np.float32)


def _ranges_and_intensities(message: Any, min_range: np.float32) -> tuple[Floats, Floats]:
    """A value for each beam; perhaps no intensities. Of several echoes, the first that is not too close is taken."""
    intensities = getattr(message, "intensities", ())
    if not (len(message.ranges) and hasattr(message.ranges[0], "echoes")):
        return np.asarray(message.ranges, np.float32), np.asarray(intensities, np.float32)
    ranges = np.full(len(message.ranges), np.nan, np.float32)
    strengths = np.zeros(len(ranges) if len(intensities) == len(ranges) else 0, np.float32)
    nearest = max(float(min_range), 1e-9)
    for beam, returns in enumerate(message.ranges):
        for echo, distance in enumerate(returns.echoes):
            if nearest <= distance < np.inf:
                ranges[beam] = distance
                if len(strengths) and echo < len(intensities[beam].echoes):
                    strengths[beam] = intensities[beam].echoes[echo]
                break
    return ranges, strengths


def _header(message: Any) -> tuple[int, str]:
    return stamp_of(message), frame_name(message.header.frame_id)
