"""Initial estimates of keyframes, and the effect of an initial pose on a map that is being built."""

import logging
from dataclasses import dataclass

import numpy as np

from lsq_ros.slam.backend.checks import checked_transform, checked_weights
from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.backend.graph.spaces import IN_PLANE
from lsq_ros.slam.backend.landmarks.timelines import Timelines
from lsq_ros.slam.records import INITIAL_POSE_SENDER, Constraint, Keyframe, trajectory_of
from lsq_ros.support.arrays import Floats

logger = logging.getLogger(__name__)

# RViz's pose tool claims 0.5 m and 15°. Height and tilt, which it leaves at zero, get 0.2 m and 3°.
_DEFAULT_VARIANCES = np.array([0.5, 0.5, 0.2, 0.05, 0.05, 0.26]) ** 2


@dataclass(frozen=True, eq=False)
class InitialPose:
    """A user's estimate of a robot's pose, and the robot's odometry pose at that moment if it is known."""

    T_map_base: Floats
    covariance: Floats
    T_odom_base: Floats | None = None
    tentative: bool = False  # Only a guess, such as the last stored pose of a robot that may have been moved since.

    def pose_of(self, keyframe: Keyframe) -> Floats:
        """T_map_base of a keyframe near the initial pose, by the odometry between them."""
        if self.T_odom_base is None:
            return self.T_map_base
        return self.T_map_base @ np.linalg.inv(self.T_odom_base) @ keyframe.T_odom_base


def checked_initial_pose(
    T_map_base: Floats, covariance: Floats | None, T_odom_base: Floats | None = None
) -> InitialPose:
    """Axes with no variance, as RViz leaves height and tilt, take the default."""
    given = np.zeros((6, 6)) if covariance is None else checked_weights(covariance, (3, 6), "the initial covariance")
    default = _DEFAULT_VARIANCES if len(given) == 6 else _DEFAULT_VARIANCES[IN_PLANE]
    given = given + np.diag(np.where(given.diagonal() > 0, 1e-6, default))
    return InitialPose(checked_transform(T_map_base, "the initial pose"), given, T_odom_base)


def initial_estimate(estimator: Estimator, timelines: Timelines, keyframe: Keyframe, live: bool) -> tuple[Floats, bool]:
    """A new keyframe's T_map_base, and whether maps may draw it there. `live`: this process has seen the robot."""
    flatten = estimator.space.flatten
    if neighbour := timelines.nearest(trajectory_of(keyframe.key), keyframe.stamp):
        step = np.linalg.inv(flatten(neighbour.T_odom_base)) @ flatten(keyframe.T_odom_base)
        return estimator.pose(neighbour.key) @ step, is_drawable(estimator, neighbour.key)
    if live and (last := timelines.latest(keyframe.robot)):  # Its front-end restarted, and it has not gone far.
        return estimator.pose(last.key), is_drawable(estimator, last.key)
    return flatten(keyframe.T_odom_base), not estimator.keyframes


def is_drawable(estimator: Estimator, key: int) -> bool:
    """Whether maps show a keyframe. A component whose position is unknown would only spoil them."""
    component = estimator.components.of[key]
    return component.placed or component.has_prior


def apply_initial_pose(
    estimator: Estimator, keyframe: Keyframe, initial_pose: InitialPose, sequence: int
) -> Constraint | None:
    """Moves a robot's component to the initial pose. If there is a map, returns a weak constraint to it.

    As a constraint, the initial pose's uncertainty sets how far loop closure searches, and closures then outweigh it.
    """
    component = estimator.components.of[keyframe.key]
    trajectory = trajectory_of(keyframe.key)
    keyframes = [key for key in component.members if key in estimator.keyframes]
    alone = all(trajectory_of(key) == trajectory for key in keyframes)
    if component.has_prior or not alone or (estimator.components.in_map(component) and len(keyframes) > 1):
        logger.warning("the initial pose is ignored: measurements already place robot %r in the map", keyframe.robot)
        return None
    T_map_base = estimator.space.flatten(initial_pose.pose_of(keyframe))
    others = [
        key
        for key in estimator.keyframes
        if estimator.components.of[key] is not component and is_drawable(estimator, key)
    ]
    estimator.move(component, T_map_base @ np.linalg.inv(estimator.pose(keyframe.key)))
    if not others:
        return None
    poses = estimator.poses(others)
    nearest = int(np.linalg.norm(poses[:, :3, 3] - T_map_base[:3, 3], axis=1).argmin())
    information = np.linalg.inv(estimator.space.pose_covariance(initial_pose.covariance))
    T_source_target = np.linalg.inv(poses[nearest]) @ T_map_base
    return Constraint(
        INITIAL_POSE_SENDER,
        sequence,
        "odometry",
        keyframe.stamp,
        others[nearest],
        keyframe.key,
        T_source_target,
        information,
    )
