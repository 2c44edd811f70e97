"""How far a scan that the wheels outvote widens the next constraint."""

from dataclasses import replace

import numpy as np
import pytest

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.keyframes import KeyframeChain, TrackedScan
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.tracking.uncertainty import Uncertainty

SWEEP = Sweep(np.ones((20, 3)), None, 0.0, np.arange(20), scene_scale=4.0, voxel_size=0.125, planar=True)
MEASURED = replace(Uncertainty.certain(), measured=np.diag([0.008, 0.001, 0, 0, 0, 0.001]) ** 2)


def sigma_after(positions, disputes):
    chain = KeyframeChain(0, "")
    for stamp, (x, dispute) in enumerate(zip(positions, disputes, strict=True)):
        T = se3_matrix.exp(x * np.eye(6)[0])
        uncertainty = replace(MEASURED, dispute=dispute * np.eye(6)[0])
        chain.advance(TrackedScan(stamp, "laser2d", T, np.eye(4), SWEEP, T, np.zeros(6), uncertainty))
    return np.sqrt(chain.carried_covariance[0, 0])


def test_the_same_dispute_at_a_standstill_counts_once():
    disputes = np.random.default_rng(0).normal(0.03, 0.003, 50)
    assert sigma_after(np.zeros(50), disputes) == pytest.approx(disputes[0], rel=0.02)


def test_disputes_add_up_while_the_robot_drives():
    assert sigma_after(0.05 * np.arange(10), np.full(10, 0.03)) == pytest.approx(0.3, rel=0.02)


def test_a_dispute_that_grows_behind_stuck_wheels_is_covered():
    assert sigma_after(np.zeros(10), 0.05 * np.arange(1, 11)) > 0.5
