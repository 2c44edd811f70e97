"""MCAP files, with ROS 2 or ROS 1 messages."""

import io
from collections.abc import Collection, Iterator
from typing import BinaryIO

import lz4.frame
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import EndOfFile
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.records import Channel, Chunk, Message, Schema
from mcap.stream_reader import StreamReader, breakup_chunk

from lsq_ros.io import limits
from lsq_ros.io.bags.storage import Record, Storage, Topic

_RECORD_HEADER_BYTES = 9


class McapFile(Storage):
    """Read by the `mcap` library."""

    def _reader(self, file: BinaryIO) -> SeekingReader:
        return SeekingReader(file, validate_crcs=True, record_size_limit=limits.MAX_RECORD_BYTES)

    def _topic(self, channel: Channel, schemas: dict[int, Schema]) -> Topic:
        schema = schemas.get(channel.schema_id)
        kind, definition = (schema.name, schema.data.decode(errors="replace")) if schema else ("unknown/unknown", "")
        return self._add(Topic(channel.topic, kind, channel.message_encoding, definition=definition))

    def _read_index(self) -> None:
        with open(self.path, "rb") as file:
            summary = self._reader(file).get_summary()
        if summary is None or summary.statistics is None or not summary.channels:
            raise LookupError("no summary")
        for chunk in summary.chunk_indexes:
            limits.check_limit(chunk.uncompressed_size, limits.MAX_RECORD_BYTES, "bytes in one chunk", self.path)
        self._chunked = bool(summary.chunk_indexes)
        self._channels = summary.channels
        self._by_channel = {key: self._topic(channel, summary.schemas) for key, channel in summary.channels.items()}
        for key, count in summary.statistics.channel_message_counts.items():
            self._by_channel[key].count += count
        self.start = summary.statistics.message_start_time
        self.end = summary.statistics.message_end_time

    def _read_by_index(self, names: Collection[str]) -> Iterator[Record]:
        if not self._chunked:  # The library would load all of such a file to sort it.
            yield from self._read_in_sequence()
            return
        topics = {key: topic for key, topic in self._by_channel.items() if topic.name in names}
        with open(self.path, "rb") as file:
            for _, channel, message in self._reader(file).iter_messages([self._channels[key].topic for key in topics]):
                if channel.id in topics:
                    yield Record(topics[channel.id], message.log_time, message.data)

    def _read_in_sequence(self) -> Iterator[Record]:
        schemas: dict[int, Schema] = {}
        topics: dict[int, Topic] = {}
        for record in self._file_records():
            if isinstance(record, Schema):
                schemas[record.id] = record
            elif isinstance(record, Channel):
                topics[record.id] = self._topic(record, schemas)
            elif isinstance(record, Message):
                yield Record(topics[record.channel_id], record.log_time, record.data)

    def _file_records(self) -> Iterator[object]:
        with open(self.path, "rb") as file:
            next_record = 0
            try:
                for record in StreamReader(file, emit_chunks=True, record_size_limit=limits.MAX_RECORD_BYTES).records:
                    next_record = file.tell()
                    if isinstance(record, Chunk):
                        yield from breakup_chunk(_bounded(record), validate_crc=True)
                    else:
                        yield record
            except EndOfFile:
                file.seek(next_record)
                if file.read(_RECORD_HEADER_BYTES)[:1] != bytes([Opcode.CHUNK]):
                    raise
                start = io.BytesIO(_start_of(_bounded(Chunk.read(ReadDataStream(file)))))
                yield from StreamReader(start, skip_magic=True, emit_chunks=True).records


def _bounded(chunk: Chunk) -> Chunk:
    limits.check_limit(chunk.uncompressed_size, limits.MAX_RECORD_BYTES, "bytes", "A chunk")
    return chunk


def _start_of(chunk: Chunk) -> bytes:
    """As much of a chunk that was cut short as can be decompressed."""
    if chunk.compression == "lz4":
        return bytes(lz4.frame.LZ4FrameDecompressor().decompress(chunk.data, chunk.uncompressed_size))
    if chunk.compression == "zstd":
        return zstandard.ZstdDecompressor().stream_reader(chunk.data).read(chunk.uncompressed_size)
    return chunk.data
