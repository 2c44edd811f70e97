"""What is left of a pruned keyframe: a row in the store that ties it to another keyframe. None stays in memory."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsq_ros.geometry import se2, se3
from lsq_ros.slam.backend.pruning.marginalization import adjoint
from lsq_ros.slam.backend.storage.archive import Archive, to_blob
from lsq_ros.slam.records import LANDMARK_BIT, pose_key
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_TABLE = "pruned_keyframes"
_COLUMNS = "key, stamp, anchor, T_odom_base, T_anchor_base, covariance_root"


@dataclass(frozen=True, eq=False)
class PrunedKeyframe:
    """A keyframe that follows its `anchor` rigidly. `covariance` is that of T_anchor_base, on the right."""

    key: int
    stamp: int
    anchor: int
    T_odom_base: Floats
    T_anchor_base: Floats
    covariance: Floats

    def carried(self, covariance: Floats) -> Floats:
        """The covariance of an error in the anchor's frame, as one in this keyframe's."""
        carry = self.jacobian()
        return carry @ covariance @ carry.T

    def jacobian(self) -> Floats:
        """Of this keyframe's pose by its anchor's."""
        return adjoint(np.linalg.inv(self.T_anchor_base), len(self.covariance))


def bound_on_sum(*covariances: Floats) -> Floats:
    """A covariance that is no smaller than that of the sum of some errors, however they are correlated."""
    sigmas = [np.sqrt(max(np.trace(covariance), 0.0)) for covariance in covariances]
    terms = (covariance / sigma for covariance, sigma in zip(covariances, sigmas, strict=True) if sigma)
    return sum(sigmas) * sum(terms, np.zeros_like(covariances[0]))


class PrunedKeyframes:
    """Reads and writes the rows. A row never changes, so the thread of a snapshot may read them too."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._is_stored = archive.has_table(_TABLE)
        self._uncommitted: dict[int, PrunedKeyframe] = {}
        self.count: int = self._read(f"SELECT COUNT(*) FROM {_TABLE}")[0][0] if self._is_stored else 0

    def add(self, pruned: PrunedKeyframe) -> None:
        size = len(pruned.covariance)
        geometry = se2 if size == 3 else se3
        root = np.linalg.cholesky(pruned.covariance + (1e-9 * np.trace(pruned.covariance) + 1e-18) * np.eye(size))
        poses = (to_blob(geometry.from_matrix(T)) for T in (pruned.T_odom_base, pruned.T_anchor_base))
        packed = root[np.tril_indices(size)].astype("<f4").tobytes()
        self._archive.insert(_TABLE, _COLUMNS, pruned.key, pruned.stamp, pruned.anchor, *poses, packed)
        self._uncommitted[pruned.key] = pruned
        self.count += 1

    def committed(self) -> None:
        """Says that the store now has every row."""
        self._is_stored |= bool(self._uncommitted)
        self._uncommitted = {}

    def find(self, key: int, kept: Container[int]) -> PrunedKeyframe | None:
        """A pruned keyframe, tied to one of the `kept` keyframes; None if the key is not of one."""
        if not self.count or key in kept or not 0 <= key < LANDMARK_BIT:
            return None
        return self._tied(self._row(key), kept, {})

    def sample(self, kept: Container[int], limit: int | None) -> list[PrunedKeyframe]:
        """All pruned keyframes, or about `limit` of them, each tied to one of the `kept`."""
        if not self.count or limit == 0:
            return []
        stride = -(-self.count // limit) if limit else 1
        rows = [row for key, row in list(self._uncommitted.items()) if key % stride == 0]
        rows += map(_decoded, self._read(f"SELECT {_COLUMNS} FROM {_TABLE} WHERE key % ? = 0", stride))
        known: dict[int, PrunedKeyframe | None] = {}
        found = {row.key: self._tied(row, kept, known) for row in rows if row.key not in kept}
        return [pruned for pruned in found.values() if pruned]

    def keys_around(self, trajectory: int, stamp: int) -> list[int]:
        """The last pruned keyframe of a trajectory up to a stamp, and the first after it."""
        span = pose_key(trajectory, 0), pose_key(trajectory + 1, 0) - 1
        query = f"SELECT MAX(key) FILTER (WHERE stamp <= ?1), MIN(key) FILTER (WHERE stamp > ?1) FROM {_TABLE}"
        rows = self._read(f"{query} WHERE key BETWEEN ?2 AND ?3", stamp, *span)
        return [key for row in rows for key in row if key is not None]

    def _tied(
        self, row: PrunedKeyframe | None, kept: Container[int], known: dict[int, PrunedKeyframe | None]
    ) -> PrunedKeyframe | None:
        """Follows anchors that were themselves pruned later. `known` remembers the results."""
        chain: dict[int, PrunedKeyframe] = {}
        while row and row.anchor not in kept and row.key not in chain:
            chain[row.key] = row
            row = known[row.anchor] if row.anchor in known else self._row(row.anchor)
        if row is None or row.anchor not in kept:
            return None
        for child in reversed(chain.values()):
            known[row.key] = row
            covariance = bound_on_sum(child.carried(row.covariance), child.covariance)
            T_anchor_base = row.T_anchor_base @ child.T_anchor_base
            row = PrunedKeyframe(child.key, child.stamp, row.anchor, child.T_odom_base, T_anchor_base, covariance)
        return row

    def _row(self, key: int) -> PrunedKeyframe | None:
        if row := self._uncommitted.get(key):
            return row
        return next(map(_decoded, self._read(f"SELECT {_COLUMNS} FROM {_TABLE} WHERE key = ?", int(key))), None)

    def _read(self, query: str, *parameters: int) -> list[Any]:
        return self._archive.store.read(query, *parameters) if self._is_stored else []


def _decoded(row: Sequence[Any]) -> PrunedKeyframe:
    key, stamp, anchor, odometry, offset, packed = row
    try:
        values = np.array([np.frombuffer(blob, "<f8") for blob in (odometry, offset)])
        size, geometry = {3: (3, se2), 7: (6, se3)}[values.shape[1]]
        root = np.zeros((size, size))
        root[np.tril_indices(size)] = np.frombuffer(packed, "<f4")
        if np.isfinite(values).all() and np.isfinite(root).all():
            T_odom_base, T_anchor_base = geometry.to_matrix(values)
            return PrunedKeyframe(key, int(stamp), int(anchor), T_odom_base, T_anchor_base, root @ root.T)
    except (ValueError, TypeError, KeyError):
        pass
    raise InputError(f"the store's record of pruned keyframe {key} is damaged; use another copy")
