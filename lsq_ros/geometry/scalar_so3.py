"""The exponential map of SO(3), its inverse and their Jacobians, on tuples, for use inside compiled functions."""

import math

from lsq_ros.geometry.scalar import Quaternion, Vector, add_scaled, cross, exp
from lsq_ros.support.jit import compiled_helper

# Below this squared angle (rad²), series replace the quotients that are 0/0 at zero.
_SMALL_SQUARED_ANGLE = 1e-4


@compiled_helper
def scaled(scale: float, v: Vector) -> Vector:
    """scale · v."""
    return scale * v[0], scale * v[1], scale * v[2]


@compiled_helper
def unit_axis(index: int) -> Vector:
    """The x, y or z axis."""
    return 1.0 * (index == 0), 1.0 * (index == 1), 1.0 * (index == 2)


@compiled_helper
def exp_rotation(w: Vector) -> Quaternion:
    """The quaternion of a rotation vector."""
    return exp(w, w)[1]


@compiled_helper
def log_rotation(q: Quaternion) -> Vector:
    """The rotation vector of a unit quaternion. Its length is at most pi."""
    sine = math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2])
    scale = 2.0 * math.atan2(sine, abs(q[3])) / sine if sine > 1e-12 else 2.0
    return scaled(scale if q[3] >= 0 else -scale, (q[0], q[1], q[2]))


@compiled_helper
def right_jacobian_times(w: Vector, v: Vector) -> Vector:
    """Jr(w) · v, where Exp(w + dw) = Exp(w) · Exp(Jr(w) · dw) to first order."""
    return exp(v, scaled(-1.0, w))[0]


@compiled_helper
def inverse_right_jacobian_times(w: Vector, v: Vector) -> Vector:
    """Jr(w)⁻¹ · v, where Log(Exp(w) · Exp(dw)) = w + Jr(w)⁻¹ · dw to first order."""
    squared = w[0] * w[0] + w[1] * w[1] + w[2] * w[2]
    if squared < _SMALL_SQUARED_ANGLE:
        second = 1 / 12 + squared / 720
    else:
        half = math.sqrt(squared) / 2
        second = (1.0 - half / math.tan(half)) / squared
    turned = cross(w, v)
    return add_scaled(add_scaled(v, 0.5, turned), second, cross(w, turned))
