"""Least-squares optimisation on factor graphs. Nothing here knows about robots."""

from lsq_ros.config.solver import SolverConfig
from lsq_ros.solver.covariance import Covariance, Unobservable, hessian
from lsq_ros.solver.incremental.solver import IncrementalSolver, Update
from lsq_ros.solver.model.correspondences import CorrespondenceFactor, Quadratic
from lsq_ros.solver.model.factor import Factor, check_jacobians
from lsq_ros.solver.model.graph import Graph
from lsq_ros.solver.model.keys import as_keys
from lsq_ros.solver.model.storage import load_graph, save_graph
from lsq_ros.solver.model.variable import Status, Variable
from lsq_ros.solver.optimize.gnc import RobustResult, solve_robust
from lsq_ros.solver.optimize.result import Iteration, Result
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.solver import Solver

__all__ = [
    "CorrespondenceFactor",
    "Covariance",
    "Factor",
    "Graph",
    "IncrementalSolver",
    "Iteration",
    "Kernel",
    "Quadratic",
    "Result",
    "RobustResult",
    "Solver",
    "SolverConfig",
    "Status",
    "Unobservable",
    "Update",
    "Variable",
    "as_keys",
    "check_jacobians",
    "hessian",
    "load_graph",
    "save_graph",
    "solve_robust",
]
