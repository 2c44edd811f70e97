"""The paper's initial guess: measurements chained outwards from the anchors, along the fewest edges."""

from typing import NamedTuple

import numpy as np

from lsq_ros.factors.initial.placement import align_to_map, locate_points
from lsq_ros.factors.initial.skeleton import Guess, Links, Skeleton
from lsq_ros.geometry.scalar import compose, cos_sin, pose_at, rotate, wrap
from lsq_ros.solver import Graph
from lsq_ros.support.arrays import Bools, Floats, Ints, Keys
from lsq_ros.support.jit import compiled, compiled_helper


class Tree(NamedTuple):
    """Each pose, and the index of the root that it was reached from."""

    poses: Floats
    root: Ints


def initialize_breadth_first(graph: Graph, keys: Keys | None = None, odometry_first: bool = False) -> None:
    """Sets the poses and landmarks `keys` (default: all that are not fixed) from the others and the measurements.

    A component with nothing to start from grows from its lowest key. With `odometry_first`, a loop closure is
    followed only where no chain of consecutive poses leads, so false ones do no harm.
    """
    skeleton = Skeleton(graph)
    held_poses = skeleton.fixed_poses.copy()
    held_points = skeleton.fixed_points.copy()
    if keys is not None:
        held_poses[:-1] |= ~np.isin(skeleton.pose_keys, keys)
        held_points[: len(skeleton.point_keys)] |= ~np.isin(skeleton.point_keys, keys)
    motions = odometry_forest(skeleton) if odometry_first else skeleton.motions
    poses = grow(skeleton, motions, held_poses).poses
    skeleton.apply(Guess(poses, locate_points(skeleton, poses, held_points)), graph)


def grow(skeleton: Skeleton, motions: Links, held: Bools) -> Tree:
    """Chains motions outwards from the held poses. Components without one are then moved onto their priors."""
    count = len(held)
    tree = Tree(skeleton.given.poses.copy(), np.full(count, -1, np.int64))
    ends = np.stack([motions.source, motions.target], -1).ravel()
    scratch = np.full(count, -1, np.int64), np.empty_like(ends), np.empty(count, np.int64)
    _grow(ends, np.array(motions.value, order="C"), held, tree.poses, tree.root, *scratch)
    align_to_map(skeleton, tree.poses, tree.root, held)
    return tree


def odometry_forest(skeleton: Skeleton) -> Links:
    """Every motion between consecutive poses, and the first motion between each pair of such chains."""
    source = skeleton.motions.source
    target = skeleton.motions.target
    consecutive = np.abs(source - target) == 1
    breaks = np.ones(len(skeleton.fixed_poses), np.int64)
    breaks[np.maximum(source, target)[consecutive]] = 0
    chain = np.cumsum(breaks)
    low = np.minimum(chain[source], chain[target])
    high = np.maximum(chain[source], chain[target])
    first = np.unique(low * (chain[-1] + 1) + high, return_index=True)[1]
    consecutive[first[low[first] != high[first]]] = True
    return skeleton.motions.where(consecutive)


@compiled
def _grow(
    ends: Ints, motions: Floats, held: Bools, poses: Floats, root: Ints, first: Ints, following: Ints, queue: Ints
) -> None:
    # Ends 2e and 2e + 1 are those of motion e; each pose has a linked list of the ends that touch it.
    for end in range(len(ends) - 1, -1, -1):
        following[end] = first[ends[end]]
        first[ends[end]] = end
    head = tail = 0
    for pose in range(len(held)):
        if held[pose]:
            root[pose] = pose
            queue[tail] = pose
            tail += 1
    for seed in range(len(held) + 1):
        while head < tail:
            pose = queue[head]
            head += 1
            end = first[pose]
            while end >= 0:
                other = ends[end ^ 1]
                if root[other] < 0:
                    root[other] = root[pose]
                    queue[tail] = other
                    tail += 1
                    _follow(poses, pose, other, motions[end // 2], 1.0 - 2.0 * (end % 2))
                end = following[end]
        if seed < len(held) and root[seed] < 0:
            root[seed] = seed
            queue[tail] = seed
            tail += 1


@compiled_helper
def _follow(poses: Floats, known: int, new: int, motion: Floats, sign: float) -> None:
    """Places a pose by a motion, taken forwards (sign 1) or backwards (sign -1)."""
    start = known if sign > 0 else new
    if len(motion) == 3:
        poses[new, 2] = wrap(poses[known, 2] + sign * motion[2])
        cos, sin = cos_sin(poses[start, 2])
        poses[new, 0] = poses[known, 0] + sign * (cos * motion[0] - sin * motion[1])
        poses[new, 1] = poses[known, 1] + sign * (sin * motion[0] + cos * motion[1])
        return
    poses[new, 3], poses[new, 4], poses[new, 5], poses[new, 6] = compose(
        pose_at(poses, known)[1],
        (sign * motion[3], sign * motion[4], sign * motion[5], motion[6]),
    )
    step = rotate(pose_at(poses, start)[1], (motion[0], motion[1], motion[2]))
    for axis in range(3):
        poses[new, axis] = poses[known, axis] + sign * step[axis]
