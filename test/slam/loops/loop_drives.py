"""Simulated drives for the loop-closure tests, and a back-end that is watched while it takes them."""

from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import drifting_keyframes, second_pass, simulate, town
from lsq_ros.slam.backend import Backend

SPACING = {"laser2d": 0.5, "depth": 0.45, "lidar3d": 3.5}


def drive(simulation, drift=0.0, spacing=None, trajectory=1, count=None):
    """A list of (keyframe, constraint, true pose)."""
    steps = drifting_keyframes(simulation, spacing or SPACING[simulation.sensor], drift, trajectory, f"r{trajectory}")
    return [
        (keyframe, constraint, simulation.T_world_base(keyframe.stamp)) for keyframe, constraint in islice(steps, count)
    ]


@cache
def usual(sensor, seed=0):
    return simulate(sensor, town(seed, (1, 1)) if sensor == "lidar3d" else None, seed)


@cache
def first_lap(sensor, drift=0.0):
    return drive(usual(sensor), drift)


@cache
def second_lap(sensor, reverse=False):
    return drive(second_pass(usual(sensor), 0.3, reverse), trajectory=2, count=85 if sensor == "laser2d" else 33)


@cache
def other_building():
    return drive(replace(usual("laser2d", seed=5), seconds=45.0), trajectory=2)


def overconfident(steps, factor=1e4):
    return [(k, c and replace(c, information=factor * c.information), truth) for k, c, truth in steps]


def error_of(T_source_target, T_world_source, T_world_target):
    """In metres."""
    return np.linalg.norm(np.linalg.solve(T_world_source @ T_source_target, T_world_target)[:3, 3])


def revisit(truth):
    """Of true poses by key: the key of the one nearest to the last, among those well before it, and the last's."""
    *earlier, last = truth
    return min(earlier[:-15], key=lambda key: np.linalg.norm((truth[key] - truth[last])[:3, 3])), last


class Watched:
    def __init__(self, sensor, *overrides):
        self.backend = Backend(load_config(overrides=overrides, sensor=sensor), sync=False)
        self.truth = {}
        self.closures = {}
        self.retracted = []
        self.rejections = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.backend.close()

    def take(self, steps):
        for keyframe, constraint, truth in steps:
            self.truth[keyframe.key] = truth
            self.backend.add_keyframe(keyframe)
            if constraint:
                self.backend.add_constraint(constraint)
            update = self.backend.update()
            self.closures |= {(closure.source, closure.target): closure for closure in update.loops}
            for pair in update.retracted:
                self.closures.pop(pair, None)
            self.retracted += update.retracted
            self.rejections += update.rejections
        return self

    @property
    def causes(self):
        return Counter(rejection.reason.split(":")[0] for rejection in self.rejections)

    def closure_errors(self):
        return np.array(
            [error_of(c.T_source_target, self.truth[a], self.truth[b]) for (a, b), c in self.closures.items()]
        )

    def gap(self):
        """The error of the last keyframe as seen from the earlier visit to its place."""
        a, b = revisit(self.truth)
        return error_of(np.linalg.solve(self.backend.pose(a), self.backend.pose(b)), self.truth[a], self.truth[b])
