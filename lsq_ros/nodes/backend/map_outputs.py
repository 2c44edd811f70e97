"""The back-end's large, latched topics. Each is rebuilt when the map has changed."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import MapMetaData, OccupancyGrid, Path
from rclpy.publisher import Publisher
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from lsq_ros.nodes.backend.grid_message import to_occupancy_grid, with_margin
from lsq_ros.nodes.backend.markers import graph_markers
from lsq_ros.nodes.backend.robots import Robots
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_header, to_poses, to_shaded_cloud
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Budget
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import trajectory_of
from lsq_ros.support.arrays import Floats

MAX_PATH_POSES = 5000  # Each pose is a Python object, and more would not show in RViz.
_DRAWING_SHARE = 0.25  # Of the worker's time, so that drawing a large map never starves the optimiser.


class MapOutputs:
    """The grid, the point map, markers and paths. Only the back-end's worker uses it."""

    def __init__(self, node: ManagedNode, backend: Backend, robots: Robots) -> None:
        self._node = node
        self._backend = backend
        self._robots = robots
        self._map = node.publisher(OccupancyGrid, "map", qos.latched())
        self._metadata = node.publisher(MapMetaData, "map_metadata", qos.latched())
        self._builders: dict[Publisher, Callable[[Header], Any]] = {
            self._map: self._changed_grid,
            node.publisher(PointCloud2, "~/point_map", qos.latched()): self._points,
            node.publisher(MarkerArray, "~/markers", qos.latched()): self._markers,
        }
        self._published: dict[Publisher, object] = {}
        self._last_grid: tuple[MapMetaData, bytes] | None = None  # With a digest of its cells.
        self._budget = Budget(_DRAWING_SHARE)

    def publish(self) -> None:
        """Publishes what has changed and is wanted, unless that was done less than `ros.map_period` ago."""
        config = self._node.config
        state = self._backend.revision, config.map, config.ros.map_margin
        paths = {robot.path: partial(self._path, name) for name, robot in list(self._robots.by_name.items())}
        due = {
            publisher: build
            for publisher, build in (self._builders | paths).items()
            if self._published.get(publisher) != state and self._is_wanted(publisher)
        }
        if not due or not self._budget.available:
            return
        is_empty = not (len(self._backend.map_poses()[0]) or self._backend.static_map)
        if is_empty and not self._published:  # nav2 would take an empty map as real.
            return
        with self._budget.spend(config.ros.map_period):
            header = self._header()
            for publisher, build in due.items():
                self._published[publisher] = state
                if (message := build(header)) is not None:
                    publisher.publish(message)

    def grid(self) -> OccupancyGrid:
        """The occupancy grid as it is now, with a margin around each robot."""
        backend = self._backend
        config = self._node.config
        # Newest keyframes stand in for robots whose front-end sends no Tracking.
        located = [key for robot in list(self._robots.by_name.values()) if robot.located for key in robot.located[:1]]
        poses = [*self._robots.poses().values(), *(backend.pose(key) for key in located if key in backend)]
        positions = [T_map_base[:2, 3] for T_map_base in poses]
        grid = with_margin(backend.occupancy_grid(), positions, config.ros.map_margin, config.map.max_cells)
        return to_occupancy_grid(self._header(), grid)

    def _is_wanted(self, publisher: Publisher) -> bool:
        # map_saver takes the latched grid as soon as it subscribes, so that one has to be current already.
        always = self._node.config.ros.always_publish_map
        if publisher is self._map and (always or self._metadata.get_subscription_count()):
            return True
        return bool(publisher.get_subscription_count())

    def _header(self) -> Header:
        stamps = self._backend.map_poses()[1]
        return to_header(stamps[-1] if len(stamps) else 0, self._node.config.ros.map_frame)

    def _changed_grid(self, header: Header) -> OccupancyGrid | None:
        """Also publishes its metadata. An unchanged grid, as in localisation mode, is not sent to nav2 again."""
        grid = self.grid()
        content = grid.info, hashlib.sha256(grid.data).digest()
        if content == self._last_grid:
            return None
        self._last_grid = content
        self._metadata.publish(grid.info)
        return grid

    def _points(self, header: Header) -> PointCloud2:
        return to_shaded_cloud(header, self._backend.point_map(), self._backend.point_appearance())

    def _path(self, robot: str, header: Header) -> Path:
        keys, stamps, poses = self._backend.poses(max_pruned=MAX_PATH_POSES)
        robots = self._backend.trajectories()
        if (latest := self._backend.latest(robot)) is not None:
            robots[trajectory_of(latest)] = robot  # In localisation mode it is not of the map.
        own = np.flatnonzero([robots.get(trajectory_of(key)) == robot for key in keys.tolist()])
        shown = own[_evenly_spaced(len(own), MAX_PATH_POSES)]
        stamped = zip(stamps[shown], to_poses(poses[shown]), strict=True)
        path = [PoseStamped(header=to_header(stamp, header.frame_id), pose=pose) for stamp, pose in stamped]
        return Path(header=header, poses=path)

    def _markers(self, header: Header) -> MarkerArray:
        snapshot = self._backend.snapshot()
        keys, _, poses = snapshot.map_poses()
        landmarks = snapshot.landmarks()
        constraints = [each for each in snapshot.constraints() if snapshot.is_enabled(each.sender, each.sequence)]
        keyframes = dict(zip(keys.tolist(), poses[:, :3, 3], strict=True))
        ellipses = self._ellipses(list(keyframes)) + self._ellipses([each.key for each in landmarks])
        return graph_markers(header, keyframes, landmarks, constraints, ellipses)

    def _ellipses(self, keys: list[int]) -> list[tuple[Floats, Floats]]:
        """For as many of the keys as one request may have."""
        keys = [keys[i] for i in _evenly_spaced(len(keys), self._node.config.backend.max_covariance_keys)]
        while (reply := self._backend.covariance(keys, frame="map")).culprits:
            keys = [key for key in keys if key not in reply.culprits]
        return [(pose[:3, 3], block[:2, :2]) for pose, block in zip(reply.estimates, reply.blocks, strict=True)]


def _evenly_spaced(count: int, most: int) -> list[int]:
    """Evenly spaced indices, the first and the last among them."""
    return list(np.linspace(0, count - 1, min(count, most)).round().astype(int))
