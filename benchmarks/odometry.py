"""The front-end alone: its error and the honesty of its constraints, on simulated drives and public data.

python -m benchmarks.odometry [KITTI_FOLDER]

The folder holds .bin scans of KITTI's drive 0005, with times.txt and small_gicp.tum.
"""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

import numpy as np

from benchmarks.graph_peers import GRAPHS
from lsq_ros.cli.common import format_table
from lsq_ros.config import load_config
from lsq_ros.evaluation.metrics import consistency, evaluate, headline
from lsq_ros.evaluation.simulator import Wheels, corridor, simulate
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import Trajectory, read_trajectory
from lsq_ros.slam.frontend import Frontend, FrontendResult
from lsq_ros.slam.scans import GyroMeasurement, ImuMeasurement, ReadyScan, WheelMeasurement


@dataclass
class Odometry:
    """What a front-end made of some scans."""

    frontend: Frontend
    results: list[FrontendResult]

    @property
    def poses(self):
        return np.array([result.T_odom_base for result in self.results])

    @property
    def statuses(self):
        return [result.status for result in self.results]

    @property
    def keyframes(self):
        return [result.keyframe for result in self.results if result.keyframe]

    @property
    def constraints(self):
        return [
            constraint for result in self.results for constraint in result.constraints if constraint.kind == "odometry"
        ]

    def error(self, truth):
        """The ATE."""
        return headline(evaluate(Trajectory(np.array([result.stamp for result in self.results]), self.poses), truth))

    def nees(self, truth):
        """The constraints' mean NEES for each degree of freedom."""
        stamps = {keyframe.key: keyframe.stamp for keyframe in self.keyframes}
        rows = [(stamps[c.source], stamps[c.target], c.T_source_target, c.information) for c in self.constraints]
        return consistency(truth, *map(np.array, zip(*rows, strict=True)))

    def elongation(self):
        """The least ratio of a constraint's variance along x to that along y."""
        covariances = [np.linalg.inv(constraint.information) for constraint in self.constraints]
        return min(covariance[0, 0] / covariance[1, 1] for covariance in covariances)


def track(events: Iterable, *overrides: str) -> Odometry:
    """Runs a front-end on what a source yields."""
    frontend = Frontend(load_config(overrides=overrides), trajectory=1)
    results = []
    for event in events:
        if isinstance(event, ReadyScan):
            results.append(frontend.process(*event))
        elif isinstance(event, GyroMeasurement):
            frontend.add_gyro(*event)
        elif isinstance(event, ImuMeasurement):
            frontend.add_imu(event)
        elif isinstance(event, WheelMeasurement):
            frontend.add_wheel_odometry(event)
    return Odometry(frontend, results)


def scans_of(drive, first: int = 0) -> Iterator[ReadyScan]:
    """A simulation's scans, from any on."""
    wheels = drive.wheel_odometry
    for index in range(first, drive.count):
        yield ReadyScan(drive.scan(index), drive.T_base_sensor, None if wheels is None else wheels[index])


def standing_still(sensor: str, count: int) -> Iterator[ReadyScan]:
    """Twenty noisy scans from one place, over and over."""
    drive = simulate(sensor, sway=0.0)
    drive = replace(drive, route=replace(drive.scene.route, speed=0.0), seconds=20 / drive.device.rate)
    for index, ready in zip(range(count), cycle(scans_of(drive)), strict=False):
        yield ready._replace(scan=replace(ready.scan, stamp=index * 10**8))


def rows(kitti: Path | None):
    for sensor in ("lidar3d", "laser2d", "depth"):
        for seed in range(3):
            drive = simulate(sensor, seed=seed)
            run = track(scans_of(drive))
            yield f"{sensor}, {drive.scene.name} {seed}", run.error(drive.truth), run.nees(drive.truth), None
        run = track(scans_of(simulate(sensor, corridor(), wheels=Wheels(), seconds=10)))
        yield f"{sensor}, corridor", None, None, run.elongation()
    for sensor in ("lidar3d", "laser2d", "depth"):
        run = track(standing_still(sensor, 10_000))
        yield f"{sensor}, still: {len(run.keyframes)} keyframe", float(abs(run.poses[:, :3, 3]).max()), None, None
    for folder, truth in ((kitti, "small_gicp.tum"), (GRAPHS.parent / "depth/seven_scenes", "groundtruth.txt")):
        if folder and folder.is_dir():
            run = track(open_source(folder, load_config()))
            yield folder.name, run.error(read_trajectory(folder / truth)), None, None


if __name__ == "__main__":
    header = ("input", "ATE or drift (m)", "NEES / dof", "variance along / across")
    print(format_table([header, *rows(Path(sys.argv[1]) if sys.argv[1:] else None)]))
