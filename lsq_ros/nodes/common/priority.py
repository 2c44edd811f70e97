"""Scans come first: while the front-end works on one, the back-end in the same process stands still.

A scan releases the GIL hundreds of times, in NumPy and in compiled functions. Beside a busy thread it would have to win
it back each time, and Python's threads have no priorities. Only the main thread can be interrupted, by a signal
handler. So the back-end's worker runs there, and the handler waits until the scan is done.
"""

import _thread
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from queue import Empty, Queue

_PAUSE_SIGNAL = signal.SIGURG  # Ignored by default, and it is only simulated: no system call is interrupted.
_MAX_PAUSE_SECONDS = 0.1  # The paused thread may hold a lock that the scan needs, such as that of an import.
_MIN_BACKGROUND_SHARE = 0.2  # Of the time, so that the map still grows when scans follow each other without a gap.
_BACKGROUND_NICENESS = 5  # A quarter of a shared core. With less, a busy computer would stall it holding the GIL.
_POLL_SECONDS = 0.05  # How soon the main thread notices that it is no longer needed.
_STARTING_NICENESS = os.getpriority(os.PRIO_PROCESS, 0)


class Priority:
    """The process's main thread, lent to one background job at a time and paused for scans."""

    def __init__(self) -> None:
        self._scan = threading.Lock()
        # Not a SimpleQueue, whose `get` waits for ever if its timeout passes during a signal handler.
        self._jobs: Queue[tuple[Callable[[], None], Future[None]]] = Queue()
        self._thread = threading.local()
        self._is_lent = False

    def lend_main_thread(self) -> None:
        """In the main thread, which must go on to call `serve`."""
        signal.signal(_PAUSE_SIGNAL, lambda *_: self.give_way())
        self._is_lent = True

    def serve(self, needed: Callable[[], bool]) -> None:
        """In the main thread: runs the jobs that are submitted, for as long as it is needed."""
        while needed():
            try:
                job, done = self._jobs.get(timeout=_POLL_SECONDS)
            except Empty:
                continue
            if done.set_running_or_notify_cancel():
                try:
                    job()
                finally:
                    done.set_result(None)

    def submit(self, job: Callable[[], None]) -> "Future[None] | None":
        """Has the main thread run a job. None if the program has other uses for that thread."""
        if not self._is_lent:
            return None
        done: Future[None] = Future()
        self._jobs.put((job, done))
        return done

    @contextmanager
    def scan(self) -> Iterator[None]:
        """Within it the main thread is paused, and garbage collection is put off."""
        with collection_put_off(), self._scan:
            if self._is_lent:
                _thread.interrupt_main(_PAUSE_SIGNAL)
            yield

    def give_way(self) -> None:
        """Waits for the end of the scan that is under way, unless the calling thread has not had its share of time."""
        started = time.monotonic()
        if not self._scan.locked() or started < getattr(self._thread, "next_pause", 0.0):
            return
        self._thread.next_pause = float("inf")  # A signal handler can be interrupted too.
        try:
            if self._scan.acquire(timeout=_MAX_PAUSE_SECONDS):
                self._scan.release()
        finally:
            now = time.monotonic()
            self._thread.next_pause = now + (now - started) * _MIN_BACKGROUND_SHARE / (1 - _MIN_BACKGROUND_SHARE)


@contextmanager
def collection_put_off() -> Iterator[None]:
    """No garbage is collected within it, unless another thread leaves such a block meanwhile."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def lower_thread_priority() -> None:
    """For compiled code, which cannot be paused. Only Linux has a niceness for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _STARTING_NICENESS + _BACKGROUND_NICENESS)


PRIORITY = Priority()  # One for the process, as the GIL is.
