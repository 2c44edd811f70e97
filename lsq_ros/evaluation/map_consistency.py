"""Whether a map agrees with itself where the robot came back. A false or a missed loop closure doubles walls."""

import numpy as np
from scipy.spatial import KDTree

from lsq_ros.evaluation.metrics import path_lengths
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.registration.free_space import FreeSpace
from lsq_ros.slam.maps.drawing import PosedKeyframes
from lsq_ros.support.arrays import Floats

# As shares of the scene scale: a keyframe revisits one that is within the first, after driving at least the second.
_REVISIT_RADIUS = 0.5
_MIN_ABSENCE = 3.0
# A point lies in free space if a ray passed it by this many metres plus this share of its range.
_MARGIN = 0.25
_RELATIVE_MARGIN = 0.03
# The points of a keyframe that are tested, which gives a share to about 2%.
_TESTED_POINTS = 400
# The keyframes from which the scene scale is taken.
_SCALE_SAMPLES = 20


def revisit_conflicts(posed: PosedKeyframes) -> Floats:
    """For each keyframe, the share of its points and of an earlier visit's that lie in the other's free space.

    The earlier visit is the nearest keyframe from before the robot went away. The share is NaN where there is none.
    """
    conflicts = np.full(len(posed.keyframes), np.nan)
    if len(conflicts) < 2:
        return conflicts
    positions = posed.poses[:, :3, 3]
    driven = path_lengths(posed.poses)
    scale = _scene_scale(posed)
    for later, near in enumerate(KDTree(positions).query_ball_point(positions, _REVISIT_RADIUS * scale)):
        if earlier := [index for index in near if driven[later] - driven[index] > _MIN_ABSENCE * scale]:
            nearest = earlier[np.linalg.norm(positions[earlier] - positions[later], axis=1).argmin()]
            conflicts[later] = (_in_free_space(posed, later, nearest) + _in_free_space(posed, nearest, later)) / 2
    return conflicts


def _scene_scale(posed: PosedKeyframes) -> float:
    clouds = [posed.points(posed.keyframes[index].key) for index in spread_indices(len(posed.poses), _SCALE_SAMPLES)]
    ranges = np.linalg.norm(np.vstack(clouds), axis=1)
    return float(np.percentile(ranges, 75)) if len(ranges) else 0.0


def _in_free_space(posed: PosedKeyframes, tested: int, viewer: int) -> float:
    keyframe = posed.keyframes[viewer]
    planar = keyframe.sensor == "laser2d"
    origin = keyframe.T_base_sensor[:3, 3] * [1.0, 1.0, not planar]
    view = FreeSpace([posed.points(keyframe.key).astype(float)], origin[None], planar)
    points = posed.points(posed.keyframes[tested].key)
    if not len(points):
        return 0.0
    points = points[spread_indices(len(points), _TESTED_POINTS)].astype(float)
    margins = _MARGIN + _RELATIVE_MARGIN * np.linalg.norm(points, axis=1)
    T_viewer_tested = se3_matrix.between(posed.poses[viewer], posed.poses[tested])
    return float((view.clearance(se3_matrix.transform(T_viewer_tested, points)) > margins).mean())
