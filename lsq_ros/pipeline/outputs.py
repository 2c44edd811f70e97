"""The results of a replay, and the files that it writes."""

import json
import logging
import os
import tempfile
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lsq_ros.evaluation.metrics import Truth, consistency, evaluate, path_lengths
from lsq_ros.evaluation.report import write_report
from lsq_ros.evaluation.run import Run
from lsq_ros.geometry.geodesy import Datum
from lsq_ros.io.clouds import write_ply
from lsq_ros.io.georeferenced import write_geojson, write_georeferenced_las
from lsq_ros.io.graphs import write_g2o
from lsq_ros.io.maps import write_occupancy_grid
from lsq_ros.io.sources import Source
from lsq_ros.io.trajectories import Trajectory, write_tum
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.pipeline.verdict import doubts_of
from lsq_ros.slam.backend import Backend
from lsq_ros.solver import Covariance
from lsq_ros.support.arrays import Floats, Keys
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)


def check_writable(out_dir: Path) -> None:
    """Refuses an output folder that cannot be written, before any work is done. Creates nothing."""
    existing = next(path for path in (out_dir, *out_dir.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write into {out_dir}: {existing} is not a writable folder. Choose another with -o.")


def conclude(source: Source, pipeline: Pipeline, truth: Truth | None, seconds: float, interrupted: bool) -> Run:
    """Gathers the results of a finished pipeline, and scores them."""
    backend = pipeline.backend
    trajectory = pipeline.trajectory()
    odometry = pipeline.odometry()
    keys, stamps, poses = backend.poses()
    index = {int(key): number for number, key in enumerate(keys)}
    loops = [
        (index[loop.source], index[loop.target])
        for loop in backend.constraints()
        if loop.kind == "loop"
        and backend.is_enabled(loop.sender, loop.sequence)
        and {loop.source, loop.target} <= index.keys()
    ]
    landmarks = backend.landmarks()
    observations = [(index[key], row) for row, each in enumerate(landmarks) for key in each.keyframes if key in index]
    statistics = backend.statistics()
    counts = pipeline.frontend.counts
    summary = {
        "input": source.name,
        "sensor": source.sensor,
        "frames": len(pipeline.frames),
        "dropped": pipeline.dropped.total(),
        "keyframes": len(pipeline.keyframes),
        "pruned_keyframes": statistics.pruned,
        "loops": len(loops) if pipeline.localizing else statistics.loops,
        "seconds": seconds,
        "frontend_ms": 1e3 * float(np.mean([frame.seconds for frame in pipeline.frames if frame.status != "refused"])),
        "metres": float(path_lengths(trajectory.poses)[-1]),
        "lost": counts["lost"],
        "degenerate": counts["degenerate"],
        "irregular_stamps": counts["irregular_stamps"],
        "clock_jumps": counts["clock_jumps"],
        "pieces": statistics.pieces,
        "landmarks": statistics.landmarks,
        "interrupted": interrupted,
        "drop_reasons": dict(pipeline.dropped.most_common(10)),
    }
    if datum := backend.datum:
        summary["datum"] = {name: None if np.isnan(value) else value for name, value in asdict(datum).items()}
        summary["gnss_fixes"] = statistics.gnss_fixes
        summary["gnss_jumps"] = statistics.gnss_jumps
    if pipeline.localizing:
        summary["localized_keyframes"] = pipeline.localized
        summary["ambiguous_keyframes"] = list(pipeline.unlocated.values()).count("ambiguous")
    elif statistics.pieces > 1:
        _log.warning(
            "The map has %d parts that no loop closure connects, so their relative poses are arbitrary.",
            statistics.pieces,
        )
    doubts = doubts_of(pipeline, trajectory)
    summary |= {"sound": not doubts, "doubts": doubts, "findings": list(map(asdict, pipeline.frontend.findings))}
    if truth is not None:
        truth = _stamp_like(truth, trajectory, interrupted)
        summary |= _scores(pipeline, trajectory, odometry, truth)
    return Run(
        name=source.name,
        sensor=source.sensor,
        config=pipeline.config,
        summary=summary,
        trajectory=trajectory,
        odometry=odometry,
        frames=pipeline.frames,
        keyframes=Trajectory(stamps, poses),
        covariances=_covariances(pipeline, keys),
        loops=np.array(loops, np.int64).reshape(-1, 2),
        map_points=backend.point_map(),
        map_appearance=backend.point_appearance(),
        landmarks=np.array([landmark.T_map_landmark[:3, 3] for landmark in landmarks]).reshape(-1, 3),
        rejections=pipeline.rejections,
        truth=truth if summary.get("errors") else None,
        T_base_sensor=pipeline.T_base_sensor,
        observations=np.array(observations, np.int64).reshape(-1, 2),
        grid=backend.occupancy_grid() if source.sensor == "laser2d" else None,
    )


def write_outputs(run: Run, backend: Backend, out_dir: Path) -> None:
    """Writes to a temporary folder and then moves the files in, so that a full disk leaves an earlier run whole."""
    out_dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".lsq-", dir=out_dir) as name:
        draft = Path(name)
        write_tum(run.trajectory, draft / "trajectory.tum")
        write_tum(run.odometry, draft / "odometry.tum")
        if not backend.static_map:
            _write_map(run, backend, draft)
        with write_atomically(draft / "summary.json") as file:
            print(json.dumps(run.summary, indent=2), file=file)
        write_report(run, draft / "report.html")
        if not backend.static_map:
            backend.save(out_dir / "map.lsq")
        for path in draft.iterdir():
            path.replace(out_dir / path.name)


def _write_map(run: Run, backend: Backend, folder: Path) -> None:
    write_g2o(backend.graph, folder / "graph.g2o")
    if run.sensor == "laser2d":
        write_occupancy_grid(folder / "map.yaml", backend.occupancy_grid())
    else:
        write_ply(run.map_points, folder / "map.ply", run.map_appearance)
    if backend.datum:
        _write_georeferenced(run, backend.datum, folder)


def _write_georeferenced(run: Run, datum: Datum, folder: Path) -> None:
    write_geojson(run.trajectory, datum, folder / "trajectory.geojson")
    if all(map(find_spec, ("laspy", "lazrs", "pyproj"))):
        write_georeferenced_las(run.map_points, datum, folder / "map.las")
    else:
        _log.info("There is no map.las: it needs the `las` extra (pip install 'lsq_ros[las]').")


def _stamp_like(truth: Truth, trajectory: Trajectory, interrupted: bool) -> Truth:
    """Gives a truth without stamps, such as KITTI's, the stamps of the scans if it has one pose for each."""
    if isinstance(truth, Trajectory) and not truth.stamped:
        if len(truth) == len(trajectory) or (interrupted and len(truth) > len(trajectory)):
            return Trajectory(trajectory.stamps, truth.poses[: len(trajectory)])
    return truth


def _scores(pipeline: Pipeline, trajectory: Trajectory, odometry: Trajectory, truth: Truth) -> dict[str, Any]:
    """The scores against the truth. A truth that does not cover the run gives a warning and no scores."""
    try:
        scores = {"errors": evaluate(trajectory, truth), "odometry_errors": evaluate(odometry, truth)}
    except InputError as error:
        _log.warning("The run is not scored. %s", error)
        return {"errors": None, "odometry_errors": None, "nees": None}
    motions = [constraint for constraint in pipeline.constraints if constraint.kind == "odometry"]
    nees = consistency(
        truth,
        np.array([pipeline.keyframes[motion.source][0] for motion in motions]),
        np.array([pipeline.keyframes[motion.target][0] for motion in motions]),
        np.array([motion.T_source_target for motion in motions]),
        np.array([motion.information for motion in motions]),
    )
    return {**scores, "nees": nees}


def _covariances(pipeline: Pipeline, keys: Keys) -> Floats:
    """The (n, 3, 3) or (n, 6, 6) body-frame marginals of the keyframes; NaN where unobservable."""
    backend = pipeline.backend
    size = 3 if pipeline.backend.planar else 6
    if pipeline.localizing:
        marginals = {key: block for key in keys.tolist() for block in backend.covariance([key]).blocks}
    else:
        marginals = Covariance(backend.graph).marginals()
        for key in set(keys.tolist()) - set(backend.map_poses()[0].tolist()):
            marginals.update((key, block) for block in backend.covariance([key]).blocks)
    return np.array([marginals.get(key, np.full((size, size), np.nan)) for key in keys.tolist()])
