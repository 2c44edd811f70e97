"""IMU preintegration, against exact motion, sampled noise and GTSAM."""

import numpy as np
import pytest

from lsq_ros.factors.imu import (
    GRAVITY,
    Gravity,
    ImuBias,
    ImuFactor,
    ImuGravityFactor,
    ImuNoise,
    Velocity,
    imu_intervals,
    preintegrate,
)
from lsq_ros.factors.priors import PosePrior3
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3, so3
from lsq_ros.solver import DenseGraph, FixedLagSmoother, check_jacobians
from lsq_ros.support.errors import InputError

MOUNT = tuple(se3.exp(np.array([0.3, -0.2, 0.1, 0.4, 0.2, -1.0])))
BIAS = np.array([0.05, -0.1, 0.02, 0.01, 0.003, -0.02])


def swinging(count=100, dt=0.005):
    t = np.arange(count)[:, None] * dt
    return np.full(count, dt), [1.0, -2, 9.8] + 2 * np.sin(t * [3, 5, 7]), [0.3, 0.1, -0.6] + np.sin(t * [4, 2, 6]) / 2


def test_a_fast_circle_is_followed():
    rate = 4.0
    motion = preintegrate(
        np.full(200, 0.005), np.tile([0, rate**2, 9.80665], (200, 1)), np.tile([0, 0, rate], (200, 1))
    )
    times, poses, velocities = motion.predict_path(se3.IDENTITY, [rate, 0, 0])
    np.testing.assert_allclose(poses, se3.exp(times[:, None] * [rate, 0, 0, 0, 0, rate]), atol=5e-4)
    np.testing.assert_allclose(velocities[-1], [rate * np.cos(rate), rate * np.sin(rate), 0], atol=5e-4)


def test_a_change_of_bias_is_corrected_to_first_order():
    start = se3.exp(np.arange(6.0)), [1.0, 2, 3]
    unaware = preintegrate(*swinging())
    exact = np.concatenate(preintegrate(*swinging(), BIAS / 10).predict(*start))
    corrected = np.concatenate(unaware.predict(*start, BIAS / 10))
    assert np.abs(corrected - exact).max() < 1e-3 * np.abs(np.concatenate(unaware.predict(*start)) - exact).max()


@pytest.mark.parametrize("factor", [ImuFactor(), ImuFactor(T_base_imu=MOUNT), ImuGravityFactor(MOUNT)])
def test_the_error_vanishes_at_the_prediction_and_the_jacobians_are_right(factor, rng):
    motion = preintegrate(*swinging())
    gravity = [np.array(GRAVITY)] * isinstance(factor, ImuGravityFactor)
    start = se3.exp(rng.normal(size=6)), rng.normal(size=3), BIAS
    end = motion.predict(*start, T_base_imu=factor.T_base_imu)
    rows = [row[None] for row in (*start, *end, BIAS, *gravity, motion.measurement)]
    assert np.abs(factor.error(*rows)).max() < 1e-12
    moved = [
        kind.retract(row, rng.normal(0, 0.3, (1, kind.dim)))
        for kind, row in zip(factor.variables, rows[:-1], strict=True)
    ]
    assert check_jacobians(factor, *moved, rows[-1]) < 1e-7


def test_the_covariance_is_that_of_sampled_noise(rng):
    dt, acceleration, rate = swinging(40, 0.02)
    noise = ImuNoise(accelerometer=0.02, gyroscope=0.01)
    clean = preintegrate(dt, acceleration, rate, noise=noise)
    rest = se3.IDENTITY, np.zeros(3)
    states = [np.array(row)[None] for row in (*rest, np.zeros(6), *clean.predict(*rest), np.zeros(6))]
    errors = []
    for white in rng.normal(size=(1500, 2, 40, 3)) / np.sqrt(0.02):
        noisy = preintegrate(dt, acceleration + 0.02 * white[0], rate + 0.01 * white[1])
        errors.append(ImuFactor().error(*states, noisy.measurement[None])[0, :9])
    whitened = np.linalg.solve(np.linalg.cholesky(clean.covariance[:9, :9]), np.transpose(errors))
    np.testing.assert_allclose(np.cov(whitened), np.eye(9), atol=0.12)


def test_measurement_and_covariance_are_gtsams_to_one_per_cent():
    gtsam = pytest.importorskip("gtsam")
    noise = ImuNoise()
    parameters = gtsam.PreintegrationParams.MakeSharedU(9.80665)
    parameters.setAccelerometerCovariance(np.eye(3) * noise.accelerometer**2)
    parameters.setGyroscopeCovariance(np.eye(3) * noise.gyroscope**2)
    parameters.setIntegrationCovariance(np.zeros((3, 3)))
    theirs = gtsam.PreintegratedImuMeasurements(parameters, gtsam.imuBias.ConstantBias(BIAS[:3], BIAS[3:]))
    for dt, acceleration, rate in zip(*swinging(), strict=True):
        theirs.integrateMeasurement(acceleration, rate, dt)
    ours = preintegrate(*swinging(), BIAS, noise)
    position, rotation, velocity, _ = np.split(ours.path[-1], [3, 7, 10])
    angle = gtsam.Rot3.Logmap(theirs.deltaRij())
    for mine, expected in ((position, theirs.deltaPij()), (so3.log(rotation), angle), (velocity, theirs.deltaVij())):
        assert np.linalg.norm(mine - expected) < 0.003 * np.linalg.norm(expected)
    # GTSAM's order is rotation, position, velocity, and its rotation error is that of the rotation vector.
    chart = np.eye(9)[[3, 4, 5, 0, 1, 2, 6, 7, 8]]
    chart[3:6, :3] = gtsam.Rot3.ExpmapDerivative(angle)
    expected = chart @ theirs.preintMeasCov() @ chart.T
    sigmas = np.sqrt(expected.diagonal())
    assert np.abs((ours.covariance[:9, :9] - expected) / np.outer(sigmas, sigmas)).max() < 0.01


def test_a_window_finds_the_bias_and_gravity_from_poses():
    gravity = so3.rotate(so3.exp(np.array([0.05, -0.08, 0.0])), np.array(GRAVITY))
    dt, acceleration, rate = swinging(1200)
    _, poses, velocities = preintegrate(dt, acceleration, rate).predict_path(se3.IDENTITY, [1, 0, 0], gravity, MOUNT)
    graph = DenseGraph()
    smoother = FixedLagSmoother(graph, lag=8)
    graph.add_variable(Gravity, 1000, GRAVITY)
    bias = np.zeros(6)
    for index in range(60):
        keys = range(3 * index, 3 * index + 3)
        for kind, key, value in zip(
            (SE3, Velocity, ImuBias), keys, (poses[20 * index], np.zeros(3), bias), strict=True
        ):
            graph.add_variable(kind, key, value)
        graph.add_factor(PosePrior3(), keys[:1], poses[20 * index], 1e6 * np.eye(6))
        if index:
            run = slice(20 * index - 20, 20 * index)
            motion = preintegrate(dt[run], acceleration[run] + BIAS[:3], rate[run] + BIAS[3:], bias)
            both = [*range(keys[0] - 3, keys[0] + 3), 1000]
            graph.add_factor(ImuGravityFactor(MOUNT), both, motion.measurement, motion.information)
        smoother.stamps.update(dict.fromkeys(keys, index))
        if index >= 8:
            assert smoother.update().converged
            bias = graph.value(keys[2])
    np.testing.assert_allclose(bias, BIAS, atol=2e-3)
    np.testing.assert_allclose(graph.value(1000), gravity, atol=2e-3)
    np.testing.assert_allclose(graph.value(keys[1]), velocities[20 * 59], atol=1e-3)


def test_stamped_samples_are_cut_to_an_interval():
    times = np.arange(5.0)
    dt, acceleration, rate = imu_intervals(times, np.outer(times, [1, 0, 0]), np.ones((5, 3)), 2.5, 5.0)
    np.testing.assert_allclose(dt, [0.5, 1, 1])
    np.testing.assert_allclose(acceleration[:, 0], [2.75, 3.5, 4])
    np.testing.assert_allclose(rate, 1)


@pytest.mark.parametrize("dt", [[0.01], [0.02, -0.01], [0.0, 0.0], [0.01, np.nan]])
def test_bad_samples_are_refused(dt):
    with pytest.raises(InputError):
        preintegrate(dt, np.zeros((2, 3)), np.zeros((2, 3)))
