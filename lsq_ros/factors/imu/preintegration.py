"""Summing IMU samples into one relative motion, with its covariance and its derivative by the bias.

Errors are ordered as position, rotation, velocity. Position and velocity are in the IMU's frame at the start, and
the rotation is perturbed on the right.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsq_ros.factors.imu.integration import (
    BIAS,
    BIAS_JACOBIAN,
    DURATION,
    MEASUREMENT_SIZE,
    VELOCITY,
    correct_rows,
    integrate,
    predict_rows,
)
from lsq_ros.factors.imu.variables import GRAVITY
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

# T_base_imu where the IMU is the base.
NO_OFFSET = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time noise densities, as on a data sheet. The defaults suit a consumer MEMS IMU on a robot."""

    accelerometer: float = 1e-2  # m/s² per √Hz
    gyroscope: float = 1e-3  # rad/s per √Hz
    accelerometer_walk: float = 1e-3  # m/s² per √s: the random walk of the bias
    gyroscope_walk: float = 1e-4  # rad/s per √s

    def __post_init__(self) -> None:
        for name, density in vars(self).items():
            if not 0 < density < math.inf:
                raise InputError(f"the IMU's noise density `{name}` must be positive and finite, not {density}")


@dataclass(frozen=True, eq=False)
class PreintegratedImu:
    """The motion that an IMU measured over an interval, without gravity and the starting velocity.

    `measurement` (71,) and `information` (15, 15) are what `ImuFactor` takes. `covariance` (15, 15) is that of the
    position, rotation, velocity and change of bias. `path` (n + 1, 11) has Δp, ΔR, Δv and the seconds elapsed, at
    the start and after each sample.
    """

    measurement: Floats
    covariance: Floats
    path: Floats

    @property
    def information(self) -> Floats:
        """The inverse of `covariance`."""
        return np.linalg.inv(self.covariance)

    @property
    def duration(self) -> float:
        """The length of the interval, in seconds."""
        return float(self.measurement[DURATION])

    def predict(
        self, pose: Any, velocity: Any, bias: Any = None, gravity: Any = GRAVITY, T_base_imu: Any = NO_OFFSET
    ) -> tuple[Floats, Floats]:
        """T_map_base (7,) and the IMU's velocity in the map frame (3,) at the end, from those at the start.

        A `bias` (6,) other than the one integrated with is corrected for to first order. `gravity` is in the map frame.
        """
        motion = self.path[-1:].copy()
        if bias is not None:
            correct_rows(self.measurement[None], checked_row(bias, 6, "bias"), motion)
        _, poses, velocities = _predicted(motion, pose, velocity, gravity, T_base_imu)
        return poses[0], velocities[0]

    def predict_path(
        self, pose: Any, velocity: Any, gravity: Any = GRAVITY, T_base_imu: Any = NO_OFFSET
    ) -> tuple[Floats, Floats, Floats]:
        """The seconds elapsed (n + 1,), poses (n + 1, 7) and velocities (n + 1, 3) along `path`, for deskewing."""
        return _predicted(self.path, pose, velocity, gravity, T_base_imu)


def preintegrate(
    dt: Any, acceleration: Any, angular_velocity: Any, bias: Any = None, noise: ImuNoise | None = None
) -> PreintegratedImu:
    """Integrates n samples, each held for its `dt` (n,) seconds.

    `acceleration` (n, 3) is the specific force in m/s², which points up at rest, and `angular_velocity` (n, 3) is in
    rad/s, both in the IMU's frame. `bias` (6,) is subtracted from them.
    """
    dt = np.asarray(dt, np.float64)
    shapes = np.shape(acceleration), np.shape(angular_velocity)
    if dt.ndim != 1 or shapes != ((len(dt), 3), (len(dt), 3)):
        raise InputError(f"IMU samples need shapes (n,), (n, 3) and (n, 3), not {dt.shape}, {shapes[0]}, {shapes[1]}")
    noise = noise or ImuNoise()
    measurement = np.zeros(MEASUREMENT_SIZE)
    if bias is not None:
        measurement[BIAS:BIAS_JACOBIAN] = checked_row(bias, 6, "bias")[0]
    samples = np.concatenate([acceleration, angular_velocity], axis=1) - measurement[BIAS:BIAS_JACOBIAN]
    if not (math.isfinite(samples.sum()) and 0 < dt.sum() < math.inf and dt.min() >= 0):
        raise InputError("IMU samples must be finite and in order of time, and span more than zero seconds")
    densities = np.array([noise.accelerometer, noise.gyroscope, noise.accelerometer_walk, noise.gyroscope_walk], float)
    covariance = np.zeros((15, 15))
    path = np.zeros((len(dt) + 1, BIAS))
    bias_jacobian = measurement[BIAS_JACOBIAN:].reshape(9, 6)
    integrate(dt.copy(), np.ascontiguousarray(samples), densities, path, bias_jacobian, covariance, np.empty((9, 6)))
    measurement[:BIAS] = path[-1]
    return PreintegratedImu(measurement, covariance, path)


def imu_intervals(
    times: Floats, acceleration: Floats, angular_velocity: Floats, start: float, end: float
) -> tuple[Floats, Floats, Floats]:
    """The first three arguments of `preintegrate` for the time from `start` to `end`, from stamped samples.

    `times` (n,) ascend, in seconds. Samples are interpolated linearly, and held beyond the first and the last.
    """
    if not len(times) or not end > start:
        raise InputError("preintegration needs at least one IMU sample, and an end that is after the start")
    first = times.searchsorted(start, "right")
    last = times.searchsorted(end, "left")
    bounds = np.concatenate([[start], times[first:last], [end]])
    near = slice(max(first - 1, 0), last + 1)
    middles = (bounds[1:] + bounds[:-1]) / 2
    columns = [*acceleration[near].T, *angular_velocity[near].T]
    samples = np.array([np.interp(middles, times[near], column) for column in columns]).T
    return bounds[1:] - bounds[:-1], samples[:, :3], samples[:, 3:]


def checked_row(values: Any, size: int, name: str) -> Floats:
    """The values as an array of shape (1, size)."""
    row = np.array(values, np.float64, ndmin=2)
    if row.shape != (1, size):
        raise InputError(f"the {name} needs {size} numbers, not shape {np.shape(values)}")
    return row


def _predicted(path: Floats, pose: Any, velocity: Any, gravity: Any, T_base_imu: Any) -> tuple[Floats, Floats, Floats]:
    states = np.empty((len(path), DURATION))
    predict_rows(
        path,
        checked_row(pose, 7, "pose"),
        checked_row(velocity, 3, "velocity"),
        checked_row(gravity, 3, "gravity"),
        checked_row(T_base_imu, 7, "T_base_imu"),
        states,
    )
    return path[:, DURATION], states[:, :VELOCITY], states[:, VELOCITY:]
