"""Runs the sensor checks round each scan, and keeps what they find."""

import logging
from dataclasses import replace

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import RegistrationResult
from lsq_ros.slam.frontend.checks.finding import Finding
from lsq_ros.slam.frontend.checks.imu_check import ImuCheck
from lsq_ros.slam.frontend.checks.sensor_check import ScanStep
from lsq_ros.slam.frontend.checks.wheel_check import WheelCheck
from lsq_ros.slam.frontend.smoother.smoother import Smoother
from lsq_ros.slam.frontend.smoother.wheels import WheelStep
from lsq_ros.slam.frontend.smoother.window import Timing
from lsq_ros.support.arrays import Floats

_log = logging.getLogger(__name__)

# An axis counts as constrained while less than this share of a motion along it is degenerate.
_MAX_DEGENERATE_SHARE = 0.1


class SensorMonitor:
    """Holds one finding for each cause and sensor. Each is logged when it first appears."""

    def __init__(self, smoother: Smoother) -> None:
        self._findings: dict[tuple[str, str], Finding] = {}
        self._wheels = WheelCheck(smoother, self.report)
        self._imu = ImuCheck(smoother, self.report)
        self._last: tuple[Floats, Floats] | None = None  # The last scan's own pose, and its degenerate axes.

    @property
    def findings(self) -> list[Finding]:
        """In the order in which they were found."""
        return list(self._findings.values())

    def report(self, finding: Finding) -> None:
        """Adds or updates a finding. One with the value 0 withdraws the earlier one."""
        key = (finding.cause, finding.sensor)
        if not finding.value:
            self._findings.pop(key, None)
        elif key in self._findings:
            self._findings[key] = replace(finding, stamp=self._findings[key].stamp)
        else:
            if finding.cause in ("clock_offset", "mount", "units"):  # It explains a plain disagreement.
                self._findings.pop(("disagreement", "wheels" if finding.sensor == "wheels" else "imu"), None)
            self._findings[key] = finding
            _log.warning("%s", finding.message)

    def before_scan(self, stamp: int) -> None:
        """Takes the stamp at which a scan ended."""
        self._wheels.before_scan(stamp)
        self._imu.before_scan(stamp)

    def after_scan(
        self, timing: Timing, scan: RegistrationResult | None, wheels: WheelStep | None, jumped: bool
    ) -> None:
        """Takes the scan's own registration, if it has one, and the wheels' step, which may have `jumped`."""
        step = None
        last = self._last
        self._last = None
        if scan is not None:
            degenerate = np.zeros(6)
            axes = se3_matrix.twist_axes(len(scan.information) == 3)
            degenerate[axes] = np.where(abs(scan.null_space_projector.diagonal()) > _MAX_DEGENERATE_SHARE, np.nan, 0.0)
            self._last = (scan.T_fixed_moving, degenerate)
            if last is not None and not timing.irregular:
                twist = se3_matrix.local_coordinates(last[0], scan.T_fixed_moving) + degenerate + last[1]
                step = ScanStep(timing.start, timing.end, twist)
        self._wheels.after_scan(step, wheels, jumped)
        self._imu.after_scan(step)
