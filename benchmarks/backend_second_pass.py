"""Maps a simulated route, then localises a second pass in that map, with no initial pose.

python -m benchmarks.backend_second_pass [SENSOR...]
"""

import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import demo_drive, second_pass
from lsq_ros.pipeline.pipeline import Pipeline


def run(simulation, config, map_file=None):
    """The pipeline after a drive, and the pose that a robot would have used at each scan: NaN until it had one."""
    pipeline = Pipeline(config, map_file, None)
    live = []
    for event in simulation:
        pipeline.add(event)
        T_map_odom = pipeline.backend.T_map_odom()
        live.append(np.full((4, 4), np.nan) if T_map_odom is None else T_map_odom)
    pipeline.finish()
    return pipeline, np.array(live) @ pipeline.odometry().poses


def errors(poses, truth, mapped, mapped_truth):
    """Against the truth as the map has it: each true pose is carried over by the nearest pose of the first pass."""
    nearest = np.linalg.norm(truth[:, None, :3, 3] - mapped_truth[:, :3, 3], axis=2).argmin(axis=1)
    expected = mapped[nearest] @ np.linalg.inv(mapped_truth[nearest]) @ truth
    return np.linalg.norm((poses - expected)[:, :3, 3], axis=1)


def main(sensors):
    print("| sensor | scans | first fix at scan | RMS, m | worst, m | RMS to the world, m | map RMS to the world, m |")
    print("|---|---|---|---|---|---|---|")
    for sensor in sensors:
        first = demo_drive(sensor)
        config = load_config(sensor=sensor)
        second = second_pass(first)
        with tempfile.TemporaryDirectory() as folder:
            with closing(run(first, config)[0]) as mapping:
                mapped = mapping.trajectory().poses
                mapping.backend.save(Path(folder, "map.lsq"))
            localizing, live = run(
                second, config.with_values({"backend.mode": "localization"}), Path(folder, "map.lsq")
            )
            localizing.close()
        found = np.isfinite(live).all(axis=(1, 2))
        local = errors(live, second.truth.poses, mapped, first.truth.poses)[found]
        T_world_map = first.truth.poses[0] @ np.linalg.inv(mapped[0])
        world = np.linalg.norm((T_world_map @ live - second.truth.poses)[found, :3, 3], axis=1)
        own = np.linalg.norm((T_world_map @ mapped - first.truth.poses)[:, :3, 3], axis=1)
        figures = np.sqrt(np.mean(local**2)), local.max(), np.sqrt(np.mean(world**2)), np.sqrt(np.mean(own**2))
        print(f"| {sensor} | {len(live)} | {found.argmax()} |", *(f"{figure:.3f} |" for figure in figures), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["laser2d", "lidar3d", "depth"])
