"""What loop closure may ask of the back-end, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from lsq_ros.support.arrays import Floats


class GraphView(Protocol):
    """The optimised graph, read-only. Each call names a few keys, and should cost no more for a larger map."""

    def poses(self, keys: Sequence[int]) -> Floats:
        """T_map_base of each keyframe, (n, 4, 4)."""

    def points(self, key: int) -> Floats:
        """A keyframe's (n, 3) points, in its base frame."""

    def connected(self, a: int, b: int) -> bool:
        """Whether constraints tie the two keyframes together, so that their relative pose means something."""

    def relative_covariances(self, sources: Sequence[int], target: int) -> Sequence[Floats | None]:
        """The covariance of each T_source_target (3×3 in a planar graph, else 6×6); None where unobservable."""

    def closure_chi2(self, pairs: Sequence[tuple[int, int]]) -> Floats:
        """The chi2, before any robust loss, of each accepted (source, target) closure; NaN for a disabled one."""


@runtime_checkable
class RobustGraphView(GraphView, Protocol):
    """A graph that can also say which closures are wrong. With any other, none is outvoted singly."""

    def outlying_closures(self, pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
        """Those of the accepted (source, target) closures that the rest of the graph contradicts."""


@dataclass(frozen=True, eq=False)
class Closure:
    """A measurement of keyframe `target` from the older `source`. Information is 3×3 for a planar laser."""

    source: int
    target: int
    T_source_target: Floats
    information: Floats


@dataclass(frozen=True)
class Rejection:
    """Why a pair of keyframes gave no closure, or lost it. The reason reads "cause: evidence"."""

    source: int
    target: int
    reason: str


@dataclass
class LoopDecisions:
    """What one search changes. Every retracted (source, target) pair is among the rejections too."""

    accepted: list[Closure] = field(default_factory=list)
    retracted: list[tuple[int, int]] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
