"""A disagreement between sensors, with its likely cause."""

from dataclasses import dataclass
from typing import Literal

Cause = Literal["clock_offset", "mount", "units", "reset", "disagreement", "own_body"]


@dataclass(frozen=True)
class Finding:
    """What is wrong with a `sensor` (wheels, gyro, accelerometer, imu, or a range sensor's frame).

    Attributes:
        stamp: of the scan at which it was first found.
        value: seconds for a clock offset, degrees for a mount, the reported ÷ the true value for units, metres for a
            reset, and the share of the scan for the robot's own body. For a disagreement it is the share of the way
            for wheels, and the multiple of the stated noise for an IMU.
        corrected: whether the front-end makes up for it from then on.
        message: the cause and the way out, in words.
    """

    cause: Cause
    sensor: str
    stamp: int
    value: float
    corrected: bool
    message: str

    @property
    def is_fault(self) -> bool:
        """Whether somebody should mend it. A sensor that sees its own robot is normal."""
        return self.cause != "own_body"
