"""Tracking from known points and their pixels, which needs no local map."""

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import locate_camera
from lsq_ros.registration.quality import with_moving_frame
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.tracking.tracker import Track
from lsq_ros.slam.scans import PixelScan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError


def track_pixels(scan: PixelScan, T_base_camera: Floats) -> tuple[Sweep, Track]:
    """The base's pose, and the known points as a sweep seen from it."""
    located = locate_camera(scan.points, scan.pixels, scan.camera)
    if not located.converged or len(located.degenerate_directions):
        raise InputError(f"The matches do not fix the camera's pose: {located.inliers} of {len(scan.points)} agree.")
    result = with_moving_frame(located, se3_matrix.inverse(T_base_camera))
    known = np.array(scan.points[np.isfinite(scan.points).all(1)], np.float64, order="C")
    points = se3_matrix.transform(se3_matrix.inverse(result.T_fixed_moving), known)
    reach = float(np.median(np.linalg.norm(points, axis=1)))
    sweep = Sweep(points, None, 0.0, np.arange(len(points)), reach, reach / 30, planar=False)
    return sweep, Track(result.T_fixed_moving, np.zeros(6), result)
