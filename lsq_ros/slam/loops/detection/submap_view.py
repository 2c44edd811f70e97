"""Submaps as the global search needs them: stood upright and seen from above, and then put at the right height."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.loops.detection.top_view import TopView, swept_cells
from lsq_ros.slam.loops.verification.submap import Submap
from lsq_ros.support.arrays import Floats

# A surface is upright if its normal's vertical part is below this (45°).
MAX_WALL_SLOPE = 0.7
# Points that vote for a height, and the fixed points above or below each that it may belong to.
_HEIGHT_VOTERS = 400
_POINTS_PER_COLUMN = 24


def levelling(up: Floats) -> Floats:
    """The 4×4 least rotation that takes the (3,) unit vector `up` to the z axis."""
    axis = np.array([up[1], -up[0], 0.0])
    sine = np.linalg.norm(axis)
    T = np.eye(4)
    T[:3, :3] = Rotation.from_rotvec(
        (axis / sine if sine > 1e-9 else np.eye(3)[0]) * np.arctan2(sine, up[2])
    ).as_matrix()
    return T


def top_view(submap: Submap, T_view_submap: Floats) -> TopView:
    """A submap in an upright frame. Only a planar laser gives free space: a 3D sensor sees over low things."""
    walls = submap.points[np.abs(submap.normals @ submap.up) < MAX_WALL_SLOPE]
    walls = se3_matrix.transform(T_view_submap, walls)[:, :2]
    if not submap.planar:
        return TopView(walls)
    free = [
        swept_cells(origin[:2], cloud[:, :2], submap.cell)
        for origin, cloud in zip(submap.origins, submap.clouds, strict=True)
    ]
    return TopView(walls, np.concatenate(free) @ T_view_submap[:2, :2].T + T_view_submap[:2, 3])


class Heights:
    """Finds how high a submap lies in (n, 3) fixed points, with z up, once its place from above is known."""

    def __init__(self, points: Floats) -> None:
        self._heights = points[:, 2]
        self._columns = cKDTree(points[:, :2], balanced_tree=False)

    def lifted(self, submap: Submap, T_fixed_submap: Floats) -> Floats:
        """The 4×4 pose, moved vertically to where most of the submap's points have a fixed point at their height."""
        points = se3_matrix.transform(T_fixed_submap, submap.points[spread_indices(len(submap.points), _HEIGHT_VOTERS)])
        distances, nearest = self._columns.query(points[:, :2], _POINTS_PER_COLUMN, distance_upper_bound=submap.cell)
        voter, column = np.nonzero(np.isfinite(distances))
        if not len(voter):
            return T_fixed_submap
        lifts = self._heights[nearest[voter, column]] - points[voter, 2]
        bins = np.round(lifts / submap.cell)
        values, votes = np.unique(np.unique(np.column_stack([bins, voter]), axis=0)[:, 0], return_counts=True)
        lift = np.median(lifts[np.abs(bins - values[votes.argmax()]) <= 1])
        return se3_matrix.translation(np.array([0.0, 0.0, lift])) @ T_fixed_submap
