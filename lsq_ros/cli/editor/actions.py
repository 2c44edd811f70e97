"""What the page may ask of a `MapEditor`, in JSON's types. The page sees the map from above, in a level frame."""

import base64
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lsq_ros.geometry import se2, se3_matrix
from lsq_ros.registration import estimate_surface
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.backend.editing.editor import MapEditor
from lsq_ros.slam.backend.editing.parts import connected_keys, part_of
from lsq_ros.slam.backend.graph.constraints import id_of
from lsq_ros.slam.loops.detection.submap_view import MAX_WALL_SLOPE
from lsq_ros.slam.loops.verification.matching import Match
from lsq_ros.slam.records import Constraint, index_of, trajectory_of
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

Json = dict[str, Any]

# Points drawn of the whole map and of one scan. A browser moves this many smoothly with no WebGL.
_MAX_MAP_POINTS = 200_000
_MAX_SCAN_POINTS = 3000
_MAX_NAME_BYTES = 200


class Actions:
    """Keyframes are named by their row, since JavaScript's numbers cannot hold a key. `output` is the name offered."""

    def __init__(self, editor: MapEditor, output: Path) -> None:
        self._editor = editor
        self._estimator = editor.mapper.estimator
        self._output = output
        self._keys = list(self._estimator.keyframes)
        self._rows = {key: row for row, key in enumerate(self._keys)}
        self._written: set[Path] = set()
        self._proposal: Match | None = None
        first = part_of(editor.mapper, editor.database, connected_keys(editor.mapper)[0])
        self._T_level_map = first.T_level_map if first else np.eye(4)
        self.by_name: dict[str, Callable[[Json], Json]] = {
            "map": self._map,
            "closure": self._closure,
            "pair": self._pair,
            "register": self._register,
            "add": self._add,
            "enable": self._enable,
            "optimize": self._optimize,
            "undo": self._undo,
            "save": self._save,
        }

    def _map(self, request: Json) -> Json:
        """All that never changes, and the graph."""
        count = min(max(_MAX_MAP_POINTS // len(self._keys), 8), _MAX_SCAN_POINTS)
        clouds = [self._walls(key, count) for key in self._keys]
        timelines = self._editor.mapper.timelines.keyframes.values()
        return self._graph("") | {
            "name": self._editor.path.name,
            "output": self._output.name,
            "labels": [f"{trajectory_of(key)}/{index_of(key)}" for key in self._keys],
            "steps": [(self._rows[a.key], self._rows[b.key]) for each in timelines for a, b in pairwise(each)],
            "counts": [len(cloud) for cloud in clouds],
            "points": base64.b64encode(np.concatenate(clouds).astype("<f4").tobytes()).decode(),
        }

    def _graph(self, message: str) -> Json:
        """`poses` has the first two rows of each keyframe's transform."""
        editor = self._editor
        constraints = editor.mapper.constraints
        closures = editor.closures()
        chi2 = self._estimator.graph.factor_chi2([constraints.factor_ids[id_of(c)] for c in closures])
        components = self._estimator.components.of
        parts = {each: number for number, each in enumerate(dict.fromkeys(components[key] for key in self._keys))}
        return {
            "message": message,
            "poses": (self._T_level_map @ self._estimator.poses(self._keys))[:, :2].reshape(-1, 8).round(5),
            "parts": [parts[components[key]] for key in self._keys],
            "closures": [
                {
                    "id": _name_of(c),
                    "ends": (self._rows[c.source], self._rows[c.target]),
                    "enabled": id_of(c) not in constraints.disabled,
                    "chi2": error,
                }
                for c, error in zip(closures, chi2, strict=True)
            ],
            "optimized": editor.optimized,
            "unsaved": editor.has_unsaved_edits,
            "lastEdit": editor.last_edit,
        }

    def _closure(self, request: Json) -> Json:
        """The two scans, with the second where the closure puts it."""
        closure = self._named_closure(request)
        T_map_target = self._estimator.pose(closure.source) @ closure.T_source_target
        return self._scans(closure.source, closure.target, T_map_target)

    def _pair(self, request: Json) -> Json:
        source, target = self._named_pair(request)
        return self._scans(source, target, self._start_of(source, target))

    def _register(self, request: Json) -> Json:
        """`pose` is where the second scan was dragged to: x and y from the first, and the turn from its start."""
        self._proposal = None
        source, target = self._named_pair(request)
        pose = request.get("pose")
        if not (isinstance(pose, list) and len(pose) == 3 and all(map(_is_number, pose))):
            raise InputError("The pose must be three numbers.")
        T_level_target = self._T_level_map @ self._start_of(source, target)
        T_level_target[:3, :3] = se2.to_matrix(np.array(pose, float))[:3, :3] @ T_level_target[:3, :3]
        T_level_target[:2, 3] = (self._T_level_map @ self._estimator.pose(source))[:2, 3] + pose[:2]
        self._proposal = match = self._editor.register(source, target, self._T_level_map.T @ T_level_target)
        found = self._T_level_map @ self._estimator.pose(source) @ match.T_source_target
        turn = se2.from_matrix(found @ se3_matrix.inverse(T_level_target))[2]
        config = self._editor.mapper.config.loop
        doubts = {
            "Little overlaps.": match.overlap < config.min_overlap,
            "Walls lie in the other scan's free space.": match.conflict > config.max_conflict,
            "The scans do not fix every direction.": not match.well_constrained,
        }
        return {
            "pose": [*(found[:2, 3] - T_level_target[:2, 3] + pose[:2]), pose[2] + turn],
            "overlap": match.overlap,
            "conflict": match.conflict,
            "doubts": [text for text, applies in doubts.items() if applies],
        }

    def _add(self, request: Json) -> Json:
        if self._proposal is None or self._proposal.pair != self._named_pair(request):
            raise InputError("Register the two scans first.")
        self._editor.add_closure(self._proposal)
        self._proposal = None
        return self._graph("Added the closure. Optimise to see its effect.")

    def _enable(self, request: Json) -> Json:
        enabled = request.get("enabled") is True
        self._editor.set_enabled(id_of(self._named_closure(request)), enabled)
        return self._graph(f"{'Enabled' if enabled else 'Disabled'} the closure. Optimise to see the effect.")

    def _optimize(self, request: Json) -> Json:
        result = self._editor.optimize()
        outcome = "Optimised" if result.converged else "Stopped before it converged"
        return self._graph(f"{outcome}: chi² went from {result.chi2_initial:.4g} to {result.chi2:.4g}.")

    def _undo(self, request: Json) -> Json:
        edit = self._editor.last_edit
        self._editor.undo()
        return self._graph(f"Undone: {edit}.")

    def _save(self, request: Json) -> Json:
        """Only into the output's folder, and over no file but one that this page wrote."""
        name = request.get("name")
        name = name.strip() if isinstance(name, str) else ""
        if not name.isprintable() or name[:1] in ("", ".") or "/" in name or len(name.encode()) > _MAX_NAME_BYTES:
            raise InputError("Give a plain file name, such as repaired.lsq. Choose another folder with `lsq edit -o`.")
        path = self._output.with_name(name if name.lower().endswith(".lsq") else f"{name}.lsq")
        if path.is_symlink() or (path.exists() and path not in self._written):
            raise InputError(f"{path.name} exists already. Choose a new name.")
        self._editor.save(path)
        self._written.add(path)
        return self._graph(f"Saved {path}.")

    def _start_of(self, source: int, target: int) -> Floats:
        """Where the target is shown for dragging: where the map has it or, if that is out of sight, at the source."""
        T_map_source, T_map_target = self._estimator.poses([source, target])
        reach = self._editor.submap(source).centre.scene_scale
        is_near = np.linalg.norm((T_map_target - T_map_source)[:3, 3]) < 2 * reach
        if not (is_near and self._estimator.components.related(source, target)):
            T_map_target[:3, 3] = T_map_source[:3, 3]
        return T_map_target

    def _scans(self, source: int, target: int, T_map_target: Floats) -> Json:
        """Each scan about its own position, along the level frame's axes, and the second's offset from the first."""
        poses = self._T_level_map @ self._estimator.pose(source), self._T_level_map @ T_map_target
        scans = []
        for key, T in zip((source, target), poses, strict=True):
            around: Floats = np.zeros((0, 3))
            if key in self._editor.database:
                submap = self._editor.submap(key)
                around = submap.points[np.abs(submap.normals @ submap.up) < MAX_WALL_SLOPE]
            clouds = {
                "own": self._walls(key, _MAX_SCAN_POINTS),
                "around": around[spread_indices(len(around), _MAX_SCAN_POINTS)],
            }
            scans.append({name: (points @ T[:2, :3].T).round(3) for name, points in clouds.items()})
        return {"scans": scans, "pose": [*(poses[1] - poses[0])[:2, 3], 0.0]}

    def _walls(self, key: int, count: int) -> Floats:
        """Up to `count` of a keyframe's points. From above, floors and ceilings would hide the rest."""
        points = self._editor.mapper.archive.points(key)
        if key in self._editor.database and self._editor.database[key].sensor != "laser2d":
            surface = estimate_surface(points[spread_indices(len(points), max(4 * count, 1000))], 0.0)
            up = (self._T_level_map @ self._estimator.pose(key))[2, :3]
            points = surface.points[np.abs(surface.normals @ up) < MAX_WALL_SLOPE]
        return points[spread_indices(len(points), count)]

    def _named_closure(self, request: Json) -> Constraint:
        for closure in self._editor.closures():
            if _name_of(closure) == request.get("id"):
                return closure
        raise InputError("The map has no such closure.")

    def _named_pair(self, request: Json) -> tuple[int, int]:
        rows = request.get("rows")
        if (
            not isinstance(rows, list)
            or [type(row) is int and 0 <= row < len(self._keys) for row in rows] != [True] * 2
        ):
            raise InputError("Pick two keyframes of the map.")
        return self._keys[rows[0]], self._keys[rows[1]]


def _name_of(closure: Constraint) -> str:
    return f"{closure.sender}:{closure.sequence}"


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e9
