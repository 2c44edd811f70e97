"""The back-end's side of exactly-once delivery: it applies records, and tells senders which are missing."""

import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, count, islice
from typing import Any

from rclpy.serialization import deserialize_message
from tf2_msgs.msg import TFMessage

from lsq_ros import msg
from lsq_ros.io.messages import pose_of, stamp_of
from lsq_ros.io.messages.observations import observation_of
from lsq_ros.nodes.backend.robots import Robots
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.health import Health
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Mailbox
from lsq_ros.nodes.delivery.handover import Handover
from lsq_ros.nodes.delivery.records import STREAMS, constraint_of, keyframe_of
from lsq_ros.nodes.delivery.resend_buffer import Span
from lsq_ros.slam.backend import Backend, NoRoomError, Stream
from lsq_ros.slam.records import index_of, new_trajectory_id, trajectory_of
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

MAX_KEYFRAMES = 256  # Queued for the worker: about 50 MB from a 64-beam lidar.
MAX_RECORDS = 10_000  # Queued constraints, and observations. Each is a few hundred bytes.
MAX_OFFERS = 1000  # Answered from one message. A front-end sends two for each trajectory that it holds.
MAX_MISSING = 64  # Sequence numbers in one receipt, so that a long gap is refilled in portions.
_KEYFRAMES_PER_STEP = 10  # Between two steps, receipts go out and requests are served.
_MAX_QUEUED_OFFERS = 100  # Messages. Senders repeat their offers, so a dropped one does no harm.
_MAX_SEQUENCE = 1 << 62  # The store keeps sequence numbers as signed 64-bit integers.
_RETRY_SECONDS = 0.5  # Before a record that was refused for lack of room is taken again: the period of the offers.


class Receiver:
    """Callbacks only queue. A message dropped from a full queue is requested again, like one lost on the network."""

    def __init__(
        self, node: ManagedNode, backend: Backend, robots: Robots, health: Health, handover: Handover | None = None
    ) -> None:
        self._handover = handover or Handover()
        self._taken_before: dict[int, int] = {}  # Of each trajectory that is handed over, the next keyframe to take.
        self._retry_at = 0.0
        self._node = node
        self._backend = backend
        self._robots = robots
        self._health = health
        self._keyframes: Mailbox[msg.Keyframe] = Mailbox(MAX_KEYFRAMES)
        self._constraints: Mailbox[msg.Constraint] = Mailbox(MAX_RECORDS)
        self._observations: Mailbox[msg.LandmarkObservation] = Mailbox(MAX_RECORDS)
        self._mounts: Mailbox[TFMessage] = Mailbox(MAX_RECORDS)
        self._offers: Mailbox[msg.OfferArray] = Mailbox(_MAX_QUEUED_OFFERS)
        self._receipts = node.publisher(msg.ReceiptArray, "~/receipts", qos.reliable(100))
        self._own_sender = new_trajectory_id()
        self._own_sequences = {stream: count() for stream in STREAMS}
        self.refused = 0
        self.lost = 0
        # While paused, keyframes are kept without their points. The graph stays connected, and the map stays as it is.
        self.paused = False

    def subscribe(self, wake: Callable[[], None]) -> None:
        def queue_keyframe(message: msg.Keyframe) -> None:
            if not self._handover.delivers(msg.Offer.STREAM_KEYFRAMES, trajectory_of(message.key)):
                self._robots.register(message)
                self._keyframes.put(self._admitted(message))
                wake()

        def queue(stream: int, mailbox: Mailbox[Any], message: Any) -> None:
            if not self._handover.delivers(stream, message.sender):
                mailbox.put(message)

        queue_constraint = partial(queue, msg.Offer.STREAM_CONSTRAINTS, self._constraints)
        queue_observation = partial(queue, msg.Offer.STREAM_OBSERVATIONS, self._observations)

        # The others do not wake the worker: a constraint's keyframe is close behind, and observations come in bursts.
        subscribe = self._node.subscribe
        subscribe(TFMessage, "/tf_static", self._mounts.put, qos.latched(100))
        subscribe(msg.Constraint, "~/constraints", queue_constraint, qos.reliable(1000))
        subscribe(msg.Keyframe, "~/keyframes", queue_keyframe, qos.reliable(MAX_KEYFRAMES))
        subscribe(msg.LandmarkObservation, "~/observations", queue_observation, qos.reliable(1000))
        subscribe(msg.OfferArray, "~/offers", self._offers.put, qos.reliable(100))
        self._node.scope.enter_context(self._handover.listening(wake))

    @property
    def backlog(self) -> int:
        """The keyframes that wait for the worker."""
        spans = [span for buffer in self._handover.buffers() for span in buffer.spans()]
        ends = {span.sender: span for span in spans if span.stream == msg.Offer.STREAM_KEYFRAMES}.values()
        offered = sum(max(span.end - max(span.first, self._taken_before.get(span.sender, 0)), 0) for span in ends)
        return len(self._keyframes) + (offered if time.monotonic() >= self._retry_at else 0)

    @property
    def dropped(self) -> int:
        return self._keyframes.dropped + self._constraints.dropped + self._observations.dropped

    def apply(self) -> int:
        """Gives the back-end what has come, and returns how many keyframes that was."""
        keyframes = list(self._keyframes.take(_KEYFRAMES_PER_STEP))
        # Keyframes are taken first, so that the constraints which were sent before them are there too.
        for message in self._take_handed_over(msg.Offer.STREAM_KEYFRAMES, msg.Keyframe, _KEYFRAMES_PER_STEP):
            if message.robot in self._robots.by_name:  # A new robot's topics are made when its Tracking comes.
                self._robots.register(message)
            keyframes.append(self._admitted(message))
        constraints = self._take_handed_over(msg.Offer.STREAM_CONSTRAINTS, msg.Constraint, MAX_RECORDS)
        observations = self._take_handed_over(msg.Offer.STREAM_OBSERVATIONS, msg.LandmarkObservation, MAX_RECORDS)
        for link in (link for message in self._mounts.take() for link in message.transforms):
            try:
                pose = pose_of(link.transform)
                self._robots.mounts.add(link.header.frame_id, link.child_frame_id, stamp_of(link), pose, static=True)
            except InputError as error:
                log.warning("%s", error)
        for message in chain(self._constraints.take(), constraints):
            self._add_numbered("constraints", message, lambda each: self._backend.add_constraint(constraint_of(each)))
        for message in keyframes:
            name = trajectory_of(message.key), index_of(message.key)
            self._add("keyframes", *name, message, lambda each: self._backend.add_keyframe(keyframe_of(each)))
        for message in chain(self._observations.take(), observations):
            self._add_numbered("observations", message, self._add_observation)
        return len(keyframes)

    def answer_offers(self) -> None:
        """Sends a receipt for each offer. Call it after the store has been written."""
        arrays = list(self._offers.take())
        offers = {(each.stream, each.sender): each for array in arrays for each in array.offers[-MAX_OFFERS:]}
        receipts = [
            self._receipt(offer)
            for offer in offers.values()
            if offer.stream < len(STREAMS) and offer.first <= offer.end <= _MAX_SEQUENCE
        ]
        if receipts:
            self._receipts.publish(msg.ReceiptArray(receipts=receipts))

    def acknowledge_handed_over(self) -> None:
        """Tells the front-end in this process what the store holds."""
        for buffer in self._handover.buffers():
            for span in buffer.spans():
                stored = self._stored_before(span)
                buffer.acknowledge(span.stream, span.sender, stored)
                if self._node.config.ros.store:  # A temporary map needs them again after the node is cleaned up.
                    buffer.release(span.stream, span.sender, stored)

    def _take_handed_over(self, stream: int, kind: type, most: int) -> Iterator[Any]:
        """The messages that the back-end lacks, of each trajectory of the front-end in this process."""
        if time.monotonic() < self._retry_at:
            return
        for buffer in self._handover.buffers():
            for span in (each for each in buffer.spans() if each.stream == stream):
                released = buffer.released_before(stream, span.sender)
                if self._backend.received(span.sender, STREAMS[stream]).contiguous < released:
                    self._backend.skip(span.sender, STREAMS[stream], 0, released)  # They are in an earlier store.
                self._give_up(STREAMS[stream], span.sender, span.first)
                sequences = list(islice(self._missing(span), most))
                if kind is msg.Keyframe:
                    self._taken_before[span.sender] = sequences[-1] + 1 if len(sequences) == most else span.end
                found = list(buffer.find(stream, span.sender, sequences))
                yield from (deserialize_message(each, kind) if isinstance(each, bytes) else each for each in found)

    def _admitted(self, message: msg.Keyframe) -> msg.Keyframe:
        """The keyframe, or a copy without its points. A front-end in this process still holds the message."""
        limit = self._node.config.ros.max_message_megabytes
        if too_large := len(message.points.data) > limit * 1e6:
            self._health.warn(f"Keyframe {message.key} is over {limit:g} MB, and is kept without its points.")
        if not (too_large or self.paused):
            return message
        fields = [name for name in message.get_fields_and_field_types() if name != "points"]
        return msg.Keyframe(**{name: getattr(message, name) for name in fields})

    def _add_observation(self, message: msg.LandmarkObservation) -> None:
        base_frame = self._robots.base_frame(message.robot)
        self._backend.add_observation(observation_of(message, self._robots.mounts, base_frame))

    def _add_numbered(self, stream: Stream, message: Any, add: Callable[[Any], object]) -> None:
        if message.sender == 0:
            message.sender = self._own_sender
            message.sequence = next(self._own_sequences[stream])
        self._add(stream, message.sender, message.sequence, message, add)

    def _add(self, stream: Stream, sender: int, sequence: int, message: Any, add: Callable[[Any], object]) -> None:
        try:
            add(message)
        except InputError as error:
            self.refused += 1
            self._health.warn(f"Refused: {error}")
            # Skip an invalid record, or it would be requested for ever. One refused for lack of room may come again.
            if isinstance(error, NoRoomError):
                self._retry_at = time.monotonic() + _RETRY_SECONDS
            elif sequence < _MAX_SEQUENCE:
                self._backend.skip(sender, stream, sequence, sequence + 1)

    def _receipt(self, offer: msg.Offer) -> msg.Receipt:
        span = Span(offer.stream, offer.sender, offer.first, offer.end)
        missing = []
        # What is gone from the sender may still be in a queue here.
        if not (len(self._keyframes) or self._handover.delivers(span.stream, span.sender)):
            if not (len(self._constraints) or len(self._observations)):
                self._give_up(STREAMS[span.stream], span.sender, span.first)
            missing = list(islice(self._missing(span), MAX_MISSING))
        stored = self._stored_before(span)
        return msg.Receipt(stream=span.stream, sender=span.sender, complete_before=stored, missing=missing)

    def _missing(self, span: Span) -> Iterator[int]:
        gaps = self._backend.received(span.sender, STREAMS[span.stream]).missing(span.end)
        return chain.from_iterable(range(max(start, span.first), stop) for start, stop in gaps)

    def _stored_before(self, span: Span) -> int:
        unstored = self._backend.durable(span.sender, STREAMS[span.stream]).missing(span.end)
        return next((max(start, span.first) for start, stop in unstored if stop > span.first), span.end)

    def _give_up(self, stream: Stream, sender: int, first: int) -> None:
        """Stops waiting for the messages before `first`, which their sender no longer has."""
        if lost := sum(stop - start for start, stop in self._backend.received(sender, stream).missing(first)):
            self.lost += lost
            self._backend.skip(sender, stream, 0, first)
            log.error(
                "%d %s of sender %d are LOST: they left its resend buffer undelivered, so its graph has a gap. "
                "Raise its ros.outbox_megabytes, or give this node a ros.store.",
                *(lost, stream, sender),
            )
