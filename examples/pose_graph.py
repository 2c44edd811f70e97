"""A pose graph: noisy odometry around a circle, one loop closure, no initial guess, and the covariances."""

import numpy as np

from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.pose_pose import Between2
from lsq_ros.factors.variables import SE2
from lsq_ros.geometry import se2
from lsq_ros.solver import Covariance, Graph

POSES = 40
SIGMAS = np.array([0.01, 0.01, 0.002])


def main():
    keys = np.arange(POSES)
    truth = se2.exp(np.outer(keys, [1.0, 0.0, 2 * np.pi / POSES]))
    edges = np.stack([keys, (keys + 1) % POSES], -1)  # The last one closes the loop.
    noise = np.random.default_rng(0).normal(0, SIGMAS, (POSES, 3))
    motions = se2.compose(se2.between(truth[edges[:, 0]], truth[edges[:, 1]]), noise)

    graph = Graph()
    graph.add_variables(SE2, keys, np.zeros((POSES, 3)), fixed=keys == 0)
    graph.add_factors(Between2(), edges, motions, np.diag(SIGMAS**-2))
    outcome = optimize_graph(graph)

    error = np.linalg.norm(graph.values(keys)[:, :2] - truth[:, :2], axis=1).max()
    print(f"chi2 {outcome.result.chi2:.2f} from the {outcome.start} start; every pose is within {error:.3f} m")
    covariance = Covariance(graph)
    print("sigmas of pose 20:", np.sqrt(np.diag(covariance.marginal(20))).round(4))
    print("... seen from pose 19:", np.sqrt(np.diag(covariance.relative(19, 20))).round(4))
    return error


if __name__ == "__main__":
    main()
