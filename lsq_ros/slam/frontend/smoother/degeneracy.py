"""The pose along directions that scans leave open.

There the local map is built from the estimate, and shares its error. So the smoother's covariance, which is against the
map, stays bounded, and the drift is counted here.
"""

import math

import numpy as np

from lsq_ros.factors.gaussian import Prior
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.frontend.smoother.forecast import Forecast
from lsq_ros.slam.frontend.smoother.wheels import AXES
from lsq_ros.support.arrays import Floats, identity

# Metres and radians within which an unmeasured direction is held at the prediction.
_HOLD_SIGMA = np.repeat([0.01, 0.003], 3)
# m/s and rad/s: how wrong an unmeasured velocity may become, which takes this many seconds.
UNMEASURED_TWIST_SIGMA = np.repeat([2.0, 0.5], 3)
_SECONDS_TO_FORGET = 1.0
# Seconds. Without wheels the error grows so fast that the pose would soon take the scans' noise for motion.
_MEMORY_WITHOUT_WHEELS = 0.2
# With wheels, a share of the scene scale: the way over which most of the map's nearest points were taken.
_MEMORY_WITH_WHEELS = 0.2


class Degeneracy:
    """Follows one stretch of degenerate scans. Matrices are 6×6, in the body frame.

    Attributes:
        projector: onto the directions that the last scan left open.
        twist_covariance: of the velocity along those of them that no sensor measured either.
        renewed: the share of the pose's error along them that the map has taken over in the last step.
    """

    def __init__(self) -> None:
        self.projector: Floats = np.zeros((6, 6))
        self.twist_covariance: Floats = np.zeros((6, 6))
        self.renewed = 0.0
        self._seconds = 0.0
        self._renewals = 0.0

    def hold(self, forecast: Forecast, projector: Floats) -> None:
        """Ties the pose to the forecast where nothing measures it.

        Left free, it would take the noise in the scan's direction of degeneracy for motion along that direction.
        """
        if forecast.knows_travel or not projector.any():
            return
        weights = _unmeasured_axes(forecast) / _HOLD_SIGMA**2
        window = forecast.window
        pose = se3_matrix.to_value(forecast.T_odom_base)
        window.graph.add_factor(Prior(SE3), [window.keys["pose"]], pose, projector.T * weights @ projector)

    def advance(self, forecast: Forecast, projector: Floats, last: Floats, covariance: Floats) -> Floats:
        """Takes the pose's covariance before and after a step. Returns what the step adds to the drift's."""
        before = self.projector
        self.projector = projector
        self.twist_covariance = np.zeros((6, 6))
        if not (projector.any() or before.any()):
            self._seconds = 0.0
            self._renewals = 0.0
            return np.zeros((6, 6))
        window = forecast.window
        carry = se3_matrix.adjoint(se3_matrix.between(window.T_odom_base, forecast.T_odom_last))
        self._seconds += forecast.timing.seconds
        self.renewed = _renewed(forecast)
        self._renewals += self.renewed
        if not forecast.knows_travel:
            sigma = UNMEASURED_TWIST_SIGMA * _unmeasured_axes(forecast) * min(self._seconds / _SECONDS_TO_FORGET, 1.0)
            self.twist_covariance = projector * sigma**2 @ projector.T

        noise = np.zeros((6, 6))
        if forecast.wheels is not None:
            noise[AXES, AXES] = forecast.wheels.sigma**2
            noise[5, 5] *= forecast.imu is None
        variances, directions = np.linalg.eigh(projector @ (covariance - carry @ last @ carry.T - noise) @ projector.T)
        # The rest comes from errors that persist, as of a scale or a velocity. The map forgets them as it is renewed,
        # but the drift goes on growing with the whole stretch.
        persistent = directions * np.maximum(variances, 0.0) @ directions.T * max(self._renewals, 1.0)
        added = projector @ noise @ projector.T + persistent
        if forecast.has_landmarks:  # They stop the covariance from growing, but each step still has their noise.
            by_poses = projector @ np.hstack([-carry, identity(6)])
            added = added + by_poses @ window.covariance("last pose", "pose") @ by_poses.T
        # A scan that fixes a loose direction corrects, in one step, all the error that has built up along it.
        regained = (identity(6) - projector) @ carry @ before
        return added + regained @ last @ regained.T


def _renewed(forecast: Forecast) -> float:
    if forecast.sweep is None:
        return 0.0
    if forecast.wheels is None:
        return -math.expm1(-forecast.timing.seconds / _MEMORY_WITHOUT_WHEELS)
    return -math.expm1(-math.hypot(*forecast.step[:3]) / (_MEMORY_WITH_WHEELS * forecast.sweep.scene_scale))


def _unmeasured_axes(forecast: Forecast) -> Floats:
    return np.repeat([1.0, forecast.imu is None], 3)
