"""The time between scans, from stamps that may be repeated, swapped or delivered in bursts."""

from collections import deque
from dataclasses import dataclass

# The period is taken from this many stamps, as the median of means over `_SPAN` intervals, which outlast a burst.
_HISTORY = 24
_SPAN = 5
# Seconds, until two stamps tell: most lidars turn at 10 Hz.
_FIRST_PERIOD = 0.1
# So many irregular stamps in the history, and the stamps are taken to be arrival times that say little.
_BURSTY = 3


@dataclass(frozen=True)
class Interval:
    """The seconds from the last scan to the one at `stamp`: as `stamped`, and the `likely` value.

    An `irregular` stamp cannot be right. An `uneven` one was believed, but is far from the usual `period`.
    """

    stamp: int
    stamped: float
    likely: float
    period: float
    irregular: bool
    uneven: bool


class ScanClock:
    """The stamps of one trajectory."""

    def __init__(self) -> None:
        self._stamps: deque[int] = deque(maxlen=_HISTORY)
        self._irregular: deque[bool] = deque(maxlen=_HISTORY)
        self._first = 0
        self._period = 0.0

    def jumped_back(self, stamp: int, seconds: float) -> bool:
        """Whether the stamp is `seconds` behind, or back at the start of a recording that is shorter than that."""
        if not self._stamps:
            return False
        return stamp < max(self._stamps) - seconds * 1e9 or (stamp <= self._first and len(self._stamps) >= _SPAN)

    def interval(self, stamp: int, duration: float = 0.0) -> Interval:
        """The time from the last scan to one with this stamp, whose sweep lasts `duration` seconds."""
        stamped = (stamp - self._stamps[-1]) * 1e-9 if self._stamps else _FIRST_PERIOD
        shortest = max(0.2 * self._period, 1e-4) if len(self._stamps) > _SPAN else 2e-3
        irregular = bool(self._stamps) and stamped < max(shortest, 0.5 * min(duration, self._period))
        period = self._period or (_FIRST_PERIOD if irregular else stamped)
        bursty = sum(self._irregular) >= _BURSTY and stamped < 8 * period
        likely = period if irregular or bursty else stamped
        return Interval(stamp, stamped, likely, period, irregular, uneven=not 0.6 < likely / period < 1.6)

    def tick(self, interval: Interval) -> None:
        """Records a scan. The period is a median of means: bursts average out, and a pause is outvoted."""
        if not self._stamps:
            self._first = interval.stamp
        self._stamps.append(interval.stamp)
        self._irregular.append(interval.irregular)
        stamps = list(self._stamps)
        span = _SPAN if len(self._stamps) > 2 * _SPAN else 1
        spans = sorted(
            later - earlier for earlier, later in zip(stamps, stamps[span:], strict=False) if later > earlier
        )
        self._period = max(spans[(len(spans) - 1) // 2] * 1e-9 / span, 1e-3) if spans else 0.0
