"""The services that change or save the map. Each runs in the back-end's worker, between two updates."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from std_srvs.srv import Trigger

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.io.clouds import write_ply
from lsq_ros.io.georeferenced import write_geojson, write_georeferenced_las
from lsq_ros.io.graphs import write_g2o
from lsq_ros.io.maps import write_occupancy_grid
from lsq_ros.io.static_maps import load_map
from lsq_ros.io.trajectories import Trajectory, write_tum
from lsq_ros.nodes.backend.map_folder import LOADABLE, map_file
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Worker
from lsq_ros.slam.backend import Backend
from lsq_ros.srv import EnableConstraint, LoadMap, Optimize, SaveMap
from lsq_ros.support.errors import InputError


class MapServices:
    """`refresh(True)` makes a change visible to the other threads before its reply is sent."""

    def __init__(self, node: ManagedNode, backend: Backend, worker: Worker, refresh: Callable[[bool], None]) -> None:
        self._backend = backend
        self._refresh = refresh
        self._folder = node.config.ros.map_folder
        for kind, name, act in (
            (Optimize, "optimize", self._optimize),
            (SaveMap, "save_map", self._save),
            (LoadMap, "load_map", self._load),
            (Trigger, "reset", self._reset),
            (EnableConstraint, "enable_constraint", self._enable),
        ):
            node.serve(kind, f"~/{name}", worker, partial(self._answer, act))

    def _answer(self, act: Callable[[Any, Any], str], request: Any, response: Any) -> None:
        response.message = act(request, response)
        self._refresh(True)
        response.success = True

    def _optimize(self, request: Optimize.Request, response: Optimize.Response) -> str:
        result = self._backend.optimize()
        response.chi2_initial = float(result.chi2_initial)
        response.chi2 = float(result.chi2)
        response.iterations = len(result.iterations)
        return "Converged." if result.converged else "Stopped before it converged; see solver.max_iterations."

    def _save(self, request: SaveMap.Request, response: SaveMap.Response) -> str:
        backend = self._backend
        writers: dict[str, Callable[[Any], None]] = {
            ".lsq": backend.save,
            ".yaml": lambda path: write_occupancy_grid(path, backend.occupancy_grid()),
            ".ply": lambda path: write_ply(backend.point_map(), path, backend.point_appearance()),
            ".g2o": lambda path: write_g2o(backend.graph, path),
            ".tum": lambda path: write_tum(Trajectory(*backend.poses()[1:]), path),
            ".geojson": lambda path: write_geojson(Trajectory(*backend.poses()[1:]), self._datum(), path),
            **dict.fromkeys(
                (".las", ".laz"), lambda path: write_georeferenced_las(backend.point_map(), self._datum(), path)
            ),
        }
        path = map_file(self._folder, request.name, tuple(writers))
        if path.suffix.lower() == ".yaml":
            map_file(
                self._folder, str(path.with_suffix(".pgm")), (".pgm",)
            )  # The image may be a link out of the folder.
        if not len(backend.graph.keys()) and not (backend.static_map and path.suffix.lower() == ".tum"):
            raise InputError("The map is empty, or is a grid or cloud with no keyframes, so nothing is written.")
        writers[path.suffix.lower()](path)
        return f"Saved {path}."

    def _datum(self) -> Datum:
        if (datum := self._backend.datum) is None:
            raise InputError("GNSS has not placed this map on the Earth. Set input.gnss_topic, or save .tum or .ply.")
        return datum

    def _load(self, request: LoadMap.Request, response: LoadMap.Response) -> str:
        path = map_file(self._folder, request.name, LOADABLE)
        load_map(self._backend, path, Path(self._folder).expanduser())
        return f"Loaded {path}."

    def _reset(self, request: Trigger.Request, response: Trigger.Response) -> str:
        self._backend.reset()
        return "The map is empty."

    def _enable(self, request: EnableConstraint.Request, response: EnableConstraint.Response) -> str:
        self._backend.enable_constraint(request.sender, request.sequence, request.enabled)
        self._backend.update()
        return "Enabled." if request.enabled else "Disabled."
