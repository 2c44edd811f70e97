"""Which records have arrived, so that each is applied once and gaps can be refilled."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Literal

# Each sender numbers each stream from 0. A keyframe's sender is its trajectory, and its number is its index.
Stream = Literal["keyframes", "constraints", "observations"]
Span = tuple[str, int, int, int]  # Stream, sender, start, stop.


class Sequences:
    """A set of sequence numbers, kept as half-open ranges: an unbroken run of any length costs two numbers."""

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        for start, stop in ranges:
            self.add(start, stop)

    def add(self, start: int, stop: int) -> None:
        """Adds `start` up to, but without, `stop`."""
        if start >= stop:
            return
        first = bisect_left(self._stops, start)
        last = bisect_right(self._starts, stop)
        if first < last:
            start = min(start, self._starts[first])
            stop = max(stop, self._stops[last - 1])
        self._starts[first:last] = [start]
        self._stops[first:last] = [stop]

    def around(self, number: int) -> tuple[int, int] | None:
        """The range that holds a number."""
        index = bisect_right(self._starts, number) - 1
        return (self._starts[index], self._stops[index]) if index >= 0 and number < self._stops[index] else None

    def ranges(self) -> list[tuple[int, int]]:
        """The (start, stop) ranges held, in order."""
        return list(zip(self._starts, self._stops, strict=True))

    def missing(self, end: int | None = None) -> list[tuple[int, int]]:
        """The (start, stop) ranges not held below `end`, which by default is this set's own."""
        end = self.end if end is None else end
        gaps = zip([0, *self._stops], [*self._starts, end], strict=True)
        return [(start, min(stop, end)) for start, stop in gaps if start < min(stop, end)]

    @property
    def contiguous(self) -> int:
        """The first number not held."""
        return self._stops[0] if 0 in self else 0

    @property
    def end(self) -> int:
        """One more than the highest number held."""
        return self._stops[-1] if self._stops else 0

    def __contains__(self, number: int) -> bool:
        return self.around(number) is not None

    def __len__(self) -> int:
        return sum(self._stops) - sum(self._starts)

    def __repr__(self) -> str:
        return f"Sequences({self.ranges()})"


class ReceivedRecords:
    """The sequence numbers of every stream and sender."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._sets: dict[tuple[str, int], Sequences] = {}
        for span in spans:
            self.add(*span)

    def add(self, stream: str, sender: int, start: int, stop: int) -> None:
        self._sets.setdefault((stream, sender), Sequences()).add(start, stop)

    def of(self, stream: str, sender: int) -> Sequences:
        return self._sets.get((stream, sender), Sequences())

    def senders(self, stream: str) -> list[int]:
        return [sender for name, sender in self._sets if name == stream]

    def spans(self) -> Iterator[Span]:
        for (stream, sender), sequences in self._sets.items():
            for start, stop in sequences.ranges():
                yield stream, sender, start, stop
