"""The nodes, fed over DDS with real scans. Needs ROS 2, Linux and a quiet machine.

    python -m benchmarks.nodes latency KITTI_FOLDER    scans at 10 Hz, with the nodes on one core
    python -m benchmarks.nodes memory KITTI_FOLDER     also takes a CARMEN log; as fast as the nodes follow
    python -m benchmarks.nodes start KITTI_FOLDER      also takes a CARMEN log

The nodes have the embedded preset, and so share a process. `--preset "" --cores 2` gives the defaults.
"""

import argparse
import os
from pathlib import Path

from benchmarks.nodes import latency, memory, start
from benchmarks.nodes.rig import Recording
from lsq_ros.cli.common import format_table
from lsq_ros.config.layers import preset_values, read_overrides

MEASURES = {"latency": latency.measure, "memory": memory.measure, "start": start.measure}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=MEASURES)
    parser.add_argument("recording", type=Path, help="a folder of lidar scans, or a CARMEN log")
    parser.add_argument("--preset", default="embedded")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of both nodes")
    parser.add_argument("--cores", type=int, default=1, help="how many the nodes may use")
    parser.add_argument("--scans", type=int, help="use only the first scans")
    given = parser.parse_args()
    recording = Recording(given.recording, start.SCANS if given.measure == "start" else given.scans)
    settings = preset_values(given.preset, recording.sensor) | read_overrides(given.set)
    cores = sorted(os.sched_getaffinity(0))
    if spare := cores[: -given.cores]:
        os.sched_setaffinity(0, spare)  # The sensor's driver is not to be measured.
    figures = MEASURES[given.measure](recording, settings, cores[-given.cores :])
    print(format_table([[name, f"{value:.4g}"] for name, value in figures.items()]))


main()
