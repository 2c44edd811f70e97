"""The back-end's side of exactly-once delivery: it applies records, and tells senders what it misses."""

import logging
from collections.abc import Callable
from itertools import chain, count, islice
from typing import Any

from tf2_msgs.msg import TFMessage

from lsq_ros import msg
from lsq_ros.geometry.transform_buffer import TransformBuffer
from lsq_ros.io.messages import pose_of, stamp_of
from lsq_ros.io.messages.observations import observation_of
from lsq_ros.nodes.backend.robots import Robots
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.health import Health
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Mailbox
from lsq_ros.nodes.delivery.records import STREAMS, constraint_of, keyframe_of
from lsq_ros.slam.backend import Backend, NoRoomError, Stream
from lsq_ros.slam.records import index_of, new_trajectory_id, trajectory_of
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

MAX_KEYFRAMES = 256
MAX_RECORDS = 10_000
MAX_OFFERS = 1000
MAX_MISSING = 64
_KEYFRAMES_A_STEP = 10
_MAX_SEQUENCE = 1 << 62


class Receiver:
    """Callbacks only queue. What a full queue drops is a gap like any other, and is refilled."""

    def __init__(self, node: ManagedNode, backend: Backend, robots: Robots, health: Health) -> None:
        self._node = node
        self._backend = backend
        self._robots = robots
        self._health = health
        self._keyframes: Mailbox[msg.Keyframe] = Mailbox(MAX_KEYFRAMES)
        self._constraints: Mailbox[msg.Constraint] = Mailbox(MAX_RECORDS)
        self._observations: Mailbox[msg.LandmarkObservation] = Mailbox(MAX_RECORDS)
        self._mounts: Mailbox[TFMessage] = Mailbox(MAX_RECORDS)
        self._offers: Mailbox[msg.OfferArray] = Mailbox(100)
        self._receipts = node.publisher(msg.ReceiptArray, "~/receipts", qos.reliable(100))
        self._transforms = TransformBuffer()
        self._own_sender = new_trajectory_id()
        self._own_sequences = {stream: count() for stream in STREAMS}
        self.refused = self.lost = 0

    def subscribe(self, wake: Callable[[], None]) -> None:
        def queue_keyframe(message: msg.Keyframe) -> None:
            limit = self._node.config.ros.max_message_megabytes
            if len(message.points.data) > limit * 1e6:
                self._health.complain(f"Keyframe {message.key} is over {limit:g} MB, and is kept without its points.")
                message.points = type(message.points)()
            self._robots.meet(message)
            self._keyframes.put(message)
            wake()

        # The others do not wake the worker: a constraint's keyframe is close behind, and observations come in flocks.
        subscribe = self._node.subscribe
        subscribe(TFMessage, "/tf_static", self._mounts.put, qos.latched(100))
        subscribe(msg.Constraint, "~/constraints", self._constraints.put, qos.reliable(1000))
        subscribe(msg.Keyframe, "~/keyframes", queue_keyframe, qos.reliable(MAX_KEYFRAMES))
        subscribe(msg.LandmarkObservation, "~/observations", self._observations.put, qos.reliable(1000))
        subscribe(msg.OfferArray, "~/offers", self._offers.put, qos.reliable(100))

    @property
    def backlog(self) -> int:
        """The keyframes that wait for the worker."""
        return len(self._keyframes)

    @property
    def dropped(self) -> int:
        return self._keyframes.dropped + self._constraints.dropped + self._observations.dropped

    def apply(self) -> int:
        """Gives the back-end what has come, and returns how many keyframes that was."""
        keyframes = list(self._keyframes.take(_KEYFRAMES_A_STEP))
        for link in (link for message in self._mounts.take() for link in message.transforms):
            try:
                pose = pose_of(link.transform)
                self._transforms.add(link.header.frame_id, link.child_frame_id, stamp_of(link), pose, static=True)
            except InputError as error:
                log.warning("%s", error)
        for message in self._constraints.take():
            self._add_numbered("constraints", message, lambda each: self._backend.add_constraint(constraint_of(each)))
        for message in keyframes:
            name = trajectory_of(message.key), index_of(message.key)
            self._add("keyframes", *name, message, lambda each: self._backend.add_keyframe(keyframe_of(each)))
        for message in self._observations.take():
            self._add_numbered("observations", message, self._add_observation)
        return len(keyframes)

    def answer_offers(self) -> None:
        """Call it after the store has been written."""
        arrays = list(self._offers.take())
        offers = {(each.stream, each.sender): each for array in arrays for each in array.offers[-MAX_OFFERS:]}
        receipts = [
            self._receipt(offer)
            for offer in offers.values()
            if offer.stream < len(STREAMS) and offer.first <= offer.end <= _MAX_SEQUENCE
        ]
        if receipts:
            self._receipts.publish(msg.ReceiptArray(receipts=receipts))

    def _add_observation(self, message: msg.LandmarkObservation) -> None:
        base_frame = self._robots.base_frame(message.robot)
        self._backend.add_observation(observation_of(message, self._transforms, base_frame))

    def _add_numbered(self, stream: Stream, message: Any, add: Callable[[Any], object]) -> None:
        if message.sender == 0:
            message.sender, message.sequence = self._own_sender, next(self._own_sequences[stream])
        self._add(stream, message.sender, message.sequence, message, add)

    def _add(self, stream: Stream, sender: int, sequence: int, message: Any, add: Callable[[Any], object]) -> None:
        try:
            add(message)
        except InputError as error:
            self.refused += 1
            self._health.complain(f"Refused: {error}")
            # A bad record would be asked for without end. One for which there was no room should be.
            if sequence < _MAX_SEQUENCE and not isinstance(error, NoRoomError):
                self._backend.skip(sender, stream, sequence, sequence + 1)

    def _receipt(self, offer: msg.Offer) -> msg.Receipt:
        stream = STREAMS[offer.stream]
        sender = offer.sender
        # What is gone from the sender may still be in a queue here.
        if not (self.backlog or len(self._constraints) or len(self._observations)):
            self._give_up(stream, sender, offer.first)
        gaps = self._backend.received(sender, stream).missing(offer.end)
        missing = chain.from_iterable(range(max(start, offer.first), stop) for start, stop in gaps)
        unstored = self._backend.durable(sender, stream).missing(offer.end)
        return msg.Receipt(
            stream=offer.stream,
            sender=sender,
            complete_before=next(
                (max(start, offer.first) for start, stop in unstored if stop > offer.first), offer.end
            ),
            missing=[] if self.backlog else list(islice(missing, MAX_MISSING)),
        )

    def _give_up(self, stream: Stream, sender: int, first: int) -> None:
        if lost := sum(stop - start for start, stop in self._backend.received(sender, stream).missing(first)):
            self.lost += lost
            self._backend.skip(sender, stream, 0, first)
            log.error(
                "%d %s of sender %d are LOST: they left its outbox before they got here, so its graph has a gap. "
                "Raise its ros.outbox_megabytes, or give this node a ros.store.",
                *(lost, stream, sender),
            )
