"""Stamped samples, and the intervals over which two series are compared."""

import numpy as np

from lsq_ros.geometry import se3
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.errors import InputError

# Fewer motions cannot give both seven parameters and an estimate of the noise.
MIN_INTERVALS = 10
# Long enough for motion to stand out from noise, short enough for little drift.
_INTERVAL_SECONDS = 0.5


class TimeSeries:
    """Samples in order of time, without repeated stamps. Times are seconds after `origin`."""

    def __init__(self, stamps: Ints, values: Floats, origin: int) -> None:
        stamps, first = np.unique(stamps, return_index=True)
        if len(stamps) <= MIN_INTERVALS:
            raise InputError(f"{len(stamps)} stamps are too few to calibrate from. Record some seconds of motion.")
        self.times = (stamps - origin) / 1e9
        self.values = values[first]
        self.period = float(np.median(np.diff(self.times)))

    def covers(self, times: Floats) -> Bools:
        """Whether each time lies within the series, and not in a gap."""
        before = self._before(times)
        gap = self.times[before + 1] - self.times[before]
        return (times >= self.times[0]) & (times <= self.times[-1]) & (gap < 5 * self.period)

    def poses_at(self, times: Floats) -> Floats:
        """Interpolates samples that are poses."""
        before = self._before(times)
        share = (times - self.times[before]) / (self.times[before + 1] - self.times[before])
        step = se3.log(se3.between(self.values[before], self.values[before + 1]))
        return se3.compose(self.values[before], se3.exp(share[:, None] * step))

    def motions(self, intervals: Floats) -> Floats:
        """The pose at the end of each (start, end), seen from the pose at its start."""
        return se3.between(self.poses_at(intervals[:, 0]), self.poses_at(intervals[:, 1]))

    def _before(self, times: Floats) -> Ints:
        return np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 2)


def shared_intervals(sensor: TimeSeries, other: TimeSeries, offset: float = 0.0, margin: float = 0.0) -> Floats:
    """(start, end) rows of sensor times, one after another, that `other` covers at `offset` ± `margin`."""
    times = sensor.times[other.covers(sensor.times + offset - margin) & other.covers(sensor.times + offset + margin)]
    stride = max(1, min(round(_INTERVAL_SECONDS / sensor.period), len(times) // (3 * MIN_INTERVALS)))
    intervals = np.stack([times[:-stride:stride], times[stride::stride]], -1)
    intervals = intervals[intervals[:, 1] - intervals[:, 0] < 3 * stride * sensor.period]
    if len(intervals) < MIN_INTERVALS:
        raise InputError(
            f"The recordings share too little time: the sensor's lasts {sensor.times[-1] - sensor.times[0]:.1f} s, and "
            f"the other starts {other.times[0] - sensor.times[0]:.1f} s after it and lasts "
            f"{other.times[-1] - other.times[0]:.1f} s. Both must be of one run, stamped by about the same clock."
        )
    return intervals
