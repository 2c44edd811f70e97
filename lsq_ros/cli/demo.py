"""`lsq demo`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, PresetOption, SetOption, configure, print_result, progress_bar
from lsq_ros.cli.replay import describe_run
from lsq_ros.evaluation.simulator import Gnss, Reflectors, TagCamera, demo_drive, marked_corridor
from lsq_ros.io.trajectories import write_tum
from lsq_ros.pipeline.replay import replay
from lsq_ros.support.errors import InputError


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")] = Path(
        "lsq-demo"
    ),
    sensor: Annotated[str, typer.Option(help="lidar3d in a town, laser2d in offices, or depth in a room.")] = "lidar3d",
    landmarks: Annotated[
        bool, typer.Option("--landmarks", help="Drive down a bare corridor, where only landmarks correct the wheels.")
    ] = False,
    tags: Annotated[bool, typer.Option("--tags", help="A bare corridor with fiducial tags, and no wheels.")] = False,
    reflectors: Annotated[
        bool, typer.Option("--reflectors", help="A bare corridor with reflective tape, a 2D laser, and no wheels.")
    ] = False,
    gnss: Annotated[bool, typer.Option("--gnss", help="Add a GNSS receiver, some of whose fixes jump.")] = False,
    ros: Annotated[
        bool, typer.Option("--ros", help="Run both ROS 2 nodes, and fetch a covariance from the service.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Another place, and other noise.")] = 0,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    preset: PresetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate a drive with a loop, and map it. Writes what `lsq replay` writes, and truth.tum."""
    if landmarks + tags + reflectors > 1:
        raise InputError("Choose one of --landmarks, --tags and --reflectors.")
    simulation = demo_drive(sensor, landmarks, seed)
    if tags:
        simulation = marked_corridor(TagCamera(), sensor, seed)
    if reflectors:
        simulation = marked_corridor(Reflectors(), "laser2d", seed)
        overrides = [f"input.reflector_intensity={Reflectors.intensity / 2}", *(overrides or ())]
    if gnss:
        simulation = replace(simulation, gnss=Gnss(outliers=0.05))
    config = configure(config_file, overrides, preset, simulation.sensor)
    if ros:
        try:
            from lsq_ros.nodes.tools.demo import run_demo
        except ImportError as error:
            raise InputError(
                f"--ros needs ROS 2 and our messages ({error}). Source both, or use `scripts/run demo --ros`."
            ) from None
        with progress_bar("Driving", simulation.count) as advance:
            result = run_demo(simulation, config, output, advance)
        print_result(result, as_json)
        return
    with progress_bar("Driving", simulation.count) as advance:
        run = replay(simulation, config, output, simulation.truth, advance)
    write_tum(simulation.truth, output / "truth.tum")
    print_result(run.summary, as_json, describe_run(run.summary, output))
    if run.summary["interrupted"]:
        raise KeyboardInterrupt
