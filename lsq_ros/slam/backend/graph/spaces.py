"""Everything in which a planar graph differs from a spatial one."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from lsq_ros.factors import landmarks, positions, priors
from lsq_ros.factors.pose_pose import Between2, Between3
from lsq_ros.factors.variables import SE2, SE3, Point2, Point3
from lsq_ros.geometry import se2, se3
from lsq_ros.solver import Factor, Variable
from lsq_ros.support.arrays import Floats

# Where x, y and heading lie in a spatial twist.
IN_PLANE = [0, 1, 5]
# A planar measurement says that the robot kept to its plane, to a centimetre and 0.01 radians.
_OUT_OF_PLANE_INFORMATION = 1e4


@dataclass(frozen=True, eq=False)
class GraphSpace:
    """The variables and factors of a graph, and conversions between their values and 4×4 transforms."""

    name: str
    geometry: ModuleType
    axes: tuple[str, ...]
    pose: type[Variable]
    point: type[Variable]
    between: Factor
    pose_prior: Factor
    position_prior: Factor
    observers: dict[str, Factor]
    offset_position: Factor
    point_prior: Factor

    @property
    def planar(self) -> bool:
        return self.point.dim == 2

    def value(self, kind: type[Variable], transform: Floats) -> Floats:
        """What a variable stores of a transform."""
        return self.geometry.from_matrix(transform) if kind is self.pose else transform[..., : kind.dim, 3]

    def transform(self, kind: type[Variable], value: Floats) -> Floats:
        """A variable's value as a transform; a point's has no rotation."""
        return self.geometry.to_matrix(value) if kind is self.pose else translation(value)

    def flatten(self, transform: Floats) -> Floats:
        """The transform as this graph sees it: a planar one drops height and tilt."""
        return se2.to_matrix(se2.from_matrix(transform)) if self.planar else transform

    def pose_information(self, information: Floats) -> Floats:
        """Takes 3×3 or 6×6 information. A planar graph holds height and tilt still, so their rows drop out."""
        if len(information) == self.pose.dim:
            return information
        return information[np.ix_(IN_PLANE, IN_PLANE)] if self.planar else spatial_information(information)

    def pose_covariance(self, covariance: Floats) -> Floats:
        """Takes a 3×3 or 6×6 covariance."""
        if len(covariance) == self.pose.dim or self.planar:
            return self.pose_information(covariance)
        result = np.eye(6) / _OUT_OF_PLANE_INFORMATION
        result[np.ix_(IN_PLANE, IN_PLANE)] = covariance
        return result

    def position_information(self, information: Floats) -> Floats:
        """Takes information on (x, y), (x, y, z) or a whole pose. What it does not cover gets none."""
        result = np.zeros((3, 3))
        size = min(len(information), 3)
        result[:size, :size] = information[:size, :size]
        return marginal_information(result, [0, 1]) if self.planar else result


def spatial_information(information: Floats) -> Floats:
    """The 6×6 form of information on (x, y, heading)."""
    result = np.eye(6) * _OUT_OF_PLANE_INFORMATION
    result[np.ix_(IN_PLANE, IN_PLANE)] = information
    return result


def marginal_information(information: Floats, kept: list[int]) -> Floats:
    """The information left on some axes when the others are unknown."""
    rest = [axis for axis in range(len(information)) if axis not in kept]
    cross = information[np.ix_(kept, rest)]
    return information[np.ix_(kept, kept)] - cross @ np.linalg.pinv(information[np.ix_(rest, rest)]) @ cross.T


def translation(position: Floats) -> Floats:
    """The transforms that only move to 2D or 3D positions."""
    result = np.tile(np.eye(4), (*position.shape[:-1], 1, 1))
    result[..., : position.shape[-1], 3] = position
    return result


def fit_rigidly(moving: Floats, fixed: Floats, upright: bool) -> Floats:
    """The 4×4 least-squares fit of (n, 3) points onto others, by SVD. An `upright` one rotates about z alone."""
    size = 2 if upright else 3
    moving_mean = moving.mean(axis=0)
    fixed_mean = fixed.mean(axis=0)
    left, singular_values, right = np.linalg.svd((fixed - fixed_mean)[:, :size].T @ (moving - moving_mean)[:, :size])
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    result = np.eye(4)
    if singular_values[0] > 1e-12:
        result[:size, :size] = left @ right
    result[:3, 3] = fixed_mean - result[:3, :3] @ moving_mean
    return result


PLANAR = GraphSpace(
    "planar",
    se2,
    ("x", "y", "yaw"),
    SE2,
    Point2,
    Between2(),
    priors.PosePrior2(),
    priors.PositionPrior2(),
    {
        "point": landmarks.PointObservation2(),
        "range_bearing": landmarks.RangeBearing2(),
        "bearing": landmarks.Bearing2(),
    },
    positions.OffsetPosition2(),
    positions.PointPrior2(),
)
SPATIAL = GraphSpace(
    "spatial",
    se3,
    ("x", "y", "z", "roll", "pitch", "yaw"),
    SE3,
    Point3,
    Between3(),
    priors.PosePrior3(),
    priors.PositionPrior3(),
    {
        "point": landmarks.PointObservation3(),
        "range_bearing": landmarks.RangeBearing3(),
        "bearing": landmarks.Bearing3(),
    },
    positions.OffsetPosition3(),
    positions.PointPrior3(),
)
SPACES = {space.name: space for space in (PLANAR, SPATIAL)}
