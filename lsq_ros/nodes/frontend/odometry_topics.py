"""The front-end's nav_msgs/Odometry topics."""

from geometry_msgs.msg import Twist, TwistWithCovariance
from nav_msgs.msg import Odometry
from rclpy.publisher import Publisher

from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_header, to_pose_with_covariance, to_vector
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.frontend.odom_link import OdomLink
from lsq_ros.slam.frontend import FrontendResult


class OdometryTopics:
    """`~/odometry` has one pose for each scan. `~/fast_odometry` and nav2's `odom` have the newest pose, in order."""

    def __init__(self, node: ManagedNode, link: OdomLink) -> None:
        self._node = node
        self._link = link
        self._by_scan = node.publisher(Odometry, "~/odometry", qos.reliable(100))
        self._fast = node.publisher(Odometry, "~/fast_odometry", qos.reliable(100))
        self._odom = self._odom_publisher()
        self._owns_odom = False
        self._scan_stamp = 0
        self.newest_stamp = 0

    @property
    def is_fast_wanted(self) -> bool:
        """Whether a pose between scans would reach anyone."""
        return self._link.is_broadcasting or self._fast.get_subscription_count() > 0

    def publish_scan(self, result: FrontendResult, base: str) -> Odometry:
        """Publishes a scan's result, and returns the message."""
        message = self._message(result, base)
        self._by_scan.publish(message)
        if result.stamp < self._scan_stamp - self._node.config.frontend.clock_jump * 1e9:
            self.newest_stamp = 0
        self._scan_stamp = result.stamp
        # A wheel driver may publish the topic without the transform.
        self._owns_odom = self._odom is not None and self._node.count_publishers(self._odom.topic_name) <= 1
        if result.stamp > self.newest_stamp:
            self._publish_newest(result.stamp, message)
        return message

    def publish_between_scans(self, result: FrontendResult, base: str) -> None:
        """Publishes the last scan's result, moved on to a later stamp."""
        self._publish_newest(result.stamp, self._message(result, base))

    def _publish_newest(self, stamp: int, message: Odometry) -> None:
        self.newest_stamp = stamp
        if self._fast.get_subscription_count():
            self._fast.publish(message)
        if self._odom and self._owns_odom and self._link.is_broadcasting:  # It belongs to whoever has the transform.
            self._odom.publish(message)

    def _message(self, result: FrontendResult, base: str) -> Odometry:
        twist = Twist(linear=to_vector(result.twist[:3]), angular=to_vector(result.twist[3:]))
        return Odometry(
            header=to_header(result.stamp, self._link.frame),
            child_frame_id=base,
            pose=to_pose_with_covariance(result.T_odom_base, result.covariance),
            twist=TwistWithCovariance(twist=twist, covariance=result.twist_covariance.ravel()),
        )

    def _odom_publisher(self) -> Publisher | None:
        """For the topic that nav2 reads. There is none if our own wheel odometry comes from that topic."""
        node = self._node
        topic = node.config.ros.odom_topic
        wheels = node.config.input.odometry_topic
        if not topic or (wheels and node.resolve_topic_name(wheels) == node.resolve_topic_name(topic)):
            return None
        return node.publisher(Odometry, topic, qos.reliable(100))
