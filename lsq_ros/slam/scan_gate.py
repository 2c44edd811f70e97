"""Holds scans until their mount, wheel odometry, IMU samples and colour have come, without ever blocking."""

import logging
from collections import deque

import numpy as np

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry.transform_buffer import TransformBuffer, frame_name
from lsq_ros.slam.colour_pairing import ColourPairing
from lsq_ros.slam.scans import (
    DepthScan,
    DroppedScan,
    GyroMeasurement,
    ImuMeasurement,
    ReadyScan,
    Scan,
    WheelMeasurement,
)
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

_MAX_WAITING = 200  # Scans: 20 s of a 10 Hz sensor, which bounds the memory.
_MAX_ODOMETRY_GAP = 2.0  # Seconds across which wheel odometry is still interpolated.
_MAX_RATE = 100.0  # Radians a second; no gyro measures more.
_MAX_IMU_READING = 1e4  # No IMU reads more, even in degrees a second.
_IMU_MARGIN = 10**7  # Nanoseconds at the end of a sweep over which the last IMU sample may be held.
_MAX_WARNINGS = 20  # Those about damaged images may all differ.
_TOPIC_ORIGIN = "origin"
_TOPIC_BODY = "body"


class ScanGate:
    """Feed it `transforms`, `colour`, odometry and scans as they come, and call `release` after each.

    Waiting is measured on the scans' own stamps, so a replay and a node decide alike. Wheel odometry is waited for
    once some has come; the first scans wait too if it has a topic, or with `expect_odometry`.

    With `stream_wheels`, scans leave without a wheel pose: call `wheel_sample` after each tf or odometry message.
    """

    def __init__(self, config: InputConfig, expect_odometry: bool = False, stream_wheels: bool = False) -> None:
        self.config = config
        self._stream_wheels = stream_wheels
        self._streamed_stamp: int | None = None
        self._wheel_sigmas = (0.0, 0.0)
        self._newest_imu: int | None = None
        self._sweep_end: tuple[Scan | None, int] = (None, 0)
        self.transforms = TransformBuffer(30.0 + config.mount_wait + config.odometry_wait)
        self._topic_odometry = TransformBuffer(30.0 + config.mount_wait + config.odometry_wait)
        self.colour = ColourPairing(expected=config.use_colour and bool(config.colour_topic))
        self._odometry_frame: str | None = None
        self._waiting: deque[Scan] = deque()
        self._expect_odometry = expect_odometry or bool(config.odometry_topic)
        self._first_stamp: int | None = None
        self._sensor_frame = ""
        self._said: set[str] = set()

    def add_scan(self, scan: Scan) -> None:
        """Queues a scan; they leave in the order in which they came."""
        self._waiting.append(scan)
        if self._first_stamp is None:
            self._first_stamp = scan.stamp

    def add_odometry(
        self, stamp: int, frame: str, T_wheel_frame: Floats, sigmas: tuple[float, float] = (0.0, 0.0)
    ) -> None:
        """Adds wheel odometry from a topic, as (x, y, z, qx, qy, qz, qw) of `frame`. It takes the place of tf's.

        `sigmas` are the stated standard deviations of its speed and its turn rate, or 0.
        """
        self._wheel_sigmas = sigmas
        self._topic_odometry.add(_TOPIC_ORIGIN, _TOPIC_BODY, stamp, T_wheel_frame)
        self._odometry_frame = frame

    def gyro(self, stamp: int, frame: str, rate: Floats) -> GyroMeasurement | None:
        """The reading about the axes of the base; None while the gyro's mount is unknown."""
        if not np.abs(rate).max() < _MAX_RATE:
            raise InputError(f"The gyro in {frame} reads {rate.tolist()}, which is no rate in radians a second.")
        T_base_gyro = self.transforms.lookup(self._base_frame, frame, stamp, rigid=True)
        return (
            GyroMeasurement(stamp, T_base_gyro[:3, :3] @ rate)
            if T_base_gyro is not None and self.config.use_gyro
            else None
        )

    def imu(self, frame: str, sample: ImuMeasurement) -> ImuMeasurement | None:
        """A sample in `frame`, turned to the axes of the base; None while the IMU's mount is unknown."""
        force = sample.force if self.config.use_accelerometer else None
        if not all(np.abs(each).max() < _MAX_IMU_READING for each in (sample.rate, force) if each is not None):
            raise InputError(f"The IMU in {frame} reads {sample.rate.tolist()} and {force}, which no IMU measures.")
        T_base_imu = self.transforms.lookup(self._base_frame, frame, sample.stamp, rigid=True)
        if T_base_imu is None or not self.config.use_gyro:
            return None
        self._newest_imu = sample.stamp
        R = T_base_imu[:3, :3]
        return sample._replace(
            rate=R @ sample.rate, force=None if force is None else R @ force, position=T_base_imu[:3, 3]
        )

    def wheel_sample(self) -> WheelMeasurement | None:
        """The newest pose of the wheel odometry, if it has not been given yet."""
        buffer, origin, body = self._odometry()
        newest = buffer.newest(origin, body)
        if not self._stream_wheels or newest is None or newest == self._streamed_stamp:
            return None
        self._streamed_stamp = newest
        T_wheel_base = self._wheel_pose(newest)
        return None if T_wheel_base is None else WheelMeasurement(newest, T_wheel_base, *self._wheel_sigmas)

    def release(self, flush: bool = False) -> list[ReadyScan | DroppedScan]:
        """The scans that need wait no longer. With `flush` nothing more will come, so that is all of them."""
        released: list[ReadyScan | DroppedScan] = []
        while self._waiting:
            scan = self._waiting[0]
            self._sensor_frame = scan.frame
            full = flush or len(self._waiting) > _MAX_WAITING
            waited = np.inf if full else abs(self._waiting[-1].stamp - scan.stamp) * 1e-9
            T_base_sensor = self.transforms.lookup(self._base_frame, scan.frame, scan.stamp, rigid=True)
            if T_base_sensor is None:
                if waited < self.config.mount_wait:
                    break
                released.append(DroppedScan(scan.stamp, self._missing_mount(scan)))
            else:
                if not full and (
                    self._odometry_is_due(scan.stamp) or self._imu_is_due(scan) or self._colour_is_due(scan)
                ):
                    break
                T_wheel_base = None if self._stream_wheels else self._wheel_pose(scan.stamp)
                released.append(ReadyScan(self._with_colour(scan), T_base_sensor, T_wheel_base))
            self._waiting.popleft()
        return released

    @property
    def waiting_for(self) -> str:
        """What holds up the oldest scan, naming the frames; empty if no scan is waiting."""
        if not self._waiting:
            return ""
        scan = self._waiting[0]
        if self.transforms.lookup(self._base_frame, scan.frame, scan.stamp, rigid=True) is None:
            return self._missing_mount(scan)
        if self._imu_is_due(scan):
            return "The IMU has not reached the end of the scan's sweep yet."
        if self._colour_is_due(scan):
            return "The depth image's colour has not come yet."
        return f"Wheel odometry {self.config.wheel_frame} → {self._base_frame} has not reached the scan's stamp yet."

    @property
    def _base_frame(self) -> str:
        return frame_name(self.config.base_frame or self._sensor_frame)

    def _missing_mount(self, scan: Scan) -> str:
        link = f"{self._base_frame} → {frame_name(scan.frame) or '(a scan with no frame_id)'}"
        if self.transforms.connected(self._base_frame, scan.frame):
            return f"The moving mount {link} is not in tf at the scan's stamp. Are tf and the sensor on one clock?"
        return f'tf has no transform {link}. Publish it, or set input.base_frame to another frame ("": the sensor\'s).'

    def _odometry(self) -> tuple[TransformBuffer, str, str]:
        if self._odometry_frame is None:
            return self.transforms, self.config.wheel_frame, self._base_frame
        return self._topic_odometry, _TOPIC_ORIGIN, _TOPIC_BODY

    def _odometry_is_due(self, stamp: int) -> bool:
        """Odometry that has fallen silent is not waited for."""
        buffer, origin, body = self._odometry()
        newest = buffer.newest(origin, body)
        if newest is None and self._expect_odometry and self._first_stamp is not None:
            newest = self._first_stamp - 1
        if newest is None or newest >= stamp or not self.config.use_wheel_odometry:
            return False
        return 0 < self._waiting[-1].stamp - newest <= self.config.odometry_wait * 1e9

    def _imu_is_due(self, scan: Scan) -> bool:
        """The IMU is waited for as the wheels are, but up to the end of the sweep, which it deskews."""
        if self._newest_imu is None or not self.config.use_gyro:
            return False
        if self._sweep_end[0] is not scan:
            times = getattr(scan, "times", None)
            seconds = float(times.max(initial=0.0)) if times is not None else 0.0
            self._sweep_end = (scan, scan.stamp + (round(seconds * 1e9) if seconds < 1.0 else 0))
        behind = self._waiting[-1].stamp - self._newest_imu
        return self._newest_imu < self._sweep_end[1] - _IMU_MARGIN and behind <= self.config.odometry_wait * 1e9

    def _colour_is_due(self, scan: Scan) -> bool:
        return isinstance(scan, DepthScan) and self.colour.is_due(scan.stamp, self._waiting[-1].stamp)

    def _with_colour(self, scan: Scan) -> Scan:
        try:
            return self.colour.paired(scan, self.transforms) if isinstance(scan, DepthScan) else scan
        except InputError as error:
            self._warn_once(f"Depth is used without its colour. {error}")
            return scan

    def _wheel_pose(self, stamp: int) -> Floats | None:
        buffer, origin, body = self._odometry()
        newest = buffer.newest(origin, body)
        if newest is None or not self.config.use_wheel_odometry:
            return None
        if abs(stamp - newest) > 60 * 10**9:
            self._warn_once(
                "Wheel odometry is over a minute from the scans' stamps, and is not used. Is it on their clock?"
            )
        T_wheel_body = buffer.lookup(origin, body, stamp, max_gap=_MAX_ODOMETRY_GAP)
        if T_wheel_body is None or not self._odometry_frame:
            return T_wheel_body
        T_body_base = self.transforms.lookup(self._odometry_frame, self._base_frame, stamp, rigid=True)
        if T_body_base is None:
            self._warn_once(f"Wheel odometry is not used while tf lacks {self._odometry_frame} → {self._base_frame}.")
            return None
        return T_wheel_body @ T_body_base

    def _warn_once(self, text: str) -> None:
        if text not in self._said and len(self._said) < _MAX_WARNINGS:
            self._said.add(text)
            _log.warning("%s", text)
