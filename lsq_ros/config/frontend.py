"""Settings of the front-end."""

from typing import Literal

from pydantic import Field

from lsq_ros.config.section import Section
from lsq_ros.config.solver import AlgorithmName, KernelName

MethodName = Literal["point_to_plane", "plane_to_plane", "point_to_point", "ndt"]


class FrontendConfig(Section):
    """How scans become odometry, keyframes and constraints."""

    method: MethodName = Field(
        "point_to_plane", description="The error between a point and its match; in 2D, planes are lines."
    )
    algorithm: AlgorithmName = Field("gauss_newton", description="How registration chooses a step.")
    kernel: KernelName = Field("geman_mcclure", description="The robust kernel of each match.")
    kernel_width: float = Field(
        3.0, ge=0.1, le=100.0, description="The error, in standard deviations, at which the kernel gives way."
    )
    max_iterations: int = Field(12, ge=1, le=1000, description="The most iterations at each level of a registration.")
    min_range: float = Field(0.1, ge=0.0, le=1e4, description="Points nearer to the sensor are dropped, in metres.")
    max_range: float = Field(100.0, gt=0.0, le=1e4, description="Points farther from it are dropped, in metres.")
    voxel_size: float = Field(
        0.0, ge=0.0, le=100.0, description="The finest cell of the local map, in metres; 0 follows the scene's size."
    )
    max_points: int = Field(
        0, ge=0, le=10_000_000, description="The most points of a scan that are registered; 0 chooses by sensor."
    )
    deskew: bool = Field(True, description="Undo the motion within a sweep, where points carry their times.")
    photometric: bool = Field(
        True, description="Register by colour and by a lidar's intensity too, where there is any."
    )
    self_mask: bool = Field(True, description="Find the returns that travel with the robot, and leave them out.")
    acceleration: float = Field(
        3.0, gt=0.0, le=1e3, description="The motion model's standard deviation of acceleration, in m/s²."
    )
    angular_acceleration: float = Field(2.0, gt=0.0, le=1e3, description="The same for turning, in rad/s².")
    wheel_noise: float = Field(
        0.015, gt=0.0, le=10.0, description="The wheels' error after one metre, in metres. The scans then refine it."
    )
    wheel_turn_noise: float = Field(
        0.015, gt=0.0, le=10.0, description="Their heading error after one metre or one radian, in radians."
    )
    gyro_noise: float = Field(3e-4, gt=0.0, le=10.0, description="The gyro's least noise density, in rad/s/√Hz.")
    gyro_bias_walk: float = Field(2e-5, gt=0.0, le=10.0, description="How fast its bias drifts, in rad/s/√s.")
    accelerometer_noise: float = Field(
        3e-3, gt=0.0, le=100.0, description="The accelerometer's least noise density, in m/s²/√Hz."
    )
    accelerometer_bias_walk: float = Field(3e-4, gt=0.0, le=10.0, description="How fast its bias drifts, in m/s²/√s.")
    keyframe_distance: float = Field(
        0.0, ge=0.0, le=1e3, description="Metres between keyframes; 0 follows the sensor and the scene's size."
    )
    keyframe_angle: float = Field(0.4, gt=0.0, le=3.2, description="Radians of turn that make a keyframe.")
    clock_jump: float = Field(
        2.0, gt=0.0, le=1e9, description="A stamp this many seconds behind the newest starts a new trajectory."
    )
