"""A fix that is attached to a keyframe, and its row in the store."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.slam.backend.checks import checked_datum, checked_fix
from lsq_ros.slam.backend.storage.archive import Archive, to_blob, to_matrix
from lsq_ros.slam.records import GnssFix
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_COLUMNS = "keyframe, stamp, geodetic, covariance, antenna, position"
_DRIFT = "drift of "


@dataclass(eq=False)
class AttachedFix:
    """`antenna` is where the antenna was at the stamp, in the keyframe's frame.

    `position` is the fix in the map frame, once it is a factor. Until then it is None.
    """

    keyframe: int
    stamp: int
    geodetic: Floats
    covariance: Floats
    antenna: Floats
    position: Floats | None = None

    @property
    def horizontal_sigma(self) -> float:
        """Metres, along the worse axis."""
        return float(np.sqrt(np.linalg.eigvalsh(self.covariance[:2, :2])[-1]))


def put_fix(archive: Archive, fix: AttachedFix) -> None:
    """Writes a fix when it is attached, and again when it becomes a factor."""
    position = None if fix.position is None else to_blob(fix.position)
    arrays = map(to_blob, (fix.geodetic, fix.covariance, fix.antenna))
    archive.insert("gnss_fixes", _COLUMNS, fix.keyframe, fix.stamp, *arrays, position)


def drop_fix(archive: Archive, fix: AttachedFix) -> None:
    archive.store.write("DELETE FROM gnss_fixes WHERE keyframe = ? AND stamp = ?", fix.keyframe, fix.stamp)


def stored_fixes(archive: Archive) -> Iterator[AttachedFix]:
    for keyframe, stamp, geodetic, covariance, antenna, position in archive.rows("gnss_fixes", _COLUMNS):
        latitude, longitude, altitude = np.frombuffer(geodetic, "<f8")
        fix = checked_fix(
            GnssFix(stamp, latitude, longitude, altitude, to_matrix(covariance), np.frombuffer(antenna, "<f8"))
        )
        if position is not None and not np.isfinite(position := np.frombuffer(position, "<f8").reshape(3)).all():
            raise InputError(f"the position of the GNSS fix at {stamp} ns is not finite")
        yield AttachedFix(
            keyframe, stamp, np.array([latitude, longitude, fix.altitude]), fix.covariance, fix.antenna, position
        )


def put_datum(archive: Archive, datum: Datum) -> None:
    archive.put_meta("datum", " ".join(map(repr, astuple(datum))))


def put_drift(archive: Archive, trajectory: int, sigma: float) -> None:
    archive.put_meta(f"{_DRIFT}{trajectory}", repr(sigma))


def stored_drift(archive: Archive) -> dict[int, float]:
    """The noise that was added to each trajectory's odometry."""
    drift = {int(name[len(_DRIFT) :]): float(text) for name, text in archive.meta().items() if name.startswith(_DRIFT)}
    if not all(0 <= sigma < 1e3 for sigma in drift.values()):
        raise InputError("the drift of a trajectory is out of range")
    return drift


def stored_datum(archive: Archive) -> Datum | None:
    text = archive.meta().get("datum")
    return checked_datum(text, "the datum") if text else None
