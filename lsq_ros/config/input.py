"""Settings of what is read, and how it is decoded."""

from typing import Literal

from pydantic import Field

from lsq_ros.config.section import Section


class InputConfig(Section):
    """Topics, frames and units of the input."""

    topic: str = Field("", description="The topic of the scans. If empty, a replay takes the conventional one.")
    extra_topics: str = Field(
        "", description="The topics of more lasers or lidars of the same kind on this robot, with commas between."
    )
    camera_info_topic: str = Field("", description="A depth camera's CameraInfo. If empty, the one beside its images.")
    use_colour: bool = Field(True, description="Read a depth camera's colour images where there are any.")
    colour_topic: str = Field(
        "", description="The colour images, raw or compressed. If empty, the conventional ones beside the depth images."
    )
    colour_info_topic: str = Field("", description="Their CameraInfo. If empty, the one beside them.")
    odometry_topic: str = Field(
        "", description="Wheel odometry as nav_msgs/Odometry. If empty, it comes from tf, or in a replay from /odom."
    )
    imu_topic: str = Field("", description="The IMU as sensor_msgs/Imu. If empty, a replay takes the conventional one.")
    gnss_topic: str = Field(
        "", description="Satellite fixes as sensor_msgs/NavSatFix. If empty, a replay takes the conventional one."
    )
    use_gnss: bool = Field(True, description="Place the map on the Earth by GNSS where there are fixes.")
    gnss_sigma: float = Field(
        5.0, gt=0.0, le=1e4, description="The horizontal accuracy, in metres, of a fix that states no covariance."
    )
    use_wheel_odometry: bool = Field(True, description="Use wheel odometry where there is any.")
    use_gyro: bool = Field(True, description="Use the IMU where there is one.")
    use_accelerometer: bool = Field(True, description="With a 3D sensor, use the IMU's accelerometer too.")
    base_frame: str = Field("base_link", description="The frame whose pose is estimated. If empty, the sensor's own.")
    wheel_frame: str = Field("odom", description="The fixed frame of the wheel odometry in tf.")
    mount_wait: float = Field(
        5.0, ge=0.0, le=600.0, description="Seconds that a scan waits for its sensor's mount before it is dropped."
    )
    odometry_wait: float = Field(
        1.0, ge=0.0, le=60.0, description="Seconds that a scan waits for wheels and IMU before it goes on without."
    )
    point_time_field: str = Field("", description="The cloud field with each point's time. If empty, a usual name.")
    point_time_unit: Literal["auto", "s", "ms", "us", "ns"] = Field(
        "auto", description="The unit of point times; auto infers it from their type and span."
    )
    depth_scale: float = Field(
        0.0, ge=0.0, le=1e9, description="Depth units in a metre. At 0: 1000 for integers and 1 for floats."
    )
    intrinsics: str = Field(
        "", description='A depth camera\'s "fx fy cx cy", or a file with them, in place of its own.'
    )
    depth_images: Literal["auto", "raw", "rectified"] = Field(
        "auto",
        description="Raw images are undistorted by their CameraInfo; auto: all but a topic with rect in its name.",
    )
    tag_frames: str = Field(
        "", description='The tf frames that are fixed tags, such as "tag36h11:*", or "auto" for the usual names.'
    )
    tag_noise: float = Field(
        0.01, gt=0.0, le=10.0, description="The sigma of a tag's position, in metres for each metre of its range."
    )
    tag_angle_noise: float = Field(0.05, gt=0.0, le=10.0, description="The sigma of a tag's orientation, in radians.")
    reflector_intensity: float = Field(
        0.0, ge=0.0, le=1e12, description="Laser returns this intense or more are retroreflectors; 0 looks for none."
    )
    reflector_radius: float = Field(
        0.0, ge=0.0, le=0.15, description="The radius of round reflector posts, in metres; 0 for flat tape."
    )
    bin_columns: int = Field(
        0, ge=0, le=64, description="The float32 values of each point in a .bin cloud; 0 finds it from the content."
    )
    scan_period: float = Field(
        0.1, gt=0.0, le=3600.0, description="Seconds between the files of a folder that gives no times."
    )

    @property
    def extra_topic_names(self) -> list[str]:
        """`extra_topics` as a list."""
        return self.extra_topics.replace(",", " ").split()
