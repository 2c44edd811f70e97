"""`lsq calibrate`: a sensor's mount and clock, or a robot's wheels, from recorded motion."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, SetOption, configure, format_table, print_result
from lsq_ros.geometry import se3
from lsq_ros.io.stamp_order import warn_of_restart
from lsq_ros.io.tables import read_table
from lsq_ros.io.trajectories import read_trajectory
from lsq_ros.slam.calibration import Calibration, calibrate_extrinsics, calibrate_wheels
from lsq_ros.support.errors import InputError


def calibrate(
    base: Annotated[Path, typer.Argument(help="The base's trajectory; with --wheels, lines of `time left right`.")],
    sensor: Annotated[Path, typer.Argument(help="The sensor's own trajectory over the same run.")],
    wheels: Annotated[bool, typer.Option("--wheels", help="Calibrate a differential drive too, in the plane.")] = False,
    ticks_per_turn: Annotated[
        float, typer.Option(min=1e-6, max=1e12, show_default=False, help="What a wheel counts in a turn; else radians.")
    ] = 2 * np.pi,
    max_time_offset: Annotated[
        float, typer.Option(min=0.0, max=60.0, help="Seconds to search for the clocks' offset; 0 if they agree.")
    ] = 1.0,
    config: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate T_base_sensor and the time offset from two trajectories, and name what the motion leaves open."""
    configure(config, overrides)
    if np.isnan([ticks_per_turn, max_time_offset]).any():
        raise InputError("--ticks-per-turn and --max-time-offset take numbers.")
    sensor_trajectory = read_trajectory(sensor)
    if wheels:
        table = read_table(base)
        if table.values.shape[1] != 3:
            raise table.refusal(
                0, "--wheels takes three columns: the time, and the left and right wheels' total angles"
            )
        if not sensor_trajectory.stamped:
            raise InputError(f"{sensor} has no times to match the wheels' with. Give a TUM trajectory.")
        warn_of_restart(base, table.stamps(0), table.lines)
        angles = table.values[:, 1:] * (2 * np.pi / ticks_per_turn)
        result = calibrate_wheels(table.stamps(0), angles, sensor_trajectory.stamps, sensor_trajectory.poses)
    else:
        base_trajectory = read_trajectory(base)
        if not (sensor_trajectory.stamped and base_trajectory.stamped) and (
            sensor_trajectory.stamped or base_trajectory.stamped or len(sensor_trajectory) != len(base_trajectory)
        ):
            raise InputError("Both trajectories need times, or else neither, and then one pose each for every instant.")
        result = calibrate_extrinsics(
            base_trajectory.stamps,
            base_trajectory.poses,
            sensor_trajectory.stamps,
            sensor_trajectory.poses,
            max_time_offset * sensor_trajectory.stamped,
        )
    print_result(asdict(result), as_json, _describe(result))


def _describe(result: Calibration) -> str:
    matrix = result.T_base_sensor
    pose = se3.from_matrix(result.T_base_sensor)
    # Fixed-axis angles, as in a URDF origin.
    angles = np.arctan2(
        [matrix[2, 1], -matrix[2, 0], matrix[1, 0]], [matrix[2, 2], np.hypot(*matrix[2, 1:3]), matrix[0, 0]]
    )
    values = dict(zip(("x", "y", "z", "roll", "pitch", "yaw"), [*pose[:3], *angles], strict=True)) | result.values
    unobservable = set().union(*result.unobservable)
    rows = [
        (
            name,
            f"{values[name]: .6f}",
            "unobservable" if name in unobservable else "given" if sigma is None else f"{sigma:.2g}",
        )
        for name, sigma in result.sigmas.items()
    ]
    lines = [
        "T_base_sensor (x y z qx qy qz qw): " + " ".join(f"{value:.6f}" for value in pose),
        format_table([("", " value", "sigma"), *rows]),
        f"{result.intervals} intervals, {result.outliers} of them outliers; "
        f"each fits to {result.translation_noise:.2g} m and {result.rotation_noise:.2g} rad.",
    ]
    if unobservable:
        lines.append(
            f"This motion does not reveal: {'; '.join(map(_as_sum, result.unobservable))}. Measure that by other "
            "means, or record a run that changes speed and turns both ways, about more than one axis if it can."
        )
    if unobservable & {"roll", "pitch", "yaw"}:
        lines.append("With a rotation unknown, the mount's other values hold only for the guess that was made for it.")
    return "\n".join(lines)


def _as_sum(direction: dict[str, float]) -> str:
    if len(direction) == 1:
        return next(iter(direction))
    return " ".join(f"{weight:+g} {name}" for name, weight in direction.items())
