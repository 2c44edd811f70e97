"""The messages that a front-end has sent, kept so that it can resend those that a back-end lacks."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_APPLICATION_ID = 0x4C53514F  # LSQO
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
CREATE TABLE IF NOT EXISTS messages (
    stream INTEGER, sender INTEGER, sequence INTEGER, data BLOB, UNIQUE (stream, sender, sequence)
);
"""


class Span(NamedTuple):
    """The sequence numbers held of one sender's stream: from `first` up to, but not including, `end`."""

    stream: int
    sender: int
    first: int
    end: int


class ResendBuffer:
    """Serialised messages, the oldest dropped beyond `limit` bytes. For one thread at a time.

    Acknowledged messages stay too, so that a back-end which restarts without its store can be refilled.
    """

    def __init__(self, limit: int, file: str = "") -> None:
        self._limit = limit
        self._database = _open(file)
        self._acknowledged: dict[tuple[int, int], int] = {}
        query = "SELECT stream, sender, min(sequence), max(sequence) + 1 FROM messages GROUP BY stream, sender"
        self._spans = {row[:2]: Span(*row) for row in self._database.execute(query)}
        self.size = int(self._database.execute("SELECT total(length(data)) FROM messages").fetchone()[0])
        self.lost = 0

    def close(self) -> None:
        self._database.close()

    def spans(self) -> list[Span]:
        return list(self._spans.values())

    @property
    def unacknowledged(self) -> int:
        """How many of the messages held no back-end is known to have."""
        return sum(max(span.end - max(span.first, self._acknowledged.get(span[:2], 0)), 0) for span in self.spans())

    def add(self, stream: int, sender: int, sequence: int, data: bytes) -> None:
        """Keeps the next message of a stream."""
        try:
            self._database.execute("INSERT INTO messages VALUES (?, ?, ?, ?)", (stream, sender, sequence, data))
            first = self._spans[stream, sender].first if (stream, sender) in self._spans else sequence
            self._spans[stream, sender] = Span(stream, sender, first, sequence + 1)
            self.size += len(data)
            while self.size > self._limit:
                self._drop_oldest()
        except sqlite3.Error as error:
            log.error("Cannot write the resend buffer (%s), so a lost message stays lost. Free some space.", error)

    def acknowledge(self, stream: int, sender: int, complete_before: int) -> bool:
        """Notes a receipt, and says whether it was for this buffer."""
        if ours := (stream, sender) in self._spans:
            self._acknowledged[stream, sender] = complete_before
        return ours

    def find(self, stream: int, sender: int, sequences: Iterable[int]) -> Iterator[bytes]:
        """Those of the messages that are held."""
        span = self._spans.get((stream, sender))
        query = "SELECT data FROM messages WHERE stream = ? AND sender = ? AND sequence = ?"
        for sequence in sequences:
            if span and span.first <= sequence < span.end:
                yield from (data for (data,) in self._database.execute(query, (stream, sender, sequence)).fetchall())

    def _drop_oldest(self) -> None:
        query = "SELECT rowid, stream, sender, sequence, length(data) FROM messages ORDER BY rowid LIMIT 1"
        row, stream, sender, sequence, size = self._database.execute(query).fetchone()
        self._database.execute("DELETE FROM messages WHERE rowid = ?", (row,))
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


def _open(file: str) -> sqlite3.Connection:
    path = Path(file).expanduser() if file else ":memory:"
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
