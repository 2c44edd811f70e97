"""Closed-form steps that both initialisers share: landmarks from poses, and components onto their priors."""

import numpy as np

from lsq_ros.factors.initial.beacons import multilaterate
from lsq_ros.factors.initial.skeleton import Skeleton, weights
from lsq_ros.support.arrays import Bools, Floats, Ints


def locate_points(skeleton: Skeleton, poses: Floats, held: Bools) -> Floats:
    """Puts each point that is not held where it was first seen; failing that, where its bearings or ranges meet."""
    space = skeleton.space
    points = skeleton.given.points.copy()
    if len(skeleton.ranges.source):
        _place_beacons(skeleton, poses, held, points)
    if len(skeleton.rays.source):
        seen, crossings = _triangulate(skeleton, poses)
        points[seen] = crossings
    first = skeleton.observations.where(np.unique(skeleton.observations.target, return_index=True)[1])
    points[first.target] = space.group.transform(poses[first.source], first.value)
    points[held] = skeleton.given.points[held]
    return points


def _place_beacons(skeleton: Skeleton, poses: Floats, held: Bools, points: Floats) -> None:
    """Sets the points that have ranges and nothing else."""
    ranges = skeleton.ranges
    placed = np.append(skeleton.observations.target, skeleton.rays.target)
    ranges = ranges.where(~held[ranges.target] & ~np.isin(ranges.target, placed))
    origins = skeleton.space.group.transform(poses[ranges.source], ranges.value[:, :-1])
    order = np.argsort(ranges.target, kind="stable")
    beacons, starts = np.unique(ranges.target[order], return_index=True)
    for beacon, rows in zip(beacons, np.split(order, starts[1:]), strict=False):
        points[beacon] = multilaterate(origins[rows], ranges.value[rows, -1], points[beacon])


def _triangulate(skeleton: Skeleton, poses: Floats) -> tuple[Ints, Floats]:
    """Rays that do not cross in front of their origins leave the point one metre along the first."""
    space = skeleton.space
    rays = skeleton.rays
    axes = skeleton.space.axes
    origin = space.group.transform(poses[rays.source], rays.value[:, :axes])
    direction = np.einsum("nij,nj->ni", space.rotations(poses[rays.source]), rays.value[:, axes:])
    seen, first, point = np.unique(rays.target, return_index=True, return_inverse=True)
    across = np.eye(axes) - (1 - 1e-9) * direction[:, :, None] * direction[:, None, :]
    normal = np.zeros((len(seen), axes, axes))
    pull = np.zeros((len(seen), axes, 1))
    np.add.at(normal, point, across)
    np.add.at(pull, point, across @ (origin + direction)[:, :, None])
    crossings = np.linalg.solve(normal, pull)[:, :, 0]
    ahead = np.einsum("ni,ni->n", crossings - origin[first], direction[first]) > 1e-3
    return seen, np.where(ahead[:, None], crossings, origin[first] + direction[first])


def align_to_map(skeleton: Skeleton, poses: Floats, root: Ints, held: Bools) -> None:
    """Moves each component whose root is not held, as a rigid body, onto its fixed points and gravity priors."""
    if not (skeleton.fixed_points.any() or len(skeleton.ups.source)):
        return
    space = skeleton.space
    axes = skeleton.space.axes
    all_pins = skeleton.observations.where(skeleton.fixed_points[skeleton.observations.target])
    components = np.unique(root[np.concatenate([all_pins.source, skeleton.ups.source])])
    for component in components[~held[components]]:
        pins, ups = (links.where(root[links.source] == component) for links in (all_pins, skeleton.ups))
        old_centre = new_centre = poses[component, :axes]
        correlation = np.zeros((axes, axes))
        if len(pins.source):
            old = space.group.transform(poses[pins.source], pins.value)
            new = skeleton.given.points[pins.target]
            weight = weights(pins.information)
            old_centre = np.average(old, 0, weight)
            new_centre = np.average(new, 0, weight)
            correlation += (new - new_centre).T * weight @ (old - old_centre)
        if len(ups.source):
            rotations = space.rotations(poses[ups.source])
            correlation[-1] += np.einsum("n,nij,nj->i", weights(ups.information), rotations, ups.value)
        # The small identity term picks the least rotation where the priors leave it open.
        left, _, right = np.linalg.svd(correlation + 1e-9 * (1 + np.abs(correlation).max()) * np.eye(axes))
        left[:, -1] *= np.linalg.det(left @ right)
        motion = np.eye(4)
        motion[:axes, :axes] = left @ right
        motion[:axes, 3] = new_centre - left @ right @ old_centre
        poses[root == component] = space.group.compose(space.group.from_matrix(motion), poses[root == component])
