"""The three range sensors. Each casts its rays from where it is at that instant, and adds noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial.transform import Rotation

from lsq_ros.evaluation.simulator.textures import Mottled, Texture
from lsq_ros.evaluation.simulator.world import World
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.slam.scans import CloudScan, ColourImage, DepthScan, LaserScan, Sensor
from lsq_ros.support.arrays import Floats

# Gives T_world_sensor, (n, 4, 4), at n times after the scan's stamp.
Motion = Callable[[Floats], Floats]
# Metres along x, y and z, then degrees of roll, pitch and yaw, in the base frame.
Mount = tuple[float, float, float, float, float, float]

_FARTHEST_COLOUR = 50.0  # Metres at which the sky is painted.
_T_BODY_OPTICAL = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])


def mount_matrix(mount: Mount) -> Floats:
    """The 4×4 matrix of a mount."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", mount[3:], degrees=True).as_matrix(), mount[:3]
    return matrix


def _directions(azimuth: Floats, elevation: Floats) -> Floats:
    azimuth, elevation = np.meshgrid(azimuth, elevation, indexing="ij")
    return np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1)


@dataclass(frozen=True)
class _Spinning:
    """Columns of beams fired one after another for `sweep` seconds from the stamp; at 0, all at once."""

    mount: Mount
    columns: int
    max_range: float
    noise: float
    sweep: float
    rate: float = 10.0

    @property
    def T_base_sensor(self) -> Floats:
        """The mount as a matrix."""
        return mount_matrix(self.mount)

    def _measure(self, world: World, motion: Motion, rays: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        times = np.arange(self.columns) * (self.sweep / self.columns)
        ranges = world.cast(motion(times), rays, self.max_range).ravel()
        hits = np.flatnonzero(np.isfinite(ranges))
        noisy = ranges[hits] + self.noise * rng.standard_normal(len(hits), np.float32)
        points = rays.reshape(-1, 3).take(hits, axis=0) * noisy[:, None]
        return points.astype(np.float32), times.astype(np.float32)[hits // rays.shape[1]]


@dataclass(frozen=True)
class Lidar(_Spinning):
    """A spinning 3D lidar, by default tilted on the roof of a car.

    With a `texture` it measures intensities, which fall with range, differ from beam to beam, and have 10% noise.
    """

    sensor: ClassVar[Sensor] = "lidar3d"
    frame: ClassVar[str] = "lidar"
    mount: Mount = (0.4, 0.05, 1.8, 2.0, 5.0, 10.0)
    columns: int = 1024
    max_range: float = 80.0
    noise: float = 0.02
    sweep: float = 0.1
    beams: int = 32
    elevation: tuple[float, float] = (-25.0, 15.0)
    texture: Texture | None = None

    @cached_property
    def _rays(self) -> Floats:
        azimuth = np.linspace(np.pi, -np.pi, self.columns, endpoint=False)
        return _directions(azimuth, np.radians(np.linspace(*self.elevation, self.beams)))

    def scan(self, world: World, motion: Motion, stamp: int, rng: np.random.Generator) -> CloudScan:
        """One sweep, skewed by the motion."""
        points, times = self._measure(world, motion, self._rays, rng)
        if self.texture is None:
            return CloudScan(stamp, self.frame, points, times)
        instants, which = np.unique(times, return_inverse=True)
        poses = motion(instants.astype(float))[which]
        reflectance = self.texture(np.einsum("nij,nj->ni", poses[:, :3, :3], points) + poses[:, :3, 3]).mean(axis=1)
        ranges = np.linalg.norm(points, axis=1)
        beam_gains = 1 + 0.15 * np.sin(997 * points[:, 2] / ranges)
        intensities = 255 * reflectance * beam_gains / (1 + ranges / 5) * rng.normal(1, 0.1, len(points))
        return CloudScan(stamp, self.frame, points, times, intensities.astype(np.float32))


@dataclass(frozen=True)
class Laser(_Spinning):
    """A planar laser. Beam i points at `-field / 2 + i * field / columns` degrees."""

    sensor: ClassVar[Sensor] = "laser2d"
    frame: ClassVar[str] = "laser"
    mount: Mount = (0.15, 0.0, 0.3, 0.0, 0.0, 0.0)
    columns: int = 540
    max_range: float = 20.0
    noise: float = 0.01
    sweep: float = 0.075
    field: float = 270.0

    @cached_property
    def _rays(self) -> Floats:
        return _directions(np.radians(self.field) * (np.arange(self.columns) / self.columns - 0.5), np.zeros(1))

    def scan(self, world: World, motion: Motion, stamp: int, rng: np.random.Generator) -> LaserScan:
        """One sweep, skewed by the motion."""
        points, times = self._measure(world, motion, self._rays, rng)
        return LaserScan(stamp, self.frame, points[:, :2].copy(), times)


@dataclass(frozen=True)
class Colour:
    """A depth camera's colour images.

    `noise` is in grey levels. The exposure swings by the share `drift` every four seconds. A camera of its own has an
    `offset` in the depth camera's optical frame, a `size` and `field`, and a `delay` in seconds.
    """

    texture: Texture = Mottled()
    noise: float = 2.0
    drift: float = 0.15
    offset: Mount | None = None
    size: tuple[int, int] | None = None
    field: float | None = None
    delay: float = 0.0


@dataclass(frozen=True)
class DepthCamera:
    """A depth camera that reads millimetres. Its noise is `noise` times the squared depth, as triangulation's is."""

    sensor: ClassVar[Sensor] = "depth"
    frame: ClassVar[str] = "camera_optical"
    mount: Mount = (0.1, 0.0, 1.1, 0.0, 15.0, 0.0)
    width: int = 320
    height: int = 240
    field: float = 70.0
    max_range: float = 6.0
    noise: float = 0.0015
    rate: float = 15.0
    colour: Colour | None = None

    @property
    def T_base_sensor(self) -> Floats:
        """The optical frame in the base."""
        return mount_matrix(self.mount) @ _T_BODY_OPTICAL

    @property
    def camera(self) -> Pinhole:
        """The intrinsics."""
        focal = float(self.width / 2 / np.tan(np.radians(self.field) / 2))
        return Pinhole(focal, focal, (self.width - 1) / 2, (self.height - 1) / 2)

    @cached_property
    def _rays(self) -> Floats:
        pixels = np.stack(np.meshgrid(np.arange(self.width), np.arange(self.height)), -1).reshape(1, -1, 2)
        return self.camera.unproject(pixels.astype(float), np.ones(pixels.shape[:2]))

    def scan(self, world: World, motion: Motion, stamp: int, rng: np.random.Generator) -> DepthScan:
        """One image, taken at the stamp."""
        depth = world.cast(motion(np.zeros(1)), self._rays, self.max_range).astype(np.float32)
        depth[np.isinf(depth)] = 0.0
        depth += self.noise * depth**2 * rng.standard_normal(depth.shape, np.float32)
        image = None if self.colour is None else self._photograph(self.colour, world, motion, stamp, rng)
        return DepthScan(stamp, self.frame, depth.round(3).reshape(self.height, self.width), self.camera, image)

    def _photograph(
        self, colour: Colour, world: World, motion: Motion, stamp: int, rng: np.random.Generator
    ) -> ColourImage:
        width, height = colour.size or (self.width, self.height)
        optics = replace(self, width=width, height=height, field=colour.field or self.field)
        T_depth_colour = None if colour.offset is None else mount_matrix(colour.offset)
        T = motion(np.array([colour.delay])) @ (np.eye(4) if T_depth_colour is None else T_depth_colour)
        depth = np.minimum(world.cast(T, optics._rays, _FARTHEST_COLOUR), _FARTHEST_COLOUR)
        light = colour.texture((optics._rays[0] * depth.T) @ T[0, :3, :3].T + T[0, :3, 3])
        exposure = 255 * (1 + colour.drift * float(np.sin(np.pi / 2 * (stamp % (4 * 10**9)) * 1e-9)))
        grey_levels = exposure * light + colour.noise * rng.standard_normal(light.shape, np.float32)
        pixels = np.rint(grey_levels).clip(0, 255).astype(np.uint8).reshape(height, width, 3)
        return ColourImage(stamp + round(colour.delay * 1e9), pixels, optics.camera, None, T_depth_colour)


Device = Lidar | Laser | DepthCamera
