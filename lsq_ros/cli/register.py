"""`lsq register`: aligns two clouds."""

import logging
import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, SetOption, configure, format_table, print_result
from lsq_ros.geometry import se3, so3
from lsq_ros.io.clouds import read_cloud
from lsq_ros.registration import Target
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

logger = logging.getLogger(__name__)


def register(
    fixed: Annotated[Path, typer.Argument(help="The cloud that stays: PLY, PCD, LAS, LAZ, .bin or text.")],
    moving: Annotated[Path, typer.Argument(help="The cloud that is laid on it.")],
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="point_to_plane, plane_to_plane, point_to_point or ndt.")
    ] = None,
    guess: Annotated[
        str | None, typer.Option(metavar="POSE", help='Start from "x y heading" or "x y z qx qy qz qw".')
    ] = None,
    planar: Annotated[bool, typer.Option("--planar", help="Solve for x, y and heading only.")] = False,
    voxel_size: Annotated[float, typer.Option(min=0.0, help="The resolution; 0 derives it from the cloud.")] = 0.0,
    max_distance: Annotated[float, typer.Option(min=0.0, help="The farthest match at first; 0 derives it.")] = 0.0,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find T_fixed_moving, which lays MOVING on FIXED, with its information matrix."""
    settings = configure(config_file, [*(overrides or ()), *([f"frontend.method={method}"] if method else ())])
    config = settings.frontend
    T_guess = None if guess is None else _parse_pose(guess)
    target = Target(
        read_cloud(fixed, settings.input.bin_columns), voxel_size or config.voxel_size, planar, config=config
    )
    result = target.align(read_cloud(moving, settings.input.bin_columns), T_guess, max_distance)
    if not result.converged:
        logger.warning("The clouds did not align. Give a closer --guess or a larger --max-distance.")
    elif len(result.degenerate_directions):
        logger.warning("The clouds do not fix %d direction(s); the guess is kept.", len(result.degenerate_directions))
    figures = {name: getattr(result, name) for name in ("converged", "inliers", "overlap", "rmse", "iterations")}
    matrices = {name: getattr(result, name) for name in ("T_fixed_moving", "information", "degenerate_directions")}
    # The rotation multiplies coordinates of up to 10,000 km, so it needs all its digits.
    rows = "\n".join(" ".join(f"{value:24.15f}" for value in row) for row in result.T_fixed_moving)
    print_result(matrices | figures, as_json, f"T_fixed_moving\n{rows}\n{format_table(list(figures.items()))}")


def _parse_pose(text: str) -> Floats:
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = []
    if len(numbers) == 3:
        numbers = [*numbers[:2], 0.0, *so3.exp(np.array([0.0, 0.0, numbers[2]]))]
    if len(numbers) != 7 or not math.isfinite(sum(numbers)) or not any(numbers[3:]):
        raise InputError(f'--guess {text!r} is not a pose. Give "x y heading" or "x y z qx qy qz qw".')
    return se3.to_matrix(np.concatenate([numbers[:3], so3.normalize(np.array(numbers[3:]))]))
