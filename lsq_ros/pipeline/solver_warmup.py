"""Solves a tiny graph first, so that loading compiled functions is not counted in a real solve's time."""

import numpy as np

from lsq_ros.config import Config
from lsq_ros.evaluation import random_graphs
from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.variables import SE2, Point2, Point3
from lsq_ros.solver import Covariance, Graph, Status


def warm_up_solver(
    like: Graph, config: Config, robust: bool = False, incremental: bool = False, covariance: bool = False
) -> None:
    """Loads the compiled functions that these steps need on a graph like `like`, which is not changed."""
    rng = np.random.default_rng(0)
    planar = len(like.keys(SE2)) > 0
    layout = (
        random_graphs.route(random_graphs.city_walk(rng, 40, 2, 2), 10) if planar else random_graphs.sphere(5, 5, 3)
    )
    if len(like.keys(Point2)) or len(like.keys(Point3)):
        layout = layout.with_landmarks(rng, 100, 300, 1.0)
    graph = layout.measure(rng, 0.05, 0.01)
    graph.set_status(0, Status.FIXED)
    settings = Config().with_values({"solver.linear_solver": config.solver.linear_solver, "graph.start": "chordal"})
    optimize_graph(graph, settings, graph.keys()[1:], robust, incremental)
    if covariance:
        Covariance(graph).marginals()
    for batch in like.batches:
        like.factor_chi2(batch.ids[:1])
