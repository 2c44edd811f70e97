"""Markers beside a route, and what a detector reports of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lsq_ros.evaluation.simulator.scenes import Scene
from lsq_ros.evaluation.simulator.world import World
from lsq_ros.geometry import se2, se3
from lsq_ros.slam.records import ObservationKind
from lsq_ros.support.arrays import Floats

_HEIGHT = 1.0
_FARTHEST_FROM_ROUTE = 5.0


@dataclass(frozen=True)
class Detector:
    """Sees all round, but not through things. Markers stand every `spacing` metres; noise is in metres and radians."""

    kind: ObservationKind = "point"
    identified: bool = True
    spacing: float = 4.0
    max_range: float = 12.0
    noise: float = 0.02
    angle_noise: float = 0.005
    rate: float = 4.0

    @property
    def T_base_sensor(self) -> Floats:
        """Level, at the height of the markers."""
        return se3.to_matrix(np.array([0.1, 0.0, _HEIGHT, 0.0, 0.0, 0.0, 1.0]))

    def place(self, scene: Scene) -> Floats:
        """The markers' (n, 4, 4) poses: on alternate sides of the route, just off the wall where there is one."""
        stations = scene.route.at_distance(np.arange(self.spacing / 2, scene.route.length, self.spacing))
        stations[:, 2] += np.pi / 2 * (-1) ** np.arange(len(stations))
        markers = se2.to_matrix(stations)
        markers[:, 2, 3] = _HEIGHT
        free = scene.world.cast(markers, np.tile([1.0, 0.0, 0.0], (len(markers), 1, 1)), 2 * _FARTHEST_FROM_ROUTE)
        markers[:, :3, 3] += markers[:, :3, 0] * np.minimum(free - 0.1, _FARTHEST_FROM_ROUTE)
        apart = np.linalg.norm(markers[:, None, :3, 3] - markers[:, :3, 3], axis=-1)
        return markers[~np.tril(apart < self.spacing / 2, -1).any(axis=1)]  # A second lap adds none.

    def detect(
        self, world: World, markers: Floats, T_world_base: Floats, planar: bool, rng: np.random.Generator
    ) -> Iterator[tuple[int, Floats, Floats]]:
        """The index, noisy measurement and information of each marker in sight."""
        T_world_sensor = T_world_base @ self.T_base_sensor
        T_sensor_markers = np.linalg.inv(T_world_sensor) @ markers
        near = np.flatnonzero(np.linalg.norm(T_sensor_markers[:, :3, 3], axis=1) < self.max_range)
        blocked = np.isfinite(world.cast(T_world_sensor[None], T_sensor_markers[near, :3, 3][None], 1.0)[0])
        for index in near[~blocked]:
            yield int(index), *self._measure(T_sensor_markers[index], 2 if planar else 3, rng)

    def _measure(self, T_sensor_marker: Floats, axes: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        x, y, z = point = T_sensor_marker[:3, 3]
        angles = [np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))][: axes - 1]
        lengths, turns = {
            "point": (axes, 0),
            "range_bearing": (1, axes - 1),
            "bearing": (0, axes - 1),
            "pose": (axes, 2 * axes - 3),
        }[self.kind]
        sigmas = np.array([self.noise] * lengths + [self.angle_noise] * turns)
        error = rng.normal(0.0, sigmas)
        information = np.diag(sigmas**-2.0)
        if self.kind == "pose":
            group = se2 if axes == 2 else se3
            return T_sensor_marker @ group.to_matrix(group.exp(error)), information
        exact = point[:axes] if self.kind == "point" else [np.linalg.norm(point[:axes])] * lengths + angles
        return exact + error, information
