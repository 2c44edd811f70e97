"""The parts of a map that no scan match connects yet, each cut into overlapping patches."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import cKDTree

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.downsampling import spread_indices, voxel_downsample
from lsq_ros.slam.backend.graph.constraints import id_of
from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeDatabase, KeyframeMetadata
from lsq_ros.slam.loops.detection.submap_view import levelling, top_view
from lsq_ros.slam.loops.detection.top_view import TopView, one_per_cell
from lsq_ros.slam.loops.verification.submap import CELLS_PER_SCENE_SCALE, Submap
from lsq_ros.slam.records import INITIAL_POSE_SENDER
from lsq_ros.support.arrays import Floats

# Lengths are in scene scales. A patch holds the keyframes whose view centres are this near to its own.
_PATCH_RADIUS = 0.8
# Between the view centres of two patches.
_PATCH_SPACING = 0.5
# Sensors that see less of the scene need more keyframes to fill a patch.
_KEYFRAMES_PER_PATCH = {"laser2d": 14, "lidar3d": 4, "depth": 8}
# Bounds memory. A patch takes some milliseconds to build again.
_CACHED_PATCHES = 64


class Part:
    """Keyframes at (n, 4, 4) poses. A patch gathers them by place, so it has every direction that they looked in.

    `anchors` are the rows of the keyframes that patches are built around, and `centres` all the view centres.
    """

    def __init__(self, keyframes: Sequence[KeyframeMetadata], poses: Floats, points: Callable[[int], Floats]) -> None:
        self.keyframes = keyframes
        self.poses = poses
        self.planar = keyframes[0].sensor == "laser2d"
        self.centres = np.einsum("nij,nj->ni", poses[:, :3, :3], [k.view_centre for k in keyframes]) + poses[:, :3, 3]
        self.cell = float(np.median([keyframe.scene_scale for keyframe in keyframes])) / CELLS_PER_SCENE_SCALE
        self.patch = lru_cache(_CACHED_PATCHES)(self._patch)
        self._points = points
        self._tree = cKDTree(self.centres)
        # The ends first: that is where another run may have taken over.
        self.anchors = self.spaced([0, len(keyframes) - 1, *range(len(keyframes))], _PATCH_SPACING)

    def spaced(self, rows: Sequence[int], scales: float) -> list[int]:
        """Those of the rows whose view centres are at least so many scene scales from every earlier one chosen."""
        chosen: list[int] = []
        covered = np.zeros(len(self.keyframes), bool)
        for row in rows:
            if not covered[row]:
                chosen.append(row)
                covered[self._near(row, scales)] = True
        return chosen

    def nearest_anchor(self, position: Floats) -> tuple[int, float]:
        """The anchor whose view centre is nearest to a (3,) position, and the distance in metres."""
        distances = np.linalg.norm(self.centres[self.anchors] - position, axis=1)
        return self.anchors[distances.argmin()], float(distances.min())

    @cached_property
    def T_level_map(self) -> Floats:
        """The rotation that stands the part upright. A hand-held camera's map may have any tilt."""
        rows = [self.anchors[index] for index in spread_indices(len(self.anchors), 10)]
        up = np.median([self.poses[row, :3, :3] @ self.patch(row).up for row in rows], axis=0)
        return levelling(up / np.linalg.norm(up))

    @cached_property
    def view(self) -> TopView:
        """The whole part from above, in its level frame."""
        views = [top_view(self.patch(row), self.T_level_map @ self.poses[row]) for row in self.anchors]
        walls = np.concatenate([view.walls for view in views])
        free = np.concatenate([view.free for view in views])
        return TopView(one_per_cell(walls, self.cell / 2), one_per_cell(free, self.cell / 2))

    def level_points(self) -> Floats:
        """(n, 3) points of the whole part, in its level frame."""
        patches = ((self.T_level_map @ self.poses[row], self.patch(row).points) for row in self.anchors)
        return voxel_downsample(np.concatenate([se3_matrix.transform(*patch) for patch in patches]), self.cell)

    def _near(self, row: int, scales: float) -> list[int]:
        return sorted(self._tree.query_ball_point(self.centres[row], scales * self.keyframes[row].scene_scale))

    def _patch(self, row: int) -> Submap:
        near = [other for other in self._near(row, _PATCH_RADIUS) if other != row]
        count = _KEYFRAMES_PER_PATCH[self.keyframes[row].sensor] - 1
        rows = [row, *(near[index] for index in spread_indices(len(near), count))]
        keyframes = [self.keyframes[other] for other in rows]
        return Submap(keyframes, self.poses[rows], [self._points(keyframe.key) for keyframe in keyframes])


def keyframe_database(mapper: Mapper) -> KeyframeDatabase:
    """The metadata of the keyframes that have points to match."""
    database = KeyframeDatabase()
    for key, keyframe in mapper.estimator.keyframes.items():
        database.add(replace(keyframe, points=mapper.archive.points(key)))
    return database


def connected_keys(mapper: Mapper) -> list[frozenset[int]]:
    """The keyframes that odometry and closures connect, in order of arrival. Tags, priors and guesses do not count."""
    sets = DisjointSet(mapper.estimator.keyframes)
    for c in mapper.constraints.applied:
        if c.sender != INITIAL_POSE_SENDER and id_of(c) not in mapper.constraints.disabled:
            sets.merge(c.source, c.target)
    roots = dict.fromkeys(sets[key] for key in mapper.estimator.keyframes)
    return [frozenset(sets.subset(root)) for root in roots]


def part_of(mapper: Mapper, database: KeyframeDatabase, keys: frozenset[int]) -> Part | None:
    """None if no keyframe has points. Of lasers and 3D sensors, which do not match, only the first kind is taken."""
    keyframes = [keyframe for keyframe in database.keyframes if keyframe.key in keys]
    keyframes = [each for each in keyframes if (each.sensor == "laser2d") == (keyframes[0].sensor == "laser2d")]
    poses = mapper.estimator.poses([keyframe.key for keyframe in keyframes])
    return Part(keyframes, poses, mapper.archive.points) if keyframes else None
