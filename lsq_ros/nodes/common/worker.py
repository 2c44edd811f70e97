"""The worker thread that keeps computation out of callbacks, and the bounded queues that feed it."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any, Generic, TypeVar

from lsq_ros.nodes.common.priority import PRIORITY, lower_thread_priority
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

Item = TypeVar("Item")

MAX_CALLS = 32  # Service requests that may wait. A client that asks faster than we answer is told so.
_IDLE_SECONDS = 0.1  # The longest pause between two steps, which bounds the wait of input that does not wake it.


class Mailbox(Generic[Item]):
    """A queue from one thread to another. When it is full the oldest item is dropped, and counted."""

    def __init__(self, limit: int) -> None:
        self._items: deque[Item] = deque()
        self._limit = limit
        self._lock = threading.Lock()
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Item) -> None:
        with self._lock:
            if len(self._items) == self._limit:
                self._items.popleft()
                self.dropped += 1
            self._items.append(item)

    def take(self, most: int | None = None) -> Iterator[Item]:
        """The items that are there now, oldest first. Later ones wait, so that a flood cannot hold the reader."""
        for _ in range(len(self) if most is None else min(len(self), most)):
            with self._lock:
                item = self._items.popleft()
            yield item


class Worker:
    """Runs `step` when woken and ten times a second, and then the calls that wait. No error ends it."""

    def __init__(self, name: str, step: Callable[[], None] = lambda: None) -> None:
        self._name = name
        self._step = step
        self._calls: Mailbox[tuple[Callable[[], Any], Future[Any]]] = Mailbox(MAX_CALLS)
        self._woken = threading.Event()

    def __enter__(self) -> "Worker":
        self._stopping = False
        self._start(partial(copy_context().run, self._run))  # The context says which node's log it writes to.
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self.wake()
        self._join()

    def wake(self) -> None:
        self._woken.set()

    def call(self, job: Callable[[], Item]) -> "Future[Item]":
        """Runs `job` after the next step to begin. `InputError` if too many wait already."""
        if len(self._calls) == MAX_CALLS:
            raise InputError(f"{MAX_CALLS} requests are waiting already. Ask again when they have been answered.")
        future: Future[Item] = Future()
        self._calls.put((job, future))
        self.wake()
        return future

    def _start(self, run: Callable[[], None]) -> None:
        self._thread = threading.Thread(target=run, name=self._name, daemon=True)
        self._thread.start()

    def _join(self) -> None:
        self._thread.join()

    def _wait(self) -> None:
        self._woken.wait(_IDLE_SECONDS)

    def _run(self) -> None:
        last = False
        while not last:
            self._wait()
            self._woken.clear()
            last = self._stopping
            # A later call waits for the next step, which applies the parameters that were set before it.
            waiting = len(self._calls)
            try:
                self._step()
            except Exception:
                log.exception("An internal error; carrying on.")
            for job, future in self._calls.take(waiting):
                try:
                    future.set_result(job())
                except Exception as error:
                    future.set_exception(error)


class BackgroundWorker(Worker):
    """A worker that begins no step during a scan, and gets the smaller share of a core."""

    def _wait(self) -> None:
        super()._wait()
        PRIORITY.give_way()

    def _run(self) -> None:
        lower_thread_priority()
        super()._run()


class PausableWorker(BackgroundWorker):
    """A background worker with long steps. It runs in the main thread, where a scan can pause it within a step."""

    def _start(self, run: Callable[[], None]) -> None:
        self._job = PRIORITY.submit(run)
        if self._job is None:
            super()._start(run)

    def _join(self) -> None:
        if self._job is None:
            super()._join()
        elif not self._job.cancel():
            self._job.result()


class Budget:
    """Spaces out a job that grows with the map, so that it never takes more than `share` of its thread's time."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._next = 0.0

    @property
    def available(self) -> bool:
        return time.monotonic() >= self._next

    @contextmanager
    def spend(self, least_pause: float = 0.0) -> Iterator[None]:
        """Times the block, and then pauses for as long as its share requires, but at least `least_pause` seconds."""
        started = time.thread_time()
        try:
            yield
        finally:
            self._next = time.monotonic() + max(least_pause, (time.thread_time() - started) * (1 / self._share - 1))
