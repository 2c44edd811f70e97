"""The node `lsq_frontend`: scans in; odometry, keyframes and constraints out."""

from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus

from lsq_ros.geometry.transform_buffer import frame_name
from lsq_ros.msg import Tracking
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import packed, to_header, to_pose
from lsq_ros.nodes.common.floor import base_height
from lsq_ros.nodes.common.health import Health
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.priority import PRIORITY
from lsq_ros.nodes.common.process import run
from lsq_ros.nodes.common.worker import Worker
from lsq_ros.nodes.delivery.handover import Handover
from lsq_ros.nodes.delivery.records import STATUSES, to_constraint, to_keyframe, to_observation
from lsq_ros.nodes.delivery.sender import Sender
from lsq_ros.nodes.frontend.odometry_topics import OdometryTopics
from lsq_ros.nodes.frontend.rehearsal import rehearse
from lsq_ros.nodes.frontend.scan_feed import ScanFeed
from lsq_ros.slam.frontend import Frontend, FrontendResult
from lsq_ros.slam.records import TagObservation
from lsq_ros.slam.scans import DroppedScan, ImuMeasurement, ReadyScan, Scan, WheelMeasurement


class FrontendNode(ManagedNode):
    """Callbacks only queue messages. One worker thread decodes, registers and publishes."""

    name = "lsq_frontend"
    live_settings = (
        *("frontend", "input.use_wheel_odometry", "input.use_gyro", "input.use_accelerometer", "input.odometry_wait"),
        *("ros.publish_odom_tf", "ros.transform_rate", "ros.throttle_scans"),
        *("ros.max_message_megabytes", "ros.map_frame"),
    )
    wiring_settings = (
        *("input", "ros.robot", "ros.backend", "ros.reliability", "ros.queue_size"),
        *("ros.outbox_megabytes", "ros.outbox_file", "ros.odom_topic"),
    )

    def __init__(self, handover: Handover | None = None) -> None:
        """`handover` is shared with a back-end in the same process."""
        super().__init__()
        self._handover = handover

    def configure(self) -> None:
        config = self.config
        self._applied = config
        self.compile(f"frontend:{config.ros.sensor}")
        rehearse(config)
        self._frontend = Frontend(config, robot=self.robot_name)
        self._base_frame = frame_name(config.input.base_frame)
        self._health = Health()
        self._statuses: Counter[str] = Counter()
        self._last: FrontendResult | None = None
        self._start_height: float | None = None
        self._worker = Worker("frontend", self._step)
        self._feed = ScanFeed(self, self._worker.wake)
        self._odometry = OdometryTopics(self, self._feed.odom_link)
        self._tracking = self.publisher(Tracking, "~/tracking", qos.reliable(100))
        self._sender = Sender(self, self._handover) if config.ros.backend else None
        self.scope.callback(self._send_last_keyframe)

    def activate(self) -> None:
        self.scope.enter_context(self._worker)
        self._feed.subscribe()

    def diagnose(self) -> DiagnosticStatus:
        last = self._last
        sender = self._sender
        values: dict[str, object] = {
            "scans": self._statuses.total(),
            "dropped": self._feed.scans.dropped,
            **{status: self._statuses[status] for status in ("refused", "lost", "degenerate")},
            "degenerate_directions": len(last.degenerate_directions) if last else 0,
            **{name: self._frontend.counts[name] for name in ("irregular_stamps", "clock_jumps")},
        }
        findings = self._frontend.findings
        values |= {f"{finding.sensor} {finding.cause}".strip(): finding.message for finding in findings}
        error = ""
        warning = self._feed.problem or next((each.message for each in findings if each.is_fault), "")
        if sender:
            buffer = sender.buffer
            values |= {"unacknowledged": buffer.unacknowledged, "resent": sender.resent, "lost_messages": buffer.lost}
            if buffer.lost:
                error = f"{buffer.lost} messages left the full resend buffer before a back-end had them."
            warning = warning or sender.problem
        return self._health.status(error, warning, last.status if last else "waiting for scans", values)

    def _apply_parameters(self) -> None:
        if (config := self.config) is not self._applied:
            self._applied = config
            self._frontend.reconfigure(config)
            self._feed.reconfigure(config)

    def _step(self) -> None:
        self._apply_parameters()
        results: list[FrontendResult] = []
        try:
            with PRIORITY.scan() if self._feed.has_scans else nullcontext():
                self._take_input(results)
        finally:
            for result in results:
                self._send_records(result)
        if self._feed.wakes_on_samples:
            self._publish_between_scans()
        if self._sender:
            self._sender.step()

    def _take_input(self, results: list[FrontendResult]) -> None:
        for event in self._feed.poll():
            if isinstance(event, ImuMeasurement):
                self._frontend.add_imu(event)
            elif isinstance(event, WheelMeasurement):
                self._frontend.add_wheel_odometry(event)
            elif isinstance(event, TagObservation):
                self._frontend.add_landmark(event)
            elif isinstance(event, DroppedScan):
                self._refuse(*event)
            else:
                results.append(self._process(event))

    def _process(self, ready: ReadyScan) -> FrontendResult:
        self._apply_parameters()  # One step may release many scans, and a change must act from the next of them.
        result = self._frontend.process(*ready, on_pose=partial(self._on_pose, ready.scan))
        if result.status == "refused":
            self._refuse(result.stamp, result.reason)
        return self._above_floor(result)

    def _on_pose(self, scan: Scan, result: FrontendResult) -> None:
        self._base_frame = frame_name(self.config.input.base_frame) or scan.frame
        if self._start_height is None and scan.sensor != "pixels":  # Those give poses in a frame of theirs.
            self._start_height = base_height(self._feed.transforms, self._base_frame, result.stamp)
        self._publish(self._above_floor(result))

    def _above_floor(self, result: FrontendResult) -> FrontendResult:
        """The estimator's odom frame begins at the base. The one that we publish begins on the floor below it."""
        if not self._start_height:
            return result
        T_floor_odom = np.eye(4)
        T_floor_odom[2, 3] = self._start_height
        keyframe = result.keyframe
        if keyframe is not None:
            keyframe = replace(keyframe, T_odom_base=T_floor_odom @ keyframe.T_odom_base)
        return replace(result, T_odom_base=T_floor_odom @ result.T_odom_base, keyframe=keyframe)

    def _refuse(self, stamp: int, reason: str) -> None:
        self._health.warn(f"A scan is refused: {reason}")
        self._report(self._tracking_message(stamp, "refused", reason))

    def _publish(self, result: FrontendResult) -> None:
        link = self._feed.odom_link
        base = self._base_frame
        T_external_base = link.update(result.stamp, base, result.T_odom_base, result.twist)
        odometry = self._odometry.publish_scan(result, base)
        self._feed.wakes_on_samples = self._odometry.is_fast_wanted
        if (seconds := self._feed.seconds_since_arrival(result.stamp)) is not None:
            self._health.count(seconds)
        tracking = self._tracking_message(result.stamp, result.status, result.reason)
        tracking.pose = odometry.pose.pose
        tracking.covariance = np.ravel(result.covariance)
        tracking.reference_key = int(result.reference_key or 0)
        tracking.relative_pose = to_pose(result.T_reference_base)
        tracking.degenerate_directions = packed(result.degenerate_directions)
        tracking.seconds = result.seconds
        if T_external_base is not None:
            tracking.has_external_pose = True
            tracking.external_pose = to_pose(T_external_base)
        if result.status == "lost":
            self._health.warn(f"Tracking is lost: {result.reason}")
        self._last = result
        self._report(tracking)

    def _publish_between_scans(self) -> None:
        if self._last is None or (ahead := self._frontend.extrapolate(after=self._odometry.newest_stamp)) is None:
            return
        result = self._above_floor(replace(self._last, keyframe=None, **ahead._asdict()))
        self._feed.odom_link.update_between_scans(result.stamp, result.T_odom_base, result.twist)
        self._odometry.publish_between_scans(result, self._base_frame)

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
        if self._sender:
            self._sender.send_tracking(tracking)

    def _send_last_keyframe(self) -> None:
        if result := self._frontend.finish():
            self._send_records(self._above_floor(result))

    def _send_records(self, result: FrontendResult) -> None:
        if self._sender is None:
            return
        # Constraints go first. The back-end holds them until their keyframe comes, which is then never unconnected.
        for constraint in result.constraints:
            self._sender.send_constraint(to_constraint(constraint, self.robot_name))
        if result.keyframe is not None:
            self._sender.send_keyframe(to_keyframe(result.keyframe, self._feed.odom_link.frame, self._base_frame))
        for observation in result.observations:
            self._sender.send_observation(to_observation(observation))


def main() -> int:
    return run(FrontendNode)
