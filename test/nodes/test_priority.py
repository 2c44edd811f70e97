"""A scan pauses the worker in the main thread, even in the middle of a step."""

import gc
import signal
import threading
import time

import pytest

from lsq_ros.nodes.common.priority import Priority


@pytest.fixture
def beside_a_busy_main_thread():
    """Runs `check(priority, progress)` in a thread, while the main thread counts in `progress[0]`."""
    handler = signal.getsignal(signal.SIGURG)

    def run(check):
        priority = Priority()
        priority.lend_main_thread()
        progress = [0]
        results = []
        thread = threading.Thread(target=lambda: results.append(check(priority, progress)))

        def count():
            thread.start()
            while thread.is_alive():
                progress[0] += 1

        done = priority.submit(count)
        priority.serve(lambda: not done.done())
        return results[0]

    yield run
    signal.signal(signal.SIGURG, handler)


def advance(progress, seconds=0.1):
    before = progress[0]
    time.sleep(seconds)
    return progress[0] - before


def test_the_main_thread_stands_still_during_a_scan_and_goes_on_after_it(beside_a_busy_main_thread, monkeypatch):
    monkeypatch.setattr("lsq_ros.nodes.common.priority._MAX_PAUSE_SECONDS", 60.0)

    def check(priority, progress):
        with priority.scan():
            during = advance(progress), gc.isenabled()
        while not advance(progress, 0.01):
            pass
        return during, gc.isenabled()

    (counted, collecting), collecting_after = beside_a_busy_main_thread(check)
    assert counted <= 1 and not collecting and collecting_after


def test_a_scan_that_needs_the_paused_thread_does_not_wait_for_ever(beside_a_busy_main_thread):
    def check(priority, progress):
        with priority.scan():
            return any(advance(progress) > 1 for _ in range(100))

    assert beside_a_busy_main_thread(check)


def test_a_program_that_keeps_its_main_thread_is_given_no_job():
    assert Priority().submit(print) is None
