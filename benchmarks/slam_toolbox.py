"""Our nodes and slam_toolbox on one CARMEN log: relations error, CPU time and peak memory. Needs ROS 2 with both.

    python -m benchmarks.slam_toolbox intel.clf.bz2 intel.relations

Each gets the same LaserScan and tf messages over DDS, and uses its shipped settings. CPU time and memory are those of
the nodes' processes, from start to the optimised graph.
"""

import argparse
import os
import re
import struct
import subprocess
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from ament_index_python.packages import get_package_prefix, get_package_share_directory
from geometry_msgs.msg import PoseWithCovarianceStamped
from lsq_ros.msg import Tracking
from rosidl_runtime_py.utilities import get_service
from sensor_msgs.msg import LaserScan
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from lsq_ros.cli.common import format_table
from lsq_ros.config import load_config
from lsq_ros.evaluation.metrics import relation_errors
from lsq_ros.geometry import se2
from lsq_ros.io.messages import stamp_of
from lsq_ros.io.text import parse_stamp, read_lines
from lsq_ros.io.trajectories import Trajectory, read_truth
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import packed, to_header, to_transform
from lsq_ros.nodes.tools.demo import RemotePipeline, save_settled_map
from lsq_ros.nodes.tools.domain import private_domain
from lsq_ros.nodes.tools.peer import NodeProcess, Peer

BASE = "base_footprint"  # What slam_toolbox's settings name.
SCAN_SECONDS = 0.01  # slam_toolbox's subscription is best effort, so it is fed at a rate that its callback follows.
SCANS_AHEAD = 20  # Our front-end is fed as fast as it reports.
STARTUP_SECONDS = 3600.0


class Log:
    """The FLASER lines: stamps in nanoseconds, ranges, and the wheel odometry as (x, y, heading)."""

    def __init__(self, path):
        rows = [words for words in map(str.split, read_lines(path)) if words[:1] == ["FLASER"]]
        self.stamps = np.array([parse_stamp(words[-3]) for words in rows])
        self.ranges = np.array([words[2:-9] for words in rows], float)
        self.wheels = np.array([words[-6:-3] for words in rows], float)

    def play(self, peer, pace):
        """Publishes every scan after its odometry, and calls `pace` with the number sent."""
        scans = peer.node.create_publisher(LaserScan, "/scan", qos.reliable(200))
        tf = peer.node.create_publisher(TFMessage, "/tf", qos.reliable(200))
        mount = TFMessage(transforms=[to_transform(0, BASE, "laser", np.eye(4))])
        peer.node.create_publisher(TFMessage, "/tf_static", qos.latched()).publish(mount)
        peer.wait_for(scans.get_subscription_count, "a subscriber", STARTUP_SECONDS)
        peer.wait(2.0)
        beams = self.ranges.shape[1]
        increment = np.pi / (beams - beams % 2)
        geometry = {
            "angle_min": -np.pi / 2,
            "angle_max": -np.pi / 2 + (beams - 1) * increment,
            "angle_increment": increment,
            "range_max": float(self.ranges.max()) - 0.5,  # The largest range means no return.
        }
        for index, (stamp, ranges, wheels) in enumerate(zip(self.stamps, self.ranges, self.wheels, strict=True)):
            tf.publish(TFMessage(transforms=[to_transform(stamp, "odom", BASE, se2.to_matrix(wheels))]))
            scans.publish(LaserScan(header=to_header(stamp, "laser"), ranges=packed(ranges, "f"), **geometry))
            pace(index + 1)


def usage(process):
    """The CPU seconds and peak MB of a process so far."""
    ticks = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return np.array([sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), int(peak[1]) / 1024])


def run_ours(log, peer, stack, folder):
    wiring = {"ros.sensor": "laser2d", "ros.reliability": "reliable", "ros.map_folder": str(folder)}
    wiring["input.base_frame"] = BASE
    peer.watched = [stack.enter_context(NodeProcess(kind, wiring)) for kind in ("backend", "frontend")]
    reports = peer.collect(Tracking, "lsq_frontend/tracking")
    log.play(peer, lambda sent: peer.wait_for(lambda: len(reports) >= sent - SCANS_AHEAD, "odometry"))
    peer.wait(2.0)
    used = usage(peer.watched[1])
    peer.watched.pop().stop()
    file = save_settled_map(peer, folder)
    used += usage(peer.watched[0])
    scans = [report for report in reports if report.status != Tracking.STATUS_REFUSED]
    with closing(RemotePipeline(load_config(sensor="laser2d"), file, scans)) as pipeline:
        return pipeline.trajectory(), len(pipeline.keyframes), used


def run_slam_toolbox(log, peer, stack, folder, overrides):
    program = Path(get_package_prefix("slam_toolbox"), "lib", "slam_toolbox", "sync_slam_toolbox_node")
    settings = Path(get_package_share_directory("slam_toolbox"), "config", "mapper_params_online_sync.yaml")
    changes = [word for override in overrides for word in ("-p", f"slam_toolbox:{override}")]
    command = [program, "--ros-args", "--params-file", settings, *changes, "--log-level", "error"]
    process = stack.enter_context(subprocess.Popen(command))
    stack.callback(process.kill)
    peer.watched = [process]
    nodes = peer.collect(PoseWithCovarianceStamped, "pose")
    log.play(peer, lambda sent: peer.wait(SCAN_SECONDS))
    done = -1
    while len(nodes) > done:  # It works through its queue.
        done = len(nodes)
        peer.wait(20.0)
    used = usage(process)
    stamps = [stamp_of(message) for message in nodes]
    return between_nodes(log, stamps, optimised_nodes(peer, folder)), len(nodes), used


def optimised_nodes(peer, folder):
    """(x, y, heading) of each node. Markers have only positions; in the serialised graph the heading follows them."""
    arrays = peer.collect(MarkerArray, "slam_toolbox/graph_visualization")
    markers = peer.wait_for(lambda: arrays, "the graph")[-1].markers
    nodes = {each.id: each.pose.position for each in markers if each.ns == "slam_toolbox" and each.action == each.ADD}
    service = get_service("slam_toolbox/srv/SerializePoseGraph")
    peer.call(service, "slam_toolbox/serialize_map", filename=str(folder / "graph"))
    data = (folder / "graph.posegraph").read_bytes()
    # The first node is at the origin, whose zeros cannot be searched for.
    positions = [struct.pack("dd", nodes[index].x, nodes[index].y) for index in range(1, len(nodes))]
    return np.array([struct.unpack_from("ddd", data, data.index(position)) for position in positions])


def between_nodes(log, stamps, nodes):
    """A pose for every scan: wheel odometry from the two neighbouring nodes, blended by the distance to each."""
    rows = {stamp: row for row, stamp in enumerate(log.stamps.tolist())}
    at = np.array([rows[stamp] for stamp in stamps[1:]])
    assert len(at) == len(nodes)
    steps = se2.between(log.wheels[:-1], log.wheels[1:])
    travel = np.concatenate([[0.0], np.cumsum(np.hypot(steps[:, 0], steps[:, 1]) + np.abs(steps[:, 2]) + 1e-9)])
    place = np.interp(travel, travel[at], np.arange(len(at)))
    before = np.floor(place).astype(int)
    after = np.ceil(place).astype(int)
    first, second = (se2.compose(nodes[i], se2.between(log.wheels[at[i]], log.wheels)) for i in (before, after))
    poses = se2.compose(first, se2.exp((place - before)[:, None] * se2.log(se2.between(first, second))))
    return Trajectory(log.stamps, se2.to_matrix(poses))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("log", type=Path)
    parser.add_argument("relations", type=Path)
    parser.add_argument("--only", choices=["lsq_ros", "slam_toolbox"])
    parser.add_argument("--set", action="append", default=[], metavar="NAME:=VALUE", help="for slam_toolbox")
    arguments = parser.parse_args()
    log = Log(arguments.log)
    relations = read_truth(arguments.relations)
    systems = {"slam_toolbox": lambda *common: run_slam_toolbox(*common, arguments.set), "lsq_ros": run_ours}
    rows = [("system", "graph poses", "error, m", "error, deg", "CPU s", "peak MB")]
    for name in [arguments.only] if arguments.only else systems:
        with private_domain(), tempfile.TemporaryDirectory() as folder, Peer("feed") as peer, ExitStack() as stack:
            trajectory, count, (seconds, megabytes) = systems[name](log, peer, stack, Path(folder))
        _, lengths, angles = relation_errors(trajectory, relations)
        rows.append(
            (name, count, f"{lengths.mean():.3f}", f"{angles.mean():.2f}", f"{seconds:.0f}", f"{megabytes:.0f}")
        )
    print(format_table(rows))


if __name__ == "__main__":
    main()
