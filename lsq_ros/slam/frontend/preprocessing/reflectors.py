"""Retroreflectors in a planar laser's scan: short runs of very intense returns."""

from typing import NamedTuple

import numpy as np

from lsq_ros.slam.scans import LaserScan
from lsq_ros.support.arrays import Floats

# Metres. Intense returns farther apart than this are of two reflectors.
_MAX_GAP = 0.25
# Metres. A wider run is a reflective strip or a bare metal sheet, whose visible middle moves with the robot.
_MAX_WIDTH = 0.35
# Metres: the laser's range noise, and how far from a reflector's middle a lone beam may hit it.
_MIN_SIGMA = 0.02


class Reflector(NamedTuple):
    """A reflector's (3,) middle in the laser's frame, its sigma in metres, and the seconds after the scan's stamp."""

    point: Floats
    sigma: float
    seconds: float


def find_reflectors(scan: LaserScan, min_intensity: float, radius: float) -> list[Reflector]:
    """`radius` is that of round posts in metres, or 0 for flat tape."""
    if scan.intensities is None or len(scan.points) < 3:
        return []
    points = np.asarray(scan.points, np.float64)
    bright = np.flatnonzero(scan.intensities >= min_intensity)
    if not len(bright):
        return []
    increment = np.median(np.abs(np.diff(np.arctan2(points[:, 1], points[:, 0]))))
    reflectors = []
    for run in np.split(bright, np.flatnonzero(np.linalg.norm(np.diff(points[bright], axis=0), axis=1) > _MAX_GAP) + 1):
        # The edge of the field of view may cut a reflector in two.
        if run[0] == 0 or run[-1] == len(points) - 1 or np.linalg.norm(points[run[-1]] - points[run[0]]) > _MAX_WIDTH:
            continue
        middle = points[run].mean(axis=0)
        distance = float(np.linalg.norm(middle))
        # On average, beams hit a post π/4 of its radius in front of its axis.
        middle *= 1 + np.pi / 4 * radius / distance
        sigma = float(np.hypot(_MIN_SIGMA, distance * increment / np.sqrt(12)))
        seconds = 0.0 if scan.times is None else float(scan.times[run].mean())
        reflectors.append(Reflector(np.append(middle, 0.0), sigma, seconds))
    return reflectors
