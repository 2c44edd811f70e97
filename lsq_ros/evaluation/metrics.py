"""How far an estimate is from the truth. Lengths are in metres, and angles in degrees."""

import logging
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from lsq_ros.geometry import se2, se3, so3
from lsq_ros.io.stamp_order import find_restart
from lsq_ros.io.trajectories import Relations, Trajectory
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

Truth = Trajectory | Relations
Alignment = Literal["rigid", "similarity", "origin", "none"]

# Poses this close in time are paired. It is evo's default.
_MAX_PAIRING_OFFSET_NS = 10**7
# No pose is interpolated across a longer gap, unless the whole trajectory is that sparse.
_MAX_INTERPOLATED_GAP_NS = 10**9
# The KITTI benchmark's segment lengths in metres, and the poses between the starts of segments.
_KITTI_LENGTHS = range(100, 801, 100)
_KITTI_STRIDE = 10


@dataclass(frozen=True, eq=False)
class Pairs:
    """Estimated and true (n, 4, 4) poses at the same stamps."""

    stamps: Ints
    estimate: Floats
    truth: Floats
    interpolated: bool = False

    def alignment(self, kind: Alignment = "rigid") -> Floats:
        """The 4×4 matrix that takes the estimate into the truth's frame: a least-squares fit of positions, by SVD."""
        if kind in ("none", "origin"):
            return np.eye(4) if kind == "none" else self.truth[0] @ np.linalg.inv(self.estimate[0])
        estimate = self.estimate[:, :3, 3]
        truth = self.truth[:, :3, 3]
        centred = estimate - estimate.mean(axis=0)
        left, singular_values, right = np.linalg.svd((truth - truth.mean(axis=0)).T @ centred)
        signs = np.array([1.0, 1.0, np.sign(np.linalg.det(left @ right))])
        scale = singular_values @ signs / (centred**2).sum() if kind == "similarity" and centred.any() else 1.0
        matrix = np.eye(4)
        matrix[:3, :3] = scale * (left * signs) @ right
        matrix[:3, 3] = truth.mean(axis=0) - matrix[:3, :3] @ estimate.mean(axis=0)
        return matrix

    def distances(self, kind: Alignment = "rigid") -> Floats:
        """Each position's error after alignment."""
        return np.linalg.norm((self.alignment(kind) @ self.estimate - self.truth)[:, :3, 3], axis=1)

    def motion_errors(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """The errors in length and angle of the motions between pairs of indices."""
        estimate, truth = (_between(poses[first], poses[second]) for poses in (self.estimate, self.truth))
        return _sizes(_between(truth, estimate))


def evaluate(estimate: Trajectory, truth: Truth, alignment: Alignment = "rigid", delta: int = 1) -> dict[str, Any]:
    """Scores a trajectory: `ate`, `rpe` over `delta` poses and KITTI's `drift` against poses, or else `relations`."""
    if isinstance(truth, Relations):
        _, lengths, angles = relation_errors(estimate, truth)
        if outside := len(truth.first) - len(lengths):
            log.warning("%d of %d relations lie outside the estimate, and are not scored.", outside, len(truth.first))
        return {
            "relations": {
                "count": len(lengths),
                "translation": _statistics(lengths),
                "rotation_deg": _statistics(angles),
            }
        }
    pairs = associate(estimate, truth)
    if len(pairs.stamps) < 0.8 * (possible := min(len(estimate), len(truth))):
        log.warning("Only %d of %d poses have a counterpart in time, and are scored.", len(pairs.stamps), possible)
    _warn_of_other_axes(pairs)
    ends = np.arange(0, len(pairs.stamps), delta)
    lengths, angles = pairs.motion_errors(ends[:-1], ends[1:])
    return {
        "pairs": len(pairs.stamps),
        "interpolated": pairs.interpolated,
        "length": float(path_lengths(pairs.truth)[-1]),
        "ate": _statistics(pairs.distances(alignment)),
        "rpe": {"delta": delta, "translation": _statistics(lengths), "rotation_deg": _statistics(angles)},
        "drift": kitti_drift(pairs),
    }


def headline(errors: dict[str, Any]) -> float:
    """The one figure of `evaluate` that ranks runs: the ATE's RMSE, or the mean error of the relations."""
    return float(errors["ate"]["rmse"] if "ate" in errors else errors["relations"]["translation"]["mean"])


def associate(estimate: Trajectory, truth: Trajectory) -> Pairs:
    """Pairs each pose of the sparser trajectory with the other's within 10 ms, as evo does.

    Where that pairs under half of them, the denser one is interpolated. Poses without times pair by number.
    """
    if not (estimate.stamped and truth.stamped):
        if len(estimate) != len(truth):
            raise InputError(
                f"The estimate has {len(estimate)} poses and the truth {len(truth)}, and one has no times. "
                "Give both a time in the first column, or the same number of lines."
            )
        return Pairs(estimate.stamps, estimate.poses, truth.poses)
    flipped = len(estimate) > len(truth)
    sparse, dense = (_in_order(each) for each in ((truth, estimate) if flipped else (estimate, truth)))
    nearest = _nearest(dense.stamps, sparse.stamps)
    kept = np.abs(dense.stamps[nearest] - sparse.stamps) <= _MAX_PAIRING_OFFSET_NS
    others, covered = poses_at(dense, sparse.stamps)
    interpolated = bool(kept.sum() < covered.sum() / 2)
    kept, others = (covered, others) if interpolated else (kept, dense.poses[nearest])
    if not kept.any():
        raise _no_common_time(estimate.stamps, truth.stamps)
    poses = sparse.poses[kept], others[kept]
    return Pairs(sparse.stamps[kept], poses[flipped], poses[not flipped], interpolated)


def poses_at(trajectory: Trajectory, stamps: Ints) -> tuple[Floats, Bools]:
    """The (n, 4, 4) poses interpolated at (n,) nanosecond stamps, and which stamps the trajectory covers."""
    ordered = _in_order(trajectory)
    known = ordered.stamps
    poses = se3.from_matrix(ordered.poses)
    after = np.minimum(np.searchsorted(known, stamps), len(known) - 1)
    before = np.maximum(after - 1, 0)
    gaps = known[after] - known[before]
    share = np.clip((stamps - known[before]) / np.maximum(gaps, 1), 0.0, 1.0)[:, None]
    turn = so3.exp(share * so3.log(se3.between(poses[before], poses[after])[:, 3:]))
    positions = (1 - share) * poses[before, :3] + share * poses[after, :3]
    longest = max(_MAX_INTERPOLATED_GAP_NS, 3 * np.median(np.diff(known))) if len(known) > 1 else 0
    inside = (known[0] <= stamps) & (stamps <= known[-1]) & (gaps <= longest)
    covered = inside | (np.abs(known[_nearest(known, stamps)] - stamps) <= _MAX_PAIRING_OFFSET_NS)
    return se3.to_matrix(np.concatenate([positions, so3.compose(poses[before, 3:], turn)], -1)), covered


def path_lengths(poses: Floats) -> Floats:
    """The metres travelled up to each of (n, 4, 4) poses."""
    return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1))])


def kitti_drift(pairs: Pairs) -> dict[str, float] | None:
    """The mean error of stretches of 100 to 800 m, as the KITTI benchmark defines it; None under 100 m."""
    travelled = path_lengths(pairs.truth)
    first, nominal = (grid.ravel() for grid in np.meshgrid(np.arange(0, len(travelled), _KITTI_STRIDE), _KITTI_LENGTHS))
    second = np.searchsorted(travelled, travelled[first] + nominal, side="right")
    whole = second < len(travelled)
    if not whole.any():
        return None
    lengths, angles = (100 * errors / nominal[whole] for errors in pairs.motion_errors(first[whole], second[whole]))
    return {"translation_percent": float(lengths.mean()), "rotation_deg_per_100m": float(angles.mean())}


def relation_errors(estimate: Trajectory, relations: Relations) -> tuple[Ints, Floats, Floats]:
    """The later stamp, and the errors in length and angle, of each relation that the estimate covers."""
    (first, has_first), (second, has_second) = (poses_at(estimate, at) for at in (relations.first, relations.second))
    covered = has_first & has_second
    if not covered.any():
        raise _no_common_time(estimate.stamps, relations.first)
    lengths, angles = _sizes(_between(relations.T_first_second, _between(first, second))[covered])
    return np.maximum(relations.first, relations.second)[covered], lengths, angles


def consistency(
    truth: Truth, source_stamps: Ints, target_stamps: Ints, T_source_target: Floats, information: Floats
) -> float | None:
    """The mean NEES for each degree of freedom of measured motions: about 1 if consistent, more if overconfident.

    Information is 6×6, or 3×3 for planar motions. None where the truth covers no motion.
    """
    if isinstance(truth, Relations) or not truth.stamped or not len(source_stamps):
        return None
    (sources, has_source), (targets, has_target) = (
        poses_at(truth, np.asarray(at)) for at in (source_stamps, target_stamps)
    )
    errors = _between(np.asarray(T_source_target), _between(sources, targets))
    information = np.asarray(information)
    group = se2 if information.shape[-1] == 3 else se3
    twists = group.log(group.from_matrix(errors))
    nees = np.einsum("ni,nij,nj->n", twists, information, twists)[has_source & has_target]
    return float(nees.mean() / information.shape[-1]) if len(nees) else None


def _between(T_w_a: Floats, T_w_b: Floats) -> Floats:
    return np.linalg.inv(T_w_a) @ T_w_b


def _sizes(motions: Floats) -> tuple[Floats, Floats]:
    angles = np.linalg.norm(so3.log(so3.from_matrix(motions[:, :3, :3])), axis=1)
    return np.linalg.norm(motions[:, :3, 3], axis=1), np.degrees(angles)


def _statistics(errors: Floats) -> dict[str, float] | None:
    if not len(errors):
        return None
    values = np.sqrt(np.mean(errors**2)), np.mean(errors), np.median(errors), np.std(errors), np.max(errors)
    return dict(zip(("rmse", "mean", "median", "std", "max"), map(float, values), strict=True))


def _in_order(trajectory: Trajectory) -> Trajectory:
    """Sorted, without repeated stamps. Where the stamps start over, later rows within the first run are left out."""
    stamps = trajectory.stamps
    kept = np.ones(len(stamps), bool)
    if (row := find_restart(stamps)) is not None:
        kept[row:] = (stamps[row:] < stamps[:row].min()) | (stamps[row:] > stamps[:row].max())
    stamps, first = np.unique(stamps[kept], return_index=True)
    return Trajectory(stamps, trajectory.poses[kept][first])


def _nearest(known: Ints, stamps: Ints) -> Ints:
    after = np.minimum(np.searchsorted(known, stamps), len(known) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(stamps - known[before] <= known[after] - stamps, before, after)


def _no_common_time(estimate: Ints, truth: Ints) -> InputError:
    spans = [f"{stamps.min() / 1e9:.3f} to {stamps.max() / 1e9:.3f} s" for stamps in (estimate, truth)]
    return InputError(
        f"The estimate ({spans[0]}) and the truth ({spans[1]}) share no time. "
        "Are they of the same run, and on the same clock? `lsq eval --offset` shifts the truth's."
    )


def _warn_of_other_axes(pairs: Pairs) -> None:
    """A truth for another body frame, such as KITTI's camera, moves in another direction as seen from itself."""
    steps = [_between(poses[:-1], poses[1:])[:, :3, 3] for poses in (pairs.estimate, pairs.truth)]
    ours, theirs = (step.sum(axis=0) / max(np.linalg.norm(step, axis=1).sum(), 1e-9) for step in steps)
    if min(ours @ ours, theirs @ theirs) > 0.5 and np.linalg.norm(ours - theirs) > 0.5:
        log.warning("The truth's body axes are not the estimate's. The ATE holds; RPE, drift and NEES do not.")
