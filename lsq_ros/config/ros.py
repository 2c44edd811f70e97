"""Settings that only the ROS nodes read."""

import re
from typing import Literal

from pydantic import Field, field_validator

from lsq_ros.config.section import Section

_MAX_COORDINATE = 1e9  # Metres or radians; the same bound as on transforms.


def start_pose_numbers(text: str) -> list[float]:
    """The three or six numbers of a start pose; none for `last` and `unknown`. Other text raises `ValueError`."""
    if text.strip().lower() in ("last", "unknown"):
        return []
    text = text.strip("[]() ").replace("−", "-")
    # Between spaces or semicolons, a comma within a number is a decimal comma.
    for words in (re.split(r",?[;\s]+", text), text.split(",")):
        try:
            numbers = [float(word.replace(",", ".")) for word in words]
        except ValueError:
            continue
        if len(numbers) in (3, 6) and all(abs(number) < _MAX_COORDINATE for number in numbers):
            return numbers
    raise ValueError(f"give last, unknown, 'x y yaw' or 'x y z roll pitch yaw' in metres and radians, not {text!r:.80}")


class RosConfig(Section):
    """The nodes' topics, transforms, queues and files."""

    sensor: Literal["lidar3d", "laser2d", "depth", "pixels"] = Field(
        "lidar3d", description="What the front-end subscribes to; also chooses the defaults of the other settings."
    )
    preset: str = Field("", description="A named preset, such as embedded, applied over the sensor's defaults.")
    autostart: bool = Field(True, description="Configure and activate without waiting for a lifecycle manager.")
    single_process: bool = Field(False, description="Launch both nodes in one process, which needs less memory.")
    robot: str = Field("", description="This robot's name at a shared back-end; empty: the node's namespace.")
    backend: str = Field(
        "lsq_backend",
        description="The back-end node's name; start with / to leave the namespace. Empty: odometry alone.",
    )
    map_frame: str = Field("map", min_length=1, description="The frame of the optimised graph.")
    earth_frame: str = Field("earth", description="The map's parent in tf once GNSS has placed it; empty: none.")
    publish_odom_tf: bool = Field(True, description="Broadcast odom to base, unless another node gives base a parent.")
    publish_map_tf: bool = Field(True, description="Broadcast map to odom.")
    transform_rate: float = Field(
        30.0, ge=0.0, le=1000.0, description="How often transforms are sent between scans, in Hz; 0: once a scan."
    )
    transform_tolerance: float = Field(
        0.5, ge=0.0, le=60.0, description="How far into the future map to odom is stamped, in seconds."
    )
    odom_topic: str = Field(
        "odom", description="Odometry for nav2, while odom to base is ours and nobody else publishes it; empty: none."
    )
    throttle_scans: int = Field(1, ge=1, le=1000, description="Process only every nth scan.")
    reliability: Literal["auto", "best_effort", "reliable"] = Field(
        "auto",
        description="The sensor subscription's QoS; auto matches the publishers, reliable is for lossless replay.",
    )
    queue_size: int = Field(
        0, ge=0, le=10_000, description="Scans that may wait before the oldest is dropped; 0: 2, or 200 if reliable."
    )
    max_message_megabytes: float = Field(
        64.0, gt=0.0, le=4096.0, description="Scans and keyframes with more data than this are refused."
    )
    outbox_megabytes: float = Field(
        64.0, gt=0.0, le=1e6, description="The size of the front-end's resend buffer, in MB."
    )
    outbox_file: str = Field(
        "", description="A file for the resend buffer, which then survives a restart; empty: it is in memory."
    )
    map_folder: str = Field(
        "~/.ros/lsq_ros", min_length=1, description="The only folder in which the back-end reads and writes maps."
    )
    store: str = Field(
        "",
        description="The map in map_folder to open or create, and write as the robot goes; empty: a temporary one. "
        "For localisation it may be a map.yaml or a cloud file.",
    )
    start_pose: str = Field(
        "last",
        description="Where the robot starts in the map: 'x y yaw' or 'x y z roll pitch yaw' in metres and radians; "
        "last, its last stored pose when localising; or unknown.",
    )
    map_period: float = Field(
        2.0, ge=0.0, le=3600.0, description="The minimum time between maps, paths or markers, in seconds."
    )
    map_margin: float = Field(
        2.0, ge=0.0, le=1000.0, description="The published grid extends at least this far around a robot, in metres."
    )
    always_publish_map: bool = Field(
        True, description="Keep the grid current with no subscriber, as map_saver needs. Off saves CPU and memory."
    )

    @field_validator("start_pose")
    @classmethod
    def _check_start_pose(cls, text: str) -> str:
        start_pose_numbers(text)
        return text
