"""Replays one recording with many configurations, in processes of their own, and ranks them."""

import json
import math
import shutil
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from lsq_ros.config import Config
from lsq_ros.config.files import to_yaml
from lsq_ros.config.layers import changes
from lsq_ros.config.schema import find_setting
from lsq_ros.config.settings import Value
from lsq_ros.support.errors import InputError

# A larger grid would take days, and is more likely a mistake.
MAX_TRIALS = 1000
# Runs whose error is within this share of the lowest are tied, and the fastest of them wins.
TIE_RATIO = 0.01


@dataclass(eq=False)
class Trial:
    """One point of the grid. It has an `error` once it has run, or else a `failure`."""

    values: dict[str, Value]
    config: Config
    folder: Path
    summary: dict[str, Any] = field(default_factory=dict)
    error: float = math.inf
    failure: str = ""

    @property
    def seconds(self) -> float:
        """The time of its replay."""
        return float(self.summary.get("seconds", math.inf))


def read_grid(axes: Iterable[str]) -> list[dict[str, Value]]:
    """Every combination of words such as `key=a,b,c`."""
    grid: dict[str, list[Value]] = {}
    for axis in axes:
        key, _, listed = axis.partition("=")
        if not listed.strip():
            raise InputError(f"Cannot read the grid {axis!r}. Write key=a,b,c, as in frontend.kernel_width=1,3,10.")
        setting = find_setting(key.removesuffix(":"))
        words = listed.strip("[] ").split(";" if ";" in listed else ",")
        grid[setting.key] = list(dict.fromkeys([*grid.get(setting.key, []), *map(setting.read, words)]))
    if not grid:
        raise InputError("Say what to try, as in --grid frontend.kernel_width=1,3,10. `lsq config` lists the keys.")
    if (count := math.prod(map(len, grid.values()))) > MAX_TRIALS:
        raise InputError(f"The grid has {count:,} points, and the limit is {MAX_TRIALS:,}. Sweep fewer keys at once.")
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def run_trials(
    trials: Sequence[Trial], arguments: Sequence[str], jobs: int, score: Callable[[Trial], float]
) -> Generator[Trial, None, None]:
    """Runs `lsq replay ARGUMENTS` for each trial, and yields it when it ends. Beaten trials' files are deleted."""
    processes: list[subprocess.Popen[str]] = []
    stopping = threading.Event()

    def run(trial: Trial) -> Trial:
        file = trial.folder.with_suffix(".yaml")
        file.write_text(to_yaml(changes(trial.config)), encoding="utf-8")
        command = [
            sys.executable,
            "-m",
            "lsq_ros.cli",
            "replay",
            f"--config={file}",
            f"--output={trial.folder}",
            "--json",
        ]
        process = subprocess.Popen(
            [*command, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, errors="replace"
        )
        processes.append(process)
        if stopping.is_set():
            process.terminate()
        out, err = process.communicate()
        if process.returncode:
            trial.failure = (err.strip().splitlines() or [f"exit code {process.returncode}"])[-1].removeprefix(
                "error: "
            )
        else:
            trial.summary = json.loads(out)
        return trial

    pool = ThreadPoolExecutor(jobs)
    lowest = math.inf
    try:
        for future in as_completed([pool.submit(run, trial) for trial in trials]):
            trial = future.result()
            try:
                trial.error = math.inf if trial.failure else score(trial)
            except InputError as error:
                trial.failure = str(error)
            lowest = min(lowest, trial.error)
            for beaten in (each for each in trials if lowest * (1 + TIE_RATIO) < each.error < math.inf):
                shutil.rmtree(beaten.folder, ignore_errors=True)
            yield trial
    finally:
        stopping.set()
        pool.shutdown(wait=False, cancel_futures=True)
        for process in processes:
            process.terminate()
        pool.shutdown()


def ranked(trials: Sequence[Trial]) -> list[Trial]:
    """Best first: the fastest of those that tie with the lowest error, then the rest by error."""
    good_enough = min((trial.error for trial in trials), default=0.0) * (1 + TIE_RATIO)
    return sorted(trials, key=lambda trial: (max(trial.error, good_enough), trial.seconds))
