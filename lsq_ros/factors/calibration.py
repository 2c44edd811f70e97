"""Calibration from motion: a sensor's own motion, against what the base or its wheels say of the same interval."""

import numpy as np

from lsq_ros.factors.variables import SE2, SE3, vector
from lsq_ros.geometry import se2, se3
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Differentiable, Floats


class Extrinsics(Factor):
    """Constrains T_base_sensor and the time offset, which added to a sensor stamp gives the base's stamp.

    A row holds the sensor's motion (7), the base's motion (7), the base's twists at its start (6) and end (6),
    and the time offset that the base was sampled with (1). The twists carry it to offsets near that one.
    """

    variables = (SE3, vector(1))

    def error(self, mount: Differentiable, time_offset: Differentiable, measurement: Floats) -> Differentiable:
        sensor, base, first_twist, last_twist, sampled_offset = np.split(measurement, [7, 14, 20, 26], axis=1)
        late = time_offset - sampled_offset
        first = se3.compose(se3.exp(late * first_twist), mount)
        last = se3.compose(base, se3.compose(se3.exp(late * last_twist), mount))
        return se3.log(se3.between(sensor, se3.between(first, last)))


class DifferentialDrive(Factor):
    """Constrains the planar T_base_sensor and the drive: (left radius, right radius, wheel separation).

    A row holds the sensor's motion (3), then the radians that the (left, right) wheels turned in each of any
    number of steps. A step is an arc.
    """

    variables = (SE2, vector(3))

    def error(self, mount: Differentiable, drive: Differentiable, measurement: Floats) -> Differentiable:
        left = drive[:, :1] * measurement[:, 3::2]
        right = drive[:, 1:2] * measurement[:, 4::2]
        arcs = se2.exp(np.stack([(left + right) / 2, 0.0 * left, (right - left) / drive[:, 2:]], -1))
        last = mount
        for step in reversed(range(left.shape[1])):
            last = se2.compose(arcs[:, step], last)
        return se2.between(measurement[:, :3], se2.between(mount, last))
