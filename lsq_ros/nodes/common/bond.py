"""The heartbeat that nav2's lifecycle manager expects of the nodes that it owns."""

import logging
import uuid
from collections.abc import Callable

from rclpy.node import Node

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 0.1  # nav2's own period. The manager waits 2 s for the first heartbeat.
_TIMEOUT_SECONDS = 4.0  # nav2's default bond_timeout. It is only reported: we do not watch the manager.


def bond_sender(node: Node) -> Callable[[bool], None] | None:
    """A function that tells the manager whether the node is active; None where ROS lacks the package `bond`."""
    try:
        from bond.msg import Status
    except ImportError:
        log.info("The ROS package bond is not installed, so nav2's lifecycle manager needs bond_timeout: 0.0.")
        return None
    # The publisher lasts as long as the node, so that DDS has matched it before the manager begins to wait.
    publisher = node.create_publisher(Status, "bond", 5)
    instance = str(uuid.uuid4())

    def send(active: bool) -> None:
        status = Status(id=node.get_name(), instance_id=instance, active=active)
        status.header.stamp = node.get_clock().now().to_msg()
        status.heartbeat_period = HEARTBEAT_SECONDS
        status.heartbeat_timeout = _TIMEOUT_SECONDS
        publisher.publish(status)

    return send
