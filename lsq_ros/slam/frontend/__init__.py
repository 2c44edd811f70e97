"""Scans, wheels and IMU in; odometry, keyframes and constraints out."""

from lsq_ros.slam.frontend.checks.finding import Finding
from lsq_ros.slam.frontend.frontend import Frontend
from lsq_ros.slam.frontend.result import Extrapolation, FrontendResult

__all__ = ["Extrapolation", "Finding", "Frontend", "FrontendResult"]
