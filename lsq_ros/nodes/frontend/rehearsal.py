"""A few made-up scans before the real ones. Compiled functions load on first use, which would delay the first scans."""

import numpy as np

from lsq_ros.config import Config
from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.io.messages.point_fields import measured_returns
from lsq_ros.nodes.common.rosout import muted
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.scans import CloudScan, DepthScan, LaserScan, Scan, Sensor, WheelMeasurement
from lsq_ros.support.arrays import Floats

_SCANS = 4
_PERIOD_NS = 100_000_000
_STEP = np.array([0.15, 0.0, 0.0])  # Metres a scan: in all, far enough for the mask to compare two views.
_HALF_ROOM = np.array([2.0, 1.5, 3.0])  # Metres. The camera sees all of its walls but the one behind.
_CAMERA = Pinhole(40.0, 40.0, 40.0, 30.0)


def rehearse(config: Config) -> None:
    """Tracks a sensor of the configured kind through a bare room, with the configured method."""
    if config.ros.sensor == "pixels":
        return
    frontend = Frontend(config)
    with muted():
        for index in range(_SCANS):
            stamp = (index + 1) * _PERIOD_NS
            if config.input.use_wheel_odometry and index > 1:
                for earlier in (1, 0):
                    T_wheel_base = se3_matrix.translation((index - earlier) * _STEP)
                    frontend.add_wheel_odometry(WheelMeasurement(stamp - earlier * _PERIOD_NS, T_wheel_base))
            frontend.process(_scan(config.ros.sensor, stamp, index * _STEP))
        frontend.finish()


def _scan(sensor: Sensor, stamp: int, position: Floats) -> Scan:
    if sensor == "depth":
        rays = _CAMERA.unproject(np.stack(np.meshgrid(np.arange(80.0), np.arange(60.0)), -1), np.ones((60, 80)))
        return DepthScan(stamp, "", _hits(rays, position)[..., 2].copy(), _CAMERA)
    elevations = [0.0] if sensor == "laser2d" else np.linspace(-1.2, 1.2, 16)
    azimuth, elevation = (each.ravel() for each in np.meshgrid(np.linspace(-3.1, 3.1, 180), elevations))
    points = _hits(np.stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)], -1), position)
    times = (azimuth - azimuth[0]) * 1e-3
    if sensor == "laser2d":
        return LaserScan(stamp, "", points[:, :2].copy(), times.astype(np.float32))
    points = measured_returns(dict(zip("xyz", points.T, strict=True)), None)[0]
    return CloudScan(stamp, "", points, times.astype(np.float32))


def _hits(rays: Floats, position: Floats) -> Floats:
    """Where rays from a position meet the room, relative to that position."""
    with np.errstate(divide="ignore"):
        lengths = np.abs((np.copysign(_HALF_ROOM, rays) - position) / rays).min(axis=-1, keepdims=True)
    return (rays * lengths).astype(np.float32)
