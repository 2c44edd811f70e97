"""What has no peer to race: start-up, compilation, automatic differentiation, and growth with size."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from time import perf_counter

import numpy as np

from benchmarks.graph_peers import GRAPHS
from lsq_ros.cli.common import format_table
from lsq_ros.evaluation.random_graphs import city_walk, route
from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.pose_pose import Between2, Between3
from lsq_ros.factors.variables import SE2, SE3
from lsq_ros.geometry import se3
from lsq_ros.io.graphs import read_graph_file
from lsq_ros.solver import Covariance, Factor, Graph, IncrementalSolver, Solver, Status
from lsq_ros.support.threads import limit_threads

Rows = Iterator[tuple[str, str]]


class AutomaticBetween3(Factor):
    """`Between3` with only its error written."""

    variables = (SE3, SE3)
    relative = True

    def error(self, a, b, T_a_b):
        difference = se3.between(T_a_b, se3.between(a, b))
        return np.concatenate([difference[:, :3], 2 * np.sign(difference[:, 6:]) * difference[:, 3:6]], -1)


def median_seconds(work: Callable[[], object], runs: int = 5) -> float:
    seconds = []
    for _ in range(runs):
        started = perf_counter()
        work()
        seconds.append(perf_counter() - started)
    return statistics.median(seconds)


def start_up() -> Rows:
    def lsq(*arguments: object, cache: str, runs: int = 1) -> str:
        command = [sys.executable, "-m", "lsq_ros.cli", *map(str, arguments)]
        environment = {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}  # An install has its bytecode.
        run = lambda: subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)  # noqa: E731
        return f"{median_seconds(run, runs):.2f} s"

    with tempfile.TemporaryDirectory() as scratch:
        optimize = ("optimize", GRAPHS / "intel.g2o", "-o", f"{scratch}/out.g2o")
        yield "lsq --help", lsq("--help", cache=scratch, runs=9)
        yield "lsq optimize intel.g2o, first time", lsq(*optimize, cache=f"{scratch}/one")
        yield "lsq optimize intel.g2o, later", lsq(*optimize, cache=f"{scratch}/one", runs=5)
        yield "lsq warmup, first time", lsq("warmup", cache=f"{scratch}/all")


def differentiation() -> Rows:
    source = read_graph_file(GRAPHS / "sphere2500.g2o").graph
    batch = source.batches[0]
    keys = source.keys()
    for name, model in (("analytic", Between3()), ("automatic", AutomaticBetween3())):
        graph = Graph()
        graph.add_variables(SE3, keys, source.values(keys))
        graph.add_factors(model, batch.keys, batch.measurements, batch.information)
        problem = Solver().problem(graph)
        problem.prepare(Solver().kernel_for)
        linearise = median_seconds(problem.linearize)
        solve = median_seconds(lambda g=graph: Solver().solve(g.copy()))
        yield f"sphere2500, {name} Jacobians", f"H and b {1e3 * linearise:.1f} ms, solve {1e3 * solve:.0f} ms"


def growth() -> Rows:
    for count, blocks in ((10_000, 14), (100_000, 44)):
        rng = np.random.default_rng(0)
        graph = route(city_walk(rng, count, blocks), count // 2, 0.5).measure(rng, 0.05, 0.005)
        graph.set_status(0, Status.FIXED)
        solve = median_seconds(lambda g=graph: optimize_graph(g.copy()), 3)
        marginals = median_seconds(lambda g=graph: Covariance(g).marginals(), 3)
        yield f"city of {count:,} poses", f"optimum {1e3 * solve:.0f} ms, all marginals {1e3 * marginals:.0f} ms"


def odometry_updates() -> Rows:
    step = np.array([1.0, 0.0, 0.0])
    information = np.diag([400.0, 400.0, 1e4])
    for count in (500, 50_000):
        rng = np.random.default_rng(0)
        graph = route(city_walk(rng, count, 30), count // 10, 0.5).measure(rng, 0.05, 0.01)
        solver = IncrementalSolver(graph)
        solver.update()

        def add_pose(graph: Graph = graph, solver: IncrementalSolver = solver) -> None:
            key = len(graph)
            graph.add_variables(SE2, key, SE2.retract(graph.values(key - 1), step[None]))
            graph.add_factors(Between2(), (key - 1, key), step, information)
            solver.update()

        # In runs, since most updates only put their odometry aside for a later one.
        seconds = median_seconds(lambda add=add_pose: [add() for _ in range(90)]) / 90
        yield f"one more pose after {count:,}", f"{1e3 * seconds:.3f} ms"


if __name__ == "__main__":
    limit_threads(0)
    print(format_table([row for part in (start_up, differentiation, growth, odometry_updates) for row in part()]))
