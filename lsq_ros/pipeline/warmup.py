"""Compiles every numba function by running a small example of each kind of work. A test names any that is missed."""

import logging
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from typing import get_args

import numpy as np

from lsq_ros.config import Config, load_config
from lsq_ros.config.frontend import MethodName
from lsq_ros.evaluation import random_graphs
from lsq_ros.evaluation.simulator import (
    DepthCamera,
    Imu,
    Laser,
    Lidar,
    Simulation,
    Wheels,
    drifting_keyframes,
    hall,
    marked_tunnel,
    textured_wall,
)
from lsq_ros.evaluation.simulator.devices import Device
from lsq_ros.factors.bundle import BundleProjection
from lsq_ros.factors.initial import initialize_breadth_first, initialize_chordal
from lsq_ros.factors.variables import SE3
from lsq_ros.io.messages import ScanDecoder
from lsq_ros.pipeline.readiness import mark_compiled
from lsq_ros.pipeline.warmup_smoother import warm_up_smoother
from lsq_ros.registration import register
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.scans import DepthScan, ImuMeasurement, PixelScan, ReadyScan, WheelMeasurement
from lsq_ros.solver import Covariance, IncrementalSolver, Solver, SolverConfig, Status, solve_robust

_SMALL_LIDAR = Lidar(mount=(0.0, 0.0, 0.8, 0.0, 0.0, 0.0), columns=180, beams=16)


def warm_up(parts: Iterable[str] | None = None) -> None:
    """Compiles, or loads from the cache, the functions that some of `PARTS` need; by default all of them."""
    logger = logging.getLogger("lsq_ros")
    level = logger.level
    logger.setLevel(logging.ERROR)  # Notes about these made-up inputs would only mislead.
    try:
        for part in PARTS if parts is None else parts:
            PARTS[part]()
            mark_compiled(part)
    finally:
        logger.setLevel(level)


def _frontend(device: Device) -> None:
    """Runs every registration method, since a running node may be switched to any, and then wheels and an IMU."""
    config = load_config(sensor=device.sensor)
    ScanDecoder(config.input).points(0, "", {axis: np.ones(3) for axis in "xyz"})
    drive = Simulation(hall(), device)
    scans = [drive.scan(index) for index in range(8, 14)]
    for method in get_args(MethodName):
        frontend = Frontend(config.with_values({"frontend.method": method, "frontend.keyframe_distance": 0.02}))
        for scan in scans:
            frontend.process(scan, drive.T_base_sensor)
        frontend.finish()
    if device.sensor != "laser2d":
        _appearance(textured_wall(width=160) if device.sensor == "depth" else marked_tunnel())
    frontend = Frontend(config)
    aided = Simulation(hall(), device, wheels=Wheels(rate=20.0), imu=Imu(rate=50.0), skip=2.0, seconds=0.8)
    for event in aided.measurements():
        if isinstance(event, ReadyScan):
            frontend.process(*event)
            frontend.extrapolate()
        elif isinstance(event, ImuMeasurement):
            frontend.add_imu(event)
        elif isinstance(event, WheelMeasurement):
            frontend.add_wheel_odometry(event)


def _appearance(drive: Simulation) -> None:
    """Colour through a lens, or intensity where the geometry is degenerate."""
    frontend = Frontend(load_config(sensor=drive.sensor))
    for scan in map(drive.scan, range(3)):
        if isinstance(scan, DepthScan) and scan.colour is not None:
            scan = replace(scan, colour=replace(scan.colour, lens=("plumb_bob", (1e-3,))))
        frontend.process(scan, drive.T_base_sensor)


def _pixels() -> None:
    camera = DepthCamera().camera
    points = np.random.default_rng(0).uniform((-1, -1, 2), (1, 1, 4), (30, 3))
    frontend = Frontend(Config())
    for stamp in range(3):
        frontend.process(PixelScan(stamp * 10**8, "", points, camera.project(points), camera))


def _backend() -> None:
    _solver()
    for device in (Laser(columns=180), _SMALL_LIDAR):
        with closing(Backend(load_config(sensor=device.sensor), sync=False)) as backend:
            for keyframe, constraint in drifting_keyframes(Simulation(hall(), device), spacing=1.5, drift=0.01):
                backend.add_keyframe(keyframe)
                if constraint:
                    backend.add_constraint(constraint)
                backend.update()
            backend.finish()
            backend.point_map()
            backend.occupancy_grid()


def _solver() -> None:
    rng = np.random.default_rng(0)
    for layout in (random_graphs.route(random_graphs.city_walk(rng, 40, 2, 2), 10), random_graphs.sphere(5, 5, 3)):
        graph = layout.with_landmarks(rng, 10, 40, 1.0).measure(rng, 0.05, 0.01)
        graph.set_status(0, Status.FIXED)
        initialize_breadth_first(graph)
        initialize_chordal(graph)
        for linear_solver in ("pcg", "schur", "cholesky"):
            Solver(SolverConfig(linear_solver=linear_solver, algorithm="dogleg", max_iterations=3)).solve(graph)
        solve_robust(graph, Solver(), graph.batches[0].ids[-3:])
        covariance = Covariance(graph)
        covariance.marginals()
        covariance.joint([1, 2])
        incremental = IncrementalSolver(graph, SolverConfig())
        edges = graph.batches[0]
        for row in list(range(len(edges))) * 2:
            graph.add_factors(edges.factor, edges.keys[row], edges.measurements[row], edges.information[row])
            incremental.update()


def _tools() -> None:
    warm_up_smoother()
    cloud = Simulation(hall(), _SMALL_LIDAR).true_points(0)
    for method, planar in product(get_args(MethodName), (False, True)):
        register(cloud, cloud + 0.01, method=method, planar=planar)
    BundleProjection().linearize(np.eye(1, SE3.size, 6), np.ones((1, 3)), np.ones((1, 3)), np.ones((1, 2)))


PARTS: dict[str, Callable[[], None]] = {
    "frontend:lidar3d": partial(_frontend, _SMALL_LIDAR),
    "frontend:laser2d": partial(_frontend, Laser(columns=180)),
    "frontend:depth": partial(_frontend, DepthCamera(width=160, height=120)),
    "frontend:pixels": _pixels,
    "backend": _backend,
    "tools": _tools,
}
