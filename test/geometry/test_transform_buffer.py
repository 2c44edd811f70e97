import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

from lsq_ros.geometry import se3
from lsq_ros.geometry.transform_buffer import TransformBuffer
from lsq_ros.support.errors import InputError

SECOND = 10**9


def along_x(x):
    return np.array([x, 0, 0, 0, 0, 0, 1.0])


@given(st.integers(0, 10**6))
def test_lookups_in_any_tree_built_in_any_order(seed):
    rng = np.random.default_rng(seed)
    buffer = TransformBuffer()
    in_world = se3.exp(rng.normal(size=(8, 6)))
    for child in rng.permutation(np.arange(1, 8)):
        parent = rng.integers(child)
        buffer.add(f"/f{parent}", f"f{child}", 0, se3.between(in_world[parent], in_world[child]), static=True)
    a, b = rng.integers(8, size=2)
    expected = se3.to_matrix(se3.between(in_world[a], in_world[b]))
    np.testing.assert_allclose(buffer.lookup(f"f{a}", f"/f{b}", 123), expected, atol=1e-12)
    chain = buffer.chain(f"f{a}", f"f{b}")
    assert (chain[0], chain[-1]) == (f"f{a}", f"f{b}")


@given(st.integers(0, 10**6), st.integers(0, SECOND), st.sampled_from([-1, 1]))
def test_interpolation_equals_slerp_whatever_the_quaternions_sign(seed, stamp, sign):
    ends = se3.exp(np.random.default_rng(seed).normal(size=(2, 6)))
    buffer = TransformBuffer()
    buffer.add("odom", "base", SECOND, ends[1] * [1, 1, 1, sign, sign, sign, sign])
    buffer.add("odom", "base", 0, ends[0])
    found = buffer.lookup("odom", "base", stamp)
    share = stamp / SECOND
    np.testing.assert_allclose(
        found[:3, :3], Slerp([0, 1], Rotation.from_quat(ends[:, 3:]))(share).as_matrix(), atol=1e-9
    )
    np.testing.assert_allclose(found[:3, 3], (1 - share) * ends[0, :3] + share * ends[1, :3], atol=1e-12)


def test_nothing_is_extrapolated_or_assumed():
    buffer = TransformBuffer()
    buffer.add("odom", "base", SECOND, along_x(1))
    buffer.add("odom", "base", 4 * SECOND, along_x(4))
    assert buffer.lookup("odom", "base", 2 * SECOND)[0, 3] == pytest.approx(2)
    assert buffer.lookup("odom", "base", 2 * SECOND, max_gap=2.0) is None
    assert buffer.lookup("odom", "base", 0) is None
    assert buffer.lookup("odom", "base", 5 * SECOND, rigid=True) is None
    assert buffer.lookup("base", "laser", SECOND) is None


def test_a_mount_repeated_on_tf_holds_at_every_stamp():
    buffer = TransformBuffer()
    for stamp in (SECOND, 2 * SECOND):
        buffer.add("base", "laser", stamp, along_x(0.2))
    assert buffer.lookup("base", "laser", 0, rigid=True)[0, 3] == 0.2


def test_old_samples_go_and_a_restarted_clock_forgets_the_rest():
    buffer = TransformBuffer(seconds=5)
    for second in range(100):
        buffer.add("odom", "base", second * SECOND, along_x(second))
    assert buffer.lookup("odom", "base", 94 * SECOND) is not None and buffer.lookup("odom", "base", 90 * SECOND) is None
    buffer.add("odom", "base", 0, along_x(0))
    assert buffer.newest("odom", "base") == 0 and buffer.lookup("odom", "base", 96 * SECOND) is None


@pytest.mark.parametrize(
    ("parent", "child", "pose"),
    [("b", "a", along_x(1)), ("c", "c", along_x(1)), ("a", "b", along_x(np.nan)), ("a", "b", np.zeros(7))],
)
def test_cycles_and_non_poses_are_refused_and_change_nothing(parent, child, pose):
    buffer = TransformBuffer()
    buffer.add("a", "b", 0, along_x(3), static=True)
    with pytest.raises(InputError):
        buffer.add(parent, child, 0, pose)
    assert buffer.lookup("a", "b", 0)[0, 3] == 3 and buffer.frames() == ["a", "b"]
