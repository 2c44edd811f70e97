"""`lsq optimize --robust` on false loop closures: random ones added to manhattan3500, and the real ones of B25b."""

import argparse

import numpy as np

from benchmarks.graph_peers import GRAPHS, ate
from lsq_ros.cli.common import format_table
from lsq_ros.evaluation.metrics import associate
from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.pose_pose import Between2
from lsq_ros.geometry import se2
from lsq_ros.io.graphs import read_graph
from lsq_ros.io.tables import read_table
from lsq_ros.io.trajectories import Trajectory, read_trajectory


def solved(graph, robust):
    """The poses in order of key, and the ids of the rejected factors."""
    rejected = optimize_graph(graph, robust=robust).rejected
    return graph.values(np.sort(graph.keys())), rejected


def manhattan(seeds, count):
    """Each false loop claims that two random poses are about at one place, as firmly as a true one does."""
    original = read_graph(GRAPHS / "manhattan3500.g2o")
    clean, _ = solved(original.copy(), robust=False)
    rows = [("seed", "false loops", "rejected", "true ones rejected", "RMS from clean (m)", "after alignment")]
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        graph = original.copy()
        pairs = rng.integers(len(graph), size=(2 * count, 2))
        pairs = pairs[np.abs(pairs[:, 0] - pairs[:, 1]) > 1][:count]
        motions = rng.normal(0, [0.3, 0.3, np.radians(10)], (count, 3))
        false = graph.add_factors(Between2(), pairs, motions, graph.batches[0].information[-1])
        poses, rejected = solved(graph, robust=True)
        caught = np.isin(rejected, false)
        distance = np.sqrt(((poses - clean)[:, :2] ** 2).sum(axis=1).mean())
        rows.append((seed, count, caught.sum(), (~caught).sum(), distance, ate(poses, clean)[0]))
    return format_table(rows)


def b25b():
    stamps = read_table(GRAPHS / "truth/B25b_stamps.txt", single_column=True).stamps(0)
    truth = read_trajectory(GRAPHS / "truth/B25b_truth.csv")
    graph = read_graph(GRAPHS / "B25b_0.150.g2o")
    rows = [("B25b", "rejected", "ATE (m)")]
    outcomes = {"file's values": (graph.values(np.sort(graph.keys())), [])}
    outcomes |= {"plain": solved(graph.copy(), robust=False), "--robust": solved(graph, robust=True)}
    for name, (poses, rejected) in outcomes.items():
        pairs = associate(Trajectory(stamps, se2.to_matrix(poses[: len(stamps)])), truth)
        rows.append((name, len(rejected), np.sqrt((pairs.distances() ** 2).mean())))
    return format_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--false-loops", type=int, default=2000)
    options = parser.parse_args()
    print(b25b(), end="\n\n", flush=True)
    print(manhattan(options.seeds, options.false_loops))
