"""Tracking from known points and their pixels, which needs no local map."""

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import RegistrationResult, locate_camera
from lsq_ros.registration.quality import with_moving_frame
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.scans import PixelScan
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError


def locate_pixels(scan: PixelScan, T_base_camera: Floats) -> tuple[Sweep, RegistrationResult]:
    """The known points as a sweep seen from the base, and the base's pose."""
    located = locate_camera(scan.points, scan.pixels, scan.camera)
    if not located.converged or len(located.degenerate_directions):
        raise InputError(f"The matches do not fix the camera's pose: {located.inliers} of {len(scan.points)} agree.")
    result = with_moving_frame(located, se3_matrix.inverse(T_base_camera))
    known = np.array(scan.points[np.isfinite(scan.points).all(1)], np.float64, order="C")
    points = se3_matrix.transform(se3_matrix.inverse(result.T_fixed_moving), known)
    scene_scale = float(np.median(np.linalg.norm(points, axis=1)))
    sweep = Sweep(
        points, None, 0.0, np.arange(len(points)), scene_scale, scene_scale / 30, planar=False, frame=scan.frame
    )
    return sweep, result
