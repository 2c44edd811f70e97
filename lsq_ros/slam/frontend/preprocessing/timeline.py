"""Puts the sweeps of all sensors in one order of time, each with its own stamps."""

from collections import defaultdict

from lsq_ros.slam.frontend.preprocessing.clock import ScanClock
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.smoother.window import Timing
from lsq_ros.support.errors import InputError

# Seconds between two states at least. Sensors that are triggered together give sweeps with one stamp.
_MIN_STEP = 1e-3
# Seconds that a sweep may lag behind another sensor's. It is deskewed over that time at a constant velocity.
_MAX_LAG = 1.0


class Timeline:
    """The time of the smoother's newest state, which is the middle of the last sweep."""

    def __init__(self) -> None:
        self._clocks: defaultdict[str, ScanClock] = defaultdict(ScanClock)
        self._frame: str | None = None
        self._middle = 0.0
        self._period = 0.1
        self.stamp = 0

    def jumped_back(self, frame: str, stamp: int, seconds: float) -> bool:
        """Whether a sensor's clock has started again."""
        return frame in self._clocks and self._clocks[frame].jumped_back(stamp, seconds)

    def check(self, frame: str, stamp: int) -> None:
        """Refuses a scan that is too far behind another sensor's to be placed."""
        if self._frame not in (None, frame) and (lag := (self.stamp - stamp) * 1e-9) > _MAX_LAG:
            raise InputError(
                f"The scans of {frame} are {lag:.1f} s behind those of {self._frame}. Put both on one clock."
            )

    def until(self, stamp: int) -> Timing:
        """The step from the newest state to a stamp at which there is no sweep."""
        seconds = (stamp - self.stamp) * 1e-9
        if self._frame is None or seconds <= 0:
            return Timing(self.stamp, stamp, self._period, self._period, self._period, irregular=True)
        return Timing(self.stamp, stamp, seconds, 0.0, self._period, irregular=False)

    def advance(self, stamp: int, sweep: Sweep) -> tuple[Timing, Sweep, bool]:
        """Moves on to a sweep. Returns the step, the sweep about its new middle, and whether it is out of order."""
        clock = self._clocks[sweep.frame]
        interval = clock.interval(stamp, sweep.duration)
        clock.tick(interval)
        if self._frame in (None, sweep.frame):
            seconds = max(interval.likely + sweep.middle - self._middle, interval.likely / 2)
            # Either the stamps or the usual period may be right.
            sigma = (
                abs(interval.stamped - interval.period)
                if interval.uneven or interval.likely != interval.stamped
                else 0.0
            )
            sigma = max(sigma, interval.period) if interval.irregular else sigma
        else:
            seconds = (stamp - self.stamp) * 1e-9 + sweep.middle
            if seconds < _MIN_STEP:
                sweep = sweep.about(sweep.middle + _MIN_STEP - seconds)
                seconds = _MIN_STEP
            sigma = interval.period * interval.irregular
        end = stamp + round(sweep.middle * 1e9)
        timing = Timing(self.stamp, end, seconds, min(sigma, 2 * seconds), interval.period, interval.irregular)
        self._frame = sweep.frame
        self._middle = sweep.middle
        self._period = interval.period
        self.stamp = end
        return timing, sweep, interval.stamped <= 0
