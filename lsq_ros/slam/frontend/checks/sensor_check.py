"""What the checks of the wheels and of the IMU have in common: a clock to watch, and findings to report."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsq_ros.slam.frontend.checks.clock_offset import MAX_STEPS, ClockOffset
from lsq_ros.slam.frontend.checks.finding import Cause, Finding
from lsq_ros.slam.frontend.smoother.samples import Samples
from lsq_ros.support.arrays import Floats

# Seconds. A smaller offset is corrected, but is too common and too harmless to report.
_MIN_REPORTED_OFFSET = 0.12
# Seconds. A larger correction spoils what was learned from the sensor before it.
_MAX_HARMLESS_CORRECTION = 0.05
# The clock is checked after this many steps, and half as often each time that it was right, down to the second.
_FIRST_CHECK_STEPS = 10
_MAX_CHECK_STEPS = 40


class ScanStep(NamedTuple):
    """The (6,) motion between two stamps by the scans alone. It is NaN along the axes that they do not constrain."""

    start: int
    end: int
    twist: Floats


class SensorCheck(ABC):
    """Compares one sensor with the scans, corrects it where it can, and hands each finding to `report`."""

    name: str

    def __init__(self, samples: Samples, report: Callable[[Finding], None]) -> None:
        self._samples = samples
        self._report = report
        self._clock = ClockOffset(samples)
        self._steps: deque[ScanStep] = deque(maxlen=MAX_STEPS)
        self._until_check = _FIRST_CHECK_STEPS
        self._check_steps = _FIRST_CHECK_STEPS
        self._stamp = 0

    def before_scan(self, stamp: int) -> None:
        """Takes the stamp at which a scan ended."""
        self._stamp = stamp
        if (offset := self._clock.by_arrival(stamp)) is not None:
            self._set_clock(offset)

    def _check_clock(self, step: ScanStep) -> None:
        if len(self._samples) < 2:
            return
        self._steps.append(step)
        self._until_check -= 1
        if self._until_check > 0:
            return
        spans = [(each.start, each.end) for each in self._steps]
        by_scans = self._sizes(np.array([each.twist for each in self._steps]))
        self._check_steps = min(self._check_steps + _FIRST_CHECK_STEPS // 2, _MAX_CHECK_STEPS)
        if (offset := self._clock.by_motion(spans, by_scans, self._motion)) is not None:
            self._set_clock(offset)
        self._until_check = self._check_steps

    def _set_clock(self, offset: float) -> None:
        was_reported = abs(self._samples.clock_offset) >= _MIN_REPORTED_OFFSET
        if abs(offset - self._samples.clock_offset) > _MAX_HARMLESS_CORRECTION:
            self._start_over()
        self._samples.clock_offset = offset
        self._check_steps = _FIRST_CHECK_STEPS
        if was_reported or abs(offset) >= _MIN_REPORTED_OFFSET:
            message = (
                f"The stamps of the {self.name} are {abs(offset):.2f} s {'ahead of' if offset > 0 else 'behind'} the "
                "scans'. This clock offset is corrected. Put both drivers on one clock (chrony, PTP, use_sim_time)."
            )
            self._find("clock_offset", offset if abs(offset) >= _MIN_REPORTED_OFFSET else 0.0, True, message)

    def _find(self, cause: Cause, value: float, corrected: bool, message: str, sensor: str = "") -> None:
        self._report(Finding(cause, sensor or self.name, self._stamp, float(value), corrected, message))

    @abstractmethod
    def _start_over(self) -> None:
        """Forgets what was learned from the sensor before a correction."""

    @abstractmethod
    def _sizes(self, twists: Floats) -> Floats:
        """Of (n, 6) steps, the (n, c) sizes that this sensor measures and that no wrong mount changes."""

    @abstractmethod
    def _motion(self, starts: Floats, ends: Floats) -> Floats:
        """The same sizes by the sensor, between times of its samples."""
