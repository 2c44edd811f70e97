"""What the front-end says about a scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from lsq_ros.registration import RegistrationResult
from lsq_ros.slam.records import Constraint, Keyframe, Observation
from lsq_ros.support.arrays import Floats

Status = Literal["tracking", "degenerate", "lost", "refused"]


@dataclass(frozen=True, eq=False)
class FrontendResult:
    """The base's pose at the scan's stamp. That of a lost or refused scan is a prediction, and `reason` says why.

    Attributes:
        covariance: 6×6, in the body frame, against the local map. It grows along directions that no scan constrains.
        twist: the body's velocity (linear, angular) since the last scan.
        degenerate_directions: (k, 6) unit twists that this scan does not fix; the prediction is kept along them.
        keyframe: a new keyframe, with the `constraints` that lead to it. It is this scan, but for one case: a first
            sweep with point times comes with the second, which gives the velocity to deskew it.
        reference_key: the latest keyframe, in which this scan is at `T_reference_base`; None before the first.
        seconds: the time from decoded points to this result.
        observations: of tags and reflectors, for the back-end.
    """

    stamp: int
    status: Status
    reason: str
    T_odom_base: Floats
    covariance: Floats
    twist: Floats
    twist_covariance: Floats
    degenerate_directions: Floats
    keyframe: Keyframe | None
    constraints: list[Constraint]
    reference_key: int | None
    T_reference_base: Floats
    registration: RegistrationResult | None
    seconds: float
    observations: Sequence[Observation] = ()


class Extrapolation(NamedTuple):
    """The base's 4×4 pose at a stamp after the last scan, by wheels and IMU, and its mean (6,) twist since."""

    stamp: int
    T_odom_base: Floats
    twist: Floats
