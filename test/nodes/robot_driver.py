"""Drives one simulated robot in real time, in its network namespace: `robot_driver.py NAME SECONDS`.

It prints `linked` once the back-end has answered, and `delivered` with its front-end's diagnostics at the end.
"""

import json
import sys
import time

from lsq_ros.msg import ReceiptArray

from lsq_ros.evaluation.simulator import second_pass, simulate
from lsq_ros.nodes.tools.demo import diagnostics, settle
from lsq_ros.nodes.tools.peer import Peer
from lsq_ros.nodes.tools.simulator import SimulatedRobot


def main(name, seconds):
    simulation = simulate("laser2d", seconds=float(seconds))
    with Peer(f"driver_{name}") as peer:
        robot = SimulatedRobot(peer.node, simulation if name == "a" else second_pass(simulation), name)
        receipts = peer.collect(ReceiptArray, "/lsq_backend/receipts")
        robot.publish_mount()
        peer.wait_for(
            lambda: robot.has_subscribers() and peer.node.count_publishers("/lsq_backend/receipts"), "the nodes", 900
        )
        started = time.monotonic()
        linked = False
        for index in range(simulation.count):
            peer.wait(started + index / 10 - time.monotonic())
            robot.publish(index)
            if not linked and receipts:
                print(linked := "linked", flush=True)

        def delivered():
            status = diagnostics(peer, f"{name}/lsq_frontend")
            return int(status["scans"]) == simulation.count and status["unacknowledged"] == "0" and status

        # The back-end is restarted meanwhile, so this takes as long as a start.
        status = peer.wait_for(delivered, "every receipt", 900)
        settle(peer)  # A keyframe is acknowledged once it is stored, which is before its search for loops.
        print("delivered", json.dumps(status), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
