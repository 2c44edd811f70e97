"""The base of both nodes: a lifecycle node with the schema's parameters and diagnostics."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from typing import Any, ClassVar, TypeVar

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.parameter import Parameter
from rclpy.publisher import Publisher
from rclpy.timer import Timer

from lsq_ros.config import Config
from lsq_ros.nodes.common.bond import HEARTBEAT_SECONDS, bond_sender
from lsq_ros.nodes.common.parameters import Parameters, matching, retyped
from lsq_ros.nodes.common.rosout import NODE_LOGGER
from lsq_ros.nodes.common.worker import Worker
from lsq_ros.pipeline.readiness import ensure_compiled
from lsq_ros.support.errors import InputError
from lsq_ros.support.threads import limit_threads

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_DIAGNOSTICS_SECONDS = 1.0  # The period that diagnostic_aggregator expects.


class ManagedNode(LifecycleNode):
    """A lifecycle node that cleans up after itself.

    Whatever `configure` creates through the helpers here, or pushes on `scope`, is destroyed on cleanup. The same holds
    for `activate` and deactivation.
    """

    name: ClassVar[str]
    gives_way: ClassVar[bool] = False  # Whether its callbacks wait for a scan of a front-end in the same process.
    # Keys or whole sections. Live settings act at once; wiring settings are read when the node is configured.
    live_settings: ClassVar[tuple[str, ...]]
    wiring_settings: ClassVar[tuple[str, ...]]

    def __init__(self) -> None:
        super().__init__(self.name)
        NODE_LOGGER.set(self.get_logger())
        # Timers must run even if use_sim_time is on with no /clock.
        self.steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._scopes: list[ExitStack] = []
        self._compiled = False
        self._service_group = ReentrantCallbackGroup()
        keys = matching(("threads", "ros.autostart", "ros.single_process", *self.live_settings, *self.wiring_settings))
        self._settings = Parameters(self, keys, self.check_change)
        self._send_bond = None if self.config.ros.autostart else bond_sender(self)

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
        """The current parameters. Each change makes a new object."""
        return self._settings.config

    @property
    def robot_name(self) -> str:
        return self.config.ros.robot or str(self.get_namespace()).strip("/")

    @property
    def is_active(self) -> bool:
        return len(self._scopes) == 2

    @property
    def scope(self) -> ExitStack:
        """The clean-up actions that run when the node leaves its present lifecycle state."""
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
                if hasattr(response, "message"):
                    response.message = str(error)
                if hasattr(response, "status"):
                    response.status = response.STATUS_UNAVAILABLE
            return response

        service = self.create_service(kind, name, callback, callback_group=self._service_group)
        self.scope.callback(self.destroy_service, service)

    def every(self, seconds: float, callback: Callable[[], None]) -> Timer:
        """A timer on the steady clock."""
        timer = self.create_timer(seconds, callback, clock=self.steady_clock)
        self.scope.callback(self.destroy_timer, timer)
        return timer

    def compile(self, part: str) -> None:
        """Compiles the numba functions of a part of the package unless they are cached, so that no input waits."""
        if self._compiled:
            return
        started = time.monotonic()
        ensure_compiled(part)
        self._compiled = True
        log.info("The compiled functions are ready after %.1f s.", time.monotonic() - started)

    def on_configure(self, state: object) -> TransitionCallbackReturn:
        return self._enter(self.configure)

    def on_activate(self, state: object) -> TransitionCallbackReturn:
        def activate() -> None:
            self.activate()
            diagnostics = self.publisher(DiagnosticArray, "/diagnostics", 10)
            self.every(_DIAGNOSTICS_SECONDS, lambda: diagnostics.publish(self._diagnostics()))
            if self._send_bond:
                self.scope.callback(self._send_bond, False)
                self.every(HEARTBEAT_SECONDS, partial(self._send_bond, True))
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

    def set_parameters_atomically(self, parameter_list: list[Parameter]) -> SetParametersResult:
        """The parameter services call this. rclpy checks types before any callback, and Humble has no earlier hook."""
        return super().set_parameters_atomically([retyped(each) for each in parameter_list])

    def check_change(self, config: Config, changed: set[str]) -> None:
        """Refuses new settings with `InputError`, before they are taken."""
        if self._scopes and (wiring := changed & matching(self.wiring_settings) - matching(self.live_settings)):
            raise InputError(f"{min(wiring)} is read when the node is configured. Deactivate and clean it up first.")
        if "ros.single_process" in changed:
            raise InputError("ros.single_process is read by the launch file. Launch again to change it.")
        if "threads" in changed:
            limit_threads(config.threads)

    def _diagnostics(self) -> DiagnosticArray:
        status = self.diagnose()
        status.name = self.get_fully_qualified_name()
        status.hardware_id = status.name
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        return message
