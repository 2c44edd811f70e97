"""What all commands share: options, errors, logging, results and the progress bar.

Results go to stdout; everything else goes to stderr, so that `--json` prints one object alone.
"""

import json
import logging
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from lsq_ros.config import Config, load_config
from lsq_ros.support.errors import InputError
from lsq_ros.support.threads import limit_threads

log = logging.getLogger(__name__)

ConfigOption = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="A YAML or ROS parameter file.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting; repeatable.")
]
PresetOption = Annotated[
    str | None,
    typer.Option("--preset", metavar="NAME", help="lidar3d, laser2d or depth, and/or embedded, with a comma."),
]
TopicOption = Annotated[
    list[str] | None, typer.Option(help="The topic of the scans. Repeat it for several lasers or lidars.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


def topic_settings(topics: list[str] | str | None) -> dict[str, str]:
    """The settings that `--topic` stands for. Each value may itself be a list with commas."""
    names = ([topics] if isinstance(topics, str) else topics) or []
    first, _, others = ",".join(names).partition(",")
    return {key: value.strip() for key, value in (("input.topic", first), ("input.extra_topics", others)) if value}


def configure(
    file: Path | None, overrides: Sequence[str] | None, preset: str | None = None, sensor: str | None = None
) -> Config:
    """Loads the configuration that the shared options describe, and applies its thread limit."""
    config = load_config(file, overrides or (), preset, sensor)
    limit_threads(config.threads)
    return config


def print_result(result: Mapping[str, Any], as_json: bool, text: str | None = None) -> None:
    """Prints `result` as JSON, or else `text`, or else one `key  value` line for each entry."""
    if as_json:
        print(json.dumps(jsonable(result), allow_nan=False))
    else:
        print(format_table(list(_rows(jsonable(result)))) if text is None else text)


def jsonable(value: Any) -> Any:
    """The same in JSON's own types: arrays become lists, paths text, and NaN or infinity null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def format_table(rows: Sequence[Sequence[Any]]) -> str:
    """Rows of equal length as aligned columns."""
    cells = [
        [f"{cell:.6g}" if isinstance(cell, float) else "-" if cell is None else str(cell) for cell in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _rows(result: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in result.items():
        if isinstance(value, Mapping):
            yield from _rows(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


@contextmanager
def progress_bar(description: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step. Without a terminal, one line is left at the end."""
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task(description, total=total)
        yield lambda: bar.advance(task)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wraps a command so that notes reach stderr, and bad input ends in one message and exit code 2."""

    @wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        logger = logging.getLogger("lsq_ros")
        handler = _StderrHandler()
        level = logger.level
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        try:
            command(*arguments, **{name: _expand_home(value) for name, value in options.items()})
        except BrokenPipeError:
            raise  # The reader left, as `head` does; typer ends quietly.
        except (InputError, OSError) as error:
            print(f"error: {_describe(error)}", file=sys.stderr)
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            raise typer.Exit(130) from None
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)

    return run


def _expand_home(value: Any) -> Any:
    """A shell leaves the ~ in `--output=~/run` as it is."""
    return Path(os.path.expanduser(value)) if isinstance(value, Path) else value


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror}. Check the path, its permissions and the free space."
    return str(error)


class _StderrHandler(logging.Handler):
    """Looks stderr up for each record, because a progress bar replaces it to keep its own line."""

    _last = ""

    def emit(self, record: logging.LogRecord) -> None:
        label = "note" if record.levelno < logging.WARNING else record.levelname.lower()
        text = f"{label}: {self.format(record)}"
        if text != self._last:  # Scoring two trajectories against one truth says the same twice.
            print(text, file=sys.stderr)
        self._last = text
