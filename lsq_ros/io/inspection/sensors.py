"""Runs the front-end on the start of a recording, so that its sensors can check each other."""

import logging
from dataclasses import asdict
from itertools import islice
from typing import Any

from lsq_ros.config import Config
from lsq_ros.io.sources import Source
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.scans import ImuMeasurement, ReadyScan, WheelMeasurement
from lsq_ros.support.errors import InputError

# The scans that are tracked: enough for some metres of driving, and a few seconds of work.
_CHECKED_SCANS = {"laser2d": 600, "lidar3d": 300, "depth": 600}
# Wheels or an IMU are looked for among this many of the first events.
_SAMPLED_EVENTS = 30


def check_sensors(source: Source, config: Config) -> tuple[int, list[dict[str, Any]]]:
    """The number of scans that were compared with wheels or an IMU, and the findings."""
    if not any(map(_has_motion, islice(source.measurements(), _SAMPLED_EVENTS))):
        return 0, []
    frontend = Frontend(config)
    scans = 0
    log = logging.getLogger("lsq_ros.slam.frontend")
    level = log.level
    log.setLevel(logging.ERROR)  # The findings are printed once, with the rest.
    try:
        for event in source.measurements():
            if isinstance(event, ImuMeasurement):
                frontend.add_imu(event)
            elif isinstance(event, WheelMeasurement):
                frontend.add_wheel_odometry(event)
            elif isinstance(event, ReadyScan):
                frontend.process(*event)
                scans += 1
                if scans == _CHECKED_SCANS[source.sensor]:
                    break
    except InputError:
        pass  # A recording that is cut off is checked up to there, and a replay names the damage.
    finally:
        log.setLevel(level)
    return scans, [asdict(finding) for finding in frontend.findings]


def _has_motion(event: object) -> bool:
    with_wheels = isinstance(event, ReadyScan) and event.T_wheel_base is not None
    return with_wheels or isinstance(event, ImuMeasurement | WheelMeasurement)
