"""Which map a back-end works on, and in which mode: opening, saving, loading, resetting and closing."""

from abc import ABC, abstractmethod
from collections import defaultdict
from pathlib import Path
from typing import TypeVar

from lsq_ros.config import Config
from lsq_ros.slam.backend.graph.placement import InitialPose, checked_initial_pose
from lsq_ros.slam.backend.landmarks.timelines import OdometryBuffer
from lsq_ros.slam.backend.localization.localizer import Localizer
from lsq_ros.slam.backend.localization.static_map import StaticMap
from lsq_ros.slam.backend.localization.static_relocalizer import StaticRelocalizer
from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.backend.status import BackendUpdate
from lsq_ros.slam.backend.storage.sequences import ReceivedRecords
from lsq_ros.slam.backend.storage.store import Store, resolved
from lsq_ros.slam.maps import Maps
from lsq_ros.slam.records import KnownLandmark
from lsq_ros.support.errors import InputError

Self = TypeVar("Self", bound="Session")


class Session(ABC):
    """The base of `Backend`. Whatever fails here raises InputError, and leaves map, mode and files as they were."""

    def __init__(self, config: Config, store: Path | str | None = None, sync: bool = True) -> None:
        self.config = config
        self._path = None if store is None else resolved(store)
        self._sync = sync
        self._odometry: defaultdict[str, OdometryBuffer] = defaultdict(OdometryBuffer)
        self._initial_poses: dict[str, InitialPose] = {}  # Initial poses that wait for their robot's first keyframe.
        self._known_landmarks: list[KnownLandmark] = []
        self._duplicates = 0
        self._changes = 0
        self._closed = False
        mapping = config.backend.mode == "mapping"
        self._mapper = self._open(self._path, writable=mapping)
        self._localizer = None if mapping else Localizer(self._mapper, ReceivedRecords())
        self._maps = Maps()

    def save(self, path: Path | str) -> None:
        """Writes the map to one self-contained file. A file that is there is replaced once the new one is complete."""
        if self.static_map:
            raise InputError("the map is a grid or a cloud with no keyframes, so there is no store to save")
        store = self._mapper.archive.store
        path = resolved(path)
        self._mapper.apply_constraints()
        self._mapper.estimator.solve()
        self._mapper.write(everything=True)
        if path == store.path:
            self._mapper.commit()
        store.save(path)

    def load(self, path: Path | str) -> None:
        """Replaces the map with a saved one, whose file is only read: mapping goes on in this back-end's own store."""
        path = resolved(path)
        if path != self._mapper.archive.store.path or not self._mapper.archive.store.writable:
            self._switch_to(self._open(path, writable=False, strict=True))

    def use_static_map(self, static_map: StaticMap) -> None:
        """Replaces the map with a grid or a cloud, which `io.static_maps` reads. It needs localisation mode."""
        if not self._localizer:
            raise InputError("a grid or a cloud cannot be extended; set backend.mode to localization")
        self._switch_to(self._open(None, writable=True))
        self._localizer = Localizer(self._mapper, self._received, StaticRelocalizer(static_map))

    @property
    def static_map(self) -> StaticMap | None:
        """The grid or cloud that robots are localised in, if the map is one."""
        return self._localizer.static.map if self._localizer and self._localizer.static else None

    def reset(self) -> None:
        """Starts an empty map. In localisation mode the map stays, and robots are searched for anew."""
        if self._localizer:
            self._localizer = Localizer(self._mapper, self._received, self._localizer.static)
            self._changes += 1
        else:
            self._switch_to(self._open(None, writable=True))

    def reconfigure(self, config: Config) -> None:
        """Takes effect at once, the mode included; `backend.space` only applies to a new map."""
        if config.backend.mode == "localization" and not self._localizer:
            self._start_localizing()
        elif config.backend.mode == "mapping" and self._localizer:
            self._start_mapping(self._localizer)
        self._mapper.reconfigure(config)
        self._changes += config.map != self.config.map
        self.config = config

    def close(self) -> None:
        """Commits what is left and releases the store. If that raises InputError, `save` can still go elsewhere."""
        if not self._closed:
            self._mapper.commit(everything=True)
            self._mapper.archive.store.close()
            self._closed = True

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _active(self) -> Mapper | Localizer:
        return self._localizer or self._mapper

    @property
    def _received(self) -> ReceivedRecords:
        return self._localizer.received if self._localizer else self._mapper.archive.received

    @abstractmethod
    def _update_without_waiting(self) -> BackendUpdate:
        """An update that also attaches the observations that would wait for a later keyframe."""

    def _open(self, path: Path | None, writable: bool, strict: bool = False) -> Mapper:
        store = Store(path, writable, self._sync)
        try:
            mapper = Mapper(self.config, store, strict)
            mapper.known_landmarks.add(self._known_landmarks, self.config.backend.known_landmark_sigma)
            return mapper
        except BaseException:
            store.close()
            raise

    def _switch_to(self, mapper: Mapper) -> None:
        """Keeps the record of what was received, or senders would resend the old map's records into the new one."""
        old = self._mapper.archive.store
        new = mapper.archive.store
        try:
            self._mapper.commit(everything=True)
            if self._localizer:
                old.close()
            else:
                mapper.archive.mark_all_received(self._received)
                new.replace(old, self._path)
        except InputError:
            new.close()
            raise
        self._changes += self._mapper.estimator.revision + 1
        self._localizer = Localizer(mapper, self._received) if self._localizer else None
        self._mapper = mapper
        self._maps = Maps()
        mapper.try_commit()

    def _start_localizing(self) -> None:
        mapper = self._mapper
        self._update_without_waiting()
        mapper.commit(everything=True)
        self._localizer = Localizer(mapper, ReceivedRecords())
        for robot in mapper.timelines.robots:
            if keyframe := mapper.live_keyframe(robot):
                self._localizer.take_over(keyframe, checked_initial_pose(mapper.estimator.pose(keyframe.key), None))

    def _start_mapping(self, localizer: Localizer) -> None:
        if localizer.static:
            raise InputError("a grid or a cloud cannot be extended; load a map store before mapping")
        store = self._mapper.archive.store
        revision = self._mapper.estimator.revision
        if store.path != self._path:
            store.replace(store, self._path)
        elif not store.writable:  # Read it again: another process may have added to it.
            store.close()
            try:
                self._mapper = self._open(self._path, writable=True)
                self._maps = Maps()
            except InputError:
                store.reopen()
                raise
        self._mapper.archive.mark_all_received(localizer.received)
        self._mapper.live_robots.clear()
        self._initial_poses |= localizer.initial_poses()
        self._changes += revision + 1
        self._localizer = None
