"""Positions in the map frame: of a point near a pose, and of a point landmark."""

from lsq_ros.factors.variables import SE2, SE3, Point2, Point3
from lsq_ros.geometry import se2, se3
from lsq_ros.solver import Factor, Variable
from lsq_ros.support.arrays import Differentiable, Floats


class OffsetPosition2(Factor):
    """Like `PositionPrior2`, with an offset for each factor: it measures (x, y) in the map, then (x, y) in the base."""

    variables = (SE2,)

    def error(self, pose: Differentiable, measurement: Floats) -> Differentiable:
        return se2.transform(pose, measurement[:, 2:]) - measurement[:, :2]


class OffsetPosition3(Factor):
    """Like `PositionPrior3`, with an offset for each factor: it measures a point in the map, then in the base."""

    variables = (SE3,)

    def error(self, pose: Differentiable, measurement: Floats) -> Differentiable:
        return se3.transform(pose, measurement[:, 3:]) - measurement[:, :3]


class PointPrior2(Factor):
    """Measures a point's (x, y) in the map frame."""

    variables: tuple[type[Variable], ...] = (Point2,)

    def error(self, point: Differentiable, measurement: Floats) -> Differentiable:
        return point - measurement


class PointPrior3(PointPrior2):
    """Measures a point's (x, y, z) in the map frame."""

    variables = (Point3,)
