"""How much of a crowd leaves the map, and how much of the building stays, in a simulated hall.

python -m benchmarks.changing_scenes [SEED]

A point counts as in the map if the map has one within a voxel of it. A person's points are those within 5 cm of where
that person then was. Those under the map's `min_height` cannot be told from floor in this way, and are not counted.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import People, drifting_keyframes, hall, simulate
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.backend import Backend

VOXEL = 0.05


def measure(sensor, seed=0, remove_moved=True):
    """The share of the people's points that is not in the map, and the share of the others that is."""
    scene = hall(seed, laps=1.0)
    people = People(scene.route)
    simulation = replace(simulate(sensor, scene, seed), movables=people)
    settings = {"map.voxel_size": VOXEL, "map.remove_moved": remove_moved, "loop.enabled": False}
    config = load_config(sensor=sensor).with_values(settings)
    clouds = []
    on_people = []
    with Backend(config, sync=False) as backend:
        for keyframe, constraint in drifting_keyframes(simulation, 0.45, 0.0):
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
            cloud = se3_matrix.transform(simulation.T_world_base(keyframe.stamp), keyframe.points.astype(float))
            walkers = cKDTree(people.positions((keyframe.stamp - simulation.start) * 1e-9))
            upright = (cloud[:, 2] > config.map.min_height) | (sensor == "laser2d")
            clouds.append(cloud[upright])
            on_people.append((walkers.query(cloud[:, :2])[0] < people.radius + 0.05)[upright])
            on_people[-1] &= clouds[-1][:, 2] < people.height + 0.05
        backend.finish()
        mapped = se3_matrix.transform(simulation.truth.poses[0], backend.point_map().astype(float))
    is_mapped = np.isfinite(cKDTree(mapped).query(np.vstack(clouds), distance_upper_bound=VOXEL)[0])
    on_people = np.concatenate(on_people)
    return 1 - is_mapped[on_people].mean(), is_mapped[~on_people].mean()


if __name__ == "__main__":
    print("| sensor | people's points gone | other points kept |\n|---|---|---|")
    for name in ("laser2d", "lidar3d", "depth"):
        gone, kept = measure(name, *map(int, sys.argv[1:]))
        print(f"| {name} | {gone:.1%} | {kept:.2%} |", flush=True)
