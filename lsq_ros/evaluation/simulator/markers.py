"""Fiducial tags and reflective tape on the walls beside a route, and the sensors that see them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lsq_ros.evaluation.simulator.devices import DepthCamera
from lsq_ros.evaluation.simulator.landmarks import Detector
from lsq_ros.evaluation.simulator.scenes import Scene
from lsq_ros.evaluation.simulator.world import World
from lsq_ros.geometry import se3
from lsq_ros.slam.records import TagObservation
from lsq_ros.slam.scans import LaserScan
from lsq_ros.support.arrays import Floats

# A tag's z axis points out of its wall, and its y axis up. A marker's x axis points into the wall.
_T_MARKER_TAG = np.array([[0.0, 0, -1, 0.09], [-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]])


@dataclass(frozen=True)
class TagCamera:
    """A camera that looks ahead, `field` degrees wide, at a tag every `spacing` metres.

    `noise` is a share of the range, and `angle_noise` radians. Detections arrive `delay` seconds after their stamps.
    """

    spacing: float = 2.0
    field: float = 90.0
    max_range: float = 6.0
    noise: float = 0.005
    angle_noise: float = 0.03
    rate: float = 15.0
    delay: float = 0.08

    @property
    def T_base_camera(self) -> Floats:
        """The optical frame in the base."""
        return DepthCamera(mount=(0.2, 0.0, 0.8, 0.0, 0.0, 0.0)).T_base_sensor

    def place(self, scene: Scene) -> Floats:
        """The tags' (n, 4, 4) poses."""
        return Detector(spacing=self.spacing).place(scene) @ _T_MARKER_TAG

    def detect(
        self, world: World, tags: Floats, T_world_base: Floats, stamp: int, rng: np.random.Generator
    ) -> Iterator[TagObservation]:
        """The tags in one image."""
        T_world_camera = T_world_base @ self.T_base_camera
        T_camera_tags = np.linalg.inv(T_world_camera) @ tags
        points = T_camera_tags[:, :3, 3]
        ranges = np.linalg.norm(points, axis=1)
        near = np.flatnonzero((ranges < self.max_range) & (points[:, 2] > ranges * np.cos(np.radians(self.field / 2))))
        for index in near[np.isinf(world.cast(T_world_camera[None], points[near][None], 0.98)[0])]:
            sigmas = np.repeat([self.noise * ranges[index], self.angle_noise], 3)
            seen = T_camera_tags[index] @ se3.to_matrix(se3.exp(rng.normal(0, sigmas)))
            yield TagObservation(0, 0, "pose", stamp, int(index), seen, np.diag(sigmas**-2.0), self.T_base_camera)


@dataclass(frozen=True)
class Reflectors:
    """Flat tape, `width` metres wide, every `spacing` metres. A share `glints` of other returns is as intense."""

    spacing: float = 2.5
    width: float = 0.1
    intensity: float = 3000.0
    glints: float = 0.0002

    def place(self, scene: Scene) -> Floats:
        """The (n, 4, 4) poses of the strips' middles."""
        return Detector(spacing=self.spacing).place(scene) @ se3.to_matrix(np.array([0.1, 0, 0, 0, 0, 0, 1.0]))

    def light(self, scan: LaserScan, points: Floats, strips: Floats, rng: np.random.Generator) -> LaserScan:
        """The scan with intensities, given its (n, 3) points in the world. Walls return up to a fifth of the tape's."""
        apart = np.linalg.norm(points[:, None, :2] - strips[:, :2, 3], axis=-1).min(axis=1, initial=np.inf)
        bright = (apart < self.width / 2) | (rng.random(len(points)) < self.glints)
        shares = np.where(bright, rng.uniform(0.8, 1.0, len(points)), rng.uniform(0.02, 0.2, len(points)))
        return replace(scan, intensities=(shares * self.intensity).astype(np.float32))
