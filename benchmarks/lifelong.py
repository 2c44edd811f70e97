"""Whether the map stays bounded while a robot keeps driving through one building.

python -m benchmarks.lifelong laps [COUNT]   time, memory and store over fifty simulated laps, among walking people
python -m benchmarks.lifelong passes LOG...  each log continues the map of the one before; LOG.tum is its reference
"""

import resource
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.loop_closure import header, row
from lsq_ros.config import load_config
from lsq_ros.evaluation.metrics import evaluate
from lsq_ros.evaluation.simulator import People, drifting_keyframes, rooms, simulate
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import read_truth
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.pipeline.readiness import ensure_compiled
from lsq_ros.slam.backend import Backend


def laps(count=50):
    ensure_compiled("backend")
    simulation = replace(simulate("laser2d", rooms(laps=count)), movables=People(rooms(laps=1.0).route))
    lap_ns = (simulation.stamps[-1] - simulation.start) / count
    header("lap", "keyframes", "kept", "constraints", "ms a keyframe", "peak MB", "store, MB")
    stamps = {}
    seconds = []
    lap = 1
    with tempfile.TemporaryDirectory() as folder, Backend(load_config(), Path(folder, "map.lsq"), False) as backend:
        for keyframe, constraint in drifting_keyframes(simulation, 0.5, 0.02 * count):
            started = time.process_time()
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
            backend.update()
            seconds.append(time.process_time() - started)
            stamps[keyframe.key] = keyframe.stamp
            if keyframe.stamp - simulation.start > (lap - 0.02) * lap_ns:
                if lap in (1, 2, 3, 5) or lap % 10 == 0:
                    statistics = backend.statistics()
                    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
                    stored = Path(folder, "map.lsq").stat().st_size / 2**20
                    sizes = len(stamps), statistics.keyframes, statistics.constraints
                    row(lap, *sizes, f"{1e3 * np.mean(seconds):.1f}", megabytes, f"{stored:.2f}")
                    seconds = []
                lap += 1
        backend.finish()
        truth = np.linalg.solve(simulation.truth.poses[0], simulation.T_world_base(np.array(list(stamps.values()))))
        errors = np.linalg.norm((backend.poses()[2] - truth)[:, :3, 3], axis=1)
    print(f"\nAll keyframes are off by {np.sqrt(np.mean(errors**2)):.3f} m RMS, {errors.max():.3f} m at most.")


def passes(logs):
    header("pass", "kept", "pruned", "store, kB", "error, m")
    config = load_config(sensor="laser2d")
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "map.lsq")
        for number, log in enumerate(map(Path, logs)):
            with closing(Pipeline(config, store if number else None, None)) as pipeline:
                for event in open_source(log, config).measurements():
                    pipeline.add(event)
                pipeline.finish()
                pipeline.backend.save(store)
                statistics = pipeline.backend.statistics()
                error = evaluate(pipeline.trajectory(), read_truth(log.with_suffix(".tum")))["ate"]["rmse"]
                row(number + 1, statistics.keyframes, statistics.pruned, store.stat().st_size >> 10, error)


if __name__ == "__main__":
    if sys.argv[1:2] == ["laps"]:
        laps(*map(int, sys.argv[2:]))
    elif sys.argv[1:2] == ["passes"]:
        passes(sys.argv[2:])
    else:
        sys.exit(__doc__)
