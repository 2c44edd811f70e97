"""For programs that drive the nodes: a node of their own that is spun while they wait, and the nodes as processes."""

import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from lsq_ros.config.files import yaml_scalar
from lsq_ros.config.settings import Value

_TIMEOUT_SECONDS = 120.0  # Generous, because a node may be compiling on a busy machine.
_EXIT_SECONDS = 60.0  # For a node to write its store after SIGINT.


class NodeProcess(subprocess.Popen[bytes]):
    """The "frontend", the "backend" or, as "slam", both in a process. `wrapper` is a command to run it under."""

    def __init__(
        self,
        kind: str,
        parameters: Mapping[str, Value],
        namespace: str = "",
        output: IO[Any] | None = None,
        wrapper: Sequence[str] = (),
    ) -> None:
        command = [*wrapper, sys.executable, "-m", f"lsq_ros.nodes.{kind}", "--ros-args", "-r", f"__ns:=/{namespace}"]
        command += [word for key, value in parameters.items() for word in ("-p", f"{key}:={yaml_scalar(value)}")]
        super().__init__(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def stop(self) -> int:
        """Interrupts it as Ctrl-C does, and returns its exit code."""
        self.send_signal(signal.SIGINT)
        try:
            return self.wait(_EXIT_SECONDS)
        finally:
            self.kill()

    def __exit__(self, *_: object) -> None:
        self.stop()


class Peer:
    """Its callbacks run only inside `wait`, `wait_for` and `call`."""

    def __init__(self, name: str, arguments: Sequence[str] = ()) -> None:
        self._context = rclpy.Context()
        rclpy.init(args=list(arguments), context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node(name, context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._clients: dict[str, Any] = {}
        # Waiting for a process that has ended is an error.
        self.watched: list[NodeProcess] = []

    def __enter__(self) -> "Peer":
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self._context)

    def collect(self, kind: type, topic: str, qos: Any = 1000) -> list[Any]:
        """A list that fills with the topic's messages."""
        messages: list[Any] = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self._executor.spin_once(timeout_sec=0.0)
        while (left := deadline - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=min(left, 0.1))

    def wait_for(self, condition: Callable[[], Any], what: str, seconds: float = _TIMEOUT_SECONDS) -> Any:
        """The condition's first true value. `TimeoutError` if there is none in time."""
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            if ended := [process for process in self.watched if process.poll() is not None]:
                raise ChildProcessError(f"A node ended with exit code {ended[0].returncode} before {what}.")
            if time.monotonic() > deadline:
                raise TimeoutError(f"Waited {seconds:g} s in vain for {what}.")
            self._executor.spin_once(timeout_sec=0.05)
        return value

    def client(self, kind: Any, service: str, seconds: float = _TIMEOUT_SECONDS) -> Any:
        """A client of the service, once that is there."""
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
        self.wait_for(self._clients[service].service_is_ready, f"the service {service}", seconds)
        return self._clients[service]

    def call(self, kind: Any, service: str, /, **fields: Any) -> Any:
        """The service's reply to a request with these fields."""
        future = self.client(kind, service).call_async(kind.Request(**fields))
        self.wait_for(future.done, f"the reply of {service}")
        return future.result()
