"""A map store's file: buffered, all-or-nothing writes, and copies that replace their target only when complete."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from threading import RLock
from typing import Any

from lsq_ros.slam.backend.storage.store_format import SCHEMA, connect, explained, open_checked
from lsq_ros.support.errors import InputError

_TEMPORARY = ""
# A saved copy is rewritten without its free pages, which pruning leaves, if they are more than this share of it.
_MAX_FREE_SHARE = 0.05


def resolved(path: Path | str) -> Path:
    """The absolute path, with `~` and links followed."""
    try:
        return Path(os.path.expanduser(path)).resolve()
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{str(path)!r} is not a usable path; check it for looping links and odd characters"
        ) from error


class Store:
    """Opens a store; a writable one is created if it is absent. With no path it is a temporary file.

    Writes wait in memory until `commit` succeeds, so a full disk loses nothing once there is room again.
    """

    def __init__(self, path: Path | None, writable: bool = True, sync: bool = True) -> None:
        self.path = path
        self.writable = writable or path is None
        self.unwritten_bytes = 0
        self._sync = sync
        self._lock = RLock()  # Another thread may `read`.
        self._unwritten: list[tuple[str, tuple[Any, ...]]] = []
        with explained("open", path):
            if path is None:
                self._connection = connect(_TEMPORARY)
                self._connection.executescript(SCHEMA)
                return
            if writable and (not path.exists() or (path.is_file() and not path.stat().st_size)):
                with closing(Store(None)) as empty:
                    empty.save(path)
            self._connection = open_checked(path, writable, sync)

    def read(self, query: str, *parameters: Any) -> list[Any]:
        """The committed rows that a query selects."""
        with self._lock, explained("read", self.path):
            return self._connection.execute(query, parameters).fetchall()

    def write(self, statement: str, *parameters: Any) -> None:
        self._unwritten.append((statement, parameters))
        self.unwritten_bytes += 200 + sum(len(value) for value in parameters if isinstance(value, bytes))

    def commit(self) -> None:
        if self._unwritten:
            with self._lock, explained("write", self.path):
                if self.path is not None:  # Not before now, so that a file that is refused stays as it was.
                    self._connection.execute("PRAGMA journal_mode = WAL")
                self._apply(self._connection)
            self._unwritten.clear()
            self.unwritten_bytes = 0

    def save(self, path: Path) -> None:
        """Writes a complete copy, with the writes that this store's own disk had no room for."""
        if path == self.path:
            if self.writable:
                self.commit()
                with self._lock, explained("write", path):
                    self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            return
        with explained("write", path), self._copy_beside(path) as copy:
            _fold_log(path)
            _rename(copy, path)

    def replace(self, old: "Store", path: Path | None) -> None:
        """Carries on as a writable copy at `path`, and closes `old`. A store that was there is kept as its previous."""
        with self._lock, explained("write", path):
            if path is None:
                connection = connect(_TEMPORARY)
                self._copy_into(connection)
            else:
                connection = self._take_over(old, path)
            old.close()
            self._connection.close()
        self._connection = connection
        self.path = path
        self.writable = True
        self._unwritten.clear()
        self.unwritten_bytes = 0

    def close(self) -> None:
        """Leaves one self-contained file, which also opens on a read-only disk. Writes not committed are dropped."""
        with self._lock:
            if self.writable and self.path is not None:
                with suppress(sqlite3.Error):  # On a full disk the log stays, and the next open reads it.
                    self._connection.execute("PRAGMA journal_mode = DELETE")
            self._connection.close()

    def reopen(self) -> None:
        """Undoes `close`."""
        if self.path is not None:
            with explained("open", self.path):
                self._connection = open_checked(self.path, self.writable, self._sync)

    def _take_over(self, old: "Store", path: Path) -> sqlite3.Connection:
        previous = path.with_name(f"{path.stem}.previous{path.suffix}")
        with self._copy_beside(path) as copy:
            if old.path is not None:
                old.close()
            moved = False
            try:
                _fold_log(path)
                _fold_log(previous)
                if moved := path.exists():
                    os.replace(path, previous)
                _rename(copy, path)
                return open_checked(path, True, self._sync)
            except BaseException:
                if moved and previous.is_file():
                    os.replace(previous, path)
                old.reopen()
                raise

    @contextmanager
    def _copy_beside(self, path: Path) -> Iterator[Path]:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file; name a file such as map.lsq")
        path.parent.mkdir(parents=True, exist_ok=True)
        copy = path.with_name(f".{path.name}.partial")
        _remove(copy)  # One that a killed process left.
        try:
            with closing(connect(copy)) as connection:
                self._copy_into(connection)
                connection.execute("PRAGMA journal_mode = DELETE")
                _compact(connection)
            yield copy
        finally:
            _remove(copy)

    def _copy_into(self, connection: sqlite3.Connection) -> None:
        self._connection.backup(connection, progress=_give_up_if_locked)
        self._apply(connection)

    def _apply(self, connection: sqlite3.Connection) -> None:
        with connection:
            connection.execute("BEGIN")
            for statement, parameters in self._unwritten:
                connection.execute(statement, parameters)


def _compact(connection: sqlite3.Connection) -> None:
    free, pages = (connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("freelist_count", "page_count"))
    if free > _MAX_FREE_SHARE * pages:
        with suppress(sqlite3.OperationalError):  # With no room for it, the copy is only larger.
            connection.execute("VACUUM")


def _give_up_if_locked(status: int, remaining: int, total: int) -> None:
    """Without this, a backup waits for ever for a writer that has taken the file."""
    if status in (5, 6):  # SQLITE_BUSY, SQLITE_LOCKED
        raise sqlite3.OperationalError("database is locked")


def _fold_log(path: Path) -> None:
    """Before a file is replaced, its log must go: SQLite would replay it into the new file. Fails if it is in use."""
    if Path(f"{path}-wal").exists() and path.is_file() and path.stat().st_size:
        with closing(connect(path)) as connection:
            try:
                connection.execute("PRAGMA journal_mode = DELETE")
            except sqlite3.DatabaseError as error:
                if isinstance(error, sqlite3.OperationalError):  # Otherwise it is damaged, and may be replaced.
                    raise
    _remove(path, ("-wal", "-shm", "-journal"))


def _remove(path: Path, suffixes: tuple[str, ...] = ("", "-wal", "-shm", "-journal")) -> None:
    for suffix in suffixes:
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _rename(source: Path, target: Path) -> None:
    os.replace(source, target)
    with suppress(OSError):  # Not every file system can sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
