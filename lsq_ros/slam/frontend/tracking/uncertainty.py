"""A tracked pose's covariance, split into what the scan measured and what the other factors carried."""

from dataclasses import dataclass

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.tracking.tracker import Track
from lsq_ros.support.arrays import Floats

# No pose has a smaller variance. It is also that of a planar robot's height, roll and pitch.
_MIN_COVARIANCE = 1e-10 * np.eye(6)
# The standard deviation of a jump to a new local map: a share of the scene scale, and radians.
_BREAK_DISTANCE = 0.5
_BREAK_ANGLE = 0.5
# m/s and rad/s: what a robot's speed may be along a direction that only possibly false planes constrain.
_UNVERIFIED_TWIST_SIGMA = np.array([2.0, 2.0, 2.0, 0.5, 0.5, 0.5])


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """6×6 covariances in the body frame.

    Attributes:
        measured: against the local map, along the directions that the scan constrains.
        carried: what this step added along the other `directions` (k, 6).
        unverified: this step's, along directions that were followed on weak evidence. Its errors repeat at each step.
        jump: of a break in tracking just before this scan, if there was one.
    """

    measured: Floats
    carried: Floats
    directions: Floats
    unverified: Floats | None = None
    jump: Floats | None = None

    @classmethod
    def certain(cls) -> "Uncertainty":
        """Of the scan that defines the odometry frame."""
        return cls(_MIN_COVARIANCE, np.zeros((6, 6)), np.zeros((0, 6)))

    @classmethod
    def of(cls, track: Track, carried: Floats) -> "Uncertainty":
        """Of a track, given what the smoother added to the pose's covariance."""
        sweep = track.forecast.sweep
        assert sweep is not None
        jump = np.diag([(_BREAK_DISTANCE * sweep.scene_scale) ** 2] * 3 + [_BREAK_ANGLE**2] * 3)
        if track.lost:
            return cls(jump, carried, np.eye(6))
        if track.measurement is None or track.registration is None:
            return cls(_MIN_COVARIANCE, carried, np.eye(6))
        embed = np.eye(6)[se3_matrix.twist_axes(sweep.planar)]
        result = track.measurement
        unverified = None
        if len(track.registration.degenerate_directions) > len(result.degenerate_directions):
            weak = embed.T @ (track.registration.null_space_projector - result.null_space_projector) @ embed
            unverified = weak * (_UNVERIFIED_TWIST_SIGMA * track.forecast.timing.seconds) ** 2 @ weak.T
            result = track.registration
        measured = embed.T @ result.covariance @ embed + _MIN_COVARIANCE
        directions = result.degenerate_directions @ embed
        return cls(measured, carried, directions, unverified, jump if track.restarted else None)
