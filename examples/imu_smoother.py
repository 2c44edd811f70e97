"""A fixed-lag smoother on an IMU and GNSS fixes: a vehicle drives a circle, and the gyroscope's bias is found."""

import numpy as np

from lsq_ros.factors.imu import ImuBias, ImuFactor, Velocity, preintegrate
from lsq_ros.factors.priors import PosePrior3, PositionPrior3
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3
from lsq_ros.solver import DenseGraph, Factor, FixedLagSmoother

SPEED = 5.0  # m/s
TURN_RATE = 0.3  # rad/s
ANTENNA = (-0.5, 0.0, 1.2)  # In the base frame.


class BiasPrior(Factor):
    variables = (ImuBias,)

    def error(self, bias, expected):
        return bias - expected


def main():
    rng = np.random.default_rng(0)
    gyroscope_bias = np.array([0.002, -0.003, 0.005])
    graph = DenseGraph()
    smoother = FixedLagSmoother(graph, lag=3.0)
    pose = se3.IDENTITY
    velocity = np.array([SPEED, 0, 0])
    bias = np.zeros(6)

    for second in range(40):
        keys = [3 * second, 3 * second + 1, 3 * second + 2]
        if second:
            acceleration = [0, SPEED * TURN_RATE, 9.80665] + rng.normal(0, 0.1, (100, 3))
            angular_velocity = [0, 0, TURN_RATE] + gyroscope_bias + rng.normal(0, 0.01, (100, 3))
            motion = preintegrate(np.full(100, 0.01), acceleration, angular_velocity, bias)
            pose, velocity = motion.predict(pose, velocity)
        for kind, key, value in zip((SE3, Velocity, ImuBias), keys, (pose, velocity, bias), strict=True):
            graph.add_variable(kind, key, value)
        if second:
            graph.add_factor(ImuFactor(), [key - 3 for key in keys] + keys, motion.measurement, motion.information)
        else:
            graph.add_factor(PosePrior3(), keys[:1], pose, np.eye(6) / 0.01**2)
            graph.add_factor(BiasPrior(), keys[2:], bias, np.diag([0.05**-2] * 3 + [0.01**-2] * 3))
        truth = se3.exp(second * np.array([SPEED, 0, 0, 0, 0, TURN_RATE]))
        fix = se3.transform(truth, np.array(ANTENNA)) + rng.normal(0, 0.05, 3)
        graph.add_factor(PositionPrior3(ANTENNA), keys[:1], fix, np.eye(3) / 0.05**2)
        smoother.update(dict.fromkeys(keys, second))
        pose, velocity, bias = map(graph.value, keys)

    print(f"{len(graph) // 3} states in the window; the gyroscope's bias is", bias[3:].round(4))
    print("the sigmas of the position are", np.sqrt(smoother.covariance(keys[:1]).diagonal()[:3]).round(3))
    return np.abs(bias[3:] - gyroscope_bias).max()


if __name__ == "__main__":
    main()
