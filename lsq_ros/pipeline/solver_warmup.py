"""Solves a tiny graph first, so that loading compiled functions is not counted in a real solve's time."""

from dataclasses import replace

import numpy as np

from lsq_ros.config import Config
from lsq_ros.evaluation import random_graphs
from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.variables import SE2, Point2, Point3
from lsq_ros.solver import Covariance, Graph, Solver, Status

# Enough that the solver eliminates them first, as it does in a real landmark graph.
_LANDMARKS = 100


def warm_up_solver(
    like: Graph, config: Config, robust: bool = False, incremental: bool = False, covariance: bool = False
) -> None:
    """Loads the compiled functions that these steps need on a graph like `like`, which is not changed."""
    rng = np.random.default_rng(0)
    layout = random_graphs.sphere(5, 5, 3)
    if len(like.keys(SE2)):
        layout = replace(layout, poses=random_graphs.city_walk(rng, len(layout.poses), 2, 2))
    layouts = [layout]
    if len(like.keys(Point2)) or len(like.keys(Point3)):
        seen = np.arange(_LANDMARKS * 3)
        sightings = np.stack([seen * len(layout.poses) // len(seen), seen % _LANDMARKS], -1)
        layouts.append(replace(layout, points=rng.normal(0, 3, (_LANDMARKS, layout.space.axes)), sightings=sightings))
    settings = Config().with_values({"solver.linear_solver": config.solver.linear_solver, "graph.start": "chordal"})
    for graph in (each.measure(rng, 0.05, 0.01) for each in layouts):
        graph.set_status(0, Status.FIXED)
        optimize_graph(graph, settings, graph.keys()[1:], robust, incremental)
    matrix = Solver().problem(graph).matrix
    matrix.times(np.zeros(matrix.size))  # Only larger graphs reuse a factorisation, which takes this product.
    if covariance:
        Covariance(graph).marginals()
    for batch in like.batches:
        like.factor_chi2(batch.ids[:1])
