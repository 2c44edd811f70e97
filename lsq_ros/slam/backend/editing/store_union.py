"""Copies one map store into another. Ids that both use are changed in the copy, so that nothing is overwritten."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.slam.backend.gnss.attached import put_datum, put_drift, stored_datum, stored_drift
from lsq_ros.slam.backend.storage.archive import Archive, to_blob, to_matrix
from lsq_ros.slam.backend.storage.store_format import OPTIONAL_TABLES, SCHEMA, connect
from lsq_ros.slam.records import FIRST_UNNAMED_LANDMARK, index_of, landmark_key, pose_key, trajectory_of
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_TABLES = ("keyframes", "clouds", "estimates", "constraints", "observations", *OPTIONAL_TABLES)
# The columns that hold a key, in whichever table.
_KEY_COLUMNS = ("key", "source", "target", "keyframe", "landmark", "anchor")
# Senders from here up are the back-end's own. They keep their ids, and their sequence numbers go on counting.
_FIRST_OWN_SENDER = (1 << 64) - 256
# Rows copied in one transaction, so that only so many clouds are in memory.
_ROWS_PER_COMMIT = 200
_WORD = 1 << 64


def add_store(union: Archive, other: Archive, T_union_other: Floats) -> dict[int, int]:
    """Adds all of `other` to `union`, unconnected. Returns the id that each of its trajectories has there.

    It starts at the 4×4 `T_union_other`, unless surveyed landmarks, priors or GNSS say where it is.
    """
    if union.meta()["space"] != other.meta()["space"]:
        raise InputError(
            f"{other.store.path} is {other.meta()['space']} and the first map is not, so they cannot merge"
        )
    T_union_other = _frame_of(union, other, T_union_other)
    names = _Renaming(union, other)
    shared_landmarks = {key for (key,) in union.store.read("SELECT key FROM estimates WHERE key < 0")}
    surveyed = {row[0]: row[1] for row in union.rows("known_landmarks", "landmark_id, T_map_landmark")}
    for table in _TABLES:
        for number, row in enumerate(_rows(other, table)):
            names.apply(row)
            if table == "keyframes":
                row["placed"] = False
            elif table == "estimates":
                if row["key"] in shared_landmarks:
                    continue
                row["T_map_key"] = to_blob(T_union_other @ to_matrix(row["T_map_key"]))
            elif table == "gnss_fixes" and row["position"] is not None:
                row["position"] = to_blob((T_union_other @ [*np.frombuffer(row["position"], "<f8"), 1.0])[:3])
            elif table == "known_landmarks" and row["landmark_id"] in surveyed:
                if not np.allclose(to_matrix(surveyed[row["landmark_id"]]), to_matrix(row["T_map_landmark"]), 0, 1e-6):
                    raise InputError(f"the maps have surveyed landmark {row['landmark_id']} at different places")
            union.insert(table, ", ".join(row), *row.values())
            if number % _ROWS_PER_COMMIT == 0:
                union.commit()
    for stream, sender, start, stop in other.received.spans():
        first = names.first_sequence(stream, sender)
        union.mark_received(stream, names.id(sender), first + start, first + stop)
    _add_meta(union, other, names.id)
    union.commit()
    return {trajectory: names.id(trajectory) for trajectory in sorted(_trajectories(other))}


class _Renaming:
    """A front-end's sender id is its trajectory's, so one table renames both."""

    def __init__(self, union: Archive, other: Archive) -> None:
        taken, wanted = (_trajectories(each) | {span[1] for span in each.received.spans()} for each in (union, other))
        unused = (number for number in count() if number not in taken and number not in wanted)
        self._ids = {number: next(unused) for number in sorted(taken & wanted) if number < _FIRST_OWN_SENDER}
        self._own_ends = {
            (stream, sender): stop
            for stream, sender, _, stop in sorted(union.received.spans())
            if sender >= _FIRST_OWN_SENDER
        }
        last = union.store.read("SELECT MAX(landmark) FROM observations")[0][0] or 0
        self._unnamed_landmarks = max(last % _WORD + 1 - landmark_key(FIRST_UNNAMED_LANDMARK), 0)

    def id(self, number: int) -> int:
        return self._ids.get(number, number)

    def first_sequence(self, stream: str, sender: int) -> int:
        return self._own_ends.get((stream, sender), 0)

    def apply(self, row: dict[str, Any]) -> None:
        for column in _KEY_COLUMNS:
            if row.get(column) is not None:
                row[column] = self._key(row[column])
        if row.get("kind") in ("prior", "position", "gravity"):
            row["source"] = row["target"]
        if "sender" in row:
            sender = row["sender"] % _WORD
            row["sequence"] += self.first_sequence("constraints" if "source" in row else "observations", sender)
            row["sender"] = self._ids.get(sender, row["sender"])

    def _key(self, stored: int) -> int:
        """A landmark's key is negative in a store. One with an id of its own is the same landmark in both maps."""
        if stored >= 0:
            return pose_key(self.id(trajectory_of(stored)), index_of(stored))
        return stored + self._unnamed_landmarks * (stored % _WORD >= landmark_key(FIRST_UNNAMED_LANDMARK))


def _trajectories(archive: Archive) -> set[int]:
    return {trajectory_of(key) for (key,) in archive.store.read("SELECT key FROM keyframes")}


def _rows(archive: Archive, table: str) -> Iterator[dict[str, Any]]:
    """In order of arrival, by column. Columns that only a later release knows are left out."""
    store = archive.store
    present = [name for _, name, *_ in store.read(f"PRAGMA table_info({table})")]
    columns = [name for name in _columns(table) if name in present and name != "ordinal"]
    row_ids = [number for (number,) in store.read(f"SELECT rowid FROM {table} ORDER BY rowid")] if columns else []
    for start in range(0, len(row_ids), _ROWS_PER_COMMIT):
        chunk = row_ids[start : start + _ROWS_PER_COMMIT]
        query = f"SELECT {', '.join(columns)} FROM {table} WHERE rowid BETWEEN ? AND ? ORDER BY rowid"
        yield from (dict(zip(columns, row, strict=True)) for row in store.read(query, chunk[0], chunk[-1]))


def _columns(table: str) -> list[str]:
    with closing(connect(":memory:")) as empty:
        empty.executescript(SCHEMA + "".join(f"CREATE TABLE {name} ({sql});" for name, sql in OPTIONAL_TABLES.items()))
        return [name for _, name, *_ in empty.execute(f"PRAGMA table_info({table})")]


def _frame_of(union: Archive, other: Archive, T_guess: Floats) -> Floats:
    """T_union_other. Two surveyed maps are taken to share the survey's frame."""
    ours, theirs = stored_datum(union), stored_datum(other)
    if ours and theirs and not _is_surveyed(other):
        if np.isnan(ours.altitude + theirs.altitude):
            theirs = replace(theirs, altitude=ours.altitude)
        return np.linalg.solve(ours.T_earth_map, theirs.T_earth_map)
    if (ours or _is_surveyed(union)) and (theirs or _is_surveyed(other)) and _place(ours) != _place(theirs):
        raise InputError(
            f"{other.store.path} and the first map are tied to different frames, by GNSS and by a survey or priors; "
            "map both with the same backend.datum"
        )
    if theirs and not ours:
        put_datum(union, theirs)
    return np.eye(4) if theirs or _is_surveyed(other) else T_guess


def _place(datum: Datum | None) -> tuple[float, float] | None:
    return (datum.latitude, datum.longitude) if datum else None


def _is_surveyed(archive: Archive) -> bool:
    priors = archive.store.read("SELECT 1 FROM constraints WHERE kind IN ('prior', 'position') AND enabled LIMIT 1")
    return bool(priors or archive.rows("known_landmarks", "landmark_id"))


def _add_meta(union: Archive, other: Archive, renamed: Callable[[int], int]) -> None:
    ours, theirs = union.meta(), other.meta()
    for trajectory, sigma in stored_drift(other).items():
        put_drift(union, renamed(trajectory), sigma)
    if "appearance" in theirs and "appearance" not in ours:
        union.put_meta("appearance", theirs["appearance"])
    if "merged loops" in theirs:
        union.put_meta("merged loops", str(int(ours.get("merged loops", 0)) + int(theirs["merged loops"])))
