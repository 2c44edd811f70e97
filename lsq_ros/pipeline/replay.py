"""SLAM on a recording, with the nodes' own front-end and back-end."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from lsq_ros.config import Config
from lsq_ros.evaluation.metrics import Truth
from lsq_ros.evaluation.run import Run
from lsq_ros.io.sources import Source
from lsq_ros.pipeline.outputs import check_writable, conclude, write_outputs
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.slam.scans import DroppedScan, ReadyScan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError
from lsq_ros.support.memory import release_freed_memory

_log = logging.getLogger(__name__)


def replay(
    source: Source,
    config: Config,
    out_dir: str | Path,
    truth: Truth | None = None,
    progress: Callable[[], None] | None = None,
    map_file: str | Path | None = None,
    T_map_start: Floats | None = None,
) -> Run:
    """Maps a recording, and writes trajectories, graph, map, summary and report into `out_dir`.

    With `map_file` that map is continued, or only localised in if `backend.mode` says so; the file is never changed.
    `T_map_start` is a guess of the first pose in it. `progress` is called after each scan. Ctrl-C ends the input early:
    what is done is written, and the summary says `interrupted`.
    """
    out_dir = Path(out_dir).expanduser()
    check_writable(out_dir)
    started = time.perf_counter()
    with closing(Pipeline(config, map_file, T_map_start)) as pipeline, _stop_requests() as stop:
        complete = _feed(source, pipeline, progress, stop)
        pipeline.frontend.free_local_map()
        pipeline.finish()
        release_freed_memory()
        if not pipeline.accepted:
            if stop.is_set():
                raise KeyboardInterrupt
            raise InputError(f"No scan of {source.name} could be used. {pipeline.commonest_reason}")
        run = conclude(source, pipeline, truth, seconds=time.perf_counter() - started, interrupted=not complete)
        write_outputs(run, pipeline.backend, out_dir)
    return run


def _feed(source: Source, pipeline: Pipeline, progress: Callable[[], None] | None, stop: threading.Event) -> bool:
    """Passes the source's events to the pipeline. Returns False if it was interrupted."""
    try:
        for event in source.measurements():
            pipeline.add(event)
            if progress and isinstance(event, ReadyScan | DroppedScan):
                progress()
            if stop.is_set():
                _log.warning("Interrupted after %d scans; writing what is done.", len(pipeline.frames))
                return False
    except InputError as error:
        if not pipeline.accepted:
            raise
        _log.warning("%s The %d scans before that are kept.", error, len(pipeline.frames))
    return True


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turns the first Ctrl-C or SIGTERM into an event, so that no update is left half done. A second acts as usual."""
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous_handlers = {
        number: handler for number in numbers if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN)
    }

    def restore() -> None:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)

    def request(*_: object) -> None:
        stop.set()
        restore()

    for number in previous_handlers:
        signal.signal(number, request)
    try:
        yield stop
    finally:
        restore()
