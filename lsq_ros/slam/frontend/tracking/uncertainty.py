"""A tracked pose's covariance in six dimensions, split into what the scan saw and what rests on the prediction."""

from dataclasses import dataclass

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.tracking.sweep_factor import Prediction
from lsq_ros.slam.frontend.tracking.tracker import Track
from lsq_ros.support.arrays import Floats

# No pose is surer than this variance. It is also that of a planar robot's height, roll and pitch.
_LEAST = 1e-10 * np.eye(6)
# The standard deviation of a jump to a new local map: a share of the scene's size, and radians.
_BREAK_DISTANCE = 0.5
_BREAK_ANGLE = 0.5


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`seen` is against the local map; `unseen` is of this step alone, along the `directions` that `blind` selects.

    `jump` is the covariance of a break in tracking just before this scan, if there was one.
    """

    seen: Floats
    unseen: Floats
    blind: Floats
    directions: Floats
    jump: Floats | None = None

    @classmethod
    def of(cls, track: Track, sweep: Sweep, prediction: Prediction) -> "Uncertainty":
        """Of a track."""
        result = track.registration
        jump = np.diag([(_BREAK_DISTANCE * sweep.reach) ** 2] * 3 + [_BREAK_ANGLE**2] * 3)
        if track.lost:
            return cls(jump, np.diag(prediction.pose_sigma**2), np.eye(6), np.eye(6))
        if result is None:
            return cls(_LEAST, np.zeros((6, 6)), np.zeros((6, 6)), np.zeros((0, 6)))
        embed = np.eye(6)[se3_matrix.twist_axes(sweep.planar)]
        blind = embed.T @ result.blind @ embed
        seen = embed.T @ result.covariance @ embed + _LEAST
        unseen = blind * prediction.pose_sigma**2 @ blind.T
        return cls(seen, unseen, blind, result.degenerate_directions @ embed, jump if track.restarted else None)
