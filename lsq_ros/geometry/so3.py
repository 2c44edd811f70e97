"""Rotations as unit quaternions (x, y, z, w), over any leading axes. Dual numbers pass through."""

import numpy as np

from lsq_ros.support.arrays import Differentiable, Floats

_CONJUGATE = np.array([-1.0, -1.0, -1.0, 1.0])
# Below this squared angle, series replace the quotients that are 0/0 at zero.
SMALL = 1e-6


def cross(a: Differentiable, b: Differentiable) -> Differentiable:
    """The cross product along the last axis."""
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def hat(v: Differentiable) -> Differentiable:
    """The matrix of the cross product with `v`."""
    x, y, z = v[..., 0], v[..., 1], v[..., 2]
    zero = 0.0 * x
    return np.stack([np.stack(row, -1) for row in ([zero, -z, y], [z, zero, -x], [-y, x, zero])], -2)


def compose(a: Differentiable, b: Differentiable) -> Differentiable:
    """The rotation `b`, then `a`."""
    av = a[..., :3]
    aw = a[..., 3:]
    bv = b[..., :3]
    bw = b[..., 3:]
    scalar = aw * bw - (av * bv).sum(axis=-1, keepdims=True)
    return np.concatenate([aw * bv + bw * av + cross(av, bv), scalar], -1)


def inverse(q: Differentiable) -> Differentiable:
    """The opposite rotation."""
    return q * _CONJUGATE


def normalize(q: Differentiable) -> Differentiable:
    """Scales to unit length."""
    return q / np.sqrt((q * q).sum(axis=-1, keepdims=True))


def rotate(q: Differentiable, v: Differentiable) -> Differentiable:
    """Rotates vectors."""
    twice = 2.0 * cross(q[..., :3], v)
    return v + q[..., 3:] * twice + cross(q[..., :3], twice)


def exp(rotation_vector: Differentiable) -> Differentiable:
    """The quaternion of an axis times an angle."""
    squared = (rotation_vector * rotation_vector).sum(axis=-1, keepdims=True)
    small = squared < SMALL
    angle = np.sqrt(np.where(small, 1.0, squared))
    scale = np.where(small, 0.5 - squared / 48, np.sin(angle / 2) / angle)
    scalar = np.where(small, 1.0 - squared / 8 + squared * squared / 384, np.cos(angle / 2))
    return np.concatenate([scale * rotation_vector, scalar], -1)


def log(q: Differentiable) -> Differentiable:
    """The axis times the angle, which is at most pi."""
    q = q * np.where(q[..., 3:] < 0, -1.0, 1.0)
    vector, scalar = q[..., :3], q[..., 3:]
    squared = (vector * vector).sum(axis=-1, keepdims=True)
    small = squared < SMALL
    sine = np.sqrt(np.where(small, 1.0, squared))
    series = 2.0 + squared / 3 + 0.15 * squared * squared
    return vector * np.where(small, series, 2.0 * np.arctan2(sine, scalar) / sine)


def to_matrix(q: Differentiable) -> Differentiable:
    """The 3×3 rotation matrix."""
    x, y, z, w = (q[..., axis] for axis in range(4))
    rows = (
        [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
    )
    return np.stack([np.stack(row, -1) for row in rows], -2)


def from_matrix(matrix: Floats) -> Floats:
    """The quaternion, with w >= 0, of a rotation matrix."""
    trace = np.trace(matrix, axis1=-2, axis2=-1)
    # This is 4 q qᵀ, so its longest column is the best-conditioned multiple of q.
    outer = np.empty((*matrix.shape[:-2], 4, 4))
    outer[..., :3, :3] = matrix + np.swapaxes(matrix, -1, -2) + (1 - trace)[..., None, None] * np.eye(3)
    outer[..., 3, :3] = outer[..., :3, 3] = matrix[..., [2, 0, 1], [1, 2, 0]] - matrix[..., [1, 2, 0], [2, 0, 1]]
    outer[..., 3, 3] = 1 + trace
    longest = np.diagonal(outer, axis1=-2, axis2=-1).argmax(-1)
    q = normalize(np.take_along_axis(outer, longest[..., None, None], -2)[..., 0, :])
    return q * np.where(q[..., 3:] < 0, -1.0, 1.0)


def nearest(matrix: Floats) -> Floats:
    """The quaternion of the rotation nearest to any 3×3 matrix."""
    left, _, right = np.linalg.svd(matrix)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return from_matrix(left @ right)
