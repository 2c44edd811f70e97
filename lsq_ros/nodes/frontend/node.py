"""The node `lsq_frontend`: scans in; odometry, keyframes and constraints out."""

from collections import Counter

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Twist, TwistWithCovariance
from nav_msgs.msg import Odometry

from lsq_ros.geometry.transform_buffer import frame_name
from lsq_ros.msg import Tracking
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import packed, to_header, to_pose, to_pose_with_covariance, to_vector
from lsq_ros.nodes.common.health import Health
from lsq_ros.nodes.common.managed import ManagedNode, run
from lsq_ros.nodes.common.worker import Worker
from lsq_ros.nodes.delivery.records import STATUSES, to_constraint, to_keyframe
from lsq_ros.nodes.delivery.sender import Sender
from lsq_ros.nodes.frontend.scan_feed import ScanFeed
from lsq_ros.slam.frontend import Frontend, FrontendResult
from lsq_ros.slam.scans import DroppedScan, GyroMeasurement, ReadyScan


class FrontendNode(ManagedNode):
    """One worker decodes, registers and publishes."""

    name = "lsq_frontend"
    live_settings = (
        *("frontend", "input.use_wheel_odometry", "input.use_gyro", "input.odometry_wait"),
        *("ros.publish_odom_tf", "ros.max_message_megabytes", "ros.map_frame"),
    )
    wiring_settings = (
        *("input", "ros.robot", "ros.backend", "ros.reliability", "ros.queue_size"),
        *("ros.outbox_megabytes", "ros.outbox_file"),
    )

    def configure(self) -> None:
        self._applied = config = self.config
        self.compile(f"frontend:{config.ros.sensor}")
        self._frontend = Frontend(config, robot=self.robot_name)
        self._base_frame = frame_name(config.input.base_frame)
        self._health = Health()
        self._statuses: Counter[str] = Counter()
        self._last: FrontendResult | None = None
        self._worker = Worker("frontend", self._step)
        self._feed = ScanFeed(self, self._worker.wake)
        self._odometry = self.publisher(Odometry, "~/odometry", qos.reliable(100))
        self._tracking = self.publisher(Tracking, "~/tracking", qos.reliable(100))
        self._uplink = Sender(self) if config.ros.backend else None
        self.scope.callback(lambda: self._send_records(self._frontend.finish()))

    def activate(self) -> None:
        self.scope.enter_context(self._worker)
        self._feed.subscribe()

    def diagnose(self) -> DiagnosticStatus:
        last = self._last
        uplink = self._uplink
        values = {
            "scans": self._statuses.total(),
            "dropped": self._feed.scans.dropped,
            **{status: self._statuses[status] for status in ("refused", "lost", "degenerate")},
            "degenerate_directions": len(last.degenerate_directions) if last else 0,
            **{name: self._frontend.counts[name] for name in ("irregular_stamps", "clock_jumps")},
        }
        error = ""
        warning = self._feed.problem
        if uplink:
            outbox = uplink.outbox
            values |= {"unacknowledged": outbox.unacknowledged, "resent": uplink.resent, "lost_messages": outbox.lost}
            error = f"{outbox.lost} messages left the full outbox before a back-end had them." if outbox.lost else ""
            warning = warning or uplink.problem
        return self._health.status(error, warning, last.status if last else "waiting for scans", values)

    def _apply_parameters(self) -> None:
        if (config := self.config) is not self._applied:
            self._applied = config
            self._frontend.reconfigure(config)
            self._feed.reconfigure(config)

    def _step(self) -> None:
        self._apply_parameters()
        for event in self._feed.poll():
            if isinstance(event, GyroMeasurement):
                self._frontend.add_gyro(*event)
            elif isinstance(event, DroppedScan):
                self._refuse(*event)
            else:
                self._process(event)
        if self._uplink:
            self._uplink.step()

    def _process(self, ready: ReadyScan) -> None:
        self._apply_parameters()  # The scan may be newer than the step, and a step may release many.
        result = self._frontend.process(*ready)
        if result.status == "refused":
            self._refuse(result.stamp, result.reason)
        else:
            self._base_frame = frame_name(self.config.input.base_frame) or ready.scan.frame
            self._publish(result)
        self._send_records(result)

    def _refuse(self, stamp: int, reason: str) -> None:
        self._health.complain(f"A scan is refused: {reason}")
        self._report(self._tracking_message(stamp, "refused", reason))

    def _publish(self, result: FrontendResult) -> None:
        link = self._feed.odom_link
        base = self._base_frame
        twist = Twist(linear=to_vector(result.twist[:3]), angular=to_vector(result.twist[3:]))
        odometry = Odometry(
            header=to_header(result.stamp, link.frame),
            child_frame_id=base,
            pose=to_pose_with_covariance(result.T_odom_base, result.covariance),
            twist=TwistWithCovariance(twist=twist, covariance=result.twist_covariance.ravel()),
        )
        self._odometry.publish(odometry)
        if (seconds := self._feed.seconds_since_arrival(result.stamp)) is not None:
            self._health.count(seconds)
        tracking = self._tracking_message(result.stamp, result.status, result.reason)
        tracking.pose = odometry.pose.pose
        tracking.covariance = np.ravel(result.covariance)
        tracking.reference_key, tracking.relative_pose = (
            int(result.reference_key or 0),
            to_pose(result.T_reference_base),
        )
        tracking.degenerate_directions = packed(result.degenerate_directions)
        tracking.seconds = result.seconds
        if (T_external_base := link.update(result.stamp, base, result.T_odom_base)) is not None:
            tracking.has_external_pose, tracking.external_pose = True, to_pose(T_external_base)
        if result.status == "lost":
            self._health.complain(f"Tracking is lost: {result.reason}")
        self._last = result
        self._report(tracking)

    def _tracking_message(self, stamp: int, status: str, reason: str) -> Tracking:
        return Tracking(
            header=to_header(stamp, self._feed.odom_link.frame),
            child_frame_id=self._base_frame,
            robot=self.robot_name,
            status=STATUSES.index(status),
            reason=reason,
        )

    def _report(self, tracking: Tracking) -> None:
        self._statuses[STATUSES[tracking.status]] += 1
        self._tracking.publish(tracking)
        if self._uplink:
            self._uplink.send_tracking(tracking)

    def _send_records(self, result: FrontendResult | None) -> None:
        if result is None or self._uplink is None:
            return
        # Constraints first: they wait for their keyframe, which would otherwise stand alone for a moment.
        for constraint in result.constraints:
            self._uplink.send_constraint(to_constraint(constraint, self.robot_name))
        if result.keyframe is not None:
            self._uplink.send_keyframe(to_keyframe(result.keyframe, self._feed.odom_link.frame, self._base_frame))


def main() -> int:
    return run(FrontendNode)
