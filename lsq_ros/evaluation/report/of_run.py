"""The report of a replay."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lsq_ros.evaluation import metrics
from lsq_ros.evaluation.report import page
from lsq_ros.evaluation.report.page import Banner, Card, Chart, Layer, Page, Series, metres
from lsq_ros.evaluation.run import Run, verdict_of
from lsq_ros.io.trajectories import Relations, Trajectory
from lsq_ros.support.arrays import Floats, Ints

_SENSORS = {"lidar3d": "3D lidar", "laser2d": "2D laser", "depth": "depth camera", "pixels": "camera"}
_FIGURES = {
    "ATE, RMSE (m)": "ate.rmse",
    "ATE, largest (m)": "ate.max",
    "RPE from pose to pose, RMSE (m)": "rpe.translation.rmse",
    "RPE from pose to pose, RMSE (°)": "rpe.rotation_deg.rmse",
    "KITTI drift (%)": "drift.translation_percent",
    "KITTI drift (° per 100 m)": "drift.rotation_deg_per_100m",
    "Relations, mean (m)": "relations.translation.mean",
    "Relations, largest (m)": "relations.translation.max",
    "Relations, mean (°)": "relations.rotation_deg.mean",
}
_R_LEVEL_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def write_report(run: Run, path: str | Path) -> None:
    """Writes a replay's map, errors, timing, degeneracy and configuration as one HTML file."""
    seconds = _seconds(run, run.trajectory.stamps)
    positions = run.trajectory.poses[:, :3, 3]
    base_is_optical = run.sensor == "depth" and np.allclose(run.T_base_sensor[:3, :3], np.eye(3))
    reasons = Counter(re.sub(r"(?<!\w)\d+(\.\d+)?", "…", reason) for reason in run.rejections)
    length = metres(metrics.path_lengths(run.trajectory.poses)[-1])
    Page(
        title=run.name,
        subtitle=f"{_SENSORS[run.sensor]} · {length} in {seconds.max():.0f} s",
        config=run.config,
        cards=list(_cards(run)),
        layers=list(_layers(run)),
        charts=[_error_chart(run), *_frame_charts(run)],
        points=run.map_points,
        appearance=run.map_appearance,
        track=np.column_stack([seconds, positions]),
        upright=_R_LEVEL_OPTICAL if base_is_optical else np.eye(3),
        verdict=Banner(run.summary["sound"], *verdict_of(run.summary)) if "sound" in run.summary else None,
        grid=run.grid,
        tables={
            "Accuracy": list(_accuracy_rows(run.summary)),
            "Trouble with the input": list(_trouble_rows(run.summary)),
            "Loop closures refused": [(reason, str(count)) for reason, count in reasons.most_common(12)],
        },
    ).write(path)


def _seconds(run: Run, stamps: Ints | list[int]) -> Floats:
    return (np.asarray(stamps) - run.trajectory.stamps.min()) * 1e-9


def _cards(run: Run) -> Iterator[Card]:
    summary = run.summary
    if errors := summary.get("errors"):
        before = summary.get("odometry_errors")
        note = f"odometry alone: {metres(metrics.headline(before))}" if before else ""
        yield Card(
            "Position error (ATE)" if "ate" in errors else "Relations error", metres(metrics.headline(errors)), note
        )
    yield Card("Scans", f"{summary['frames']:,}", f"{summary['dropped']:,} dropped")
    yield Card("Keyframes", f"{summary['keyframes']:,}", f"{len(run.map_points):,} map points")
    yield Card("Loops closed", f"{summary['loops']:,}", f"{len(run.rejections):,} refused")
    if len(run.landmarks):
        yield Card("Landmarks", f"{len(run.landmarks):,}", f"{len(run.observations):,} edges to keyframes")
    if datum := summary.get("datum"):
        place = f"origin {datum['latitude']:.5f}°, {datum['longitude']:.5f}°"
        yield Card("GNSS fixes", f"{summary['gnss_fixes']:,}", f"{summary['gnss_jumps']:,} jumps rejected; {place}")
    yield Card("Front-end", f"{summary['frontend_ms']:.3g} ms", f"a scan; {summary['seconds']:.1f} s in all")
    if summary.get("nees") is not None:
        yield Card("Covariance (NEES)", f"{summary['nees']:.3g}", "1 if consistent and the truth exact")


def _layers(run: Run) -> Iterator[Layer]:
    keyframes = run.keyframes.poses[:, :3, 3]
    # GNSS, surveyed landmarks or a loaded map turn the map frame away from the odometry's.
    T_map_odom = run.trajectory.poses[0] @ np.linalg.inv(run.odometry.poses[0])
    seen_from, seen = run.observations.T
    yield Layer("Observations", "segments", page.OBSERVATION, np.hstack([keyframes[seen_from], run.landmarks[seen]]))
    yield Layer("Odometry", "line", page.BEFORE, (T_map_odom @ run.odometry.poses)[:, :3, 3])
    yield Layer("Optimised", "line", page.AFTER, run.trajectory.poses[:, :3, 3])
    if isinstance(run.truth, Trajectory):
        pairs = metrics.associate(run.trajectory, run.truth)
        yield Layer("Truth", "dashes", page.TRUTH, (np.linalg.inv(pairs.alignment()) @ pairs.truth)[:, :3, 3])
    yield Layer("Keyframes", "dots", page.AFTER, keyframes, shown=bool(len(run.landmarks)))
    yield Layer("Loops", "segments", page.LOOP, keyframes[np.asarray(run.loops, int)].reshape(-1, 6))
    yield Layer("Landmarks", "dots", page.MARK, run.landmarks)
    in_doubt = np.zeros(len(run.trajectory), bool)
    seconds = _seconds(run, run.trajectory.stamps)
    for doubt in run.summary.get("doubts", []):
        in_doubt |= (seconds >= doubt["from"] - 0.05) & (seconds <= doubt["to"] + 0.05)
    yield Layer("In doubt", "dots", page.ALARM, run.trajectory.poses[in_doubt, :3, 3])
    for status, colour in (("degenerate", page.PLAIN), ("lost", page.ALARM)):
        stamps = np.array([frame.stamp for frame in run.frames if frame.status == status], np.int64)
        positions = run.trajectory.poses[np.isin(run.trajectory.stamps, stamps), :3, 3]
        yield Layer(status.capitalize(), "dots", colour, positions, shown=status == "lost")
    if len(run.covariances):
        axes = 2 if run.covariances.shape[-1] == 3 else 3
        rotations = run.keyframes.poses[:, :3, :axes]
        in_map = rotations @ run.covariances[:, :axes, :axes] @ rotations.transpose(0, 2, 1)
        yield Layer("Covariance", "ellipses", page.ELLIPSE, np.column_stack([keyframes, in_map.reshape(-1, 9)]))


def _error_chart(run: Run) -> Chart:
    estimates = ("odometry", page.BEFORE, run.odometry), ("optimised", page.AFTER, run.trajectory)
    series = []
    if isinstance(run.truth, Relations):
        for name, colour, estimate in estimates:
            stamps, lengths, _ = metrics.relation_errors(estimate, run.truth)
            series.append(Series(name, colour, _seconds(run, stamps), lengths, "dots"))
        return Chart("Error", "Of each true relation, at its later stamp.", "m", series, logarithmic=True)
    if run.truth is not None:
        for name, colour, estimate in estimates:
            pairs = metrics.associate(estimate, run.truth)
            series.append(Series(name, colour, _seconds(run, pairs.stamps), pairs.distances()))
        return Chart("Error", "Distance from the truth, after rigid alignment.", "m", series)
    moved = np.linalg.norm((run.trajectory.poses - run.odometry.poses)[:, :3, 3], axis=1)
    series = [Series("correction", page.AFTER, _seconds(run, run.trajectory.stamps), moved, "area")]
    return Chart("Correction", "How far optimisation moved each pose. Give --truth to see errors.", "m", series)


def _frame_charts(run: Run) -> Iterator[Chart]:
    frames = run.frames
    seconds = _seconds(run, [frame.stamp for frame in frames])
    spent = np.array([frame.seconds * 1e3 for frame in frames])
    note = f"Median {np.median(spent):.3g} ms; 99 in 100 under {np.percentile(spent, 99):.3g} ms."
    yield Chart("Front-end time", note, "ms", [Series("a scan", page.PLAIN, seconds, spent)], logarithmic=True)

    axes = 2 if run.sensor == "laser2d" else 3
    variances = np.linalg.eigvalsh(np.nan_to_num([frame.covariance[:axes, :axes] for frame in frames]))
    sigmas = np.sqrt(np.where(variances > 1e-14, variances, np.nan))
    sigmas[0] = np.nan  # The first pose is exact by definition.
    series = [
        Series("least certain", page.ELLIPSE, seconds, sigmas[:, -1]),
        Series("most certain", page.PLAIN, seconds, sigmas[:, 0]),
    ]
    yield Chart(
        "Uncertainty", "Each scan's standard deviation in position, by direction.", "m", series, logarithmic=True
    )

    counts = Counter(frame.status for frame in frames)
    degenerate = np.array([frame.degenerate_directions for frame in frames])
    series = [Series("degenerate directions", page.PLAIN, seconds, degenerate, "area")]
    for status, colour in (("lost", page.ALARM), ("refused", page.MARK)):
        if counts[status]:
            chosen = np.array([frame.status == status for frame in frames])
            series.append(Series(status, colour, seconds[chosen], degenerate[chosen], "dots"))
    note = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    yield Chart("Degeneracy", f"Directions that the scan does not constrain. Scans: {note}.", "directions", series)


def _accuracy_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    if not summary.get("errors"):
        return
    yield "", "odometry", "optimised"
    for label, path in _FIGURES.items():
        figures = [summary["odometry_errors"], summary["errors"]]
        for name in path.split("."):
            figures = [each and each.get(name) for each in figures]
        if None not in figures:
            yield label, *(f"{each:.3g}" for each in figures)


def _trouble_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    if summary.get("interrupted"):
        yield "The replay was interrupted", ""
    if summary.get("pieces", 1) > 1:
        yield "Parts of the map that no loop closure connects", f"{summary['pieces']:,}"
    for name in ("lost", "irregular_stamps", "clock_jumps"):
        if summary.get(name):
            yield name.replace("_", " ").capitalize(), f"{summary[name]:,}"
    for reason, count in summary.get("drop_reasons", {}).items():
        yield f"Dropped: {reason}", f"{count:,}"
