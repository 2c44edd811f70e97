"""The group laws, and agreement with SciPy, from zero through the series' thresholds to half a turn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from lsq_ros.geometry import se2, se3, sim3, so3
from lsq_ros.geometry.camera import Pinhole


def vectors(size, reach):
    return st.tuples(*[st.floats(-reach, reach)] * size).map(np.array)


EDGES = [0.0, 1e-12, 1e-7, 0.999e-3, 1.001e-3, 1.999e-3, 2.001e-3, np.pi - 1e-6]
angles = st.sampled_from(EDGES) | st.floats(0, np.pi - 1e-6)
axes = vectors(3, 1).filter(lambda axis: axis @ axis > 0.01).map(lambda axis: axis / np.linalg.norm(axis))
rotation_vectors = st.builds(np.multiply, angles, axes)
signs = st.sampled_from([-1.0, 1.0])
quaternions = st.builds(lambda vector, sign: sign * so3.exp(vector), rotation_vectors, signs)
TWISTS = {
    se2: st.tuples(vectors(2, 100), st.builds(np.multiply, angles, signs)).map(np.hstack),
    se3: st.tuples(vectors(3, 100), rotation_vectors).map(np.hstack),
}
POSES = {se2: TWISTS[se2], se3: st.tuples(vectors(3, 100), quaternions).map(np.hstack)}
similarities = st.tuples(POSES[se3], st.floats(0.1, 10)).map(np.hstack)
each_group = pytest.mark.parametrize("group", [se2, se3], ids=["se2", "se3"])


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-9)


def generator(twist):
    """The 4×4 matrix whose exponential is the twist's pose."""
    twist = np.array([*twist[:2], 0, 0, 0, twist[2]]) if len(twist) == 3 else twist
    return np.block([[so3.hat(twist[3:]), twist[:3, None]], [np.zeros((1, 4))]])


@given(rotation_vectors, vectors(3, 100))
def test_rotations_equal_scipys(vector, point):
    q = so3.exp(vector)
    expected = Rotation.from_rotvec(vector)
    close(q, expected.as_quat())
    close(so3.to_matrix(q), expected.as_matrix())
    close(so3.rotate(q, point), expected.apply(point))
    close(so3.log(q), vector)
    close(so3.log(-q), vector)


@given(axes, angles | st.just(np.pi))
def test_a_matrix_gives_its_quaternion_even_at_half_a_turn(axis, angle):
    matrix = Rotation.from_rotvec(axis * angle).as_matrix()
    q = so3.from_matrix(matrix)
    assert q[3] >= 0
    close(so3.to_matrix(q), matrix)
    close(np.linalg.norm(so3.log(q)), angle)


@each_group
@given(draws=st.data())
def test_operations_are_those_of_the_matrices(group, draws):
    a = draws.draw(POSES[group])
    b = draws.draw(POSES[group])
    A = group.to_matrix(a)
    B = group.to_matrix(b)
    axes = 2 if group is se2 else 3
    close(group.to_matrix(group.compose(a, b)), A @ B)
    close(group.to_matrix(group.inverse(a)), np.linalg.inv(A))
    close(group.to_matrix(group.between(a, b)), np.linalg.solve(A, B))
    close(group.to_matrix(group.from_matrix(A)), A)
    close(group.transform(a, b[:axes]), (A @ B)[:axes, 3])
    close(group.untransform(a, b[:axes]), np.linalg.solve(A, B)[:axes, 3])


@each_group
@given(draws=st.data())
def test_exp_is_the_matrix_exponential_and_log_undoes_it(group, draws):
    twist = draws.draw(TWISTS[group])
    close(group.to_matrix(group.exp(twist)), expm(generator(twist)))
    close(group.log(group.exp(twist)), twist)


@each_group
@given(draws=st.data())
def test_the_adjoint_moves_a_twist_across_a_pose(group, draws):
    pose = draws.draw(POSES[group])
    twist = draws.draw(TWISTS[group])
    T = group.to_matrix(pose)
    close(generator(group.adjoint(pose) @ twist), T @ generator(twist) @ np.linalg.inv(T))


@each_group
@given(draws=st.data())
def test_a_batch_gives_what_each_member_does(group, draws):
    poses = np.array([draws.draw(POSES[group]) for _ in range(3)])
    for function in (group.inverse, group.log, group.adjoint, group.to_matrix, lambda b: group.compose(poses[0], b)):
        close(function(poses[:, None])[:, 0], [function(pose) for pose in poses])


@given(st.floats(-1e4, 1e4) | st.sampled_from([np.pi, -np.pi, np.nextafter(-np.pi, -4)]))
def test_wrap_keeps_the_direction(angle):
    wrapped = se2.wrap(angle)
    assert -np.pi <= wrapped <= np.pi
    close([np.cos(wrapped), np.sin(wrapped)], [np.cos(angle), np.sin(angle)])


@given(similarities, similarities, vectors(3, 10))
def test_similarities_compose_and_invert(a, b, point):
    close(sim3.transform(sim3.compose(a, b), point), sim3.transform(a, sim3.transform(b, point)))
    close(sim3.transform(sim3.inverse(a), sim3.transform(a, point)), point)


@given(vectors(2, 1000), st.floats(0.01, 100))
def test_a_camera_projects_what_it_unprojects_and_nothing_behind_it(pixel, depth):
    camera = Pinhole(520.0, 480.0, 319.5, 250.0)
    point = camera.unproject(pixel, np.array(depth))
    close(camera.project(point), pixel)
    assert np.isnan(camera.project(-point)).all()
