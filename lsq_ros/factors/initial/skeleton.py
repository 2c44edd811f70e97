"""The part of a graph that the initialisers understand, as arrays over indices instead of keys."""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from lsq_ros.factors import landmarks, pose_metrics, positions, priors
from lsq_ros.factors.pose_pose import Between2, Between3
from lsq_ros.factors.variables import SE2, SE3, Point2, Point3
from lsq_ros.geometry import se2, se3, so3
from lsq_ros.solver import Factor, Graph, Status, Variable
from lsq_ros.support.arrays import Bools, Floats, Ints, Keys


@dataclass(frozen=True)
class Space:
    """What differs between the plane and space."""

    axes: int
    pose: type[Variable]
    point: type[Variable]
    group: ModuleType

    def rotations(self, poses: Floats) -> Floats:
        """The (n, axes, axes) rotation matrices."""
        if self.axes == 3:
            return so3.to_matrix(poses[:, 3:])
        cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
        return np.stack([cos, -sin, sin, cos], -1).reshape(-1, 2, 2)


PLANE = Space(2, SE2, Point2, se2)
SPACE = Space(3, SE3, Point3, se3)


class Links(NamedTuple):
    """Measurements from the pose `source` of the pose or point `target`, in the source's frame."""

    source: Ints
    target: Ints
    value: Floats
    information: Floats

    def where(self, chosen: Bools | Ints) -> "Links":
        """A subset."""
        return Links(self.source[chosen], self.target[chosen], self.value[chosen], self.information[chosen])


class Guess(NamedTuple):
    """A value for each pose and point of a skeleton."""

    poses: Floats
    points: Floats


_MOTIONS = (Between2, Between3, pose_metrics.Geodesic2, pose_metrics.Geodesic3)
_CHORDS = (pose_metrics.Chordal2, pose_metrics.Chordal3)
_POINTS = (landmarks.PointObservation2, landmarks.PointObservation3)
_POLAR = (landmarks.RangeBearing2, landmarks.RangeBearing3)
_BEARINGS = (landmarks.Bearing2, landmarks.Bearing3)
_RANGES = (landmarks.Range2, landmarks.Range3)


class Skeleton:
    """Poses and points in order of key, with the enabled measurements between them.

    Priors become ordinary links. The last pose is the map's origin, from which pose priors measure; each position
    prior is an observation of a fixed point, appended to the graph's own.
    """

    def __init__(self, graph: Graph) -> None:
        self.space = space = PLANE if len(graph.keys(SE2)) > len(graph.keys(SE3)) else SPACE
        self.pose_keys, poses, fixed_poses = _variables(graph, space.pose)
        self.point_keys, points, fixed_points = _variables(graph, space.point)
        self._points = [points]
        self._found: dict[str, list[Links]] = {
            name: [] for name in ("motions", "observations", "rays", "ranges", "ups")
        }
        for batch in graph.batches:
            if batch.factor.variables[0] is space.pose and len(rows := batch.acting(0)):
                chosen = slice(None) if len(rows) == len(batch) else rows
                self._add(batch.factor, batch.keys[chosen], batch.measurements[chosen], batch.information[chosen])

        self.given = Guess(np.vstack([poses, space.group.IDENTITY]), np.vstack(self._points))
        self.fixed_poses = np.append(fixed_poses, True)
        self.fixed_points = np.append(fixed_points, np.ones(len(self.given.points) - len(points), bool))
        self.motions = self._joined("motions", len(space.group.IDENTITY), space.pose.dim)
        self.observations = self._joined("observations", space.axes, space.axes)
        self.rays = self._joined("rays", 2 * space.axes, space.axes - 1)  # Origin, then unit direction.
        self.ranges = self._joined("ranges", space.axes + 1, 1)  # Origin, then range.
        self.ups = self._joined("ups", space.axes, space.axes)

    def apply(self, guess: Guess, graph: Graph) -> None:
        """Writes a guess into the graph."""
        for keys, values in ((self.pose_keys, guess.poses), (self.point_keys, guess.points)):
            if len(keys):
                graph.set_values(keys, values[: len(keys)])

    def _add(self, factor: Factor, keys: Keys, values: Floats, information: Floats) -> None:
        space = self.space
        first = _ranks(self.pose_keys, keys[:, 0])
        if isinstance(factor, _MOTIONS + _CHORDS):
            information = spelt_out(information, space.pose.dim)
            if information.shape[1] > space.pose.dim:
                kept = [0, 1, 3] if space is PLANE else [0, 1, 2, 10, 5, 6]  # The entries that grow with each angle.
                information = information[:, kept][:, :, kept]
            self._found["motions"].append(Links(first, _ranks(self.pose_keys, keys[:, 1]), values, information))
        elif isinstance(factor, priors.PosePrior2 | priors.PosePrior3):
            if isinstance(factor, priors.PosePrior3):
                values = se3.compose(values, se3.inverse(np.array(factor.T_base_sensor)))
            origin = np.full_like(first, len(self.pose_keys))
            self._found["motions"].append(Links(origin, first, values, spelt_out(information, space.pose.dim)))
        elif isinstance(factor, priors.PositionPrior2 | priors.PositionPrior3):
            pins = sum(map(len, self._points)) + np.arange(len(keys))
            self._points.append(values)
            antenna = np.broadcast_to(factor.antenna, values.shape)
            self._found["observations"].append(
                Links(first, pins, antenna, _isotropic(spelt_out(information, space.axes)))
            )
        elif isinstance(factor, positions.OffsetPosition2 | positions.OffsetPosition3):
            pins = sum(map(len, self._points)) + np.arange(len(keys))
            self._points.append(values[:, : space.axes])
            weights = _isotropic(spelt_out(information, space.axes))
            self._found["observations"].append(Links(first, pins, values[:, space.axes :], weights))
        elif isinstance(factor, priors.GravityPrior):
            self._found["ups"].append(Links(first, first, so3.normalize(values), spelt_out(information, 3)))
        elif isinstance(factor, _RANGES):
            value = np.hstack([values[:, 1 : 1 + space.axes], values[:, :1]])
            beacons = _ranks(self.point_keys, keys[:, 1])
            self._found["ranges"].append(Links(first, beacons, value, spelt_out(information, 1)))
        elif isinstance(factor, _POINTS + _POLAR + _BEARINGS):
            value, information = in_base_frame(space, factor, values, information)
            links = Links(first, _ranks(self.point_keys, keys[:, 1]), value, information)
            self._found["rays" if isinstance(factor, _BEARINGS) else "observations"].append(links)

    def _joined(self, name: str, size: int, dim: int) -> Links:
        parts = self._found.pop(name)
        if len(parts) > 1:
            return Links(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        empty = Links(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, size)), np.zeros((0, dim, dim)))
        return parts[0] if parts else empty


def in_base_frame(space: Space, factor: Factor, values: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Landmark measurements as points of the base frame, with their information. Bearings become rays."""
    mount = values[:, -len(space.group.IDENTITY) :]
    measured = values[:, : -mount.shape[1]]
    information = spelt_out(information, measured.shape[1])
    if isinstance(factor, _BEARINGS):
        origin = mount[:, : space.axes]
        return np.hstack([origin, space.group.transform(mount, _unit_vectors(measured)) - origin]), information
    if isinstance(factor, _POLAR):
        per_metre = np.ones_like(measured)
        per_metre[:, 1:] /= np.maximum(measured[:, :1], 1e-3)
        information = _isotropic(information * per_metre[:, :, None] * per_metre[:, None, :])
        measured = measured[:, :1] * _unit_vectors(measured[:, 1:])
    if (mount == space.group.IDENTITY).all():
        return measured, information
    rotation = space.rotations(mount)
    return space.group.transform(mount, measured), rotation @ information @ rotation.swapaxes(1, 2)


def spelt_out(information: Floats, dim: int) -> Floats:
    """A batch's information, with identity matrices where it stores none."""
    return information if information.shape[1] else np.tile(np.eye(dim), (len(information), 1, 1))


def weights(information: Floats) -> Floats:
    """One positive weight for each matrix: the harmonic mean of its diagonal, which is the inverse mean variance."""
    diagonal = np.einsum("nii->ni", information)
    floor = 1e-9 * (diagonal.mean() if diagonal.any() else 1.0)
    return diagonal.shape[1] / np.einsum("ni->n", 1 / np.maximum(diagonal, floor))


def _isotropic(information: Floats) -> Floats:
    return weights(information)[:, None, None] * np.eye(information.shape[-1])


def _unit_vectors(angles: Floats) -> Floats:
    flat = np.hstack([np.cos(angles[:, :1]), np.sin(angles[:, :1])])
    return flat if angles.shape[1] == 1 else np.hstack([flat * np.cos(angles[:, 1:]), np.sin(angles[:, 1:])])


def _variables(graph: Graph, kind: type[Variable]) -> tuple[Keys, Floats, Bools]:
    keys = np.sort(graph.keys(kind))
    if not len(keys):
        return keys, np.zeros((0, kind.size)), np.zeros(0, bool)
    return keys, graph.values(keys), graph.status(keys) != Status.ACTIVE


def _ranks(sorted_keys: Keys, keys: Keys) -> Ints:
    """The place of each of `keys` among the sorted ones. These are usually consecutive, which spares the search."""
    if len(sorted_keys) and sorted_keys[-1] - sorted_keys[0] == len(sorted_keys) - 1:
        return (keys - sorted_keys[0]).astype(np.int64)
    return np.searchsorted(sorted_keys, keys)
