"""Where one observation of a mapped tag puts a robot."""

import numpy as np

from lsq_ros.geometry import se3
from lsq_ros.slam.backend.graph.spaces import IN_PLANE, spatial_information
from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.records import Observation, landmark_key
from lsq_ros.support.arrays import Floats

# Added to an observation's information, so that one that leaves a direction free still has a covariance.
_MIN_INFORMATION = 1e-6


def pose_from_tag(mapper: Mapper, observation: Observation, T_keyframe_base: Floats) -> tuple[Floats, Floats] | None:
    """The keyframe's 4×4 pose in the map, and its covariance in the graph's space. None if the tag is not mapped."""
    assert observation.landmark_id is not None
    key = landmark_key(observation.landmark_id)
    estimator = mapper.estimator
    offsets = mapper.observations.landmarks.tag_offsets
    known = mapper.known_landmarks.by_key.get(key)
    if key in offsets and key in estimator.components.of and estimator.components.in_map(estimator.components.of[key]):
        T_map_tag: Floats = estimator.pose(key) @ offsets[key]
    elif known and known.has_orientation:
        T_map_tag = known.T_map_landmark
    else:
        return None
    T_keyframe_tag = T_keyframe_base @ observation.T_base_sensor @ observation.measurement
    information = observation.information
    information = information if len(information) == 6 else spatial_information(information)
    adjoint = se3.adjoint(se3.from_matrix(T_keyframe_tag))
    covariance = adjoint @ np.linalg.inv(information + _MIN_INFORMATION * np.eye(6)) @ adjoint.T
    T_map_keyframe = T_map_tag @ np.linalg.inv(T_keyframe_tag)
    if not estimator.space.planar:
        return T_map_keyframe, covariance
    # The robot is level, so the tag's noisy tilt is left out of its position.
    T_map_keyframe = estimator.space.flatten(T_map_keyframe)
    T_map_keyframe[:2, 3] = T_map_tag[:2, 3] - T_map_keyframe[:2, :2] @ T_keyframe_tag[:2, 3]
    return T_map_keyframe, covariance[np.ix_(IN_PLANE, IN_PLANE)]
