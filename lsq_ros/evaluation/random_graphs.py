"""Graphs with a known truth, for tests and benchmarks."""

from dataclasses import dataclass, field, replace

import numpy as np

from lsq_ros.factors.initial.skeleton import PLANE, SPACE, Space
from lsq_ros.factors.landmarks import PointObservation2, PointObservation3, with_mount
from lsq_ros.factors.pose_pose import Between2, Between3
from lsq_ros.geometry import se2, so3
from lsq_ros.solver import Graph
from lsq_ros.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Layout:
    """True poses and points, and the pairs of indices that are measured. Points are keyed after the poses."""

    poses: Floats
    motions: Ints
    points: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    sightings: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @property
    def space(self) -> Space:
        return PLANE if self.poses.shape[1] == 3 else SPACE

    def measure(
        self, rng: np.random.Generator, translation: float | Floats, rotation: float, landmark: float = 0.05
    ) -> Graph:
        """A graph at the true values, whose measurements have Gaussian noise with these sigmas."""
        space = self.space
        graph = Graph()
        count = len(self.poses)
        between, observation = (Between2, PointObservation2) if space is PLANE else (Between3, PointObservation3)
        graph.add_variables(space.pose, np.arange(count), self.poses)
        sigmas = np.append(np.full(space.axes, translation), np.full(space.pose.dim - space.axes, rotation))
        noise = space.group.exp(rng.normal(0, sigmas, (len(self.motions), len(sigmas))))
        motions = space.group.between(self.poses[self.motions[:, 0]], self.poses[self.motions[:, 1]])
        graph.add_factors(between(), self.motions, space.group.compose(motions, noise), np.diag(sigmas**-2.0))
        if len(self.points):
            graph.add_variables(space.point, count + np.arange(len(self.points)), self.points)
            seen = space.group.untransform(self.poses[self.sightings[:, 0]], self.points[self.sightings[:, 1]])
            rows = with_mount(seen + rng.normal(0, landmark, seen.shape), space.group.IDENTITY)
            graph.add_factors(observation(), self.sightings + [0, count], rows, np.eye(space.axes) / landmark**2)
        return graph

    def with_landmarks(self, rng: np.random.Generator, count: int, sightings: int, reach: float) -> "Layout":
        """Scatters landmarks beside the route. Each is seen from the nearest poses, on whichever pass they are."""
        from scipy.spatial import KDTree

        positions = self.poses[:, : self.space.axes]
        points = positions[rng.integers(len(positions), size=count)] + rng.normal(0, reach, (count, self.space.axes))
        nearest = KDTree(positions).query(points, -(-sightings // count))[1].reshape(count, -1)
        pairs = np.stack([nearest.T.ravel(), np.resize(np.arange(count), nearest.size)], -1)[:sightings]
        return replace(self, points=points, sightings=pairs[np.argsort(pairs[:, 0], kind="stable")])


def route(poses: Floats, loops: int = 0, radius: float = 1.0) -> Layout:
    """Odometry along the poses, and up to `loops` closures spread over the places that are visited again."""
    from scipy.spatial import KDTree

    positions = poses[:, : 2 if poses.shape[1] == 3 else 3]
    pairs = KDTree(positions).query_pairs(radius, output_type="ndarray")
    pairs = pairs[pairs[:, 1] - pairs[:, 0] > min(50, len(poses) // 20)]
    pairs = pairs[np.lexsort(pairs.T)]
    chosen = np.unique(np.linspace(0, len(pairs) - 1, min(loops, len(pairs))).astype(np.int64))
    return Layout(poses, np.vstack([_strides(len(poses), [1]), pairs[chosen]]))


def city_walk(rng: np.random.Generator, count: int, blocks: int = 6, block: int = 5) -> Floats:
    """Planar poses a metre apart, on a random walk through a square grid of streets."""
    poses = [np.zeros(3)]
    while len(poses) < count:
        turned = se2.compose(poses[-1], np.array([0, 0, rng.integers(-1, 2) * np.pi / 2]))
        street = se2.compose(turned, np.arange(1.0, block + 1)[:, None] * [1, 0, 0])
        if np.abs(street[-1, :2]).max() <= blocks * block / 2 + 0.5:
            poses.extend(street)
    return np.array(poses[:count])


def sphere(rings: int = 50, per_ring: int = 50, radius: float = 50.0) -> Layout:
    """A spiral from pole to pole, with each pose tied to three on the next ring."""
    count = rings * per_ring
    tilt = np.linspace(0.02, 0.98, count) * np.pi
    turn = np.arange(count) * 2 * np.pi / per_ring
    rotations = so3.compose(so3.exp(np.outer(turn, [0, 0, 1])), so3.exp(np.outer(tilt, [0, 1, 0])))
    poses = np.hstack([so3.rotate(rotations, np.array([0, 0, radius])), rotations])
    return Layout(poses, _strides(count, [1, per_ring - 1, per_ring, per_ring + 1]))


def torus(rings: int = 50, per_ring: int = 20, radius: float = 20.0) -> Layout:
    """A coil that closes on itself, with each pose tied to one on the next ring."""
    count = rings * per_ring
    around = np.arange(count) * 2 * np.pi / count
    coil = np.arange(count) * 2 * np.pi / per_ring
    heading = so3.exp(np.outer(around, [0, 0, 1]))
    rotations = so3.compose(heading, so3.exp(np.outer(coil, [0, 1, 0])))
    positions = so3.rotate(heading, np.array([radius, 0, 0])) + so3.rotate(rotations, np.array([0, 0, radius / 4]))
    ties = np.stack([np.arange(count), (np.arange(count) + per_ring) % count], -1)
    return Layout(np.hstack([positions, rotations]), np.vstack([_strides(count, [1]), ties]))


def _strides(count: int, strides: list[int]) -> Ints:
    return np.vstack([np.arange(count - stride)[:, None] + [0, stride] for stride in strides])
