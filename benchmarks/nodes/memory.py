"""Peak resident memory while the nodes map a recording, keep the grid current, optimise and save."""

import os
import re
from pathlib import Path

from lsq_ros.msg import Tracking
from lsq_ros.srv import GetCovariance

from benchmarks.nodes.rig import STARTUP_SECONDS, driver, nodes, pinned
from lsq_ros.nodes.tools.demo import diagnostics, finish_frontend, save_settled_map

MAX_BACKLOG = 10  # Keyframes. On a robot the back-end keeps up, so its queue is not to be measured.
SCANS_BETWEEN_CHECKS = 200


def megabytes(processes, field):
    texts = [Path(f"/proc/{process.pid}/status").read_text() for process in processes]
    return sum(int(re.search(rf"{field}:\s*(\d+)", text)[1]) for text in texts) * 1024 / 1e6


def cpu_seconds(processes):
    rows = [Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split() for process in processes]
    return sum(int(row[11]) + int(row[12]) for row in rows) / os.sysconf("SC_CLK_TCK")


def measure(recording, settings, cores):
    with driver(recording) as (peer, scratch), nodes(peer, settings, scratch, lambda kind: pinned(cores)):
        reports = peer.collect(Tracking, "lsq_frontend/tracking")
        peer.wait_for(recording.scans.get_subscription_count, "the front-end", STARTUP_SECONDS)
        peer.client(GetCovariance, "lsq_backend/get_covariance", STARTUP_SECONDS)
        peer.wait(1.0)
        idle = megabytes(peer.watched, "VmRSS")
        for index in range(len(recording.stamps)):
            recording.publish(index)
            peer.wait_for(lambda index=index: len(reports) >= index, "odometry")  # A scan may wait for the next wheels.
            if index % SCANS_BETWEEN_CHECKS == SCANS_BETWEEN_CHECKS - 1:
                while int(diagnostics(peer, "lsq_backend")["backlog"]) > MAX_BACKLOG:
                    pass
        peer.wait(1.0)
        finish_frontend(peer)
        save_settled_map(peer, Path(scratch))
        status = diagnostics(peer, "lsq_backend")
        return {
            "scans": len(reports),
            "keyframes": int(status["keyframes"]),
            "loops": int(status["loops"]),
            "CPU seconds": cpu_seconds(peer.watched),
            "MB before the first scan": idle,
            "MB of libraries' files at the end": megabytes(peer.watched, "RssFile"),
            "peak MB": megabytes(peer.watched, "VmHWM"),
        }
