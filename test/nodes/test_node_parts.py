"""The parts of the nodes that can be tried without a process of their own."""

import os
import threading
from contextlib import closing

import pytest

from lsq_ros.nodes.backend.map_folder import map_file
from lsq_ros.nodes.common.worker import MAX_CALLS, Mailbox, Worker
from lsq_ros.nodes.delivery.resend_buffer import ResendBuffer, Span
from lsq_ros.nodes.tools.domain import private_domain
from lsq_ros.nodes.tools.peer import NodeProcess
from lsq_ros.support.errors import InputError


def test_a_private_domain_is_nobody_elses_and_ends_with_its_block(monkeypatch):
    taken = int(os.environ["ROS_DOMAIN_ID"])
    monkeypatch.delenv("ROS_DOMAIN_ID")
    monkeypatch.setenv("ROS_STATIC_PEERS", "127.0.0.1")
    with private_domain() as first, private_domain() as second:
        assert len({taken, first, second}) == 3 and min(first, second) > 101
        assert (os.environ["ROS_DOMAIN_ID"], os.environ["ROS_STATIC_PEERS"]) == (str(second), "")
    assert "ROS_DOMAIN_ID" not in os.environ and os.environ["ROS_STATIC_PEERS"] == "127.0.0.1"
    monkeypatch.setenv("ROS_DOMAIN_ID", str(first))
    with private_domain() as beside_the_users:
        assert beside_the_users != first
    monkeypatch.setattr("lsq_ros.nodes.tools.domain.DOMAINS", [taken])
    with pytest.raises(InputError, match="all taken"), private_domain():
        pass


def test_a_full_mailbox_drops_the_oldest():
    mailbox = Mailbox(2)
    for item in range(5):
        mailbox.put(item)
    assert (list(mailbox.take(0)), list(mailbox.take()), mailbox.dropped) == ([], [3, 4], 3)


def test_a_worker_outlives_errors_and_bounds_its_calls():
    started = threading.Event()
    release = threading.Event()
    with Worker("test", lambda: 1 / 0) as worker:
        assert isinstance(worker.call(lambda: [][0]).exception(10), IndexError)
        worker.call(lambda: started.set() or release.wait(10))
        started.wait(10)
        waiting = [worker.call(lambda number=number: number) for number in range(MAX_CALLS)]
        with pytest.raises(InputError, match="waiting already"):
            worker.call(int)
        release.set()
    assert [future.result(0) for future in waiting] == list(range(MAX_CALLS))


def test_a_call_made_during_a_step_sees_what_was_set_before_it():
    settings = ["old"]
    applied = []
    stepping = threading.Event()
    release = threading.Event()

    def step():
        applied.append(settings[-1])
        stepping.set()
        release.wait(10)

    with Worker("test", step) as worker:
        assert stepping.wait(10)
        settings.append("new")
        seen = worker.call(lambda: applied[-1])
        release.set()
        assert seen.result(10) == "new"


def test_a_resend_buffer_counts_only_unacknowledged_messages_as_lost():
    with closing(ResendBuffer(30)) as buffer:
        for sequence in range(6):
            buffer.add(1, 5, sequence, bytes([sequence]) * 10)
            buffer.acknowledge(1, 5, min(sequence + 1, 2))
        assert (buffer.spans(), buffer.lost, buffer.unacknowledged) == ([Span(1, 5, 3, 6)], 1, 3)
        assert list(buffer.find(1, 5, [2, 4, 2**64 - 1])) == [b"\x04" * 10]


def test_a_resend_buffer_file_outlives_its_process_and_takes_no_other_file(tmp_path):
    file = str(tmp_path / "buffer")
    other = tmp_path / "notes.txt"
    with closing(ResendBuffer(100, file)) as buffer:
        buffer.add(0, 5, 0, b"keyframe")
        with pytest.raises(InputError, match="file of its own"):
            ResendBuffer(100, file)
    with closing(ResendBuffer(100, file)) as buffer:
        assert (list(buffer.find(0, 5, [0])), buffer.size, buffer.unacknowledged) == ([b"keyframe"], 8, 1)
    other.write_text("notes " * 100)
    with pytest.raises(InputError, match="notes.txt"):
        ResendBuffer(100, str(other))
    assert other.read_text() == "notes " * 100


@pytest.mark.parametrize(
    ("name", "file"), [("a", "a.lsq"), ("floor_1.5", "floor_1.5.lsq"), ("~/maps/b/c.LSQ", "b/c.LSQ")]
)
def test_map_names(tmp_path, monkeypatch, name, file):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert map_file("~/maps", name) == tmp_path.resolve() / "maps" / file


def test_a_bad_value_at_launch_is_named_and_ends_the_node(tmp_path):
    with open(tmp_path / "log", "w") as log:
        assert NodeProcess("backend", {"solver.kernel": "hubr", "solver.kernal": "huber"}, output=log).wait(120) == 2
    text = (tmp_path / "log").read_text()
    assert "Did you mean huber?" in text and "Did you mean solver.kernel?" in text and "Traceback" not in text
