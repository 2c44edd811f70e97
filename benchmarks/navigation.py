"""Two real recordings from GTSAM's wheel, each solved by us and by GTSAM: KITTI's IMU with GNSS, and Plaza2's ranges.

python -m benchmarks.navigation
"""

from typing import Any, NamedTuple

import gtsam
import numpy as np
from scipy.io import loadmat

from benchmarks.graph_peers import ate
from lsq_ros.factors.graph_optimization import optimize_graph
from lsq_ros.factors.imu import ImuBias, ImuFactor, ImuNoise, PreintegratedImu, Velocity, preintegrate
from lsq_ros.factors.initial import initialize_breadth_first
from lsq_ros.factors.landmarks import Range2, with_mount
from lsq_ros.factors.pose_pose import Between2
from lsq_ros.factors.priors import PositionPrior3
from lsq_ros.factors.variables import SE2, SE3, Point2
from lsq_ros.geometry import se2, se3, so3
from lsq_ros.solver import Graph, Kernel, Result, Solver
from lsq_ros.support.arrays import Floats

_GRAVITY = 9.8  # m/s²
_GNSS_SIGMA = 0.26  # m
_ODOMETRY_SIGMAS = np.array([0.05, 0.01, 0.01])  # m, m and rad a step
_RANGE_SIGMA = 2.0  # m. These radios read about 7% long, which is left unmodelled.


class Comparison(NamedTuple):
    """Our result, the farthest that a position of ours is from GTSAM's in metres, and other figures by name."""

    result: Result
    distance: float
    figures: dict[str, float]


def preintegration_differences(ours: PreintegratedImu, theirs: Any) -> tuple[float, float]:
    """The largest relative difference in Δp, ΔR and Δv; and in the covariance, as a share of its sigmas' products."""
    position, rotation, velocity, _ = np.split(ours.path[-1], [3, 7, 10])
    angle = gtsam.Rot3.Logmap(theirs.deltaRij())
    pairs = (position, theirs.deltaPij()), (so3.log(rotation), angle), (velocity, theirs.deltaVij())
    # GTSAM's order is rotation, position, velocity, and its rotation error is that of the rotation vector.
    chart = np.eye(9)[[3, 4, 5, 0, 1, 2, 6, 7, 8]]
    chart[3:6, :3] = gtsam.Rot3.ExpmapDerivative(angle)
    expected = chart @ theirs.preintMeasCov() @ chart.T
    sigmas = np.sqrt(expected.diagonal())
    return (
        max(np.linalg.norm(mine - other) / np.linalg.norm(other) for mine, other in pairs),
        np.abs((ours.covariance[:9, :9] - expected) / np.outer(sigmas, sigmas)).max(),
    )


def kitti(fix_interval: int = 1) -> Comparison:
    """A state for each second of an eight-minute drive, and a GNSS fix on each `fix_interval`th."""
    samples = np.loadtxt(gtsam.findExampleDataFile("KittiEquivBiasedImu.txt"), skiprows=1)
    fixes = np.loadtxt(gtsam.findExampleDataFile("KittiGps_converted.txt"), skiprows=2, delimiter=",")
    metadata = np.loadtxt(gtsam.findExampleDataFile("KittiEquivBiasedImu_metadata.txt"), skiprows=1)
    noise = ImuNoise(*metadata[[6, 7]], *metadata[[9, 10]] / np.sqrt(metadata[11]))  # The walks are given per sample.
    runs = np.split(samples, samples[:, 0].searchsorted(fixes[:, 0], "right"))[1:-1]
    motions = [preintegrate(run[:, 1], run[:, 2:5], run[:, 5:], noise=noise) for run in runs]
    poses, velocities = _states_from_fixes(fixes, motions)
    count = len(fixes)
    keys = np.arange(3 * count).reshape(-1, 3)
    observed = np.unique([*range(0, count, fix_interval), count - 1])

    graph = Graph()
    graph.add_variables(SE3, keys[:, 0], poses)
    graph.add_variables(Velocity, keys[:, 1], velocities)
    graph.add_variables(ImuBias, keys[:, 2], np.zeros((count, 6)))
    rows = [motion.measurement for motion in motions], [motion.information for motion in motions]
    graph.add_factors(ImuFactor((0.0, 0.0, -_GRAVITY)), np.hstack([keys[:-1], keys[1:]]), *rows)
    graph.add_factors(PositionPrior3(), keys[observed, :1], fixes[observed, 1:], np.eye(3) / _GNSS_SIGMA**2)
    result = Solver().solve(graph)

    parameters = gtsam.PreintegrationParams.MakeSharedU(_GRAVITY)
    parameters.setAccelerometerCovariance(np.eye(3) * noise.accelerometer**2)
    parameters.setGyroscopeCovariance(np.eye(3) * noise.gyroscope**2)
    parameters.setIntegrationCovariance(np.zeros((3, 3)))
    no_bias = gtsam.imuBias.ConstantBias()
    factors = gtsam.NonlinearFactorGraph()
    values = gtsam.Values()
    differences = []
    for (pose, velocity, bias), start, speed in zip(keys.tolist(), se3.to_matrix(poses), velocities, strict=True):
        values.insert(pose, gtsam.Pose3(start))
        values.insert(velocity, speed)
        values.insert(bias, no_bias)
    for run, motion, before, after in zip(runs, motions, keys.tolist(), keys[1:].tolist(), strict=False):
        summed = gtsam.PreintegratedImuMeasurements(parameters, no_bias)
        for sample in run:
            summed.integrateMeasurement(sample[2:5], sample[5:], sample[1])
        differences.append(preintegration_differences(motion, summed))
        walk = np.repeat([noise.accelerometer_walk, noise.gyroscope_walk], 3) * np.sqrt(motion.duration)
        factors.add(gtsam.ImuFactor(*before[:2], *after[:2], before[2], summed))
        factors.add(
            gtsam.BetweenFactorConstantBias(before[2], after[2], no_bias, gtsam.noiseModel.Diagonal.Sigmas(walk))
        )
    for index in observed:
        factors.add(gtsam.GPSFactor(keys[index, 0], fixes[index, 1:], gtsam.noiseModel.Isotropic.Sigma(3, _GNSS_SIGMA)))
    solved = _optimum(factors, values)

    positions = graph.values(keys[:, 0])[:, :3]
    theirs = np.array([solved.atPose3(key).translation() for key in keys[:, 0].tolist()])
    measurement, covariance = np.max(differences, axis=0)
    figures = {"measurement": measurement, "covariance": covariance, "GTSAM's chi2": 2 * factors.error(solved)}
    figures["RMS from all fixes"] = np.sqrt(((positions - fixes[:, 1:]) ** 2).sum(axis=1).mean())
    return Comparison(result, np.linalg.norm(positions - theirs, axis=1).max(), figures)


def _states_from_fixes(fixes: Floats, motions: list[PreintegratedImu]) -> tuple[Floats, Floats]:
    """Level poses at the fixes. Their heading is the gyroscope's, turned to fit the direction of travel."""
    velocities = np.gradient(fixes[:, 1:], fixes[:, 0], axis=0)
    turns = np.cumsum([0.0, *(so3.log(motion.path[-1, 3:7])[2] for motion in motions)])
    headings = turns + np.angle(((velocities[:, 0] + 1j * velocities[:, 1]) * np.exp(-1j * turns)).sum())
    return np.hstack([fixes[:, 1:], so3.exp(np.outer(headings, [0, 0, 1]))]), velocities


def plaza(name: str = "Plaza2") -> Comparison:
    """Wheel odometry and ranges to four beacons, with no initial guess. GTSAM starts from our breadth-first one."""
    data = loadmat(gtsam.findExampleDataFile(f"{name}_.mat"))
    times = data["GT"][:, 0]
    steps = np.column_stack([data["DR"][:, 1], np.zeros(len(times) - 1), data["DR"][:, 2]])
    poses = np.arange(len(times))
    beacons = len(times) + data["TL"][:, 0].astype(int)
    ranges = data["TD"][:, 3:]
    nearest = np.interp(data["TD"][:, 0], times, poses).round().astype(int)
    pairs = np.column_stack([nearest, len(times) + data["TD"][:, 2].astype(int)])

    graph = Graph()
    graph.add_variables(SE2, poses, np.zeros((len(poses), 3)), fixed=poses == 0)
    graph.add_variables(Point2, beacons, np.zeros((len(beacons), 2)))
    graph.add_factors(Between2(), np.column_stack([poses[:-1], poses[1:]]), steps, np.diag(_ODOMETRY_SIGMAS**-2))
    graph.add_factors(Range2(), pairs, with_mount(ranges, se2.IDENTITY), _RANGE_SIGMA**-2, kernel=Kernel("huber", 3.0))
    start = graph.copy()
    initialize_breadth_first(start)
    result = optimize_graph(graph).result

    noise = gtsam.noiseModel
    factors = gtsam.NonlinearFactorGraph()
    values = gtsam.Values()
    factors.add(gtsam.NonlinearEqualityPose2(0, gtsam.Pose2()))
    for key, pose in enumerate(start.values(poses)):
        values.insert(key, gtsam.Pose2(*pose))
    for key in beacons.tolist():
        values.insert(key, start.value(key))
    for key, step in enumerate(steps):
        factors.add(gtsam.BetweenFactorPose2(key, key + 1, gtsam.Pose2(*step), noise.Diagonal.Sigmas(_ODOMETRY_SIGMAS)))
    robust = noise.Robust.Create(noise.mEstimator.Huber.Create(3.0), noise.Isotropic.Sigma(1, _RANGE_SIGMA))
    for pair, distance in zip(pairs.tolist(), ranges[:, 0], strict=True):
        factors.add(gtsam.RangeFactor2D(*pair, distance, robust))
    solved = _optimum(factors, values)

    theirs = gtsam.utilities.extractPose2(solved)
    ours = graph.values(poses)
    apart = np.vstack([ours[:, :2] - theirs[:, :2], [graph.value(key) - solved.atPoint2(key) for key in beacons]])
    estimates = {"ATE": ours, "GTSAM's ATE": theirs, "odometry's ATE": start.values(poses)}
    figures = {label: ate(estimate, data["GT"][:, 1:])[0] for label, estimate in estimates.items()}
    figures["GTSAM's cost"] = 2 * factors.error(solved)
    return Comparison(result, np.linalg.norm(apart, axis=1).max(), figures)


def _optimum(factors: Any, values: Any) -> Any:
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-9)
    return gtsam.LevenbergMarquardtOptimizer(factors, values, settings).optimize()


def main() -> None:
    runs = {"KITTI, every fix": kitti(), "KITTI, every tenth fix": kitti(10)}
    runs |= {name: plaza(name) for name in ("Plaza1", "Plaza2")}
    for name, (result, distance, figures) in runs.items():
        print(
            f"{name}: {result.status} in {len(result.iterations)}, cost {result.cost:.5g}, {distance:.3f} m from GTSAM"
        )
        print("  " + ", ".join(f"{label} {value:.5g}" for label, value in figures.items()))


if __name__ == "__main__":
    main()
