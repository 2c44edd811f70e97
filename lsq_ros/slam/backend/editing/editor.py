"""Repairs a stored map by hand: closures are disabled or added, with undo, in a copy of the store."""

from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from lsq_ros.config import Config
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.backend.editing.overlap import match_patches
from lsq_ros.slam.backend.editing.parts import keyframe_database
from lsq_ros.slam.backend.editing.working_copy import check_new_name, save_map, working_copy
from lsq_ros.slam.backend.graph.constraints import ConstraintId, id_of
from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.backend.storage.store import resolved
from lsq_ros.slam.loops.verification.correlation import SearchWindow
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.loops.verification.submap import Submap, submap_members
from lsq_ros.slam.loops.view import LoopDecisions
from lsq_ros.slam.records import Constraint
from lsq_ros.solver import Result, as_keys
from lsq_ros.support.arrays import Floats, Keys
from lsq_ros.support.errors import InputError

# How far off a scan that was dragged into place may be, in scene scales and radians.
_DRAG_WINDOW = SearchWindow(0.25, 0.35)
# Each step of the history holds every estimate, so only this many are kept.
_MAX_UNDO_STEPS = 200


@dataclass(eq=False)
class _Step:
    """What undoes one edit: the state before it, and the closure that it switched or added."""

    name: str
    estimates: list[tuple[Keys, Floats]] = field(repr=False)
    optimized: bool
    switched: ConstraintId | None = None
    added: ConstraintId | None = None


class MapEditor:
    """Edits change the graph, and `optimize` then moves the map. The file that was opened is never written."""

    def __init__(self, path: Path | str, config: Config) -> None:
        self.path = resolved(path)
        store = working_copy(self.path)
        try:
            self.mapper = Mapper(config, store, strict=False)
            if not self.mapper.estimator.keyframes:
                raise InputError("the map is empty")
        except InputError as error:
            store.close()
            raise InputError(f"cannot edit {self.path}: {str(error).removeprefix('None ')}") from error
        self.database = keyframe_database(self.mapper)
        self.optimized = True
        self._history: list[_Step] = []
        self._saved_at: _Step | None = None
        self._withdrawn: set[ConstraintId] = set()

    @property
    def last_edit(self) -> str:
        """What `undo` would take back; empty if nothing."""
        return self._history[-1].name if self._history else ""

    @property
    def has_unsaved_edits(self) -> bool:
        """Whether the map differs from the one last opened or saved."""
        return self._saved_at is not (self._history[-1] if self._history else None)

    def closures(self) -> list[Constraint]:
        """The constraints that may be disabled: loops, and whatever else joins keyframes that are not neighbours."""
        timelines = self.mapper.timelines.keyframes.values()
        neighbours = {frozenset((a.key, b.key)) for timeline in timelines for a, b in pairwise(timeline)}
        return [
            c
            for c in self.mapper.constraints.applied
            if id_of(c) not in self._withdrawn
            and (c.kind == "loop" or (c.kind == "odometry" and frozenset((c.source, c.target)) not in neighbours))
        ]

    def submap(self, key: int) -> Submap:
        """A keyframe with its neighbours along the trajectory. Those nearby in a faulty map may not belong there."""
        if key not in self.database:
            raise InputError(f"Keyframe {key} has too few points to match. Pick another.")
        centre = self.database[key]
        before, after = (submap_members(centre, self.database.walk(centre, direction)) for direction in (-1, 1))
        keys = [keyframe.key for keyframe in (centre, *before, *after)]
        clouds = [self.mapper.archive.points(each) for each in keys]
        return Submap([centre, *before, *after], self.mapper.estimator.poses(keys), clouds)

    def register(self, source: int, target: int, T_map_target: Floats) -> Match:
        """Matches two keyframes, from a rough 4×4 pose of the target. It changes nothing."""
        if source == target:
            raise InputError("Pick two different keyframes.")
        fixed, moving = self.submap(source), self.submap(target)
        if fixed.planar != moving.planar:
            raise InputError("A planar laser's scans do not match those of a 3D sensor. Pick two of a kind.")
        guess = se3_matrix.between(self.mapper.estimator.pose(source), T_map_target)
        window = SearchWindow(_DRAG_WINDOW.shift * fixed.centre.scene_scale, _DRAG_WINDOW.turn)
        match = match_patches(fixed, moving, guess, window)
        if match.information is None or not match.overlap:
            raise InputError("No walls meet near there. Drag the scan closer, or pick keyframes that see more.")
        return match

    def add_closure(self, match: Match) -> None:
        """Adds a match as a loop closure. If it connects two parts, one moves onto the other at once."""
        step = self._begin("add a closure")
        self.mapper.apply_loop_decisions(LoopDecisions([match.closure()]))
        step.added = id_of(self.mapper.closures.by_pair[match.pair])

    def set_enabled(self, name: ConstraintId, enabled: bool) -> None:
        """A disabled closure stays in the store, and can be enabled again."""
        if name not in map(id_of, self.closures()):
            raise InputError("The map has no such closure.")
        if enabled == (name in self.mapper.constraints.disabled):
            self._begin("enable a closure" if enabled else "disable a closure").switched = name
            self.mapper.set_enabled([name], enabled)

    def optimize(self) -> Result:
        """Solves the whole graph."""
        self._begin("optimise")
        self.optimized = True
        return self.mapper.estimator.optimize()

    def undo(self) -> None:
        """Takes back the last edit, and puts every keyframe where it was before."""
        if not self._history:
            raise InputError("There is nothing to undo.")
        step = self._history.pop()
        mapper = self.mapper
        if step.switched:
            mapper.set_enabled([step.switched], step.switched in mapper.constraints.disabled)
        if step.added:
            mapper.set_enabled([step.added], False)
            mapper.archive.drop_constraint(mapper.constraints.held[step.added])
            self._withdrawn.add(step.added)
        for keys, values in step.estimates:
            mapper.estimator.graph.set_values(keys, values)
        for component in mapper.estimator.components.all:
            mapper.estimator.move(component, np.eye(4))  # So that each part is held where it is now.
        self.optimized = step.optimized

    def save(self, path: Path | str) -> None:
        """Optimises if that is due, and writes the map under another name than the one opened."""
        check_new_name(resolved(path), [self.path])
        if not self.optimized:
            self.optimize()
        save_map(self.mapper, resolved(path))
        self._saved_at = self._history[-1] if self._history else None

    def close(self) -> None:
        """Drops the working copy."""
        self.mapper.archive.store.close()

    def _begin(self, name: str) -> _Step:
        estimator = self.mapper.estimator
        groups = map(as_keys, estimator.by_kind(estimator.components.of))
        step = _Step(name, [(keys, estimator.graph.values(keys).copy()) for keys in groups], self.optimized)
        self._history = [*self._history[1 - _MAX_UNDO_STEPS :], step]
        self.optimized = False
        return step
