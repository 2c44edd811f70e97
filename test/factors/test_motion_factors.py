"""The factors of the front-end's smoother."""

import numpy as np
import pytest

from lsq_ros.factors.gaussian import Prior, RandomWalk
from lsq_ros.factors.motion import Gyroscope, Kinematics, Twist, WheelOdometry
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3
from lsq_ros.solver.model.factor import check_jacobians


@pytest.fixture
def poses(rng):
    before = se3.exp(rng.normal(size=(20, 6)))
    step = 0.1 * rng.normal(size=(20, 6))
    return before, se3.compose(before, se3.exp(step)), step


def test_jacobians_match_finite_differences(poses, rng):
    before, after, _ = poses

    def small(size):
        return 0.1 * rng.normal(size=(20, size))

    wheels = np.hstack([small(3), np.ones((20, 3))])
    assert check_jacobians(Kinematics(), before, after, small(6), small(1)) < 1e-4
    assert check_jacobians(WheelOdometry(), before, after, small(4), small(3), small(3), wheels) < 1e-4
    assert check_jacobians(Gyroscope(), before, after, small(6), small(4)) < 1e-4
    assert check_jacobians(Prior(SE3), after, before) < 1e-6
    assert check_jacobians(RandomWalk(Twist), small(6), small(6), small(6)) < 1e-6


def test_wheels_that_read_long_and_late_have_no_error_once_that_is_known(poses):
    before, after, step = poses
    calibration = np.tile([0.02, -0.03, 0.01, 0.07], (20, 1))
    forward, sideways, turn = step[:, [0, 1, 5]].T
    late = np.tile([0.01, 0.0, 0.002], (20, 1))
    reported = np.column_stack([1.02 * forward, 1.02 * sideways + 0.07 * turn, 0.97 * turn + 0.01 * forward]) + late
    error, _ = WheelOdometry().linearize(before, after, calibration, 0 * late, late, np.hstack([reported, late > 0]))
    np.testing.assert_allclose(error, 0.0, atol=1e-12)
