"""`lsq optimize`: a graph file in, its optimum out."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, SetOption, configure, format_table, print_result, progress_bar
from lsq_ros.factors.graph_optimization import Optimization, optimize_graph
from lsq_ros.factors.initial import initialize_breadth_first
from lsq_ros.factors.variables import SE2, SE3
from lsq_ros.io.graphs import GraphFile, read_graph_file, write_bal, write_g2o
from lsq_ros.pipeline.solver_warmup import warm_up_solver
from lsq_ros.support.arrays import Ints
from lsq_ros.support.errors import InputError

GraphArgument = Annotated[Path, typer.Argument(metavar="GRAPH", help="A g2o, TORO, iSAM or BAL file.")]
FormatOption = Annotated[
    str | None,
    typer.Option("--format", metavar="NAME", help="g2o, toro, isam or bal, where the content does not tell."),
]
RobustOption = Annotated[bool, typer.Option("--robust", help="Reject false loop closures and observations.")]


def optimize(
    path: GraphArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Where to write it: g2o, or BAL as *.bal.")
    ] = None,
    incremental: Annotated[bool, typer.Option("--incremental", help="Feed it pose by pose, as a robot would.")] = False,
    robust: RobustOption = False,
    format: FormatOption = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML report of the solve.")] = None,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Optimise a pose graph, a landmark graph or a bundle adjustment problem."""
    config = configure(config_file, overrides)
    file = read_graph_file(path, format)
    _check_outputs(path, file, output, report)
    graph = file.graph
    initial = file.graph.copy() if report else None
    warm_up_solver(graph, config, robust, incremental)
    poses = len(graph.keys(SE2)) + len(graph.keys(SE3))
    with progress_bar("poses", poses) if incremental and not as_json else nullcontext() as progress:
        outcome = optimize_graph(graph, config, file.unplaced, robust, incremental, progress)
    if output:
        (write_bal if output.suffix.lower() == ".bal" else write_g2o)(graph, output)
    if report and initial:
        from lsq_ros.evaluation.report import write_graph_report

        initialize_breadth_first(initial, file.unplaced)
        write_graph_report(
            report, path.name, initial, graph, outcome.result, config, outcome.feed.seconds if outcome.feed else None
        )

    summary = _summary(file, outcome)
    text = format_table(list(summary.items()))
    if robust:
        summary["rejected"] = rejected = _edges(file, outcome.rejected)
        text += f"\n\nRejected {len(rejected):,} edges."
        rows = [(edge["line"], " ".join(map(str, edge["ids"])), edge["chi2"]) for edge in rejected]
        text += "\n" + format_table([("line", "ids", "chi2"), *rows]) if rows else ""
    print_result(summary, as_json, text)


def _check_outputs(path: Path, file: GraphFile, output: Path | None, report: Path | None) -> None:
    """Refuses now what would lose data, or fail after the solve."""
    for target in filter(None, (output, report)):
        if target.is_dir():
            raise InputError(f"Cannot write {target}: it is a folder. Name a file.")
    if report and report.resolve() in (path.resolve(), output and output.resolve()):
        raise InputError(f"The report would overwrite the graph {report}. Name another file, such as report.html.")
    if output and output.resolve() == path.resolve() and (file.unknown_tags or file.format != "g2o"):
        lost = "its lines with unknown tags" if file.format == "g2o" else "its format"
        raise InputError(f"Writing over {path} would lose {lost}. Name another output.")


def _summary(file: GraphFile, outcome: Optimization) -> dict[str, Any]:
    result = outcome.result
    feed = outcome.feed
    summary: dict[str, Any] = {
        "format": file.format,
        "variables": len(file.graph),
        "factors": len(file.lines),
        "chi2_initial": result.chi2_initial,
        "chi2": result.chi2,
        "iterations": len(result.iterations if feed is None else feed.seconds),
        "seconds": result.seconds,
    }
    if feed is None:
        return summary | {"start": outcome.start, "status": result.status}
    return summary | {
        "update_ms_mean": 1e3 * float(feed.seconds.mean()),
        "update_ms_p99": 1e3 * float(np.percentile(feed.seconds, 99)),
        "full_solves": feed.full_solves,
    }


def _edges(file: GraphFile, ids: Ints) -> list[dict[str, Any]]:
    edges = [
        {"line": line, "ids": keys, "chi2": chi2}
        for batch, rows, _ in file.graph.locate(ids)
        for line, keys, chi2 in zip(
            file.lines[batch.ids[rows]].tolist(),
            batch.keys[rows].tolist(),
            file.graph.factor_chi2(batch.ids[rows]).tolist(),
            strict=True,
        )
    ]
    return sorted(edges, key=lambda edge: edge["line"])
