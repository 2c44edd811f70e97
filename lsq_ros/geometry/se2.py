"""Planar poses as (x, y, heading), with the functions of `se3`. Dual numbers pass through."""

import numpy as np

from lsq_ros.geometry.so3 import SMALL
from lsq_ros.support.arrays import Differentiable, Floats

IDENTITY = np.zeros(3)


def wrap(angle: Differentiable) -> Differentiable:
    """The same angle in [-pi, pi)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def rotate(angle: Differentiable, v: Differentiable) -> Differentiable:
    """Rotates vectors anticlockwise."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([cos * v[..., 0] - sin * v[..., 1], sin * v[..., 0] + cos * v[..., 1]], -1)


def compose(T_a_b: Differentiable, T_b_c: Differentiable) -> Differentiable:
    """T_a_c."""
    return np.concatenate([transform(T_a_b, T_b_c[..., :2]), wrap(T_a_b[..., 2:] + T_b_c[..., 2:])], -1)


def inverse(T_a_b: Differentiable) -> Differentiable:
    """T_b_a."""
    return between(T_a_b, IDENTITY)


def between(T_w_a: Differentiable, T_w_b: Differentiable) -> Differentiable:
    """T_a_b."""
    return np.concatenate([untransform(T_w_a, T_w_b[..., :2]), wrap(T_w_b[..., 2:] - T_w_a[..., 2:])], -1)


def transform(T_a_b: Differentiable, points_b: Differentiable) -> Differentiable:
    """The points in frame a."""
    return rotate(T_a_b[..., 2], points_b) + T_a_b[..., :2]


def untransform(T_a_b: Differentiable, points_a: Differentiable) -> Differentiable:
    """The points in frame b."""
    return rotate(-T_a_b[..., 2], points_a - T_a_b[..., :2])


def exp(twist: Differentiable) -> Differentiable:
    """The pose reached by following a twist for unit time."""
    angle = twist[..., 2:]
    return np.concatenate([rotate(twist[..., 2] / 2, twist[..., :2]) * _chord_per_arc(angle), wrap(angle)], -1)


def log(pose: Differentiable) -> Differentiable:
    """The twist whose `exp` is the pose."""
    angle = wrap(pose[..., 2:])
    return np.concatenate([rotate(-angle[..., 0] / 2, pose[..., :2]) / _chord_per_arc(angle), angle], -1)


def _chord_per_arc(angle: Differentiable) -> Differentiable:
    small = angle * angle < SMALL
    half = np.where(small, 1.0, angle / 2)
    return np.where(small, 1 - angle * angle / 24, np.sin(half) / half)


def adjoint(T_a_b: Floats) -> Floats:
    """The 3×3 matrix that takes a twist from frame b to frame a."""
    result = to_matrix(T_a_b)[..., :3, :3].copy()
    result[..., 0, 2], result[..., 1, 2] = T_a_b[..., 1], -T_a_b[..., 0]
    return result


def to_matrix(pose: Floats) -> Floats:
    """The homogeneous 4×4 matrix of the pose in the plane z = 0."""
    matrix = np.zeros((*pose.shape[:-1], 4, 4))
    cos, sin = np.cos(pose[..., 2]), np.sin(pose[..., 2])
    matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 0], matrix[..., 1, 1] = cos, -sin, sin, cos
    matrix[..., :2, 3] = pose[..., :2]
    matrix[..., 2, 2] = matrix[..., 3, 3] = 1.0
    return matrix


def from_matrix(matrix: Floats) -> Floats:
    """The position and heading of a 4×4 matrix, seen from above."""
    return np.stack([matrix[..., 0, 3], matrix[..., 1, 3], np.arctan2(matrix[..., 1, 0], matrix[..., 0, 0])], -1)
