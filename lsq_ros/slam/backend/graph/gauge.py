"""Fixes the gauge of each connected component: whatever its measurements leave free is held at its root."""

from typing import Literal

import numpy as np

from lsq_ros.factors.priors import GravityPrior, PosePrior3
from lsq_ros.slam.backend.graph.components import MapComponent
from lsq_ros.slam.records import Keyframe
from lsq_ros.solver import Graph, Status, as_keys
from lsq_ros.support.arrays import Floats

# What is held of a root. "pose": all of it. "position and heading": gravity decides the rest. "tilt": positions do.
Hold = Literal["pose", "position and heading", "tilt", "nothing"]

# Positions along a straight road do not constrain roll, so noise would spin the map about the road. Until a pose prior
# arrives, the root's tilt is held to its odometry's with a sigma of 0.1 radians.
_TILT_INFORMATION = np.eye(3) / 0.1**2
# A sigma of 0.1 mm and 0.1 mrad: fixed for every purpose, while H stays well conditioned.
_HELD_INFORMATION = 1e8


def needed_hold(component: MapComponent, planar: bool, has_gravity: bool) -> Hold:
    """What must be held of a component's root. `has_gravity`: the root's trajectory has gravity constraints."""
    if component.has_prior:
        return "nothing" if planar or component.pose_priors else "tilt"
    return "position and heading" if has_gravity else "pose"


class Gauge:
    """The hold on each root, as a fixed variable or as a prior factor."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._holds: dict[int, Hold] = {}
        self._priors: dict[int, int] = {}

    def hold(self, keyframe: Keyframe, hold: Hold, T_map_base: Floats) -> None:
        """Holds a keyframe where it is now, in place of any earlier hold."""
        key = keyframe.key
        graph = self._graph
        before = self._holds.pop(key, "nothing")
        if hold != "nothing":
            self._holds[key] = hold
        if hold == before:
            return
        if "pose" in (hold, before):
            graph.set_status(as_keys([key]), Status.FIXED if hold == "pose" else Status.ACTIVE)
        if key in self._priors:
            graph.remove_factors([self._priors.pop(key)])
        keys = np.array([[key]], np.uint64)
        if hold == "tilt":
            up = keyframe.T_odom_base[None, 2, :3]
            self._priors[key] = int(graph.add_factors(GravityPrior(), keys, up, _TILT_INFORMATION)[0])
        elif hold == "position and heading":
            information = np.diag([1.0, 1.0, 1.0, 0.0, 0.0, 0.0])
            information[3:, 3:] = np.outer(T_map_base[2, :3], T_map_base[2, :3])
            pose = graph.values(as_keys([key]))
            self._priors[key] = int(graph.add_factors(PosePrior3(), keys, pose, _HELD_INFORMATION * information)[0])

    def release_moved(self, key: int) -> None:
        """Drops a hold that would pull a root back to where it was before its component moved."""
        if self._holds.get(key) == "position and heading":
            del self._holds[key]
            self._graph.remove_factors([self._priors.pop(key)])
