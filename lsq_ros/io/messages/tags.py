"""Fiducial tags as apriltag_ros and the ArUco nodes publish them: a tf frame for each tag, below the camera's."""

import logging
import re
import zlib
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry.transform_buffer import TransformBuffer, frame_name
from lsq_ros.io.messages.motion import pose_of, stamp_of
from lsq_ros.io.messages.observations import matrix_of
from lsq_ros.slam.records import TagObservation
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

# What "auto" matches: tag36h11:7 and 36h11:7 from apriltag_ros; tag_7, marker_7, aruco_7 and fiducial_7.
_USUAL_NAME = re.compile(r"(.*/)?((\w*\d+h\d+):\d+|(tag|apriltag|marker|aruco|aruco_marker|fiducial)_?\d+(_frame)?)")
# A frame with no number gets an id from its name, above those that any tag family has.
_FIRST_NAMED_ID = 1 << 32
# Metres. Closer than this, a tag's error no longer shrinks with its range.
_MIN_NOISE_RANGE = 1.0


def is_tag_frame(frame: str, patterns: str) -> bool:
    """Whether a frame matches one of the shell-style patterns, which spaces or commas separate."""
    frame = frame_name(frame)
    return any(
        _USUAL_NAME.fullmatch(frame) if pattern == "auto" else fnmatchcase(frame, frame_name(pattern))
        for pattern in patterns.replace(",", " ").split()
    )


def tag_id(frame: str) -> int:
    """The landmark id of a tag's frame: the last number in its name, or else a hash of the name."""
    name = frame.rpartition("/")[2]
    numbers = re.findall(r"[0-9]{1,9}", name)
    return int(numbers[-1]) if numbers else _FIRST_NAMED_ID + zlib.crc32(name.encode(errors="replace"))


class TagDecoder:
    """Turns the transforms whose child matches input.tag_frames into observations, which are not numbered yet."""

    def __init__(self, config: InputConfig) -> None:
        self._config = config
        self._names: dict[int, str] = {}
        self._stamps: dict[tuple[str, str], int] = {}
        self._warned: set[str] = set()

    def observations(self, message: Any, transforms: TransformBuffer, base_frame: str) -> Iterator[TagObservation]:
        """The tags in a TFMessage. `transforms` places the camera in the base."""
        for link in message.transforms if self._config.tag_frames else ():
            if is_tag_frame(link.child_frame_id, self._config.tag_frames):
                try:
                    if observation := self._observation(link, transforms, base_frame):
                        yield observation
                except InputError as error:
                    if link.child_frame_id not in self._warned:
                        self._warned.add(link.child_frame_id)
                        _log.warning("The tag %s is not used: %s", link.child_frame_id, error)

    def _observation(self, link: Any, transforms: TransformBuffer, base_frame: str) -> TagObservation | None:
        name = link.child_frame_id.rpartition("/")[2]
        camera = frame_name(link.header.frame_id)
        stamp = stamp_of(link)
        if self._stamps.get((camera, name)) == stamp:  # Some nodes repeat their last detection.
            return None
        self._stamps[camera, name] = stamp
        number = tag_id(name)
        if self._names.setdefault(number, name) != name:
            raise InputError(f"{self._names[number]} has the same number. Narrow input.tag_frames, or rename one.")
        # A tag below the odometry or the map frame is another node's estimate, and no measurement.
        on_robot = camera != "map" and frame_name(self._config.wheel_frame) not in transforms.chain(base_frame, camera)
        T_base_camera = transforms.lookup(base_frame, camera, stamp, rigid=True) if on_robot else None
        if T_base_camera is None:
            raise InputError(f"tf does not place its camera {camera} on {base_frame} at its stamp.")
        T_camera_tag = matrix_of(pose_of(link.transform))
        distance = max(float(np.linalg.norm(T_camera_tag[:3, 3])), _MIN_NOISE_RANGE)
        sigmas = np.repeat([self._config.tag_noise * distance, self._config.tag_angle_noise], 3)
        return TagObservation(0, 0, "pose", stamp, number, T_camera_tag, np.diag(sigmas**-2.0), T_base_camera)
