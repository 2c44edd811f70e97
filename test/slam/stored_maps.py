"""Map stores of simulated drives, for the tests of merging and editing."""

from dataclasses import replace
from itertools import islice

import numpy as np
from backend_drives import settings

from lsq_ros.evaluation.simulator import drifting_keyframes, simulate
from lsq_ros.slam.backend import Backend

OFFICE = simulate("laser2d")


def stored(path, simulation, start, stop, drift=0.0):
    """Stores some keyframes, with no closures, in the frame of the first. Returns their true poses by stamp."""
    records = list(islice(drifting_keyframes(simulation, 0.7, drift), start, stop))
    origin = np.linalg.inv(records[0][0].T_odom_base)
    with Backend(settings(), path, sync=False) as backend:
        for number, (keyframe, constraint) in enumerate(records):
            backend.add_keyframe(replace(keyframe, T_odom_base=origin @ keyframe.T_odom_base))
            if number:
                backend.add_constraint(constraint)
    return {keyframe.stamp: simulation.T_world_base(keyframe.stamp) for keyframe, _ in records}


def errors(path, truth):
    """How far, in metres, each keyframe of a store is from the truth, as seen from the first."""
    with Backend(settings(backend__mode="localization"), path) as backend:
        _, stamps, poses = backend.map_poses()
    true = np.array([truth[stamp] for stamp in stamps.tolist()])
    return np.linalg.norm((np.linalg.solve(poses[0], poses) - np.linalg.solve(true[0], true))[:, :3, 3], axis=1)
