"""`lsq covariance`: how uncertain an optimised graph's vertices are."""

import logging
import time
from typing import Annotated, Any

import numpy as np
import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, SetOption, configure, print_result
from lsq_ros.cli.optimize import FormatOption, GraphArgument, RobustOption
from lsq_ros.factors.graph_optimization import anchor, listed, optimize_graph
from lsq_ros.io.graphs import read_graph_file
from lsq_ros.pipeline.solver_warmup import warm_up_solver
from lsq_ros.solver import Covariance, Graph, Solver, Unobservable, as_keys
from lsq_ros.support.arrays import Floats, Keys
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

_UNOBSERVABLE = "unobservable"


def covariance(
    path: GraphArgument,
    ids: Annotated[list[int] | None, typer.Argument(metavar="[ID]...", help="The vertices wanted.")] = None,
    every: Annotated[bool, typer.Option("--all", help="The marginal of every vertex.")] = False,
    joint: Annotated[bool, typer.Option("--joint", help="Also one matrix for the IDs together.")] = False,
    relative: Annotated[
        bool, typer.Option("--relative", help="Also that of the second pose seen from the first.")
    ] = False,
    robust: RobustOption = False,
    format: FormatOption = None,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Optimise, then print covariance blocks: a pose's in its own frame, translation first; a point's in the map's.

    The lowest pose id is fixed, unless the file has FIX lines or priors.
    """
    if bool(ids) == every or (every and joint):
        raise InputError("Name the ids of the vertices you want, or else give --all. --joint needs ids.")
    if relative and len(ids or ()) != 2:
        raise InputError("--relative takes two ids: the pose to look from, and the pose to look at.")
    config = configure(config_file, overrides)
    file = read_graph_file(path, format)
    graph = file.graph
    keys = np.sort(graph.keys()) if every else as_keys(ids)
    if len(absent := keys[~np.isin(keys, graph.keys())]):
        known = graph.keys()
        raise InputError(f"{path} has no vertex {listed(absent)}. Its ids run from {known.min()} to {known.max()}.")
    anchor(graph)
    warm_up_solver(graph, config, robust, covariance=True)
    optimize_graph(graph, config, file.unplaced, robust)

    result = _recover(graph, Solver(config.solver), keys, joint, relative)
    if len(result[_UNOBSERVABLE]):
        _log.warning("Nothing ties these vertices to the anchor in every direction: %s.", listed(result[_UNOBSERVABLE]))
    blocks = result["blocks"] | {name: result[name] for name in ("joint", "relative") if name in result}
    print_result(result, as_json, "" if as_json else "\n\n".join(_describe(*block) for block in blocks.items()))


def _recover(graph: Graph, solver: Solver, keys: Keys, joint: bool, relative: bool) -> dict[str, Any]:
    started = time.perf_counter()
    recovered = Covariance(graph, solver)
    observable = recovered.observable(keys)
    marginals = recovered.marginals(keys[observable])
    result: dict[str, Any] = {}
    if joint:
        result["joint"] = recovered.joint(keys) if observable.all() else _UNOBSERVABLE
    if relative:
        try:
            result["relative"] = recovered.relative(*keys)
        except Unobservable:
            result["relative"] = _UNOBSERVABLE
    seconds = time.perf_counter() - started
    blocks = {key: marginals.get(key, _UNOBSERVABLE) for key in keys.tolist()}
    return {"blocks": blocks, **result, _UNOBSERVABLE: keys[~observable], "seconds": seconds}


def _describe(name: int | str, block: Floats | str) -> str:
    if isinstance(block, str):
        return f"{name}: {block}"
    return "\n".join([f"{name}:", *(" ".join(f"{value:13.6e}" for value in row) for row in block.tolist())])
