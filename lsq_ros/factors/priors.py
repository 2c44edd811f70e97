"""Measurements of one pose in the map frame."""

from dataclasses import dataclass

import numpy as np

from lsq_ros.factors.variables import SE2, SE3
from lsq_ros.geometry import se2, se3, so3
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Differentiable, Floats


class PosePrior2(Factor):
    """Measures T_map_base as (x, y, heading). The error is in the measured frame."""

    variables = (SE2,)

    def error(self, pose: Differentiable, measurement: Floats) -> Differentiable:
        return se2.between(measurement, pose)


@dataclass(frozen=True)
class PosePrior3(Factor):
    """Measures T_map_sensor, which is T_map_base by default. The error is that of `Between3`."""

    variables = (SE3,)
    T_base_sensor: tuple[float, ...] = tuple(se3.IDENTITY.tolist())

    def error(self, pose: Differentiable, measurement: Floats) -> Differentiable:
        offset = se3.between(measurement, se3.compose(pose, np.array(self.T_base_sensor)))
        return np.concatenate([offset[:, :3], offset[:, 3:6] * np.where(offset[:, 6:] < 0, -2.0, 2.0)], -1)


@dataclass(frozen=True)
class PositionPrior2(Factor):
    """Measures (x, y) in the map frame of a point of the robot, such as a GNSS antenna."""

    variables = (SE2,)
    antenna: tuple[float, ...] = (0.0, 0.0)

    def error(self, pose: Differentiable, measurement: Floats) -> Differentiable:
        return se2.transform(pose, np.array(self.antenna)) - measurement


@dataclass(frozen=True)
class PositionPrior3(Factor):
    """Measures (x, y, z) in the map frame of a point of the robot, such as a GNSS antenna."""

    variables = (SE3,)
    antenna: tuple[float, ...] = (0.0, 0.0, 0.0)

    def error(self, pose: Differentiable, measurement: Floats) -> Differentiable:
        return se3.transform(pose, np.array(self.antenna)) - measurement


class GravityPrior(Factor):
    """Measures "up" in the base frame, at any length, as an accelerometer at rest does. The map's z is up.

    The error is the difference of two unit vectors, so an information of I / sigma² means sigma radians of tilt.
    """

    variables = (SE3,)

    def error(self, pose: Differentiable, measurement: Floats) -> Differentiable:
        return so3.rotate(so3.inverse(pose[:, 3:]), np.array([0.0, 0.0, 1.0])) - so3.normalize(measurement)
