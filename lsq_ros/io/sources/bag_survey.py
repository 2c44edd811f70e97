"""Reads the start of a bag to choose the topics and frames that a replay uses."""

from contextlib import suppress
from itertools import compress

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry.transform_buffer import TransformBuffer, frame_name
from lsq_ros.io.bags import Bag, Topic
from lsq_ros.io.messages import feed_transforms, stamp_of
from lsq_ros.io.messages.tags import is_tag_frame
from lsq_ros.io.sources import bag_topics as topics
from lsq_ros.slam.scan_gate import ScanGate
from lsq_ros.support.errors import InputError

# How much of /tf is read to learn the tree. It allows for nodes that start well after the sensor.
_TF_LOOK_AHEAD_NS = 30 * 10**9
# A laser that is tilted by more than 15° scans the floor or the ceiling, and is not used unless it is named.
_MIN_LEVEL_COSINE = 0.966
_USUAL_BASES = ("base_link", "base_footprint")


class BagSurvey:
    """Completes a configuration from a bag, or raises InputError for what the bag lacks.

    Attributes:
        config: names every topic and frame in use. Its base is the scans' `frame` if the bag has no other.
        extra_scans: the topics of further sensors.
        tree: the transforms at the start of the bag.
        unplaced: why a topic that would help is not used, by its purpose.
    """

    def __init__(self, bag: Bag, config: InputConfig) -> None:
        self.bag = bag
        undecided = None
        try:
            self.scans, self._alternatives = topics.choose_scans(bag, config.topic)
        except topics.SeveralSensorsError as error:
            undecided = error
            self.scans, *self._alternatives = error.candidates
        self.frame = topics.first_frame(bag, self.scans)
        stamps = [stamp_of(message) for _, message in bag.decoded([self.scans.name], 5)]
        self.unstamped = len(stamps) > 1 and not any(stamps)
        self.landmark_topics = [name for name, topic in bag.topics.items() if topic.type == topics.OBSERVATION]
        self._static_tf, self.moving_tf = topics.tf_topics(bag, self.scans.name)
        self.tree = self._read_tree(config)
        self.unplaced: dict[str, str] = {}

        self._base = self._choose_base(frame_name(config.base_frame))
        if undecided is not None:
            self.scans, *self.extra_scans = self._sensors_of_one_robot(undecided)
            self.frame = topics.first_frame(bag, self.scans)
        else:
            self.extra_scans = [self._extra_topic(name) for name in config.extra_topic_names]
        self.extra_scans = list({each.name: each for each in self.extra_scans if each is not self.scans}.values())
        self._alternatives = [each for each in self._alternatives if each not in (self.scans, *self.extra_scans)]
        wheel_frame = self._choose_wheel_frame(config.wheel_frame)
        self.wheels_in_tf = config.use_wheel_odometry and self.tree.newest(wheel_frame, self._base) is not None
        chosen = {
            "topic": self.scans.name,
            "extra_topics": ",".join(topic.name for topic in self.extra_scans),
            "base_frame": self._base,
            "wheel_frame": wheel_frame,
            "camera_info_topic": self._choose_camera_info(config),
            "odometry_topic": self._choose_odometry(config),
            "imu_topic": self._choose_imu(config),
            "gnss_topic": self._choose_gnss(config),
        }
        self.config = config.model_copy(update=chosen | self._choose_colour(config))

    def add_static_transforms(self, gate: ScanGate) -> None:
        """Adds all of /tf_static, which holds from the start wherever in the bag it was recorded."""
        for _, message in self.bag.decoded(self._static_tf):
            with suppress(InputError):
                feed_transforms(gate, message, static=True)

    def describe(self) -> dict[str, str]:
        """The choices in words, by subject."""
        config = self.config
        scans = " and ".join(
            f"{topic.name} ({topic.count} in {topics.first_frame(self.bag, topic) or 'no frame'})"
            for topic in (self.scans, *self.extra_scans)
        )
        if self._alternatives:
            scans += f", chosen over {', '.join(topic.name for topic in self._alternatives)}; --topic takes another"
        chain = self.tree.chain(self._base, self.frame)
        wheels = f"tf, {config.wheel_frame} → {self._base}" if self.wheels_in_tf else "none"
        found = {
            "scans": scans,
            "mount": " → ".join(chain)
            if len(chain) > 1
            else f"none, so poses are those of the scans' frame {self.frame}",
            "wheel odometry": config.odometry_topic or wheels,
            "gyro": config.imu_topic or "none",
            "GNSS": config.gnss_topic or "none",
            "landmarks": ", ".join(self.landmark_topics) or "none",
        }
        if tags := [frame for frame in self.tree.frames() if is_tag_frame(frame, config.tag_frames or "auto")]:
            advice = "" if config.tag_frames else " are not used. If they never move, set input.tag_frames=auto"
            found["tags"] = f"tf frames such as {tags[0]}{advice}"
        if self.unstamped:
            found["stamps"] = "the times of recording, because the scans' header stamps are zero"
        if topics.sensor_of(self.scans) == "depth":
            found["intrinsics"] = config.intrinsics or config.camera_info_topic
            found["colour"] = config.colour_topic or "none"
        return found | self.unplaced

    def _read_tree(self, config: InputConfig) -> TransformBuffer:
        gate = ScanGate(config)
        self.add_static_transforms(gate)
        first_scan = next((record.time for record in self.bag.messages([self.scans.name])), self.bag.start)
        for record, message in self.bag.decoded(self.moving_tf):
            if record.time > first_scan + _TF_LOOK_AHEAD_NS:
                break
            with suppress(InputError):  # Reported when its turn comes.
                feed_transforms(gate, message, static=False)
        return gate.transforms

    def _sensors_of_one_robot(self, undecided: topics.SeveralSensorsError) -> list[Topic]:
        """All the candidates, if they are lidars or level lasers that tf mounts in different places on the base."""
        candidates = undecided.candidates
        frames = [topics.first_frame(self.bag, topic) for topic in candidates]
        mounts = [self.tree.lookup(self._base, frame, 0, rigid=True) for frame in frames]
        kinds = {topics.sensor_of(topic) for topic in candidates}
        if kinds not in ({"laser2d"}, {"lidar3d"}) or len(set(frames)) < len(frames) or any(T is None for T in mounts):
            raise undecided
        upright = [T is not None and (kinds == {"lidar3d"} or abs(T[2, 2]) > _MIN_LEVEL_COSINE) for T in mounts]
        if not any(upright):
            raise undecided
        return list(compress(candidates, upright))

    def _extra_topic(self, name: str) -> Topic:
        topic = topics.named_topic(self.bag, name)
        if topics.sensor_of(topic) != topics.sensor_of(self.scans) or topics.sensor_of(topic) == "depth":
            raise InputError(
                f"{topic.name} cannot be used with {self.scans.name}. Both must be lasers, or both lidars."
            )
        if not self.tree.connected(self._base, frame := topics.first_frame(self.bag, topic)):
            raise InputError(f"{topic.name} cannot be used: tf has no transform {self._base} → {frame}.")
        return topic

    def _choose_base(self, wanted: str) -> str:
        """A base frame that the user named must exist. The default falls back to a usual name, then to the sensor."""
        if not wanted or self.tree.connected(wanted, self.frame):
            return wanted or self.frame
        frames = self.tree.frames()
        if wanted != InputConfig.model_fields["base_frame"].default:
            raise InputError(
                f"{self.bag.path} has no transform from input.base_frame {wanted} to the scans' frame {self.frame}. "
                f"Its frames: {', '.join(frames) or 'none'}. Name another; an empty name is the sensor's own."
            )
        bases = [frame for base in _USUAL_BASES for frame in frames if frame.rpartition("/")[2] == base]
        return next((frame for frame in bases if self.tree.connected(frame, self.frame)), self.frame)

    def _choose_wheel_frame(self, wanted: str) -> str:
        """Also tries the base's prefix: robot1/base_link moves in robot1/odom."""
        prefixed = frame_name(f"{self._base.rpartition('/')[0]}/{wanted}")
        return next((frame for frame in (wanted, prefixed) if self.tree.connected(frame, self._base)), wanted)

    def _choose_camera_info(self, config: InputConfig) -> str:
        if topics.sensor_of(self.scans) != "depth" or config.intrinsics:
            return ""
        return topics.choose_camera_info(self.bag, self.scans, config.camera_info_topic).name

    def _choose_colour(self, config: InputConfig) -> dict[str, str]:
        """Without a CameraInfo, colour is still used if it is in the depth images' frame."""
        chosen = {"colour_topic": "", "colour_info_topic": ""}
        wanted = config.use_colour and topics.sensor_of(self.scans) == "depth"
        if wanted and (images := topics.choose_colour_images(self.bag, self.scans, config.colour_topic)):
            chosen["colour_topic"] = images.name
            with suppress(*() if config.colour_info_topic else (InputError,)):
                chosen["colour_info_topic"] = topics.choose_camera_info(self.bag, images, config.colour_info_topic).name
        return chosen

    def _choose_odometry(self, config: InputConfig) -> str:
        if not config.use_wheel_odometry or (self.wheels_in_tf and not config.odometry_topic):
            return ""
        names = topics.choose_companion(self.bag, topics.ODOMETRY, config.odometry_topic)
        for record, message in self.bag.decoded(names, 1):
            return self._if_placed("wheel odometry", record.topic.name, message.child_frame_id or self._base)
        return ""

    def _choose_imu(self, config: InputConfig) -> str:
        names = topics.choose_companion(self.bag, topics.IMU, config.imu_topic) if config.use_gyro else []
        for record, message in self.bag.decoded(names, 1):
            return self._if_placed("gyro", record.topic.name, message.header.frame_id)
        return ""

    def _choose_gnss(self, config: InputConfig) -> str:
        if not config.use_gnss:
            return ""
        names = topics.choose_companion(self.bag, topics.GNSS, config.gnss_topic)
        candidates = [name for name, topic in self.bag.topics.items() if topic.type == topics.GNSS and topic.count]
        if candidates and not names:
            self.unplaced["GNSS"] = f"not used: choose one of {', '.join(candidates)} with input.gnss_topic"
        return "".join(names)

    def _if_placed(self, purpose: str, topic: str, frame: str) -> str:
        if self.tree.connected(self._base, frame):
            return topic
        self.unplaced[purpose] = f"{topic} is not used: tf has no transform {self._base} → {frame_name(frame)}"
        return ""
