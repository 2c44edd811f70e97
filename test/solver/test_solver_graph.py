from dataclasses import dataclass

import numpy as np
import pytest
from problems import Sighting, landmark_graph, pose_graph

from lsq_ros.factors.pose_pose import Between2
from lsq_ros.factors.variables import SE2, Point2, vector
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.solver import CorrespondenceFactor, Factor, Graph, Kernel, Solver, Status, load_graph, save_graph
from lsq_ros.support.errors import InputError


def test_keys_are_exact_to_64_bits():
    graph = Graph()
    keys = [2**64 - 1, 2**63 + 1, 2**53 + 1, 2**53, 0]
    graph.add_variables(vector(1), keys, np.arange(5.0))
    assert graph.keys().tolist() == keys
    assert [graph.value(key)[0] for key in keys] == [0, 1, 2, 3, 4]
    assert 2**64 - 2 not in graph


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda g: g.add_variables(SE2, [50, 3], np.zeros((2, 3))), "variable 3 is added twice"),
        (lambda g: g.add_variables(SE2, -1, np.zeros(3)), "whole numbers"),
        (lambda g: g.add_variables(SE2, 50.5, np.zeros(3)), "whole numbers"),
        (lambda g: g.add_variables(SE2, 50, np.zeros(4)), "shape"),
        (lambda g: g.add_variables(SE2, 50, [0, np.nan, 0]), "finite"),
        (lambda g: g.add_factors(Between2(), [0, 77], np.zeros(3)), "no variable 77"),
        (lambda g: g.add_factors(Between2(), [0, 1, 2], np.zeros(3)), "names 2 variables"),
        (lambda g: g.add_factors(Sighting(), [0, 1], np.zeros(2)), "needs a Point2 where variable 1 is a SE2"),
        (lambda g: g.add_factors(Between2(), [0, 1], np.zeros((2, 3))), "a row of measurements"),
        (lambda g: g.add_factors(Between2(), [0, 1], np.zeros(3), np.full((3, 3), np.inf)), "finite"),
        (lambda g: g.remove_factors([0, 999]), "no factor 999"),
        (lambda g: g.remove_variables([0, 999]), "no variable 999"),
    ],
)
def test_a_refused_change_leaves_the_graph_as_it_was(change, reason, rng):
    graph = pose_graph(SE2, 25, rng)
    chi2 = graph.chi2()
    with pytest.raises(InputError, match=reason):
        change(graph)
    assert (len(graph), graph.chi2(), 50 in graph, 3 in graph) == (25, chi2, False, True)


def test_removing_keeps_the_rest_and_its_ids(rng):
    graph = landmark_graph(rng)
    sightings = graph.batches[1]
    kept = sightings.ids[~np.isin(sightings.keys, [5, 1003]).any(axis=1)][1:]
    chi2 = graph.factor_chi2(kept)
    point = graph.value(1100)
    graph.remove_factors(kept[0] - 1)
    graph.remove_variables([5, 1003])
    np.testing.assert_array_equal(graph.batches[1].ids, kept)
    np.testing.assert_array_equal(graph.factor_chi2(kept), chi2)
    np.testing.assert_array_equal(graph.value(1100), point)
    graph.add_variables(Point2, 5, [1.0, 2.0])
    assert graph.kind(5) is Point2 and Solver().solve(graph).converged


@dataclass(frozen=True)
class Scaled(Factor):
    camera: Pinhole
    variables = (vector(2),)

    def error(self, x, measured):
        return self.camera.fx * x - measured


class Shift(CorrespondenceFactor):
    variables = (vector(2),)

    def error(self, shift, fixed, moving):
        return moving + shift - fixed


def test_equal_models_share_a_batch():
    graph = Graph()
    graph.add_variables(vector(2), 0, [0.0, 0.0])
    for focal in (1.0, 2.0, 1.0):
        graph.add_factors(Scaled(Pinhole(focal, 1, 0, 0)), [0], [1.0, 1.0])
    assert [len(batch) for batch in graph.batches] == [2, 1]


def test_save_and_load_lose_nothing(rng, tmp_path):
    graph = landmark_graph(rng)
    graph.add_variables(vector(2), 2**64 - 1, [0.1, 0.2])
    graph.add_variables(SE2, 777, [0.1, 0.2, 0.3])
    graph.add_factors(Scaled(Pinhole(2.0, 1, 0, 0)), [2**64 - 1], [1.0, 1.0], kernel=Kernel("dcs", 2.5), level=1)
    graph.add_correspondences(Shift(rng.normal(size=(5, 2)), rng.normal(size=(5, 2))), 2**64 - 1)
    graph.set_status(1001, Status.DISABLED)
    graph.enable_factors([3, 40], False)
    graph.remove_factors(7)
    save_graph(graph, tmp_path / "graph.npz")
    loaded = load_graph(tmp_path / "graph.npz")
    for name in ("key", "status"):
        np.testing.assert_array_equal(getattr(loaded.store, name), getattr(graph.store, name))
    for ours, theirs in zip(graph.batches, loaded.batches, strict=True):
        assert ours.factor.same_model(theirs.factor)
        np.testing.assert_equal(ours.table.columns(), theirs.table.columns())
    assert loaded.next_id == graph.next_id
    assert Solver().solve(loaded).chi2 == Solver().solve(graph).chi2


def test_a_damaged_or_missing_file_is_named(rng, tmp_path):
    path = tmp_path / "graph.npz"
    with pytest.raises(InputError, match="cannot read"):
        load_graph(path)
    save_graph(pose_graph(SE2, 25, rng), path)
    for content in (path.read_bytes()[:500], b"", b"VERTEX_SE2 0 0 0 0"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load_graph(path)
