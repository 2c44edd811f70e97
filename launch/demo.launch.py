"""Both nodes, fed by the simulator."""

from launch_ros.actions import Node

from lsq_ros.nodes.launching import describe, node_options


def simulator(context, values):
    return Node(
        package="lsq_ros",
        executable="lsq_simulator",
        parameters=[{"sensor": values.get("ros.sensor", "lidar3d")}],
        **node_options(context),
    )


def generate_launch_description():
    return describe(["frontend", "backend"], simulator)
