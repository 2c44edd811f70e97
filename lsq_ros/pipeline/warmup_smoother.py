"""The part of the warm-up that reaches the fixed-lag smoother and the inertial factors."""

import numpy as np

from lsq_ros.factors.imu import GRAVITY, Gravity, ImuBias, ImuGravityFactor, Velocity, preintegrate
from lsq_ros.factors.priors import PosePrior3
from lsq_ros.factors.variables import SE2, SE3
from lsq_ros.geometry import se2, se3
from lsq_ros.solver import CorrespondenceFactor, DenseGraph, FixedLagSmoother, Kernel
from lsq_ros.support.arrays import Differentiable, Floats


class _PointPairs(CorrespondenceFactor):
    variables = (SE2,)

    def error(self, pose: Differentiable, fixed: Floats, moving: Floats) -> Differentiable:
        return se2.transform(pose, moving) - fixed


def warm_up_smoother() -> None:
    """Slides a window over three inertial states at rest."""
    graph = DenseGraph()
    smoother = FixedLagSmoother(graph, lag=0)
    graph.add_variable(Gravity, 100, GRAVITY)
    graph.add_variable(SE2, 101, se2.IDENTITY)
    graph.add_factor(_PointPairs(np.eye(2), np.eye(2)), [101])
    SE2.local_coordinates(np.zeros((1, 3)), np.zeros((1, 3)))
    motion = preintegrate(np.full(2, 0.05), -np.array([GRAVITY, GRAVITY]), np.zeros((2, 3)))
    pose, velocity = motion.predict(se3.IDENTITY, np.zeros(3), np.zeros(6))
    for first in range(0, 9, 3):
        graph.add_variable(SE3, first, pose)
        graph.add_variable(Velocity, first + 1, velocity)
        graph.add_variable(ImuBias, first + 2, np.zeros(6))
        graph.add_factor(PosePrior3(), [first], pose, kernel=Kernel("huber"))
        if first:
            keys = [*range(first - 3, first + 3), 100]
            graph.add_factor(ImuGravityFactor(), keys, motion.measurement, motion.information)
        smoother.update(dict.fromkeys(range(first, first + 3), first))
