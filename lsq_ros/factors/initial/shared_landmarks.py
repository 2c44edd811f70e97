"""Loop closures in orientation, from the landmarks that two stretches of a route have in common.

A stretch is short enough for odometry to make it a rigid local map. Aligning two such maps tells how they are turned.
"""

import numpy as np

from lsq_ros.factors.initial.breadth_first import grow, odometry_forest
from lsq_ros.factors.initial.skeleton import Links, Skeleton, weights
from lsq_ros.geometry import so3
from lsq_ros.support.arrays import Floats, Ints

# Variances, in square radians: the drift within a stretch, and the least certain turn that is kept.
_STRETCH_VARIANCE = 0.05**2
_MAX_TURN_VARIANCE = 0.5**2


def turns_from_landmarks(skeleton: Skeleton) -> Links:
    """Relative rotation matrices between the middle poses of stretches, each with one weight as its information."""
    space = skeleton.space
    axes = skeleton.space.axes
    observations = skeleton.observations
    poses = grow(skeleton, odometry_forest(skeleton), np.zeros_like(skeleton.fixed_poses)).poses
    stretch_of = _stretches(skeleton)
    count = stretch_of[-1] + 1

    # Where each stretch puts each landmark, in order of landmark.
    entries, entry_of = np.unique(observations.target * count + stretch_of[observations.source], return_inverse=True)
    places = _means(entry_of, space.group.transform(poses[observations.source], observations.value))
    noise = _means(entry_of, 1 / weights(observations.information)[:, None])
    landmark, stretch = np.divmod(entries, count)

    # Each is paired with the landmark's previous stretch and its first, which keeps the work linear.
    first = np.searchsorted(landmark, landmark)
    again, often = (np.flatnonzero(np.arange(len(first)) > first + skipped) for skipped in (0, 1))
    a = np.append(again - 1, first[often])
    b = np.append(again, often)
    pairs, pair_of, shared = np.unique(stretch[a] * count + stretch[b], return_inverse=True, return_counts=True)
    in_a, in_b = (places[side] - _means(pair_of, places[side])[pair_of] for side in (a, b))
    correlation = _means(pair_of, (in_a[:, :, None] * in_b[:, None, :]).reshape(-1, axes**2)).reshape(-1, axes, axes)

    turn = space.rotations(np.hstack([np.zeros((len(pairs), axes)), _orientations(correlation)]))
    misfit = ((in_a - np.einsum("nij,nj->ni", turn[pair_of], in_b)) ** 2).mean(axis=1, keepdims=True)
    scatter = _means(pair_of, misfit + noise[a] + noise[b])[:, 0]
    leverage = np.linalg.svd(correlation, compute_uv=False)[:, -2:].sum(axis=1) * shared
    variance = 2 * _STRETCH_VARIANCE + scatter / np.maximum(leverage, 1e-30)

    middle = (
        np.searchsorted(stretch_of, np.arange(count)) + np.searchsorted(stretch_of, np.arange(count), "right")
    ) // 2
    source, target = (middle[side] for side in np.divmod(pairs, count))
    relative = space.rotations(poses[source]).swapaxes(1, 2) @ turn @ space.rotations(poses[target])
    return Links(source, target, relative, 1 / variance).where((shared >= axes) & (variance < _MAX_TURN_VARIANCE))


def _stretches(skeleton: Skeleton) -> Ints:
    """The stretch of each pose. A new one starts where odometry breaks, or has drifted enough."""
    axes = skeleton.space.axes
    motions = skeleton.motions
    odometry = motions.where(np.abs(motions.source - motions.target) == 1)
    drift = np.full(len(skeleton.fixed_poses), 2.0)
    variance = 1 / weights(odometry.information[:, axes:, axes:])
    drift[np.maximum(odometry.source, odometry.target)] = np.minimum(variance / _STRETCH_VARIANCE, 2.0)
    return np.unique(np.cumsum(drift).astype(np.int64), return_inverse=True)[1]


def _means(group: Ints, rows: Floats) -> Floats:
    return np.stack([np.bincount(group, column) for column in rows.T], -1) / np.bincount(group)[:, None]


def _orientations(matrices: Floats) -> Floats:
    """The headings or quaternions nearest to matrices."""
    if matrices.shape[1] == 3:
        return so3.nearest(matrices)
    return np.arctan2(matrices[:, 1, :1] - matrices[:, 0, 1:], matrices[:, 0, :1] + matrices[:, 1, 1:])
