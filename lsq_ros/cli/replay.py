"""`lsq replay`."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from lsq_ros.cli.common import (
    ConfigOption,
    JsonOption,
    PresetOption,
    SetOption,
    TopicOption,
    configure,
    format_table,
    print_result,
    progress_bar,
    topic_settings,
)
from lsq_ros.cli.poses import read_pose
from lsq_ros.evaluation.metrics import headline
from lsq_ros.evaluation.run import verdict_of
from lsq_ros.io.sources import open_source
from lsq_ros.io.sources.truth import find_truth
from lsq_ros.pipeline import replay as replaying

_log = logging.getLogger(__name__)


def replay(
    recording: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A bag, a CARMEN log, or a folder of scans or of depth images.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")],
    topic: TopicOption = None,
    truth: Annotated[
        str | None, typer.Option(help="A TUM, KITTI or relations file, or a pose topic or fixed tf frame of the bag.")
    ] = None,
    intrinsics: Annotated[str | None, typer.Option(help='A depth camera\'s "fx fy cx cy", or a file of them.')] = None,
    depth_scale: Annotated[
        float | None, typer.Option(metavar="UNITS_PER_METRE", help="1000 for millimetres, 5000 for TUM RGB-D.")
    ] = None,
    map_file: Annotated[
        Path | None,
        typer.Option(
            "--map", metavar="FILE", help="A map.lsq to continue or, with --localize, also a map.yaml or a cloud."
        ),
    ] = None,
    localize: Annotated[bool, typer.Option("--localize", help="Only find the poses in --map; add nothing.")] = False,
    initial_pose: Annotated[
        str | None, typer.Option(metavar="POSE", help='The start in --map: "x y heading" or "x y z qx qy qz qw".')
    ] = None,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    preset: PresetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run SLAM on a recording. Writes trajectories, the graph, the map, a summary and report.html."""
    shorthand = {
        **topic_settings(topic),
        "input.intrinsics": intrinsics,
        "input.depth_scale": depth_scale,
        "backend.mode": "localization" if localize else None,
    }
    given = {key: value for key, value in shorthand.items() if value is not None}
    T_map_start = None if initial_pose is None else read_pose(initial_pose, "--initial-pose")
    source = open_source(recording, configure(config_file, overrides, preset).with_values(given))
    config = configure(config_file, overrides, preset, source.sensor).with_values(given)
    reference = None if truth is None else find_truth(truth, source)
    for subject, text in source.describe().items():
        if text != "none":
            _log.info("%s: %s", subject, text)
    with progress_bar("Replaying", source.count) as advance:
        run = replaying.replay(source, config, output, reference, advance, map_file, T_map_start)
    print_result(run.summary, as_json, describe_run(run.summary, output))
    if run.summary["interrupted"]:
        raise KeyboardInterrupt


def describe_run(summary: dict[str, Any], output: Path) -> str:
    """The main figures of a summary, where the report is, and the verdict."""
    troubles = ("dropped", "lost", "degenerate", "irregular_stamps", "clock_jumps")
    details = ", ".join(f"{name.replace('_', ' ')}: {summary[name]}" for name in troubles if summary[name])
    rows = [
        ("scans", f"{summary['frames']}" + (f" ({details})" if details else "")),
        ("path", f"{summary['metres']:.1f} m, {summary['keyframes']} keyframes, {summary['loops']} loops"),
        ("time", f"{summary['seconds']:.1f} s, {summary['frontend_ms']:.1f} ms a scan in the front-end"),
    ]
    if "localized_keyframes" in summary:
        rows.append(("localised", f"{summary['localized_keyframes']} of {summary['keyframes']} keyframes"))
    if datum := summary.get("datum"):
        place = f"{datum['latitude']:.7f}°, {datum['longitude']:.7f}°"
        rows.append(("GNSS", f"{summary['gnss_fixes']} fixes, {summary['gnss_jumps']} jumps rejected; origin {place}"))
    if errors := summary.get("errors"):
        figures = f"{headline(errors):.3f} m (odometry alone: {headline(summary['odometry_errors']):.3f} m)"
        rows.append(("ATE" if "ate" in errors else "relations", figures))
    table = format_table([*rows, ("report", str(output / "report.html"))])
    if "sound" not in summary:
        return table
    sentence, reasons = verdict_of(summary)
    return "\n".join([table, "", sentence, *(f"  {line}" for line in reasons)])
