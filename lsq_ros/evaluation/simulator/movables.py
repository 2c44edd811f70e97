"""Things that do not stay: walking people, and whatever else a function of time puts in the scene."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsq_ros.evaluation.simulator.route import Route
from lsq_ros.evaluation.simulator.world import Solid, World, cylinder
from lsq_ros.support.arrays import Floats

# Gives the solids that are in the scene at some seconds after the start, besides its own.
Movables = Callable[[float], list[Solid]]


@dataclass(frozen=True)
class People:
    """People who walk along a route, `offset` metres to one side of it, every other one in the opposite direction."""

    route: Route
    count: int = 4
    speed: float = 1.2
    offset: float = 0.6
    radius: float = 0.2
    height: float = 1.7

    def __call__(self, seconds: float) -> list[Solid]:
        return [cylinder(x, y, self.radius, self.height) for x, y in self.positions(seconds)]

    def positions(self, seconds: float) -> Floats:
        """Each one's (x, y)."""
        signs = (-1.0) ** np.arange(self.count)
        metres = (np.arange(self.count) + 0.5) * self.route.length / self.count + signs * self.speed * seconds
        x, y, heading = self.route.at_distance(metres % self.route.length).T
        return np.column_stack([x - signs * self.offset * np.sin(heading), y + signs * self.offset * np.cos(heading)])


class WorldWithMovables(World):
    """A world, and some more solids in it."""

    def __init__(self, world: World, solids: list[Solid]) -> None:
        super().__init__(solids)
        self._world = world

    def cast(self, T_world_sensor: Floats, directions: Floats, limit: float) -> Floats:
        own = super().cast(T_world_sensor, directions, limit)
        return np.minimum(own, self._world.cast(T_world_sensor, directions, limit))
