"""What both nodes are: a lifecycle node with the schema's parameters, diagnostics and a clean exit."""

import gc
import logging
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any, ClassVar, TypeVar

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.logging import get_logger
from rclpy.publisher import Publisher
from rclpy.signals import SignalHandlerOptions

from lsq_ros.config import Config
from lsq_ros.nodes.common.parameters import Parameters, matching
from lsq_ros.nodes.common.worker import Worker
from lsq_ros.pipeline.warmup import warm_up
from lsq_ros.support.errors import InputError
from lsq_ros.support.threads import limit_threads

log = logging.getLogger(__name__)

Result = TypeVar("Result")


class ManagedNode(LifecycleNode):
    """What `configure` and `activate` make through these helpers, or put on `scope`, the reverse transition undoes."""

    name: ClassVar[str]
    # Keys or whole sections: those that act at once, and those that are read when the node is configured.
    live_settings: ClassVar[tuple[str, ...]]
    wiring_settings: ClassVar[tuple[str, ...]]

    def __init__(self) -> None:
        super().__init__(self.name)
        self.steady_clock = Clock(clock_type=ClockType.STEADY_TIME)  # Simulated time may never come.
        self._scopes: list[ExitStack] = []
        self._compiled = False
        self._service_group = ReentrantCallbackGroup()
        keys = matching(("threads", "ros.autostart", *self.live_settings, *self.wiring_settings))
        self._settings = Parameters(self, keys, self.check_change)

    def configure(self) -> None:
        """Compiles, and makes everything but the inputs."""
        raise NotImplementedError

    def activate(self) -> None:
        """Starts to take input."""
        raise NotImplementedError

    def diagnose(self) -> DiagnosticStatus:
        """The node's health, asked for once a second."""
        raise NotImplementedError

    @property
    def config(self) -> Config:
        """The parameters as they are now. Another object after each change."""
        return self._settings.config

    @property
    def robot_name(self) -> str:
        return self.config.ros.robot or str(self.get_namespace()).strip("/")

    @property
    def is_active(self) -> bool:
        return len(self._scopes) == 2

    @property
    def scope(self) -> ExitStack:
        """What is undone on leaving the present state."""
        return self._scopes[-1]

    def publisher(self, kind: type, topic: str, qos: Any, scope: ExitStack | None = None) -> Publisher:
        publisher = self.create_publisher(kind, topic, qos)
        (scope or self.scope).callback(self.destroy_publisher, publisher)
        return publisher

    def subscribe(self, kind: type, topic: str, callback: Callable[[Any], None], qos: Any) -> None:
        self.scope.callback(self.destroy_subscription, self.create_subscription(kind, topic, callback, qos))

    def serve(self, kind: type, name: str, worker: Worker, answer: Callable[[Any, Any], None]) -> None:
        """`answer(request, response)` runs in the worker while other callbacks go on. Its error becomes the reply."""

        async def callback(request: Any, response: Any) -> Any:
            try:
                await self._result_of(worker.call(lambda: answer(request, response)))
            except Exception as error:
                log.warning("%s failed: %s", name, error, exc_info=not isinstance(error, InputError))
                response.message = str(error)
                if hasattr(response, "status"):
                    response.status = response.STATUS_UNAVAILABLE
            return response

        service = self.create_service(kind, name, callback, callback_group=self._service_group)
        self.scope.callback(self.destroy_service, service)

    def every(self, seconds: float, callback: Callable[[], None]) -> None:
        self.scope.callback(self.destroy_timer, self.create_timer(seconds, callback, clock=self.steady_clock))

    def compile(self, part: str) -> None:
        """Compiles or loads the kernels of a part of the package, so that no input has to wait for them."""
        if self._compiled:
            return
        log.info("Compiling kernels. The first time this takes a minute or so; `lsq warmup` does it in advance.")
        started = time.monotonic()
        warm_up([part])
        self._compiled = True
        # numba leaves so many objects that each full collection would hold up a scan by tens of milliseconds.
        gc.collect()
        gc.freeze()
        log.info("Kernels are ready after %.1f s.", time.monotonic() - started)

    def on_configure(self, state: object) -> TransitionCallbackReturn:
        return self._enter(self.configure)

    def on_activate(self, state: object) -> TransitionCallbackReturn:
        def activate() -> None:
            self.activate()
            diagnostics = self.publisher(DiagnosticArray, "/diagnostics", 10)
            self.every(1.0, lambda: diagnostics.publish(self._diagnostics()))
            log.info("Active.")

        return self._enter(activate)

    def on_deactivate(self, state: object) -> TransitionCallbackReturn:
        return self.unwind(1)

    def on_cleanup(self, state: object) -> TransitionCallbackReturn:
        return self.unwind(0)

    on_shutdown = on_error = on_cleanup

    def unwind(self, depth: int) -> TransitionCallbackReturn:
        """Undoes all but the first `depth` of configuring and activating."""
        while len(self._scopes) > depth:
            try:
                self._scopes.pop().close()
            except InputError as error:
                log.error("%s", error)
        return TransitionCallbackReturn.SUCCESS

    async def _result_of(self, future: "Future[Result]") -> Result:
        executor = self.executor
        done = rclpy.Future(executor=executor)

        def resume(_: object) -> None:
            done.set_result(None)
            executor.wake()

        future.add_done_callback(resume)
        await done
        return future.result()

    def _enter(self, make: Callable[[], None]) -> TransitionCallbackReturn:
        self._scopes.append(ExitStack())
        try:
            limit_threads(self.config.threads)
            make()
        except Exception as error:  # rclpy would swallow it.
            log.error("%s", error, exc_info=not isinstance(error, InputError | OSError))
            self.unwind(len(self._scopes) - 1)
            return TransitionCallbackReturn.FAILURE
        return TransitionCallbackReturn.SUCCESS

    def check_change(self, config: Config, changed: set[str]) -> None:
        """Refuses new settings with `InputError`, before they are taken."""
        if self._scopes and (wiring := changed & matching(self.wiring_settings) - matching(self.live_settings)):
            raise InputError(f"{min(wiring)} is read when the node is configured. Deactivate and clean it up first.")
        if "threads" in changed:
            limit_threads(config.threads)

    def _diagnostics(self) -> DiagnosticArray:
        status = self.diagnose()
        status.name = status.hardware_id = self.get_fully_qualified_name()
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        return message


class _RosLog(logging.Handler):
    """Sends the package's log to rosout. A line of code that warns is heard at most once in two seconds."""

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
            self._quiet_until[place] = now + 2.0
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
    sys.setswitchinterval(0.001)  # How long the worker may keep a callback waiting for the interpreter.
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
            executor.spin_once(timeout_sec=0.2)
        except Exception:
            log.exception("A callback failed; carrying on.")
    return 0
