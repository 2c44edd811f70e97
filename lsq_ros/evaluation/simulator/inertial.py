"""A biased IMU, and the motion of a sensor that is carried by hand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lsq_ros.factors.imu import GRAVITY
from lsq_ros.geometry import se3, se3_matrix, so3
from lsq_ros.slam.scans import ImuMeasurement
from lsq_ros.support.arrays import Floats, Ints

# Nanoseconds between the poses that are differenced. Shorter would amplify their rounding.
_DIFFERENCE_STEP = 1_000_000


@dataclass(frozen=True)
class Imu:
    """A MEMS IMU at `position` (metres, in the base frame), sampled at `rate` hertz.

    Noise is a sample's standard deviation, and a bias that of a constant drawn for each axis: rad/s and m/s².
    """

    rate: float = 200.0
    gyro_noise: float = 0.003
    gyro_bias: float = 0.01
    accelerometer_noise: float = 0.03
    accelerometer_bias: float = 0.1
    position: tuple[float, float, float] = (0.03, -0.02, 0.02)

    def measure(
        self, T_world_base: Callable[[Ints], Floats], stamps: Ints, rng: np.random.Generator
    ) -> Iterator[ImuMeasurement]:
        """The samples at these stamps, given the true motion."""
        position = np.array(self.position)
        before, now, after = (
            se3.from_matrix(T_world_base(stamps + shift) @ se3_matrix.translation(position))
            for shift in (-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP)
        )
        step = _DIFFERENCE_STEP * 1e-9
        rates = so3.log(se3.between(before, after)[:, 3:]) / (2 * step)
        accelerations = (before - 2 * now + after)[:, :3] / step**2
        forces = so3.rotate(so3.inverse(now[:, 3:]), accelerations - GRAVITY)
        rates += rng.normal(0, self.gyro_bias, 3) + rng.normal(0, self.gyro_noise, rates.shape)
        forces += rng.normal(0, self.accelerometer_bias, 3) + rng.normal(0, self.accelerometer_noise, forces.shape)
        for stamp, rate, force in zip(stamps.tolist(), rates, forces, strict=True):
            yield ImuMeasurement(stamp, rate, force, position)


@dataclass(frozen=True)
class Handheld:
    """The base is carried `height` metres up, bobs, and is swung at up to about `rate` degrees a second."""

    rate: float = 250.0
    height: float = 1.3

    def T_route_base(self, seconds: Floats, rng: np.random.Generator) -> Floats:
        """The (..., 4, 4) offsets from the route. The swinging builds up over the first seconds."""
        frequencies = 2 * np.pi * rng.uniform((0.4, 0.9), (0.7, 1.4), (6, 2))
        phases = 2 * np.pi * rng.random((6, 2))
        # Each of an axis's two waves gives half of its peak rate.
        waves = (np.sin(seconds[..., None, None] * frequencies + phases) / frequencies).mean(axis=-1)
        peak_rates = np.radians(self.rate) * np.array([0.08, 0.08, 0.08, 0.45, 0.45, 0.95])
        offsets = waves * peak_rates * (1 - np.exp(-((seconds[..., None] / 1.5) ** 4)))
        translation = offsets[..., :3] + [0.0, 0.0, self.height]
        return se3.to_matrix(np.concatenate([translation, so3.exp(offsets[..., 3:])], -1))
