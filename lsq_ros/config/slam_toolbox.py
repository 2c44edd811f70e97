"""Converts the parameters of a slam_toolbox node to ours."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path

from lsq_ros.config.files import Text, read_slam_toolbox_file
from lsq_ros.config.ros import start_pose_numbers
from lsq_ros.config.schema import settings
from lsq_ros.config.settings import Setting, Value
from lsq_ros.support.errors import InputError

# Parameters that mean the same here, in the same unit.
_RENAMED = {
    "scan_topic": "input.topic",
    "base_frame": "input.base_frame",
    "odom_frame": "input.wheel_frame",
    "map_frame": "ros.map_frame",
    "mode": "backend.mode",
    "throttle_scans": "ros.throttle_scans",
    "scan_queue_size": "ros.queue_size",
    "transform_timeout": "ros.transform_tolerance",
    "map_update_interval": "ros.map_period",
    "map_start_pose": "ros.start_pose",
    "resolution": "map.resolution",
    "min_laser_range": "frontend.min_range",
    "max_laser_range": "map.max_range",
    "minimum_travel_distance": "frontend.keyframe_distance",
    "minimum_travel_heading": "frontend.keyframe_angle",
    "do_loop_closing": "loop.enabled",
}
# Why the others are left out. The first pattern that matches counts.
_REASONS = {
    "solver_plugin ceres_*": "It configures Ceres. Our solver has solver.algorithm and solver.kernel.",
    "map_file_name": "We cannot read a serialised pose graph. Map again, and name the new map in ros.store.",
    "loop_*": "Loops are searched within the graph's own uncertainty. See loop.gate and loop.min_overlap.",
    "correlation_* *_penalty *_angle_offset coarse_* use_response_expansion use_scan_barycenter link_* scan_buffer_*": (
        "It tunes Karto's correlative scan matcher. We register scans by ICP; see the frontend settings."
    ),
    "use_scan_matching": "Scans are always registered.",
    "minimum_time_interval check_min_dist_and_heading_precisely": (
        "Every scan is registered, for odometry. ros.throttle_scans skips some."
    ),
    "*_covariance_scale": "Covariances are computed from the scans and the graph.",
    "min_pass_through occupancy_threshold": "A cell is occupied if a fixed share of the keyframes that saw it hit it.",
    "use_map_saver": "The service /lsq_backend/save_map is always there.",
    "map_name": "The topic is always called map. Remap it.",
    "use_sim_time": "It is a launch argument: use_sim_time:=true.",
    "debug_logging": "Use ROS's --log-level.",
    "enable_interactive_mode interactive_mode": "There is no interactive editing. See /lsq_backend/enable_constraint.",
    "paused_*": "Call /lsq_backend/pause and /lsq_backend/resume.",
    "lifelong_*": "There is no lifelong mode.",
    "tf_buffer_duration stack_size_to_use restamp_tf": "It is not needed here.",
    "*": "It is not a slam_toolbox parameter that we know.",
}


@dataclass
class Conversion:
    """Our `values` by key, and the reason for each parameter that was `left_out`."""

    values: dict[str, Value] = field(default_factory=lambda: {"ros.sensor": "laser2d"})
    left_out: dict[str, str] = field(default_factory=dict)


def convert_file(path: Path | str) -> Conversion | None:
    """Converts a slam_toolbox parameter file, or nav2's with slam_toolbox in it. None if it is neither."""
    parameters = read_slam_toolbox_file(path)
    return convert(parameters) if parameters else None


def convert(parameters: Mapping[str, Text]) -> Conversion:
    """Takes slam_toolbox's parameters as they are written. One whose value we cannot take is left out."""
    conversion = Conversion()
    for name, text in parameters.items():
        try:
            values = _our_values(name, text)
        except ValueError as error:
            conversion.left_out[name] = str(error)
            continue
        if values is None:
            conversion.left_out[name] = _reason(name)
        elif name == "map_start_at_dock":  # As in slam_toolbox, a start pose wins.
            conversion.values = values | conversion.values
        else:
            conversion.values |= values
    return conversion


def _our_values(name: str, text: Text) -> dict[str, Value] | None:
    if text is None:
        raise InputError("It has no value.")
    if name in _RENAMED:
        value = settings()[_RENAMED[name]].read(text)
        if name == "map_start_pose":
            start_pose_numbers(str(value))
        return {_RENAMED[name]: value}
    if name == "transform_publish_period":
        period = float(Setting(name, float, 0.0, "", minimum=0.0).read(text))
        if period == 0:
            return {"ros.publish_map_tf": False}
        return {"ros.transform_rate": settings()["ros.transform_rate"].read(round(1 / period, 6))}
    if name == "map_start_at_dock":  # The dock is where mapping began, which is the map's origin.
        return {"ros.start_pose": "0 0 0"} if Setting(name, bool, False, "").read(text) else {}
    if name == "use_lifecycle_manager":
        return {"ros.autostart": not Setting(name, bool, False, "").read(text)}
    return None


def _reason(name: str) -> str:
    return next(why for patterns, why in _REASONS.items() if any(fnmatch(name, each) for each in patterns.split()))
