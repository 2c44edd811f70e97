"""Converts each driver's per-point times to seconds after the header's stamp."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsq_ros.config.input import InputConfig
from lsq_ros.io.clouds import Fields
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

# Point times that span more than this are not times within one sweep.
MAX_SWEEP_SECONDS = 2.0
_NAMES = (
    "time",
    "t",
    "offset_time",
    "timestamp",
    "time_stamp",
    "timestamps",
    "time_offset",
    "point_time",
    "stamp",
    "gps_time",
)
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# Spinning lidars turn at 5 Hz or more.
_USUAL_SWEEP_SECONDS = 0.25
# A header stamp further than this from the sweep is on another clock.
_STAMP_MARGIN_SECONDS = 0.15
# Fewer points may cover so little of the sweep that their span suggests the wrong unit.
_MIN_POINTS_FOR_UNIT = 100


@dataclass(frozen=True, eq=False)
class RawTimes:
    """A time field's name and stored type, and its values as float64."""

    name: str
    dtype: np.dtype
    values: Floats


class PointTimes:
    """Finds the time field, infers its unit and its origin, and passes what it inferred to `note` as text."""

    def __init__(self, config: InputConfig, note: Callable[[str], None]) -> None:
        self._config = config
        self._note = note
        self._unit = ""

    def find(self, fields: Fields) -> RawTimes | None:
        """The time of every point, measured or not."""
        chosen = self._config.point_time_field.lower()
        if chosen and chosen not in fields and fields["x"].size:
            raise InputError(f"input.point_time_field is {chosen!r}, but the cloud's fields are {', '.join(fields)}.")
        with np.errstate(invalid="ignore", over="ignore"):
            if chosen in ("", "time_sec", "time_nsec") and "time_sec" in fields and "time_nsec" in fields:
                seconds = fields["time_sec"].astype(np.float64) + fields["time_nsec"].astype(np.float64) * 1e-9
                return RawTimes("time_sec + time_nsec", seconds.dtype, seconds.ravel())
            for name in (chosen,) if chosen else _NAMES:
                if name in fields:
                    return RawTimes(name, fields[name].dtype, fields[name].astype(np.float64).ravel())
        if fields["x"].size:
            self._note("The points carry no times, so scans are not deskewed.")
        return None

    def after_stamp(self, raw: RawTimes, measured: Floats, stamp: int) -> Floats | None:
        """The `measured` points' values as float32 seconds after the stamp; None if they tell nothing."""
        if len(measured) < 2:
            return None
        first = float(measured.min())
        last = float(measured.max())
        span = last - first
        if span == 0:
            self._note(f"All values of the field '{raw.name}' are equal, so scans are not deskewed.")
            return None
        unit = self._unit_of(raw, span, len(measured))
        scale = _UNITS[unit]
        too_coarse = raw.dtype.kind == "f" and abs(last) * float(np.finfo(raw.dtype).eps) > span / 10
        if not span * scale <= MAX_SWEEP_SECONDS or too_coarse:
            self._note(
                f"The field '{raw.name}' does not look like times within a sweep, so such scans are not deskewed. "
                "See input.point_time_field and input.point_time_unit."
            )
            return None
        origin, meaning = _origin(first * scale, last * scale, stamp * 1e-9)
        if origin is None:
            # The sweep may have begun with points that measured nothing.
            origin = (
                float(np.min(raw.values, where=raw.values >= last - _USUAL_SWEEP_SECONDS / scale, initial=first))
                * scale
            )
        if len(measured) >= _MIN_POINTS_FOR_UNIT:
            self._note(f"Point times: the field '{raw.name}', in {unit}, {meaning}.")
        return ((measured - origin / scale) * scale).astype(np.float32)

    def _unit_of(self, raw: RawTimes, span: float, count: int) -> str:
        if self._config.point_time_unit != "auto":
            return self._config.point_time_unit
        if self._unit and count < _MIN_POINTS_FOR_UNIT:
            return self._unit
        if raw.dtype.kind == "f" and span <= MAX_SWEEP_SECONDS:
            self._unit = "s"
        else:
            self._unit = next((unit for unit in ("ms", "us") if span * _UNITS[unit] <= _USUAL_SWEEP_SECONDS), "ns")
        return self._unit


def _origin(first: float, last: float, stamp: float) -> tuple[float | None, str]:
    """The value that the field has at the header's stamp: zero or the stamp itself, whichever is at the sweep."""
    candidates = ((0.0, "relative to the stamp"), (stamp, "on the header's clock"))
    origin, meaning = min(candidates, key=lambda c: min(abs(first - c[0]), abs(last - c[0])))
    if first - _STAMP_MARGIN_SECONDS <= origin <= last + _STAMP_MARGIN_SECONDS:
        return origin, meaning
    return None, "on another clock than the header; the sweep is taken to start at the stamp"
