"""The messages that a front-end has sent, kept so that it can resend those that a back-end lacks."""

import logging
import sqlite3
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_APPLICATION_ID = 0x4C53514F  # LSQO
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
CREATE TABLE IF NOT EXISTS messages (
    stream INTEGER, sender INTEGER, sequence INTEGER, data BLOB, UNIQUE (stream, sender, sequence)
);
"""

_Name = tuple[int, int, int]  # Stream, sender and sequence number.


class Span(NamedTuple):
    """The sequence numbers held of one sender's stream: from `first` up to, but not including, `end`."""

    stream: int
    sender: int
    first: int
    end: int


class ResendBuffer:
    """Messages, the oldest dropped beyond `limit` bytes. Any thread may use it.

    Acknowledged messages stay too, so that a back-end which restarts without its store can be refilled.
    """

    def __init__(self, limit: int, file: str = "") -> None:
        self._limit = limit
        self._lock = threading.RLock()
        self._messages = _File(file) if file else _Memory()
        self._acknowledged: dict[tuple[int, int], int] = {}
        spans, self.size = self._messages.contents() if isinstance(self._messages, _File) else ([], 0)
        self._spans = {span[:2]: span for span in spans}
        self._released: dict[tuple[int, int], int] = {}
        self.lost = 0

    def close(self) -> None:
        """Releases the file. The unacknowledged messages can still be found, by a back-end in this process."""
        with self._lock:
            kept = _Memory()
            for span in self.spans():
                first = max(span.first, self._acknowledged.get(span[:2], 0))
                self._spans[span[:2]] = span._replace(first=min(first, span.end))
                for sequence in range(first, span.end):
                    name = (span.stream, span.sender, sequence)
                    if (message := self._messages.get(name)) is not None:
                        kept.add(name, message, 0)
            self._messages.close()
            self._messages = kept

    def spans(self) -> list[Span]:
        with self._lock:
            return list(self._spans.values())

    @property
    def unacknowledged(self) -> int:
        """How many of the messages held no back-end is known to have."""
        return sum(max(span.end - max(span.first, self._acknowledged.get(span[:2], 0)), 0) for span in self.spans())

    def add(self, stream: int, sender: int, sequence: int, data: Any, size: int | None = None) -> None:
        """Keeps the next message of a stream: its bytes or, if there is no file, any object of `size` bytes."""
        size = len(data) if size is None else size
        try:
            with self._lock:
                self._messages.add((stream, sender, sequence), data, size)
                first = self._spans[stream, sender].first if (stream, sender) in self._spans else sequence
                self._spans[stream, sender] = Span(stream, sender, first, sequence + 1)
                self.size += size
                while self.size > self._limit:
                    self._drop_oldest()
        except sqlite3.Error as error:
            log.error("Cannot write the resend buffer (%s), so a lost message stays lost. Free some space.", error)

    def holds(self, stream: int, sender: int) -> bool:
        """Whether it has messages of that stream and sender."""
        return (stream, sender) in self._spans

    def acknowledge(self, stream: int, sender: int, complete_before: int) -> bool:
        """Notes a receipt, and says whether it was for this buffer."""
        if ours := self.holds(stream, sender):
            self._acknowledged[stream, sender] = complete_before
        return ours

    def release(self, stream: int, sender: int, stored_before: int) -> None:
        """Frees the memory of messages that will not be asked for again."""
        with self._lock:
            span = self._spans.get((stream, sender))
            if span and stored_before > span.first and isinstance(self._messages, _Memory):
                self.size -= sum(self._messages.remove((stream, sender, n)) for n in range(span.first, stored_before))
                self._spans[stream, sender] = span._replace(first=stored_before)
                self._released[stream, sender] = stored_before

    def released_before(self, stream: int, sender: int) -> int:
        return self._released.get((stream, sender), 0)

    def find(self, stream: int, sender: int, sequences: Iterable[int]) -> Iterator[Any]:
        """Those of the messages that are held."""
        span = self._spans.get((stream, sender))
        for sequence in sequences:
            if span and span.first <= sequence < span.end:
                with self._lock:
                    message = self._messages.get((stream, sender, sequence))
                if message is not None:
                    yield message

    def _drop_oldest(self) -> None:
        (stream, sender, sequence), size = self._messages.pop_oldest()
        self.size -= size
        span = self._spans[stream, sender]._replace(first=sequence + 1)
        self._spans[stream, sender] = span
        if span.first == span.end:
            del self._spans[stream, sender]
        if sequence >= self._acknowledged.get((stream, sender), 0):
            self.lost += 1
            log.error(
                "The resend buffer is full and its oldest message is unacknowledged: %d are now LOST to the map. "
                "Restore the link, raise ros.outbox_megabytes, or set ros.backend to '' for odometry alone.",
                self.lost,
            )


class _Memory:
    def __init__(self) -> None:
        self._messages: OrderedDict[_Name, tuple[Any, int]] = OrderedDict()

    def add(self, name: _Name, message: Any, size: int) -> None:
        self._messages[name] = (message, size)

    def get(self, name: _Name) -> Any:
        return self._messages[name][0] if name in self._messages else None

    def remove(self, name: _Name) -> int:
        return self._messages.pop(name, (None, 0))[1]

    def pop_oldest(self) -> tuple[_Name, int]:
        name, (_, size) = self._messages.popitem(last=False)
        return name, size

    def close(self) -> None:
        self._messages.clear()


class _File:
    def __init__(self, file: str) -> None:
        self._database = _open(Path(file).expanduser())

    def contents(self) -> tuple[list[Span], int]:
        """What an earlier process left, and its size in bytes."""
        query = "SELECT stream, sender, min(sequence), max(sequence) + 1 FROM messages GROUP BY stream, sender"
        spans = [Span(*row) for row in self._database.execute(query)]
        return spans, int(self._database.execute("SELECT total(length(data)) FROM messages").fetchone()[0])

    def add(self, name: _Name, message: bytes, size: int) -> None:
        self._database.execute("INSERT INTO messages VALUES (?, ?, ?, ?)", (*name, message))

    def get(self, name: _Name) -> bytes | None:
        query = "SELECT data FROM messages WHERE stream = ? AND sender = ? AND sequence = ?"
        rows = self._database.execute(query, name).fetchall()
        return rows[0][0] if rows else None

    def pop_oldest(self) -> tuple[_Name, int]:
        query = "SELECT rowid, stream, sender, sequence, length(data) FROM messages ORDER BY rowid LIMIT 1"
        row, stream, sender, sequence, size = self._database.execute(query).fetchone()
        self._database.execute("DELETE FROM messages WHERE rowid = ?", (row,))
        return (stream, sender, sequence), size

    def close(self) -> None:
        self._database.close()


def _open(path: Path) -> sqlite3.Connection:
    try:
        database = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=0.0)
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        used = database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        if used and database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is not a resend buffer")
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;" + _SCHEMA)
    except sqlite3.Error as error:
        raise InputError(
            f"Cannot use {path} as ros.outbox_file: {error}. Give this front-end a file of its own."
        ) from None
    return database
