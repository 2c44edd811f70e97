"""The results of a replay, from which the report is drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lsq_ros.config import Config
from lsq_ros.io.trajectories import Relations, Trajectory
from lsq_ros.slam.maps.occupancy import OccupancyGrid
from lsq_ros.support.arrays import Floats, Ints

_MAX_LISTED_DOUBTS = 6  # More would push the map off the screen.


@dataclass(frozen=True)
class ScanRecord:
    """The front-end's result for one scan. `covariance` is 6×6, in the body frame."""

    stamp: int
    status: str
    seconds: float
    degenerate_directions: int
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Run:
    """A finished replay. Poses and points are in the map frame.

    `summary` is summary.json. `covariances` holds each keyframe's body-frame marginal (6×6, or 3×3 in a planar
    graph; NaN where unobservable). `loops` holds pairs of indices into `keyframes`, and `rejections` the reason
    for each refused closure. `truth` is in a frame of its own. `observations` holds pairs of an index into
    `keyframes` and one into `landmarks`.
    """

    name: str
    sensor: str
    config: Config
    summary: dict[str, Any]
    trajectory: Trajectory
    odometry: Trajectory
    frames: list[ScanRecord]
    keyframes: Trajectory
    covariances: Floats
    loops: Ints
    map_points: Floats
    landmarks: Floats = field(default_factory=lambda: np.empty((0, 3)))
    rejections: list[str] = field(default_factory=list)
    truth: Trajectory | Relations | None = None
    T_base_sensor: Floats = field(default_factory=lambda: np.eye(4))
    observations: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))
    grid: OccupancyGrid | None = None
    map_appearance: Floats | None = None  # The colours or intensities of `map_points`.


def verdict_of(summary: Mapping[str, Any]) -> tuple[str, list[str]]:
    """A sentence on whether the map looks sound; then the places in doubt, and what the sensor checks found."""
    doubts = [doubt["message"] for doubt in summary.get("doubts", [])]
    subject = "The trajectory" if "localized_keyframes" in summary else "The map"
    places = "one place" if len(doubts) == 1 else f"{len(doubts)} places"
    sentence = f"{subject} is not to be trusted in {places}." if doubts else f"{subject} looks sound."
    if len(doubts) > _MAX_LISTED_DOUBTS:
        doubts[_MAX_LISTED_DOUBTS:] = [f"summary.json has the other {len(doubts) - _MAX_LISTED_DOUBTS}."]
    return sentence, doubts + [finding["message"] for finding in summary.get("findings", [])]
