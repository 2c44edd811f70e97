"""sensor_msgs/NavSatFix."""

import logging
from typing import Any

import numpy as np

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry.transform_buffer import TransformBuffer, frame_name
from lsq_ros.io.messages.motion import stamp_of
from lsq_ros.slam.records import GnssFix
from lsq_ros.support.arrays import Floats

_log = logging.getLogger(__name__)

_COVARIANCE_UNKNOWN = 0
# Satellites are only ever above, so height is about half as accurate as position.
_VERTICAL_FACTOR = 2.0
# Square metres. Drivers give this much or more to say "not valid".
_MAX_VARIANCE = 1e4
# Metres. An antenna that tf does not place is taken to be about this far from the base.
_UNKNOWN_MOUNT_SIGMA = 1.0


class GnssDecoder:
    """Decodes one receiver's messages."""

    def __init__(self, config: InputConfig) -> None:
        self._config = config
        self._warned_of_mount = False

    def fix(self, message: Any, transforms: TransformBuffer, base_frame: str, robot: str = "") -> GnssFix | None:
        """The fix, with its antenna placed through `transforms`. None if the receiver has no position."""
        latitude = float(message.latitude)
        longitude = float(message.longitude)
        # Receivers without a signal also report NaN, or 0° 0°, whatever their status says.
        if message.status.status < 0 or not np.isfinite(latitude + longitude) or latitude == longitude == 0:
            return None
        covariance = self._covariance(message)
        if covariance.diagonal()[:2].max() >= _MAX_VARIANCE:
            return None
        altitude = float(message.altitude) if covariance[2, 2] < _MAX_VARIANCE else np.nan
        covariance[2, 2] = min(covariance[2, 2], _MAX_VARIANCE)
        stamp = stamp_of(message)
        frame = frame_name(message.header.frame_id) or base_frame
        T_base_antenna = transforms.lookup(base_frame, frame, stamp, rigid=True)
        if T_base_antenna is None:
            T_base_antenna = np.eye(4)
            covariance += _UNKNOWN_MOUNT_SIGMA**2 * np.eye(3)
            if not self._warned_of_mount:
                self._warned_of_mount = True
                _log.warning(
                    "tf has no transform %s → %s, so the GNSS antenna is placed only to 1 m.", base_frame, frame
                )
        return GnssFix(stamp, latitude, longitude, altitude, covariance, T_base_antenna[:3, 3], robot)

    def _covariance(self, message: Any) -> Floats:
        """The message's, or where it states none (by its type, or by zero, -1 or NaN), that of input.gnss_sigma."""
        stated = np.array(message.position_covariance, np.float64).reshape(3, 3)
        variances = stated.diagonal().copy()
        unknown = message.position_covariance_type == _COVARIANCE_UNKNOWN and variances[0] < _MAX_VARIANCE
        if unknown or not (variances[:2] > 0).all():
            return np.diag([1.0, 1.0, _VERTICAL_FACTOR**2]) * self._config.gnss_sigma**2
        if not variances[2] > 0:
            variances[2] = _VERTICAL_FACTOR**2 * variances[:2].max()
        elif np.isfinite(stated).all() and np.allclose(stated, stated.T) and np.linalg.eigvalsh(stated)[0] > 0:
            return stated
        return np.diag(variances)
