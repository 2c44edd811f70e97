"""From the rows of a file to a graph: what can be mended is, with a warning, and the rest is refused by line."""

import logging
from dataclasses import dataclass, field

import numpy as np

from lsq_ros.factors.bundle import BundleProjection
from lsq_ros.factors.priors import GravityPrior
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3
from lsq_ros.io.graphs import tags
from lsq_ros.io.graphs.rows import LineError, Rows
from lsq_ros.solver import Graph, Status
from lsq_ros.support.arrays import Floats, Ints, Keys
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)


@dataclass
class GraphFile:
    """A graph, and what else its file said."""

    graph: Graph
    format: str
    #: The variables that only edges name. They are at the origin until an initialiser places them.
    unplaced: Keys
    #: The line of each factor, by id.
    lines: Ints
    #: How many lines of each unknown tag were skipped.
    unknown_tags: dict[str, int] = field(default_factory=dict)


def assemble(found: dict[str, Rows], fixed: list[int], format: str) -> GraphFile:
    """Builds the graph from rows under g2o's tags."""
    edges = {tag: _without_self_edges(tag, rows) for tag, rows in found.items() if tag in tags.EDGES}
    graph = Graph()
    unplaced = _add_variables(graph, found, edges)
    offsets = _first_of_each(found[tags.OFFSET], tags.OFFSET) if tags.OFFSET in found else None
    lines = np.zeros(sum(len(rows.lines) for rows in edges.values()), np.int64)
    indefinite = []
    for tag, rows in edges.items():
        edge = tags.EDGES[tag]
        information = tags.symmetric(rows.values[:, -edge.dim * (edge.dim + 1) // 2 :], edge.dim)
        indefinite.append(rows.lines[_make_semidefinite(information)])
        information *= edge.information_scale
        for chosen, ids in _add_factors(graph, edge, rows, _mounts(edge, rows, offsets), information):
            lines[ids] = rows.lines[chosen]
    if count := sum(map(len, indefinite)):
        _log.warning(
            "%s information matrices are indefinite (the first in line %d); projected them to semidefinite.",
            f"{count:,}",
            np.concatenate(indefinite).min(),
        )
    if absent := [key for key in fixed if key not in graph]:
        _log.warning("FIX names %d vertices that the file does not have, such as %d.", len(absent), absent[0])
    graph.set_status(np.array(sorted(set(fixed) - set(absent)), np.uint64), Status.FIXED)
    return GraphFile(graph, format, unplaced, lines)


def _add_variables(graph: Graph, found: dict[str, Rows], edges: dict[str, Rows]) -> Keys:
    """Adds the vertices, and those that only edges name, which it returns."""
    unplaced = [np.zeros(0, np.uint64)]
    taken: dict[str, Keys] = {}
    for tag, kind in tags.VERTICES.items():
        nothing = Rows(np.zeros(0, np.int64), np.zeros((0, 1), np.uint64), np.zeros((0, kind.size)))
        listed = _first_of_each(found.get(tag, nothing), tag)
        mentions = [(listed.lines, listed.ids[:, 0])] + [
            (rows.lines, rows.ids[:, place])
            for name, rows in edges.items()
            for place, named in enumerate(tags.EDGES[name].factor.variables)
            if named is kind
        ]
        lines, named_keys = (np.concatenate(column) for column in zip(*mentions, strict=True))
        keys = np.unique(named_keys)
        for other, other_keys in taken.items():
            if (clash := np.isin(keys, other_keys)).any():
                key = keys[clash][0]
                reason = f"id {key} is used as a {tag} here, and as a {other} elsewhere. Give each vertex its own id."
                raise LineError(lines[named_keys == key].min(), reason)
        if len(keys):
            taken[tag] = keys
            values = np.tile(se3.IDENTITY[: kind.size], (len(keys), 1))
            values[np.searchsorted(keys, listed.ids[:, 0])] = (
                _normalized(listed.values, listed.lines) if kind is SE3 else listed.values
            )
            graph.add_variables(kind, keys, values)
            unplaced.append(np.setdiff1d(keys, listed.ids[:, 0], assume_unique=True))
    if not taken:
        raise InputError("it has no vertices or edges. Is it a graph file?")
    missing = np.concatenate(unplaced)
    for name, rows in edges.items():
        if tags.EDGES[name].factor is BundleProjection and (blind := np.isin(rows.ids, missing).any(axis=1)).any():
            raise LineError(
                rows.lines[blind][0], "a projection needs a start for its camera, point and lens. Add them."
            )
    return missing


def _add_factors(
    graph: Graph, edge: tags.Edge, rows: Rows, mounts: Floats, information: Floats
) -> list[tuple[Ints | slice, Ints]]:
    """Adds the rows, and returns which of them got which factor ids."""
    if not len(rows.lines):
        return []
    keys = rows.ids[:, : len(edge.factor.variables)]
    measured = rows.values[:, : edge.reading]
    if edge.reading == 7:
        measured = _normalized(measured, rows.lines)
    if edge.factor is GravityPrior and (null := np.linalg.norm(measured, axis=1) < 1e-9).any():
        raise LineError(rows.lines[null][0], "gravity has no direction here. Correct or remove the line.")
    if not edge.attribute:
        return [(slice(None), graph.add_factors(edge.factor(), keys, np.hstack([measured, mounts]), information))]
    added: list[tuple[Ints | slice, Ints]] = []
    distinct, which = np.unique(mounts, axis=0, return_inverse=True)
    for index, mount in enumerate(distinct):
        chosen = np.flatnonzero(which.ravel() == index)
        factor = edge.factor(**{edge.attribute: tuple(mount.tolist())})
        added.append((chosen, graph.add_factors(factor, keys[chosen], measured[chosen], information[chosen])))
    return added


def _mounts(edge: tags.Edge, rows: Rows, offsets: Rows | None) -> Floats:
    if edge.mount_from == "inline":
        return rows.values[:, edge.reading : edge.reading + edge.mount]
    if edge.mount_from == "nowhere" or not len(rows.lines):
        return np.broadcast_to(edge.no_mount, (len(rows.lines), edge.mount))
    wanted = rows.ids[:, -1]
    if offsets is None or not np.isin(wanted, offsets.ids).all():
        first = 0 if offsets is None else np.isin(wanted, offsets.ids).argmin()
        raise LineError(
            rows.lines[first],
            f"sensor offset {wanted[first]} is undefined. For none, add `{tags.OFFSET} {wanted[first]} 0 0 0 0 0 0 1`.",
        )
    return _normalized(offsets.values, offsets.lines)[np.searchsorted(offsets.ids[:, 0], wanted), : edge.mount]


def _first_of_each(rows: Rows, tag: str) -> Rows:
    """One row for each id, in order of id."""
    _, first, which = np.unique(rows.ids[:, 0], return_index=True, return_inverse=True)
    if (differs := (rows.values != rows.values[first[which]]).any(axis=1)).any():
        _log.warning(
            "%d %s lines repeat an id with other values (the first is line %d); the earliest values are used.",
            differs.sum(),
            tag,
            rows.lines[differs][0],
        )
    return rows.where(first)


def _without_self_edges(tag: str, rows: Rows) -> Rows:
    kinds = tags.EDGES[tag].factor.variables
    if len(kinds) != 2 or kinds[0] is not kinds[1] or not (loops := rows.ids[:, 0] == rows.ids[:, 1]).any():
        return rows
    _log.warning("Left out %d edges from a vertex to itself (the first is line %d).", loops.sum(), rows.lines[loops][0])
    return rows.where(~loops)


def _normalized(poses: Floats, lines: Ints) -> Floats:
    length = np.linalg.norm(poses[:, 3:], axis=1, keepdims=True)
    if (length < 1e-9).any():
        raise LineError(lines[length.argmin()], "its quaternion is zero. For no rotation, write 0 0 0 1.")
    # Those that are unit already keep their last digits, so that a file survives reading and writing.
    return np.hstack([poses[:, :3], poses[:, 3:] / np.where(np.abs(length - 1) < 1e-14, 1.0, length)])


def _make_semidefinite(information: Floats) -> Ints:
    """Sets negative eigenvalues to zero, in place. Returns the matrices where they were more than rounding."""
    diagonal = np.einsum("nii->ni", information)
    doubtful = np.flatnonzero((2 * diagonal < np.einsum("nij->ni", np.abs(information))).any(axis=1))
    eigenvalues = np.linalg.eigvalsh(information[doubtful])
    share = eigenvalues[:, 0] / np.abs(eigenvalues).max(axis=1)
    negative = doubtful[share < -1e-14]
    eigenvalues, vectors = np.linalg.eigh(information[negative])
    projected = vectors * np.maximum(eigenvalues, 0)[:, None, :] @ vectors.swapaxes(1, 2)
    information[negative] = (projected + projected.swapaxes(1, 2)) / 2
    return doubtful[share < -1e-6]
