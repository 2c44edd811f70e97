"""Loop closure on the public laser logs and in simulation, with default settings.

    python -m benchmarks.loop_closure logs [NAME...]     the relations error of each raw log
    python -m benchmarks.loop_closure simulated          injected drift and identical aisles, for each sensor

The logs are found through LSQ_DATA. A closure is false if it is half a metre from the truth.
`benchmarks.false_closures` has harder tests.
"""

import os
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from lsq_ros.config import load_config
from lsq_ros.evaluation.metrics import relation_errors
from lsq_ros.evaluation.simulator import drifting_keyframes, simulate, town, twin_aisles
from lsq_ros.geometry import se2
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import read_truth
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import pose_key

LOGS = Path(os.environ.get("LSQ_DATA", Path(__file__).parents[2] / "shared" / "data")) / "laser2d"
NAMES = ("intel", "aces", "mit-csail")


def row(*cells):
    print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def mapped(steps, truth=None):
    """The poses that the back-end gives (keyframe, constraint) steps, its closures, the false ones, and its pieces."""
    with Backend(load_config(sensor=steps[0][0].sensor), sync=False) as backend:
        for keyframe, constraint in steps:
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
            backend.update()
        backend.finish()
        loops = [c for c in backend.constraints() if c.kind == "loop" and backend.is_enabled(c.sender, c.sequence)]
        poses = backend.poses()[2]
        pieces = backend.statistics().pieces
    true = dict(zip([keyframe.key for keyframe, _ in steps], poses if truth is None else truth, strict=True))
    errors = [np.linalg.solve(true[c.source] @ c.T_source_target, true[c.target])[:3, 3] for c in loops]
    return poses, len(loops), sum(np.linalg.norm(error) > 0.5 for error in errors), pieces


def end_gap(poses, truth):
    """The error, in metres, of the last pose as seen from the truly nearest one in the first half of the run."""
    first = np.linalg.norm(np.subtract(truth[: len(truth) // 2], truth[-1])[:, :3, 3], axis=1).argmin()
    error = np.linalg.solve(poses[first], poses[-1]) - np.linalg.solve(truth[first], truth[-1])
    return float(np.linalg.norm(error[:3, 3]))


def odometry_of(steps):
    return [keyframe.T_odom_base for keyframe, _ in steps]


def disturbed(steps, veer, pieces):
    """The steps with a veer added to their odometry, as several trajectories that each start at the origin."""
    length = len(steps) // pieces + 1
    for number, (keyframe, constraint) in enumerate(steps):
        trajectory, index = divmod(number, length)
        key = pose_key(trajectory + 1, index)
        if index == 0:
            T_odom_base = np.eye(4)
            constraint = None
        else:
            step = constraint.T_source_target
            step = step @ se2.to_matrix(np.array([0.0, 0.0, veer * np.linalg.norm(step[:3, 3])]))
            T_odom_base = T_odom_base @ step
            names = {"sender": trajectory + 1, "sequence": index - 1, "source": key - 1, "target": key}
            constraint = replace(constraint, T_source_target=step, **names)
        yield replace(keyframe, key=key, T_odom_base=T_odom_base), constraint


def logs(names):
    header("log", "keyframes", "closures", "odometry, m", "optimised, m")
    config = load_config(sensor="laser2d")
    for name in names:
        with closing(Pipeline(config, None, None)) as pipeline:
            for event in open_source(LOGS / f"{name}.clf.bz2", config):
                pipeline.add(event)
            pipeline.finish()
            errors = ["", ""]
            statistics = pipeline.backend.statistics()
            if (file := LOGS / f"{name}.relations").exists():
                runs = pipeline.odometry(), pipeline.trajectory()
                errors = [float(relation_errors(run, read_truth(file))[1].mean()) for run in runs]
            row(name, statistics.keyframes, statistics.loops, *errors)


def simulated(_):
    header("sensor", "scene", "length, m", "closures", "false", "end gap before, m", "after, m")
    for sensor, spacing in (("laser2d", 0.5), ("depth", 0.4), ("lidar3d", 2.0)):
        for scene, drift in ((town(0, (2, 1)) if sensor == "lidar3d" else None, 0.07), (twin_aisles(), 0.005)):
            simulation = simulate(sensor, scene)
            steps = list(drifting_keyframes(simulation, spacing, drift))
            truth = [simulation.T_world_base(keyframe.stamp) for keyframe, _ in steps]
            poses, loops, false, _ = mapped(steps, truth)
            gaps = end_gap(odometry_of(steps), truth), end_gap(poses, truth)
            row(sensor, simulation.scene.name, round(simulation.scene.route.length), loops, false, *gaps)


if __name__ == "__main__":
    tables = {"logs": logs, "simulated": simulated}
    if len(sys.argv) < 2 or sys.argv[1] not in tables:
        sys.exit(__doc__)
    tables[sys.argv[1]](sys.argv[2:] or NAMES)
