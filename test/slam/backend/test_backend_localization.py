"""A second visit to a stored map: localising in it, continuing it, and changing between the two."""

from dataclasses import replace

import numpy as np
import pytest
from backend_drives import at, settings

from lsq_ros.evaluation.simulator import drifting_keyframes, second_pass, simulate
from lsq_ros.slam.backend import Backend
from lsq_ros.support.errors import InputError

MAPPING = settings(loop__enabled=True)
LOCALIZING = settings(loop__enabled=True, backend__mode="localization")


class Visit:
    """Part of a second pass with drifting odometry, and its truth in the first pass's frame."""

    def __init__(self, first, start, stop, trajectory):
        simulation = second_pass(first)
        records = list(drifting_keyframes(simulation, 0.7, 0.03, trajectory))[start:stop]
        origin = np.linalg.inv(records[0][0].T_odom_base)
        key = records[0][0].key
        self.keyframes = [replace(k, key=k.key - start, T_odom_base=origin @ k.T_odom_base) for k, _ in records]
        self.constraints = [None] + [
            replace(c, sequence=c.source - key, source=c.source - start, target=c.target - start)
            for _, c in records[1:]
        ]
        stamps = np.array([keyframe.stamp for keyframe in self.keyframes])
        self.truth = np.linalg.inv(first.truth.poses[0]) @ simulation.T_world_base(stamps)

    def feed(self, backend, start=0, stop=None):
        for keyframe, constraint in list(zip(self.keyframes, self.constraints, strict=True))[start:stop]:
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
            backend.update()
        return backend

    def error(self, backend, index=-1):
        """Of the pose that a robot would use: its odometry, corrected."""
        T_map_base = backend.T_map_odom() @ self.keyframes[index].T_odom_base
        return np.linalg.norm((T_map_base - self.truth[index])[:3, 3])


@pytest.fixture(scope="module")
def first():
    return simulate("laser2d")


@pytest.fixture(scope="module")
def visit(first):
    return Visit(first, 30, 54, 2)


@pytest.fixture(scope="module")
def mapped(first, tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "first.lsq"
    with Backend(settings(), path, sync=False) as backend:
        for keyframe, constraint in drifting_keyframes(first, 0.7, 0.0):
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
    return path


def test_place_recognition_finds_the_robot_and_the_map_does_not_grow(mapped, visit):
    before = mapped.read_bytes()
    with Backend(LOCALIZING, mapped) as backend:
        size = backend.statistics().keyframes
        grid = backend.occupancy_grid().cells
        assert backend.T_map_odom() is None
        visit.feed(backend)
        assert visit.error(backend) < 0.05
        assert np.abs(backend.poses()[2][:, :3, 3] - visit.truth[:, :3, 3]).max() < 0.05
        assert 0 < backend.covariance([backend.latest()]).blocks[0][0, 0] < 0.05**2
        assert (backend.statistics().keyframes, backend.statistics().lost) == (size, ())
        assert np.array_equal(backend.occupancy_grid().cells, grid)
        assert backend.durable(2, "keyframes").contiguous == len(visit.keyframes)
        with pytest.raises(InputError, match="localisation mode"):
            backend.enable_constraint(1, 0, False)
        backend.reset()
        assert (backend.T_map_odom(), backend.statistics().keyframes) == (None, size)
    assert mapped.read_bytes() == before


@pytest.mark.parametrize("parked", [False, True])
def test_a_rough_initial_pose_is_refined_at_once(mapped, visit, parked):
    backend = Backend(LOCALIZING, mapped)
    if parked:
        visit.feed(backend, stop=1)
    rviz = np.diag([0.25, 0.25, 0, 0, 0, 0.0685])
    backend.set_initial_pose("", visit.truth[0] @ at(0.4, -0.3, 0.15), rviz)
    visit.feed(backend, stop=1)
    assert visit.error(backend, 0) < 0.05


def test_a_wrong_initial_pose_is_recovered_from(mapped, visit):
    backend = Backend(LOCALIZING, mapped)
    backend.set_initial_pose("", at(200, 200))
    assert visit.feed(backend, stop=5).statistics().lost == ("",)
    assert visit.error(visit.feed(backend, 5)) < 0.05


@pytest.mark.parametrize("with_initial_pose", [False, True])
def test_mapping_continues_in_a_loaded_map(mapped, visit, with_initial_pose, tmp_path):
    with Backend(MAPPING, tmp_path / "map.lsq", sync=False) as backend:
        backend.load(mapped)
        size = backend.statistics().keyframes
        if with_initial_pose:
            backend.set_initial_pose("", visit.truth[0] @ at(0.4, -0.3, 0.15))
            assert visit.error(visit.feed(backend, stop=1), 0) < 0.6
        assert visit.error(visit.feed(backend)) < 0.05
    with Backend(MAPPING, tmp_path / "map.lsq") as backend:
        assert (backend.statistics().keyframes, backend.statistics().pieces) == (size + len(visit.keyframes), 1)
        assert visit.error(backend) < 0.05


def test_the_mode_changes_while_the_robot_drives(mapped, visit, tmp_path):
    (tmp_path / "map.lsq").write_bytes(mapped.read_bytes())
    with Backend(LOCALIZING, tmp_path / "map.lsq", sync=False) as backend:
        size = backend.statistics().keyframes
        backend.set_initial_pose("", visit.truth[0])
        for config, stop in ((LOCALIZING, 6), (MAPPING, 12), (LOCALIZING, 18), (MAPPING, 24)):
            backend.reconfigure(config)
            assert visit.error(visit.feed(backend, stop=stop), stop - 1) < 0.05
        statistics = backend.statistics()
        assert (statistics.keyframes, statistics.pieces, statistics.waiting) == (size + 12, 1, 0)


def test_localising_needs_a_map_that_exists(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        Backend(LOCALIZING, tmp_path / "absent.lsq")
    assert not list(tmp_path.iterdir())
