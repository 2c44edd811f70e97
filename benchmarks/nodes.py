"""Latency and memory of both nodes, fed over DDS with real scans at 10 Hz. Needs ROS 2 and a quiet machine.

    python -m benchmarks.nodes KITTI_FOLDER

The scans are published with the default settings, so that a slow front-end drops some. Latency runs from the call that
publishes a scan to the callback that receives its odometry, so it holds two DDS hops.
"""

import argparse
import os
import re
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from lsq_ros.msg import Tracking
from lsq_ros.srv import GetCovariance
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2

from lsq_ros.cli.common import format_table
from lsq_ros.config import load_config
from lsq_ros.io.messages import stamp_of
from lsq_ros.io.sources import open_source
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_cloud, to_header
from lsq_ros.nodes.tools.demo import RemotePipeline, save_settled_map
from lsq_ros.nodes.tools.domain import private_domain
from lsq_ros.nodes.tools.peer import NodeProcess, Peer
from lsq_ros.pipeline.replay import replay

PERIOD = 0.1


def serialised_scans(folder):
    """By stamp, with a driver's 16 bytes a point."""
    scans = {}
    for ready in open_source(folder, load_config()):
        points = np.pad(ready.scan.points, ((0, 0), (0, 1)))
        cloud = to_cloud(to_header(ready.scan.stamp, "lidar"), points, ("x", "y", "z", "intensity"))
        scans[ready.scan.stamp] = serialize_message(cloud)
    return scans


def feed(peer, scans):
    """The seconds of each scan's odometry, of a covariance request between each two scans, and those stolen."""
    published = {}
    odometry = []
    covariance = []
    publisher = peer.node.create_publisher(PointCloud2, "points", qos.reliable(5))
    peer.node.create_subscription(
        Odometry,
        "lsq_frontend/odometry",
        lambda reply: odometry.append(time.monotonic() - published[stamp_of(reply)]),
        100,
    )
    peer.wait_for(publisher.get_subscription_count, "the front-end", 3600.0)
    client = peer.client(GetCovariance, "lsq_backend/get_covariance", 3600.0)
    peer.wait(2.0)
    stolen = stolen_seconds()
    started = time.monotonic()
    phases = np.random.default_rng(0).random(len(scans))
    for index, (stamp, data) in enumerate(scans.items()):
        peer.wait(started + index * PERIOD - time.monotonic())
        published[stamp] = time.monotonic()
        publisher.publish(data)
        peer.wait(started + (index + phases[index]) * PERIOD - time.monotonic())
        asked = time.monotonic()
        client.call_async(GetCovariance.Request()).add_done_callback(
            lambda reply, asked=asked: reply.result().blocks and covariance.append(time.monotonic() - asked)
        )
    peer.wait(1.0)
    return odometry, covariance, stolen_seconds() - stolen


def peak_megabytes(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) * 1024 / 1e6


def stolen_seconds():
    """For how long the host of a virtual machine has kept its cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def measure(folder, scans, preset, cores):
    config = load_config(preset=preset, sensor="lidar3d")
    with private_domain(), tempfile.TemporaryDirectory() as scratch, Peer("benchmark") as peer, ExitStack() as stack:
        settings = {"ros.preset": preset, "ros.map_folder": scratch, "ros.store": "live", "input.base_frame": ""}
        pinned = ["taskset", "--cpu-list", ",".join(map(str, cores))]
        peer.watched = [
            stack.enter_context(NodeProcess(kind, settings, wrapper=pinned)) for kind in ("backend", "frontend")
        ]
        reports = peer.collect(Tracking, "lsq_frontend/tracking")
        odometry, covariance, stolen = feed(peer, scans)
        backend_memory, frontend_memory = map(peak_megabytes, peer.watched)
        peer.watched.pop().stop()
        with closing(RemotePipeline(config, save_settled_map(peer, Path(scratch)), reports)) as heard:
            online = heard.trajectory()
        offline = replay(open_source(folder, config), config, Path(scratch, "replay")).trajectory
    same_scans = offline.poses[np.isin(offline.stamps, online.stamps)]
    return {
        "scans dropped": len(scans) - len(odometry),
        "scan to odometry, median ms": 1e3 * np.median(odometry),
        "scan to odometry, p99 ms": 1e3 * np.percentile(odometry, 99),
        "covariance service, median ms": 1e3 * np.median(covariance),
        "covariance service, p99 ms": 1e3 * np.percentile(covariance, 99),
        "farthest from lsq replay, cm": 100 * np.linalg.norm((online.poses - same_scans)[:, :3, 3], axis=1).max(),
        "front-end peak MB": frontend_memory,
        "back-end peak MB": backend_memory,
        "seconds stolen by a VM's host": stolen,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="a folder of lidar scans, as `lsq replay` takes")
    folder = parser.parse_args().folder
    scans = serialised_scans(folder)
    cores = sorted(os.sched_getaffinity(0))
    results = {
        "defaults, two cores": measure(folder, scans, "", cores[:2]),
        "embedded, both nodes on one core": measure(folder, scans, "embedded", cores[-1:]),
    }
    rows = [[name, *(f"{each[name]:.4g}" for each in results.values())] for name in next(iter(results.values()))]
    print(format_table([[f"{len(scans)} scans at {1 / PERIOD:g} Hz", *results], *rows]))


if __name__ == "__main__":
    main()
