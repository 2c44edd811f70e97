"""A few neighbouring keyframes, merged in the frame of one of them."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np
from scipy.spatial import cKDTree

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import Surface, Target, estimate_surface
from lsq_ros.registration.downsampling import downsample_sweep, spread_indices
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata
from lsq_ros.slam.loops.verification.free_space import FreeSpace
from lsq_ros.support.arrays import Floats, Ints

CELLS_A_REACH = 25
# In reaches of travel, to each side. A longer submap is more distinctive, but more bent by drift.
EXTENT = 0.6
_MEMBERS_A_SIDE = {"laser2d": 6, "lidar3d": 2, "depth": 3}
_MAX_WALLS = 600
_VOXEL_A_NOISE = 10.0


class Submap:
    """The points of `stations` in the base frame of the first, the centre.

    `points` are coarse, and `normals` face the sensor that saw them. `walls` are the rows that stand upright and
    still: floors match anywhere and people nowhere, so neither is evidence. Their `weights` sum to 1 and favour rare
    directions, so that a door frame counts against the corridor that it is in.
    """

    def __init__(self, stations: Sequence[KeyframeMetadata], poses: Floats, clouds: Sequence[Floats]) -> None:
        self.centre = stations[0]
        self.planar = self.centre.sensor == "laser2d"
        self.cell = self.centre.reach / CELLS_A_REACH
        poses = se3_matrix.inverse(poses[0]) @ poses
        self.clouds = [
            se3_matrix.transform(T, np.array(cloud, np.float64)) for T, cloud in zip(poses, clouds, strict=True)
        ]
        self._origins = np.einsum("nij,nj->ni", poses[:, :3], [station.T_base_sensor[:, 3] for station in stations])
        if self.planar:
            for array in (*self.clouds, self._origins):
                array[:, 2] = 0.0

        # Thinning averages a number along with each point: here, which station saw it.
        spacing = self.cell / 2 if self.planar else self.cell
        order = np.argsort([station.key for station in stations])
        seen_by: Floats = np.repeat(np.argsort(order).astype(float), [len(cloud) for cloud in self.clouds])
        self.points, seen_by = downsample_sweep(np.concatenate(self.clouds), seen_by, spacing, -1.0, np.inf)
        rays = self.points - self._origins[order[np.round(seen_by).astype(int)]]
        surface = facing_surface(self.points, rays, self.planar)
        self.normals = surface.normals
        # On a grid near the size of the noise, normals scatter, and a bare wall would seem to have features.
        noise = np.sqrt(np.median(surface.variances))
        self._voxel_size = float(
            np.clip(_VOXEL_A_NOISE * noise, self.cell / 2, self.cell * (1.5 if self.planar else 0.75))
        )
        self.up = np.array([0.0, 0.0, 1.0]) if self.planar else self.vertical_near(_usual_up(self.centre))
        self.free_space = FreeSpace(self.clouds, self._origins, self.planar)
        self.walls, self.weights = self._weighted_walls()

    @cached_property
    def tree(self) -> cKDTree:
        """Finds the nearest of `points`."""
        return cKDTree(self.points, balanced_tree=False)

    @cached_property
    def target(self) -> Target:
        """The fine points, ready to be registered against."""
        return Target(np.concatenate(self.clouds), self._voxel_size, self.planar)

    def vertical_near(self, hint: Floats) -> Floats:
        """The direction near `hint` that floors face and walls do not."""
        normals = self.normals[spread_indices(len(self.normals), 1000)]
        up = hint
        for tolerance in np.radians([40.0, 20.0, 10.0, 5.0]):
            along = np.abs(normals @ up)
            votes = (along > np.cos(tolerance)) * 1.0 - (along < np.sin(tolerance))
            up = np.linalg.eigh((normals.T * votes) @ normals + 0.02 * len(normals) * np.outer(up, up))[1][:, -1]
            up = up * np.copysign(1.0, up @ hint)
        return up

    def _weighted_walls(self) -> tuple[Ints, Floats]:
        walls = np.flatnonzero(np.abs(self.normals @ self.up) < 0.7)
        walls = walls[spread_indices(len(walls), _MAX_WALLS)]
        walls = walls[self.free_space.clearance(self.points[walls]) < 2 * self.cell]  # Else it was walking by.
        sample = self.normals[walls[spread_indices(len(walls), 64)]]
        alike = ((self.normals[walls] @ sample.T) ** 2 > 0.75).sum(axis=1)
        weights = 1.0 / (alike + 0.1 * len(sample))
        return walls, weights / weights.sum()


def facing_surface(points: Floats, rays: Floats, planar: bool) -> Surface:
    """The surface through thinned points, with its normals turned against the rays that found them."""
    surface = estimate_surface(points, 0.0, planar)
    surface.normals[np.einsum("ni,ni->n", surface.normals, rays) > 0.0] *= -1.0
    return surface


def members(centre: KeyframeMetadata, stations: Iterable[KeyframeMetadata]) -> list[KeyframeMetadata]:
    """Those of the stations, which lead away from `centre`, that belong in its submap."""
    near = list(takewhile(lambda other: abs(other.travel - centre.travel) < EXTENT * centre.reach, stations))
    return [near[-1 - index] for index in spread_indices(len(near), _MEMBERS_A_SIDE[centre.sensor])]


def _usual_up(station: KeyframeMetadata) -> Floats:
    """A base has z up; but a camera with no base is its own, and has y down."""
    is_optical = station.sensor == "depth" and station.T_base_sensor[2, 2] > 0.99
    return np.array([0.0, -1.0, 0.0] if is_optical else [0.0, 0.0, 1.0])
