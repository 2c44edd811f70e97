"""The recent samples of a fast sensor, on the scans' clock."""

import numpy as np

from lsq_ros.support.arrays import Floats

# Seconds that are kept, which is also the largest clock offset that motion alone can reveal.
_KEPT_SECONDS = 60.0
_MAX_SAMPLES = 30_000
# A sample this many seconds older than the newest means that the sensor's clock has started again.
_CLOCK_JUMP = 1.0


class Samples:
    """Rows of numbers in order of time. `clock_offset` is the seconds by which their stamps are ahead of the scans'."""

    def __init__(self, width: int) -> None:
        self.clock_offset = 0.0
        self._table = np.empty((256, 1 + width))
        self._count = 0
        self._origin = 0

    def __len__(self) -> int:
        return self._count

    @property
    def times(self) -> Floats:
        """(n,) seconds, as `time_of` counts them."""
        return self._table[: self._count, 0]

    @property
    def rows(self) -> Floats:
        """(n, width) values."""
        return self._table[: self._count, 1:]

    @property
    def newest_stamp(self) -> int:
        """The stamp of the newest sample, on the scans' clock."""
        return self._origin + round((self.times[-1] - self.clock_offset) * 1e9)

    def time_of(self, stamp: int) -> float:
        """Where a stamp of the scans' clock lies among `times`."""
        return (stamp - self._origin) * 1e-9 + self.clock_offset

    def append(self, stamp: int, row: tuple[float, ...]) -> None:
        """Adds a sample. One that is no newer than the last is left out."""
        time = (stamp - self._origin) * 1e-9
        if not self._count or time < self._table[self._count - 1, 0] - _CLOCK_JUMP:
            self._count = 0
            self._origin = stamp
            time = 0.0
        elif time <= self._table[self._count - 1, 0]:
            return
        if self._count == len(self._table):
            kept = self._table[self.times >= time - _KEPT_SECONDS][-_MAX_SAMPLES:]
            self._count = len(kept)
            self._table = np.concatenate([kept, np.empty((len(kept) // 2 + 256, kept.shape[1]))])
        self._table[self._count] = (time, *row)
        self._count += 1

    def around(self, start: float, end: float) -> tuple[Floats, Floats]:
        """The times and rows from `start` to `end`, with the one sample beyond each end where there is one."""
        times = self.times
        chosen = slice(max(times.searchsorted(start, "right") - 1, 0), times.searchsorted(end) + 1)
        return times[chosen], self.rows[chosen]
