"""ROS 1 .bag files, format 2.0."""

import bz2
import io
import struct
import weakref
from collections.abc import Collection, Iterator
from typing import BinaryIO, cast

import lz4.frame
from rosbags.rosbag1 import Reader

from lsq_ros.io import limits
from lsq_ros.io.bags.storage import Record, Storage, Topic, read_bounded
from lsq_ros.support.errors import InputError

_VERSION = b"#ROSBAG V2.0\n"
_MESSAGE = b"\x02"
_CHUNK = b"\x05"
_CONNECTION = b"\x07"


class Ros1File(Storage):
    """Indexed files are left to `rosbags`, which refuses the others."""

    def _read_index(self) -> None:
        with open(self.path, "rb") as file:
            version = file.readline(32)
            header = file.read(4096)
        if version != _VERSION and version.endswith(b"\n"):
            raise InputError(
                f"{self.path} is in the obsolete bag format {version.decode(errors='replace').split()[-1]}. "
                "Convert it to 2.0 with `rosbag fix OLD.bag NEW.bag` on ROS 1."
            )
        if b"encryptor=rosbag/Aes" in header:
            raise InputError(f"{self.path} is encrypted. Decrypt it with `rosbag decrypt` on ROS 1.")
        self._reader = reader = Reader(self.path)  # It stays open, as reading the index of a long bag takes seconds.
        reader.open()
        weakref.finalize(self, reader.close)
        self._by_connection = {}
        for connection in reader.connections:
            topic = self._add(Topic(connection.topic, connection.msgtype, "ros1", definition=connection.msgdef.data))
            topic.count += connection.msgcount
            self._by_connection[connection.id] = topic
        if reader.connections:
            self.start = reader.start_time
            self.end = reader.end_time

    def _read_by_index(self, names: Collection[str]) -> Iterator[Record]:
        topics = self._by_connection
        if wanted := [connection for connection in self._reader.connections if topics[connection.id].name in names]:
            for connection, time, raw in self._reader.messages(wanted):
                yield Record(topics[connection.id], time, raw)

    def _read_in_sequence(self) -> Iterator[Record]:
        topics: dict[bytes, Topic] = {}
        with open(self.path, "rb") as file:
            file.seek(len(_VERSION))
            for header, body in _records(file):
                if header["op"] == _CONNECTION:
                    about = _header(body)
                    name = header["topic"]
                    kind = about["type"]
                    definition = about["message_definition"]
                    topics[header["conn"]] = self._add(
                        Topic(name.decode(), kind.decode(), "ros1", 0, definition.decode())
                    )
                elif header["op"] == _MESSAGE:
                    seconds, nanoseconds = struct.unpack("<II", header["time"])
                    yield Record(topics[header["conn"]], seconds * 10**9 + nanoseconds, body)


def _records(stream: BinaryIO, outermost: bool = True) -> Iterator[tuple[dict[str, bytes], bytes]]:
    """The header and body of each record, those inside chunks included."""
    while prefix := stream.read(4):
        header = _header(_sized(stream, prefix))
        if header["op"] != _CHUNK:
            yield header, _sized(stream, stream.read(4))
        elif outermost and header["compression"] == b"none":
            stream.read(4)  # Its records follow, even in the last chunk of a recorder that died before sizing it.
        elif outermost:
            decompress = {b"bz2": bz2.open, b"lz4": lz4.frame.open}[header["compression"]]
            with decompress(io.BytesIO(_sized(stream, stream.read(4)))) as chunk:
                yield from _records(io.BytesIO(read_bounded(cast(BinaryIO, chunk))), outermost=False)


def _sized(stream: BinaryIO, prefix: bytes) -> bytes:
    (size,) = struct.unpack("<I", prefix)
    limits.check_limit(size, limits.MAX_RECORD_BYTES, "bytes", "A record")
    data = stream.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _header(data: bytes) -> dict[str, bytes]:
    stream = io.BytesIO(data)
    fields = {}
    while prefix := stream.read(4):
        name, value = _sized(stream, prefix).split(b"=", 1)
        fields[name.decode()] = value
    return fields
