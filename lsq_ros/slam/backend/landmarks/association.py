"""Data association for observations with no id: a Mahalanobis gate on the joint covariance, applied sequentially."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from lsq_ros.slam.backend.graph.estimator import Estimator
from lsq_ros.slam.backend.landmarks.measurements import LandmarkMeasurement
from lsq_ros.slam.gating import Verdict, match_sequentially
from lsq_ros.solver.model.factor import linearization_of
from lsq_ros.support.arrays import Floats

# The nearest landmarks that are gated. Each adds a block to the joint covariance, which is the costly step.
_CANDIDATES_PER_MEASUREMENT = 3


def associate(
    estimator: Estimator,
    keyframe: int,
    measurements: Sequence[LandmarkMeasurement],
    landmarks: Sequence[int],
    confidence: float,
) -> list[Verdict]:
    """For each measurement, the key of its landmark, or "new" or "ambiguous".

    The measurements are of one instant, so no two are of the same landmark. `confidence` is the gate's probability.
    """
    options = _nearby(estimator, keyframe, measurements, landmarks)
    keys = sorted({key for nearby in options for key in nearby})
    if not keys:
        return ["new"] * len(measurements)
    covariance = _joint_covariance(estimator, keyframe, keys)
    if covariance is None:
        return ["ambiguous"] * len(measurements)
    pose_dim = estimator.space.pose.dim
    point_dim = estimator.space.point.dim
    pairs: dict[tuple[int, int], tuple[Floats, Floats]] = {}
    for kind in sorted({measurement.kind for measurement, nearby in zip(measurements, options, strict=True) if nearby}):
        names = [
            (index, key) for index, nearby in enumerate(options) if measurements[index].kind == kind for key in nearby
        ]
        errors, blocks = _whitened(estimator, keyframe, [(measurements[index], key) for index, key in names])
        for (index, key), error, block in zip(names, errors, blocks, strict=True):
            jacobian = np.zeros((len(error), len(covariance)))
            start = pose_dim + point_dim * keys.index(key)
            jacobian[:, :pose_dim] = block[:, :pose_dim]
            jacobian[:, start : start + point_dim] = block[:, pose_dim:]
            if np.isfinite(error).all():
                pairs[index, key] = error, jacobian
    return match_sequentially(pairs, covariance, [chdtri(len(r.information), 1 - confidence) for r in measurements])


def _nearby(
    estimator: Estimator, keyframe: int, measurements: Sequence[LandmarkMeasurement], landmarks: Sequence[int]
) -> list[list[int]]:
    """For each measurement, the few landmarks nearest to it that the keyframe is tied to."""
    if not landmarks:
        return [[] for _ in measurements]
    T_map_keyframe = estimator.pose(keyframe)
    points = (estimator.poses(landmarks)[:, :3, 3] - T_map_keyframe[:3, 3]) @ T_map_keyframe[:3, :3]
    options = []
    for measurement in measurements:
        seen = measurement.T_keyframe_landmark[:3, 3] - measurement.origin
        rays = points - measurement.origin
        if measurement.kind == "bearing":
            distances = -(rays @ seen) / np.linalg.norm(rays, axis=1).clip(1e-9)
        else:
            distances = np.square(rays - seen).sum(axis=1)
        count = min(len(points), 4 * _CANDIDATES_PER_MEASUREMENT)
        nearest = sorted(np.argpartition(distances, count - 1)[:count], key=distances.__getitem__)
        related = [landmarks[row] for row in nearest if estimator.components.related(keyframe, landmarks[row])]
        options.append(related[:_CANDIDATES_PER_MEASUREMENT])
    return options


def _joint_covariance(estimator: Estimator, keyframe: int, landmarks: list[int]) -> Floats | None:
    covariance = estimator.gating_covariance()
    keys = [keyframe, *landmarks]
    return covariance.joint(keys) if np.all(covariance.observable(keys)) else None


def _whitened(
    estimator: Estimator, keyframe: int, pairings: list[tuple[LandmarkMeasurement, int]]
) -> tuple[Floats, Floats]:
    """The errors and Jacobians of measurements of one kind, scaled so that each one's noise is the identity."""
    measurements, landmarks = zip(*pairings, strict=True)
    values = estimator.graph.values([keyframe] * len(measurements)), estimator.graph.values(landmarks)
    errors, jacobians = linearization_of(
        measurements[0].factor, *values, np.array([measurement.row for measurement in measurements])
    )
    weights, axes = np.linalg.eigh(np.array([measurement.information for measurement in measurements]))
    roots = (axes * np.sqrt(weights.clip(0))[:, None]).transpose(0, 2, 1)
    return np.einsum("nij,nj->ni", roots, errors), roots @ jacobians
