"""The scale and rotation that take a sensor's steps to the scans', which show wrong units and mounts."""

import math
from collections import deque

import numpy as np

from lsq_ros.geometry import so3
from lsq_ros.support.arrays import Floats

# A gain is judged from this many stretches of motion, at least and at most. The long memory outvotes a slip.
_MIN_STRETCHES = 8
_MAX_STRETCHES = 100
# It counts only if most stretches agree with it to within this share.
_MAX_SCATTER = 0.2


class Stretches:
    """Sums steps by the scans and by a sensor into stretches of `length`, long enough to outweigh the noise."""

    def __init__(self, length: float) -> None:
        self._length = length
        self._pairs: deque[Floats] = deque(maxlen=_MAX_STRETCHES)
        self._open: Floats | float = 0.0

    def __len__(self) -> int:
        return len(self._pairs)

    def clear(self) -> None:
        """Forgets all."""
        self._pairs.clear()
        self._open = 0.0

    def add(self, by_scans: Floats, by_sensor: Floats) -> bool:
        """Adds two vectors of one size. Returns whether a stretch was completed, and there are enough to judge."""
        self._open = pair = self._open + np.array([by_scans, by_sensor])
        if math.hypot(*pair[0]) < self._length:
            return False
        self._pairs.append(pair)
        self._open = 0.0
        return len(self._pairs) >= _MIN_STRETCHES

    def planar_gain(self, mirrored: bool = False) -> complex | None:
        """For vectors of one or two numbers, taken as complex: scans ÷ sensor, if it is steady."""
        pairs = np.array(self._pairs)
        by_scans, by_sensor = (pairs @ np.array([1.0, 1j])[: pairs.shape[2]]).T
        ratios = (by_sensor.conj() if mirrored else by_sensor) / by_scans
        ratio = complex(np.median(ratios.real), np.median(ratios.imag))
        return 1 / ratio if np.median(abs(ratios - ratio)) < _MAX_SCATTER * abs(ratio) else None

    def spatial_gain(self) -> tuple[float, Floats, bool] | None:
        """For 3-vectors: the scale and the 3×3 rotation (Kabsch) from sensor to scans, if they are steady.

        The last value is false if all vectors lie along one axis, about which the rotation is then the least that fits.
        """
        by_scans, by_sensor = np.array(self._pairs).transpose(1, 0, 2)
        lengths = np.linalg.norm(by_scans, axis=1)
        ratio = float(np.median(np.linalg.norm(by_sensor, axis=1) / lengths))
        if not ratio:
            return None
        correlation = by_scans.T @ by_sensor / ratio
        singular_values = np.linalg.svd(correlation, compute_uv=False)
        complete = bool(singular_values[1] > 0.05 * singular_values[0])
        rotation = so3.to_matrix(
            so3.nearest(correlation + (0.0 if complete else 0.02 * singular_values[0]) * np.eye(3))
        )
        errors = np.linalg.norm(by_scans - by_sensor @ rotation.T / ratio, axis=1) / lengths
        return (1 / ratio, rotation, complete) if np.median(errors) < _MAX_SCATTER else None
