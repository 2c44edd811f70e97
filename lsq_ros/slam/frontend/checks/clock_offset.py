"""The offset between a sensor's clock and the scans': roughly by when samples arrive, exactly by comparing motion."""

from collections import deque
from collections.abc import Callable

import numpy as np

from lsq_ros.slam.frontend.smoother.samples import Samples
from lsq_ros.support.arrays import Floats

# Arrival counts once a sensor has been over this many seconds off for so many scans, steadily to within the third.
# Less may be latency, and a queue that is being worked off is not steady.
_MIN_ARRIVAL_OFFSET = 1.0
_ARRIVALS = 5
_MAX_ARRIVAL_SPREAD = 0.3
# The steps that are compared, at least and at most.
_MIN_STEPS = 20
MAX_STEPS = 150
# Seconds: the grids that are searched near a likely offset, and then round the best of those.
_NEAR = np.arange(-15, 16) * 0.02
_FINE = np.arange(-10, 11) * 0.002
# A wide search has hundreds of offsets, whose arrays would take over 10 MB.
_OFFSETS_AT_ONCE = 32
# Metres or radians in a step: about a registration's noise. A smaller misfit is no better.
_MIN_MISFIT = 3e-4
# Another offset must lower the log of the mean misfit by this much: 22%.
_MIN_GAIN = 0.25
# A sensor follows the scans if its misfit is below this share of how much their motion varies.
_MAX_RELATIVE_MISFIT = 0.35

# Gives the (..., n, c) sizes of a sensor's motion, such as distance and turn, from (..., n) times to as many others.
Motion = Callable[[Floats, Floats], Floats]


class ClockOffset:
    """Estimates `samples.clock_offset`."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._leads: deque[float] = deque(maxlen=_ARRIVALS)
        self._newest = 0.0

    def by_arrival(self, stamp: int) -> float | None:
        """Notes how far the newest sample is ahead of a scan that has just ended.

        Returns that lead as the offset, if it is large and steady and no sample has the scan's stamp.
        """
        samples = self._samples
        if not len(samples) or samples.times[-1] == self._newest:
            return None
        self._newest = samples.times[-1]
        now = samples.time_of(stamp)
        self._leads.append(self._newest - now + samples.clock_offset)
        if len(self._leads) < _ARRIVALS or samples.times[0] <= now <= self._newest + _MIN_ARRIVAL_OFFSET:
            return None
        lead = sorted(self._leads)[_ARRIVALS // 2]
        steady = max(self._leads) - min(self._leads) < _MAX_ARRIVAL_SPREAD
        return lead if steady and abs(lead - samples.clock_offset) > _MIN_ARRIVAL_OFFSET else None

    def by_motion(self, spans: list[tuple[int, int]], by_scans: Floats, motion: Motion) -> float | None:
        """The offset at which the sensor's motion fits the scans' clearly better than now, if there is one.

        `by_scans` (n, c) has the sizes of the motion between each pair of stamps, and NaN where it is unknown.
        """
        samples = self._samples
        by_scans = np.where(np.isfinite(by_scans).sum(axis=0) >= _MIN_STEPS, by_scans, np.nan)
        usable = np.isfinite(by_scans).any(axis=0)
        if len(samples) < 2 or not usable.any():
            return None
        offset = samples.clock_offset
        starts, ends = np.array([[samples.time_of(stamp) - offset for stamp in span] for span in spans]).T
        by_scans = by_scans[:, usable]
        variation = abs(by_scans - np.nanmean(by_scans, axis=0))
        spread = np.nanmean(variation, axis=0) + _MIN_MISFIT

        def misfit(offsets: Floats) -> Floats:
            """For each offset and kind of motion, against `spread`. A step without samples explains nothing."""
            first = starts + offsets[:, None]
            last = ends + offsets[:, None]
            covered = ((first >= samples.times[0]) & (last <= samples.times[-1] + 0.05))[..., None]
            sizes = np.where(covered & np.isfinite(by_scans), motion(first, last)[..., usable], 0.0)
            # Each is scaled to the scans, so that wrong units do not hide a wrong clock.
            scale = np.nansum(by_scans * covered, axis=1, keepdims=True) / (sizes.sum(axis=1, keepdims=True) + 1e-12)
            errors = np.where(covered, abs(by_scans - scale * sizes), variation)
            return (np.nanmean(errors, axis=1) + _MIN_MISFIT) / spread

        def best_of(offsets: Floats) -> float:
            parts = np.split(offsets, range(_OFFSETS_AT_ONCE, len(offsets), _OFFSETS_AT_ONCE))
            return float(offsets[np.log(np.concatenate([misfit(part) for part in parts])).sum(axis=1).argmin()])

        present = misfit(np.array([offset]))[0]
        candidates = [offset + _NEAR]
        if present.min() > _MAX_RELATIVE_MISFIT and (spread > 5 * _MIN_MISFIT).any():
            candidates += [_NEAR, np.arange(samples.times[0] - ends[0], samples.times[-1] - ends[-1] + 1.0, 0.1)]
        best = best_of(best_of(best_of(np.concatenate(candidates)) + _NEAR[10:-10]) + _FINE)
        found = misfit(np.array([best]))[0]
        clear = np.log(present / found).sum() > _MIN_GAIN and found.min() < _MAX_RELATIVE_MISFIT
        return best if clear else None
