"""A recording in one file or several."""

import heapq
import logging
import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, cast

from lsq_ros.io.bags import serialization
from lsq_ros.io.bags.storage import Record, Storage, Topic, topic_name
from lsq_ros.io.text import existing_path, in_natural_order
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

# Each format's first bytes, and its reader, which is imported only when such a file is opened.
_FORMATS = {
    b"#ROS": "lsq_ros.io.bags.ros1_file:Ros1File",
    b"SQLite format 3": "lsq_ros.io.bags.sqlite_file:SqliteFile",
    b"\x89MCAP": "lsq_ros.io.bags.mcap_file:McapFile",
}
_ENDINGS = (".bag", ".bag.active", ".db3", ".mcap", ".db3.zstd", ".mcap.zstd")


def is_bag(path: Path) -> bool:
    """Whether a file, by its name or its first bytes, or a folder, by its files, is meant as a bag."""
    if path.is_dir():
        return bool(_files_in(path)) or (path / "metadata.yaml").exists()
    return path.name == "metadata.yaml" or path.name.lower().endswith(_ENDINGS) or _head(path).startswith((*_FORMATS,))


def open_bag(path: str | Path) -> "Bag":
    """Opens a bag's folder, or one file of any format. metadata.yaml is not needed, as a crash leaves none."""
    found = existing_path(path)
    if found.name == "metadata.yaml":
        found = found.parent
    files = _files_in(found) if found.is_dir() else [found]
    if not files:
        raise InputError(f"{found} has no .mcap, .db3 or .bag file. Copy the whole folder of the bag.")
    if len({file.name.lower().removesuffix(".zstd").removesuffix(".active").rpartition(".")[2] for file in files}) > 1:
        raise InputError(f"{found} holds several recordings. Name one: {', '.join(file.name for file in files[:10])}.")
    if len(files) > 1:
        _log.info("Reading the %d files from %s to %s as one recording.", len(files), files[0].name, files[-1].name)
    return Bag(found, files)


class Bag:
    """`topics` by name, the nanoseconds of recording from `start` to `end`, and the messages."""

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path = path
        self._files: list[Storage] = []
        refusals = []
        for file in files:
            try:
                self._files.append(self._open(file))
            except InputError as error:
                refusals.append(error)
        if not self._files:
            raise refusals[0]
        for refusal in refusals:
            _log.warning("Left out: %s", refusal)
        self.topics: dict[str, Topic] = {}
        for topic in (topic for file in self._files for topic in file.topics.values()):
            self.topics.setdefault(topic.name, replace(topic, count=0)).count += topic.count
        filled = [file for file in self._files if any(topic.count for topic in file.topics.values())]
        self.start = min((f.start for f in filled), default=0)
        self.end = max((f.end for f in filled), default=0)

    def messages(self, names: Collection[str]) -> Iterator[Record]:
        """Streams (topic, time, raw) for some topics, in the order of recording."""
        wanted = {name for name in map(topic_name, names) if name in self.topics and self.topics[name].count}
        files = sorted((file for file in self._files if wanted & file.topics.keys()), key=lambda file: file.start)
        streams = [file.records(wanted) for file in files]
        if all(before.end <= after.start + 1 for before, after in zip(files, files[1:], strict=False)):
            return chain(*streams)  # One file of a split recording is open at a time.
        return heapq.merge(*streams, key=lambda record: record.time)

    def decode(self, topic: Topic, raw: bytes) -> Any:
        """The message, with the attributes of its ROS class; InputError if it is damaged."""
        return serialization.deserialize(topic, raw)

    def to_cdr(self, topic: Topic, raw: bytes) -> bytes:
        """The message as ROS 2 serialises it."""
        return serialization.to_cdr(topic, raw)

    def decoded(self, names: Collection[str], limit: int | None = None) -> Iterator[tuple[Record, Any]]:
        """Streams the first `limit` messages on some topics with their records, passing over damaged ones."""
        for count, record in enumerate(self.messages(names)):
            if count == limit:
                return
            try:
                message = self.decode(record.topic, record.raw)
            except InputError:
                continue
            yield record, message

    def listing(self) -> str:
        """The topics, a line for each, for a message to the user."""
        lines = [f"  {topic.name}  {topic.type}  ({topic.count} messages)" for topic in self.topics.values()]
        return "\n".join(sorted(lines)) or "  (none)"

    def _open(self, file: Path) -> Storage:
        if _head(file).startswith(serialization.ZSTD_MAGIC):
            file = self._unpack(file)
        head = _head(file)
        for magic, storage in _FORMATS.items():
            if head.startswith(magic):
                return cast(Storage, resolve_name(storage)(file))
        if head.startswith(b"version https://git-lfs"):
            raise InputError(f"{file} is a Git LFS pointer, not the bag itself. Run `git lfs pull`.")
        raise InputError(
            f"{file} is {'not a ROS 1, SQLite or MCAP bag' if head else 'empty'}. Copy or record it again."
        )

    def _unpack(self, file: Path) -> Path:
        """Neither format can be read from a stream, so a file compressed as a whole goes to a temporary folder."""
        import zstandard

        folder = tempfile.mkdtemp(prefix="lsq-bag-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        unpacked = Path(folder) / file.stem
        try:
            with open(file, "rb") as packed, open(unpacked, "wb") as output:
                zstandard.ZstdDecompressor().copy_stream(packed, output)
        except zstandard.ZstdError:
            _log.warning("%s is damaged; using what can be unpacked of it.", file)
        except OSError as error:
            raise InputError(
                f"Cannot unpack {file} into {folder}: {error.strerror}. Set TMPDIR to a larger disk."
            ) from error
        return unpacked


def _files_in(folder: Path) -> list[Path]:
    files = [path for path in folder.iterdir() if path.name.lower().endswith(_ENDINGS) and path.is_file()]
    # `ros2 bag play` leaves the unpacked copy of a compressed file beside it.
    files = [path for path in files if not path.name.startswith(".") and path.with_suffix("") not in files]
    return in_natural_order(files)


def _head(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(32)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
