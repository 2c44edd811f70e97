"""Poses as (x, y, z, qx, qy, qz, qw), over any leading axes. Dual numbers pass through.

A twist is (translation, rotation), and perturbs a pose on the right.
"""

import numpy as np

from lsq_ros.geometry import so3
from lsq_ros.support.arrays import Differentiable, Floats

IDENTITY = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0])


def compose(T_a_b: Differentiable, T_b_c: Differentiable) -> Differentiable:
    """T_a_c."""
    return np.concatenate([transform(T_a_b, T_b_c[..., :3]), so3.compose(T_a_b[..., 3:], T_b_c[..., 3:])], -1)


def inverse(T_a_b: Differentiable) -> Differentiable:
    """T_b_a."""
    rotation = so3.inverse(T_a_b[..., 3:])
    return np.concatenate([-so3.rotate(rotation, T_a_b[..., :3]), rotation], -1)


def between(T_w_a: Differentiable, T_w_b: Differentiable) -> Differentiable:
    """T_a_b."""
    rotation = so3.compose(so3.inverse(T_w_a[..., 3:]), T_w_b[..., 3:])
    return np.concatenate([untransform(T_w_a, T_w_b[..., :3]), rotation], -1)


def transform(T_a_b: Differentiable, points_b: Differentiable) -> Differentiable:
    """The points in frame a."""
    return so3.rotate(T_a_b[..., 3:], points_b) + T_a_b[..., :3]


def untransform(T_a_b: Differentiable, points_a: Differentiable) -> Differentiable:
    """The points in frame b."""
    return so3.rotate(so3.inverse(T_a_b[..., 3:]), points_a - T_a_b[..., :3])


def exp(twist: Differentiable) -> Differentiable:
    """The pose reached by following a twist for unit time."""
    v, w = twist[..., :3], twist[..., 3:]
    squared = (w * w).sum(axis=-1, keepdims=True)
    small = squared < so3.SMALL
    angle = np.sqrt(np.where(small, 1.0, squared))
    first = np.where(small, 0.5 - squared / 24, 2 * (np.sin(angle / 2) / angle) ** 2)
    second = np.where(small, 1 / 6 - squared / 120, (angle - np.sin(angle)) / angle**3)
    turned = so3.cross(w, v)
    return np.concatenate([v + first * turned + second * so3.cross(w, turned), so3.exp(w)], -1)


def log(pose: Differentiable) -> Differentiable:
    """The twist whose `exp` is the pose."""
    t = pose[..., :3]
    w = so3.log(pose[..., 3:])
    squared = (w * w).sum(axis=-1, keepdims=True)
    small = squared < so3.SMALL
    half = np.sqrt(np.where(small, 1.0, squared)) / 2
    second = np.where(small, 1 / 12 + squared / 720, (1 - half * np.cos(half) / np.sin(half)) / (4 * half * half))
    turned = so3.cross(w, t)
    return np.concatenate([t - 0.5 * turned + second * so3.cross(w, turned), w], -1)


def adjoint(T_a_b: Floats) -> Floats:
    """The 6×6 matrix that takes a twist from frame b to frame a."""
    rotation = so3.to_matrix(T_a_b[..., 3:])
    result = np.zeros((*T_a_b.shape[:-1], 6, 6))
    result[..., :3, :3] = result[..., 3:, 3:] = rotation
    result[..., :3, 3:] = so3.hat(T_a_b[..., :3]) @ rotation
    return result


def to_matrix(pose: Floats) -> Floats:
    """The homogeneous 4×4 matrix."""
    matrix = np.zeros((*pose.shape[:-1], 4, 4))
    matrix[..., :3, :3] = so3.to_matrix(pose[..., 3:])
    matrix[..., :3, 3] = pose[..., :3]
    matrix[..., 3, 3] = 1.0
    return matrix


def from_matrix(matrix: Floats) -> Floats:
    """The pose of a 4×4 or 3×4 matrix."""
    return np.concatenate([matrix[..., :3, 3], so3.from_matrix(matrix[..., :3, :3])], -1)
