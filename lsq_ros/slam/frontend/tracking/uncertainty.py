"""A tracked pose's covariance, split into what the scan measured and what the other factors carried."""

from dataclasses import dataclass, replace

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.quality import RegistrationResult
from lsq_ros.slam.frontend.smoother.degeneracy import UNMEASURED_TWIST_SIGMA
from lsq_ros.slam.frontend.smoother.smoother import Estimate
from lsq_ros.slam.frontend.tracking.tracker import Track
from lsq_ros.support.arrays import Floats, identity

# No pose has a smaller variance. It is also that of a planar robot's height, roll and pitch.
_MIN_COVARIANCE = 1e-10 * identity(6)
# The standard deviation of a jump to a new local map: a share of the scene scale, and radians.
_BREAK_DISTANCE = 0.5
_BREAK_ANGLE = 0.5
# A covariance is judged from the points that match, which flatters a laser's few points when many do not. So below
# this fit its standard deviation grows in proportion, down to that share of it.
_GOOD_FIT = 0.95
_MIN_FIT_SHARE = 0.5
# A scan disputes the smoother's pose beyond this chi2 along a direction: three standard deviations.
_MAX_UNDISPUTED_CHI2 = 9.0
# With fewer inliers a scan fits many poses by chance, and its dispute counts for less.
_CREDIBLE_INLIERS = 100


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """6×6 covariances in the body frame.

    Attributes:
        measured: against the local map, along the directions that the scan constrains.
        carried: what this step added along the other `directions` (k, 6).
        unverified: this step's, along directions that were followed on weak evidence. It repeats each step.
        jump: of a break in tracking just before this scan, if there was one.
        dispute: the (6,) twist by which the pose is wrong if the scan, which other sensors outvoted, was right.
    """

    measured: Floats
    carried: Floats
    directions: Floats
    unverified: Floats | None = None
    jump: Floats | None = None
    dispute: Floats | None = None

    @classmethod
    def certain(cls) -> "Uncertainty":
        """Of the scan that defines the odometry frame."""
        return cls(_MIN_COVARIANCE, np.zeros((6, 6)), np.zeros((0, 6)))

    @classmethod
    def of(cls, track: Track, estimate: Estimate) -> "Uncertainty":
        """Of a track, given what the smoother made of it."""
        carried = estimate.added_covariance
        sweep = track.forecast.sweep
        assert sweep is not None
        jump = np.diag([(_BREAK_DISTANCE * sweep.scene_scale) ** 2] * 3 + [_BREAK_ANGLE**2] * 3)
        if track.lost:
            return cls(jump, carried, identity(6))
        if track.measurement is None or track.registration is None:
            return cls(_MIN_COVARIANCE, carried, identity(6))
        embed = identity(6)[se3_matrix.twist_axes(sweep.planar)]
        result = track.measurement
        dispute = None
        seconds = track.forecast.timing.seconds
        unverified = estimate.unmeasured_twist_covariance * seconds**2 if len(result.degenerate_directions) else None
        if len(track.registration.degenerate_directions) > len(result.degenerate_directions):
            weak = embed.T @ track.registration.null_space_projector @ embed  # Possibly false planes were followed.
            unverified = weak * (UNMEASURED_TWIST_SIGMA * seconds) ** 2 @ weak.T
            result = track.registration
        elif track.forecast.knows_travel and result.constrained is not None:
            result = _with_sensors(track.forecast.weigh(result), embed @ estimate.covariance @ embed.T)
            unverified = None
            dispute = _dispute(track.registration, estimate, embed)
        measured = embed.T @ result.covariance @ embed + _MIN_COVARIANCE
        if sweep.planar:
            measured = measured / np.clip(result.fit / _GOOD_FIT, _MIN_FIT_SHARE, 1.0) ** 2
        directions = result.degenerate_directions @ embed
        return cls(measured, carried, directions, unverified, jump if track.restarted else None, dispute)


def _with_sensors(scan: RegistrationResult, smoothed: Floats) -> RegistrationResult:
    """The scan with the harmonic mean of its covariance and the smoother's.

    The smoother's is far smaller where the scan is poor. It is also too small, since scans share the map's errors.
    """
    assert scan.constrained is not None
    twists, coordinates, _ = scan.constrained
    information = sum(np.linalg.inv(coordinates @ each @ coordinates.T) for each in (scan.covariance, smoothed))
    return replace(scan, covariance=2 * twists.T @ np.linalg.inv(information) @ twists)


def _variances(scan: RegistrationResult, covariance: Floats) -> Floats:
    """Along each of the scan's constrained directions."""
    assert scan.constrained is not None
    return ((scan.constrained.coordinates @ covariance) * scan.constrained.coordinates).sum(axis=1)


def _dispute(scan: RegistrationResult, estimate: Estimate, embed: Floats) -> Floats | None:
    """If the scan was outvoted, it may still have been right. Then the error is the way from the estimate to it."""
    assert scan.constrained is not None
    offset = embed @ se3_matrix.local_coordinates(estimate.T_odom_base, scan.T_fixed_moving)
    offsets = scan.constrained.coordinates @ offset
    variances = _variances(scan, scan.covariance + embed @ estimate.covariance @ embed.T)
    if not (disputed := offsets**2 > _MAX_UNDISPUTED_CHI2 * variances).any():
        return None
    error = offsets[disputed] @ scan.constrained.twists[disputed] @ embed
    credibility = min(scan.inliers / _CREDIBLE_INLIERS, 1.0)
    return error * credibility
