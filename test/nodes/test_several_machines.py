"""Two robots and a back-end, each in a network namespace that reaches nothing but the other two."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from lsq_ros.msg import Offer

from lsq_ros.config import Config
from lsq_ros.nodes.delivery.resend_buffer import ResendBuffer
from lsq_ros.nodes.tools.peer import NodeProcess
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import LOOP_SENDER, pose_key

ROBOTS = ("a", "b")
CUT_SECONDS = 20


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


@pytest.fixture
def hosts(monkeypatch):
    """The names of the namespaces. The server's holds the bridge, with a port named after each robot."""
    names = {host: f"lsq-{os.getpid()}-{host}" for host in ("server", *ROBOTS)}
    with ExitStack() as stack:
        for name in names.values():
            if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode:
                pytest.skip("needs iproute2, and root to make network namespaces")
            stack.callback(ip, "netns", "delete", name)
        server = names["server"]
        ip("-n", server, "link", "add", "lan", "type", "bridge", "mcast_snooping", "0")
        for robot in ROBOTS:
            ip("-n", server, "link", "add", f"port-{robot}", "type", "veth", "peer", "lan", "netns", names[robot])
            ip("-n", server, "link", "set", f"port-{robot}", "master", "lan", "up")
        for number, name in enumerate(names.values(), 1):
            ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", "lan")
            ip("-n", name, "link", "set", "lo", "up")
            ip("-n", name, "link", "set", "lan", "up")
            ip("-n", name, "route", "add", "224.0.0.0/4", "dev", "lan")
        # Every process of this test starts inside a namespace. Shared memory would bypass the link.
        monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "SUBNET")
        monkeypatch.setenv("ROS_LOCALHOST_ONLY", "0")
        monkeypatch.setenv("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4")
        yield names


@pytest.mark.slow
def test_every_constraint_arrives_once_through_a_cut_link_and_a_killed_backend(hosts, tmp_path):
    def inside(host):
        return ["ip", "netns", "exec", hosts[host]]

    def start_backend():
        settings = {"ros.sensor": "laser2d", "ros.map_folder": str(tmp_path), "ros.store": "shared"}
        return stack.enter_context(NodeProcess("backend", settings, wrapper=inside("server")))

    def plug(*how):
        for robot in ROBOTS:
            ip("-n", hosts["server"], "link", "set", f"port-{robot}", *how)

    with ExitStack() as stack:
        backend = start_backend()
        frontends = []
        drivers = []
        for robot in ROBOTS:
            settings = {"ros.sensor": "laser2d", "ros.backend": "/lsq_backend", "ros.reliability": "reliable"}
            settings |= {"input.base_frame": f"{robot}/base_link", "input.wheel_frame": f"{robot}/odom"}
            settings["ros.outbox_file"] = str(tmp_path / f"{robot}.outbox")
            frontends.append(stack.enter_context(NodeProcess("frontend", settings, robot, wrapper=inside(robot))))
            command = [*inside(robot), sys.executable, Path(__file__).with_name("robot_driver.py"), robot, "35"]
            drivers.append(stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True)))
            stack.callback(drivers[-1].kill)
        assert [driver.stdout.readline() for driver in drivers] == ["linked\n"] * 2
        time.sleep(3)
        plug("nomaster")
        time.sleep(CUT_SECONDS)
        plug("master", "lan")
        time.sleep(3)
        backend.kill()
        backend.wait()
        backend = start_backend()
        statuses = [json.loads(driver.stdout.readline().removeprefix("delivered")) for driver in drivers]
        assert all(int(status["resent"]) > 0 and status["lost_messages"] == "0" for status in statuses)
        assert [process.stop() for process in (*frontends, backend)] == [0, 0, 0]

    sent = {Offer.STREAM_KEYFRAMES: [], Offer.STREAM_CONSTRAINTS: []}
    for robot in ROBOTS:
        with closing(ResendBuffer(10**9, str(tmp_path / f"{robot}.outbox"))) as outbox:
            for span in outbox.spans():
                assert span.first == 0 and span.end > 20
                sent[span.stream] += [(span.sender, sequence) for sequence in range(span.end)]
    with Backend(Config(), tmp_path / "shared.lsq") as stored:
        held = [(each.sender, each.sequence) for each in stored.constraints() if each.sender != LOOP_SENDER]
        assert sorted(held) == sorted(sent[Offer.STREAM_CONSTRAINTS])
        assert sorted(stored.poses()[0].tolist()) == sorted(pose_key(*name) for name in sent[Offer.STREAM_KEYFRAMES])
        assert sorted(stored.robots()) == list(ROBOTS) and stored.statistics().pieces == 1
