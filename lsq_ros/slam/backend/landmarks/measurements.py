"""Turns an observation into what the graph's factors measure, whether the sensor and the graph are 2D or 3D."""

from dataclasses import dataclass

import numpy as np

from lsq_ros.geometry import se2
from lsq_ros.slam.backend.graph.spaces import (
    IN_PLANE,
    GraphSpace,
    marginal_information,
    spatial_information,
    translation,
)
from lsq_ros.slam.records import AttachedObservation, ObservationKind
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Floats

# A 2D sensor sees a landmark in its own plane, give or take 0.3 metres or 0.1 radians.
_IN_PLANE_INFORMATION = {"point": 1 / 0.3**2, "range_bearing": 1 / 0.1**2, "bearing": 1 / 0.1**2}


@dataclass(frozen=True, eq=False)
class LandmarkMeasurement:
    """A factor's measurement row, and where it puts the landmark: a bearing's is one metre along its ray."""

    kind: ObservationKind
    factor: Factor
    row: Floats
    information: Floats
    T_keyframe_landmark: Floats
    origin: Floats


def point_measurement(space: GraphSpace, attached: AttachedObservation) -> LandmarkMeasurement:
    """The measurement of a point landmark from the keyframe. Of a pose, only the position is used."""
    observation = attached.observation
    kind = observation.kind
    values = observation.measurement
    information = observation.information
    T_keyframe_sensor = attached.T_keyframe_base @ observation.T_base_sensor
    if kind == "pose":
        rotation = values[:3, :3]
        kind = "point"
        values = values[:3, 3]
        information = rotation @ marginal_information(_full(information), [0, 1, 2]) @ rotation.T
    elif len(values) == (1 if kind == "bearing" else 2):
        values = np.append(values, 0.0)
        information = np.pad(information, (0, 1))
        information[-1, -1] = _IN_PLANE_INFORMATION[kind]
    origin = T_keyframe_sensor[:3, 3]
    rotation = T_keyframe_sensor[:3, :3]
    seen, jacobian = _cartesian(kind, values)
    offset = rotation @ seen
    mount = space.value(space.pose, T_keyframe_sensor)
    if space.planar:  # The same measurement by a level sensor that faces along the keyframe's x axis.
        offset[2] = 0.0
        origin = origin * (1, 1, 0)
        mount = mount * (1, 1, 0)
        values, to_level = _planar(kind, offset)
        information = _propagate(information, to_level @ (rotation @ jacobian)[:2])
    row = np.concatenate([values, mount])
    return LandmarkMeasurement(kind, space.observers[kind], row, information, translation(origin + offset), origin)


def tag_offset(space: GraphSpace, attached: AttachedObservation) -> Floats:
    """T_landmark_tag: the height and tilt of a tag, which a planar graph takes from its first observation."""
    if not space.planar:
        return np.eye(4)
    T_keyframe_tag = _tag_pose(attached)
    # The heading is that of the tag's x axis, unless that is near to vertical.
    forward = T_keyframe_tag[:2, 0 if abs(T_keyframe_tag[2, 0]) < 0.7 else 2]
    level = se2.to_matrix(np.array([*T_keyframe_tag[:2, 3], np.arctan2(forward[1], forward[0])]))
    return np.linalg.inv(level) @ T_keyframe_tag


def pose_measurement(space: GraphSpace, attached: AttachedObservation, T_landmark_tag: Floats) -> LandmarkMeasurement:
    """The measurement of a tag's pose from the keyframe. `T_landmark_tag` is its `tag_offset`."""
    pose = _tag_pose(attached)
    information = _full(attached.observation.information)
    if space.planar:
        rotation = T_landmark_tag[:3, :3]
        pose[:3, :3] = pose[:3, :3] @ rotation.T
        both = np.kron(np.eye(2), rotation)
        information = marginal_information(both @ information @ both.T, IN_PLANE)
    return LandmarkMeasurement(
        "pose", space.between, space.value(space.pose, pose), information, space.flatten(pose), np.zeros(3)
    )


def _tag_pose(attached: AttachedObservation) -> Floats:
    return attached.T_keyframe_base @ attached.observation.T_base_sensor @ attached.observation.measurement


def _full(information: Floats) -> Floats:
    return information if len(information) == 6 else spatial_information(information)


def _cartesian(kind: str, values: Floats) -> tuple[Floats, Floats]:
    """A 3D measurement as a point in the sensor's frame, and that point's Jacobian by the measurement."""
    if kind == "point":
        return values, np.eye(3)
    distance = values[0] if kind == "range_bearing" else 1.0
    cos_a, cos_e = np.cos(values[-2:])
    sin_a, sin_e = np.sin(values[-2:])
    ray = np.array([cos_e * cos_a, cos_e * sin_a, sin_e])
    turns = distance * np.array([[-cos_e * sin_a, cos_e * cos_a, 0.0], [-sin_e * cos_a, -sin_e * sin_a, cos_e]])
    return distance * ray, np.vstack([ray, turns]).T[:, -len(values) :]


def _planar(kind: str, point: Floats) -> tuple[Floats, Floats]:
    """The 2D measurement of a point, and its Jacobian by the point's x and y."""
    if kind == "point":
        return point[:2], np.eye(2)
    x, y = point[:2]
    distance = max(np.hypot(x, y), 1e-6)
    first = 0 if kind == "range_bearing" else 1
    jacobian = np.array([[x / distance, y / distance], [-y / distance**2, x / distance**2]])
    return np.array([distance, np.arctan2(y, x)])[first:], jacobian[first:]


def _propagate(information: Floats, jacobian: Floats) -> Floats:
    """The information of `jacobian @ x`, from that of x; either may be singular."""
    kept = len(jacobian)
    basis = np.hstack([np.linalg.pinv(jacobian), np.linalg.svd(jacobian)[2][kept:].T])
    return marginal_information(basis.T @ information @ basis, list(range(kept)))
