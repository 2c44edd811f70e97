"""Wheel odometry against the scans: its clock, its units, resets, and the mount of the range sensor."""

import cmath
import math
from collections import deque
from collections.abc import Callable

import numpy as np

from lsq_ros.slam.frontend.checks.finding import Finding
from lsq_ros.slam.frontend.checks.gains import Stretches
from lsq_ros.slam.frontend.checks.sensor_check import ScanStep, SensorCheck
from lsq_ros.slam.frontend.smoother.smoother import Smoother
from lsq_ros.slam.frontend.smoother.wheels import MAX_SPEED, WheelStep
from lsq_ros.support.arrays import Floats

# Metres and radians of motion over which wheels and scans are compared: some tens of times a registration's noise.
_STRETCH = 0.1
# The smoother's calibration absorbs a scale up to this factor, and the wheels' noise an angle up to this (5°).
_MAX_SCALE = 1.2
_MAX_ANGLE = 0.087
# A late clock looks like a scale of up to this factor while the speed changes, so that needs this many stretches.
_MAX_APPARENT_SCALE = 3.0
_STRETCHES_FOR_SMALL_SCALE = 30
# Seconds: longer than a sweep.
_MIN_LOOKBACK = 0.15
# A jump is reported from this many metres or radians, and if it is over within this many steps.
_MIN_JUMP = 0.5
_MAX_JUMP_STEPS = 2
# Wheels disagree if they miss most of the last so many legs of this many metres by this share. A slip is shorter.
_LEGS = 20
_LEG = 0.5
_MAX_LEG_MISFIT = 0.3


class WheelCheck(SensorCheck):
    """Sets the wheels' clock offset and gains."""

    name = "wheels"

    def __init__(self, smoother: Smoother, report: Callable[[Finding], None]) -> None:
        super().__init__(smoother.wheels.samples, report)
        self._smoother = smoother
        self._wheels = smoother.wheels
        self._drives = Stretches(_STRETCH)
        self._turns = Stretches(_STRETCH)
        self._jumps: list[WheelStep] = []
        self._leg = np.zeros((2, 2))
        self._misfits: deque[float] = deque(maxlen=_LEGS)

    def after_scan(self, step: ScanStep | None, wheels: WheelStep | None, jumped: bool) -> None:
        """Takes the step by the scans and by the wheels, where there is one, and whether the latter was a jump."""
        if wheels is not None:
            self._check_jumps(wheels, jumped)
        if step is None:
            return
        self._check_clock(step)
        if wheels is None:
            return
        if math.isfinite(step.twist[5]) and self._turns.add(step.twist[5:], wheels.reported[2:]):
            self._check_turns()
        if math.isfinite(step.twist[0] + step.twist[1]):
            self._check_agreement(step.twist[:2], wheels.step[:2])
            if self._drives.add(step.twist[:2], wheels.reported[:2]):
                self._check_drives()

    def _check_agreement(self, by_scans: Floats, by_wheels: Floats) -> None:
        self._leg += [by_scans, by_wheels]
        if (length := np.linalg.norm(self._leg, axis=1).max()) < _LEG:
            return
        self._misfits.append(math.dist(*self._leg) / length)
        self._leg[:] = 0.0
        if len(self._misfits) == _LEGS and (misfit := float(np.median(self._misfits))) > _MAX_LEG_MISFIT:
            message = (
                f"The wheels and the scans disagree by {misfit:.0%} of the way, and not for a wrong clock, mount or "
                "unit. The wheels may slip or stall, or the sensor may see mostly things that move."
            )
            self._find("disagreement", misfit, False, message)

    def _check_jumps(self, wheels: WheelStep, jumped: bool) -> None:
        if jumped:
            self._jumps = [*self._jumps[:_MAX_JUMP_STEPS], wheels]
            return
        if 0 < len(self._jumps) <= _MAX_JUMP_STEPS:
            forward, sideways, turn = sum(each.step for each in self._jumps)  # type: ignore[misc]
            metres = math.hypot(forward, sideways)
            if max(metres, abs(turn)) > _MIN_JUMP:
                message = (
                    f"The wheel odometry jumped by {metres:.1f} m and {abs(math.degrees(turn)):.0f}°, as it does in a "
                    "reset. That step is left out. See whether its driver restarts, or two nodes publish it."
                )
                self._find("reset", metres, True, message)
        self._jumps = []

    def _check_turns(self) -> None:
        gain = self._turns.planar_gain()
        if gain is None or not _is_rescaled(gain.real / self._wheels.turn_gain, self._turns):
            return
        self._wheels.turn_gain = gain.real
        self._relearn()
        if gain.real < 0:
            message = (
                "The wheels turn one way and the scans the other, so the sensor's mount in tf is upside down. "
                "The map is a mirror image. Roll the mount by 180°."
            )
            self._find("mount", 180.0, False, message)
        else:
            message = (
                f"The wheels report {1 / gain.real:.3g} times the turn that the scans show. This is corrected. "
                "Check the odometry's units, and the distance between the wheels."
            )
            self._find("units", 1 / gain.real, True, message)

    def _check_drives(self) -> None:
        gain = self._drives.planar_gain(mirrored=self._wheels.turn_gain < 0)
        if gain is None:
            return
        change = gain / self._wheels.gain
        rescaled = _is_rescaled(abs(change), self._drives)
        if not rescaled and abs(cmath.phase(change)) < _MAX_ANGLE:
            return
        self._wheels.gain = gain if rescaled else gain / abs(change)
        self._relearn()
        if abs(cmath.phase(change)) >= _MAX_ANGLE:
            degrees = -math.degrees(cmath.phase(gain))
            message = (
                f"The wheels and the scans disagree on the direction of travel by {abs(degrees):.0f}°, so the sensor's "
                f"mount in tf is wrong. Add {degrees:.0f}° to its yaw. Until then the wheels are turned to fit, and "
                "the base's heading is off by that angle."
            )
            self._find("mount", degrees if abs(cmath.phase(gain)) >= _MAX_ANGLE else 0.0, False, message)
        if rescaled:
            message = (
                f"The wheels report {1 / abs(gain):.3g} times the distance that the scans show. This is corrected. "
                "Check the odometry's units, and the wheels' radius."
            )
            self._find("units", 0.0 if 1 / _MAX_SCALE < abs(gain) < _MAX_SCALE else 1 / abs(gain), True, message)

    def _set_clock(self, offset: float) -> None:
        # Poses that come with the scans can only be looked up in the past.
        if self._wheels.streamed or offset < -_MIN_LOOKBACK:
            super()._set_clock(offset)
        elif self._samples.clock_offset:
            super()._set_clock(0.0)

    def _relearn(self) -> None:
        self._wheels.noise_scale = np.ones(3)
        self._wheels.jitter_scale = np.ones(3)
        self._misfits.clear()
        self._smoother.window.forget("wheel calibration")

    def _start_over(self) -> None:
        self._relearn()
        self._drives.clear()
        self._turns.clear()

    def _sizes(self, twists: Floats) -> Floats:
        return np.column_stack([np.hypot(twists[:, 0], twists[:, 1]), abs(twists[:, 5])])

    def _motion(self, starts: Floats, ends: Floats) -> Floats:
        times = self._samples.times
        steps = np.diff(self._samples.rows, axis=0, prepend=self._samples.rows[:1])
        metres = np.hypot(steps[:, 0], steps[:, 1])
        driven = metres * abs(self._wheels.gain) <= MAX_SPEED * np.diff(times, prepend=times[0])
        totals = (np.cumsum(metres * driven), np.cumsum(steps[:, 2] * driven))
        return np.stack([abs(np.interp(ends, times, each) - np.interp(starts, times, each)) for each in totals], -1)


def _is_rescaled(factor: float, stretches: Stretches) -> bool:
    limit = _MAX_SCALE if len(stretches) >= _STRETCHES_FOR_SMALL_SCALE else _MAX_APPARENT_SCALE
    return not 1 / limit < factor < limit
