"""Bundle Adjustment in the Large: a line of counts, the observations, nine numbers a camera and three a point.

Cameras get the first keys, then come the points, then one lens for each camera. BAL's cameras look along -z with
y up, and are stored as T_camera_map; ours are optical frames, stored as T_map_camera.
"""

from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lsq_ros.factors.bundle import BundleProjection, Lens
from lsq_ros.factors.variables import SE3, Point3
from lsq_ros.geometry import se3, so3
from lsq_ros.io import limits
from lsq_ros.io.graphs.rows import (
    MAX_GRAPH_ROWS,
    DecimalMark,
    LineError,
    RowParser,
    Rows,
    parse_id,
    parse_values,
    split_words,
)
from lsq_ros.solver import Graph
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

_HALF_TURN_ABOUT_X = np.array([0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0])


def read_bal(lines: Iterator[tuple[int, str]]) -> dict[str, Rows]:
    """The problem as g2o lines, from numbered lines of which the first holds the counts."""
    line, text = next(lines)
    counts = [parse_id(word, line) for word in split_words(text)]
    if len(counts) != 3 or 0 in counts:
        raise LineError(line, "a BAL file starts with its counts of cameras, points and observations. Check --format.")
    limits.check_limit(sum(counts), MAX_GRAPH_ROWS, "vertices and edges", f"line {line}")
    cameras, points, pending = counts
    decimal = DecimalMark()
    parser = RowParser("an observation", 2, 2, decimal)
    numbers = array("d")
    needed = 9 * cameras + 3 * points
    for line, text in lines:
        if not (words := split_words(text)):
            continue
        if pending:
            parser.add(line, text)
            pending -= 1
            continue
        numbers.extend(parse_values(words, line, decimal))
        if len(numbers) > needed:
            raise LineError(line, "there are more numbers than the first line's counts allow. Correct the counts.")
    seen = parser.finish()
    if len(numbers) < needed:
        raise LineError(line, f"the file ends {4 * pending + needed - len(numbers):,} numbers early. Is it cut short?")
    if (outside := (seen.ids >= np.array([cameras, points], np.uint64)).any(axis=1)).any():
        raise LineError(
            seen.lines[outside][0], f"there are only {cameras} cameras and {points} points, counted from 0."
        )

    def vertices(first: int, values: np.ndarray) -> Rows:
        return Rows(np.full(len(values), line), np.arange(first, first + len(values), dtype=np.uint64)[:, None], values)

    camera = np.array(numbers[: 9 * cameras]).reshape(-1, 9)
    point = np.array(numbers[9 * cameras :]).reshape(-1, 3)
    T_camera_map = np.hstack([camera[:, 3:6], so3.exp(camera[:, :3])])
    keys = seen.ids[:, [0, 1, 0]] + np.array([0, cameras, cameras + points], np.uint64)
    pixels = np.hstack([seen.values * [1, -1], np.tile([1.0, 0.0, 1.0], (len(keys), 1))])
    return {
        "VERTEX_SE3:QUAT": vertices(0, se3.between(T_camera_map, _HALF_TURN_ABOUT_X)),
        "VERTEX_TRACKXYZ": vertices(cameras, point),
        "VERTEX_LSQ_LENS": vertices(cameras + points, camera[:, 6:]),
        "EDGE_LSQ_PIXEL": Rows(seen.lines, keys, pixels),
    }


def write_bal(graph: Graph, path: str | Path) -> None:
    """Writes the cameras, points and enabled observations of a graph that came from a BAL file."""
    cameras, points, lenses = (np.sort(graph.keys(kind)) for kind in (SE3, Point3, Lens))
    batches = [batch for batch in graph.batches if isinstance(batch.factor, BundleProjection)]
    if not batches or len(cameras) != len(lenses):
        raise InputError(
            f"Cannot write {path}: BAL holds only cameras with a lens each, and points. Write a .g2o file."
        )
    keys = np.vstack([batch.keys[batch.enabled] for batch in batches])
    pixels = np.vstack([batch.measurements[batch.enabled] for batch in batches]) * [1, -1]
    T_camera_map = se3.compose(_HALF_TURN_ABOUT_X, se3.inverse(graph.values(cameras)))
    numbers = np.hstack([so3.log(T_camera_map[:, 3:]), T_camera_map[:, :3], graph.values(lenses)])
    observations = np.searchsorted(cameras, keys[:, 0]), np.searchsorted(points, keys[:, 1]), *pixels.T
    with write_atomically(path) as file:
        file.write(f"{len(cameras)} {len(points)} {len(keys)}\n")
        file.writelines(map("{} {} {!r} {!r}\n".format, *(column.tolist() for column in observations)))
        file.writelines(map("{!r}\n".format, np.append(numbers, graph.values(points)).tolist()))
