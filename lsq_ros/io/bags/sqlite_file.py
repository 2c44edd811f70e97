"""ROS 2 .db3 files. `rosbags` reads none that is cut short, and none with ? or # in its path."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

from lsq_ros.io.bags.sqlite_pages import salvage_messages
from lsq_ros.io.bags.storage import Record, Storage, Topic
from lsq_ros.support.errors import InputError


class SqliteFile(Storage):
    """Opened read-only, so that nothing appears beside the user's file."""

    def _connect(self, tolerant: bool = False) -> closing[sqlite3.Connection]:
        # A recorder that died may have left its last messages in the write-ahead log, which "immutable" ignores.
        log = Path(f"{self.path}-wal")
        mode = "mode=ro" if not tolerant and log.is_file() and log.stat().st_size else "immutable=1"
        database = sqlite3.connect(f"{self.path.resolve().as_uri()}?{mode}", uri=True, check_same_thread=False)
        if tolerant:
            database.execute("PRAGMA writable_schema = ON")  # Accepts a file shorter than its header says.
        return closing(database)

    def _topics(self, database: sqlite3.Connection) -> dict[int, Topic]:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        if not {"topics", "messages"} <= tables:
            raise InputError(f"{self.path} is an SQLite database, but not a bag. Is it the right file?")
        definitions = {}
        with suppress(sqlite3.Error):  # Bags have had definitions since Iron.
            if "message_definitions" in tables:
                definitions = dict(
                    database.execute("SELECT topic_type, encoded_message_definition FROM message_definitions")
                )
        rows = database.execute("SELECT id, name, type, serialization_format FROM topics")
        return {
            int(key): self._add(Topic(name, kind, str(encoding), definition=str(definitions.get(kind, ""))))
            for key, name, kind, encoding in rows
        }

    def _read_index(self) -> None:
        with self._connect() as database:
            topics = self._topics(database)
            query = "SELECT topic_id, count(*), min(timestamp), max(timestamp) FROM messages GROUP BY topic_id"
            rows = database.execute(query).fetchall()
        for key, count, _, _ in rows:
            topics[key].count += count
        if rows:
            self.start = min(int(row[2]) for row in rows)
            self.end = max(int(row[3]) for row in rows)

    def _read_by_index(self, names: Collection[str]) -> Iterator[Record]:
        with self._connect() as database:
            topics = {key: topic for key, topic in self._topics(database).items() if topic.name in names}
            # Only ids are sorted: without an index on time, sorting whole rows would copy the bag.
            query = f"SELECT id, topic_id, timestamp FROM messages WHERE topic_id IN ({','.join(map(str, topics))})"
            for row, key, time in database.execute(f"{query} ORDER BY timestamp, id"):
                (raw,) = database.execute("SELECT CAST(data AS BLOB) FROM messages WHERE id = ?", (row,)).fetchone()
                yield Record(topics[key], int(time), raw or b"")

    def _read_in_sequence(self) -> Iterator[Record]:
        with self._connect(tolerant=True) as database:
            topics = self._topics(database)
        for key, time, raw in salvage_messages(self.path):
            if key in topics:
                yield Record(topics[key], time, raw)
