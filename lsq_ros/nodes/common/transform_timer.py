"""The timer on which both nodes repeat their transforms between scans."""

from collections.abc import Callable

from lsq_ros.nodes.common.managed import ManagedNode

# Transforms stop when scans do, so that nav2 halts a robot whose sensor has died. They continue for this many scan
# intervals, which rides out two lost scans, within bounds that suit sensors from 100 Hz down to 0.3 Hz.
_HOLD_INTERVALS = 3
_MIN_HOLD_NS = 1_000_000_000
_MAX_HOLD_NS = 10_000_000_000
# A scan this much older than the one before it means that the clock was restarted, as by a looping bag.
_CLOCK_JUMP_NS = 2_000_000_000
_IDLE_PERIOD_SECONDS = 0.5  # How often a timer that is switched off looks at its parameter.


class ScanTiming:
    """The newest scan's stamp and the interval before it, in nanoseconds."""

    def __init__(self) -> None:
        self.newest: int | None = None
        self._interval = 0

    def add(self, stamp: int) -> bool:
        """Records a scan. Returns whether the clock has jumped back."""
        interval = 0 if self.newest is None else stamp - self.newest
        jumped = interval < -_CLOCK_JUMP_NS
        if self.newest is None or interval > 0 or jumped:
            self.newest = stamp
            self._interval = interval
        return jumped

    def is_recent(self, now: int) -> bool:
        """Whether scans are still arriving at `now`. It is false if they are stamped by another clock."""
        hold = min(max(_HOLD_INTERVALS * self._interval, _MIN_HOLD_NS), _MAX_HOLD_NS)
        return self.newest is not None and 0 < now - self.newest <= hold


class TransformTimer:
    """Calls `send(now)` at `ros.transform_rate` until the node leaves its present state.

    `now` is the node's ROS time in nanoseconds. While simulated time is paused, `send` is not called.
    """

    def __init__(self, node: ManagedNode, send: Callable[[int], None]) -> None:
        self._node = node
        self._send = send
        self._last_now: int | None = None
        self._rate = node.config.ros.transform_rate
        self._timer = node.every(self._period, self._tick)

    @property
    def _period(self) -> float:
        return min(1 / self._rate, _MAX_HOLD_NS * 1e-9) if self._rate else _IDLE_PERIOD_SECONDS

    def _tick(self) -> None:
        if self._rate != self._node.config.ros.transform_rate:
            self._rate = self._node.config.ros.transform_rate
            self._timer.timer_period_ns = round(self._period * 1e9)
        # A simulator stamps its scans with ticks of its clock. One nanosecond later leaves that stamp to the scan.
        now = self._node.get_clock().now().nanoseconds + 1
        if self._rate and now != self._last_now:
            self._last_now = now
            self._send(now)
