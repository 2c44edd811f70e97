"""A robot with its sensors in a scene: an input for a replay, together with the truth."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from heapq import merge
from itertools import accumulate, count
from operator import itemgetter

import numpy as np

from lsq_ros.evaluation.sharpness import timed_points
from lsq_ros.evaluation.simulator.devices import Device, Lidar
from lsq_ros.evaluation.simulator.faults import Faults, WorldWithRobot
from lsq_ros.evaluation.simulator.gnss import Gnss
from lsq_ros.evaluation.simulator.inertial import Handheld, Imu
from lsq_ros.evaluation.simulator.landmarks import Detector
from lsq_ros.evaluation.simulator.markers import Reflectors, TagCamera
from lsq_ros.evaluation.simulator.movables import Movables, WorldWithMovables
from lsq_ros.evaluation.simulator.route import Route
from lsq_ros.evaluation.simulator.scenes import Scene
from lsq_ros.evaluation.simulator.world import World
from lsq_ros.geometry import se2, se3, so3
from lsq_ros.io.sources import Event, Measurement, Source
from lsq_ros.io.trajectories import Trajectory
from lsq_ros.slam import scans
from lsq_ros.slam.records import GnssFix, Observation, TagObservation
from lsq_ros.slam.scans import CloudScan, DepthScan, LaserScan, ReadyScan
from lsq_ros.support.arrays import Floats, Ints

# Each kind of noise has a random stream of its own, so that adding one sensor changes no other.
_SCANS, _SWAY, _WHEELS, _GYRO, _MARKERS, _IMU, _HANDHELD, _TAGS, _INTENSITIES, _GNSS = range(10)
_DETECTOR_SENDER = 1 << 10


@dataclass(frozen=True)
class Wheels:
    """Wheel odometry's errors: a share of the distance, radians a metre, and noise of both for each root metre.

    With a `rate`, in hertz, the wheels are a stream of their own. Without one, each scan comes with its pose.
    """

    scale: float = 0.02
    veer: float = 0.004
    noise: float = 0.005
    rate: float = 0.0


@dataclass(frozen=True)
class Gyro:
    """A gyro's rate in hertz, and its noise and bias in radians a second."""

    rate: float = 100.0
    noise: float = 0.002
    bias: float = 0.0005


@dataclass(eq=False)
class Simulation(Source):
    """Everything follows from the fields, so a simulation can be read in any order and any number of times.

    `seed` draws the noise and the sway; the scene has its own. `sway` is the base's roll and pitch in degrees, with
    2 cm of bounce for each. `route` replaces the scene's. `seconds` cuts the drive short. `start` is the first stamp.
    `skip` leaves out the drive's first seconds, so that it starts in motion. `second_device` is another range sensor
    of the same kind, whose scans follow the first's by `second_delay` seconds. Only `measurements` gives those, the
    `imu`, `tags`, `gnss`, and wheels that have a rate.
    """

    scene: Scene
    device: Device = field(default_factory=Lidar)
    seed: int = 0
    sway: float = 0.0
    wheels: Wheels | None = None
    gyro: Gyro | None = None
    detector: Detector | None = None
    route: Route | None = None
    seconds: float | None = None
    start: int = 1_700_000_000 * 10**9
    imu: Imu | None = None
    handheld: Handheld | None = None
    faults: Faults = Faults()
    skip: float = 0.0
    second_device: Device | None = None
    second_delay: float = 0.0
    tags: TagCamera | None = None
    reflectors: Reflectors | None = None
    gnss: Gnss | None = None
    movables: Movables | None = None

    def __post_init__(self) -> None:
        self.name, self.sensor = f"simulated {self.scene.name}", self.device.sensor
        self.count: int = round(
            (self.seconds or (self.route or self.scene.route).duration - self.skip) * self.device.rate
        )

    def __iter__(self) -> Iterator[Event]:
        streams: list[Iterator[tuple[int, Event]]] = [self._scans(self.wheel_odometry), *self._gyro_and_landmarks()]
        return (event for _, event in merge(*streams, key=itemgetter(0)))

    def measurements(self) -> Iterator[Measurement]:
        streamed = self.wheels is not None and self.wheels.rate > 0
        streams: list[Iterator[tuple[int, Measurement]]] = [self._scans(None if streamed else self.wheel_odometry)]
        streams += [*self._gyro_and_landmarks(), self._imu_samples(), self._wheel_samples(), self._second_scans()]
        streams += [self.tag_detections(), ((fix.stamp, fix) for fix in self.gnss_fixes())]
        return (event for _, event in merge(*streams, key=itemgetter(0)))

    # Each stream gives its events with the true stamps at which they arrive.

    def _scans(self, wheels: Floats | None, mount: Floats | None = None) -> Iterator[tuple[int, ReadyScan]]:
        period = round(1e9 / self.device.rate)  # A scan is complete only at the end of its sweep.
        mount = self.faults.reported_mount(self.T_base_sensor) if mount is None else mount
        for index, stamp in enumerate(self.stamps.tolist()):
            yield stamp + period, ReadyScan(self.scan(index), mount, None if wheels is None else wheels[index])

    def _second_scans(self) -> Iterator[tuple[int, ReadyScan]]:
        if self.second_device is None:
            return
        second = _SecondSensor(self, self.second_device)
        for arrival, ready in second._scans(None, second.T_base_sensor):
            yield arrival, ready._replace(scan=replace(ready.scan, frame=f"second_{ready.scan.frame}"))

    def _gyro_and_landmarks(self) -> list[Iterator[tuple[int, scans.GyroMeasurement | Observation]]]:
        return [((event.stamp, event) for event in stream) for stream in (self.gyro_readings(), self.observations())]

    def _imu_samples(self) -> Iterator[tuple[int, scans.ImuMeasurement]]:
        if self.imu is not None:
            for sample in self.imu.measure(self.T_world_base, self._stamps_at(self.imu.rate), self._random(_IMU)):
                yield sample.stamp, self.faults.reported_imu(sample)

    def _wheel_samples(self) -> Iterator[tuple[int, scans.WheelMeasurement]]:
        if self.wheels is not None and self.wheels.rate:
            stamps = self._stamps_at(self.wheels.rate)
            for stamp, pose in zip(stamps.tolist(), self._wheel_poses(self.wheels, stamps), strict=True):
                yield stamp, scans.WheelMeasurement(stamp + round(self.faults.wheel_clock * 1e9), pose)

    @property
    def T_base_sensor(self) -> Floats:
        """The range sensor's mount."""
        return self.device.T_base_sensor

    @cached_property
    def stamps(self) -> Ints:
        """Each scan's stamp, which is the start of its sweep."""
        return self._stamps_at(self.device.rate)

    @cached_property
    def truth(self) -> Trajectory:
        """T_world_base at each scan's stamp."""
        return Trajectory(self.stamps, self.T_world_base(self.stamps))

    @cached_property
    def markers(self) -> Floats:
        """The true (n, 4, 4) poses of the landmarks, by id."""
        kind = self.detector or self.tags or self.reflectors
        return kind.place(self.scene) if kind else np.empty((0, 4, 4))

    def T_world_base(self, stamps: Ints | int) -> Floats:
        """The true pose at any stamps."""
        return self._pose_after((np.asarray(stamps) - self.start) * 1e-9)

    def scan(self, index: int) -> CloudScan | LaserScan | DepthScan:
        """The scan with this number."""
        stamp = int(self.stamps[index])
        T_base_sensor = self.T_base_sensor

        def motion(times: Floats) -> Floats:
            return self._pose_after((stamp - self.start) * 1e-9 + times) @ T_base_sensor

        world = self._visible_world
        if self.movables:
            world = WorldWithMovables(world, self.movables((stamp - self.start) * 1e-9))
        scan = self.device.scan(world, motion, stamp, self._random(_SCANS, int(index)))
        if self.reflectors is None or not isinstance(scan, LaserScan):
            return scan
        points, times = timed_points(scan)
        in_world = se3.transform(se3.from_matrix(motion(times.astype(float))), points)
        return self.reflectors.light(scan, in_world, self.markers, self._random(_INTENSITIES, int(index)))

    def true_points(self, index: int, most: int = 1 << 30) -> Floats:
        """Up to `most` of a scan's noisy points in the world frame, each placed from its own true pose."""
        scan = self.scan(index)
        points, times = timed_points(scan)
        kept = np.sort(self._random(_SCANS).permutation(len(points))[:most])
        instants, which = np.unique(times[kept], return_inverse=True)
        T_world_sensor = (
            self._pose_after((scan.stamp - self.start) * 1e-9 + instants.astype(float)) @ self.T_base_sensor
        )
        return se3.transform(se3.from_matrix(T_world_sensor)[which], points[kept])

    @cached_property
    def wheel_odometry(self) -> Floats | None:
        """T_wheel_base at each scan's stamp. It is planar, and starts at the identity."""
        return None if self.wheels is None else self._wheel_poses(self.wheels, self.stamps)

    def _wheel_poses(self, wheels: Wheels, stamps: Ints) -> Floats:
        seconds = (stamps - self.start) * 1e-9
        poses = se2.from_matrix(self.T_world_base(stamps))
        steps = self.faults.reported_steps(seconds[1:], se2.between(poses[:-1], poses[1:]))
        metres = np.linalg.norm(steps[:, :2], axis=1, keepdims=True)
        steps = steps * [1 + wheels.scale, 1 + wheels.scale, 1] + metres * [0, 0, wheels.veer]
        steps += self._random(_WHEELS).normal(size=steps.shape) * wheels.noise * np.sqrt(metres)
        poses = se2.to_matrix(np.array(list(accumulate(steps, se2.compose, initial=se2.IDENTITY))))
        return self.faults.reported_poses(seconds, poses)

    def gyro_readings(self) -> Iterator[scans.GyroMeasurement]:
        """Stamps, and the rate of turn in the base frame."""
        if self.gyro is None:
            return
        stamps = self._stamps_at(self.gyro.rate)
        rng = self._random(_GYRO)
        before, after = (se3.from_matrix(self.T_world_base(stamps + shift)) for shift in (-500_000, 500_000))
        rates = so3.log(se3.between(before, after)[:, 3:]) * 1e3
        rates += rng.normal(0, self.gyro.bias, 3) + rng.normal(0, self.gyro.noise, rates.shape)
        yield from map(scans.GyroMeasurement, stamps.tolist(), rates)

    def observations(self) -> Iterator[Observation]:
        """The detector's reports, in order of time."""
        if (detector := self.detector) is None:
            return
        stamps = self._stamps_at(detector.rate)
        rng = self._random(_MARKERS)
        sequence = count()
        sender = _DETECTOR_SENDER + self.seed
        planar = self.sensor == "laser2d"
        for stamp, pose in zip(stamps.tolist(), self.T_world_base(stamps), strict=True):
            for index, *reading in detector.detect(self.scene.world, self.markers, pose, planar, rng):
                name = index if detector.identified else None
                measurement, information = reading
                yield Observation(
                    sender, next(sequence), detector.kind, stamp, name, measurement, information, detector.T_base_sensor
                )

    def tag_detections(self) -> Iterator[tuple[int, TagObservation]]:
        """Each with the stamp at which it arrives."""
        if (camera := self.tags) is None:
            return
        stamps = self._stamps_at(camera.rate)
        rng = self._random(_TAGS)
        for stamp, pose in zip(stamps.tolist(), self.T_world_base(stamps), strict=True):
            for tag in camera.detect(self.scene.world, self.markers, pose, stamp, rng):
                yield stamp + round(camera.delay * 1e9), tag

    def gnss_fixes(self) -> Iterator[GnssFix]:
        """The receiver's fixes, in order of time."""
        if self.gnss is not None:
            yield from self.gnss.fixes(
                self.T_world_base, self.start, self.count / self.device.rate, self._random(_GNSS)
            )

    def _stamps_at(self, rate: float) -> Ints:
        ticks = np.arange(round(self.count / self.device.rate * rate))
        return self.start + np.round(ticks * (1e9 / rate)).astype(np.int64)

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    @cached_property
    def _visible_world(self) -> World:
        return WorldWithRobot(self.scene.world, self.T_base_sensor) if self.faults.own_body else self.scene.world

    @cached_property
    def _waves(self) -> Floats:
        """Frequencies and phases of three waves for each of roll, pitch and bounce."""
        rng = self._random(_SWAY)
        return 2 * np.pi * np.array([rng.uniform(0.15, 0.9, (3, 3)), rng.random((3, 3))])

    def _pose_after(self, seconds: Floats) -> Floats:
        seconds = seconds + self.skip
        poses = se2.to_matrix((self.route or self.scene.route).at_time(seconds))
        if self.handheld:
            poses = poses @ self.handheld.T_route_base(seconds, self._random(_HANDHELD))
        if not self.sway:
            return poses
        frequencies, phases = self._waves
        waves = np.sin(seconds[..., None, None] * frequencies + phases).sum(axis=-1) / 2
        # It builds up from nothing, so that the first pose is level and a map's z is up.
        waves *= self.sway * (1 - np.exp(-(seconds[..., None] ** 2)))
        tilt = so3.exp(np.radians(waves) * [1, 1, 0])
        return poses @ se3.to_matrix(np.concatenate([waves * [0, 0, 0.02], tilt], -1))


class _SecondSensor(Simulation):
    """The same motion, seen by another device with noise of its own."""

    def __init__(self, first: Simulation, device: Device) -> None:
        start = first.start + round(first.second_delay * 1e9)
        super().__init__(first.scene, device, first.seed + 1, seconds=first.count / first.device.rate, start=start)
        self._first = first

    def _pose_after(self, seconds: Floats) -> Floats:
        return self._first._pose_after(seconds + self._first.second_delay)
