"""Scans from a bag, with their mount, wheel odometry and IMU, through the same gate as in the node."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, cast

from lsq_ros.config.input import InputConfig
from lsq_ros.io.bags import Bag, Record
from lsq_ros.io.messages import ScanDecoder, feed_odometry, feed_transforms, gyro_of, imu_of, stamp_of
from lsq_ros.io.messages.colour import ColourDecoder
from lsq_ros.io.messages.gnss import GnssDecoder
from lsq_ros.io.messages.observations import observation_of
from lsq_ros.io.messages.tags import TagDecoder
from lsq_ros.io.sources import bag_topics as topics
from lsq_ros.io.sources.bag_survey import BagSurvey
from lsq_ros.io.sources.source import Event, Measurement, Source
from lsq_ros.slam.colour_pairing import ArrivedImage
from lsq_ros.slam.records import Observation
from lsq_ros.slam.scan_gate import ScanGate
from lsq_ros.slam.scans import DroppedScan
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

_Handler = Callable[[Any], Measurement | list[Observation] | None]


class BagSource(Source):
    """Streams the topics that its `survey` chose."""

    def __init__(self, bag: Bag, config: InputConfig) -> None:
        self.bag = bag
        self.survey = BagSurvey(bag, config)
        self.name = bag.path.resolve().name
        self.count = sum(topic.count for topic in (self.survey.scans, *self.survey.extra_scans))
        self.sensor = topics.sensor_of(self.survey.scans) or "lidar3d"

    def describe(self) -> dict[str, str]:
        return self.survey.describe()

    def __iter__(self) -> Iterator[Event]:
        return cast(Iterator[Event], self._read(everything=False))

    def measurements(self) -> Iterator[Measurement]:
        return self._read(everything=True)

    def _read(self, everything: bool) -> Iterator[Measurement]:
        config = self.survey.config
        gate = ScanGate(config, expect_odometry=self.survey.wheels_in_tf, stream_wheels=everything)
        scan_topics = [config.topic, *config.extra_topic_names]
        decoder = ScanDecoder(config)
        self.survey.add_static_transforms(gate)
        for _, info in self.bag.decoded([config.camera_info_topic], 1):  # It may be recorded after the first image.
            decoder.set_camera(info)
        handlers = self._handlers(gate, decoder) | {config.imu_topic: partial(imu_of if everything else gyro_of, gate)}
        warned = set()
        for record in self.bag.messages([*scan_topics, *handlers]):
            name = record.topic.name
            try:
                if name in scan_topics:
                    yield from self._decode_scan(record, gate, decoder)
                elif event := handlers[name](self._decode(record)):
                    yield from event if isinstance(event, list) else [event]
            except InputError as error:
                if name not in warned:
                    warned.add(name)
                    _log.warning("Bad messages on %s are passed over. The first: %s", name, error)
            if name != config.imu_topic and (sample := gate.wheel_sample()):
                yield sample
            yield from gate.release()
        yield from gate.release(flush=True)

    def _handlers(self, gate: ScanGate, decoder: ScanDecoder) -> dict[str, _Handler]:
        """What to do with a message on each topic but those of the scans and the IMU."""
        config = self.survey.config
        unnumbered = count()
        tags = TagDecoder(config)

        def add_transforms(message: Any) -> list[Observation]:
            feed_transforms(gate, message, static=False)
            return list(tags.observations(message, gate.transforms, config.base_frame))

        def observe(message: Any) -> Observation:
            seen = observation_of(message, gate.transforms, config.base_frame)
            return seen if seen.sender else replace(seen, sequence=next(unnumbered))

        colour = ColourDecoder(config.colour_topic)
        for _, info in self.bag.decoded([config.colour_info_topic], 1):
            colour.set_camera(info)

        def add_colour(message: Any) -> None:
            gate.colour.add(ArrivedImage(stamp_of(message), message.header.frame_id, partial(colour.decode, message)))

        def set_cameras(info: Any) -> None:
            decoder.set_camera(info)
            if config.colour_info_topic == config.camera_info_topic:
                colour.set_camera(info)

        return {
            **dict.fromkeys(self.survey.moving_tf, add_transforms),
            **dict.fromkeys(self.survey.landmark_topics, observe),
            config.colour_topic: add_colour,
            config.colour_info_topic: colour.set_camera,
            config.camera_info_topic: set_cameras,
            config.odometry_topic: partial(feed_odometry, gate),
            config.gnss_topic: partial(
                GnssDecoder(config).fix, transforms=gate.transforms, base_frame=config.base_frame
            ),
        }

    def _decode(self, record: Record) -> Any:
        """If the scans have no stamps, they and their colour images get the times of recording."""
        message = self.bag.decode(record.topic, record.raw)
        config = self.survey.config
        if self.survey.unstamped and record.topic.name in (
            config.topic,
            config.colour_topic,
            *config.extra_topic_names,
        ):
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(record.time, 10**9)
        return message

    def _decode_scan(self, record: Record, gate: ScanGate, decoder: ScanDecoder) -> Iterator[DroppedScan]:
        stamp = record.time
        try:
            message = self._decode(record)
            stamp = stamp_of(message)
            gate.add_scan(decoder.decode(message))
        except InputError as error:
            yield DroppedScan(stamp, str(error))
