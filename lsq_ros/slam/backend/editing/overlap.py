"""Finds how two parts of a map overlap.

A global search places patches of one part in the other. From each such seed, neighbouring patches are matched in turn,
each starting from the nearest match so far, which follows the drift of both parts. A true seed keeps fitting wherever
the parts meet; a false one soon puts walls in the other part's free space.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from lsq_ros.config.loop import LoopConfig
from lsq_ros.geometry import se2, se3_matrix
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.backend.editing.parts import Part
from lsq_ros.slam.loops.detection.keyframe_database import MIN_POINTS
from lsq_ros.slam.loops.detection.submap_view import Heights, levelling, top_view
from lsq_ros.slam.loops.detection.top_view import likely_poses
from lsq_ros.slam.loops.verification.correlation import SearchWindow, likely_alignments
from lsq_ros.slam.loops.verification.matching import Match, overlap_and_conflict, separation
from lsq_ros.slam.loops.verification.submap import Submap
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

# Lengths are in scene scales. Between the patches that are searched for in the whole of the other part.
_SEED_SPACING = 1.2
# Patches whose view centres are further apart share too little to match.
_MAX_PATCH_DISTANCE = 1.25
# A seed is searched for as far as this from its keyframe, at a resolution of so many of its cells.
_SEED_RADIUS = 2.0
_SEARCH_CELLS = 1.6
# Poses of each seed that are followed up.
_POSES_PER_SEED = 3
# Supports are multiples of `loop.confirmations`. False overlaps end below zero, so little is needed; less with a hint.
_MIN_SUPPORT = 0.3
_MIN_HINTED_SUPPORT = 0.1
# The search ends once an overlap has this support.
_AMPLE_SUPPORT = 10.0
# The drift within a part that is searched for, as a share of the distance from the nearest match.
_DRIFT = 0.03
# A match's evidence rises from none to full between these overlaps, and falls between these conflicts.
_TELLING_OVERLAP = (0.25, 0.65)
_TELLING_CONFLICT = (0.02, 0.12)
# A patch in conflict cancels this many that match. Doors and furniture move, so one does not refute a large overlap.
_CONFLICT_COST = 2.0
# A second overlap without conflicts shows that the place repeats, and then the larger need not be the true one.
# So it is a rival unless it has less than this share of the other's support.
_RIVAL_SUPPORT_RATIO = 0.125
# A hint decides between rivals if one is this many times nearer to it.
_HINT_DISTANCE_RATIO = 2.0
# How far a hint may be off, in scene scales and radians.
_HINT_WINDOW = SearchWindow(1.0, 0.5)
_MAX_REGISTERED_POINTS = 2500
# A patch is bent by its own keyframes' errors, by about this share of a cell.
_PATCH_ERROR = 0.1


@dataclass(eq=False)
class Overlap:
    """Mutually consistent matches, by the moving anchor's row, each with the 4×4 T_fixed_moving that it implies."""

    matches: dict[int, tuple[Match, Floats]] = field(default_factory=dict)
    conflicts: int = 0

    @property
    def support(self) -> float:
        """In convincing matches."""
        return sum(_evidence(match) for match, _ in self.matches.values()) - _CONFLICT_COST * self.conflicts

    def nearest(self, moving: Part, row: int) -> tuple[Floats, float]:
        """T_fixed_moving by the match nearest to a keyframe, and that match's distance in metres."""
        rows = list(self.matches)
        distances = np.linalg.norm(moving.centres[rows] - moving.centres[row], axis=1)
        return self.matches[rows[distances.argmin()]][1], float(distances.min())

    def explains(self, moving: Part, row: int, T_fixed_moving: Floats) -> bool:
        """Whether a placement of one of the moving keyframes is this overlap's."""
        T_own, distance = self.nearest(moving, row)
        scene_scale = moving.keyframes[row].scene_scale
        apart = separation(T_own @ moving.poses[row], T_fixed_moving @ moving.poses[row], scene_scale)
        return apart < 4 * moving.cell + _DRIFT * distance


def find_overlap(fixed: Part, moving: Part, config: LoopConfig, hint: Floats | None = None) -> Overlap | str:
    """Matches from keyframes of `fixed` to those of `moving`, or else the reason why there are none.

    With a `hint` the parts are roughly in place already, best so at that 4×4 pose. Less evidence is then enough.
    """
    if fixed.planar != moving.planar:
        return "a planar laser's scans do not match those of a 3D sensor"
    needed = config.confirmations * (_MIN_SUPPORT if hint is None else _MIN_HINTED_SUPPORT)
    found: list[Overlap] = []
    for row, starts in _seeds(fixed, moving, hint):
        for start in starts:
            if not any(overlap.explains(moving, row, start) for overlap in found):
                overlap = _grown(fixed, moving, config, row, start)
                if overlap.matches and not any(other.explains(moving, *_first(overlap)) for other in found):
                    found.append(overlap)
        found.sort(key=lambda overlap: -overlap.support)
        if found and found[0].support >= _AMPLE_SUPPORT * config.confirmations:
            break
    if not found or found[0].support < needed or (hint is None and len(found[0].matches) < 2):
        return "no overlap was found" + ("" if hint is None else " near the hint")
    rivals = [overlap for overlap in found if overlap.support >= max(needed, _RIVAL_SUPPORT_RATIO * found[0].support)]
    if len(rivals) == 1:
        return rivals[0]
    if hint is not None:
        distances = {
            overlap: _distance_to_hint(overlap, moving, hint) for overlap in found if overlap.support >= needed
        }
        nearest, second = sorted(distances, key=distances.__getitem__)[:2]
        if _HINT_DISTANCE_RATIO * distances[nearest] < distances[second]:
            return nearest
    return "the overlap is ambiguous, as the maps fit together in more than one way"


def match_patches(source: Submap, target: Submap, guess: Floats, window: SearchWindow) -> Match:
    """Registers all of `target` within a window about the 4×4 guess of T_source_target. The caller judges it."""
    failed = Match(source.centre, target.centre, guess, reason="no structure: nothing upright to match")
    if min(len(source.walls), len(target.walls)) < MIN_POINTS:
        return failed
    points = target.points[spread_indices(len(target.points), _MAX_REGISTERED_POINTS)]
    matches = []
    for start in likely_alignments(source, target, guess, window, 2) or [guess]:
        try:
            result = source.target.align(points, start, 2.5 * source.cell)
        except InputError:  # Too few points to register.
            return failed
        T = result.T_fixed_moving
        size = len(result.information)
        levers = np.where(np.arange(size) < (size + 1) // 2, 1.0, target.centre.scene_scale / 2)
        variances = (_PATCH_ERROR * target.cell / levers) ** 2
        information = np.linalg.solve(np.eye(size) + result.information * variances, result.information)
        quality = *overlap_and_conflict(source, target, T), (information + information.T) / 2
        matches.append(Match(source.centre, target.centre, T, *quality, not len(result.degenerate_directions)))
    return max(matches, key=lambda match: match.score)


def _evidence(match: Match) -> float:
    """From 0 to 1. Parts that only just meet have little overlap, so the absence of conflict is what convinces."""
    amount = np.interp(match.overlap, _TELLING_OVERLAP, (0.0, 1.0))
    return float(match.well_constrained * amount * np.interp(match.conflict, _TELLING_CONFLICT, (1.0, 0.0)))


def _first(overlap: Overlap) -> tuple[int, Floats]:
    row = next(iter(overlap.matches))
    return row, overlap.matches[row][1]


def _distance_to_hint(overlap: Overlap, moving: Part, hint: Floats) -> float:
    row, T_fixed_moving = _first(overlap)
    return separation(hint, T_fixed_moving @ hint, moving.keyframes[row].scene_scale)


def _seeds(fixed: Part, moving: Part, hint: Floats | None) -> Iterator[tuple[int, list[Floats]]]:
    """Anchors of the moving part, each with the T_fixed_moving that put its patch on walls of the fixed part."""
    heights = None if fixed.planar else Heights(fixed.level_points())
    for row in moving.spaced(moving.anchors, _SEED_SPACING):
        patch = moving.patch(row)
        T_level_patch = levelling(patch.up)
        guess, shift, turn = None, math.inf, math.pi
        if hint is not None:
            guess = se2.from_matrix(fixed.T_level_map @ moving.poses[row] @ T_level_patch.T)
            turn = _HINT_WINDOW.turn
            lever = np.linalg.norm((moving.poses[row] - hint)[:3, 3])  # Of an error in the hint's heading.
            shift = _HINT_WINDOW.shift * patch.centre.scene_scale + turn / 2 * float(lever)
        view = top_view(patch, T_level_patch).around(np.zeros(2), _SEED_RADIUS * patch.centre.scene_scale)
        cell = _SEARCH_CELLS * patch.cell
        poses = likely_poses(fixed.view, view, cell, _POSES_PER_SEED, guess, shift, turn)
        if hint is not None:  # Or look-alikes further off could crowd out the place that was meant.
            poses[:0] = likely_poses(fixed.view, view, cell, 1, guess, shift / 3, turn / 2)
        starts = [heights.lifted(patch, T @ T_level_patch) if heights else T @ T_level_patch for T in poses]
        yield row, [fixed.T_level_map.T @ start @ se3_matrix.inverse(moving.poses[row]) for start in starts]


def _grown(fixed: Part, moving: Part, config: LoopConfig, seed: int, T_fixed_moving: Floats) -> Overlap:
    """Matches outwards from a seed, until the parts no longer meet or the conflicts outweigh the matches."""
    overlap = Overlap()
    distances = np.linalg.norm(moving.centres[moving.anchors] - moving.centres[seed], axis=1)
    for row in (moving.anchors[index] for index in np.argsort(distances)):
        start, distance = overlap.nearest(moving, row) if overlap.matches else (T_fixed_moving, 0.0)
        scene_scale = moving.keyframes[row].scene_scale
        source, apart = fixed.nearest_anchor(start[:3, :3] @ moving.centres[row] + start[:3, 3])
        if apart < _MAX_PATCH_DISTANCE * scene_scale or row == seed:
            guess = se3_matrix.between(fixed.poses[source], start @ moving.poses[row])
            window = SearchWindow(_DRIFT * distance, _DRIFT * distance / (4 * scene_scale))
            match = match_patches(fixed.patch(source), moving.patch(row), guess, window)
            if match.conflict > config.max_conflict:
                overlap.conflicts += 1
            elif match.overlap >= config.min_overlap:
                T = fixed.poses[source] @ match.T_source_target @ se3_matrix.inverse(moving.poses[row])
                if not overlap.matches or overlap.explains(moving, row, T):
                    overlap.matches[row] = match, T
        if not overlap.matches or overlap.support < -_CONFLICT_COST:
            break
    return overlap
