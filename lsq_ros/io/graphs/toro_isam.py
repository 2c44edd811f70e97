"""TORO and iSAM lines, rewritten as g2o's. The two share the tags EDGE2 and EDGE3, with different meanings."""

import logging
from collections import defaultdict

import numpy as np

from lsq_ros.geometry import se3, so3
from lsq_ros.io import limits
from lsq_ros.io.graphs import tags
from lsq_ros.io.graphs.rows import Rows, join
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

LAYOUTS = {
    "VERTEX2": (1, 3),
    "VERTEX3": (1, 6),
    "EDGE2": (2, 9),
    "EDGE3": (2, 27),
    "ODOMETRY": (2, 9),
    "LANDMARK": (2, 5),
    "POINT3": (2, 9),
}
SYNONYMS = {"VERTEX": "VERTEX2", "EDGE": "EDGE2"}
_ONLY_TORO = {"VERTEX2", "VERTEX3"}
_ONLY_ISAM = {"ODOMETRY", "LANDMARK", "POINT3"}
# TORO's order is xx xy yy tt xt yt.
_FROM_TORO_ORDER = [0, 1, 4, 2, 5, 3]


def tell_apart(found: dict[str, Rows], named_graph: bool) -> str:
    """Says "toro" or "isam": by which reading of the numbers makes sense, or else by the other tags."""
    if "EDGE2" in found:
        weights = found["EDGE2"].values[:, 3:]
        eigenvalues = np.linalg.eigvalsh(tags.symmetric(weights[:, _FROM_TORO_ORDER], 3))
        as_toro = (eigenvalues[:, 0] > -1e-6 * eigenvalues[:, 2]) & (weights[:, [0, 2, 3]] > 0).all(axis=1)
        as_isam = (weights[:, [0, 3, 5]] != 0).all(axis=1)
        if abs(as_toro.mean() - as_isam.mean()) > 0.5:
            return "toro" if as_toro.mean() > as_isam.mean() else "isam"
    toro = bool(_ONLY_TORO & found.keys())
    isam = bool(_ONLY_ISAM & found.keys())
    if toro != isam:
        return "toro" if toro else "isam"
    if "EDGE2" in found or toro:
        raise InputError(
            "its lines could be TORO's (information, in the order xx xy yy tt xt yt) or iSAM's (square-root "
            "information, row by row). Say which with --format toro or --format isam."
        )
    name, other = ("toro", "isam") if named_graph else ("isam", "toro")
    _log.warning("EDGE3 lines alone do not tell TORO from iSAM. Reading them as %s; else use --format %s.", name, other)
    return name


def as_g2o(found: dict[str, Rows], isam: bool) -> dict[str, Rows]:
    """The same graph with g2o's tags only."""
    parts: dict[str, list[Rows]] = defaultdict(list)
    shift = np.array([0, _landmark_shift(found)], np.uint64)
    for tag, rows in found.items():
        values = rows.values
        if tag == "VERTEX2":
            parts["VERTEX_SE2"].append(rows)
        elif tag == "VERTEX3":
            parts["VERTEX_SE3:QUAT"].append(rows._replace(values=_pose(values)))
        elif tag in ("EDGE2", "ODOMETRY"):
            upper = _squared(values[:, 3:], 3) if isam or tag == "ODOMETRY" else values[:, 3:][:, _FROM_TORO_ORDER]
            parts["EDGE_SE2"].append(rows._replace(values=np.hstack([values[:, :3], upper])))
        elif tag == "EDGE3":
            scale = tags.upper_triangle(tags.EDGES["EDGE_SE3:QUAT"].information_scale[None])
            upper = (_squared(values[:, 6:], 6) if isam else values[:, 6:]) / scale
            parts["EDGE_SE3:QUAT"].append(rows._replace(values=np.hstack([_pose(values), upper])))
        elif tag == "LANDMARK":
            values = np.hstack([values[:, :2], _squared(values[:, 2:], 2)])
            parts["EDGE_SE2_XY"].append(Rows(rows.lines, rows.ids + shift, values))
        elif tag == "POINT3":
            offset = np.full((len(values), 1), limits.MAX_ID, np.uint64)
            values = np.hstack([values[:, :3], _squared(values[:, 3:], 3)])
            parts["EDGE_SE3_TRACKXYZ"].append(Rows(rows.lines, np.hstack([rows.ids + shift, offset]), values))
            parts[tags.OFFSET].append(Rows(rows.lines[:1], offset[:1], se3.IDENTITY[None]))
        else:
            parts[tag].append(rows)
    return {tag: join(rows) for tag, rows in parts.items()}


def _landmark_shift(found: dict[str, Rows]) -> int:
    """iSAM counts poses and landmarks apart. Where their ids overlap, landmarks move up by a power of ten."""
    observations = [found[tag].ids for tag in ("LANDMARK", "POINT3") if tag in found]
    if not observations:
        return 0
    seen = np.concatenate(observations)
    motions = [found[tag].ids.ravel() for tag in ("EDGE2", "EDGE3", "ODOMETRY") if tag in found]
    poses = np.concatenate([seen[:, 0], *motions])
    if not np.isin(seen[:, 1], poses).any():
        return 0
    shift = 10 ** len(str(int(poses.max())))
    if shift + int(seen[:, 1].max()) > limits.MAX_ID:
        raise InputError("poses and landmarks share ids that are too large to move apart. Give them different ids.")
    _log.info("Poses and landmarks share ids, so landmark n becomes %d + n.", shift)
    return shift


def _squared(upper: Floats, dim: int) -> Floats:
    root = np.triu(tags.symmetric(upper, dim))
    return tags.upper_triangle(root.swapaxes(1, 2) @ root)


def _pose(values: Floats) -> Floats:
    """From x, y, z, roll, pitch, yaw."""
    roll, pitch, yaw = (so3.exp(values[:, 3:6] * axis) for axis in np.eye(3))
    return np.hstack([values[:, :3], so3.compose(yaw, so3.compose(pitch, roll))])
