"""From launch to the first pose, with the sensor running already. It uses `ros2 launch` where there is one."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import numpy as np
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import Log
from tf2_msgs.msg import TFMessage

from benchmarks.nodes.rig import STARTUP_SECONDS, driver, nodes, pinned
from lsq_ros.config import Config
from lsq_ros.config.layers import save_config
from lsq_ros.nodes.common import qos

RUNS = 5  # After one that is not counted, which fills the caches.
PERIOD = 0.1
EVENTS = {"active": "an active front-end", "odometry": "the first odometry", "map": "the first map → odom"}
SCANS = 150  # They are played again if a start takes longer.


@contextmanager
def launched(peer, settings, folder, wrapper):
    file = Path(folder, "settings.yaml")
    save_config(Config().with_values(settings | {"ros.map_folder": folder, "ros.store": "live"}), file)
    command = [*wrapper("launch"), "ros2", "launch", "lsq_ros", "slam.launch.py", f"slam_params_file:={file}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True) as process:
        peer.watched = [process]
        try:
            yield
        finally:
            os.killpg(process.pid, signal.SIGINT)


def one_start(recording, settings, cores, starter):
    """The seconds until the front-end is active, to the first odometry, and to the first map → odom."""
    first = {}

    def hear_transforms(message):
        if any(link.header.frame_id == "map" for link in message.transforms):
            first.setdefault("map", time.time())

    def hear_log(line):
        if (line.name, line.msg) == ("lsq_frontend", "Active."):
            first["active"] = line.stamp.sec + 1e-9 * line.stamp.nanosec  # Its own stamp does not wait for discovery.

    with driver(recording) as (peer, scratch):
        subscribe = peer.node.create_subscription
        subscribe(Odometry, "lsq_frontend/odometry", lambda _: first.setdefault("odometry", time.time()), 10)
        subscribe(TFMessage, "/tf", hear_transforms, 100)
        subscribe(Log, "/rosout", hear_log, qos.latched(100))
        indices = cycle(range(len(recording.stamps)))
        peer.node.create_timer(PERIOD, lambda: recording.publish(next(indices)))
        started = time.time()
        with starter(peer, settings, scratch, lambda kind: pinned(cores)):
            peer.wait_for(lambda: len(first) == len(EVENTS), "the first poses", STARTUP_SECONDS)
    return [first[event] - started for event in EVENTS]


def measure(recording, settings, cores):
    starter, origin = (launched, "ros2 launch") if shutil.which("ros2") else (nodes, "the process's start")
    runs = np.array([one_start(recording, settings, cores, starter) for _ in range(1 + RUNS)])[1:]
    return {
        f"from {origin} to {event}, {name} s": summary(seconds)
        for event, seconds in zip(EVENTS.values(), runs.T, strict=True)
        for name, summary in (("median", np.median), ("longest", np.max))
    }
