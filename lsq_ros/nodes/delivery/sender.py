"""The front-end's side of exactly-once delivery: it sends records, and resends those that were lost."""

import logging
import time
from contextlib import closing
from typing import Any

from rclpy.duration import Duration
from rclpy.serialization import serialize_message

from lsq_ros.msg import Constraint, Keyframe, LandmarkObservation, Offer, OfferArray, ReceiptArray, Tracking
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Mailbox
from lsq_ros.nodes.delivery.handover import Handover
from lsq_ros.nodes.delivery.resend_buffer import ResendBuffer
from lsq_ros.slam.records import index_of, trajectory_of

log = logging.getLogger(__name__)

_OFFER_PERIOD_SECONDS = 0.5  # A lost message is noticed within this time.
_MAX_RESENT_BYTES = 2_000_000  # For each offer, so that a backlog does not saturate a slow link.
_MAX_QUEUED_RECEIPTS = 100  # Messages. Each offer is answered anew, so a dropped receipt does no harm.
_SILENCE_SECONDS = 5.0  # Ten unanswered offers mean that the link is down.
_KEYFRAME_OVERHEAD_BYTES = 4000  # What the Python objects of a message take besides its points.


class Sender:
    """Publishes records for the back-end, and keeps them in a resend buffer. Only the worker thread uses it."""

    def __init__(self, node: ManagedNode, handover: Handover | None = None) -> None:
        ros = node.config.ros
        self._handover = handover
        self._streams = {
            Offer.STREAM_KEYFRAMES: node.publisher(Keyframe, f"{ros.backend}/keyframes", qos.reliable(100)),
            Offer.STREAM_CONSTRAINTS: node.publisher(Constraint, f"{ros.backend}/constraints", qos.reliable(100)),
            Offer.STREAM_OBSERVATIONS: node.publisher(
                LandmarkObservation, f"{ros.backend}/observations", qos.reliable(100)
            ),
        }
        self._topic: str = self._streams[Offer.STREAM_KEYFRAMES].topic_name
        buffer = ResendBuffer(round(ros.outbox_megabytes * 1e6), ros.outbox_file)
        self.buffer = node.scope.enter_context(handover.offering(buffer, self._topic) if handover else closing(buffer))
        self._tracking = node.publisher(Tracking, f"{ros.backend}/tracking", qos.reliable(100))
        self._offers = node.publisher(OfferArray, f"{ros.backend}/offers", qos.reliable(1))
        self._receipts: Mailbox[ReceiptArray] = Mailbox(_MAX_QUEUED_RECEIPTS)
        node.subscribe(ReceiptArray, f"{ros.backend}/receipts", self._receipts.put, qos.reliable(100))
        node.scope.callback(self._flush)
        self._offered_at = time.monotonic()
        self._answered_at = time.monotonic()
        self._resent_bytes = 0
        self._on_disk = bool(ros.outbox_file)
        self.resent = 0

    @property
    def problem(self) -> str:
        """What is wrong with the link, if anything."""
        silence = time.monotonic() - self._answered_at
        if silence < _SILENCE_SECONDS or not (waiting := self.buffer.unacknowledged):
            return ""
        return f"No back-end has answered on {self._offers.topic_name}; {waiting} messages wait in the resend buffer."

    def send_keyframe(self, message: Keyframe) -> None:
        self._send(Offer.STREAM_KEYFRAMES, trajectory_of(message.key), index_of(message.key), message)
        if self._handover:
            self._handover.wake_backend()

    def send_constraint(self, message: Constraint) -> None:
        self._send(Offer.STREAM_CONSTRAINTS, message.sender, message.sequence, message)

    def send_observation(self, message: LandmarkObservation) -> None:
        self._send(Offer.STREAM_OBSERVATIONS, message.sender, message.sequence, message)

    def send_tracking(self, message: Tracking) -> None:
        """An old pose is of no use, so it is not kept for resending."""
        self._tracking.publish(message)

    def step(self) -> None:
        """Resends what the back-end's receipts list as missing, and sends the next offer when it is due."""
        receipts = {(each.stream, each.sender): each for array in self._receipts.take() for each in array.receipts}
        # Constraints first: they are small, and wait for their keyframes.
        for (stream, sender), receipt in sorted(receipts.items(), key=lambda item: -item[0][0]):
            if self.buffer.acknowledge(stream, sender, receipt.complete_before):
                self._answered_at = time.monotonic()
            for data in self.buffer.find(stream, sender, receipt.missing):
                if self._resent_bytes > _MAX_RESENT_BYTES:
                    break
                self._streams[stream].publish(data)
                self._resent_bytes += _size_of(data)
                self.resent += 1
        if time.monotonic() - self._offered_at >= _OFFER_PERIOD_SECONDS:
            self._offered_at = time.monotonic()
            self._resent_bytes = 0
            self._offers.publish(OfferArray(offers=[Offer(**span._asdict()) for span in self.buffer.spans()]))

    def _send(self, stream: int, sender: int, sequence: int, message: object) -> None:
        # The other records are so small that their bytes are the cheapest way to keep them.
        as_it_is = self._handover and stream == Offer.STREAM_KEYFRAMES and not self._on_disk
        data = message if as_it_is else serialize_message(message)
        self.buffer.add(stream, sender, sequence, data, _size_of(data))
        publisher = self._streams[stream]
        if not self._is_handed_over or publisher.get_subscription_count() > 1:  # The back-end is one of them.
            publisher.publish(data)

    @property
    def _is_handed_over(self) -> bool:
        return self._handover is not None and self._handover.is_listening(self._topic)

    def _flush(self) -> None:
        waiting = 0 if self._on_disk or self._is_handed_over else self.buffer.unacknowledged
        if waiting and self._handover and self._handover.backend_topic == self._topic:
            log.error(
                "The back-end is not active. Unless it is before the process ends, %d messages are LOST.", waiting
            )
        elif waiting and self.problem:
            log.error("%s They are LOST with this node; ros.outbox_file would keep them.", self.problem)
        for publisher in self._streams.values():
            publisher.wait_for_all_acked(Duration(seconds=1))


def _size_of(data: Any) -> int:
    """The bytes that a serialised message, or a keyframe's message, takes in memory."""
    return len(data) if isinstance(data, bytes) else len(data.points.data) + _KEYFRAME_OVERHEAD_BYTES
