"""Similarities as (x, y, z, qx, qy, qz, qw, scale), which take p to scale·R·p + t. Dual numbers pass through.

A twist is (translation, rotation, log scale), and perturbs a similarity on the right.
"""

import numpy as np

from lsq_ros.geometry import se3, so3
from lsq_ros.support.arrays import Differentiable, Floats

IDENTITY = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0])

# Gauss-Legendre quadrature, exact to rounding for half a turn and a scale of 100.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_TIMES = (_NODES + 1) / 2


def transform(S_a_b: Differentiable, points_b: Differentiable) -> Differentiable:
    """The points in frame a."""
    return se3.transform(S_a_b[..., :7], S_a_b[..., 7:] * points_b)


def compose(S_a_b: Differentiable, S_b_c: Differentiable) -> Differentiable:
    """S_a_c."""
    rotation = so3.compose(S_a_b[..., 3:7], S_b_c[..., 3:7])
    return np.concatenate([transform(S_a_b, S_b_c[..., :3]), rotation, S_a_b[..., 7:] * S_b_c[..., 7:]], -1)


def inverse(S_a_b: Differentiable) -> Differentiable:
    """S_b_a."""
    rigid = se3.inverse(S_a_b[..., :7])
    scale = 1.0 / S_a_b[..., 7:]
    return np.concatenate([scale * rigid[..., :3], rigid[..., 3:], scale], -1)


def between(S_w_a: Differentiable, S_w_b: Differentiable) -> Differentiable:
    """S_a_b."""
    return compose(inverse(S_w_a), S_w_b)


def exp(twist: Differentiable) -> Differentiable:
    """The similarity reached by following a twist for unit time."""
    v, w, growth = twist[..., None, :3], twist[..., None, 3:6], twist[..., None, 6:]
    # Integrating the velocity avoids the closed form's three singular cases.
    velocity = np.exp(growth * _TIMES[:, None]) * so3.rotate(so3.exp(w * _TIMES[:, None]), v)
    translation = (velocity * (_WEIGHTS[:, None] / 2)).sum(axis=-2)
    return np.concatenate([translation, so3.exp(twist[..., 3:6]), np.exp(twist[..., 6:])], -1)


def to_matrix(similarity: Floats) -> Floats:
    """The homogeneous 4×4 matrix."""
    matrix = se3.to_matrix(similarity[..., :7])
    matrix[..., :3, :3] *= similarity[..., 7, None, None]
    return matrix
