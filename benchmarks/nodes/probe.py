"""Runs a node's command, and times each scan inside it: `probe.py OUTPUT python -m MODULE ARGUMENTS`.

A scan arrives when DDS has all of it and wakes the executor, before it is copied or deserialised. It is done when its
odometry has been published. The process's CPU time between the two leaves out other processes and a VM's host.
"""

import json
import runpy
import sys
import time
from pathlib import Path

from nav_msgs.msg import Odometry
from rclpy.executors import Executor
from rclpy.publisher import Publisher

from lsq_ros.io.messages import stamp_of
from lsq_ros.nodes.frontend.scan_feed import ScanFeed


def clocks():
    return time.monotonic(), time.process_time()


def main():
    output, _, _, *sys.argv = sys.argv[1:]
    taken = {}
    arrived = {}
    done = {}
    take = Executor._take_subscription
    queue = ScanFeed._queue_scan
    publish = Publisher.publish

    def timed_take(executor, subscription):
        taken[subscription.msg_type] = clocks()
        return take(executor, subscription)

    def timed_queue(feed, message):
        arrived[stamp_of(message)] = taken[type(message)]
        queue(feed, message)

    def timed_publish(publisher, message):
        publish(publisher, message)
        if isinstance(message, Odometry):
            done.setdefault(stamp_of(message), clocks())

    Executor._take_subscription = timed_take
    ScanFeed._queue_scan = timed_queue
    Publisher.publish = timed_publish
    try:
        runpy.run_module(sys.argv[0], run_name="__main__")
    finally:
        Path(output).write_text(json.dumps([(arrived[stamp], done[stamp]) for stamp in arrived if stamp in done]))


main()
