"""Every factor's Jacobian against numerical differences, and its error against a case worked out on paper."""

import numpy as np
import pytest
from scipy.linalg import expm

from lsq_ros.factors import bundle, calibration, landmarks, pose_metrics, priors, projection, similarity
from lsq_ros.factors.initial.equations import Linear
from lsq_ros.factors.pose_pose import Between2, Between3
from lsq_ros.factors.variables import SE2, SE3, Point3
from lsq_ros.geometry import se2, se3, sim3, so3
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.solver import Graph, Solver, check_jacobians
from lsq_ros.solver.model.factor import linearization_of

CAMERA = Pinhole(500.0, 400.0, 320.0, 240.0)
MOUNT = tuple(se3.exp(np.array([0.1, -0.2, 0.3, 0.05, -0.1, 0.2])).tolist())
QUARTER = [0, 0, np.sqrt(0.5), np.sqrt(0.5)]

# A factor, and the parts of its measurement: a count of plain numbers, or a type of pose.
CASES = [
    (priors.PosePrior2(), [SE2]),
    (priors.PosePrior3(MOUNT), [SE3]),
    (priors.PositionPrior2((0.3, -0.2)), [2]),
    (priors.PositionPrior3((0.3, -0.2, 1.0)), [3]),
    (priors.GravityPrior(), [3]),
    (landmarks.PointObservation2(), [2, SE2]),
    (landmarks.PointObservation3(), [3, SE3]),
    (landmarks.Range2(), [1, SE2]),
    (landmarks.Range3(), [1, SE3]),
    (landmarks.Bearing2(), [1, SE2]),
    (landmarks.Bearing3(), [2, SE3]),
    (landmarks.RangeBearing2(), [2, SE2]),
    (landmarks.RangeBearing3(), [3, SE3]),
    (projection.PinholeProjection(CAMERA, MOUNT), [2]),
    (projection.DepthProjection(CAMERA, MOUNT), [3]),
    (projection.StereoProjection(CAMERA, MOUNT, baseline=0.5), [3]),
    (bundle.BundleProjection(), [2]),
    (bundle.Baseline(), [1]),
    (pose_metrics.Geodesic2(), [SE2]),
    (pose_metrics.Geodesic3(), [SE3]),
    (pose_metrics.Chordal2(), [SE2]),
    (pose_metrics.Chordal3(), [SE3]),
    (similarity.SimilarityAlignment(), [6]),
    (similarity.BetweenSimilarities(), [similarity.Sim3]),
    (calibration.Extrinsics(), [SE3, SE3, 13]),
    (calibration.DifferentialDrive(), [SE2, 6]),
    (Linear(4, 2), [10]),
]


def draw(rng, kind, count=20):
    if isinstance(kind, int):
        return rng.normal(0, 0.5, (count, kind))
    exp = {SE2: se2.exp, SE3: se3.exp, similarity.Sim3: sim3.exp}.get(kind)
    if exp:
        return exp(rng.normal(0, 0.3, (count, kind.dim)))
    return rng.uniform(0.5, 1.5, (count, kind.dim)) + ([0, 0, 8] if kind is Point3 else 0)


@pytest.mark.parametrize(("factor", "parts"), CASES, ids=[type(factor).__name__ for factor, _ in CASES])
def test_jacobian_equals_numerical_differences(factor, parts, rng):
    arguments = [draw(rng, kind) for kind in factor.variables] + [np.hstack([draw(rng, part) for part in parts])]
    size = np.abs(linearization_of(factor, *arguments)[1]).max()
    assert size > 0.1
    assert check_jacobians(factor, *arguments) < 1e-7 * max(size, 1)


def error(factor, *rows):
    return linearization_of(factor, *(np.array([row], float) for row in rows))[0][0]


# The base is at (1, 1) facing +y. Its sensor is a metre ahead and looks left, along -x.
POSE2 = [1, 1, np.pi / 2]
MOUNT2 = [1, 0, np.pi / 2]
POSE3 = [1, 1, 0, *QUARTER]
MOUNT3 = [1, 0, 0, *QUARTER]
AZIMUTH = np.arctan2(4, 3)
ELEVATION = np.arctan2(12, 5)


@pytest.mark.parametrize(
    ("factor", "rows"),
    [
        (landmarks.PointObservation2(), (POSE2, [-2, -2], [3, 4, *MOUNT2])),
        (landmarks.RangeBearing2(), (POSE2, [-2, -2], [5, AZIMUTH - 2 * np.pi, *MOUNT2])),
        (landmarks.Range2(), (POSE2, [-2, -2], [5, *MOUNT2])),
        (landmarks.Bearing2(), (POSE2, [-2, -2], [AZIMUTH, *MOUNT2])),
        (landmarks.PointObservation3(), (POSE3, [-2, -2, 12], [3, 4, 12, *MOUNT3])),
        (landmarks.RangeBearing3(), (POSE3, [-2, -2, 12], [13, AZIMUTH, ELEVATION, *MOUNT3])),
        (landmarks.Range3(), (POSE3, [-2, -2, 12], [13, *MOUNT3])),
        (landmarks.Bearing3(), (POSE3, [-2, -2, 12], [AZIMUTH, ELEVATION, *MOUNT3])),
        (priors.PositionPrior2((1, 0)), (POSE2, [1, 2])),
        (priors.PositionPrior3((1, 0, 2)), (POSE3, [1, 2, 2])),
        (priors.PosePrior3(tuple(MOUNT3)), (POSE3, [1, 2, 0, 0, 0, -1, 0])),
        (priors.GravityPrior(), ([0, 0, 0, np.sqrt(0.5), 0, 0, np.sqrt(0.5)], [0, 9.81, 0])),
        (projection.PinholeProjection(CAMERA), (POSE3, [0, 3, 10], [420, 280])),
        (projection.DepthProjection(CAMERA), (POSE3, [0, 3, 10], [420, 280, 10])),
        (projection.StereoProjection(CAMERA, baseline=0.5), (POSE3, [0, 3, 10], [420, 280, 395])),
        (bundle.BundleProjection(), (POSE3, [0, 3, 10], [100, 2, 40], [24, 12])),
        (similarity.SimilarityAlignment(), ([*POSE3, 2], [1, 3, 2, 1, 0, 1])),
    ],
)
def test_exact_measurement_has_no_error(factor, rows):
    np.testing.assert_allclose(error(factor, *rows), 0, atol=1e-12)


def test_point_behind_the_camera_or_on_the_sensor_is_invalid():
    assert np.isnan(error(projection.PinholeProjection(CAMERA), POSE3, [0, 3, -10], [0, 0])).all()
    assert np.isnan(error(landmarks.RangeBearing2(), [1, 2, 0], [1, 2], [1, 0, 0, 0, 0])).all()


@pytest.mark.parametrize(
    ("group", "chordal", "between"),
    [(se2, pose_metrics.Chordal2(), Between2()), (se3, pose_metrics.Chordal3(), Between3())],
)
def test_chordal_information_weighs_small_errors_alike(group, chordal, between, rng):
    dim = between.variables[0].dim
    root = rng.normal(size=(dim, dim))
    information = root @ root.T
    rows = (group.IDENTITY, group.exp(rng.normal(0, 1e-5, dim)), group.IDENTITY)
    chord = error(chordal, *rows)
    plain = error(between, *rows)
    converted = pose_metrics.chordal_information(information)
    assert chord @ converted @ chord == pytest.approx(plain @ information @ plain, rel=1e-3)
    assert np.linalg.eigvalsh(converted).min() > 0


def test_similarities_follow_their_matrices(rng):
    twists = rng.normal(0, 0.8, (10, 7)) * np.logspace(-9, 0, 10)[:, None]
    for twist in twists:
        generator = np.zeros((4, 4))
        generator[:3, :3], generator[:3, 3] = so3.hat(twist[3:6]) + twist[6] * np.eye(3), twist[:3]
        np.testing.assert_allclose(sim3.to_matrix(sim3.exp(twist)), expm(generator), atol=1e-12)
    a, b = sim3.exp(twists[-2:])
    expected = np.linalg.inv(sim3.to_matrix(a)) @ sim3.to_matrix(b)
    np.testing.assert_allclose(sim3.to_matrix(sim3.between(a, b)), expected, atol=1e-12)


def test_similarity_alignment_recovers_scale(rng):
    truth = sim3.exp(np.array([1, -2, 3, 0.4, -0.9, 0.7, np.log(3)]))
    moving = rng.normal(size=(30, 3))
    graph = Graph()
    graph.add_variables(similarity.Sim3, 0, sim3.IDENTITY)
    pairs = np.hstack([sim3.transform(truth, moving), moving])
    graph.add_factors(similarity.SimilarityAlignment(), np.zeros((30, 1), int), pairs)
    assert Solver().solve(graph).converged
    np.testing.assert_allclose(sim3.to_matrix(graph.value(0)), sim3.to_matrix(truth), atol=1e-8)
