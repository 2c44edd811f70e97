"""Both nodes, fed from a recording. Its sensor, topics and frames are found as `lsq replay` finds them."""

from launch.actions import DeclareLaunchArgument, ExecuteProcess
from launch_ros.substitutions import ExecutableInPackage

from lsq_ros.nodes.launching import describe, recording_settings


def player(context, values):
    bag = context.launch_configurations["bag"]
    rate = context.launch_configurations["rate"]
    values.update(recording_settings(bag, values))
    options = ["--rate", rate, "--clock", "--wait", "--wait-for-backend"]
    command = [ExecutableInPackage("lsq", "lsq_ros"), "play", bag, *options]
    return ExecuteProcess(cmd=command, name="play", output="screen")


def generate_launch_description():
    arguments = [
        DeclareLaunchArgument("bag", description="A ROS 1 or ROS 2 bag, or a folder of clouds or depth images."),
        DeclareLaunchArgument("rate", default_value="1.0", description="Times the recorded speed."),
    ]
    return describe(["frontend", "backend"], player, arguments)
