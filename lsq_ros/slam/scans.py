"""Decoded sensor data, as the front-end takes it. Stamps are nanoseconds; geometry is in the sensor's frame."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lsq_ros.geometry.camera import Pinhole
from lsq_ros.geometry.distortion import Lens
from lsq_ros.support.arrays import Floats

Sensor = Literal["lidar3d", "laser2d", "depth", "pixels"]


@dataclass(frozen=True, eq=False)
class CloudScan:
    """A 3D lidar sweep: (n, 3) float32 points, with their seconds after the stamp and intensities if known."""

    sensor: ClassVar[Sensor] = "lidar3d"
    stamp: int
    frame: str
    points: Floats
    times: Floats | None = None
    intensities: Floats | None = None


@dataclass(frozen=True, eq=False)
class LaserScan:
    """A planar sweep: the (n, 2) float32 returns in beam order, times as in `CloudScan`, and (n,) intensities."""

    sensor: ClassVar[Sensor] = "laser2d"
    stamp: int
    frame: str
    points: Floats
    times: Floats | None = None
    intensities: Floats | None = None


@dataclass(frozen=True, eq=False)
class ColourImage:
    """(height, width, 3) uint8 red, green and blue, or (height, width, 1) grey, taken at about a depth image's time.

    `lens` distorts it, if it is not rectified. `T_depth_colour` is the 4×4 pose of its optical frame in the depth
    image's; None if they are one.
    """

    stamp: int
    pixels: NDArray[np.uint8]
    camera: Pinhole
    lens: Lens | None = None
    T_depth_colour: Floats | None = None


@dataclass(frozen=True, eq=False)
class DepthScan:
    """A (height, width) float32 image of metres along the optical axis; 0 where there is no reading."""

    sensor: ClassVar[Sensor] = "depth"
    stamp: int
    frame: str
    depth: Floats
    camera: Pinhole
    colour: ColourImage | None = None


@dataclass(frozen=True, eq=False)
class PixelScan:
    """(n, 3) points known in the odometry frame, and the (n, 2) pixels at which the camera sees them."""

    sensor: ClassVar[Sensor] = "pixels"
    stamp: int
    frame: str
    points: Floats
    pixels: Floats
    camera: Pinhole


Scan = CloudScan | LaserScan | DepthScan | PixelScan


class ReadyScan(NamedTuple):
    """The arguments of `Frontend.process`: a scan, its 4×4 mount, and the wheel odometry at its stamp if any."""

    scan: Scan
    T_base_sensor: Floats | None = None
    T_wheel_base: Floats | None = None


class DroppedScan(NamedTuple):
    """A scan that never reached the front-end, and why."""

    stamp: int
    reason: str


class GyroMeasurement(NamedTuple):
    """The arguments of `Frontend.add_gyro`: radians a second about the axes of the base."""

    stamp: int
    rate: Floats


class ImuMeasurement(NamedTuple):
    """An IMU's sample, along the axes of the base.

    Attributes:
        rate: (3,) rad/s.
        force: the (3,) specific force in m/s², which points up at rest; None for a gyro alone.
        position: where the IMU is in the base frame, (3,) metres; None is the origin.
        rate_sigma: the standard deviation that the message states, or 0; `force_sigma` likewise.
    """

    stamp: int
    rate: Floats
    force: Floats | None = None
    position: Floats | None = None
    rate_sigma: float = 0.0
    force_sigma: float = 0.0


class WheelMeasurement(NamedTuple):
    """A 4×4 pose by wheel odometry, and the stated sigma of its speed (m/s) and turn rate (rad/s), or 0."""

    stamp: int
    T_wheel_base: Floats
    speed_sigma: float = 0.0
    turn_sigma: float = 0.0
