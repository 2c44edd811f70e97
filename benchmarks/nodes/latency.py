"""Scans at 10 Hz, of which a slow front-end drops some. A covariance request follows each."""

import json
import os
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from lsq_ros.msg import Tracking
from lsq_ros.srv import GetCovariance
from nav_msgs.msg import Odometry

from benchmarks.nodes.rig import STARTUP_SECONDS, driver, nodes, pinned
from lsq_ros.config import Config
from lsq_ros.io.messages import stamp_of
from lsq_ros.io.sources import open_source
from lsq_ros.nodes.tools.demo import RemotePipeline, finish_frontend, save_settled_map
from lsq_ros.pipeline.replay import replay

PERIOD = 0.1


def feed(peer, recording):
    """The seconds from publishing each scan to its odometry, those of the covariance requests, and those stolen."""
    published = {}
    odometry = []
    covariance = []
    peer.node.create_subscription(
        Odometry,
        "lsq_frontend/odometry",
        lambda reply: odometry.append(time.monotonic() - published[stamp_of(reply)]),
        100,
    )
    peer.wait_for(recording.scans.get_subscription_count, "the front-end", STARTUP_SECONDS)
    client = peer.client(GetCovariance, "lsq_backend/get_covariance", STARTUP_SECONDS)
    peer.wait(2.0)
    stolen = stolen_seconds()
    started = time.monotonic()
    phases = np.random.default_rng(0).random(len(recording.stamps))
    for index, stamp in enumerate(recording.stamps):
        peer.wait(started + index * PERIOD - time.monotonic())
        published[stamp] = time.monotonic()
        recording.publish(index)
        peer.wait(started + (index + phases[index]) * PERIOD - time.monotonic())
        asked = time.monotonic()
        client.call_async(GetCovariance.Request()).add_done_callback(
            lambda reply, asked=asked: reply.result().blocks and covariance.append(time.monotonic() - asked)
        )
    peer.wait(1.0)
    return odometry, covariance, stolen_seconds() - stolen


def stolen_seconds():
    """For how long the host of a virtual machine has kept its cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def spread(name, seconds):
    median, p99 = 1e3 * np.percentile(seconds, (50, 99))
    return {f"{name}, median ms": median, f"{name}, p99 ms": p99, f"{name}, p99 / median": p99 / median}


def measure(recording, settings, cores):
    config = Config().with_values(settings)
    with driver(recording) as (peer, scratch):
        times = Path(scratch, "times.json")
        probe = [sys.executable, "-m", "benchmarks.nodes.probe", times]
        with nodes(peer, settings, scratch, lambda kind: pinned(cores) + (probe if kind != "backend" else [])):
            reports = peer.collect(Tracking, "lsq_frontend/tracking")
            odometry, covariance, stolen = feed(peer, recording)
            finish_frontend(peer)
            with closing(RemotePipeline(config, save_settled_map(peer, Path(scratch)), reports)) as heard:
                online = heard.trajectory()
        wall, cpu = np.diff(json.loads(times.read_text()), axis=1)[:, 0].T
        offline = replay(open_source(recording.path, config), config, Path(scratch, "replay")).trajectory
    same_scans = offline.poses[np.isin(offline.stamps, online.stamps)]
    return {
        "scans": len(recording.stamps),
        "scans dropped": len(recording.stamps) - len(odometry),
        **spread("arrival to odometry", wall),
        **spread("the process's CPU time in that", cpu),
        **spread("publishing to receiving", odometry),
        **spread("covariance service", covariance),
        "farthest from lsq replay, cm": 100 * np.linalg.norm((online.poses - same_scans)[:, :3, 3], axis=1).max(),
        "seconds stolen by a VM's host": stolen,
    }
