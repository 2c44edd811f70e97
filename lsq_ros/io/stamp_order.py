"""Recognises two runs in one file, by stamps that start over."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lsq_ros.io.text import format_stamp
from lsq_ros.support.arrays import Ints

_log = logging.getLogger(__name__)

# Loggers swap neighbouring rows, but not across this many nanoseconds.
_MAX_SWAP_NS = 10**9
# With a larger share of steps going back, the rows are simply not in order of time.
_MAX_BACKWARD_SHARE = 0.25


def find_restart(stamps: Ints) -> int | None:
    """The first row at which stamps that had been growing go back to near their start, and stay there."""
    backward = np.flatnonzero(np.diff(stamps) < 0) + 1
    if len(backward) > max(1.0, _MAX_BACKWARD_SHARE * len(stamps)):
        return None
    for row in backward[backward > 1].tolist():
        first, peak, now = (int(stamps[index]) for index in (0, row - 1, row))
        stays = row + 1 < len(stamps) and now < stamps[row + 1] <= peak
        if stays and (now <= first or peak - now > max(_MAX_SWAP_NS, (peak - first) / 2)):
            return int(row)
    return None


def warn_of_restart(path: str | Path, stamps: Ints, lines: Sequence[int] | Ints) -> None:
    """Names the line at which a file's stamps start over, if they do."""
    if (row := find_restart(stamps)) is not None:
        _log.warning(
            "%s, line %d: the stamps start over, from %s s back to %s s. If it holds two runs, split it there.",
            *(path, lines[row], format_stamp(stamps[row - 1]), format_stamp(stamps[row])),
        )
