"""IMU preintegration on the manifold (Forster, Carlone, Dellaert and Scaramuzza), as ordinary factors."""

from lsq_ros.factors.imu.factor import ImuFactor, ImuGravityFactor
from lsq_ros.factors.imu.preintegration import ImuNoise, PreintegratedImu, imu_intervals, preintegrate
from lsq_ros.factors.imu.variables import GRAVITY, Gravity, ImuBias, Velocity

__all__ = [
    "GRAVITY",
    "Gravity",
    "ImuBias",
    "ImuFactor",
    "ImuGravityFactor",
    "ImuNoise",
    "PreintegratedImu",
    "Velocity",
    "imu_intervals",
    "preintegrate",
]
