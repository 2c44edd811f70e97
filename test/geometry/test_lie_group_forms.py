"""The batched, the 4×4 and the compiled scalar forms of SE(3) are one group."""

import numba
import numpy as np
import pytest

from lsq_ros.geometry import scalar, se3, se3_matrix, so3


@numba.njit
def scalar_forms(a, b, point):
    translation, rotation = scalar.exp((a[0], a[1], a[2]), (a[3], a[4], a[5]))
    other = scalar.exp((b[0], b[1], b[2]), (b[3], b[4], b[5]))[1]
    between = scalar.compose(scalar.inverse(rotation), other)
    return translation + rotation, between, scalar.rotate(rotation, (point[0], point[1], point[2]))


@pytest.mark.parametrize("size", [0.0, 1e-9, 5e-3, 0.02, 1.0])
def test_all_three_forms_agree(rng, size):
    a, b = size * rng.normal(size=(2, 6))
    point = rng.normal(size=3)
    pose, rotation_between, rotated = scalar_forms(a, b, point)
    between = se3.between(se3.exp(a), se3.exp(b))
    np.testing.assert_allclose(pose, se3.exp(a), atol=1e-10)
    np.testing.assert_allclose(rotation_between, between[3:], atol=1e-10)
    np.testing.assert_allclose(rotated, so3.rotate(se3.exp(a)[3:], point), atol=1e-10)
    T_a, T_b = se3_matrix.exp(a), se3_matrix.exp(b)
    np.testing.assert_allclose(se3_matrix.between(T_a, T_b), se3.to_matrix(between), atol=1e-8)
    np.testing.assert_allclose(se3_matrix.local_coordinates(T_a, T_b), se3.log(between), atol=1e-8)
    np.testing.assert_allclose(se3_matrix.transform(T_a, point[None])[0], se3.transform(se3.exp(a), point), atol=1e-8)


@pytest.mark.parametrize("angle", [0.0, 1e-9, 1e-4, 0.3, 3.1, np.pi - 1e-7])
def test_single_motions_agree_with_the_batched_geometry(rng, angle):
    axis = rng.normal(size=3)
    twist = np.concatenate([rng.normal(size=3), axis / np.linalg.norm(axis) * angle])
    T = se3_matrix.exp(twist)
    np.testing.assert_allclose(T, se3.to_matrix(se3.exp(twist)), atol=1e-8)
    np.testing.assert_allclose(se3_matrix.log(T), twist, atol=1e-6)
    np.testing.assert_allclose(se3_matrix.from_value(se3.exp(twist)), T, atol=1e-8)
    np.testing.assert_allclose(se3_matrix.adjoint(T), se3.adjoint(se3.exp(twist)), atol=1e-8)
    np.testing.assert_allclose(se3_matrix.inverse(T) @ T, np.eye(4), atol=1e-8)


def test_deskewing_follows_the_screw_motion(rng):
    points = rng.normal(size=(50, 3)) * 20
    times = rng.uniform(-0.05, 0.05, 50)
    velocity = np.array([20.0, 1.0, 0.5, 0.3, -0.5, 2.0])
    expected = se3.transform(se3.exp(times[:, None] * velocity), points)
    np.testing.assert_allclose(se3_matrix.deskew(points, times, velocity), expected, atol=1e-5)
