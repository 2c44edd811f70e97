"""Relative poses with other errors than those of `Between2` and `Between3`. The measurement is still T_a_b."""

import numpy as np

from lsq_ros.factors.variables import SE2, SE3
from lsq_ros.geometry import se2, se3, so3
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Differentiable, Floats


class Geodesic2(Factor):
    """The twist that leads from the measurement to the prediction."""

    variables = (SE2, SE2)
    relative = True

    def error(self, a: Differentiable, b: Differentiable, measurement: Floats) -> Differentiable:
        return se2.log(se2.between(measurement, se2.between(a, b)))


class Geodesic3(Factor):
    """The twist that leads from the measurement to the prediction."""

    variables = (SE3, SE3)
    relative = True

    def error(self, a: Differentiable, b: Differentiable, measurement: Floats) -> Differentiable:
        return se3.log(se3.between(measurement, se3.between(a, b)))


class Chordal2(Factor):
    """Four numbers: the translation error, and the difference of the two headings as unit vectors."""

    variables = (SE2, SE2)
    relative = True

    def error(self, a: Differentiable, b: Differentiable, measurement: Floats) -> Differentiable:
        offset = se2.between(measurement, se2.between(a, b))
        return np.concatenate([offset[:, :2], np.cos(offset[:, 2:]) - 1.0, np.sin(offset[:, 2:])], -1)


class Chordal3(Factor):
    """Twelve numbers: the translation error, and the rotation error's matrix less the identity, row by row."""

    variables = (SE3, SE3)
    relative = True

    def error(self, a: Differentiable, b: Differentiable, measurement: Floats) -> Differentiable:
        offset = se3.between(measurement, se3.between(a, b))
        chord = so3.to_matrix(offset[:, 3:]) - np.eye(3)
        return np.concatenate([offset[:, :3], chord[:, 0], chord[:, 1], chord[:, 2]], -1)


def chordal_information(information: Floats) -> Floats:
    """The information with which a chordal factor weighs small errors as `Between2` or `Between3` would.

    The chord's second-order part, which those have no weight for, gets the mean weight of the rotation.
    """
    if information.shape[-1] == 3:
        axes = 2
        to_chord = np.eye(4)[:, [0, 1, 3]]
    else:
        axes = 3
        to_chord = np.zeros((12, 6))
        to_chord[:3, :3] = np.eye(3)
        to_chord[3:, 3:] = so3.hat(np.eye(3)).reshape(3, 9).T
    from_chord = np.linalg.pinv(to_chord)
    second_order = (np.eye(len(to_chord)) - to_chord @ from_chord) * (from_chord[-1] ** 2).sum()
    mean = np.diagonal(information, axis1=-2, axis2=-1)[..., axes:].mean(-1)
    return from_chord.T @ information @ from_chord + mean[..., None, None] * second_order
