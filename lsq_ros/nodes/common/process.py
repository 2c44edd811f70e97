"""Nodes as a process: logging to rosout, spinning, and a clean exit on a signal."""

import gc
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import copy_context
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.lifecycle import TransitionCallbackReturn
from rclpy.signals import SignalHandlerOptions

from lsq_ros.nodes.common.allocator import tune_allocator
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.priority import PRIORITY, collection_put_off
from lsq_ros.nodes.common.rosout import RosLog
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_GIL_SWITCH_SECONDS = 0.001  # How long the worker may keep a callback waiting. Python's default is five times that.
_STOP_CHECK_SECONDS = 0.2  # A stop is noticed between two waits of the executor.
_PATIENCE_SECONDS = 3.0  # A start that has taken longer is compiling, which is not worth waiting for after a signal.


def run(*makers: Callable[[], ManagedNode]) -> int:
    """Runs nodes until SIGINT or SIGTERM, and returns the exit code: 2 if one could not start.

    They start and stop in the order given, so a front-end neither waits for its back-end nor outlives it.
    """
    tune_allocator()
    # rclpy's own handler would end the context before the nodes have sent and stored what they hold.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    logging.getLogger("lsq_ros").addHandler(RosLog())
    logging.getLogger("lsq_ros").setLevel(logging.INFO)
    sys.setswitchinterval(_GIL_SWITCH_SECONDS)
    PRIORITY.lend_main_thread()
    try:
        with ExitStack() as stack:
            stack.callback(rclpy.shutdown)
            process = _Process(stack)
            try:
                if not all(map(process.start, makers)):
                    return 2
                PRIORITY.serve(lambda: not process.is_stopping)
                return 0
            finally:
                process.stop()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 0


class _Process:
    """Each node has an executor in a thread of its own, so that one's transition does not hold up the other."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._spinners: list[_Spinner] = []
        self._impatient_at = float("inf")
        self.is_stopping = False
        signal.signal(signal.SIGINT, self._on_signal)
        signal.signal(signal.SIGTERM, self._on_signal)

    def start(self, make: Callable[[], ManagedNode]) -> bool:
        """Makes a node and spins it. False if it was to start itself, and could not."""
        # A running front-end may hold keyframes for this node, so a short start is completed.
        self._impatient_at = time.monotonic() + (_PATIENCE_SECONDS if self._spinners else 0.0)
        try:
            with collection_put_off():  # Imports make many objects, and no garbage.
                node = make()
            self._stack.callback(node.destroy_node)
            self._stack.callback(node.unwind, 0)
            spinner = _Spinner(node, self._stop_next)
            transitions = (node.trigger_configure, node.trigger_activate) if node.config.ros.autostart else ()
            if not all(transition() == TransitionCallbackReturn.SUCCESS for transition in transitions):
                return False
        finally:
            self._impatient_at = float("inf")
        gc.freeze()  # What is imported stays. Searching it for garbage would hold up a scan by tens of milliseconds.
        self._spinners.append(spinner)
        spinner.start()
        return True

    def stop(self) -> None:
        self._request_stop()
        PRIORITY.serve(lambda: any(spinner.is_alive() for spinner in self._spinners))

    def _on_signal(self, *_: object) -> None:
        self._request_stop()
        if time.monotonic() >= self._impatient_at:
            self._impatient_at = float("inf")
            raise KeyboardInterrupt

    def _request_stop(self) -> None:
        # The main thread may be running a worker, which only the end of its node ends.
        self.is_stopping = True
        self._stop_next()

    def _stop_next(self) -> None:
        if spinner := next((each for each in self._spinners if not each.has_ended), None):
            spinner.stop()


class _YieldingExecutor(SingleThreadedExecutor):
    def wait_for_ready_callbacks(self, *arguments: Any, **options: Any) -> Any:
        PRIORITY.give_way()  # Building the wait set is most of a callback's cost.
        ready = super().wait_for_ready_callbacks(*arguments, **options)
        PRIORITY.give_way()
        return ready


class _Spinner(threading.Thread):
    """Spins a node until it is stopped, and then cleans the node up."""

    def __init__(self, node: ManagedNode, on_end: Callable[[], None]) -> None:
        super().__init__(target=copy_context().run, args=(self._spin,), name=node.name, daemon=True)
        self._node = node
        self._on_end = on_end
        self._executor = _YieldingExecutor() if node.gives_way else SingleThreadedExecutor()
        self._executor.add_node(node)
        self._is_stopping = False
        self.has_ended = False

    def stop(self) -> None:
        self._is_stopping = True

    def _spin(self) -> None:
        try:
            while not self._is_stopping:
                try:
                    self._executor.spin_once(timeout_sec=_STOP_CHECK_SECONDS)
                except Exception:
                    log.exception("A callback failed; carrying on.")
            self._node.unwind(0)
        finally:
            self.has_ended = True
            self._on_end()
