"""The ROS 2 nodes. They convert and delegate; no other package imports ROS."""

from importlib import import_module

from lsq_ros.support.errors import InputError


def require_ros() -> None:
    """Raises `InputError` unless ROS 2 and this package's messages can be imported."""
    try:
        import_module("rclpy")
        import_module("lsq_ros.msg")
    except ImportError as error:
        raise InputError(
            f"This needs ROS 2 and the built package ({error}). Source the workspace in which scripts/install built "
            "lsq_ros, or run the command through scripts/run, which sets both up."
        ) from None
