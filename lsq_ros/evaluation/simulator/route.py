"""Smooth motion along waypoints."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d

from lsq_ros.geometry import se2
from lsq_ros.support.arrays import Floats


@dataclass(frozen=True)
class Route:
    """Starts at rest, takes `ramp` seconds to reach `speed`, and rounds corners over about `turn` metres, slowing down.

    `offset` moves the whole route to its left, as a second pass in another lane would be.
    """

    waypoints: tuple[tuple[float, float], ...]
    speed: float
    turn: float
    ramp: float = 2.0
    offset: float = 0.0

    @cached_property
    def _distances(self) -> Floats:
        return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(self.waypoints, axis=0), axis=1))])

    @property
    def length(self) -> float:
        """Metres from waypoint to waypoint."""
        return float(self._distances[-1])

    @property
    def duration(self) -> float:
        """Seconds to the last waypoint."""
        return self.length / self.speed + self.ramp / 2 if self.speed else np.inf

    def reversed(self) -> "Route":
        """The same way, driven from its end."""
        return replace(self, waypoints=self.waypoints[::-1])

    def at_time(self, seconds: Floats) -> Floats:
        """The planar poses (x, y, heading) at these times."""
        ramp = max(self.ramp, 1e-9)
        rising = np.clip(seconds, 0.0, ramp)
        distance = (rising - ramp / np.pi * np.sin(np.pi * rising / ramp)) / 2 + np.maximum(seconds - ramp, 0.0)
        return self.at_distance(self.speed * distance)

    def at_distance(self, metres: Floats) -> Floats:
        """The planar poses this far along."""
        position = self._curve(metres)
        direction = self._curve(metres, 1)
        poses = np.concatenate([position, np.arctan2(direction[..., 1:], direction[..., :1])], -1)
        return se2.compose(poses, np.array([0.0, self.offset, 0.0]))

    @cached_property
    def _curve(self) -> CubicSpline:
        # The straight runs past both ends keep the smoothing from pulling the ends in.
        step = self.turn / 8
        margin = 8 * self.turn
        along = np.arange(-margin, self.length + margin, step)
        straight = make_interp_spline(self._distances, self.waypoints, k=1)(along)
        return CubicSpline(along, gaussian_filter1d(straight, 8.0, axis=0, mode="nearest", truncate=6.0))
