"""Verifies one loop candidate: a correlative search, registration, then the overlap and free-space tests."""

from dataclasses import dataclass, replace

import numpy as np

from lsq_ros.config.loop import LoopConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.loops.detection.keyframe_database import MIN_POINTS, KeyframeMetadata
from lsq_ros.slam.loops.verification.correlation import SearchWindow, likely_alignments
from lsq_ros.slam.loops.verification.submap import CELLS_PER_SCENE_SCALE, Submap
from lsq_ros.slam.loops.view import Closure, Rejection
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

# More points cost time and barely improve a closure.
_MAX_REGISTERED_POINTS = 2500
# Any two corridors or corners reach this score.
CHANCE_SCORE = 0.35
# Different places seldom reach this score unless they are built alike.
_CONVINCING_SCORE = 0.75
# In cells: the standard deviation of a match that only reaches the chance score. Measured on the Intel and ACES logs.
_CHANCE_SIGMA = 0.2
# If a second alignment has this share of the best's score, both are rejected.
_AMBIGUOUS_SCORE_RATIO = 0.9


@dataclass(frozen=True, eq=False)
class Match:
    """The registration of `target` to `source`. It is good if there is no `reason` to reject it.

    `overlap` is the share of the target's walls that lie on the source's. `conflict` is the share, of the walls that
    the other could see, that lie in its free space. A match is `well_constrained` if it has no degenerate direction.
    One in a bare corridor is not: it can refine a revisit, but cannot establish one.
    """

    source: KeyframeMetadata
    target: KeyframeMetadata
    T_source_target: Floats
    overlap: float = 0.0
    conflict: float = 0.0
    information: Floats | None = None
    well_constrained: bool = False
    reason: str = ""

    @property
    def pair(self) -> tuple[int, int]:
        """The source's key and the target's."""
        return self.source.key, self.target.key

    @property
    def score(self) -> float:
        """Ranks alignments of the same target."""
        return self.overlap * max(1.0 - 4.0 * self.conflict, 0.0)

    @property
    def confidence(self) -> float:
        """The score mapped to 0 (chance) to 1 (convincing): its weight as the only evidence of a place."""
        return self._fit if self.well_constrained else 0.0

    @property
    def _fit(self) -> float:
        return min(max((self.score - CHANCE_SCORE) / (_CONVINCING_SCORE - CHANCE_SCORE), 0.0), 1.0)

    def constrains(self, direction: Floats) -> bool:
        """Whether the match is good, and certain to a cell along a (3,) unit vector of the target's base frame."""
        if self.reason or self.information is None:
            return False
        along = np.append(direction, np.zeros(3))[se3_matrix.twist_axes(len(self.information) == 3)]
        variance = along @ np.linalg.solve(self.information + np.eye(len(along)) / self.target.scene_scale**2, along)
        return bool(variance < (self.target.scene_scale / CELLS_PER_SCENE_SCALE) ** 2)

    def closure(self) -> Closure:
        """The constraint of a good match.

        Registration's information counts noise, and not wrong correspondences. Those grow as the overlap falls, so
        their covariance is added.
        """
        assert self.information is not None
        axes = se3_matrix.twist_axes(len(self.information) == 3)
        cells = np.where(axes < 3, self.target.scene_scale, 1.0) / CELLS_PER_SCENE_SCALE
        variances = (_CHANCE_SIGMA * (1.0 - self._fit) * cells) ** 2
        information = np.linalg.solve(np.eye(len(axes)) + self.information * variances, self.information)
        return Closure(*self.pair, self.T_source_target, (information + information.T) / 2)

    def rejection(self, reason: str = "") -> Rejection:
        """Turns the match down, for its own reason or for another."""
        return Rejection(*self.pair, reason or self.reason)


def match_submaps(source: Submap, target: Submap, guess: Floats, window: SearchWindow, config: LoopConfig) -> Match:
    """Searches the window about `guess`, refines the likely alignments, and judges the best."""
    no_structure = Match(source.centre, target.centre, guess, reason="no structure: nothing upright to match")
    if min(len(source.walls), len(target.walls)) < MIN_POINTS:
        return no_structure
    try:
        starts = likely_alignments(source, target, guess, window)
        matches = sorted((_refined(source, target, start, config) for start in starts), key=_rank)
    except InputError:  # Too few points to register.
        return no_structure
    if not matches:
        return replace(no_structure, reason="low overlap: no walls meet within the search window")
    best = matches[0]
    if best.conflict > config.max_conflict:
        return replace(best, reason=f"conflict: {best.conflict:.0%} of the points lie in the other visit's free space")
    if best.overlap < config.min_overlap:
        return replace(best, reason=f"low overlap: {best.overlap:.0%} of the structure matches")
    for rival in matches[1:]:
        apart = separation(best.T_source_target, rival.T_source_target, source.centre.scene_scale)
        if (
            rival.information is not None
            and rival.score > _AMBIGUOUS_SCORE_RATIO * best.score
            and apart > 2 * source.cell
        ):
            return replace(best, reason=f"ambiguous: another alignment, {apart:.2f} m away, fits as well")
    return best


def overlap_and_conflict(
    source: Submap, target: Submap, T_source_target: Floats, cells: float = 1.0
) -> tuple[float, float]:
    """The overlap and the conflict of an alignment, as `Match` defines them, to a tolerance of so many cells."""
    tolerance = cells * max(source.cell, target.cell)
    overlap, conflict = _one_way_overlap_and_conflict(source, target, T_source_target, tolerance)
    return overlap, max(
        conflict, _one_way_overlap_and_conflict(target, source, se3_matrix.inverse(T_source_target), tolerance)[1]
    )


def separation(T_a: Floats, T_b: Floats, scene_scale: float) -> float:
    """About how many metres apart two 4×4 poses put the points of a scan."""
    return se3_matrix.displacement(se3_matrix.log(se3_matrix.inverse(T_a) @ T_b), 0.5 * scene_scale)


def _rank(match: Match) -> tuple[bool, float, float]:
    return match.information is None, -match.score, match.conflict


def _refined(source: Submap, target: Submap, start: Floats, config: LoopConfig) -> Match:
    # A start is accurate to a cell or two. If it fails at that tolerance, registration would not save it.
    overlap, conflict = overlap_and_conflict(source, target, start, cells=2.0)
    if overlap < config.min_overlap or conflict > 1.5 * config.max_conflict:
        return Match(source.centre, target.centre, start, overlap, conflict)
    # The keyframe alone is registered: with its neighbours, it would inherit their drift.
    points = target.clouds[0]
    result = source.target.align(points[spread_indices(len(points), _MAX_REGISTERED_POINTS)], start, 2.5 * source.cell)
    T = result.T_fixed_moving
    well_constrained = not len(result.degenerate_directions)
    return Match(
        source.centre, target.centre, T, *overlap_and_conflict(source, target, T), result.information, well_constrained
    )


def _one_way_overlap_and_conflict(
    fixed: Submap, moving: Submap, T_fixed_moving: Floats, tolerance: float
) -> tuple[float, float]:
    points = se3_matrix.transform(T_fixed_moving, moving.points[moving.walls])
    distances, nearest = fixed.tree.query(points, distance_upper_bound=1.5 * tolerance)
    nearest[np.isinf(distances)] = 0
    normals = fixed.normals[nearest]
    off_surface = np.abs(np.einsum("ni,ni->n", points - fixed.points[nearest], normals))
    same_side = np.einsum("ni,ni->n", moving.normals[moving.walls] @ T_fixed_moving[:3, :3].T, normals) > -0.5
    agrees = np.isfinite(distances) & (off_surface < 0.5 * tolerance) & same_side
    conflicts = (distances > tolerance) & ~agrees & (fixed.free_space.clearance(points) > 2 * tolerance)
    agreeing = float(moving.weights @ agrees)
    conflicting = float(moving.weights @ conflicts)
    # The floor on the denominator keeps a few stray points from rejecting two views that barely overlap.
    return agreeing, conflicting / max(agreeing + conflicting, 0.3)
