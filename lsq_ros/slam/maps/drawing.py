"""Keeps a map in step with the graph by redrawing only the keyframes that have moved."""

import logging
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from lsq_ros.slam.maps.changes import UNCHANGED, ChangedPoints
from lsq_ros.slam.records import NO_POINTS, Keyframe
from lsq_ros.support.arrays import Floats

logger = logging.getLogger(__name__)

# A keyframe is redrawn when a point this many cells from it has moved by `_MAX_SHIFT_CELLS`.
_LEVER_ARM_CELLS = 100
_MAX_SHIFT_CELLS = 0.3
# The factor by which cells grow when the map exceeds its limit: a grid then has under half as many.
_CELL_GROWTH = 1.5


class TooLargeError(Exception):
    """The map does not fit its limit with cells of this size."""


@dataclass(frozen=True, eq=False)
class PosedKeyframes:
    """Keyframes, their (n, 4, 4) T_map_base, and a function from a key to its (m, 3) points in the base frame.

    `appearance` gives those points' colours or intensities, and `appearance_field` is "rgb", "intensity" or "".
    """

    keyframes: Sequence[Keyframe]
    poses: Floats
    points: Callable[[int], Floats]
    appearance: Callable[[int], Floats | None] = lambda key: None
    appearance_field: str = ""


class Canvas(Protocol):
    """Counts in whole numbers, so that drawing with the sign -1 exactly undoes drawing with +1."""

    def draw(
        self, keyframe: Keyframe, points: Floats, T_map_base: Floats, sign: int, changed: ChangedPoints = UNCHANGED
    ) -> None: ...


AnyCanvas = TypeVar("AnyCanvas", bound=Canvas)


class MapRenderer(Generic[AnyCanvas]):
    """Keeps a canvas up to date. `blank` makes an empty one of a cell size; `limit` names its bounding setting."""

    def __init__(self, blank: Callable[[float], AnyCanvas], cell: float, limit: str) -> None:
        self._blank = blank
        self._limit = limit
        self._cell = cell
        self._points: Callable[[int], Floats] = lambda key: NO_POINTS
        self._clear()

    def refresh(self, placed: PosedKeyframes, changes: Mapping[Keyframe, ChangedPoints] | None = None) -> AnyCanvas:
        self._points = placed.points
        wanted = self._cell
        while True:
            try:
                self._redraw_moved(placed, changes or {})
                break
            except TooLargeError:
                self._cell *= _CELL_GROWTH
                self._clear()
        if self._cell != wanted:
            logger.warning("the map is larger than %s allows, so its cells are now %.3g m", self._limit, self._cell)
        return self._canvas

    def erase(self, keys: Container[int]) -> None:
        """Takes keyframes off the canvas, while their points can still be read."""
        for keyframe in [keyframe for keyframe in self._drawn if keyframe.key in keys]:
            self._erase(keyframe)

    def _erase(self, keyframe: Keyframe) -> None:
        changed = self._changes.pop(keyframe)
        self._canvas.draw(keyframe, self._points(keyframe.key), self._drawn.pop(keyframe), -1, changed)

    def _clear(self) -> None:
        self._canvas = self._blank(self._cell)
        self._drawn: dict[Keyframe, Floats] = {}
        self._changes: dict[Keyframe, ChangedPoints] = {}

    def _redraw_moved(self, placed: PosedKeyframes, changes: Mapping[Keyframe, ChangedPoints]) -> None:
        rows = [row for row, keyframe in enumerate(placed.keyframes) if keyframe in self._drawn]
        before = np.array([self._drawn[placed.keyframes[row]] for row in rows]).reshape(-1, 4, 4)
        change = np.abs(placed.poses[rows] - before)
        cells = change[:, :3, 3].max(axis=1) / self._cell + _LEVER_ARM_CELLS * change[:, :3, :3].max(axis=(1, 2))
        still = {placed.keyframes[row] for row, moved in zip(rows, cells > _MAX_SHIFT_CELLS, strict=True) if not moved}
        still = {keyframe for keyframe in still if changes.get(keyframe, UNCHANGED) is self._changes[keyframe]}
        if 2 * len(still) < len(self._drawn):
            self._clear()
        for keyframe in [keyframe for keyframe in self._drawn if keyframe not in still]:
            self._erase(keyframe)
        for keyframe, pose in zip(placed.keyframes, placed.poses, strict=True):
            if keyframe not in self._drawn:
                self._changes[keyframe] = changes.get(keyframe, UNCHANGED)
                self._canvas.draw(keyframe, placed.points(keyframe.key), pose, 1, self._changes[keyframe])
                self._drawn[keyframe] = pose.copy()
