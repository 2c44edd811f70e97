"""Whether the verdict can be trusted: seeded runs that mix sensors, places and faults, counted by outcome.

python -m benchmarks.mixed_runs [COUNT [FIRST_SEED]]
"""

import logging
import sys
from collections import Counter
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsq_ros.cli.common import format_table
from lsq_ros.config import load_config
from lsq_ros.evaluation import simulator as sim
from lsq_ros.evaluation.metrics import headline
from lsq_ros.pipeline.outputs import conclude
from lsq_ros.pipeline.pipeline import Pipeline

# A run is right if its ATE is within this many metres.
MAX_ERROR = 0.25
OUTCOMES = ("right", "wrong and said so", "wrong in silence")


class Outcome(NamedTuple):
    """`causes` are those of the doubts, and `found` those of the sensor checks."""

    error: float
    nees: float | None
    causes: list[str]
    found: list[str]

    @property
    def name(self) -> str:
        return OUTCOMES[0 if self.error <= MAX_ERROR else 1 if self.causes else 2]


def mixed_run(seed: int) -> tuple[sim.Simulation, str]:
    """A drive, and its description."""
    rng = np.random.default_rng([seed, 14])

    def pick(*options):
        return options[rng.integers(len(options))]

    sensor = pick(*["laser2d"] * 6, *["lidar3d"] * 3, "depth")
    place = pick("hall", "rooms") if sensor == "depth" else pick("hall", "rooms", "tunnel", "twin_aisles")
    scene = sim.tunnel(seed, rng.uniform(10, 30)) if place == "tunnel" else getattr(sim, place)(seed)
    carried = sensor == "lidar3d" and rng.random() < 0.5
    if sensor == "laser2d":
        mount = (0.15, 0.0, pick(0.15, 0.3), 0.0, pick(0.0, 0.0, 0.0, 2.0), 0.0)
        device = sim.Laser(mount, 360, pick(3.5, 6.0, 20.0), pick(0.01, 0.02), field=pick(180.0, 270.0, 360.0))
    elif sensor == "lidar3d":
        mount = (0.0, 0.0, 0.1 if carried else 0.8, 0.0, 0.0, 0.0)
        device = sim.Lidar(mount, 512, pick(10.0, 50.0), beams=16, elevation=(-15.0, 15.0))
    else:
        device = sim.DepthCamera(width=160, height=120, rate=10.0)
    with_wheels = not carried and rng.random() < 0.8
    with_imu = carried or rng.random() < 0.4
    when = rng.uniform(6, 14)
    faults = [{}, {}, {"own_body": True} if sensor == "laser2d" else {}]
    if with_wheels:
        faults += [{"wheel_clock": pick(37.0, 5.0, -5.0, 0.3)}, {"wheel_reset": when}]
        faults += [{"slip": (when, when + rng.uniform(1, 3), pick(0.0, 2.0))}, {"mount_yaw": pick(180.0, 90.0, 20.0)}]
    if with_imu:
        faults += [pick({"gyro_scale": 57.3}, {"accelerometer_scale": 1 / 9.81}, {"imu_clock": pick(37.0, -0.15)})]
    fault = pick(*faults)
    drive = sim.Simulation(
        scene,
        device,
        seed,
        sway=0.0 if sensor == "laser2d" or carried else 1.0,
        wheels=sim.Wheels(rng.normal(0, 0.02), rng.normal(0, 0.004), pick(0.005, 0.015), 30.0) if with_wheels else None,
        imu=sim.Imu(rate=100.0) if with_imu else None,
        handheld=sim.Handheld(pick(100.0, 250.0)) if carried else None,
        faults=sim.Faults(**fault),
        skip=pick(0.0, 0.0, 3.0),
    )
    if place != "tunnel":
        drive = replace(drive, seconds=min(drive.count / device.rate, 30.0))
    aids = ["carried"] * carried + ["wheels"] * with_wheels + ["IMU"] * with_imu + [*map(str, fault.items())]
    return drive, f"{sensor} {device.max_range:g} m, {scene.name}, {', '.join(aids) or 'scans alone'}"


def outcome_of(drive: sim.Simulation) -> Outcome:
    """Maps a drive with the default settings."""
    with closing(Pipeline(load_config(sensor=drive.sensor), None, None)) as pipeline:
        for event in drive.measurements():
            pipeline.add(event)
        pipeline.finish()
        summary = conclude(drive, pipeline, drive.truth, 0.0, False).summary
    causes, found = ([each["cause"] for each in summary[name]] for name in ("doubts", "findings"))
    return Outcome(headline(summary["errors"]), summary["nees"], causes, found)


def main(count: int = 200, first: int = 0) -> None:
    logging.disable(logging.WARNING)
    outcomes = []
    for seed in range(first, first + count):
        drive, description = mixed_run(seed)
        outcomes.append(each := outcome_of(drive))
        figures = f"{each.error:.3f} m, NEES {each.nees or 0:.2f}"
        print(seed, each.name, figures, description, each.causes, each.found, sep=" | ", file=sys.stderr, flush=True)
    counts = Counter(each.name for each in outcomes)
    trusted = [each.nees for each in outcomes if not each.causes and each.nees is not None]
    rows = [
        *((name, counts[name]) for name in OUTCOMES),
        ("right, but doubted", sum(each.name == "right" and bool(each.causes) for each in outcomes)),
        ("NEES of the sound runs, mean", float(np.mean(trusted))),
        ("NEES of the sound runs, median", float(np.median(trusted))),
    ]
    print(format_table(rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
