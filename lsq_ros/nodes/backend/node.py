"""The node `lsq_backend`: keyframes, constraints and observations in; map → odom, maps and covariances out."""

import logging
import time
from functools import partial
from pathlib import Path

from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.srv import GetMap
from std_srvs.srv import Trigger

from lsq_ros.config import Config
from lsq_ros.io.known_landmarks import read_known_landmarks
from lsq_ros.io.static_maps import is_static_map, load_map
from lsq_ros.nodes.backend.gnss import DatumPublisher
from lsq_ros.nodes.backend.map_folder import LOADABLE, map_file
from lsq_ros.nodes.backend.map_outputs import MapOutputs
from lsq_ros.nodes.backend.map_services import MapServices
from lsq_ros.nodes.backend.queries import Queries
from lsq_ros.nodes.backend.receiver import Receiver
from lsq_ros.nodes.backend.robots import Robots
from lsq_ros.nodes.backend.start_poses import LastPoses, given_start_pose
from lsq_ros.nodes.common.allocator import release_unused_memory
from lsq_ros.nodes.common.health import Health
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.process import run
from lsq_ros.nodes.common.worker import PausableWorker
from lsq_ros.nodes.delivery.handover import Handover
from lsq_ros.slam.backend import Backend
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_LOOP_SEARCHES_PER_STEP = 2  # Between two steps, new keyframes are stored and requests are served.
_RELEASE_SECONDS = 1.0  # How often freed memory goes back to the system, which takes under a millisecond.


class BackendNode(ManagedNode):
    """One worker thread owns the `Backend`. A second answers queries from a snapshot, and the executor sends tf."""

    name = "lsq_backend"
    gives_way = True
    live_settings = (
        *("backend", "loop", "map", "solver"),
        *("ros.publish_map_tf", "ros.transform_rate", "ros.transform_tolerance"),
        *("ros.map_period", "ros.map_margin", "ros.always_publish_map", "ros.max_message_megabytes"),
    )
    wiring_settings = (
        *("ros.robot", "ros.map_frame", "ros.earth_frame", "ros.map_folder", "ros.store", "ros.start_pose"),
        *("input.gnss_topic", "input.use_gnss", "input.gnss_sigma"),
    )

    def __init__(self, handover: Handover | None = None) -> None:
        """`handover` is shared with a front-end in the same process."""
        super().__init__()
        self._handover = handover or Handover()
        self._handover.backend_topic = self.resolve_topic_name("~/keyframes")

    def configure(self) -> None:
        config = self.config
        self._applied = config
        store = map_file(config.ros.map_folder, config.ros.store, LOADABLE) if config.ros.store else None
        static = store if store and is_static_map(store) else None
        backend = self.scope.enter_context(Backend(config, None if static else store))
        if static:
            load_map(backend, static, Path(config.ros.map_folder).expanduser())
        self._backend = backend
        if config.backend.known_landmarks:
            backend.add_known_landmarks(read_known_landmarks(self._survey_file(config)))
        self.compile("backend")
        self._health = Health()
        self._rejection = ""
        self._backlog_at_step = 0
        self._statistics = backend.statistics()
        self._worker = PausableWorker("backend", self._step)
        self._robots = Robots(self, self._worker.wake)
        self._receiver = Receiver(self, backend, self._robots, self._health, self._handover)
        self._queries = Queries(self, backend, self._robots)
        self._outputs = MapOutputs(self, backend, self._robots)
        self._datum = DatumPublisher(self)
        self._last_poses = LastPoses(backend)
        self._set_start_poses()
        size = (
            f"{len(backend.static_map.points)} points"
            if backend.static_map
            else f"{self._statistics.keyframes} keyframes"
        )
        log.info("The map has %s, and is %s.", size, f"in {store}" if store else "temporary")

    def activate(self) -> None:
        self._robots.subscribe()
        self._queries.start()
        self.scope.callback(self._save_last_poses, at_once=True)
        self.scope.callback(self._drain)
        self.scope.enter_context(self._worker)
        self._receiver.subscribe(self._worker.wake)
        self.every(_RELEASE_SECONDS, release_unused_memory)
        MapServices(self, self._backend, self._worker, self._refresh)
        self.serve(GetMap, "~/dynamic_map", self._worker, self._dynamic_map)
        self.serve(Trigger, "~/pause", self._worker, partial(self._set_paused, True))
        self.serve(Trigger, "~/resume", self._worker, partial(self._set_paused, False))

    def diagnose(self) -> DiagnosticStatus:
        statistics = self._statistics
        receiver = self._receiver
        values = {name: value for name, value in vars(statistics).items() if isinstance(value, int | float)}
        values |= {"dropped": receiver.dropped, "refused": receiver.refused, "lost": receiver.lost}
        values["backlog"] = max(receiver.backlog, self._backlog_at_step) + statistics.unsearched
        error = statistics.store_error or (f"{receiver.lost} messages were lost for good." if receiver.lost else "")
        unlocated = [name for name, robot in self._robots.by_name.items() if robot.tracking and not robot.located]
        unlocated += statistics.lost
        warning = (
            f"Not located in the map yet: {', '.join(name or 'the robot' for name in unlocated)}." if unlocated else ""
        )
        if statistics.ambiguous:
            warning += " The place is ambiguous: drive on, or give an initial pose."
        state = "paused" if receiver.paused else self.config.backend.mode
        return self._health.status(error, warning, state, values | {"last_rejected_loop": self._rejection})

    def check_change(self, config: Config, changed: set[str]) -> None:
        super().check_change(config, changed)
        if self._scopes and "backend.known_landmarks" in changed:
            raise InputError("backend.known_landmarks is read when the node is configured. Clean the node up first.")
        if "backend.mode" in changed and self.is_active:  # Try it now: a read-only store refuses mapping.
            self._worker.call(lambda: self._backend.reconfigure(config)).result()

    def _survey_file(self, config: Config) -> Path:
        """A relative name is in the map folder, because a launched node's working folder is arbitrary."""
        return Path(config.ros.map_folder).expanduser() / Path(config.backend.known_landmarks).expanduser()

    def _set_start_poses(self) -> None:
        ros = self.config.ros
        if (T_map_base := given_start_pose(ros)) is not None:
            self._backend.set_initial_pose(self.robot_name, T_map_base)
        elif ros.start_pose.strip().lower() == "last" and self.config.backend.mode == "localization":
            for robot, pose in self._last_poses.load(self.robot_name).items():
                try:
                    self._backend.set_initial_pose(robot, pose, tentative=True)
                except InputError as error:
                    log.warning("The last stored pose is not used: %s", error)

    def _save_last_poses(self, at_once: bool = False) -> None:
        if self._applied.backend.mode == "localization":
            poses = self._robots.poses()
            self._last_poses.save({name: poses[name] for name in poses if name not in self._statistics.lost}, at_once)

    def _dynamic_map(self, request: GetMap.Request, response: GetMap.Response) -> None:
        response.map = self._outputs.grid()

    def _set_paused(self, paused: bool, request: Trigger.Request, response: Trigger.Response) -> None:
        self._receiver.paused = paused
        response.success = True
        response.message = "Paused: scans do not change the map." if paused else "Resumed."
        log.info("%s", response.message)

    def _step(self) -> None:
        backend = self._backend
        started = time.monotonic()
        if (config := self.config) is not self._applied:
            self._applied = config
            backend.reconfigure(config)
        self._backlog_at_step = self._receiver.backlog
        self._robots.apply(backend)
        keyframes = self._receiver.apply()
        self._robots.apply_gnss(backend)
        update = backend.update(_LOOP_SEARCHES_PER_STEP)
        for closure in update.loops:
            log.info("Closed a loop between the keyframes %d and %d.", closure.source, closure.target)
        self._rejection = update.rejections[-1].reason if update.rejections else self._rejection
        self._refresh()
        for _ in range(keyframes):
            self._health.count(time.monotonic() - started)
        self._receiver.answer_offers()
        self._receiver.acknowledge_handed_over()
        self._outputs.publish()
        self._save_last_poses()
        if self._receiver.backlog or self._statistics.unsearched:
            self._worker.wake()

    def _refresh(self, at_once: bool = False) -> None:
        """Lets the other threads see the graph as it is now."""
        self._queries.refresh(at_once)
        self._robots.locate(self._backend)
        self._datum.publish(self._backend.datum)
        self._statistics = self._backend.statistics()

    def _drain(self) -> None:
        while self._receiver.apply():
            self._backend.update(0)
        self._receiver.acknowledge_handed_over()


def main() -> int:
    return run(BackendNode)
