"""A few neighbouring keyframes, merged in the frame of one of them."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np
from scipy.spatial import cKDTree

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import Surface, Target, estimate_surface
from lsq_ros.registration.downsampling import downsample_sweep, spread_indices
from lsq_ros.registration.free_space import FreeSpace
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeMetadata
from lsq_ros.support.arrays import Floats, Ints

# Sets the cell, which is the resolution of matching: about 0.16 m in an office and 1 m in a street.
CELLS_PER_SCENE_SCALE = 25
# Scene scales of travel to each side. A longer submap is more distinctive, but more bent by drift.
SUBMAP_HALF_LENGTH = 0.6
# Sensors that see less of the scene need more keyframes to fill a submap.
_KEYFRAMES_PER_SIDE = {"laser2d": 6, "lidar3d": 2, "depth": 3}
# Wall points that overlap and conflict are measured on; enough for both to about 2%.
_MAX_WALL_POINTS = 600
# In voxels not much larger than the noise, normals scatter, and a bare wall would seem to have features.
_VOXEL_SIZE_PER_NOISE = 10.0


class Submap:
    """The points of `keyframes` in the base frame of the first, the `centre`.

    `points` are downsampled, and `normals` face the sensor that saw them. `walls` indexes the points on vertical,
    static surfaces: floors match anywhere and people nowhere, so neither is evidence. Their `weights` sum to 1 and
    favour rare normal directions, so that a door frame weighs as much as the corridor around it.
    """

    def __init__(self, keyframes: Sequence[KeyframeMetadata], poses: Floats, clouds: Sequence[Floats]) -> None:
        self.centre = keyframes[0]
        self.planar = self.centre.sensor == "laser2d"
        self.cell = self.centre.scene_scale / CELLS_PER_SCENE_SCALE
        poses = se3_matrix.inverse(poses[0]) @ poses
        self.clouds = [
            se3_matrix.transform(T, np.array(cloud, np.float64)) for T, cloud in zip(poses, clouds, strict=True)
        ]
        self.origins = np.einsum("nij,nj->ni", poses[:, :3], [keyframe.T_base_sensor[:, 3] for keyframe in keyframes])
        if self.planar:
            for array in (*self.clouds, self.origins):
                array[:, 2] = 0.0

        # Downsampling averages one number along with each point: here, which keyframe saw it.
        spacing = self.cell / 2 if self.planar else self.cell
        order = np.argsort([keyframe.key for keyframe in keyframes])
        seen_by: Floats = np.repeat(np.argsort(order).astype(float), [len(cloud) for cloud in self.clouds])
        self.points, seen_by = downsample_sweep(np.concatenate(self.clouds), seen_by, spacing, -1.0, np.inf)
        rays = self.points - self.origins[order[np.round(seen_by).astype(int)]]
        surface = facing_surface(self.points, rays, self.planar)
        self.normals = surface.normals
        noise = np.sqrt(np.median(surface.variances))
        self._voxel_size = float(
            np.clip(_VOXEL_SIZE_PER_NOISE * noise, self.cell / 2, self.cell * (1.5 if self.planar else 0.75))
        )
        self.up = np.array([0.0, 0.0, 1.0]) if self.planar else self.vertical_near(_usual_up(self.centre))
        self.free_space = FreeSpace(self.clouds, self.origins, self.planar)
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
        """The up direction near the (3,) `hint`: parallel to the normals of floors, and across those of walls."""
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
        walls = walls[spread_indices(len(walls), _MAX_WALL_POINTS)]
        walls = walls[self.free_space.clearance(self.points[walls]) < 2 * self.cell]  # Drops what moved.
        sample = self.normals[walls[spread_indices(len(walls), 64)]]
        parallel = ((self.normals[walls] @ sample.T) ** 2 > 0.75).sum(axis=1)
        weights = 1.0 / (parallel + 0.1 * len(sample))
        return walls, weights / weights.sum()


def facing_surface(points: Floats, rays: Floats, planar: bool) -> Surface:
    """The surface through (n, 3) downsampled points, with each normal facing the sensor along its ray."""
    surface = estimate_surface(points, 0.0, planar)
    surface.normals[np.einsum("ni,ni->n", surface.normals, rays) > 0.0] *= -1.0
    return surface


def submap_members(centre: KeyframeMetadata, keyframes: Iterable[KeyframeMetadata]) -> list[KeyframeMetadata]:
    """Those of the keyframes, ordered away from `centre`, that belong in its submap."""
    near = list(
        takewhile(lambda other: abs(other.travel - centre.travel) < SUBMAP_HALF_LENGTH * centre.scene_scale, keyframes)
    )
    return [near[-1 - index] for index in spread_indices(len(near), _KEYFRAMES_PER_SIDE[centre.sensor])]


def _usual_up(keyframe: KeyframeMetadata) -> Floats:
    """A base has z up; but a camera with no base is its own, and has y down."""
    is_optical = keyframe.sensor == "depth" and keyframe.T_base_sensor[2, 2] > 0.99
    return np.array([0.0, -1.0, 0.0] if is_optical else [0.0, 0.0, 1.0])
