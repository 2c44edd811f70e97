"""The report of an optimised graph."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from lsq_ros.config import Config
from lsq_ros.evaluation.report import page
from lsq_ros.evaluation.report.page import Card, Chart, Layer, Page, Picture, Series
from lsq_ros.factors.similarity import Sim3
from lsq_ros.factors.variables import SE2, SE3, Point2, Point3
from lsq_ros.solver import Graph, Iteration, Result, Variable
from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.choice import automatic_fronts
from lsq_ros.solver.optimize.problem import Problem
from lsq_ros.support.arrays import Bools, Floats, Ints

# How many of a variable's leading values are its position.
_POSES = {SE2: 2, SE3: 3, Sim3: 3}
_POINTS = {Point2: 2, Point3: 3}
# The side of a sparsity picture, as wide as its panel.
_SPARSITY_IMAGE_PIXELS = 480


def write_graph_report(
    path: str | Path,
    name: str,
    initial: Graph,
    graph: Graph,
    result: Result,
    config: Config,
    update_seconds: Floats | None = None,
) -> None:
    """Writes a graph before and after `result`, its convergence, and the sparsity of H and its factor.

    Disabled factors are shown as rejected. An incremental solve has `update_seconds` in place of iterations.
    """
    factors = sum(map(len, graph.batches))
    rejected = sum(int((~batch.enabled).sum()) for batch in graph.batches)
    contents = [(kind.__name__, f"{len(graph.keys(kind)):,} variables") for kind in graph.store.kinds]
    Page(
        title=name,
        subtitle="graph · " + (result.status.replace("_", " ") if update_seconds is None else "pose by pose"),
        config=config,
        cards=[
            Card("chi2", f"{result.chi2:,.6g}", f"from {result.chi2_initial:,.6g}"),
            Card("Iterations", f"{len(result.iterations):,}", config.solver.algorithm.replace("_", " "))
            if update_seconds is None
            else Card("Updates", f"{len(update_seconds):,}", "one for each pose"),
            Card("Time", f"{result.seconds:.3g} s"),
            Card("Variables", f"{len(graph):,}"),
            Card("Factors", f"{factors:,}", f"{rejected:,} rejected" if rejected else ""),
        ],
        layers=list(_layers(initial, graph)),
        charts=[
            _convergence(result.iterations) if update_seconds is None else _updates(update_seconds),
            _residuals(graph),
        ],
        pictures=list(_sparsity(Problem(graph).matrix)),
        tables={
            "Contents": contents + [(type(each.factor).__name__, f"{len(each):,} factors") for each in graph.batches]
        },
    ).write(path)


def _positions(graph: Graph, kinds: dict[type[Variable], int]) -> Floats:
    """A row for each variable; NaN for those of other kinds."""
    positions = np.full((len(graph), 3), np.nan)
    for kind, axes in kinds.items():
        if len(keys := graph.keys(kind)):
            positions[graph.store.indices(keys)] = np.pad(graph.values(keys)[:, :axes], ((0, 0), (0, 3 - axes)))
    return positions


def _layers(initial: Graph, graph: Graph) -> Iterator[Layer]:
    poses = _positions(graph, _POSES)
    pairs = [batch for batch in graph.batches if len(batch.factor.variables) == 2]
    keys = np.concatenate([batch.keys for batch in pairs] or [np.empty((0, 2), np.uint64)])
    enabled = np.concatenate([batch.enabled for batch in pairs] or [np.empty(0, bool)])
    ends = graph.store.indices(keys)
    # Odometry joins poses that follow each other by key, whatever landmarks are numbered in between.
    rank = np.searchsorted(np.sort(graph.keys()[np.isfinite(poses[:, 0])]), keys)
    chain = np.abs(rank[:, 0] - rank[:, 1]) == 1
    before = _positions(initial, _POSES)[initial.store.indices(keys[chain])]
    yield Layer("Loops", "segments", page.PLAIN, poses[ends[enabled & ~chain]].reshape(-1, 6))
    yield Layer("Rejected", "segments", page.ALARM, poses[ends[~enabled]].reshape(-1, 6))
    yield Layer("Before", "segments", page.BEFORE, before.reshape(-1, 6), shown=False)
    yield Layer("Landmarks", "dots", page.LOOP, _positions(graph, _POINTS))
    yield Layer("Optimised", "segments", page.AFTER, poses[ends[enabled & chain]].reshape(-1, 6))
    if not np.isfinite(poses[ends[chain]]).all(axis=(1, 2)).any():  # Cameras of a bundle.
        yield Layer("Poses", "dots", page.AFTER, poses)


def _convergence(iterations: Sequence[Iteration]) -> Chart:
    steps = np.arange(1, len(iterations) + 1)
    curves = {
        ("chi2", page.AFTER): [each.chi2 for each in iterations],
        ("chi2 above the last", page.BEFORE): [abs(each.chi2 - iterations[-1].chi2) or np.nan for each in iterations],
        ("robust cost", page.LOOP): [each.cost if each.cost != each.chi2 else np.nan for each in iterations],
        ("largest step", page.PLAIN): [each.step_size or np.nan for each in iterations],
        ("damping", page.ELLIPSE): [each.damping or np.nan for each in iterations],
    }
    series = [
        Series(*label, steps, values, "dotted line") for label, values in curves.items() if np.isfinite(values).any()
    ]
    return Chart("Convergence", "From the start that was chosen.", "", series, axis="iteration", logarithmic=True)


def _updates(seconds: Floats) -> Chart:
    series = [Series("an update", page.PLAIN, np.arange(len(seconds)), seconds * 1e3)]
    return Chart("Update time", "The graph was fed pose by pose.", "ms", series, axis="pose", logarithmic=True)


def _residuals(graph: Graph) -> Chart:
    chi2 = np.concatenate([graph.factor_chi2(batch.ids) for batch in graph.batches] or [np.empty(0)])
    chi2 = np.sort(chi2[chi2 > 1e-12])[::-1]
    series = [Series("a factor", page.BEFORE, np.arange(1, len(chi2) + 1), chi2)]
    note = "Each factor's chi2 at the end. Outliers stand above the rest on the left."
    return Chart("Residuals", note, "chi2", series, axis="factors, worst first", logarithmic=True)


def _sparsity(matrix: BlockMatrix) -> Iterator[Picture]:
    count = len(matrix.dims)
    if not count:
        return
    side = min(count, _SPARSITY_IMAGE_PIXELS)
    pixel_of = np.arange(count) * side // count
    rows = np.arange(count).repeat(np.diff(matrix.starts))
    image = np.zeros((side, side), bool)
    image[pixel_of[rows], pixel_of[matrix.columns]] = True
    entries = int((matrix.dims[rows] * matrix.dims[matrix.columns]).sum())
    note = f"{matrix.size:,} rows and {entries:,} entries ({entries / matrix.size**2:.2%}), in the file's order."
    yield Picture("Sparsity of H", note, _png(image, page.PLAIN))

    tree = automatic_fronts(matrix)
    image = np.zeros((side, side), bool)
    fronts: list[Ints] = np.split(tree.members, tree.member_starts[1:-1])
    order = np.concatenate([members[:pivots] for members, pivots in zip(fronts, tree.pivot_counts, strict=True)])
    pixel_of = pixel_of[np.argsort(order)]
    for members, pivots in zip(fronts, tree.pivot_counts, strict=True):
        image[np.ix_(np.unique(pixel_of[members]), np.unique(pixel_of[members[:pivots]]))] = True
    stored = int((tree.heights * tree.widths - tree.heights * (tree.heights - 1) // 2).sum())
    note = f"Reordered, it stores {stored:,} entries: {2 * stored / (entries + matrix.size):.1f} times H's triangle."
    yield Picture("Sparsity of its Cholesky factor", note, _png(np.tril(image), page.AFTER))


def _png(filled: Bools, colour: str) -> bytes:
    image = Image.fromarray(filled.astype(np.uint8))
    file = io.BytesIO()
    image.putpalette(bytes.fromhex("070a11" + colour[1:]))
    image.save(file, "PNG")
    return file.getvalue()
