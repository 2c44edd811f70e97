"""The experiments of Grisetti et al., "Least Squares Optimization: from Theory to Practice", with their noise.

ICP with known pairs; then graphs with Gaussian noise, initialised breadth-first, beside GTSAM and g2o on the same
inputs. The sphere, the torus, the KITTI-00 loops and the KITTI-00 landmarks are generated at the paper's sizes; the
last at a tenth of it unless --full is given.
"""

import argparse

import numpy as np

from benchmarks.graph_peers import GRAPHS, ate, g2o_poses, gtsam_poses
from examples.icp import PointToPoint, PointToPointAnalytic, align
from lsq_ros.cli.common import format_table
from lsq_ros.evaluation import random_graphs
from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.initial import initialize_breadth_first
from lsq_ros.factors.initial.skeleton import Skeleton
from lsq_ros.geometry import se3
from lsq_ros.io.clouds import read_cloud
from lsq_ros.io.graphs import read_graph
from lsq_ros.io.trajectories import read_trajectory


def kitti_poses():
    return se3.from_matrix(read_trajectory(GRAPHS / "truth/kitti_00_poses.txt").poses)


def kitti_with_landmarks(share=1.0):
    """At a share of 1, the paper's largest graph: 123,215 variables and 911,819 factors."""
    layout = random_graphs.route(kitti_poses())
    return layout.with_landmarks(np.random.default_rng(0), round(118_674 * share), round(907_279 * share), 8.0)


def victoria_park():
    """The real graph's structure, with its optimum as the truth."""
    graph = read_graph(GRAPHS / "victoriaPark.txt")
    optimize_graph(graph)
    skeleton = Skeleton(graph)
    motions, sightings = (np.stack(links[:2], -1) for links in (skeleton.motions, skeleton.observations))
    return random_graphs.Layout(skeleton.given.poses[:-1], motions, skeleton.given.points, sightings)


def icp_table():
    truth = se3.exp(np.array([0.3, -0.2, 0.1, 0.2, -0.3, 0.4]))
    rng = np.random.default_rng(0)
    clouds = {path.name: read_cloud(path) for path in sorted((GRAPHS.parent / "pairs").glob("**/*.ply"))}
    clouds["generated"] = rng.uniform(-10, 10, (307_200, 3))
    rows = [("cloud", "pairs", "Jacobians", "error (m)", "error (rad)")]
    for name, cloud in clouds.items():
        moving = cloud[np.isfinite(cloud).all(axis=1)].astype(float)
        for label, model in (("analytic", PointToPointAnalytic), ("automatic", PointToPoint)):
            error = se3.log(se3.between(truth, align(model(se3.transform(truth, moving), moving))))
            rows.append((name, len(moving), label, *(f"{np.linalg.norm(part):.1e}" for part in error.reshape(2, 3))))
    return format_table(rows)


def our_poses(graph):
    optimize_graph(graph)
    return Skeleton(graph).given.poses[:-1]


def graph_row(name, layout, sigmas, seeds, solvers):
    errors = {label: [] for label in solvers}
    for seed in range(seeds):
        graph = layout.measure(np.random.default_rng(seed), *sigmas)
        initialize_breadth_first(graph)
        for label, solve in solvers.items():
            errors[label].append(ate(solve(graph.copy()), layout.poses))
    cells = [
        f"{label} {mean[0]:.3f} ± {spread[0]:.3f} m, {mean[1]:.4f} rad"
        for label, mean, spread in ((label, np.mean(each, 0), np.std(each, 0)) for label, each in errors.items())
    ]
    return f"{name:14} {len(graph):7} variables {graph.next_id:7} factors | " + " | ".join(cells)


def main():
    graphs = {
        "kitti-00": (lambda: random_graphs.route(kitti_poses(), 1055, 2.0), (0.05, 0.01)),
        "sphere-b": (random_graphs.sphere, (0.1, 0.05)),
        "torus-b": (random_graphs.torus, (0.1, 0.05)),
        "victoria-park": (victoria_park, (0.05, 0.01, 0.05)),
        "kitti-00-full": (lambda: kitti_with_landmarks(1.0 if options.full else 0.1), (0.05, 0.01, 0.05)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: icp, {', '.join(graphs)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--full", action="store_true", help="all the landmarks of kitti-00-full")
    parser.add_argument("--variances", action="store_true", help="read the paper's noise as variances, not sigmas")
    options = parser.parse_args()
    solvers = {"lsq": our_poses, "GTSAM": gtsam_poses, "g2o": g2o_poses}
    for name in options.names or ["icp", *graphs]:
        if name == "icp":
            print(icp_table(), flush=True)
        else:
            make, noise = graphs[name]
            sigmas = np.sqrt(noise) if options.variances else noise
            print(graph_row(name, make(), sigmas, options.seeds, solvers), flush=True)


if __name__ == "__main__":
    main()
