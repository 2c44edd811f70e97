"""Alignments of one sweep compete by their negative log-likelihood, given the scan and all other sensors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.free_space import FreeSpace
from lsq_ros.registration.quality import RegistrationResult, without_directions
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.smoother.forecast import Forecast
from lsq_ros.slam.frontend.tracking.aligner import Alignment
from lsq_ros.support.arrays import Floats, identity

# Costs are in nats. A perfect fit is worth the first for each point, since a few points also fit by chance.
# It is worth the second at most, since a scan's points err together.
_POINT_NATS = 0.35
_MAX_FIT_NATS = 50.0
# A point in space that the other scan saw as empty weighs this many times as much as one that matches.
_CONTRADICTION_WEIGHT = 2.0
# To overrule a direction costs this share of a perfect fit, times the root of the share of the points that support it.
_SUPPORT_WEIGHT = 1.2
# The cost of taking wheels and IMU to be wholly wrong for a step.
SENSOR_FAULT_NATS = 30.0
# The tails of a forecast's error, as the widths of Cauchy kernels. A motion model is wrong more often than a sensor.
_WIDTH_WITH_SENSORS = 3.0
_WIDTH_WITHOUT_SENSORS = 2.0
# A scan agrees with a forecast up to this chi2 in all, and this along any one direction.
MAX_AGREEING_CHI2 = 16.0
_MAX_DIRECTION_CHI2 = 9.0
# Voxels by which a ray must pass a point before that point counts as lying in free space.
_FREE_SPACE_MARGIN = 1.5
# The spacing of a search's starts, in radians and voxels: about the basin of convergence of a coarse alignment.
_TURN_BASIN = 0.2
_DISTANCE_BASIN = 3.0
# A search goes two standard deviations each way, within these numbers of basins.
# Eight basins are a quarter turn, beyond which a corridor would also fit backwards.
_BASINS = (3, 8)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """An alignment, the forecast that it is judged with, and what of it the smoother would take (`measurement`).

    Attributes:
        chi2: of the measurement against the forecast.
        contradiction: the share of the points that lie in free space, of this scan or of the last.
        penalty: the nats for the sensors or directions that it leaves out.
    """

    forecast: Forecast
    alignment: Alignment
    measurement: RegistrationResult
    chi2: float
    contradiction: float = 0.0
    penalty: float = 0.0

    @classmethod
    def of(
        cls, forecast: Forecast, alignment: Alignment, contradiction: float = 0.0, penalty: float = 0.0
    ) -> "Hypothesis":
        """The hypothesis that takes all of an alignment."""
        measurement = alignment.result if forecast.knows_travel else alignment.unfiltered
        return cls(forecast, alignment, measurement, _innovation_chi2(forecast, measurement), contradiction, penalty)

    @property
    def cost(self) -> float:
        """The negative log-likelihood, up to a constant."""
        evidence = self.alignment.result.fit - _CONTRADICTION_WEIGHT * self.contradiction
        return self.penalty + surprise(self.forecast, self.chi2) - fit_nats(self.forecast) * evidence

    def paying_for_its_start(self) -> "Hypothesis":
        """For a search's result. Along a degenerate direction it stays where it started, which no scan supports."""
        result = self.alignment.result
        innovation, covariance = _innovation(self.forecast, result)
        unsupported = result.null_space_projector @ innovation
        chi2 = float((unsupported**2 / covariance.diagonal()).sum())
        return replace(self, penalty=self.penalty + surprise(self.forecast, chi2))

    def with_sensors_overruling(self) -> "Hypothesis":
        """The same alignment, but for the directions in which it is far from the forecast."""
        result = self.measurement
        if result.constrained is None:
            return self
        innovation, covariance = _innovation(self.forecast, result)
        coordinates = result.constrained.coordinates
        variances = ((coordinates @ (covariance + self.forecast.weigh(result).covariance)) * coordinates).sum(axis=1)
        contested = (coordinates @ innovation) ** 2 > _MAX_DIRECTION_CHI2 * variances
        if not contested.any():
            return self
        rest = without_directions(result, contested)
        support = float(np.sqrt(result.constrained.support[contested]).sum())
        penalty = self.penalty + _SUPPORT_WEIGHT * fit_nats(self.forecast) * support
        return replace(self, measurement=rest, chi2=_innovation_chi2(self.forecast, rest), penalty=penalty)


class LastView:
    """A sensor's last tracked sweep, by whose free space the next one's alignments are judged."""

    def __init__(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> None:
        self._sweep = sweep
        self._velocity = velocity
        self._T_odom_base = T_odom_base
        self._views: dict[Sweep, tuple[Floats, FreeSpace]] = {}

    def contradiction(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> float:
        """The mean share of each sweep's points that lie where the other saw empty space."""
        old_points, old_view = self._view(self._sweep, self._velocity)
        new_points, new_view = self._view(sweep, velocity)
        T_old_new = se3_matrix.between(self._T_odom_base, T_odom_base)
        clearances = (
            old_view.clearance(se3_matrix.transform(T_old_new, new_points)),
            new_view.clearance(se3_matrix.transform(se3_matrix.inverse(T_old_new), old_points)),
        )
        return float(np.mean([(each > _FREE_SPACE_MARGIN * sweep.voxel_size).mean() for each in clearances]))

    def _view(self, sweep: Sweep, velocity: Floats) -> tuple[Floats, FreeSpace]:
        if sweep not in self._views:
            points = sweep.deskewed(velocity)
            self._views[sweep] = (points[sweep.sample], FreeSpace([points], sweep.origin[None], sweep.planar))
        return self._views[sweep]


def fit_nats(forecast: Forecast) -> float:
    """What a perfect fit of the forecast's sweep is worth."""
    assert forecast.sweep is not None
    return min(_POINT_NATS * len(forecast.sweep.sample), _MAX_FIT_NATS)


def surprise(forecast: Forecast, chi2: float) -> float:
    """The nats that a pose costs at this chi2 from a forecast."""
    width = _WIDTH_WITH_SENSORS if forecast.has_sensors else _WIDTH_WITHOUT_SENSORS
    return width**2 / 2 * math.log1p(chi2 / width**2)


def search_starts(forecast: Forecast, sweep: Sweep) -> Iterator[Floats]:
    """4×4 poses that cover the forecast's uncertainty ahead and in heading, the likeliest first."""
    T = forecast.T_odom_base
    yield T
    for share in (0.0, forecast.timing.period / forecast.timing.seconds):  # It has stopped, or the stamp is wrong.
        yield forecast.T_odom_last @ se3_matrix.exp(forecast.step * min(share, 2.0))
    # A camera without a mount is its own base, and then turns about its y axis and advances along z.
    axes = identity(3) if sweep.view is None else sweep.view.T_base_camera[:3, [2, 0, 1]]
    ahead = np.concatenate([axes[:, 0] * _DISTANCE_BASIN * sweep.voxel_size, np.zeros(3)])
    turn = np.concatenate([np.zeros(3), axes[:, 2] * _TURN_BASIN])
    distances, turns = (
        int(np.clip(2 * math.sqrt(each @ forecast.covariance @ each) / (each @ each), *_BASINS))
        for each in (ahead, turn)
    )
    for basins in range(1, max(distances, turns) + 1):
        for sign in (basins, -basins):
            if basins <= turns:
                yield T @ se3_matrix.exp(turn * sign)
            if basins <= distances:
                yield T @ se3_matrix.exp(ahead * sign)
            if basins <= turns > _BASINS[0]:  # There was time to stop and turn on the spot.
                yield forecast.T_odom_last @ se3_matrix.exp(turn * sign)


def _innovation(forecast: Forecast, result: RegistrationResult) -> tuple[Floats, Floats]:
    """The twist from the forecast to a registered pose and the forecast's covariance, in the registration's axes."""
    axes = se3_matrix.twist_axes(len(result.information) == 3)
    innovation = se3_matrix.local_coordinates(forecast.T_odom_base, result.T_fixed_moving)
    return innovation[axes], forecast.covariance[axes][:, axes]


def _innovation_chi2(forecast: Forecast, result: RegistrationResult) -> float:
    """rᵀ (P + Λ⁻¹)⁻¹ r, written so that the scan's information Λ may be singular."""
    innovation, covariance = _innovation(forecast, result)
    information = forecast.weigh(result).information
    gain = np.linalg.solve(identity(len(innovation)) + information @ covariance, information @ innovation)
    return max(float(innovation @ gain), 0.0)
