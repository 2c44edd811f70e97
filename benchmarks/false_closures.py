"""Counts false loop closures, and measures the map that is left, with default settings.

    python -m benchmarks.false_closures logs [NAME...]     the raw public logs, which LSQ_DATA finds
    python -m benchmarks.false_closures strain [NAME...]   the same with a veer, with slips, and in six trajectories
    python -m benchmarks.false_closures buildings LOG...   laser logs, each with its reference in LOG.tum
    python -m benchmarks.false_closures aisles [SENSOR...] identical aisles, in loops of three lengths
    python -m benchmarks.false_closures warehouses [SENSOR...]   more of them, each stocked by another seed

With --pcm or --gated-pcm, closures are accepted as in `benchmarks.pcm_acceptance` instead.

Every closure that the back-end ever accepted is compared with a reference, even if it was retracted or pruned later. A
raw log's reference is its odometry, closed by the hand-made relations alone. A log without those has only its own
undisturbed run, as has every disturbed log.
"""

import sys
from contextlib import closing
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.loop_closure import LOGS, NAMES, disturbed, header, row
from benchmarks.pcm_acceptance import GatedPcmSearch, PcmSearch
from lsq_ros.config import load_config
from lsq_ros.evaluation.metrics import poses_at
from lsq_ros.evaluation.simulator import drifting_keyframes, simulate, twin_aisles
from lsq_ros.geometry import se2
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import read_truth
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.backend.graph.spaces import fit_rigidly
from lsq_ros.slam.loops import closer
from lsq_ros.slam.records import Constraint

FALSE_METRES = 1.0  # The references of real logs are good to some decimetres, and two places are further apart.
FALSE_RADIANS = np.radians(10.0)
VEER = 0.002  # Radians a metre, which the information does not admit to.
SLIP = np.array([0.4, 0.0, 0.03])  # The same for a jump in metres and radians,
SLIP_EVERY = 150  # once in so many keyframes.


class Recorder(Pipeline):
    """Keeps the front-end's (keyframe, odometry constraint) steps, and maps nothing."""

    def __init__(self, config):
        super().__init__(config, None, None)
        self.steps = []

    def _send(self, result):
        if result.keyframe:
            self.steps.append((result.keyframe, next(iter(result.constraints), None)))


def recorded(log):
    """A laser log's steps, and the odometry at each scan."""
    config = load_config(sensor="laser2d")
    with closing(Recorder(config)) as recorder:
        for event in open_source(log, config).measurements():
            recorder.add(event)
        return recorder.steps, recorder.odometry()


def mapped(steps, settings=None, extra=()):
    """The back-end's poses, every closure that it accepted, the pairs that it retracted, and its components."""
    closures, retracted = [], set()
    with Backend(load_config(sensor=steps[0][0].sensor).with_values(settings or {}), sync=False) as backend:
        for keyframe, constraint in steps:
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
            for other in extra:
                if max(other.source, other.target) == keyframe.key:
                    backend.add_constraint(other)
            update = backend.update()
            closures += update.loops
            retracted.update(update.retracted)
        backend.finish()
        poses = np.array([backend.pose(keyframe.key) for keyframe, _ in steps])
        return poses, closures, retracted, backend.statistics().pieces


def closed_by_relations(steps, odometry, relations):
    """The keyframes' poses if the relations are the only loop closures."""
    stamps = np.array([keyframe.stamp for keyframe, _ in steps])
    T_odom_keyframes = np.array([keyframe.T_odom_base for keyframe, _ in steps])
    ends = []
    for at in (relations.first, relations.second):
        rows = np.abs(at[:, None] - stamps).argmin(axis=1)
        ends += rows, np.linalg.solve(T_odom_keyframes[rows], poses_at(odometry, at)[0])
    sources, T_source_first, targets, T_target_second = ends
    motions = T_source_first @ relations.T_first_second @ np.linalg.inv(T_target_second)
    information = np.diag(np.array([0.02, 0.02, 0.01]) ** -2.0)
    loops = [
        Constraint(99, number, "loop", 0, steps[a][0].key, steps[b][0].key, T, information)
        for number, (a, b, T) in enumerate(zip(sources, targets, motions, strict=True))
        if a != b
    ]
    return mapped(steps, {"loop.enabled": False}, loops)[0]


def slipping(steps):
    T_odom_base = np.eye(4)
    for number, (keyframe, constraint) in enumerate(steps):
        if constraint:
            step = constraint.T_source_target @ se2.to_matrix(SLIP * (number % SLIP_EVERY == 0))
            T_odom_base = T_odom_base @ step
            constraint = replace(constraint, T_source_target=step)
        yield replace(keyframe, T_odom_base=T_odom_base), constraint


def measure(title, steps, truth, result=None):
    poses, closures, retracted, pieces = result or mapped(steps)
    true = {keyframe.key: pose for (keyframe, _), pose in zip(steps, truth, strict=True)}
    errors = np.array([np.linalg.solve(true[c.source] @ c.T_source_target, true[c.target]) for c in closures])
    errors = errors.reshape(-1, 4, 4)
    metres = np.linalg.norm(errors[:, :3, 3], axis=1)
    false = (metres > FALSE_METRES) | (np.trace(errors[:, :3, :3], axis1=1, axis2=2) < 1 + 2 * np.cos(FALSE_RADIANS))
    kept = np.array([(c.source, c.target) not in retracted for c in closures], bool)
    positions = np.asarray(truth)[:, :3, 3]
    aligned = (fit_rigidly(poses[:, :3, 3], positions, upright=True) @ poses)[:, :3, 3]
    rms = float(np.sqrt(np.mean(np.sum((aligned - positions) ** 2, axis=1)))) if pieces == 1 else ""
    row(title, kept.sum(), (~kept).sum(), false.sum(), (false & kept).sum(), metres[kept].max(initial=0), pieces, rms)


def logs(names):
    for name in names or NAMES:
        steps, odometry = recorded(LOGS / f"{name}.clf.bz2")
        result = mapped(steps)
        file = LOGS / f"{name}.relations"
        truth = closed_by_relations(steps, odometry, read_truth(file)) if file.exists() else result[0]
        measure(name, steps, truth, result)


def strain(names):
    for name in names or NAMES:
        steps, _ = recorded(LOGS / f"{name}.clf.bz2")
        truth = undisturbed(steps)
        measure(f"{name}, veer", list(disturbed(steps, VEER, 1)), truth)
        measure(f"{name}, slips", list(slipping(steps)), truth)
        measure(f"{name}, six trajectories", list(disturbed(steps, 0.0, 6)), truth)


def undisturbed(steps):
    """The poses that the product's own acceptance gives."""
    search, closer.TrajectorySearch = closer.TrajectorySearch, PcmSearch.__base__
    poses = mapped(steps)[0]
    closer.TrajectorySearch = search
    return poses


def buildings(files):
    for log in map(Path, files):
        steps, _ = recorded(log)
        stamps = np.array([keyframe.stamp for keyframe, _ in steps])
        measure(log.stem, steps, poses_at(read_truth(log.with_suffix(".tum")), stamps)[0])


def in_aisles(sensor, length, drift):
    simulation = simulate(sensor, twin_aisles(length=length))
    steps = list(drifting_keyframes(simulation, {"laser2d": 0.5, "depth": 0.8, "lidar3d": 2.0}[sensor], drift))
    return steps, [simulation.T_world_base(keyframe.stamp) for keyframe, _ in steps], simulation.scene.route.length


def aisles(sensors):
    for sensor, length, drift in product(
        sensors or ("laser2d", "depth", "lidar3d"), (24.0, 60.0, 120.0), (0.005, 0.02)
    ):
        steps, truth, route = in_aisles(sensor, length, drift)
        measure(f"{sensor}, {route:.0f} m, {drift:.1%} drift", steps, truth)


def warehouses(sensors):
    cases = (90.0, 0.01), (45.0, 0.035), (160.0, 0.002), (75.0, 0.015), (100.0, 0.008)
    for sensor, (seed, (length, drift)) in product(sensors or ("laser2d", "depth"), enumerate(cases, 1)):
        simulation = simulate(sensor, twin_aisles(seed, length), seed)
        steps = list(drifting_keyframes(simulation, 0.7 if sensor == "laser2d" else 1.0, drift))
        truth = [simulation.T_world_base(keyframe.stamp) for keyframe, _ in steps]
        measure(f"{sensor}, {simulation.scene.route.length:.0f} m, {drift:.1%} drift", steps, truth)


def main(arguments):
    rivals = {"--pcm": PcmSearch, "--gated-pcm": GatedPcmSearch}
    for flag in rivals.keys() & arguments:
        closer.TrajectorySearch = rivals[flag]
    tables = {"logs": logs, "strain": strain, "buildings": buildings, "aisles": aisles, "warehouses": warehouses}
    table, *names = [each for each in arguments if each not in rivals] or [""]
    if table not in tables:
        sys.exit(__doc__)
    header("run", "closures kept", "retracted", "ever false", "false and kept", "worst kept, m", "components", "RMS, m")
    tables[table](names)


if __name__ == "__main__":
    main(sys.argv[1:])
