"""The front-end on KITTI's drive 0005 made harder, and with its real IMU. The reference is small_gicp's trajectory.

python -m benchmarks.kitti_cuts KITTI_FOLDER [OXTS_CSV]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.odometry import track
from lsq_ros.cli.common import format_table
from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator.devices import mount_matrix
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import read_trajectory
from lsq_ros.slam.scans import ImuMeasurement

T_LIDAR_IMU = mount_matrix((-0.8087, 0.3196, -0.7997, *np.degrees([0.01483, -0.00202, -0.00079])))


def with_imu(scans: list, oxts: Path) -> list:
    """The scans, each after the IMU sample that follows it, as the scan gate would release them."""
    table = np.genfromtxt(oxts, delimiter=",", names=True)
    R = T_LIDAR_IMU[:3, :3]
    arrivals = [(ready.scan.stamp + 10**8, ready) for ready in scans]
    for row in table:
        rate, force = (R @ [row[kind + axis] for axis in "xyz"] for kind in "wa")
        arrivals.append((stamp := round(row["stamp"] * 1e9), ImuMeasurement(stamp, rate, force, T_LIDAR_IMU[:3, 3])))
    return [event for _, event in sorted(arrivals, key=lambda arrival: arrival[0])]


def cuts(scans: list):
    def narrowed(ready):
        points = ready.scan.points
        ahead = abs(np.arctan2(points[:, 1], points[:, 0])) < np.radians(35)
        return ready._replace(scan=replace(ready.scan, points=points[ahead]))

    yield "whole", scans, ()
    yield "at 1 Hz", scans[::10], ()
    yield "with a 2 s gap", scans[:60] + scans[80:], ()
    yield "cut to 70°", list(map(narrowed, scans)), ()
    yield "cut to 10 m", scans, ("frontend.max_range=10",)


def rows(folder: Path, oxts: Path | None):
    scans = list(open_source(folder, load_config()))
    reference = read_trajectory(folder / "small_gicp.tum")
    for name, events, settings in cuts(scans):
        chosen = np.isin(reference.stamps // 10**6, [ready.scan.stamp // 10**6 for ready in events])
        truth = replace(reference, stamps=reference.stamps[chosen], poses=reference.poses[chosen])
        inertial = track(with_imu(events, oxts), *settings).error(truth) if oxts else None
        yield name, track(events, *settings).error(truth), inertial


if __name__ == "__main__":
    oxts = Path(sys.argv[2]) if sys.argv[2:] else None
    print(format_table([("input", "ATE (m)", "with the IMU"), *rows(Path(sys.argv[1]), oxts)]))
