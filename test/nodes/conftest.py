"""Real nodes, in processes of their own, on real DDS that stays on this machine."""

from contextlib import ExitStack
from importlib.util import find_spec

import pytest

# `lsq_ros.msg` exists only once colcon has built it.
HAVE_ROS = bool(find_spec("rclpy") and find_spec("lsq_ros.msg"))


class _WithoutRos(pytest.Module):
    def collect(self):
        pytest.skip("needs ROS 2 and the built package; scripts/test sets them up")


def pytest_pycollect_makemodule(module_path, parent):
    return None if HAVE_ROS else _WithoutRos.from_parent(parent, path=module_path)


@pytest.fixture(scope="module", autouse=True)
def loopback(tmp_path_factory):
    """A domain for each file of tests."""
    from lsq_ros.nodes.tools.domain import private_domain

    with private_domain(), pytest.MonkeyPatch.context() as patch:
        patch.setenv("ROS_HOME", str(tmp_path_factory.mktemp("ros")))
        patch.setenv("ROS_PYTHON_CHECK_FIELDS", "1")  # Humble always checks the types of fields.
        yield


def _bench(folder):
    from node_bench import Bench

    with ExitStack() as stack:
        yield Bench(stack, folder)


@pytest.fixture
def bench(tmp_path):
    """A peer that starts nodes, which end with the test."""
    yield from _bench(tmp_path)


@pytest.fixture(scope="module")
def shared_bench(tmp_path_factory):
    """The same, for nodes that a whole file shares."""
    yield from _bench(tmp_path_factory.mktemp("nodes"))
