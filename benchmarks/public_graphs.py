"""The chi2 that default settings reach on public graphs; on some also pose by pose, and covariances against GTSAM's."""

import numpy as np

from benchmarks.graph_peers import GRAPHS, gtsam_marginals
from lsq_ros.cli.common import format_table
from lsq_ros.factors.graph_optimization import anchor, optimize_graph
from lsq_ros.io.graphs import read_graph_file
from lsq_ros.solver import Covariance

# The lowest cost that g2o or GTSAM reached, from the file's values or from a chordal initialisation.
BEST_KNOWN = {
    "intel.g2o": 45.0047,
    "MIT.g2o": 41.1633,
    "CSAIL.g2o": 40.5551,
    "kitti_00.g2o": 98.3220,
    "manhattan3500.g2o": 146.077,
    "city10000.g2o": 511.985,
    "dlr.g2o": 56860.4,
    "smallGrid3D.g2o": 458.154,
    "pose_graph_100.g2o": 1973.95,
    "sphere2500.g2o": 727.149,
    "parking-garage.g2o": 1.23868,
    "torus3D.g2o": 14574.8,
    "sphere_bignoise.g2o": 743909,
}
OTHERS = (
    "cubicle.g2o",
    "victoriaPark.txt",
    "torus2000Points.txt",
    "CSAIL_P_toro.graph",
    "w100.graph",
    "problem-49-7776-pre.txt",
)
STUDIED = ("intel.g2o", "manhattan3500.g2o", "sphere2500.g2o", "parking-garage.g2o")


def covariance_difference(graph):
    """The largest difference of a marginal from GTSAM's, as a share of its norm, over a hundred poses."""
    keys = np.sort(graph.keys())[1 :: len(graph) // 100]
    ours = Covariance(graph).marginals(keys)
    return max(
        np.linalg.norm(ours[key] - theirs) / np.linalg.norm(theirs)
        for key, theirs in gtsam_marginals(graph, keys).items()
    )


def main():
    rows = [("graph", "start", "iterations", "chi2", "best known", "incremental chi2", "marginals from GTSAM's")]
    for name in [*BEST_KNOWN, *OTHERS]:
        file = read_graph_file(GRAPHS / name)
        graph = file.graph.copy()
        studied = (None, None)
        outcome = optimize_graph(graph, unplaced=file.unplaced)
        if name in STUDIED:
            anchor(graph)
            studied = optimize_graph(file.graph, incremental=True).result.chi2, f"{covariance_difference(graph):.2%}"
        rows.append(
            (name, outcome.start, len(outcome.result.iterations), outcome.result.chi2, BEST_KNOWN.get(name), *studied)
        )
    print(format_table(rows))


if __name__ == "__main__":
    main()
