"""`lsq warmup`."""

import compileall
import time
from pathlib import Path
from typing import Annotated

import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, SetOption, configure, print_result, progress_bar
from lsq_ros.pipeline.warmup import PARTS, warm_up
from lsq_ros.support.errors import InputError


def warmup(
    parts: Annotated[list[str] | None, typer.Argument(metavar="[PART]...", help=f"Only: {', '.join(PARTS)}.")] = None,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compile all numba functions now and cache them, so that no later command or node waits for that."""
    configure(config_file, overrides)
    if unknown := [part for part in parts or () if part not in PARTS]:
        raise InputError(f"There is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}, or give none for all.")
    seconds = {}
    compileall.compile_dir(Path(__file__).parents[1], quiet=2)  # Python's own bytecode, for a read-only install.
    with progress_bar("Warming up", len(parts or PARTS)) as advance:
        for part in parts or PARTS:
            started = time.perf_counter()
            warm_up([part])
            seconds[part] = time.perf_counter() - started
            advance()
    total = sum(seconds.values())
    print_result({"seconds": total, "parts": seconds}, as_json, f"Ready after {total:.0f} s.")
