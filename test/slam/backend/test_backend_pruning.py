"""Lifelong mapping: the graph stays the size of the place, and a pruned keyframe keeps its pose and its covariance."""

import pickle
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from backend_drives import at, twisted

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import Laser, Simulation, drifting_keyframes, hall, second_pass
from lsq_ros.evaluation.simulator.world import box
from lsq_ros.geometry import se2, se3
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.backend.graph.spaces import PLANAR, SPATIAL
from lsq_ros.slam.backend.pruning.marginalization import PoseEdge, SparsePoseGraph
from lsq_ros.slam.maps import FREE, OCCUPIED, Maps
from lsq_ros.slam.records import Constraint, Observation, landmark_key
from lsq_ros.solver import Covariance, Graph
from lsq_ros.support.errors import InputError

CONFIG = load_config(sensor="laser2d")


@cache
def simulation(laps):
    return Simulation(hall(laps=laps), Laser(columns=360))


@cache
def steps(laps):
    return list(drifting_keyframes(simulation(laps), 0.5, 0.01))


def feed(backend, records):
    for keyframe, constraint in records:
        backend.add_keyframe(keyframe)
        if constraint:
            backend.add_constraint(constraint)
        backend.update()
    return backend


def truth(keyframe):
    return np.linalg.solve(simulation(6).truth.poses[0], simulation(6).T_world_base(keyframe.stamp))


@pytest.fixture(scope="module")
def six_laps(tmp_path_factory):
    """A store, the size of the graph after each lap, and the maps as they were kept up to date along the way."""
    path = tmp_path_factory.mktemp("pruned") / "map.lsq"
    sizes = []
    with Backend(CONFIG, path, sync=False) as backend:
        for lap in np.array_split(np.arange(len(steps(6))), 6):
            sizes.append(feed(backend, steps(6)[lap[0] : lap[-1] + 1]).statistics().keyframes)
            grid = backend.occupancy_grid()
        return path, sizes, grid, Maps().occupancy(backend.posed_keyframes(), CONFIG.map)


@pytest.fixture
def backend(six_laps):
    with Backend(CONFIG) as backend:
        backend.load(six_laps[0])
        yield backend


def pruned_keyframes(backend):
    kept = set(backend.map_poses()[0].tolist())
    return [keyframe for keyframe, _ in steps(6) if keyframe.key not in kept]


def covariance_of(edges, poses, space):
    graph = Graph()
    keys = sorted({key for edge in edges for key in (edge.source, edge.target)})
    graph.add_variables(space.pose, keys, space.value(space.pose, poses[keys]), fixed=np.equal(keys, 0))
    for edge in edges:
        row = space.value(space.pose, edge.T_source_target)
        graph.add_factors(space.between, [[edge.source, edge.target]], row[None], edge.information)
    assert graph.chi2() < 1e-9
    return Covariance(graph)


def random_edge(rng, poses, a, b, size, rank=None):
    root = rng.normal(0, 10, (size, rank or 2 * size))
    return PoseEdge(a, b, np.linalg.solve(poses[a], poses[b]), root @ root.T, is_summary=False)


@pytest.mark.parametrize("space", [PLANAR, SPATIAL], ids=["planar", "spatial"])
@pytest.mark.parametrize("loops", [0, 25])
def test_marginalising_is_exact_on_a_chain_and_never_overconfident(rng, space, loops):
    size = space.pose.dim
    geometry = se2 if space.planar else se3
    poses = geometry.to_matrix(geometry.exp(rng.normal(0, 1, (20, size))))
    edges = [random_edge(rng, poses, key, key + 1, size) for key in range(19)]
    for number in range(loops):  # Every other closure leaves a direction free.
        edges.append(random_edge(rng, poses, *rng.choice(20, 2, replace=False).tolist(), size, size - number % 2))
    graph = SparsePoseGraph()
    for edge in edges:
        graph.add(edge)
    kept = [3, 7, 8, 13, 19]
    for key in rng.permutation([key for key in range(1, 20) if key not in kept]).tolist():
        graph.marginalize(key, 1.0, lambda other: other in kept)
    exact = covariance_of(edges, poses, space).joint(kept)
    ratios = np.linalg.eigvals(np.linalg.solve(exact, covariance_of(graph.edges(), poses, space).joint(kept))).real
    assert ratios.min() > 1 - 1e-6
    assert loops or ratios.max() < 1 + 1e-6


def test_two_measurements_of_one_motion_are_averaged():
    graph = SparsePoseGraph()
    for source, target, x in ((0, 1, 1.0), (1, 0, -1.2), (1, 2, 1.0)):
        graph.add(PoseEdge(source, target, twisted(x, 0, 0, 0, 0, 0), np.eye(6), is_summary=False))
    graph.marginalize(1, 1.0, lambda key: True)
    (edge,) = graph.edges()
    assert edge.starting_at(0).T_source_target == pytest.approx(at(2.1))


def test_the_graph_stops_growing_and_every_keyframe_keeps_its_pose(six_laps, backend):
    sizes = six_laps[1]
    assert max(sizes[3:]) < 1.1 * sizes[3] + 24 < 0.85 * len(steps(6))
    statistics = backend.statistics()
    assert (statistics.keyframes + statistics.pruned, statistics.pieces) == (len(steps(6)), 1)
    keys, stamps, poses = backend.poses()
    assert list(zip(keys.tolist(), stamps.tolist(), strict=True)) == [(k.key, k.stamp) for k, _ in steps(6)]
    assert np.abs(poses - [truth(keyframe) for keyframe, _ in steps(6)]).max() < 0.03
    keyframe = pruned_keyframes(backend)[5]
    assert keyframe.key in backend and backend.pose(keyframe.key) == pytest.approx(truth(keyframe), abs=0.03)
    assert not backend.add_keyframe(keyframe)
    assert len(backend.poses(max_pruned=10)[0]) <= statistics.keyframes + 12


def test_pruned_keyframes_leave_the_maps_without_a_trace(six_laps):
    _, _, updated, fresh = six_laps
    assert updated.cells.shape == fresh.cells.shape and (updated.cells != fresh.cells).mean() < 0.01


def test_covariances_are_answered_and_no_smaller_than_the_whole_graph_gives(backend):
    with Backend(CONFIG.with_values({"backend.prune": False}), sync=False) as whole:
        assert feed(whole, steps(6)).statistics().pruned == 0
        a, b, c = (pruned_keyframes(backend)[index].key for index in (3, 4, 30))
        kept = steps(6)[20][0].key
        snapshot = backend.snapshot()
        for kind, keys in [
            ("marginal", [a, kept, c]),
            ("joint", [a, kept, b]),
            *(("relative", pair) for pair in ([a, b], [a, c], [kept, c], [c, kept])),
        ]:
            reply = snapshot.covariance(keys, kind)
            exact = whole.covariance(keys, kind)
            assert reply.estimates == pytest.approx(exact.estimates, abs=0.02)
            for block, reference in zip(reply.blocks, exact.blocks, strict=True):
                assert np.linalg.eigvals(np.linalg.solve(reference, block)).real.min() > 0.95
                assert np.sqrt(block[0, 0]) < 0.05
        assert snapshot.covariance([a, a], "relative").blocks[0] == pytest.approx(0.0)
        assert snapshot.covariance([steps(6)[-1][0].key + 1]).status == "unknown_key"


def test_late_measurements_of_a_pruned_keyframe_are_used(backend, tmp_path):
    first, second = (pruned_keyframes(backend)[index] for index in (3, 20))
    shift = at(100.0, 50.0, 1.0)
    backend.add_constraint(Constraint(9, 0, "prior", 0, first.key, first.key, shift @ truth(first), 1e4 * np.eye(3)))
    backend.add_observation(
        Observation(9, 0, "point", second.stamp, 7, np.array([1.0, 2.0]), 1e4 * np.eye(2), np.eye(4), second.robot)
    )
    backend.finish()
    backend.save(tmp_path / "later.lsq")
    backend.load(tmp_path / "later.lsq")
    assert backend.statistics().pieces == 1 and len(backend.poses()[0]) == len(steps(6))
    assert backend.pose(second.key) == pytest.approx(shift @ truth(second), abs=0.05)
    assert backend.pose(landmark_key(7))[:3, 3] == pytest.approx((shift @ truth(second) @ at(1, 2))[:3, 3], abs=0.05)


@pytest.mark.slow
def test_keyframes_that_see_landmarks_are_pruned_too(tmp_path):
    with Backend(CONFIG, tmp_path / "map.lsq", sync=False) as backend:
        for number, (keyframe, constraint) in enumerate(steps(6)[:190]):
            seen = np.linalg.solve(truth(keyframe), at(1.0, 2.0))[:2, 3]
            row = "point", keyframe.stamp, 7, seen, 1e3 * np.eye(2), np.eye(4), keyframe.robot
            backend.add_observation(Observation(9, number, *row))
            feed(backend, [(keyframe, constraint)])
        before = backend.statistics()
        assert before.pruned and before.observations == before.keyframes
    with Backend(CONFIG, tmp_path / "map.lsq") as backend:
        assert backend.statistics().observations == before.observations
        assert backend.pose(landmark_key(7)) == pytest.approx(at(1.0, 2.0), abs=0.02)


def test_a_shelf_that_moved_is_right_after_the_next_pass_and_other_passes_add_little(tmp_path):
    shelves = (3.0, -1.0), (3.0, 5.0)
    sizes = []

    def drive(backend, number, shelf):
        day = second_pass(replace(simulation(1.25), seed=number), 0.05 * number)
        day = replace(day, movables=lambda seconds: [box(*shelf, 1.6, 0.3, 1.8)])
        feed(backend, drifting_keyframes(day, 0.5, 0.01, number + 1)).finish()

    def faces(backend):
        """For each place of the shelf: the state of the cells along its front, and the points there."""
        grid = backend.occupancy_grid()
        points = backend.point_map() + simulation(1.25).truth.poses[0][:3, 3]
        for x, y in ((3.0, -0.85), (3.0, 4.85)):
            corner = np.array([x - 0.5, y - 0.08]) - simulation(1.25).truth.poses[0][:2, 3]
            column, row = ((corner - grid.origin) / grid.resolution).astype(int)
            cells = grid.cells[row : row + 4, column : column + 20].max(axis=0)
            yield set(cells.tolist()), (np.abs(points[:, :2] - (x, y)) < (0.5, 0.08)).all(axis=1).sum() > 15

    with Backend(CONFIG, sync=False) as backend:
        for number, place in enumerate((0, 0, 1, 1, 1)):
            drive(backend, number, shelves[place])
            assert list(faces(backend)) == [({OCCUPIED}, True), ({FREE}, False)][:: -1 if place else 1]
            backend.save(tmp_path / "map.lsq")
            sizes.append((tmp_path / "map.lsq").stat().st_size)
        assert sizes[-1] < 1.5 * sizes[0]
        backend.reconfigure(CONFIG.with_values({"backend.mode": "localization"}))
        visit = replace(simulation(1.25), seed=9, movables=lambda seconds: [box(*shelves[0], 1.6, 0.3, 1.8)])
        for keyframe, constraint in drifting_keyframes(visit, 0.5, 0.03, 9, "visitor"):
            feed(backend, [(keyframe, constraint)])
            if keyframe.stamp > visit.start + 4e9:
                true = np.linalg.solve(visit.truth.poses[0], visit.T_world_base(keyframe.stamp))
                assert backend.pose(keyframe.key) == pytest.approx(true, abs=0.05)


def test_a_damaged_row_is_reported(backend, tmp_path):
    key = pruned_keyframes(backend)[0].key
    backend.save(tmp_path / "map.lsq")
    with closing(sqlite3.connect(tmp_path / "map.lsq")) as connection, connection:
        connection.execute("UPDATE pruned_keyframes SET T_anchor_base = x'00' WHERE key = ?", (key,))
    backend.load(tmp_path / "map.lsq")
    assert "damaged" in backend.covariance([key]).message
    with pytest.raises(InputError, match="damaged"):
        backend.pose(key)


KILLED_WHILE_PRUNING = """
import os, pickle, sys
from lsq_ros.config import load_config
from lsq_ros.slam.backend import Backend

backend = Backend(load_config(sensor="laser2d"), sys.argv[1], sync=False)
backend._mapper.archive.store._connection.set_trace_callback(
    lambda statement: statement.startswith("DELETE FROM estimates") and os.kill(os.getpid(), 9)
)
for keyframe, constraint in pickle.load(sys.stdin.buffer):
    backend.add_keyframe(keyframe)
    if constraint:
        backend.add_constraint(constraint)
    print(keyframe.key, flush=True)
    backend.update()
"""


@pytest.mark.slow
def test_a_kill_in_the_middle_of_pruning_loses_nothing(tmp_path):
    command = [sys.executable, "-c", KILLED_WHILE_PRUNING, str(tmp_path / "map.lsq")]
    killed = subprocess.run(command, input=pickle.dumps(steps(6)), stdout=subprocess.PIPE, check=False)
    assert killed.returncode == -signal.SIGKILL
    sent = list(map(int, killed.stdout.split()))
    with Backend(CONFIG, tmp_path / "map.lsq", sync=False) as backend:
        posed = backend.posed_keyframes()
        assert [each.key for each in posed.keyframes] == sent and all(len(posed.points(key)) for key in sent)
        statistics = feed(backend, steps(6)[len(sent) :]).statistics()
        assert statistics.pruned > 50 and statistics.pieces == 1
        assert np.abs(backend.poses()[2] - [truth(keyframe) for keyframe, _ in steps(6)]).max() < 0.03
