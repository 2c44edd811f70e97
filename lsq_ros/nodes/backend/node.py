"""The node `lsq_backend`: keyframes, constraints and observations in; map → odom, maps and covariances out."""

import logging
import time

from diagnostic_msgs.msg import DiagnosticStatus

from lsq_ros.config import Config
from lsq_ros.nodes.backend.map_folder import map_file
from lsq_ros.nodes.backend.map_outputs import MapOutputs
from lsq_ros.nodes.backend.map_services import MapServices
from lsq_ros.nodes.backend.queries import Queries
from lsq_ros.nodes.backend.receiver import Receiver
from lsq_ros.nodes.backend.robots import Robots
from lsq_ros.nodes.common.health import Health
from lsq_ros.nodes.common.managed import ManagedNode, run
from lsq_ros.nodes.common.worker import Worker
from lsq_ros.slam.backend import Backend

log = logging.getLogger(__name__)

_SEARCHES_A_STEP = 2  # For loops; between steps, new keyframes are stored and requests are served.


class BackendNode(ManagedNode):
    """One worker owns the `Backend`. Questions are answered by a second, from a snapshot, and tf by the executor."""

    name = "lsq_backend"
    live_settings = (
        *("backend", "loop", "map", "solver"),
        *("ros.publish_map_tf", "ros.transform_tolerance", "ros.map_period", "ros.max_message_megabytes"),
    )
    wiring_settings = ("ros.robot", "ros.map_frame", "ros.map_folder", "ros.store")

    def configure(self) -> None:
        self._applied = config = self.config
        store = map_file(config.ros.map_folder, config.ros.store) if config.ros.store else None
        self._backend = backend = self.scope.enter_context(Backend(config, store))
        self.compile("backend")
        self._health = Health()
        self._rejection = ""
        self._backlog_at_step = 0
        self._statistics = backend.statistics()
        self._worker = Worker("backend", self._step)
        self._robots = Robots(self, self._worker.wake)
        self._intake = Receiver(self, backend, self._robots, self._health)
        self._queries = Queries(self, backend, self._robots)
        self._outputs = MapOutputs(self, backend, self._robots)
        log.info(
            "The map has %d keyframes, and is %s.", self._statistics.keyframes, f"in {store}" if store else "temporary"
        )

    def activate(self) -> None:
        self._robots.subscribe()
        self._queries.start()
        self.scope.callback(self._drain)
        self.scope.enter_context(self._worker)
        self._intake.subscribe(self._worker.wake)
        MapServices(self, self._backend, self._worker, self._refresh)

    def diagnose(self) -> DiagnosticStatus:
        statistics = self._statistics
        intake = self._intake
        values = {name: value for name, value in vars(statistics).items() if isinstance(value, int | float)}
        values |= {"dropped": intake.dropped, "refused": intake.refused, "lost": intake.lost}
        values["backlog"] = max(intake.backlog, self._backlog_at_step) + statistics.unsearched
        error = statistics.store_error or (f"{intake.lost} messages were lost for good." if intake.lost else "")
        unlocated = [name for name, robot in self._robots.by_name.items() if robot.tracking and not robot.located]
        unlocated += statistics.lost
        warning = (
            f"Not located in the map yet: {', '.join(name or 'the robot' for name in unlocated)}." if unlocated else ""
        )
        return self._health.status(
            error, warning, self.config.backend.mode, values | {"last_rejected_loop": self._rejection}
        )

    def check_change(self, config: Config, changed: set[str]) -> None:
        super().check_change(config, changed)
        if "backend.mode" in changed and self.is_active:  # Only trying tells whether the store can be written.
            self._worker.call(lambda: self._backend.reconfigure(config)).result()

    def _step(self) -> None:
        backend = self._backend
        started = time.monotonic()
        if (config := self.config) is not self._applied:
            self._applied = config
            backend.reconfigure(config)
        self._backlog_at_step = self._intake.backlog
        self._robots.apply(backend)
        keyframes = self._intake.apply()
        update = backend.update(_SEARCHES_A_STEP)
        for closure in update.loops:
            log.info("Closed a loop between the keyframes %d and %d.", closure.source, closure.target)
        self._rejection = update.rejections[-1].reason if update.rejections else self._rejection
        self._refresh()
        for _ in range(keyframes):
            self._health.count(time.monotonic() - started)
        self._intake.answer_offers()
        self._outputs.publish()
        if self._intake.backlog or self._statistics.unsearched:
            self._worker.wake()

    def _refresh(self, at_once: bool = False) -> None:
        """Lets the other threads see the graph as it is now."""
        self._queries.refresh(at_once)
        self._robots.locate(self._backend)
        self._statistics = self._backend.statistics()

    def _drain(self) -> None:
        while self._intake.apply():
            self._backend.update(0)


def main() -> int:
    return run(BackendNode)
