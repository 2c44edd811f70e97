"""Writing g2o files."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lsq_ros.factors.initial.skeleton import PLANE, in_base_frame, spelt_out
from lsq_ros.factors.landmarks import PointObservation2, with_mount
from lsq_ros.geometry import se2, se3
from lsq_ros.io.graphs import tags
from lsq_ros.solver import Graph, Status
from lsq_ros.solver.model.batch import FactorBatch
from lsq_ros.support.arrays import Floats, Keys
from lsq_ros.support.atomic import write_atomically

_log = logging.getLogger(__name__)

# Lines formatted at a time, which bounds the memory for text.
_LINES_PER_CHUNK = 10_000


def write_g2o(graph: Graph, path: str | Path) -> None:
    """Writes every digit of a graph. Disabled factors become comments; kinds with no tag are named in a warning."""
    left_out: Counter[str] = Counter()
    offsets: dict[tuple[float, ...], int] = {}
    with write_atomically(path) as file:
        fixed: list[int] = []
        unwritten = len(graph)
        for tag, kind in tags.VERTICES.items():
            if len(keys := np.sort(graph.keys(kind))):
                file.writelines(_lines(tag, keys[:, None], graph.values(keys)))
                fixed += keys[graph.status(keys) == Status.FIXED].tolist()
                unwritten -= len(keys)
        left_out["variables"] = unwritten
        file.writelines(f"FIX {key}\n" for key in fixed)
        for batch in graph.batches:
            if any(type(batch.factor) is edge.factor for edge in tags.EDGES.values()):
                file.writelines(_edge_lines(batch, offsets))
            else:
                left_out[type(batch.factor).__name__] += len(batch.ids)
    if left_out.total():
        counts = ", ".join(f"{count:,} {name}" for name, count in left_out.items() if count)
        _log.warning("g2o files have no line for %s, so %s lacks them. `save_graph` keeps everything.", counts, path)


def _edge_lines(batch: FactorBatch, offsets: dict[tuple[float, ...], int]) -> Iterator[str]:
    """The batch's lines, after those of any sensor offsets that are not in `offsets` yet."""
    count = len(batch.ids)
    keys = batch.keys
    measurements = batch.measurements
    information = batch.information
    if isinstance(batch.factor, PointObservation2):
        measured, information = in_base_frame(PLANE, batch.factor, measurements, information)
        measurements = with_mount(measured, se2.IDENTITY)
    for tag, edge in tags.EDGES.items():  # noqa: B007
        if type(batch.factor) is edge.factor:
            mounts = measurements[:, edge.reading :]
            if edge.attribute:
                mounts = np.broadcast_to(getattr(batch.factor, edge.attribute), (count, edge.mount))
            if edge.mount_from != "nowhere" or (mounts == edge.no_mount).all():
                break
    if edge.mount_from == "offset":
        distinct, which = np.unique(mounts, axis=0, return_inverse=True)
        poses = [(*mount, *se3.IDENTITY[edge.mount :].tolist()) for mount in distinct.tolist()]
        for pose in poses:
            if pose not in offsets:
                offsets[pose] = len(offsets)
                yield from _lines(tags.OFFSET, np.array([[offsets[pose]]], np.uint64), np.array([pose]))
        keys = np.column_stack([keys, np.array([offsets[pose] for pose in poses], np.uint64)[which.ravel()]])
    inline = [mounts] if edge.mount_from == "inline" else []
    upper = tags.upper_triangle(spelt_out(information, edge.dim) / edge.information_scale)
    values = np.hstack([measurements[:, : edge.reading], *inline, upper])
    for enabled, line in zip(batch.enabled.tolist(), _lines(tag, keys, values), strict=True):
        yield line if enabled else "# " + line


def _lines(tag: str, ids: Keys, values: Floats) -> Iterator[str]:
    template = tag + " %d" * ids.shape[1] + " %r" * values.shape[1] + "\n"
    for start in range(0, len(ids), _LINES_PER_CHUNK):
        for keys, numbers in zip(
            ids[start : start + _LINES_PER_CHUNK].tolist(),
            values[start : start + _LINES_PER_CHUNK].tolist(),
            strict=True,
        ):
            yield (template % (*keys, *numbers)).replace(".0 ", " ").replace(".0\n", "\n")
