"""Takes poses out of a pose graph, and leaves a sparse graph that never has more information than the exact marginal.

The edges of a removed pose form a star. One of them, the hub, is composed with each of the others, which gives a tree.
The hub's information is divided among those uses, so that none of it counts twice. That is the exact marginal of a
graph in which the pose is split into copies that are free to differ, which is less certain than the true graph.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.support.arrays import Floats

# A hub that stays in the graph is preferred to a passing one that has up to this many times its information.
_LASTING_HUB_PREFERENCE = 100.0
# The least weight of an edge when the hub is divided. A degenerate edge gets this, and so costs the others little.
_MIN_SHARE = 0.1
# Summaries at one pose. Beyond it the weakest that is part of a triangle is dropped, which bounds the fill-in.
_MAX_SUMMARIES_PER_POSE = 6
# Eigenvalues below this share of the largest are rounding errors.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class PoseEdge:
    """A 4×4 T_source_target, with 3×3 or 6×6 information on the right. A summary stands for removed edges."""

    source: int
    target: int
    T_source_target: Floats
    information: Floats
    is_summary: bool = True

    def other(self, key: int) -> int:
        return self.target if key == self.source else self.source

    def starting_at(self, key: int) -> "PoseEdge":
        if key == self.source:
            return self
        T_target_source = se3_matrix.inverse(self.T_source_target)
        information = _transported(self.information, T_target_source)
        return PoseEdge(self.target, self.source, T_target_source, information, self.is_summary)

    def strength(self, lever: float) -> float:
        """The information in its weakest direction, in 1/m², where a turn counts as its arc at `lever` metres."""
        scales = np.where(se3_matrix.twist_axes(len(self.information) == 3) < 3, 1.0, 1 / lever)
        return max(float(np.linalg.eigvalsh(self.information * np.outer(scales, scales))[0]), 1e-9)


def adjoint(T: Floats, size: int) -> Floats:
    """The adjoint of a 4×4 transform, for twists of 3 (planar) or 6 numbers."""
    axes = se3_matrix.twist_axes(size == 3)
    return se3_matrix.adjoint(T)[np.ix_(axes, axes)]


class SparsePoseGraph:
    """The edges at each pose. Dictionaries serve as ordered sets, so that results repeat."""

    def __init__(self) -> None:
        self.edges_at: defaultdict[int, dict[PoseEdge, None]] = defaultdict(dict)

    def add(self, edge: PoseEdge) -> None:
        self.edges_at[edge.source][edge] = self.edges_at[edge.target][edge] = None

    def edges(self) -> dict[PoseEdge, None]:
        return {edge: None for edges in self.edges_at.values() for edge in edges}

    def components(self) -> dict[int, int]:
        """For each pose that has an edge, one key that all of its connected component share."""
        roots: dict[int, int] = {}
        for root in self.edges_at:
            reached = [root]
            while reached:
                if (key := reached.pop()) not in roots:
                    roots[key] = root
                    reached += (edge.other(key) for edge in self.edges_at[key])
        return roots

    def marginalize(self, key: int, lever: float, is_lasting: Callable[[int], bool]) -> None:
        """Removes a pose. `lever` is the metres at which turns and shifts are compared."""
        spokes: dict[int, PoseEdge] = {}
        for edge in list(self.edges_at[key]):
            self._remove(edge)
            spoke = edge.starting_at(key)
            spokes[spoke.target] = _fused(spokes[spoke.target], spoke) if spoke.target in spokes else spoke
        del self.edges_at[key]
        if len(spokes) < 2:
            return
        strengths = {other: spoke.strength(lever) for other, spoke in spokes.items()}
        centre = max(spokes, key=lambda other: strengths[other] * (_LASTING_HUB_PREFERENCE if is_lasting(other) else 1))
        hub = spokes.pop(centre).starting_at(centre)
        strongest = max(strengths[other] for other in spokes)
        weights = np.array([strengths[other] / strongest for other in spokes]).clip(_MIN_SHARE)
        for spoke, share in zip(spokes.values(), weights / weights.sum(), strict=True):
            self._add_summary(_composed(hub, share, spoke))
        for other in (centre, *spokes):
            self._sparsify(other, lever)

    def _add_summary(self, edge: PoseEdge) -> None:
        for other in list(self.edges_at[edge.source]):
            if other.is_summary and other.other(edge.source) == edge.target:
                self._remove(other)
                edge = _fused(other.starting_at(edge.source), edge)
        self.add(edge)

    def _sparsify(self, key: int, lever: float) -> None:
        """Dropping an edge only loses information, and dropping one side of a triangle disconnects nothing."""
        summaries = [edge for edge in self.edges_at[key] if edge.is_summary]
        excess = len(summaries) - _MAX_SUMMARIES_PER_POSE
        for edge in sorted(summaries, key=lambda edge: edge.strength(lever)) if excess > 0 else ():
            if excess and self._has_detour(edge, lever):
                self._remove(edge)
                excess -= 1

    def _has_detour(self, edge: PoseEdge, lever: float) -> bool:
        """Whether two edges, each at least as strong, also join its ends."""
        strength = edge.strength(lever)
        first, second = (
            {
                other.other(end)
                for other in self.edges_at[end]
                if other is not edge and other.strength(lever) >= strength
            }
            for end in (edge.source, edge.target)
        )
        return not first.isdisjoint(second)

    def _remove(self, edge: PoseEdge) -> None:
        del self.edges_at[edge.source][edge], self.edges_at[edge.target][edge]


def _transported(information: Floats, T_a_b: Floats) -> Floats:
    """Information on a twist in frame a, as information on the same twist in frame b."""
    carry = adjoint(T_a_b, len(information))
    result = carry.T @ information @ carry
    return (result + result.T) / 2


def _composed(first: PoseEdge, share: float, second: PoseEdge) -> PoseEdge:
    """Two edges in series, with a share of the first's information. Either may be semidefinite."""
    a = share * first.information
    b = _transported(second.information, se3_matrix.inverse(second.T_source_target))
    series = a @ np.linalg.pinv(a + b, _RANK_TOLERANCE, hermitian=True) @ b
    values, vectors = np.linalg.eigh((series + series.T) / 2)
    information = _transported(vectors * values.clip(0) @ vectors.T, second.T_source_target)
    T_source_target = se3_matrix.normalize(first.T_source_target @ second.T_source_target)
    return PoseEdge(first.source, second.target, T_source_target, information)


def _fused(first: PoseEdge, second: PoseEdge) -> PoseEdge:
    """Two independent edges with the same source and target."""
    information = first.information + second.information
    axes = se3_matrix.twist_axes(len(information) == 3)
    difference = se3_matrix.local_coordinates(first.T_source_target, second.T_source_target)[axes]
    step = np.zeros(6)
    step[axes] = np.linalg.pinv(information, _RANK_TOLERANCE, hermitian=True) @ second.information @ difference
    return PoseEdge(first.source, first.target, first.T_source_target @ se3_matrix.exp(step), information)
