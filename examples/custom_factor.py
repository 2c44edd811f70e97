"""A variable and a factor of your own: the floor's slope, from an altimeter, solved together with the poses."""

import numpy as np

from lsq_ros.factors.pose_pose import Between2
from lsq_ros.factors.variables import SE2
from lsq_ros.solver import Factor, Graph, Solver, Variable, check_jacobians


class Floor(Variable):
    """A plane's rise along x and along y, and its height at the origin. A manifold would also define `boxplus`."""

    dim = 3


class Altitude(Factor):
    """Each argument has a row for each factor, so this one call evaluates them all."""

    variables = (SE2, Floor)

    def error(self, pose, floor, measured):
        return (floor[:, :2] * pose[:, :2]).sum(axis=1, keepdims=True) + floor[:, 2:] - measured


def main():
    rng = np.random.default_rng(0)
    floor_key = 1000
    keys = np.arange(50)
    truth = np.array([0.05, -0.02, 1.5])
    angle = keys * 0.1
    poses = np.stack([10 * np.sin(angle), 10 - 10 * np.cos(angle), angle], -1)
    altitudes = poses[:, :2] @ truth[:2] + truth[2] + rng.normal(0, 0.005, len(keys))

    graph = Graph()
    graph.add_variables(SE2, keys, poses + rng.normal(0, 0.1, poses.shape) * (keys > 0)[:, None], fixed=keys == 0)
    graph.add_variables(Floor, floor_key, np.zeros(3))
    graph.add_factors(Between2(), np.stack([keys[:-1], keys[1:]], -1), np.tile(poses[1], (49, 1)), 1e6 * np.eye(3))
    graph.add_factors(Altitude(), [[key, floor_key] for key in keys], altitudes, [[0.005**-2]])
    Solver().solve(graph)

    print("floor:", graph.value(floor_key).round(4))
    print(f"the Jacobian is within {check_jacobians(Altitude(), poses[7], truth, [1.0]):.0e} of numerical differences")
    return np.abs(graph.value(floor_key) - truth).max()


if __name__ == "__main__":
    main()
