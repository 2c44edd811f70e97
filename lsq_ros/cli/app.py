"""The table of commands. Only the one that runs is imported, so that `lsq --help` is instant."""

import atexit
import gc
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Annotated

import typer

from lsq_ros.support.version import __version__

# The command NAME is the function NAME in lsq_ros/cli/NAME.py.
COMMANDS = {
    "demo": "Simulate a drive with a loop, and map it.",
    "replay": "Run SLAM on a bag, a log or a folder of scans.",
    "inspect": "Say what a bag, graph or map store holds, and what it lacks.",
    "merge": "Merge map stores where they overlap.",
    "edit": "Repair a map by hand, in the browser.",
    "eval": "Score a trajectory against the truth.",
    "sweep": "Replay with a grid of settings, and keep the best.",
    "config": "Print, check or change a configuration.",
    "optimize": "Optimise a graph file.",
    "covariance": "Print covariance blocks of an optimised graph.",
    "calibrate": "Estimate a sensor's mount from two trajectories.",
    "register": "Align two point clouds.",
    "play": "Publish a bag's sensor topics on ROS 2.",
    "warmup": "Compile all the fast code now, so that nothing waits later.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs `lsq` and returns its exit code: 0, 2 for bad input, 130 if interrupted."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_lsq)
    for name, summary in COMMANDS.items():
        if name == arguments[0]:
            app.command(name)(_load(name))
        else:
            app.command(name, short_help=summary)(lambda: None)
    try:
        app(arguments, prog_name="lsq")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _load(name: str) -> Callable[..., None]:
    """Imports a command with garbage collection off: numba's objects live until exit, and scanning them is slow."""
    atexit.register(gc.freeze)
    gc.disable()
    try:
        from lsq_ros.cli.common import guarded

        return guarded(getattr(import_module(f"lsq_ros.cli.{name}"), name))
    finally:
        if not gc.get_freeze_count():  # Once, in a program that runs several commands.
            gc.freeze()
        gc.enable()


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lsq {__version__}")
        raise typer.Exit


def _lsq(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """SLAM and graph optimisation on one least-squares solver. Start with `lsq demo`."""
