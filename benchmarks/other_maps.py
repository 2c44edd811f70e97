"""Localisation in a grid or a cloud, and merging, on public data. It prints the tables of the docs.

python -m benchmarks.other_maps localize [INPUT...]   by default the Intel log; give KITTI as a folder of scans
python -m benchmarks.other_maps merge [NAME...]       a log cut into six maps, which are then merged
"""

import sys
from contextlib import closing
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.loop_closure import LOGS, disturbed, header, row
from lsq_ros.config import load_config
from lsq_ros.io.clouds import write_ply
from lsq_ros.io.maps import write_occupancy_grid
from lsq_ros.io.sources import open_source
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.backend.editing.merging import merge_maps
from lsq_ros.slam.backend.graph.spaces import fit_rigidly
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.records import trajectory_of
from lsq_ros.slam.scans import ReadyScan


def replayed(events, config, map_file=None):
    pipeline = Pipeline(config, map_file, None)
    for event in events:
        pipeline.add(event)
    pipeline.finish()
    return closing(pipeline)


def rms(errors):
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=1))))


def localize(inputs, folder):
    header("input", "map", "scans", "keyframes located", "RMS, m", "worst, m")
    for path in map(Path, inputs or [LOGS / "intel.clf.bz2"]):
        source = open_source(path, load_config())
        config = load_config(sensor=source.sensor)
        events = list(source.measurements())
        map_file = folder / ("map.yaml" if source.sensor == "laser2d" else "map.ply")
        with replayed(events, config) as whole:
            reference = whole.trajectory().poses
            if source.sensor == "laser2d":
                write_occupancy_grid(map_file, whole.backend.occupancy_grid())
            else:
                write_ply(whole.backend.point_map(), map_file)
        with replayed(
            events[len(events) // 2 :], config.with_values({"backend.mode": "localization"}), map_file
        ) as half:
            poses = half.trajectory().poses
            errors = (poses - reference[-len(poses) :])[:, :3, 3]
            located = f"{half.localized} of {len(half.keyframes)}"
        row(path.name, map_file.name, len(poses), located, rms(errors), float(np.linalg.norm(errors, axis=1).max()))


def store(steps, path):
    """Maps (keyframe, constraint) steps into a store. Returns the poses by stamp."""
    with Backend(load_config(sensor="laser2d"), path, sync=False) as backend:
        for keyframe, constraint in steps:
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
            backend.update()
        backend.finish()
        return dict(zip(*backend.poses()[1:], strict=True))


def merge(names, folder):
    header("log", "components", "new closures", "false closures", "RMS to the uncut map, m")
    config = load_config(sensor="laser2d")
    for name in names or ("aces", "mit-csail"):
        frontend = Frontend(config, 1)
        source = open_source(LOGS / f"{name}.clf.bz2", config)
        results = (frontend.process(*event) for event in source if isinstance(event, ReadyScan))
        steps = [(result.keyframe, next(iter(result.constraints), None)) for result in results if result.keyframe]
        truth = store(steps, None)
        paths = [folder / f"{name}{number}.lsq" for number in range(6)]
        cuts = groupby(disturbed(steps, 0.0, 6), lambda step: trajectory_of(step[0].key))
        for path, (_, cut) in zip(paths, cuts, strict=True):
            store(cut, path)
        result = merge_maps(paths, folder / "merged.lsq", config, partial=True)
        with Backend(config, folder / "merged.lsq") as backend:
            keys, stamps, poses = backend.poses()
            loops = [c for c in backend.constraints() if c.kind == "loop" and backend.is_enabled(c.sender, c.sequence)]
        true = dict(zip(keys.tolist(), (truth[stamp] for stamp in stamps), strict=True))
        gaps = [np.linalg.solve(true[c.source] @ c.T_source_target, true[c.target])[:3, 3] for c in loops]
        found, wanted = poses[:, :3, 3], np.array(list(true.values()))[:, :3, 3]
        T = fit_rigidly(found, wanted, upright=True)
        false = sum(np.linalg.norm(gap) > 0.5 for gap in gaps)
        row(name, result.pieces, result.closures, false, rms(found @ T[:3, :3].T + T[:3, 3] - wanted))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        {"localize": localize, "merge": merge}[sys.argv[1]](sys.argv[2:], Path(scratch))
