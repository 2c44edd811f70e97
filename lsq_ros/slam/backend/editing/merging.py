"""Merges map stores: copies them into one, and connects the parts that overlap."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations, starmap
from pathlib import Path

import numpy as np

from lsq_ros.config import Config
from lsq_ros.slam.backend.editing.overlap import Overlap, find_overlap
from lsq_ros.slam.backend.editing.parts import connected_keys, keyframe_database, part_of
from lsq_ros.slam.backend.editing.store_union import add_store
from lsq_ros.slam.backend.editing.working_copy import check_new_name, save_map, working_copy
from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.backend.storage.archive import Archive
from lsq_ros.slam.backend.storage.store import Store, resolved
from lsq_ros.slam.loops.view import LoopDecisions
from lsq_ros.slam.records import index_of, pose_key, trajectory_of
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

logger = logging.getLogger(__name__)


@dataclass
class MergedInput:
    """One input. `trajectories` gives the id in the result of each of its own, which changes where two clash.

    `T_merged_input` is the 4×4 motion of its first keyframe. `reason` says why it is not connected to the first map.
    """

    path: Path
    trajectories: dict[int, int]
    T_merged_input: Floats = field(default_factory=lambda: np.eye(4))
    reason: str = ""


@dataclass
class MergeResult:
    """`closures` counts those that the merge added, and `pieces` the connected components that are left."""

    inputs: list[MergedInput]
    keyframes: int
    closures: int
    pieces: int
    chi2: float


def merge_maps(
    paths: Sequence[Path | str],
    output: Path | str,
    config: Config,
    hints: Mapping[int, Floats] | None = None,
    partial: bool = False,
) -> MergeResult:
    """Writes the maps as one, in the frame of the first. They are only read; one alone has its own parts joined.

    `hints` gives, by index in `paths`, a rough 4×4 pose of a map's frame in the first map. If a map cannot be connected
    to the first, InputError is raised and nothing is written, unless `partial`.
    """
    files = [resolved(path) for path in paths]
    hints = hints or {}
    check_new_name(resolved(output), files)
    if twice := [b for a, b in combinations(files, 2) if a.exists() and b.exists() and a.samefile(b)]:
        raise InputError(f"{twice[0]} is given twice; name each map once")
    with closing(working_copy(files[0])) as store:
        inputs, origins = _copy_together(store, files, config, hints)
        mapper = Mapper(config, store, strict=True)
        hinted = {trajectory for index in hints for trajectory in inputs[index].trajectories.values()}
        closures, reasons = _connect(mapper, hinted)
        chi2 = mapper.estimator.optimize().chi2
        components = mapper.estimator.components
        for each, (key, T_input_base) in zip(inputs, origins, strict=True):
            each.T_merged_input = mapper.estimator.pose(key) @ np.linalg.inv(T_input_base)
            if not components.related(origins[0][0], key):
                each.reason = reasons.get(trajectory_of(key), "no overlap was found")
        if not partial and (apart := [each for each in inputs if each.reason]):
            raise InputError(
                f"{apart[0].path} cannot be joined to {files[0]}: {apart[0].reason}. Say roughly where it is with "
                "--hint, or write the maps unconnected with --partial and join them in `lsq edit`."
            )
        save_map(mapper, resolved(output))
        return MergeResult(inputs, len(mapper.estimator.keyframes), closures, len(components.all), chi2)


def _copy_together(
    store: Store, files: list[Path], config: Config, hints: Mapping[int, Floats]
) -> tuple[list[MergedInput], list[tuple[int, Floats]]]:
    """Also returns each input's first keyframe: its key in the copy, and its pose in the input."""
    union = Archive(store, 0)
    inputs, origins = [], []
    for index, path in enumerate(files):
        with closing(Store(path, writable=False)) as source:
            own = Mapper(config, source, strict=True).estimator  # Opening it names any damage.
            if not own.keyframes:
                raise InputError(f"{path} is an empty map; leave it out")
            ids = dict(zip(own.trajectories, own.trajectories, strict=True))
            if index:
                ids = add_store(union, Archive(source, 0), hints.get(index, np.eye(4)))
        first = next(iter(own.keyframes))
        inputs.append(MergedInput(path, ids))
        origins.append((pose_key(ids[trajectory_of(first)], index_of(first)), own.pose(first)))
    return inputs, origins


def _connect(mapper: Mapper, hinted: set[int]) -> tuple[int, dict[int, str]]:
    """Joins parts until no two overlap. Returns the closures added, and by trajectory why one stayed apart.

    A slight overlap waits until no ample one is left: by then the parts are larger, and show more conflicts.
    """
    config = mapper.config.loop
    database = keyframe_database(mapper)
    first = next(iter(mapper.estimator.keyframes))
    reasons: dict[int, str] = {}
    closures = 0

    @cache
    def overlap_of(earlier: frozenset[int], later: frozenset[int]) -> Overlap | None:
        fixed, moving = (part_of(mapper, database, keys) for keys in sorted((earlier, later), key=len, reverse=True))
        if fixed is None or moving is None:
            return None
        # A hint, a tag or GNSS has already put such parts roughly in place.
        in_place = all(first in keys or not hinted.isdisjoint(map(trajectory_of, keys)) for keys in (earlier, later))
        in_place |= mapper.estimator.components.related(fixed.keyframes[0].key, moving.keyframes[0].key)
        T_map_start = (fixed if fixed.keyframes[0].key in later else moving).poses[0]
        found = find_overlap(fixed, moving, config, T_map_start if in_place else None)
        if isinstance(found, str):
            reasons.update(dict.fromkeys(set(map(trajectory_of, later)) - reasons.keys(), found))
            return None
        return found

    while True:
        best = None
        for overlap in filter(None, starmap(overlap_of, combinations(connected_keys(mapper), 2))):
            best = overlap if best is None or overlap.support > best.support else best
            if best.support >= config.confirmations:
                break
        if best is None:
            return closures, reasons
        closures += len(best.matches)
        _join(mapper, best)


def _join(mapper: Mapper, overlap: Overlap) -> None:
    closures = [match.closure() for match, _ in overlap.matches.values()]
    mapper.apply_loop_decisions(LoopDecisions(closures))
    mapper.estimator.optimize()
    x, y = mapper.estimator.pose(closures[0].source)[:2, 3]
    if overlap.support < mapper.config.loop.confirmations:
        logger.warning("Joined two parts that barely overlap, near (%.1f, %.1f). Check the place in `lsq edit`.", x, y)
    else:
        logger.info("Joined two parts by %d closures, near (%.1f, %.1f).", len(closures), x, y)
