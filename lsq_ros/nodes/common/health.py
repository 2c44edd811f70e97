"""What the nodes say of themselves on /diagnostics."""

import logging
import time
from collections import deque
from collections.abc import Mapping

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

log = logging.getLogger(__name__)

_WINDOW = 5.0
_REPEAT = 15.0


class Health:
    """Rate and latency over the last five seconds, and the worst problem, which is also logged."""

    def __init__(self) -> None:
        self._events: deque[tuple[float, float]] = deque(maxlen=5000)
        self._started = self._logged_at = time.monotonic()
        self._logged = ""
        self._recent = (-_WINDOW, "")

    def count(self, seconds: float) -> None:
        """One input was handled, this long after it came."""
        self._events.append((time.monotonic(), seconds))

    def complain(self, problem: str) -> None:
        """Something went wrong just now. It is logged, and shown for five seconds."""
        self._recent = time.monotonic(), problem
        log.warning("%s", problem)

    def status(self, error: str, warning: str, fine: str, values: Mapping[str, object]) -> DiagnosticStatus:
        """`error` and `warning` are lasting problems; empty if there is none."""
        now = time.monotonic()
        lasting = error or warning
        if lasting and (lasting[:20] != self._logged[:20] or now - self._logged_at > _REPEAT):
            self._logged = lasting
            self._logged_at = now
            log.warning("%s", lasting)
        problem = lasting or (self._recent[1] if now - self._recent[0] < _WINDOW else "")
        latencies = [seconds for when, seconds in list(self._events) if now - when < _WINDOW]
        measured = {
            "rate_hz": len(latencies) / min(_WINDOW, now - self._started),
            "latency_ms": 1e3 * sum(latencies) / max(len(latencies), 1),
            "latency_max_ms": 1e3 * max(latencies, default=0.0),
        }
        return DiagnosticStatus(
            level=DiagnosticStatus.ERROR if error else DiagnosticStatus.WARN if problem else DiagnosticStatus.OK,
            message=problem or fine,
            values=[
                KeyValue(key=key, value=f"{value:.6g}" if isinstance(value, float) else str(value))
                for key, value in {**measured, **values}.items()
            ],
        )
