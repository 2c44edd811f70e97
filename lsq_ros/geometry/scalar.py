"""Vectors and quaternions as tuples, for use inside kernels."""

import math
from typing import Any

import numpy as np

from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled_helper, inlined

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

# Taylor coefficients, highest first. Twelve terms are exact to rounding within a quarter turn.
_COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(11, -1, -1))
_SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11, -1, -1))
# In radians. Subtracting half turns from a larger angle would lose digits.
_MAX_REDUCED_ANGLE = 100.0


@compiled_helper
def pose_at(poses: Floats, row: int) -> tuple[Vector, Quaternion]:
    """The translation and rotation in a row of an (n, 7) array."""
    return (poses[row, 0], poses[row, 1], poses[row, 2]), (poses[row, 3], poses[row, 4], poses[row, 5], poses[row, 6])


@inlined
def pose_from(pose: Any) -> tuple[Vector, Quaternion]:
    """The translation and rotation in the seven numbers at a pointer."""
    return (pose[0], pose[1], pose[2]), (pose[3], pose[4], pose[5], pose[6])


@compiled_helper
def add_scaled(a: Vector, scale: float, b: Vector) -> Vector:
    """a + scale · b."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@compiled_helper
def cross(a: Vector, b: Vector) -> Vector:
    """The cross product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled_helper
def inverse(q: Quaternion) -> Quaternion:
    """The opposite rotation."""
    return -q[0], -q[1], -q[2], q[3]


@compiled_helper
def compose(a: Quaternion, b: Quaternion) -> Quaternion:
    """The rotation `b`, then `a`."""
    return (
        a[3] * b[0] + b[3] * a[0] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] + b[3] * a[1] + a[2] * b[0] - a[0] * b[2],
        a[3] * b[2] + b[3] * a[2] + a[0] * b[1] - a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@compiled_helper
def rotate(q: Quaternion, v: Vector) -> Vector:
    """Rotates a vector."""
    axis = q[0], q[1], q[2]
    turned = cross(axis, v)
    return add_scaled(add_scaled(v, 2.0 * q[3], turned), 2.0, cross(axis, turned))


@compiled_helper
def exp(v: Vector, w: Vector) -> tuple[Vector, Quaternion]:
    """The pose reached by following the twist (v, w) for unit time."""
    squared = w[0] * w[0] + w[1] * w[1] + w[2] * w[2]
    if squared < 1e-4:
        scale = 0.5 - squared / 48 + squared * squared / 3840
        scalar = 1.0 - squared / 8 + squared * squared / 384
        second = 1 / 6 - squared / 120
    else:
        angle = math.sqrt(squared)
        scale = math.sin(angle / 2) / angle
        scalar = math.cos(angle / 2)
        second = (1.0 - 2.0 * scale * scalar) / squared
    turned = cross(w, v)
    translation = add_scaled(add_scaled(v, 2.0 * scale * scale, turned), second, cross(w, turned))
    return translation, (scale * w[0], scale * w[1], scale * w[2], scalar)


@inlined
def cos_sin(angle: float) -> tuple[float, float]:
    """Both at once, to a few units of the angle's rounding, and faster than the C library."""
    if not abs(angle) < _MAX_REDUCED_ANGLE:
        return math.cos(angle), math.sin(angle)
    half_turns = np.rint(angle / math.pi)
    x = angle - half_turns * math.pi
    squared = x * x
    cos = 0.0
    sin = 0.0
    for term in range(0, len(_COS_SERIES), 2):  # Two terms a step halve the chain of dependent products.
        cos = cos * (squared * squared) + (_COS_SERIES[term] * squared + _COS_SERIES[term + 1])
        sin = sin * (squared * squared) + (_SIN_SERIES[term] * squared + _SIN_SERIES[term + 1])
    sign = 1.0 - 2.0 * (int(half_turns) & 1)
    return sign * cos, sign * sin * x


@compiled_helper
def wrap(angle: float) -> float:
    """The same angle in [-pi, pi)."""
    return angle - 2 * math.pi * np.floor((angle + math.pi) / (2 * math.pi))
