"""Aligning clouds, depth images and pixels: correspondence finders, and the factors that they feed."""

from lsq_ros.registration.downsampling import voxel_downsample
from lsq_ros.registration.metrics import NormalDistributions, PlaneToPlane, PointToPlane, PointToPoint
from lsq_ros.registration.pnp import locate_camera
from lsq_ros.registration.quality import RegistrationResult
from lsq_ros.registration.surface import Surface, estimate_surface
from lsq_ros.registration.target import Target, register

__all__ = [
    "NormalDistributions",
    "PlaneToPlane",
    "PointToPlane",
    "PointToPoint",
    "RegistrationResult",
    "Surface",
    "Target",
    "estimate_surface",
    "locate_camera",
    "register",
    "voxel_downsample",
]
