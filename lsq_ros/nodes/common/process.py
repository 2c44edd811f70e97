"""A node as a process: logging to rosout, spinning, and a clean exit on a signal."""

import logging
import signal
import sys
import time
from contextlib import ExitStack

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.lifecycle import TransitionCallbackReturn
from rclpy.logging import get_logger
from rclpy.signals import SignalHandlerOptions

from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_WARNING_PAUSE_SECONDS = 2.0  # A fault that recurs with every scan must not flood the log.
_GIL_SWITCH_SECONDS = 0.001  # How long the worker may keep a callback waiting. Python's default is five times that.
_SIGNAL_CHECK_SECONDS = 0.2  # Signals are noticed between two waits of the executor.


class _RosLog(logging.Handler):
    """Sends the package's log to rosout. Warnings are throttled for each line of code."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.logger = get_logger(name)
        self._quiet_until: dict[tuple[str, int], float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        place = (record.pathname, record.lineno)
        now = time.monotonic()
        if record.levelno < logging.WARNING:
            self.logger.info(self.format(record))
        elif now >= self._quiet_until.get(place, 0.0):
            self._quiet_until[place] = now + _WARNING_PAUSE_SECONDS
            if record.levelno == logging.WARNING:
                self.logger.warning(self.format(record))
            else:
                self.logger.error(self.format(record))


def run(kind: type[ManagedNode]) -> int:
    """Runs a node until SIGINT or SIGTERM, and returns the exit code: 2 if it could not start."""
    # rclpy's own handler would end the context before the node has sent and stored what it holds.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    handler = _RosLog(kind.name)
    logging.getLogger("lsq_ros").addHandler(handler)
    logging.getLogger("lsq_ros").setLevel(logging.INFO)
    sys.setswitchinterval(_GIL_SWITCH_SECONDS)
    try:
        with ExitStack() as stack:
            stack.callback(rclpy.shutdown)
            node = kind()
            handler.logger = node.get_logger()
            stack.callback(node.destroy_node)
            stack.callback(node.unwind, 0)
            return _spin(node)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 0


def _spin(node: ManagedNode) -> int:
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    signals: list[int] = []

    def stop(number: int, _: object) -> None:
        signals.append(number)
        if len(signals) == 1 and not spinning:
            raise KeyboardInterrupt  # Compilation is not worth waiting for.

    spinning = False
    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    transitions = (node.trigger_configure, node.trigger_activate) if node.config.ros.autostart else ()
    if not all(transition() == TransitionCallbackReturn.SUCCESS for transition in transitions):
        return 2
    spinning = True
    while not signals:
        try:
            executor.spin_once(timeout_sec=_SIGNAL_CHECK_SECONDS)
        except Exception:
            log.exception("A callback failed; carrying on.")
    return 0
