"""The factor that tracks a sweep: its matches with the local map, and the smoother's forecast as a wide prior."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lsq_ros.factors.variables import vector
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.metrics import Metric
from lsq_ros.registration.photometric import CueLevel
from lsq_ros.registration.quality import RegistrationResult
from lsq_ros.registration.surface import Surface
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.solver import CorrespondenceFactor, Kernel, Quadratic
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled


class LocalMap(Protocol):
    """What a sweep is tracked against: `VoxelMap` or `DepthModel`."""

    # The share of the matches that may be with false planes.
    false_planes: float

    def add(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats, result: RegistrationResult | None) -> None: ...

    def begin(self, sweep: Sweep, on_cells: bool) -> Surface: ...

    def match(self, T_odom_base: Floats, points: Floats, stride: int, gate: float) -> Ints: ...

    def cue(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> list[CueLevel]: ...


@dataclass(frozen=True, eq=False)
class Prediction:
    """The expected pose at the middle of a sweep and body velocity during it, with their standard deviations (6,).

    `interval` is the seconds since the last sweep: a pose beyond the prediction implies a velocity above it.
    """

    T_odom_base: Floats
    velocity: Floats
    pose_sigma: Floats
    velocity_sigma: Floats
    interval: float


class SweepFactor(CorrespondenceFactor):
    """One level of tracking. Its variable is the correction to the prediction: of the pose, as a twist, and for a
    sweep with times also of the velocity. So deskewing is solved for with the pose, and does not lag behind it.
    """

    def __init__(self, metric: Metric, with_velocity: bool) -> None:
        super().__init__(metric.fixed, metric.moving)
        self.metric = metric
        self.axes = np.concatenate([metric.axes, metric.axes + 6]) if with_velocity else metric.axes
        self.variables = (vector(len(self.axes)),)

    def set_problem(
        self,
        local_map: LocalMap,
        scan: Surface,
        times: Floats | None,
        prediction: Prediction,
        stride: int,
        gate: float,
        scene_scale: float,
    ) -> None:
        """Sets the next problem: every `stride`th point of `scan`, matched within `gate`."""
        self._map = local_map
        self.moving = scan
        self._times = times
        self._prediction = prediction
        self._stride = stride
        self._gate = gate
        self._values_at = b""
        # At a coarse level the prior gives way as much as the matches do.
        self._prior_widening = (self.metric.extra_sigma, self.metric.extra_sigma / scene_scale)

    def motion_at(self, value: Floats) -> tuple[Floats, Floats]:
        """The pose and velocity that a value of the variable stands for."""
        correction = np.zeros(12)
        correction[self.axes] = value
        return self._prediction.T_odom_base @ se3_matrix.exp(correction[:6]), self._prediction.velocity + correction[6:]

    def _move_to(self, value: Floats) -> None:
        if value.tobytes() != self._values_at:
            self._values_at = value.tobytes()
            self._T, velocity = self.motion_at(value)
            self.metric.moving = self.moving
            if self._times is not None:
                self.metric.moving = replace(
                    self.moving, points=se3_matrix.deskew(self.moving.points, self._times, velocity)
                )

    def associate(self, *values: Floats) -> None:
        self._move_to(values[0])
        self.pairs = self.metric.pairs = self._map.match(self._T, self.metric.moving.points, self._stride, self._gate)

    def accumulate(self, values: tuple[Floats, ...], kernel: Kernel, derivatives: bool) -> Quadratic:
        self._move_to(values[0])
        rows, (cost, chi2, inliers) = self.metric.rows(self._T, kernel)
        size = len(self.axes)
        prediction = self._prediction
        H = np.zeros((size, size))
        b = np.zeros(size)
        if derivatives:
            if self._times is not None:  # A change of velocity moves a point as one of pose does, times its time.
                rows = _with_velocity(rows, self._times, self.pairs, np.empty((len(rows), 13)))
            _select(rows.T @ rows, self.axes, H, b)
        sigmas = (prediction.pose_sigma, *self._prior_widening, prediction.velocity_sigma, prediction.interval)
        cost += _add_priors(values[0], self.metric.axes, *sigmas, H, b)
        return Quadratic(cost, chi2, len(self.pairs), inliers, H, b)


@compiled
def _with_velocity(rows: Floats, times: Floats, pairs: Ints, wide: Floats) -> Floats:
    each = len(rows) // max(len(pairs), 1)
    for match in range(len(pairs)):
        for row in range(each * match, each * (match + 1)):
            for axis in range(6):
                wide[row, axis], wide[row, axis + 6] = rows[row, axis], rows[row, axis] * times[pairs[match, 1]]
            wide[row, 12] = rows[row, 6]
    return wide


@compiled
def _select(gram: Floats, axes: Ints, H: Floats, b: Floats) -> None:
    for row in range(len(axes)):
        b[row] = gram[axes[row], len(gram) - 1]
        for column in range(len(axes)):
            H[row, column] = gram[axes[row], axes[column]]


@compiled
def _add_priors(
    correction: Floats,
    axes: Ints,
    pose_sigma: Floats,
    linear_widening: float,
    angular_widening: float,
    velocity_sigma: Floats,
    interval: float,
    H: Floats,
    b: Floats,
) -> float:
    """Returns their cost."""
    cost = 0.0
    for pose, axis in enumerate(axes):
        # Cauchy, since wheels slip: a Gaussian would hold a good scan to a bad prediction.
        variance = pose_sigma[axis] ** 2 + (linear_widening if axis < 3 else angular_widening) ** 2
        cost += math.log1p(correction[pose] ** 2 / variance)
        weight = 1.0 / (variance + correction[pose] ** 2)
        H[pose, pose] += weight
        b[pose] += weight * correction[pose]
        if len(correction) > len(axes):
            speed = pose + len(axes)
            weight = 1.0 / velocity_sigma[axis] ** 2
            error = correction[speed] - correction[pose] / interval
            cost += weight * error * error
            H[speed, speed] += weight
            H[pose, pose] += weight / interval**2
            H[pose, speed] = H[speed, pose] = H[pose, speed] - weight / interval
            b[speed] += weight * error
            b[pose] -= weight * error / interval
    return cost
