"""`lsq sweep`."""

import logging
import shutil
import tempfile
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from lsq_ros.cli.common import (
    ConfigOption,
    JsonOption,
    PresetOption,
    SetOption,
    configure,
    format_table,
    print_result,
    progress_bar,
)
from lsq_ros.config import save_config
from lsq_ros.config.files import yaml_scalar
from lsq_ros.evaluation.metrics import headline
from lsq_ros.evaluation.sharpness import Sharpness
from lsq_ros.evaluation.sweep import Trial, ranked, read_grid, run_trials
from lsq_ros.io.sources import Source, open_source
from lsq_ros.io.sources.bag import BagSource
from lsq_ros.io.sources.truth import find_truth
from lsq_ros.io.trajectories import read_trajectory
from lsq_ros.pipeline.outputs import check_writable
from lsq_ros.support.atomic import replace_atomically
from lsq_ros.support.errors import InputError
from lsq_ros.support.threads import thread_count

log = logging.getLogger(__name__)


def sweep(
    recording: Annotated[Path, typer.Argument(metavar="INPUT", help="Anything that `lsq replay` reads.")],
    more: Annotated[list[str] | None, typer.Argument(metavar="[KEY=A,B,C]...", help="As --grid.")] = None,
    grid: Annotated[list[str] | None, typer.Option(metavar="KEY=A,B,C", help="Values to try; repeatable.")] = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")] = Path(
        "lsq-sweep"
    ),
    truth: Annotated[str | None, typer.Option(help="As for replay. Without one, the sharpest map wins.")] = None,
    topic: Annotated[str | None, typer.Option(help="The topic of the scans, if there are several.")] = None,
    jobs: Annotated[int, typer.Option("--jobs", "-j", min=0, help="Replays at once; 0 is one a core.")] = 0,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    preset: PresetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Replay with every combination of some settings, and rank by error and then time.

    Writes the winner as best.yaml, a ROS parameter file, beside the results of its replay.
    """
    points = read_grid([*(grid or []), *(more or [])])
    overrides = [*(overrides or []), *([f"input.topic={topic}"] if topic else [])]
    source = open_source(recording, configure(config_file, overrides, preset))
    base = configure(config_file, overrides, preset, source.sensor)
    configs = [base.with_values(values) for values in points]
    check_writable(output)
    score = _scorer(source, truth)
    jobs = min(jobs or thread_count(), len(points))
    given = {"truth": truth, "preset": preset}
    if "threads" not in points[0]:
        given["set"] = f"threads={max(thread_count() // jobs, 1)}"
    arguments = [*(f"--{name}={value}" for name, value in given.items() if value), "--", str(recording)]

    with tempfile.TemporaryDirectory(prefix="lsq-sweep-") as scratch:
        trials = [Trial(values, configs[number], Path(scratch, str(number))) for number, values in enumerate(points)]
        done = []
        with progress_bar("Sweeping", len(trials)) as advance, suppress(KeyboardInterrupt):
            with closing(run_trials(trials, arguments, jobs, score)) as results:
                for trial in results:
                    done.append(trial)
                    advance()
        done = ranked(done)
        if done:
            _keep(done[0], source, output)
            _print_ranking(done, "error" if truth else "cells", output, as_json)
    if len(done) < len(trials):
        raise KeyboardInterrupt


def _scorer(source: Source, truth: str | None) -> Callable[[Trial], float]:
    if truth is None:
        log.info("With no --truth, runs are ranked by the cells that the same scans fill: fewer is a sharper map.")
        sharpness = Sharpness(source)
        return lambda trial: sharpness.cells(read_trajectory(trial.folder / "trajectory.tum"))
    find_truth(truth, source)  # A bad one is refused now, and not after every replay.

    def error(trial: Trial) -> float:
        if not trial.summary["errors"]:
            raise InputError("The truth does not cover the run. `lsq replay --truth` says why.")
        return headline(trial.summary["errors"])

    return error


def _keep(best: Trial, source: Source, output: Path) -> None:
    if best.failure:
        raise InputError(f"No replay gave a result. {best.failure}")
    config = best.config
    if isinstance(source, BagSource):  # A node cannot look through a bag for its topics and frames.
        config = config.model_copy(update={"input": BagSource(source.bag, config.input).survey.config})
    save_config(config, output / "best.yaml", "The best settings that lsq sweep found.")
    for result in best.folder.iterdir():
        with replace_atomically(output / result.name) as draft:
            shutil.copyfile(result, draft)


def _print_ranking(trials: list[Trial], measure: str, output: Path, as_json: bool) -> None:
    figures = ("seconds", "frontend_ms", "loops", "lost")
    runs: list[dict[str, Any]] = [
        {"values": trial.values, measure: trial.error}
        | {name: trial.summary.get(name) for name in figures}
        | {"failure": trial.failure or None}
        for trial in trials
    ]
    rows = [["", *trials[0].values, "error (m)" if measure == "error" else measure, *figures, ""]]
    for place, (trial, run) in enumerate(zip(trials, runs, strict=True), 1):
        numbers = [f"{run[name]:.4g}" if isinstance(run[name], float) else run[name] for name in (measure, *figures)]
        rows.append([str(place), *map(yaml_scalar, trial.values.values()), *numbers, trial.failure])
    best = output / "best.yaml"
    text = f"{format_table(rows)}\n\nThe best is in {best}, for params_file:= or --config. See {output / 'report.html'}"
    print_result({"best": trials[0].values, "file": best, "runs": runs}, as_json, text)
