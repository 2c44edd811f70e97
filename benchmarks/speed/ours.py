"""Our turns, with default settings."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.rivals import CORES, Turn, clock
from lsq_ros.config import load_config
from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.registration import PointToPoint, Surface, register
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.scans import CloudScan, DepthScan
from lsq_ros.solver import Covariance, Graph, Solver, SolverConfig
from lsq_ros.support.arrays import Floats
from lsq_ros.support.threads import limit_threads

limit_threads(CORES)  # As the command and the nodes do.


def optimum(graph: Graph, incremental: bool = False, linear_solver: str = "auto") -> Turn:
    graph = graph.copy()
    config = load_config(overrides=[f"solver.linear_solver={linear_solver}"])
    started = clock()
    optimize_graph(graph, config, incremental=incremental)
    return clock() - started, graph.values(np.sort(graph.keys()))


def bundle(graph: Graph) -> Turn:
    graph = graph.copy()
    started = clock()
    result = optimize_graph(graph).result
    return clock() - started, result.chi2


def whole_icp(fixed: Floats, moving: Floats, method: Any, voxel_size: float, max_distance: float) -> Turn:
    started = clock()
    result = register(fixed, moving, method=method, voxel_size=voxel_size, max_distance=max_distance)
    return clock() - started, result.T_fixed_moving


def marginals(graph: Graph) -> Turn:
    started = clock()
    blocks = Covariance(graph).marginals()
    return clock() - started, np.array([np.trace(blocks[key]) for key in sorted(blocks)])


def pairs(fixed: Floats, moving: Floats, kernel: Any) -> Turn:
    """Times a new solver's whole solve of one iteration: its analysis, the step, and the chi2 after that."""
    graph = Graph()
    solver = Solver(SolverConfig(algorithm="gauss_newton", max_iterations=1, kernel=kernel))
    graph.add_variables(SE3, 0, se3.IDENTITY)
    graph.add_correspondences(PointToPoint(Surface(fixed), Surface(moving)), 0)
    started = clock()
    solver.solve(graph)
    seconds = clock() - started
    Solver().solve(graph)
    return seconds, se3.to_matrix(graph.value(0))


def odometry(files: list[Path], stamps: list[int], camera: tuple[float, ...] | None = None) -> Turn:
    frontend = Frontend(load_config(sensor="depth" if camera else "lidar3d"))
    seconds = 0.0
    poses = []
    for path, stamp in zip(files, stamps, strict=True):
        data: Any = np.load(path)
        scan = DepthScan(stamp, "camera", data, Pinhole(*camera)) if camera else CloudScan(stamp, "lidar", data)
        started = clock()
        poses.append(frontend.process(scan).T_odom_base)
        seconds += clock() - started
    return seconds / len(files), np.array(poses)
