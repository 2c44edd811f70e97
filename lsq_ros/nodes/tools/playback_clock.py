"""Paces a recording, and publishes its time on /clock."""

import time

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from lsq_ros.nodes.common.conversions import to_time

_TICK_SECONDS = 0.02  # Fine enough for transforms at 30 Hz. Each tick costs every node a callback.


class PlaybackClock:
    """Maps the recording's time, in nanoseconds, onto the steady clock."""

    def __init__(self, node: Node, publish: bool) -> None:
        self._publisher = node.create_publisher(Clock, "/clock", 10) if publish else None
        self._ticked_at = 0.0
        self.restart(1.0)

    def restart(self, rate: float) -> None:
        """The next stamp is due at once, and later ones at `rate` times the recorded speed."""
        self._rate = rate
        self._origin: tuple[int, float] | None = None

    def sleep_until(self, stamp: int) -> None:
        self._origin = self._origin or (stamp, time.monotonic())
        first_stamp, started = self._origin
        while True:
            now = first_stamp + round((time.monotonic() - started) * self._rate * 1e9)
            self._tick(min(now, stamp))
            if now >= stamp:
                return
            time.sleep(min((stamp - now) * 1e-9 / self._rate, _TICK_SECONDS))

    def _tick(self, stamp: int) -> None:
        if self._publisher is not None and time.monotonic() - self._ticked_at >= _TICK_SECONDS:
            self._ticked_at = time.monotonic()
            self._publisher.publish(Clock(clock=to_time(stamp)))
