"""What nav2 would see of `ros2 launch lsq_ros replay.launch.py`. Needs the ros2 command, tf2_ros and nav2_map_server.

    python -m benchmarks.launch_replay BAG_OR_FOLDER [LAUNCH_ARGUMENT ...]

A tf2 listener follows the replay. Meanwhile `ros2 param set` changes the grid's resolution, and the covariance service
is asked. At the end nav2's map_saver saves the map.
"""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from lsq_ros.msg import Tracking
from lsq_ros.srv import GetCovariance
from nav_msgs.srv import GetMap
from rclpy.duration import Duration
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from tf2_ros import Buffer, TransformListener

from lsq_ros.nodes.tools.domain import private_domain
from lsq_ros.nodes.tools.peer import Peer

STARTUP_SECONDS = 3600.0  # A first start compiles.
SILENCE_SECONDS = 5.0  # With no scan for this long, the recording is over and the last grid has been published.
RESOLUTION = 0.2  # Metres. Any value but the default shows that `ros2 param set` acted.
LINKS = (("map", "base_link"), ("map", "odom"), ("odom", "base_link"))


@contextmanager
def launched(recording, arguments):
    command = ["ros2", "launch", "lsq_ros", "replay.launch.py", f"bag:={recording}", *arguments]
    with subprocess.Popen(command, start_new_session=True) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGINT)


class Listener:
    """A tf2 buffer, the front-end's reports, and the age in seconds of each of `LINKS` at each tick of /clock."""

    def __init__(self, peer):
        self.buffer = Buffer(cache_time=Duration(seconds=3600))
        self._listener = TransformListener(self.buffer, peer.node)
        self.reports = peer.collect(Tracking, "lsq_frontend/tracking")
        self.ages = []
        peer.node.create_subscription(Clock, "/clock", self._on_clock, 1)

    def _on_clock(self, message):
        if self.buffer.can_transform("map", "base_link", Time()):
            stamps = [self.buffer.lookup_transform(*link, Time()).header.stamp for link in LINKS]
            now = Time.from_msg(message.clock)
            self.ages.append([(now - Time.from_msg(stamp)).nanoseconds * 1e-9 for stamp in stamps])

    def unresolved_scans(self):
        stamps = [Time.from_msg(report.header.stamp) for report in self.reports]
        return [index for index, stamp in enumerate(stamps) if not self.buffer.can_transform("map", "base_link", stamp)]


def wait_for_the_end(peer, reports):
    count = -1
    while len(reports) > count:
        count = len(reports)
        peer.wait(SILENCE_SECONDS)


def saved_map_is_current(peer):
    with tempfile.TemporaryDirectory() as folder:
        command = ["ros2", "run", "nav2_map_server", "map_saver_cli", "-f", f"{folder}/map"]
        subprocess.run([*command, "--ros-args", "-p", "save_map_timeout:=20.0"], check=True)
        image = Path(folder, "map.pgm").read_bytes()
    grid = peer.call(GetMap, "lsq_backend/dynamic_map").map
    cells = np.reshape(grid.data, (grid.info.height, grid.info.width))[::-1]
    expected = np.select([cells == 100, cells == 0], [0, 254], 205).astype(np.uint8)
    return image.endswith(expected.tobytes()), grid.info.resolution


def main():
    recording, *arguments = sys.argv[1:]
    with private_domain(), Peer("listener") as peer, launched(recording, arguments) as launch:
        peer.watched = [launch]
        listener = Listener(peer)
        peer.wait_for(lambda: listener.ages, "map → base_link", STARTUP_SECONDS)
        command = ["ros2", "param", "set", "--no-daemon", "--spin-time", "3", "/lsq_backend", "map.resolution"]
        with subprocess.Popen([*command, str(RESOLUTION)]) as tuning:
            peer.wait_for(lambda: tuning.poll() is not None, "ros2 param set")
        covariance = peer.call(GetCovariance, "lsq_backend/get_covariance")
        wait_for_the_end(peer, listener.reports)
        is_current, resolution = saved_map_is_current(peer)
    print(f"scans: {len(listener.reports)}; without map → base_link at their stamp: {listener.unresolved_scans()}")
    for (parent, child), ages in zip(LINKS, np.transpose(listener.ages), strict=True):
        median, p99, most = np.percentile(ages, (50, 99, 100))
        print(f"age of {parent} → {child}, s: median {median:.3f}, p99 {p99:.3f}, most {most:.3f}", end="")
        print(f" at tick {ages.argmax()} of {len(ages)}")
    print(f"the covariance service answered: {covariance.status == covariance.STATUS_OK}")
    print(f"map_saver saved the current map: {is_current}, with cells of {resolution:.2f} m")


if __name__ == "__main__":
    main()
