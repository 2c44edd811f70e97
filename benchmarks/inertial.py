"""Lidar-inertial odometry beside RKO-LIO, on a hand-held 16-beam lidar with a biased 200 Hz IMU.

python -m benchmarks.inertial [SEEDS]
"""

import sys
import time

import numpy as np

from benchmarks.odometry import track
from lsq_ros.cli.common import format_table
from lsq_ros.evaluation import simulator as sim
from lsq_ros.evaluation.metrics import evaluate, headline
from lsq_ros.geometry import se3_matrix
from lsq_ros.io.trajectories import Trajectory
from lsq_ros.slam.scans import ImuMeasurement, ReadyScan

LIDAR = sim.Lidar((0.0, 0.0, 0.1, 0.0, 0.0, 0.0), columns=900, beams=16, elevation=(-15.0, 15.0))
# RKO-LIO's defaults are for streets. The second settings suit rooms and sparse lidars; the better run counts.
RKO_SETTINGS = ({}, {"voxel_size": 0.25, "min_range": 0.3, "double_downsample": False, "initialization_phase": True})


def drives(seed: int) -> dict[str, sim.Simulation]:
    carried = {"seed": seed, "imu": sim.Imu()}
    short_sighted = sim.Lidar(LIDAR.mount, 900, 10.0, beams=16, elevation=LIDAR.elevation)
    return {
        "swung at 250°/s": sim.Simulation(sim.rooms(seed), LIDAR, handheld=sim.Handheld(), seconds=40, **carried),
        "30 m of tunnel": sim.Simulation(sim.tunnel(seed), LIDAR, handheld=sim.Handheld(60.0), **carried),
        "the same, 10 m range": sim.Simulation(sim.tunnel(seed), short_sighted, handheld=sim.Handheld(60.0), **carried),
    }


def rko_lio(events: list, settings: dict) -> Trajectory:
    """Its poses are at the ends of the sweeps."""
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    lio = LIO(LIOConfig(max_num_threads=1, **settings))
    stamps = []
    poses = []
    for event in events:
        if isinstance(event, ImuMeasurement):
            lio.add_imu_measurement(event.force, event.rate, event.stamp, se3_matrix.translation(event.position))
        else:
            times = event.scan.stamp + np.round(event.scan.times.astype(float) * 1e9).astype(np.int64)
            lio.register_scan(event.scan.points, times, event.T_base_sensor)
            stamps.append(times.max())
            poses.append(lio.pose())
    return Trajectory(np.array(stamps), np.array(poses))


def rko_error(drive: sim.Simulation, events: list) -> tuple[float, float]:
    """The lower ATE of its settings, and that run's CPU seconds."""
    runs = []
    for settings in RKO_SETTINGS:
        started = time.process_time()
        try:
            estimate = rko_lio(events, settings)
        except (RuntimeError, ValueError):  # It stops when it finds no correspondences.
            continue
        seconds = time.process_time() - started
        runs.append(
            (headline(evaluate(estimate, Trajectory(estimate.stamps, drive.T_world_base(estimate.stamps)))), seconds)
        )
    return min(runs, default=(np.nan, np.nan))


def rows(seeds: int):
    for seed in range(seeds):
        for name, drive in drives(seed).items():
            events = list(drive.measurements())
            track(events[:200], "threads=1")
            started = time.process_time()
            ours = track(events, "threads=1")
            seconds = time.process_time() - started
            alone = track(event for event in events if isinstance(event, ReadyScan))
            peer, peer_seconds = rko_error(drive, events)
            row = (f"{name}, seed {seed}", ours.error(drive.truth), alone.error(drive.truth), peer)
            yield *row, seconds / peer_seconds, ours.nees(drive.truth)


if __name__ == "__main__":
    header = ("input", "ATE (m)", "without the IMU", "RKO-LIO", "CPU time ÷ RKO-LIO's", "NEES / dof")
    print(format_table([header, *rows(int(sys.argv[1]) if sys.argv[1:] else 3)]))
