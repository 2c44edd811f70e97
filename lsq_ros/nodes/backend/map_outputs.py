"""The back-end's large, latched topics. Each is built only for a subscriber, and only when the map has changed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import OccupancyGrid, Path
from rclpy.publisher import Publisher
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from lsq_ros.nodes.backend.markers import graph_markers
from lsq_ros.nodes.backend.robots import Robots
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import packed, to_cloud, to_header, to_poses
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import Budget
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import trajectory_of
from lsq_ros.support.arrays import Floats

MAX_PATH_POSES = 5000


class MapOutputs:
    """The back-end's worker calls `publish`."""

    def __init__(self, node: ManagedNode, backend: Backend, robots: Robots) -> None:
        self._node = node
        self._backend = backend
        self._robots = robots
        self._builders: dict[Publisher, Callable[[Header], Any]] = {
            node.publisher(OccupancyGrid, "map", qos.latched()): self._grid,
            node.publisher(PointCloud2, "~/point_map", qos.latched()): self._points,
            node.publisher(MarkerArray, "~/markers", qos.latched()): self._markers,
        }
        self._published: dict[Publisher, object] = {}
        self._budget = Budget(0.25)

    def publish(self) -> None:
        config = self._node.config
        state = self._backend.revision, config.map
        paths = {robot.path: partial(self._path, name) for name, robot in list(self._robots.by_name.items())}
        due = {
            publisher: build
            for publisher, build in (self._builders | paths).items()
            if self._published.get(publisher) != state and publisher.get_subscription_count()
        }
        if not due or not self._budget.available:
            return
        stamps = self._backend.map_poses()[1]
        if not len(stamps) and not self._published:  # nav2 would take an empty map for the real one.
            return
        with self._budget.spend(config.ros.map_period):
            for publisher, build in due.items():
                self._published[publisher] = state
                publisher.publish(build(to_header(stamps[-1] if len(stamps) else 0, config.ros.map_frame)))

    def _grid(self, header: Header) -> OccupancyGrid:
        grid = self._backend.occupancy_grid()
        message = OccupancyGrid(header=header)
        info = message.info
        info.map_load_time = header.stamp
        info.resolution = float(grid.resolution)
        info.height, info.width = grid.cells.shape
        info.origin.position.x, info.origin.position.y = map(float, grid.origin)
        message.data = packed(grid.cells, "b")
        return message

    def _points(self, header: Header) -> PointCloud2:
        return to_cloud(header, self._backend.point_map())

    def _path(self, robot: str, header: Header) -> Path:
        keys, stamps, poses = self._backend.poses()
        robots = self._backend.trajectories()
        if (latest := self._backend.latest(robot)) is not None:
            robots[trajectory_of(latest)] = robot  # In localisation mode it is not of the map.
        own = np.flatnonzero([robots.get(trajectory_of(key)) == robot for key in keys.tolist()])
        shown = own[_spread(len(own), MAX_PATH_POSES)]
        stamped = zip(stamps[shown], to_poses(poses[shown]), strict=True)
        path = [PoseStamped(header=to_header(stamp, header.frame_id), pose=pose) for stamp, pose in stamped]
        return Path(header=header, poses=path)

    def _markers(self, header: Header) -> MarkerArray:
        snapshot = self._backend.snapshot()
        keys, _, poses = snapshot.map_poses()
        landmarks = {each.key: each.T_map_landmark[:3, 3] for each in snapshot.landmarks()}
        constraints = [each for each in snapshot.constraints() if snapshot.is_enabled(each.sender, each.sequence)]
        keyframes = dict(zip(keys.tolist(), poses[:, :3, 3], strict=True))
        ellipses = self._ellipses(list(keyframes)) + self._ellipses(list(landmarks))
        return graph_markers(header, keyframes, list(landmarks.values()), constraints, ellipses)

    def _ellipses(self, keys: list[int]) -> list[tuple[Floats, Floats]]:
        """For as many of the keys as one request may have."""
        keys = [keys[i] for i in _spread(len(keys), self._node.config.backend.max_covariance_keys)]
        while (reply := self._backend.covariance(keys, frame="map")).culprits:
            keys = [key for key in keys if key not in reply.culprits]
        return [(pose[:3, 3], block[:2, :2]) for pose, block in zip(reply.estimates, reply.blocks, strict=True)]


def _spread(count: int, most: int) -> list[int]:
    """Evenly spaced indices, the first and the last among them."""
    return list(np.linspace(0, count - 1, min(count, most)).round().astype(int))
