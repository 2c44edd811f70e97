"""Says that functions are being compiled, so that a first run does not seem to hang."""

import logging
import sys
import time
from functools import cache

# Seconds between two lines.
_INTERVAL = 3.0

log = logging.getLogger(__name__)
log.setLevel(logging.INFO)  # A warm-up silences the rest of the package.

_count = 0
_last_line = 0.0


def report(function_name: str) -> None:
    """Called when a function is about to be compiled."""
    global _count, _last_line
    _count += 1
    if _count == 1:
        say("Compiling the functions that this needs. They are cached, and `lsq warmup` compiles all in advance.")
    elif time.monotonic() - _last_line >= _INTERVAL:
        say(f"Compiled {_count - 1} so far; now {function_name.removeprefix('lsq_ros.')}.")
    else:
        return
    _last_line = time.monotonic()


@cache
def report_unwritable() -> None:
    """Called when compiled code could not be kept. It speaks once."""
    log.warning("No cache folder is writable, so every start compiles. Set NUMBA_CACHE_DIR, and run `lsq warmup`.")


def say(line: str) -> None:
    """Logs a line, or prints it to stderr in a program that has not set logging up."""
    if log.hasHandlers():
        log.info("%s", line)
    else:
        print(f"lsq_ros: {line}", file=sys.stderr)
