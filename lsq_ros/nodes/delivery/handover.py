"""Delivery within one process: the back-end takes records straight from the front-end's resend buffer.

The buffer is the only queue, so nothing can be dropped on the way, and the back-end takes only what it lacks.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from lsq_ros.nodes.delivery.resend_buffer import ResendBuffer


class Handover:
    """What the two nodes of a process share. They are connected if they resolve the keyframes' topic alike."""

    def __init__(self) -> None:
        self.backend_topic: str | None = None
        self._lock = threading.Lock()
        self._offered: dict[ResendBuffer, str] = {}
        self._closed: set[ResendBuffer] = set()
        self._wake: Callable[[], None] | None = None

    @contextmanager
    def offering(self, buffer: ResendBuffer, topic: str) -> Iterator[ResendBuffer]:
        """For a configured front-end. What is undelivered at the end stays on offer."""
        with self._lock:
            self._offered[buffer] = topic
        try:
            with closing(buffer):
                yield buffer
        finally:
            with self._lock:
                self._closed.add(buffer)
            self._forget_delivered()

    @contextmanager
    def listening(self, wake: Callable[[], None]) -> Iterator[None]:
        """For an active back-end, while it has its subscriptions. `wake` is called when there is a keyframe to take."""
        self._wake = wake
        try:
            wake()
            yield
        finally:
            self._wake = None

    def is_listening(self, topic: str) -> bool:
        """Whether the back-end is active, and is the one that `topic` leads to."""
        return self._wake is not None and topic == self.backend_topic

    def wake_backend(self) -> None:
        if wake := self._wake:
            wake()

    def buffers(self) -> list[ResendBuffer]:
        """Those that are meant for the back-end, oldest first."""
        self._forget_delivered()
        with self._lock:
            return [buffer for buffer, topic in self._offered.items() if topic == self.backend_topic]

    def delivers(self, stream: int, sender: int) -> bool:
        """Whether that sender's records are handed over, so that their copies on a topic are not needed."""
        return any(buffer.holds(stream, sender) for buffer in self.buffers())

    def _forget_delivered(self) -> None:
        with self._lock:
            for buffer in list(self._closed):
                if not buffer.unacknowledged or self.backend_topic not in (None, self._offered[buffer]):
                    self._closed.remove(buffer)
                    del self._offered[buffer]
