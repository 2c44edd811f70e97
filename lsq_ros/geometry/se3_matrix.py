"""One rigid motion at a time, as a 4×4 matrix: the quick forms of `geometry.se3` that each scan needs."""

import math
from typing import Any

import numpy as np

from lsq_ros.geometry import se3
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, inlined

Vector = tuple[float, float, float]
_PLANAR_AXES = np.array([0, 1, 5])
_ALL_AXES = np.arange(6)


def twist_axes(planar: bool) -> Ints:
    """The indices of a twist's components that are free: (x, y, heading) if `planar`, or else all six."""
    return _PLANAR_AXES if planar else _ALL_AXES


def from_value(value: Floats) -> Floats:
    """The transform that an SE2 or SE3 variable holds."""
    if len(value) == 3:
        u, v, heading = value.tolist()
        w = 0.0
        x = 0.0
        y = 0.0
        z = math.sin(heading / 2)
        s = math.cos(heading / 2)
    else:
        u, v, w, x, y, z, s = value.tolist()
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * s), 2 * (x * z + y * s), u],
            [2 * (x * y + z * s), 1 - 2 * (x * x + z * z), 2 * (y * z - x * s), v],
            [2 * (x * z - y * s), 2 * (y * z + x * s), 1 - 2 * (x * x + y * y), w],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )


def to_value(T: Floats) -> Floats:
    """The (7,) value of the SE3 variable that holds a transform."""
    (xx, xy, xz, u), (yx, yy, yz, v), (zx, zy, zz, w), _ = T.tolist()
    # Each row is a multiple of the quaternion. The one with the largest diagonal entry is the best conditioned.
    rows = (
        (1 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
        (xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx),
        (xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy),
        (zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz),
    )
    x, y, z, s = rows[max(range(4), key=lambda index: rows[index][index])]
    length = math.sqrt(x * x + y * y + z * z + s * s)
    return np.array([u, v, w, x / length, y / length, z / length, s / length])


def exp(twist: Floats) -> Floats:
    """The transform reached by following a twist for unit time."""
    u, v, w, x, y, z = twist.tolist()
    angle = max(math.sqrt(x * x + y * y + z * z), 1e-4)
    a = math.sin(angle) / angle
    b = 2 * (math.sin(angle / 2) / angle) ** 2
    c = (angle - math.sin(angle)) / angle**3
    p = y * w - z * v
    q = z * u - x * w
    r = x * v - y * u
    return np.array(
        [
            [1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y, u + b * p + c * (y * r - z * q)],
            [b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x, v + b * q + c * (z * p - x * r)],
            [b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y), w + b * r + c * (x * q - y * p)],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )


def log(T: Floats) -> Floats:
    """The twist whose `exp` is the transform."""
    (xx, xy, xz, u), (yx, yy, yz, v), (zx, zy, zz, w), _ = T.tolist()
    x, y, z = (zy - yz) / 2, (xz - zx) / 2, (yx - xy) / 2
    sine = max(math.sqrt(x * x + y * y + z * z), 1e-5)
    cosine = (xx + yy + zz - 1) / 2
    if cosine < -0.99:
        return se3.log(se3.from_matrix(T))  # Near a half turn, the skew part no longer gives the axis.
    angle = math.atan2(sine, cosine)
    x, y, z = x * angle / sine, y * angle / sine, z * angle / sine
    c = (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    p = y * w - z * v
    q = z * u - x * w
    r = x * v - y * u
    return np.array(
        [u - p / 2 + c * (y * r - z * q), v - q / 2 + c * (z * p - x * r), w - r / 2 + c * (x * q - y * p), x, y, z]
    )


def inverse(T_a_b: Floats) -> Floats:
    """T_b_a."""
    T_b_a = T_a_b.T.copy()
    T_b_a[:3, 3] = -(T_a_b[:3, 3] @ T_a_b[:3, :3])
    T_b_a[3, :3] = 0.0
    return T_b_a


def between(T_w_a: Floats, T_w_b: Floats) -> Floats:
    """T_a_b."""
    return inverse(T_w_a) @ T_w_b


def local_coordinates(T_w_a: Floats, T_w_b: Floats) -> Floats:
    """The (6,) twist, in frame a, that leads from a to b."""
    return log(between(T_w_a, T_w_b))


def normalize(T: Floats) -> Floats:
    """The transform with the rounding that long products gather removed from its rotation."""
    result = T.copy()
    result[:3, :3] = 1.5 * T[:3, :3] - 0.5 * T[:3, :3] @ T[:3, :3].T @ T[:3, :3]
    return result


def is_rigid(T: Floats) -> bool:
    """Whether a matrix is a 4×4 rotation and translation, to the digits that people type."""
    if T.shape != (4, 4) or not math.isfinite(T.sum()):
        return False
    return bool(abs(T[:3, :3].T @ T[:3, :3] - np.eye(3)).max() < 1e-2 and np.linalg.det(T[:3, :3]) > 0)


def reset_along(T: Floats, T_guess: Floats, projector: Floats) -> Floats:
    """`T` with the part of its difference from `T_guess` that `projector` (6×6 or 3×3) selects taken back."""
    if not projector.any():
        return T
    chosen = twist_axes(len(projector) == 3)
    twist = np.zeros(6)
    twist[chosen] = projector @ local_coordinates(T, T_guess)[chosen]
    return T @ exp(twist)


def adjoint(T_a_b: Floats) -> Floats:
    """The 6×6 matrix that takes a twist from frame b to frame a."""
    x, y, z = T_a_b[:3, 3].tolist()
    result = np.zeros((6, 6))
    result[:3, :3] = result[3:, 3:] = T_a_b[:3, :3]
    result[:3, 3:] = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]]) @ T_a_b[:3, :3]
    return result


def translation(offset: Floats) -> Floats:
    """The transform that moves by `offset` and does not turn."""
    T = np.eye(4)
    T[:3, 3] = offset
    return T


def displacement(twist: Floats, lever: float) -> float:
    """About how far a twist moves points that are `lever` metres away."""
    u, v, w, x, y, z = twist.tolist()
    return math.sqrt(u * u + v * v + w * w + lever * lever * (x * x + y * y + z * z))


def transform(T_a_b: Floats, points_b: Floats) -> Floats:
    """The (n, 3) float64 points in frame a."""
    points_a = np.empty(points_b.shape)
    _transform(T_a_b, points_b, points_a)
    return points_a


def deskew(points: Floats, times: Floats, velocity: Floats) -> Floats:
    """Where points, seen at `times` from a frame moving at `velocity`, are in that frame at time 0."""
    still = np.empty(points.shape)
    _deskew(points, times, velocity, still)
    return still


@inlined
def transform_point(T: Floats, x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """R p + t, for numbers or `Lanes`."""
    return (
        T[0, 0] * x + T[0, 1] * y + T[0, 2] * z + T[0, 3],
        T[1, 0] * x + T[1, 1] * y + T[1, 2] * z + T[1, 3],
        T[2, 0] * x + T[2, 1] * y + T[2, 2] * z + T[2, 3],
    )


@inlined
def unrotate_vector(T: Floats, x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """Rᵀ v, for numbers or `Lanes`."""
    return (
        T[0, 0] * x + T[1, 0] * y + T[2, 0] * z,
        T[0, 1] * x + T[1, 1] * y + T[2, 1] * z,
        T[0, 2] * x + T[1, 2] * y + T[2, 2] * z,
    )


@compiled
def _transform(T: Floats, points: Floats, result: Floats) -> None:
    for row in range(len(points)):
        result[row, 0], result[row, 1], result[row, 2] = transform_point(
            T, points[row, 0], points[row, 1], points[row, 2]
        )


@compiled
def _deskew(points: Floats, times: Floats, velocity: Floats, result: Floats) -> None:
    a, b, c = velocity[3], velocity[4], velocity[5]
    for row in range(len(points)):
        x, y, z = points[row, 0], points[row, 1], points[row, 2]
        u, v, w = velocity[0] + b * z - c * y, velocity[1] + c * x - a * z, velocity[2] + a * y - b * x
        for order in range(1, 5):  # The exponential's series: good to 0.3 mm a metre for half a radian.
            time = times[row] / order
            u, v, w = time * u, time * v, time * w
            x, y, z = x + u, y + v, z + w
            u, v, w = b * w - c * v, c * u - a * w, a * v - b * u
        result[row, 0], result[row, 1], result[row, 2] = x, y, z
