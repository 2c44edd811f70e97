"""The chordal initial guess: orientations from a linear relaxation, then the positions that fit them best.

Freed from being rotations, the rows of each rotation matrix obey linear equations, which have no local minima.
Loops that landmarks close enter in one of two ways: as turns between the places that share them, or with all positions
joining the relaxation. The second needs only one landmark a loop, but in space it lets a long, flat route shear.
"""

import numpy as np

from lsq_ros.factors.initial.breadth_first import Tree, grow
from lsq_ros.factors.initial.equations import LinearEquations
from lsq_ros.factors.initial.placement import locate_points
from lsq_ros.factors.initial.shared_landmarks import turns_from_landmarks
from lsq_ros.factors.initial.skeleton import Guess, Links, Skeleton, weights
from lsq_ros.geometry import so3
from lsq_ros.solver import Graph
from lsq_ros.solver.model.products import plain
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.jit import compiled


def initialize_chordal(graph: Graph) -> None:
    """Sets every pose and landmark that is not fixed. A component with no anchor keeps the pose with its lowest key."""
    skeleton = Skeleton(graph)
    tree = grow(skeleton, skeleton.motions, skeleton.fixed_poses)
    skeleton.apply(chordal_guess(skeleton, tree, prefers_positions(skeleton)), graph)


def prefers_positions(skeleton: Skeleton) -> bool:
    """Whether the relaxation with positions is the more promising one."""
    return skeleton.space.axes == 2 and len(skeleton.observations.source) > 0


def chordal_guess(skeleton: Skeleton, tree: Tree, with_positions: bool) -> Guess:
    """The guess, anchored where the breadth-first tree is."""
    anchors = _anchors(skeleton, tree, skeleton.observations.source, len(tree.root) + skeleton.observations.target)
    rotations = _relax_poses(skeleton, tree, anchors) if with_positions else _relax_rotations(skeleton, tree)
    poses = tree.poses.copy()
    axes = skeleton.space.axes
    poses[~anchors, axes:] = rotations[~anchors]
    points = _fit_positions(skeleton, poses, anchors)
    if len(skeleton.rays.source) or len(skeleton.ranges.source):
        observed = np.isin(np.arange(len(points)), skeleton.observations.target)
        points[~observed] = locate_points(skeleton, poses, skeleton.fixed_points)[~observed]
    return Guess(poses, points)


def _anchors(skeleton: Skeleton, tree: Tree, first: Ints, second: Ints) -> Bools:
    """The fixed poses; and in each component without one, the pose with the firmest prior, or else the first root.

    Components are joined by motions, and by the ties from `first` to `second`, where points are numbered after poses.
    """
    count = len(tree.root)
    is_prior = skeleton.motions.source == len(tree.root) - 1
    roots = tree.root == np.arange(count)
    if not is_prior.any() and (not len(first) or np.count_nonzero(roots[:-1]) == 1):
        return roots
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    motions = skeleton.motions.where(~is_prior)
    priors = skeleton.motions.where(is_prior)
    ends = (np.append(motions.source, first), np.append(motions.target, second))
    size = count + len(skeleton.given.points)
    component = connected_components(coo_array((np.ones(len(ends[0]), bool), ends), (size, size)), False)[1][:count]
    candidates = np.append(priors.target[np.argsort(-weights(priors.information))], np.flatnonzero(roots))
    candidates = candidates[~np.isin(component[candidates], component[skeleton.fixed_poses])]
    anchors = skeleton.fixed_poses.copy()
    anchors[candidates[np.unique(component[candidates], return_index=True)[1]]] = True
    return anchors


def _relax_rotations(skeleton: Skeleton, tree: Tree) -> Floats:
    """Each row r of a rotation matrix obeys r_target = Zᵀ·r_source. In the plane, one row tells all."""
    space = skeleton.space
    motions = skeleton.motions
    axes = skeleton.space.axes
    turns = [Links(*motions[:2], space.rotations(motions.value), weights(motions.information[:, axes:, axes:]))]
    turns.append(turns_from_landmarks(skeleton) if len(skeleton.observations.source) else turns[0].where(np.arange(0)))
    anchors = _anchors(skeleton, tree, turns[1].source, turns[1].target)
    equations = LinearEquations(axes, anchors)
    for source, target, turn, weight in turns:
        equations.add(source, target, turn.swapaxes(1, 2), 0.0, weight[:, None, None] * np.eye(axes))
    start = np.zeros((len(anchors), axes, axes))
    start[anchors] = space.rotations(tree.poses[anchors])
    if axes == 2:
        sin, cos = equations.solve(start[:, 1])[0].T
        return np.arctan2(sin, cos)[:, None]
    return _nearest_quaternions(np.stack([equations.solve(start[:, row])[0] for row in range(3)], 1))


def _relax_poses(skeleton: Skeleton, tree: Tree, anchors: Bools) -> Floats:
    """As `_relax_rotations`, on rows of [R t] in space, and on (cos, sin, x, y) in the plane."""
    space = skeleton.space
    motions = skeleton.motions
    observations = skeleton.observations
    axes = skeleton.space.axes
    planar = axes == 2
    point_dim = 4 - axes
    equations = LinearEquations(4, anchors, point_dim, skeleton.fixed_points)

    matrix = np.zeros((len(motions.source), 4, 4))
    diagonal = np.empty((len(motions.source), 4))
    turn = space.rotations(motions.value)
    matrix[:, :axes, :axes] = turn if planar else turn.swapaxes(1, 2)
    matrix[:, axes:] = _placing(motions.value[:, :axes])
    # In space, a small turn moves two rows of the rotation matrix.
    diagonal[:, :axes] = weights(motions.information[:, axes:, axes:])[:, None] / (axes - 1)
    diagonal[:, axes:] = weights(motions.information[:, :axes, :axes])[:, None]
    equations.add(motions.source, motions.target, matrix, 0.0, diagonal[:, :, None] * np.eye(4))
    information = weights(observations.information)[:, None, None] * np.eye(point_dim)
    equations.add(
        observations.source, len(anchors) + observations.target, _placing(observations.value), 0.0, information
    )

    # The solution shrinks towards the origin with distance from the anchors, so that is put at one of them.
    centre = tree.poses[anchors.argmax(), :axes]
    positions = (tree.poses[:, :axes] - centre) * anchors[:, None]
    pins = skeleton.given.points - centre
    rotations = space.rotations(tree.poses) * anchors[:, None, None]
    pins = pins * skeleton.fixed_points[:, None]
    if planar:
        cos, sin = equations.solve(np.hstack([rotations[:, :, 0], positions]), pins)[0][:, :2].T
        return np.arctan2(sin, cos)[:, None]
    rows = [equations.solve(np.hstack([rotations[:, row], positions[:, [row]]]), pins[:, [row]]) for row in range(3)]
    return _nearest_quaternions(np.stack([solved[0][:, :3] for solved in rows], 1))


def _nearest_quaternions(matrices: Floats) -> Floats:
    """`so3.nearest`, but faster for the usual case of scaled, slightly bent rotations: Newton's polar iteration."""
    rows = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    with np.errstate(all="ignore"):
        for _ in range(4):
            second, third = rows[[1, 2, 0]], rows[[2, 0, 1]]
            cofactors = second[:, [1, 2, 0]] * third[:, [2, 0, 1]] - second[:, [2, 0, 1]] * third[:, [1, 2, 0]]
            determinant = (rows[0] * cofactors[0]).sum(axis=0)
            scale = np.cbrt(np.where(determinant > 0, determinant, np.nan))
            rows = (rows / scale + cofactors / scale**2) / 2
        quaternions = so3.from_matrix(rows.transpose(2, 0, 1))
        unsettled = ~(np.abs(rows - cofactors).max(axis=(0, 1)) < 1e-3)
    quaternions[unsettled] = so3.nearest(matrices[unsettled])
    return quaternions


def _placing(points: Floats) -> Floats:
    """The matrices that take a relaxed pose to the map coordinates of a point in its frame."""
    one = np.ones(len(points))
    zero = np.zeros(len(points))
    if points.shape[1] == 3:
        return np.column_stack([points, one])[:, None, :]
    x, y = points.T
    return np.stack([x, -y, one, zero, y, x, zero, one], -1).reshape(-1, 2, 4)


def _fit_positions(skeleton: Skeleton, poses: Floats, anchors: Bools) -> Floats:
    """With orientations known, positions are linear. Sets those of `poses`, and returns the points."""
    space = skeleton.space
    motions = skeleton.motions
    observations = skeleton.observations
    axes = skeleton.space.axes
    equations = LinearEquations(axes, anchors, axes, skeleton.fixed_points)
    rotations = space.rotations(poses)
    for links, first_target, error_frame in (
        (motions, 0, motions.target),
        (observations, len(poses), observations.source),
    ):
        offset = np.einsum("nij,nj->ni", rotations.take(links.source, 0), links.value[:, :axes])
        frame = rotations.take(error_frame, 0)
        information = _rotated(frame, plain(links.information))
        equations.add(links.source, first_target + links.target, np.eye(axes), offset, information)
    poses[:, :axes], points = equations.solve(poses[:, :axes], skeleton.given.points)
    return points


@compiled
def _rotated(rotations: Floats, information: Floats) -> Floats:
    """R Ω Rᵀ of the information's leading block. NumPy is slow on many small matrices."""
    count, axes, _ = rotations.shape
    result = np.zeros((count, axes, axes))
    for n in range(count):
        for i in range(axes):
            for k in range(axes):
                left = 0.0
                for m in range(axes):
                    left += rotations[n, i, m] * information[n, m, k]
                for j in range(axes):
                    result[n, i, j] += left * rotations[n, j, k]
    return result
