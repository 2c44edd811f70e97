"""The status that each node publishes on /diagnostics."""

import logging
import time
from collections import deque
from collections.abc import Mapping

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

log = logging.getLogger(__name__)

_WINDOW_SECONDS = 5.0  # Rates and latencies are averaged over this, and a passing problem is shown for as long.
_REPEAT_SECONDS = 15.0  # A lasting problem is logged again after this.
_MAX_EVENTS = 5000  # A window's worth at 1 kHz.
_IDENTIFYING_CHARACTERS = 20  # Two messages that begin alike are one problem; later on they hold changing counts.


class Health:
    """Rate and latency over the last five seconds, and the worst problem, which is also logged."""

    def __init__(self) -> None:
        self._events: deque[tuple[float, float]] = deque(maxlen=_MAX_EVENTS)
        self._started = time.monotonic()
        self._logged_at = self._started
        self._logged = ""
        self._recent = (-_WINDOW_SECONDS, "")

    def count(self, seconds: float) -> None:
        """Records that one input was handled, with its latency in seconds."""
        self._events.append((time.monotonic(), seconds))

    def warn(self, problem: str) -> None:
        """Logs a passing problem, and shows it in the status for five seconds."""
        self._recent = time.monotonic(), problem
        log.warning("%s", problem)

    def status(self, error: str, warning: str, fine: str, values: Mapping[str, object]) -> DiagnosticStatus:
        """`error` and `warning` are lasting problems, or empty. `fine` is the message when there is no problem."""
        now = time.monotonic()
        lasting = error or warning
        is_new = lasting[:_IDENTIFYING_CHARACTERS] != self._logged[:_IDENTIFYING_CHARACTERS]
        if lasting and (is_new or now - self._logged_at > _REPEAT_SECONDS):
            self._logged = lasting
            self._logged_at = now
            log.warning("%s", lasting)
        problem = lasting or (self._recent[1] if now - self._recent[0] < _WINDOW_SECONDS else "")
        latencies = [seconds for when, seconds in list(self._events) if now - when < _WINDOW_SECONDS]
        measured = {
            "rate_hz": len(latencies) / min(_WINDOW_SECONDS, now - self._started),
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
