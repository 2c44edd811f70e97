"""Poses with a scale: aligning monocular maps, and closing their loops."""

import numpy as np

from lsq_ros.geometry import sim3, so3
from lsq_ros.solver import Factor, Variable
from lsq_ros.support.arrays import Differentiable, Floats


class Sim3(Variable):
    """(x, y, z, qx, qy, qz, qw, scale), perturbed on the right by (translation, rotation, log scale)."""

    dim = 7
    size = 8

    @staticmethod
    def boxplus(values: Differentiable, delta: Differentiable) -> Differentiable:
        moved = sim3.compose(values, sim3.exp(delta))
        return np.concatenate([moved[:, :3], so3.normalize(moved[:, 3:7]), moved[:, 7:]], -1)

    @staticmethod
    def boxminus(values: Differentiable, origin: Differentiable) -> Differentiable:
        offset = sim3.between(origin, values)
        return np.concatenate([offset[:, :3], so3.log(offset[:, 3:7]), np.log(offset[:, 7:])], -1)


class SimilarityAlignment(Factor):
    """Measures a pair of points that S_fixed_moving should bring together: the fixed one, then the moving one."""

    variables = (Sim3,)

    def error(self, S_fixed_moving: Differentiable, measurement: Floats) -> Differentiable:
        return sim3.transform(S_fixed_moving, measurement[:, 3:]) - measurement[:, :3]


class BetweenSimilarities(Factor):
    """Measures S_a_b. The error is (translation, rotation vector, log scale) of Z⁻¹·A⁻¹·B."""

    variables = (Sim3, Sim3)
    relative = True

    def error(self, a: Differentiable, b: Differentiable, measurement: Floats) -> Differentiable:
        return Sim3.boxminus(sim3.between(a, b), measurement)
