"""What the back-end reports about its work."""

from dataclasses import dataclass, field

from lsq_ros.slam.loops.view import Closure, Rejection
from lsq_ros.support.errors import InputError


class NoRoomError(InputError):
    """A valid record that cannot be taken now. Its sender should keep it, and send it again."""


@dataclass
class BackendUpdate:
    """What one update did. `store_error` says why the store could not be written; the next update tries again."""

    chi2: float = 0.0
    loops: list[Closure] = field(default_factory=list)
    retracted: list[tuple[int, int]] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    store_error: str = ""


@dataclass(frozen=True)
class Statistics:
    """The size and health of the map.

    `pieces` counts the graph's connected components, `waiting` the constraints and observations without their
    keyframes, and `unsearched` the keyframes that the next update will search for loops. `lost` names the robots that
    localisation has not found, and `ambiguous` those of them whose scans fit more than one place.
    `gnss_fixes` are in the graph, and `gnss_jumps` were rejected. `keyframes` are in the graph, and `pruned`
    were taken out of it. `loops` includes the closures that pruning has merged into other constraints.
    """

    keyframes: int
    constraints: int
    loops: int
    landmarks: int
    observations: int
    pieces: int
    waiting: int
    unsearched: int
    duplicates: int
    chi2: float
    store_error: str
    lost: tuple[str, ...]
    gnss_fixes: int = 0
    gnss_jumps: int = 0
    ambiguous: tuple[str, ...] = ()
    pruned: int = 0
