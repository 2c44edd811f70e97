"""`lsq eval`."""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, cast, get_args

import numpy as np
import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, SetOption, configure, format_table, print_result
from lsq_ros.config import Config
from lsq_ros.evaluation.metrics import Alignment, Truth, consistency, evaluate
from lsq_ros.io.trajectories import Relations, read_trajectory, read_truth
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)


def eval(
    estimate: Annotated[Path, typer.Argument(help="A TUM or KITTI trajectory, or the folder of a replay.")],
    truth: Annotated[str, typer.Option(help="A TUM, KITTI or relations file; or with --bag a topic or a tf frame.")],
    bag: Annotated[Path | None, typer.Option(help="The bag that holds the truth.")] = None,
    align: Annotated[str, typer.Option(help="For the ATE: rigid, similarity, origin or none.")] = "rigid",
    delta: Annotated[int, typer.Option(min=1, help="The RPE compares motions over this many poses.")] = 1,
    offset: Annotated[float, typer.Option(metavar="SECONDS", help="Added to the truth's times.")] = 0.0,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Score a trajectory: ATE, RPE and KITTI drift, or the error of relations.

    For a replay's folder, also the consistency (NEES) of the front-end's covariances.
    """
    config = configure(config_file, overrides)
    if align not in get_args(Alignment):
        raise InputError(f"--align takes {', '.join(get_args(Alignment))}, not {align!r}.")
    if not abs(offset) < 4e9:
        raise InputError(f"--offset {offset} is no plausible number of seconds.")
    trajectory = read_trajectory(estimate / "trajectory.tum" if estimate.is_dir() else estimate)
    reference = _shifted(_read_bag(bag, truth, config) if bag else read_truth(truth), round(offset * 1e9))
    errors = evaluate(trajectory, reference, cast(Alignment, align), delta)
    if (estimate / "map.lsq").is_file():
        errors["nees"] = _stored_consistency(estimate / "map.lsq", reference)
    print_result(errors, as_json, _describe(errors))


def _read_bag(bag: Path, name: str, config: Config) -> Truth:
    from lsq_ros.io.sources import open_source
    from lsq_ros.io.sources.truth import find_truth

    return find_truth(name, open_source(bag, config))


def _shifted(truth: Truth, nanoseconds: int) -> Truth:
    if isinstance(truth, Relations):
        return replace(truth, first=truth.first + nanoseconds, second=truth.second + nanoseconds)
    return replace(truth, stamps=truth.stamps + nanoseconds)


def _stored_consistency(path: Path, truth: Truth) -> float | None:
    from lsq_ros.slam.backend.storage.archive import Archive
    from lsq_ros.slam.backend.storage.store import Store

    with closing(Store(path, writable=False)) as store:
        archive = Archive(store, cache_bytes=0)
        stamps = {keyframe.key: keyframe.stamp for keyframe, _ in archive.keyframes()}
        motions = [each for each, _ in archive.constraints() if each.kind == "odometry"]
    motions = [each for each in motions if each.source in stamps and each.target in stamps]
    rows = [(stamps[each.source], stamps[each.target], each.T_source_target, each.information) for each in motions]
    return consistency(truth, *map(np.array, zip(*rows, strict=True))) if rows else None


def _describe(errors: dict[str, Any]) -> str:
    motion = errors.get("rpe") or errors["relations"]
    name = f"RPE over {motion['delta']}" if "rpe" in errors else "relations"
    statistics = {
        "ATE (m)": errors.get("ate"),
        f"{name} (m)": motion["translation"],
        f"{name} (deg)": motion["rotation_deg"],
    }
    rows = [[label, *(f"{value:.4f}" for value in each.values())] for label, each in statistics.items() if each]
    return "\n".join([format_table([["", "rmse", "mean", "median", "std", "max"], *rows]), "", *_remarks(errors)])


def _remarks(errors: dict[str, Any]) -> Iterator[str]:
    if "relations" in errors:
        yield f"{errors['relations']['count']} relations."
        return
    yield f"{errors['pairs']} poses over {errors['length']:.1f} m" + (
        ", interpolated." if errors["interpolated"] else "."
    )
    if drift := errors["drift"]:
        yield f"KITTI drift: {drift['translation_percent']:.3f}%, {drift['rotation_deg_per_100m']:.3f} deg per 100 m."
    if errors.get("nees") is not None:
        yield f"NEES per degree of freedom: {errors['nees']:.2f} (1 if consistent; a noisy truth raises it)."
