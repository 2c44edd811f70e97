"""From the front-end's subscriptions to scans that are ready, with their mounts and wheel odometry."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Imu
from tf2_msgs.msg import TFMessage

from lsq_ros.config import Config
from lsq_ros.geometry.transform_buffer import frame_name
from lsq_ros.io.messages import ScanDecoder, feed_odometry, feed_transforms, imu_of, pinhole_of, stamp_of
from lsq_ros.io.messages.tags import TagDecoder
from lsq_ros.msg import PixelCorrespondences
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.allocator import fit_allocator_to_scan
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Mailbox
from lsq_ros.nodes.frontend.colour_subscription import ColourSubscription
from lsq_ros.nodes.frontend.odom_link import OdomLink
from lsq_ros.nodes.frontend.scan_subscription import ScanSubscription, camera_info_topic, queue_size
from lsq_ros.slam.records import TagObservation
from lsq_ros.slam.scan_gate import ScanGate
from lsq_ros.slam.scans import DroppedScan, ImuMeasurement, PixelScan, ReadyScan, Scan, WheelMeasurement
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_MAX_QUEUED_MESSAGES = 5000  # Of tf, odometry, IMU and CameraInfo together: five seconds of a 1 kHz IMU.
_MAX_TIMED_SCANS = 1000  # Arrival times are kept to measure latency. Those of refused scans are never collected.
_CAMERA_WAIT_SECONDS = 1.0  # The first image waits this long for its CameraInfo, which a driver sends with each image.
_DEPTH_EXPANSION = 4  # A depth pixel of two bytes becomes several numbers, so its arrays outgrow its message.
_STALL_SECONDS = 1.0  # A shorter wait for tf or wheel odometry is normal, and is not reported.


class ScanFeed:
    """The sensor subscriptions. Their callbacks only queue messages; the worker decodes them in `poll`.

    With `wakes_on_samples` the worker is woken by the wheels and the IMU too, not only by scans.
    """

    def __init__(self, node: ManagedNode, wake: Callable[[], None]) -> None:
        self._node = node
        self._wake = wake
        self._decoder = ScanDecoder(node.config.input)
        self._tag_decoder = TagDecoder(node.config.input)
        self._tags: list[TagObservation] = []
        self._gate = ScanGate(node.config.input, stream_wheels=True)
        self.transforms = self._gate.transforms
        self.odom_link = OdomLink(node, self.transforms)
        self.scans: Mailbox[Any] = Mailbox(queue_size(node.config))
        self._auxiliary: Mailbox[tuple[Callable[[Any], ImuMeasurement | None], Any]] = Mailbox(_MAX_QUEUED_MESSAGES)
        self._arrivals: dict[int, float] = {}
        self._first_arrival: float | None = None
        self._released_at = time.monotonic()
        self._waiting_for = ""
        self._scans_to_skip: Counter[str] = Counter()
        self._colour: ColourSubscription | None = None
        self._newest_stamp: int | None = None
        self.wakes_on_samples = False

    def subscribe(self) -> None:
        config = self._node.config
        topics = ["", *config.input.extra_topic_names]
        self._subscriptions = [ScanSubscription(self._node, self._queue_scan, topic) for topic in topics]
        # After any remapping, the topic's name says whether depth images are rectified.
        self._decoder.config = config.input.model_copy(update={"topic": self._subscriptions[0].topic})
        self._listen(TFMessage, "/tf_static", partial(feed_transforms, self._gate, static=True), qos.latched(100))
        self._listen(TFMessage, "/tf", self._add_transforms, qos.reliable(1000))
        if config.ros.sensor == "depth":
            self._listen(CameraInfo, camera_info_topic(config), self._decoder.set_camera, qos.best_effort(5))
            if config.input.use_colour:
                self._colour = ColourSubscription(self._node, self._subscriptions[0].topic, self._wake)
        if config.input.odometry_topic:
            self._listen(
                Odometry, config.input.odometry_topic, partial(feed_odometry, self._gate), qos.best_effort(200)
            )
        if config.input.imu_topic:
            self._listen(Imu, config.input.imu_topic, partial(imu_of, self._gate), qos.best_effort(1000))
        self.odom_link.listen()

    @property
    def problem(self) -> str:
        """Why no scans reach the front-end, if none do."""
        stalled = time.monotonic() - self._released_at > _STALL_SECONDS
        problems = [self._waiting_for if stalled else "", *(each.problem for each in self._subscriptions)]
        return next(filter(None, problems), "")

    @property
    def has_scans(self) -> bool:
        """Whether the next `poll` may release a scan."""
        return bool(len(self.scans) or self._waiting_for)

    def reconfigure(self, config: Config) -> None:
        self._gate.config = config.input

    def seconds_since_arrival(self, stamp: int) -> float | None:
        arrival = self._arrivals.pop(stamp, None)
        return None if arrival is None else time.monotonic() - arrival

    def poll(self) -> Iterator[ReadyScan | DroppedScan | ImuMeasurement | WheelMeasurement | TagObservation]:
        """Takes one scan and all other queued messages, and yields what is then ready for the estimator."""
        # The scan is taken first, so that every transform that arrived before it is in the buffer for its lookup.
        scans = [] if self._awaits_camera() else list(self.scans.take(1))
        for add, message in self._auxiliary.take():
            try:
                if measurement := add(message) or self._gate.wheel_sample():
                    yield measurement
            except InputError as error:
                log.warning("%s", error)
        yield from self._tags
        self._tags.clear()
        for arrival, message in scans:
            self._newest_stamp = stamp_of(message)
            self._arrivals[self._newest_stamp] = arrival
            if len(self._arrivals) > _MAX_TIMED_SCANS:
                del self._arrivals[next(iter(self._arrivals))]
            try:
                self._gate.add_scan(self._decode(message))
            except InputError as error:
                yield DroppedScan(stamp_of(message), str(error))
            self._wake()
        for image in self._colour.take(self._newest_stamp) if self._colour else ():
            self._gate.colour.add(image)
        for released in self._gate.release():
            if isinstance(released, ReadyScan):
                self._released_at = time.monotonic()
            yield released
        self._waiting_for = self._gate.waiting_for

    def _listen(self, kind: type, topic: str, add: Callable[[Any], ImuMeasurement | None], profile: Any) -> None:
        def queue(message: Any) -> None:
            self._auxiliary.put((add, message))
            if self._waiting_for or self.wakes_on_samples:
                self._wake()

        self._node.subscribe(kind, topic, queue, profile)

    def _queue_scan(self, message: Any) -> None:
        sensor = message.header.frame_id
        if self._scans_to_skip[sensor]:
            self._scans_to_skip[sensor] = min(self._scans_to_skip[sensor], self._node.config.ros.throttle_scans) - 1
            return
        self._scans_to_skip[sensor] = self._node.config.ros.throttle_scans - 1
        self._first_arrival = self._first_arrival or time.monotonic()
        self.scans.put((time.monotonic(), message))
        self._wake()

    def _awaits_camera(self) -> bool:
        if self._node.config.ros.sensor != "depth" or self._decoder.camera is not None:
            return False
        return self._first_arrival is None or time.monotonic() - self._first_arrival < _CAMERA_WAIT_SECONDS

    def _add_transforms(self, message: TFMessage) -> None:
        message.transforms = [link for link in message.transforms if not self.odom_link.is_echo(link)]
        feed_transforms(self._gate, message, static=False)
        self._tags += self._tag_decoder.observations(message, self.transforms, self._gate.config.base_frame)

    def _decode(self, message: Any) -> Scan:
        ros = self._node.config.ros
        arrays = (getattr(message, name, b"") for name in ("data", "ranges", "points", "pixels"))
        if (size := sum(map(_size_in_bytes, arrays)) / 1e6) > ros.max_message_megabytes:
            raise InputError(f"The scan has {size:.3g} MB of data. Downsample it, or raise ros.max_message_megabytes.")
        fit_allocator_to_scan(round(size * 1e6 * (_DEPTH_EXPANSION if ros.sensor == "depth" else 1)))
        return _pixel_scan(message) if ros.sensor == "pixels" else self._decoder.decode(message)


def _size_in_bytes(array: Any) -> int:
    """A list of messages, such as a laser's echoes, counts as one number each."""
    return 4 * len(array) if isinstance(array, list) else memoryview(array).nbytes


def _pixel_scan(message: PixelCorrespondences) -> PixelScan:
    points = np.array(message.points)
    pixels = np.array(message.pixels)
    if len(points) % 3 or 2 * len(points) != 3 * len(pixels):
        raise InputError(f"{len(points)} coordinates do not fit {len(pixels)} of pixels: give x, y, z for each u, v.")
    frame = frame_name(message.header.frame_id)
    camera = pinhole_of(message.camera)
    return PixelScan(stamp_of(message), frame, points.reshape(-1, 3), pixels.reshape(-1, 2), camera)
