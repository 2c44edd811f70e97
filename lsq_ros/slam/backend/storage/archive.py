"""Records as the rows of a map store, with the clouds behind a bounded cache."""

import logging
import math
import zlib
from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from lsq_ros.slam.appearance import field_name, packed, unpacked
from lsq_ros.slam.backend.checks import (
    checked_constraint,
    checked_integer,
    checked_keyframe,
    checked_observation,
    checked_transform,
)
from lsq_ros.slam.backend.storage.sequences import ReceivedRecords
from lsq_ros.slam.backend.storage.store import Store
from lsq_ros.slam.backend.storage.store_format import CLOUD_ENCODING, OPTIONAL_TABLES
from lsq_ros.slam.records import NO_POINTS, AttachedObservation, Constraint, Keyframe, Observation
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

logger = logging.getLogger(__name__)

_KEYFRAME = "key, stamp, sensor, T_odom_base, T_base_sensor, robot, placed"
_CONSTRAINT = "sender, sequence, kind, stamp, source, target, T_source_target, information, enabled"
_OBSERVATION = (
    "sender, sequence, kind, stamp, landmark_id, measurement, information, T_base_sensor, robot, "
    "keyframe, T_keyframe_base, landmark"
)
# The tables with rows that belong to one keyframe, and the column that names it.
_KEYFRAME_COLUMNS = {
    "keyframes": "key",
    "clouds": "key",
    "appearances": "key",
    "estimates": "key",
    "observations": "keyframe",
    "gnss_fixes": "keyframe",
}
# Python's overhead for a cached array, so that empty clouds count towards the limit too.
_CACHE_ENTRY_BYTES = 300


class Archive:
    """Reads and writes records. Writes take effect together at `commit`, each with the mark that it was received."""

    def __init__(self, store: Store, cache_bytes: int) -> None:
        self.store = store
        self.cache_bytes = cache_bytes
        rows = store.read("SELECT stream, sender, start, stop FROM received")
        self.durable = ReceivedRecords(
            (stream, _unsigned(sender), int(start), int(stop)) for stream, sender, start, stop in rows
        )
        self.received = ReceivedRecords(self.durable.spans())
        self._unwritten_received = ReceivedRecords()
        self._uncommitted_received = ReceivedRecords()
        self._unwritten_clouds: dict[int, Floats] = {}
        self._cache: OrderedDict[int, Floats] = OrderedDict()
        self._cached_bytes = 0
        self._tables = {name for (name,) in store.read("SELECT name FROM sqlite_master WHERE type = 'table'")}
        self._unwritten_appearances: dict[int, Floats] = {}
        # "rgb" or "intensity", whichever the map's first keyframe with either has; or "".
        self.appearance_field = self.meta().get("appearance", "") if "appearances" in self._tables else ""
        self._has_stored_appearances = "appearances" in self._tables

    def mark_received(self, stream: str, sender: int, start: int, stop: int) -> None:
        """Counts sequence numbers as received."""
        for records in (self.received, self._unwritten_received, self._uncommitted_received):
            records.add(stream, sender, start, stop)

    def mark_all_received(self, records: ReceivedRecords) -> None:
        for span in records.spans():
            self.mark_received(*span)

    def write_received(self) -> None:
        """An unbroken run rewrites one row, however long it grows."""
        for stream, sender, first, _ in self._unwritten_received.spans():
            start, stop = self.received.of(stream, sender).around(first) or (first, first)
            inside = "DELETE FROM received WHERE stream = ? AND sender = ? AND start >= ? AND start < ?"
            self.store.write(inside, stream, _signed(sender), start, stop)
            self.insert("received", "stream, sender, start, stop", stream, _signed(sender), start, stop)
        self._unwritten_received = ReceivedRecords()

    def commit(self) -> None:
        self.write_received()
        self.store.commit()
        for span in self._uncommitted_received.spans():
            self.durable.add(*span)
        self._uncommitted_received = ReceivedRecords()
        for key, points in self._unwritten_clouds.items():
            self._cache_points(key, points)
        self._unwritten_clouds.clear()
        self._has_stored_appearances = "appearances" in self._tables
        self._unwritten_appearances.clear()

    def put_meta(self, name: str, value: str) -> None:
        self.insert("meta", "name, value", name, value)

    def meta(self) -> dict[str, str]:
        return dict(self.store.read("SELECT name, value FROM meta"))

    def put_keyframe(self, k: Keyframe, placed: bool) -> None:
        transforms = to_blob(k.T_odom_base), to_blob(k.T_base_sensor)
        self.insert("keyframes", _KEYFRAME, k.key, k.stamp, k.sensor, *transforms, k.robot, placed)
        data = k.points.astype("<f4").tobytes()
        self.insert("clouds", "key, encoding, crc32, points", k.key, CLOUD_ENCODING, zlib.crc32(data), data)
        self._unwritten_clouds[k.key] = k.points
        if k.appearance is not None:
            field = field_name(k.appearance)
            data = packed(k.appearance).tobytes()
            self.insert("appearances", "key, field, crc32, data", k.key, field, zlib.crc32(data), data)
            self._unwritten_appearances[k.key] = k.appearance
            if not self.appearance_field:
                self.appearance_field = field
                self.put_meta("appearance", field)

    def appearance(self, key: int) -> Floats | None:
        """The colours or intensities of a keyframe's points. Those that are damaged on disk are reported."""
        if key in self._unwritten_appearances or not self._has_stored_appearances:
            return self._unwritten_appearances.get(key)
        for field, crc, data in self.store.read("SELECT field, crc32, data FROM appearances WHERE key = ?", key):
            if isinstance(data, bytes) and not len(data) % 4 and zlib.crc32(data) == crc:
                return unpacked(field, np.frombuffer(data, "<f4"))
            logger.error("the colours or intensities of keyframe %d fail their checksum", key)
        return None

    def drop_keyframes(self, keys: Collection[int]) -> None:
        """Deletes keyframes with their clouds, observations and fixes."""
        listed = ", ".join(map(str, keys))
        for table, column in _KEYFRAME_COLUMNS.items():
            if self.has_table(table):
                self.store.write(f"DELETE FROM {table} WHERE {column} IN ({listed})")
        for key in keys:
            self._unwritten_clouds.pop(key, None)
            if key in self._cache:
                self._cached_bytes -= self._cache.pop(key).nbytes + _CACHE_ENTRY_BYTES

    def has_table(self, table: str) -> bool:
        return table in self._tables

    def keyframes(self) -> Iterator[tuple[Keyframe, bool]]:
        """Each keyframe without its points, and whether its place in the map was known."""
        for key, stamp, sensor, odom, mount, robot, placed in self.rows("keyframes", _KEYFRAME):
            keyframe = Keyframe(key, stamp, sensor, to_matrix(odom), to_matrix(mount), NO_POINTS, robot)
            yield checked_keyframe(keyframe, 0), bool(placed)

    def points(self, key: int) -> Floats:
        """A keyframe's cloud. One that is damaged on disk is reported and taken as empty."""
        if key in self._unwritten_clouds:
            return self._unwritten_clouds[key]
        if key in self._cache:
            self._cache.move_to_end(key)
            return self._cache[key]
        try:
            points = self.checked_points(key)
        except InputError as error:
            logger.error("%s", error)
            points = NO_POINTS
        self._cache_points(key, points)
        return points

    def checked_points(self, key: int) -> Floats:
        """A keyframe's cloud, checked as it comes from the disk."""
        for encoding, crc, data in self.store.read("SELECT encoding, crc32, points FROM clouds WHERE key = ?", key):
            if (
                encoding == CLOUD_ENCODING
                and isinstance(data, bytes)
                and not len(data) % 12
                and zlib.crc32(data) == crc
            ):
                points = np.frombuffer(data, "<f4").reshape(-1, 3).astype(np.float32)
                if np.isfinite(points).all():
                    return points
        raise InputError(f"the cloud of keyframe {key} is missing or fails its checksum")

    def put_estimates(self, keys: Iterable[int], poses: Floats) -> None:
        for key, pose in zip(keys, poses, strict=True):
            self.insert("estimates", "key, T_map_key", _signed(key), to_blob(pose))

    def estimates(self) -> dict[int, Floats]:
        rows = self.store.read("SELECT key, T_map_key FROM estimates")
        return {_unsigned(key): checked_transform(to_matrix(pose), f"the estimate of {key}") for key, pose in rows}

    def put_constraint(self, c: Constraint) -> None:
        row = _signed(c.sender), c.sequence, c.kind, c.stamp, c.source, c.target
        self.insert(_table_of(c), _CONSTRAINT, *row, to_blob(c.T_source_target), to_blob(c.information), True)

    def drop_constraint(self, c: Constraint) -> None:
        self.store.write(f"DELETE FROM {_table_of(c)} WHERE sender = ? AND sequence = ?", _signed(c.sender), c.sequence)

    def put_enabled(self, c: Constraint, enabled: bool) -> None:
        statement = f"UPDATE {_table_of(c)} SET enabled = ? WHERE sender = ? AND sequence = ?"
        self.store.write(statement, enabled, _signed(c.sender), c.sequence)

    def constraints(self) -> Iterator[tuple[Constraint, bool]]:
        """Each constraint, and whether it is enabled."""
        rows = self.rows("constraints", _CONSTRAINT) + self.rows("gravity_constraints", _CONSTRAINT)
        for sender, sequence, kind, stamp, a, b, pose, information, enabled in rows:
            constraint = Constraint(
                _unsigned(sender), sequence, kind, stamp, a, b, to_matrix(pose), to_matrix(information)
            )
            yield checked_constraint(constraint), bool(enabled)

    def put_observation(self, record: Observation | AttachedObservation) -> None:
        """An observation is written when it arrives, and again once it is attached to a keyframe and a landmark."""
        o = record.observation if isinstance(record, AttachedObservation) else record
        place: tuple[object, ...] = (None, None, None)
        if isinstance(record, AttachedObservation) and record.landmark is not None:
            place = record.keyframe, to_blob(record.T_keyframe_base), _signed(record.landmark)
        arrays = to_blob(o.measurement), to_blob(o.information), to_blob(o.T_base_sensor)
        row = _signed(o.sender), o.sequence, o.kind, o.stamp, o.landmark_id, *arrays, o.robot
        self.insert("observations", _OBSERVATION, *row, *place)

    def drop_observation(self, o: Observation) -> None:
        self.store.write("DELETE FROM observations WHERE sender = ? AND sequence = ?", _signed(o.sender), o.sequence)

    def observations(self) -> Iterator[Observation | AttachedObservation]:
        for row in self.rows("observations", _OBSERVATION):
            sender, sequence, kind, stamp, name, blob, information, mount, robot, keyframe, offset, landmark = row
            measurement = to_matrix(blob) if kind == "pose" else np.frombuffer(blob, "<f8")
            arrays = measurement, to_matrix(information), to_matrix(mount)
            o = checked_observation(Observation(_unsigned(sender), sequence, kind, stamp, name, *arrays, robot))
            if keyframe is None:
                yield o
            else:
                landmark = _unsigned(checked_integer(landmark, -(1 << 63), 0, "a landmark's key"))
                yield AttachedObservation(
                    o, keyframe, checked_transform(to_matrix(offset), "T_keyframe_base"), landmark
                )

    def insert(self, table: str, columns: str, *row: object) -> None:
        if table in OPTIONAL_TABLES and table not in self._tables:
            self._tables.add(table)
            self.store.write(f"CREATE TABLE {table} ({OPTIONAL_TABLES[table]})")
        self.store.write(f"INSERT OR REPLACE INTO {table} ({columns}) VALUES ({', '.join('?' * len(row))})", *row)

    def rows(self, table: str, columns: str) -> list[tuple]:
        if table in OPTIONAL_TABLES and table not in self._tables:
            return []
        return self.store.read(f"SELECT {columns} FROM {table} ORDER BY ordinal")

    def _cache_points(self, key: int, points: Floats) -> None:
        self._cache[key] = points
        self._cached_bytes += points.nbytes + _CACHE_ENTRY_BYTES
        while self._cache and self._cached_bytes > self.cache_bytes:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes + _CACHE_ENTRY_BYTES


def _table_of(constraint: Constraint) -> str:
    """Gravity is kept apart, so that releases that do not know it still open the store."""
    return "gravity_constraints" if constraint.kind == "gravity" else "constraints"


def _signed(value: int) -> int:
    """SQLite's integers are signed: 64 unsigned bits are stored as their two's complement."""
    return value - (1 << 64) if value >> 63 else value


def _unsigned(value: int) -> int:
    return value & ((1 << 64) - 1)


def to_blob(array: Floats) -> bytes:
    return array.astype("<f8").tobytes()


def to_matrix(blob: bytes) -> Floats:
    numbers = np.frombuffer(blob, "<f8")
    return numbers.reshape(math.isqrt(len(numbers)), -1)
