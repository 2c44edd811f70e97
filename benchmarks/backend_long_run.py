"""Runs ten times the usual length: the back-end's CPU time a keyframe, and its memory, early and at the end.

python -m benchmarks.backend_long_run [RUN...]
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import drifting_keyframes, rooms, simulate, town
from lsq_ros.geometry import se3
from lsq_ros.pipeline.readiness import ensure_compiled
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import Constraint, Keyframe, pose_key
from lsq_ros.support.threads import limit_threads


def helix(count=20_000, lap=50):
    """Another front-end's keyframes, with its own loop closure at each turn."""
    rng = np.random.default_rng(0)
    twist = np.array([1.0, 0, 0.02, 0, 0, 2 * np.pi / lap])
    points = rng.normal(0, 5, (20, 3))
    for index in range(count):
        key = pose_key(1, index)
        records = [Keyframe(key, index, "lidar3d", se3.to_matrix(se3.exp(index * twist)), np.eye(4), points)]
        for sender, (kind, back) in enumerate([("odometry", 1), ("loop", lap)]):
            if index and index % back == 0:
                step = se3.to_matrix(se3.compose(se3.exp(back * twist), se3.exp(rng.normal(0, 0.002, 6))))
                row = kind, index, key - back, key, step, np.eye(6) / 0.002**2
                records.append(Constraint(sender, index // back - 1, *row))
        yield records


def drive(sensor, scene, spacing, drift):
    for keyframe, constraint in drifting_keyframes(simulate(sensor, scene), spacing, drift):
        yield [keyframe, constraint] if constraint else [keyframe]


UNPRUNED = {"backend.prune": False}  # benchmarks.lifelong has laps with pruning.
RUNS = {
    "graph": ("20,000 keyframes, loops given", {"loop.enabled": False}, helix),
    "far": ("laser, ten times as far", {}, lambda: drive("laser2d", rooms(size=(200, 120), laps=1.05), 0.5, 0.003)),
    "laps": ("laser, twelve laps, not pruned", UNPRUNED, lambda: drive("laser2d", rooms(laps=12), 0.5, 0.1)),
    "lidar": (
        "3D lidar, twelve laps, not pruned",
        UNPRUNED,
        lambda: drive("lidar3d", town(blocks=(1, 1), laps=12), 2.5, 0.1),
    ),
}


def measure(name):
    """Runs in a process of its own, so that the peak memory is this run's."""
    title, settings, records = RUNS[name]
    limit_threads(1)
    ensure_compiled("backend")
    config = load_config().with_values({"backend.cache_megabytes": 16, **settings})
    milliseconds = []
    megabytes = []
    with tempfile.TemporaryDirectory() as folder, Backend(config, Path(folder, "map.lsq"), sync=False) as backend:
        for keyframe, *constraints in records():
            started = time.process_time()
            backend.add_keyframe(keyframe)
            for constraint in constraints:
                backend.add_constraint(constraint)
            backend.update()
            backend.T_map_odom()
            milliseconds.append(1e3 * (time.process_time() - started))
            megabytes.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
        loops = backend.statistics().loops
    tenths = [f"{np.array_split(milliseconds, 10)[tenth].mean():.1f}" for tenth in (0, 1, 4, 9)]
    memory = [f"{np.array_split(megabytes, 10)[tenth][-1]:.0f}" for tenth in (0, 4, 9)]
    return f"| {title} | {len(milliseconds)} | {loops} | {', '.join(tenths)} | {', '.join(memory)} |"


def main(names):
    print("| run | keyframes | loops | ms a keyframe in tenths 1, 2, 5, 10 | peak MB after tenths 1, 5, 10 |")
    print("|---|---|---|---|---|")
    for name in names:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(measure, name).result(), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or RUNS)
