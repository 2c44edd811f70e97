"""`lsq merge`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, SetOption, configure, format_table, print_result
from lsq_ros.cli.poses import read_pose
from lsq_ros.geometry import se2
from lsq_ros.slam.backend.editing.merging import MergedInput, merge_maps
from lsq_ros.support.errors import InputError


def merge(
    maps: Annotated[list[Path], typer.Argument(metavar="MAP...", help="Map stores. The first gives the frame.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The merged map.lsq.")],
    hint: Annotated[
        list[str] | None,
        typer.Option(
            metavar="POSE",
            help='Roughly where the second map\'s origin is in the first: "x y heading" or "x y z qx qy qz qw". '
            "Repeat it for later maps; `none` skips one.",
        ),
    ] = None,
    partial: Annotated[bool, typer.Option("--partial", help="Also write maps that could not be joined.")] = False,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Merge map stores where they overlap. The inputs are never changed."""
    texts = dict(enumerate(hint or [], 1))
    if len(texts) >= len(maps):
        raise InputError("There are too many hints. Give at most one for each map after the first.")
    hints = {index: read_pose(text, "--hint") for index, text in texts.items() if text.strip().lower() != "none"}
    result = merge_maps(maps, output, configure(config_file, overrides), hints, partial)
    parts = "one part" if result.pieces == 1 else f"{result.pieces} unconnected parts"
    rows = [(str(each.path), _describe(each)) for each in result.inputs]
    rows.append((str(output), f"{result.keyframes} keyframes in {parts}, with {result.closures} new closures"))
    print_result(asdict(result), as_json, format_table(rows))


def _describe(merged: MergedInput) -> str:
    x, y, heading = se2.from_matrix(merged.T_merged_input).round(6) + 0.0
    return f"not joined: {merged.reason}" if merged.reason else f"at ({x:.2f}, {y:.2f}), {np.degrees(heading):.1f}°"
