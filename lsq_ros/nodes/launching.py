"""What the launch files share: their arguments, and how those become parameters.

`ros2 launch` runs this on ROS's own Python, so it may import only ROS and the standard library. Whatever needs the
schema or a bag reader runs in a subprocess, `lsq_launch_settings`.
"""

import json
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction
from launch.logging import get_logger
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from lsq_ros.support.errors import InputError

Values = dict[str, bool | int | float | str]

# Each argument's setting and description. An empty argument leaves its setting to the file and the presets.
_SHARED_ARGUMENTS = {
    "sensor": ("ros.sensor", "lidar3d, laser2d, depth or pixels."),
    "preset": ("ros.preset", "A named preset, such as embedded."),
    "slam_autostart": ("ros.autostart", "Like autostart, but not shared with nav2."),
}
_NODE_ARGUMENTS = {
    "frontend": {
        "topic": ("input.topic", "The topic of the scans."),
        "extra_topics": ("input.extra_topics", "The topics of more sensors of that kind, with commas between."),
        "camera_info_topic": ("input.camera_info_topic", "A depth camera's CameraInfo."),
        "odometry_topic": ("input.odometry_topic", "Wheel odometry that is not in tf."),
        "imu_topic": ("input.imu_topic", "The IMU."),
        "tag_frames": ("input.tag_frames", "The tf frames that are fixed tags: a pattern, or auto."),
        "reflector_intensity": ("input.reflector_intensity", "Laser returns this intense are retroreflectors."),
        "base_frame": ("input.base_frame", "The frame whose pose is estimated."),
        "odom_frame": ("input.wheel_frame", "The odometry frame."),
        "publish_odom_tf": ("ros.publish_odom_tf", "Broadcast odom to base, unless another node does."),
        "backend": ("ros.backend", "The back-end node's name."),
    },
    "backend": {
        "gnss_topic": ("input.gnss_topic", "Satellite fixes, as NavSatFix."),
        "known_landmarks": ("backend.known_landmarks", "A table of surveyed landmarks, which anchor the map."),
        "map_frame": ("ros.map_frame", "The map frame."),
        "publish_map_tf": ("ros.publish_map_tf", "Broadcast map to odom."),
        "mode": ("backend.mode", "mapping or localization."),
        "map_folder": ("ros.map_folder", "The folder in which maps are read and written."),
        "store": ("ros.store", "The map in that folder to create or open; for localisation also a grid or a cloud."),
        "start_pose": ("ros.start_pose", "Where the robot starts in the map: 'x y yaw', last or unknown."),
    },
}
_BOTH_NODES_ARGUMENTS = {
    "single_process": ("ros.single_process", "Run both nodes in one process, as the embedded preset does."),
}
# Those that are not a setting's short name, each with its default and description.
_OTHER_ARGUMENTS = {
    "slam_params_file": ("", "A ROS parameter file, such as `ros2 param dump` or `lsq config` writes."),
    "params_file": ("", "Used if slam_params_file is empty. It may be nav2's file, with or without our nodes in it."),
    "autostart": ("", "Configure and activate without a lifecycle manager."),
    "namespace": ("", "The nodes' namespace."),
    "namespaced_tf": ("false", "Use tf and tf_static within the namespace, as nav2 does."),
    "use_sim_time": ("", "Take the time from /clock."),
    "respawn": ("false", "Restart a node that dies."),
    "rviz": ("false", "Start RViz."),
}
_RESPAWN_DELAY_SECONDS = 2.0  # As in nav2's launch files.


def describe(
    nodes: Sequence[str], source: Callable[[LaunchContext, Values], Action] | None = None, first: Sequence[Action] = ()
) -> LaunchDescription:
    """Starts "frontend", "backend" or both. The arguments override the parameter file.

    `source` may add to the settings, and returns a process that publishes scans and /clock. `first` declares its
    arguments.
    """
    shorthand = _SHARED_ARGUMENTS | {name: entry for node in nodes for name, entry in _NODE_ARGUMENTS[node].items()}
    has_both = set(nodes) == set(_NODE_ARGUMENTS)
    shorthand |= _BOTH_NODES_ARGUMENTS if has_both else {}
    arguments = {name: ("", f"{text} Sets {key}.") for name, (key, text) in shorthand.items()} | _OTHER_ARGUMENTS

    def start(context: LaunchContext) -> list[Action]:
        given = {name: value for name in arguments if (value := context.launch_configurations[name])}
        settings = _read_settings(given, {name: key for name, (key, _) in shorthand.items()})
        values = settings["values"]
        file_has_sim_time = settings["use_sim_time"]
        started = []
        if source:
            values.setdefault("ros.reliability", "reliable")
            started.append(source(context, values))
        sim_time = _is_true(given["use_sim_time"]) if "use_sim_time" in given else bool(source) or file_has_sim_time
        clock = {"use_sim_time": sim_time}
        # Typed, or launch would read a frame called 1 or on as YAML.
        parameters = {key: ParameterValue(value, value_type=type(value)) for key, value in values.items()}
        respawn = {"respawn": _is_true(given.get("respawn", "")), "respawn_delay": _RESPAWN_DELAY_SECONDS}
        options = node_options(context)
        for node in ["slam"] if has_both and settings["single_process"] else nodes:
            started.append(
                Node(package="lsq_ros", executable=f"lsq_{node}", parameters=[parameters | clock], **respawn, **options)
            )
        if _is_true(given.get("rviz", "")):
            started += _rviz(str(values.get("ros.map_frame", "map")), parameters=[clock], **options)
        return started

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in arguments.items()
    ]
    # In a scope, or our empty defaults would replace those of a launch file that is included after this one.
    return LaunchDescription([*first, GroupAction([*declared, OpaqueFunction(function=start)], scoped=True)])


def node_options(context: LaunchContext) -> dict[str, Any]:
    """The `Node` arguments that everything in one launch shares: its namespace, tf topics and output."""
    given = context.launch_configurations
    namespace = given["namespace"]
    # nav2's bringup both pushes its namespace and passes it on. It must not be applied twice.
    if f"/{given.get('ros_namespace', '').strip('/')}".endswith(f"/{namespace.strip('/')}"):
        namespace = ""
    remappings = [("/tf", "tf"), ("/tf_static", "tf_static")] if _is_true(given["namespaced_tf"]) else None
    return {"namespace": namespace or None, "remappings": remappings, "output": "screen"}


def recording_settings(path: str, values: Values) -> Values:
    """The sensor, topics and frames with which `lsq replay` would read a recording."""
    return dict(_ask(recording=path, values=values)["values"])


def _read_settings(given: Mapping[str, str], keys: Mapping[str, str]) -> dict[str, Any]:
    """The checked settings of the file and the arguments, as `lsq_launch_settings` returns them."""
    own_file = "slam_params_file" in given
    values = {key: given[name] for name, key in keys.items() if name in given}
    # `autostart` may be inherited from nav2, so it gives way to what is said of our nodes alone.
    autostart = {"ros.autostart": given["autostart"]} if "autostart" in given else {}
    return _ask(
        defaults=autostart if own_file else {},
        file=given.get("slam_params_file") or given.get("params_file", ""),
        file_is_shared=not own_file,
        values=values if own_file else autostart | values,
    )


def _ask(**request: Any) -> dict[str, Any]:
    program = Path(get_package_prefix("lsq_ros"), "lib", "lsq_ros", "lsq_launch_settings")
    done = subprocess.run([program], input=json.dumps(request), capture_output=True, encoding="utf-8", errors="replace")
    if done.returncode:
        raise InputError(done.stderr.strip().removeprefix("error: "))
    for line in done.stderr.splitlines():
        get_logger("lsq_ros").warning(line)
    return dict(json.loads(done.stdout))


def _rviz(fixed_frame: str, **options: Any) -> list[Action]:
    try:
        get_package_prefix("rviz2")
    except PackageNotFoundError:
        get_logger("lsq_ros").warning("RViz is not installed. Run: sudo apt install ros-$ROS_DISTRO-rviz2")
        return []
    view = Path(get_package_share_directory("lsq_ros"), "config", "slam.rviz")
    return [Node(package="rviz2", executable="rviz2", arguments=["-d", str(view), "-f", fixed_frame], **options)]


def _is_true(text: str) -> bool:
    return text.lower() in ("true", "1", "yes", "on")
