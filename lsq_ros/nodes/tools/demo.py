"""The demo through both nodes, over DDS on this machine."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState

from lsq_ros.config import Config
from lsq_ros.evaluation.run import ScanRecord
from lsq_ros.evaluation.simulator import Simulation
from lsq_ros.io.messages import pose_of, stamp_of
from lsq_ros.io.messages.observations import matrix_of
from lsq_ros.io.trajectories import write_tum
from lsq_ros.msg import Tracking
from lsq_ros.nodes.delivery.records import STATUSES
from lsq_ros.nodes.tools.domain import private_domain
from lsq_ros.nodes.tools.peer import NodeProcess, Peer
from lsq_ros.nodes.tools.simulator import SimulatedRobot
from lsq_ros.pipeline.outputs import check_writable, conclude, write_outputs
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.srv import GetCovariance, Optimize, SaveMap
from lsq_ros.support.errors import InputError

_MAX_SCANS_AHEAD = 5  # Of the front-end's reports: enough to keep it busy, and far less than its queue.
_STARTUP_SECONDS = 3600.0  # A first start compiles, which is slow on a small computer.


def run_demo(simulation: Simulation, config: Config, output: Path, progress: Callable[[], None]) -> dict[str, Any]:
    """Drives as fast as the front-end follows, asks the back-end for a covariance, and writes what a replay writes."""
    check_writable(output)
    started = time.monotonic()
    with private_domain(), tempfile.TemporaryDirectory() as folder, Peer("lsq_demo") as peer, ExitStack() as stack:
        wiring = {"ros.sensor": simulation.sensor, "ros.reliability": "reliable", "ros.map_folder": folder}
        settings = config.flat() | wiring | {"input.imu_topic": "imu" if simulation.gyro else ""}
        settings |= {"input.tag_frames": "auto"} if simulation.tags else {}
        settings |= {"input.gnss_topic": "gps/fix"} if simulation.gnss else {}
        kinds = ["slam"] if config.ros.single_process else ["backend", "frontend"]
        peer.watched = [stack.enter_context(NodeProcess(kind, settings)) for kind in kinds]
        scans = drive(peer, SimulatedRobot(peer.node, simulation), progress)
        finish_frontend(peer)
        pipeline = stack.enter_context(closing(RemotePipeline(config, save_settled_map(peer, Path(folder)), scans)))
        covariance = peer.call(GetCovariance, "lsq_backend/get_covariance")
        run = conclude(simulation, pipeline, simulation.truth, time.monotonic() - started, interrupted=False)
        write_outputs(run, pipeline.backend, output)
    write_tum(simulation.truth, output / "truth.tum")
    return {
        **{name: run.summary[name] for name in ("frames", "keyframes", "loops", "landmarks")},
        "ate": run.summary["errors"]["ate"]["rmse"],
        "report": output / "report.html",
        "covariance": _described(covariance),
    }


class RemotePipeline(Pipeline):
    """A finished pipeline, put together from the back-end's saved map and the front-end's reports."""

    def __init__(self, config: Config, map_file: Path, scans: list[Tracking]) -> None:
        super().__init__(config, map_file, None)
        keys, stamps, poses = self.backend.poses()
        self.keyframes = dict(zip(keys.tolist(), zip(stamps.tolist(), poses, strict=True), strict=True))
        self.constraints = self.backend.constraints()
        for scan in scans:
            degenerate = len(scan.degenerate_directions) // 6
            covariance = scan.covariance.reshape(6, 6)
            self.frames.append(ScanRecord(stamp_of(scan), STATUSES[scan.status], scan.seconds, degenerate, covariance))
            relative, absolute = (matrix_of(pose_of(pose)) for pose in (scan.relative_pose, scan.pose))
            self._placements.append((scan.reference_key, relative, absolute))


def drive(peer: Peer, robot: SimulatedRobot, progress: Callable[[], None] = lambda: None) -> list[Tracking]:
    """Publishes every scan, a few ahead of the front-end, and returns its reports of those that it used."""
    topic = f"{robot.prefix}lsq_frontend/tracking"
    reports = peer.collect(Tracking, topic)

    def has_more_than(count: int) -> bool:
        return len(reports) > count

    robot.publish_mount()
    peer.wait_for(
        lambda: robot.has_subscribers() and peer.node.count_publishers(topic), "the front-end", _STARTUP_SECONDS
    )
    peer.client(GetCovariance, "lsq_backend/get_covariance", _STARTUP_SECONDS)
    peer.wait(1.0)
    scans_ahead = _MAX_SCANS_AHEAD
    if robot.simulation.tags:  # A scan waits for wheels but not for tags, so it must not overtake them.
        robot.await_tf_delivery()
        scans_ahead = 0
    for index in range(robot.simulation.count):
        robot.publish(index)
        peer.wait_for(partial(has_more_than, index - scans_ahead), "odometry")
        progress()
    peer.wait_for(lambda: len(reports) >= robot.simulation.count, "odometry")
    return [report for report in reports if report.status != Tracking.STATUS_REFUSED]


def finish_frontend(peer: Peer) -> None:
    """Cleans the front-end up, upon which it sends its last keyframe."""
    for label in ("deactivate", "cleanup"):
        peer.call(ChangeState, "lsq_frontend/change_state", transition=Transition(label=label))


def diagnostics(peer: Peer, node: str) -> dict[str, str]:
    """The values, and the `message`, of a node's next status."""
    found: list[Any] = []

    def hear(array: DiagnosticArray) -> None:
        found.extend(status for status in array.status if status.name == f"/{node}")

    subscription = peer.node.create_subscription(DiagnosticArray, "/diagnostics", hear, 10)
    status = peer.wait_for(lambda: found, f"the diagnostics of {node}")[0]
    peer.node.destroy_subscription(subscription)
    return {value.key: value.value for value in status.values} | {"message": status.message}


def settle(peer: Peer) -> None:
    """Waits until the back-end has nothing left to do."""
    peer.wait(0.5)
    while diagnostics(peer, "lsq_backend")["backlog"] != "0":
        pass


def save_settled_map(peer: Peer, map_folder: Path) -> Path:
    settle(peer)
    peer.call(Optimize, "lsq_backend/optimize")
    if not (reply := peer.call(SaveMap, "lsq_backend/save_map", name="final")).success:
        raise InputError(reply.message)
    return map_folder / "final.lsq"


def _described(reply: GetCovariance.Response) -> dict[str, Any]:
    if reply.status != reply.STATUS_OK:
        return {"refused": reply.message}
    block = reply.blocks[0]
    rows = np.reshape(block.covariance, (len(block.order), -1))
    described = {axis: [float(f"{value:.3g}") for value in row] for axis, row in zip(block.order, rows, strict=True)}
    return {"keyframe": block.keys[0], "frame": "body", **described}
