"""Where a keyframe goes before any constraint says, and what an initial pose does to a map that is being built."""

import logging
from dataclasses import dataclass

import numpy as np

from lsq_ros.slam.backend.checks import checked_transform, checked_weights
from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.backend.graph.spaces import IN_PLANE
from lsq_ros.slam.backend.landmarks.timelines import Timelines
from lsq_ros.slam.records import HINT_SENDER, Constraint, Keyframe, trajectory_of
from lsq_ros.support.arrays import Floats

logger = logging.getLogger(__name__)

# What RViz's pose tool claims: half a metre and 15 degrees; for height and tilt, 0.2 metres and 3 degrees.
_DEFAULT_VARIANCES = np.array([0.5, 0.5, 0.2, 0.05, 0.05, 0.26]) ** 2


@dataclass(frozen=True, eq=False)
class Hint:
    """Where someone says that a robot is, and where its odometry had it then, if that is known."""

    T_map_base: Floats
    covariance: Floats
    T_odom_base: Floats | None = None

    def pose_of(self, keyframe: Keyframe) -> Floats:
        """T_map_base of a keyframe near the hint."""
        if self.T_odom_base is None:
            return self.T_map_base
        return self.T_map_base @ np.linalg.inv(self.T_odom_base) @ keyframe.T_odom_base


def checked_hint(T_map_base: Floats, covariance: Floats | None, T_odom_base: Floats | None = None) -> Hint:
    """Axes with no variance, as RViz leaves height and tilt, take the default."""
    given = np.zeros((6, 6)) if covariance is None else checked_weights(covariance, (3, 6), "the initial covariance")
    default = _DEFAULT_VARIANCES if len(given) == 6 else _DEFAULT_VARIANCES[IN_PLANE]
    given = given + np.diag(np.where(given.diagonal() > 0, 1e-6, default))
    return Hint(checked_transform(T_map_base, "the initial pose"), given, T_odom_base)


def first_guess(estimator: Estimator, timelines: Timelines, keyframe: Keyframe, live: bool) -> tuple[Floats, bool]:
    """T_map_base, and whether maps may trust it. `live` says that this process has heard from the robot before."""
    flatten = estimator.space.flatten
    if neighbour := timelines.nearest(trajectory_of(keyframe.key), keyframe.stamp):
        step = np.linalg.inv(flatten(neighbour.T_odom_base)) @ flatten(keyframe.T_odom_base)
        return estimator.pose(neighbour.key) @ step, is_shown(estimator, neighbour.key)
    if live and (last := timelines.latest(keyframe.robot)):  # Its front-end restarted, and it has not gone far.
        return estimator.pose(last.key), is_shown(estimator, last.key)
    return flatten(keyframe.T_odom_base), not estimator.keyframes


def is_shown(estimator: Estimator, key: int) -> bool:
    """A piece that may be anywhere would only spoil the maps."""
    piece = estimator.pieces.of[key]
    return piece.placed or piece.grounded


def follow_hint(estimator: Estimator, keyframe: Keyframe, hint: Hint, sequence: int) -> Constraint | None:
    """Moves a robot's piece to the hint, or returns the weak constraint that will tie it to the map there.

    As a constraint, the hint's uncertainty sets how far loop closure searches, and the closures then overrule it.
    """
    piece = estimator.pieces.of[keyframe.key]
    trajectory = trajectory_of(keyframe.key)
    keyframes = [key for key in piece.members if key in estimator.keyframes]
    alone = all(trajectory_of(key) == trajectory for key in keyframes)
    if piece.grounded or not alone or (estimator.pieces.in_map(piece) and len(keyframes) > 1):
        logger.warning("the initial pose is ignored: measurements already place robot %r in the map", keyframe.robot)
        return None
    T_map_base = estimator.space.flatten(hint.pose_of(keyframe))
    others = [key for key in estimator.keyframes if estimator.pieces.of[key] is not piece and is_shown(estimator, key)]
    estimator.move(piece, T_map_base @ np.linalg.inv(estimator.pose(keyframe.key)))
    if not others:
        return None
    poses = estimator.poses(others)
    nearest = int(np.linalg.norm(poses[:, :3, 3] - T_map_base[:3, 3], axis=1).argmin())
    information = np.linalg.inv(estimator.space.pose_covariance(hint.covariance))
    T_source_target = np.linalg.inv(poses[nearest]) @ T_map_base
    return Constraint(
        HINT_SENDER, sequence, "odometry", keyframe.stamp, others[nearest], keyframe.key, T_source_target, information
    )
