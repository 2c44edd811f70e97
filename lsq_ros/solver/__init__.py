"""Least-squares optimisation on factor graphs. Nothing here knows about robots."""

from lsq_ros.config.solver import SolverConfig
from lsq_ros.solver.covariance import Covariance, Unobservable, hessian
from lsq_ros.solver.incremental.solver import IncrementalSolver, Update
from lsq_ros.solver.marginalization import freeze_factors, marginalize
from lsq_ros.solver.model.correspondences import CorrespondenceFactor, Quadratic
from lsq_ros.solver.model.factor import Factor, check_jacobians
from lsq_ros.solver.model.graph import Graph
from lsq_ros.solver.model.keys import as_keys
from lsq_ros.solver.model.marginal_prior import MarginalPrior
from lsq_ros.solver.model.storage import load_graph, save_graph
from lsq_ros.solver.model.variable import Status, Variable
from lsq_ros.solver.optimize.algorithm import Algorithm
from lsq_ros.solver.optimize.gnc import RobustResult, solve_robust
from lsq_ros.solver.optimize.result import Iteration, Result
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.solver.optimize.solver import Solver
from lsq_ros.solver.optimize.termination import Step
from lsq_ros.solver.window.graph import DenseGraph
from lsq_ros.solver.window.smoother import FixedLagSmoother

__all__ = [
    "Algorithm",
    "CorrespondenceFactor",
    "Covariance",
    "DenseGraph",
    "Factor",
    "FixedLagSmoother",
    "Graph",
    "IncrementalSolver",
    "Iteration",
    "Kernel",
    "MarginalPrior",
    "Quadratic",
    "Result",
    "RobustResult",
    "Solver",
    "SolverConfig",
    "Status",
    "Step",
    "Unobservable",
    "Update",
    "Variable",
    "as_keys",
    "check_jacobians",
    "freeze_factors",
    "hessian",
    "load_graph",
    "marginalize",
    "save_graph",
    "solve_robust",
]
