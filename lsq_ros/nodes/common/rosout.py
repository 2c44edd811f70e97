"""The package's log, sent to rosout under the name of the node that wrote it."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rclpy.logging import get_logger

_WARNING_PAUSE_SECONDS = 2.0  # A fault that recurs with every scan must not flood the log.

# A node sets this when it is made, and its threads inherit it.
NODE_LOGGER: ContextVar[Any] = ContextVar("node_logger", default=None)
_MUTED: ContextVar[bool] = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Drops what this thread logs of SLAM, for work on made-up input."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


class RosLog(logging.Handler):
    """Warnings are throttled for each node and line of code."""

    def __init__(self) -> None:
        super().__init__()
        self._quiet_until: dict[tuple[str, str, int], float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if _MUTED.get() and record.name.startswith("lsq_ros.slam"):
            return
        logger = NODE_LOGGER.get() or get_logger("lsq_ros")
        place = (logger.name, record.pathname, record.lineno)
        now = time.monotonic()
        if record.levelno < logging.WARNING:
            logger.info(self.format(record))
        elif now >= self._quiet_until.get(place, 0.0):
            self._quiet_until[place] = now + _WARNING_PAUSE_SECONDS
            if record.levelno == logging.WARNING:
                logger.warning(self.format(record))
            else:
                logger.error(self.format(record))
