"""The layout of a map store, and opening its SQLite file. docs/maps.md describes the format for other readers.

Within a version, tables, columns with defaults and `meta` rows may be added: readers ignore what they do not know.
Any other change needs a new version, and a migration from every earlier one.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lsq_ros.support.errors import InputError

APPLICATION_ID = int.from_bytes(b"LSQM", "big")
VERSION = 1
CLOUD_ENCODING = "xyz-float32"

SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE meta (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE keyframes (
    ordinal INTEGER PRIMARY KEY, key INTEGER NOT NULL UNIQUE, stamp INTEGER NOT NULL, sensor TEXT NOT NULL,
    T_odom_base BLOB NOT NULL, T_base_sensor BLOB NOT NULL, robot TEXT NOT NULL, placed INTEGER NOT NULL
);
CREATE TABLE clouds (key INTEGER PRIMARY KEY, encoding TEXT NOT NULL, crc32 INTEGER NOT NULL, points BLOB NOT NULL);
CREATE TABLE estimates (key INTEGER PRIMARY KEY, T_map_key BLOB NOT NULL);
CREATE TABLE constraints (
    ordinal INTEGER PRIMARY KEY, sender INTEGER NOT NULL, sequence INTEGER NOT NULL, kind TEXT NOT NULL,
    stamp INTEGER NOT NULL, source INTEGER NOT NULL, target INTEGER NOT NULL, T_source_target BLOB NOT NULL,
    information BLOB NOT NULL, enabled INTEGER NOT NULL, UNIQUE (sender, sequence)
);
CREATE TABLE observations (
    ordinal INTEGER PRIMARY KEY, sender INTEGER NOT NULL, sequence INTEGER NOT NULL, kind TEXT NOT NULL,
    stamp INTEGER NOT NULL, landmark_id INTEGER, measurement BLOB NOT NULL, information BLOB NOT NULL,
    T_base_sensor BLOB NOT NULL, robot TEXT NOT NULL, keyframe INTEGER, T_keyframe_base BLOB, landmark INTEGER,
    UNIQUE (sender, sequence)
);
CREATE TABLE received (
    stream TEXT NOT NULL, sender INTEGER NOT NULL, start INTEGER NOT NULL, stop INTEGER NOT NULL,
    PRIMARY KEY (stream, sender, start)
);
"""

# Tables that a store gets with their first row. Earlier releases ignore them.
OPTIONAL_TABLES = {
    "gravity_constraints": """
        ordinal INTEGER PRIMARY KEY, sender INTEGER NOT NULL, sequence INTEGER NOT NULL, kind TEXT NOT NULL,
        stamp INTEGER NOT NULL, source INTEGER NOT NULL, target INTEGER NOT NULL, T_source_target BLOB NOT NULL,
        information BLOB NOT NULL, enabled INTEGER NOT NULL, UNIQUE (sender, sequence)
    """,
    "appearances": "key INTEGER PRIMARY KEY, field TEXT NOT NULL, crc32 INTEGER NOT NULL, data BLOB NOT NULL",
    "gnss_fixes": """
        ordinal INTEGER PRIMARY KEY, keyframe INTEGER NOT NULL, stamp INTEGER NOT NULL, geodetic BLOB NOT NULL,
        covariance BLOB NOT NULL, antenna BLOB NOT NULL, position BLOB, UNIQUE (keyframe, stamp)
    """,
    "pruned_keyframes": """
        key INTEGER PRIMARY KEY, stamp INTEGER NOT NULL, anchor INTEGER NOT NULL, T_odom_base BLOB NOT NULL,
        T_anchor_base BLOB NOT NULL, covariance_root BLOB NOT NULL
    """,
    "known_landmarks": """
        ordinal INTEGER PRIMARY KEY, landmark_id INTEGER NOT NULL UNIQUE, T_map_landmark BLOB NOT NULL,
        has_orientation INTEGER NOT NULL, sigma REAL NOT NULL
    """,
}


def connect(location: Path | str) -> sqlite3.Connection:
    """Transactions are explicit. The location "" is a temporary file that vanishes with the process."""
    is_uri = isinstance(location, str)
    return sqlite3.connect(location, timeout=1.0, isolation_level=None, check_same_thread=False, uri=is_uri)


def open_checked(path: Path, writable: bool, sync: bool) -> sqlite3.Connection:
    """Opens an existing store, and changes nothing in a file that is not a valid one. A writer locks it."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}; name a map store (.lsq)")
    interrupted = Path(f"{path}-journal").exists()  # Even a reader must first roll that back.
    connection = connect(f"{path.absolute().as_uri()}?mode={'rw' if writable or interrupted else 'ro'}")
    try:
        connection.execute("PRAGMA trusted_schema = OFF")
        if writable:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        _check(connection, path)
        if writable:
            connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            connection.executescript("BEGIN EXCLUSIVE; COMMIT")
    except BaseException:
        connection.close()
        raise
    return connection


def _check(connection: sqlite3.Connection, path: Path) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path} is not a map store; name a map.lsq that the back-end or `lsq replay` wrote")
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    if version != VERSION:
        raise InputError(f"{path} has format version {version}, and this release reads {VERSION}; update lsq_ros")
    # A store is data alone: views, triggers and virtual tables would run the file's own SQL.
    active = "SELECT name FROM sqlite_master WHERE type NOT IN ('table', 'index') OR NOT rootpage"
    if found := connection.execute(active).fetchone():
        raise InputError(f"{path} holds the view, trigger or virtual table {found[0]!r}, which no map store has")
    verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
    if verdict != "ok":
        raise sqlite3.DatabaseError(f"malformed: {' '.join(verdict.split())}")


_ADVICE = {
    "locked": "it is locked, as another back-end is writing it; use a copy made by its save, or another path",
    "not a database": "it is not a map store; name a map.lsq that the back-end or `lsq replay` wrote",
    "malformed": "it is truncated or damaged; use another copy",
    "no such": "it is damaged; use another copy",
    "full": "the disk is full; free some space",
    "I/O error": "check that the disk works and has space",
    "readonly": "it is read-only; choose a folder and a file that may be written",
    "unable to open": "it cannot be opened; check the folder, its permissions and its free space",
}


@contextmanager
def explained(action: str, path: Path | None) -> Iterator[None]:
    """Turns the errors of SQLite and the file system into an InputError with a way out."""
    try:
        yield
    except UnicodeDecodeError as error:  # SQLite's own message quotes the damaged bytes.
        raise InputError(f"cannot {action} {path}: {_ADVICE['malformed']}") from error
    except (sqlite3.Error, OSError) as error:
        cause = str(error) or "malformed"  # Python 3.10 drops a message that it cannot decode.
        otherwise = getattr(error, "strerror", None) or _ADVICE["malformed"]
        advice = next((advice for words, advice in _ADVICE.items() if words in cause), otherwise)
        raise InputError(f"cannot {action} {path or 'the temporary map store'}: {advice}") from error
