"""The services that only read. They answer from a snapshot, in a thread of their own, so no update delays them."""

import numpy as np

from lsq_ros.msg import CovarianceBlock, GraphConstraint, GraphVariable
from lsq_ros.nodes.backend.robots import Robots
from lsq_ros.nodes.common.conversions import packed, to_header, to_pose, to_poses, to_time
from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.worker import BackgroundWorker, Budget
from lsq_ros.nodes.delivery.records import to_constraint
from lsq_ros.slam.backend import Backend, CovarianceReply, Snapshot
from lsq_ros.slam.backend.graph.spaces import IN_PLANE
from lsq_ros.slam.records import trajectory_of
from lsq_ros.srv import GetCovariance, GetGraph
from lsq_ros.support.arrays import Floats

MAX_PAGE = 1000  # Variables, and constraints, in one reply of get_graph. That is about 0.5 MB.
UNKNOWN_VARIANCE = 1e6  # m² and rad², of a robot whose connected component is not joined to the map.
_SNAPSHOT_SHARE = 0.2  # Of the worker's time. Copying grows with the graph, and must not starve the optimiser.
_MARGINAL_SHARE = 0.2  # Of the query thread's time, for the covariance on the pose topic. The rest is for requests.

# In the order of the service's constants.
_KINDS = ("marginal", "joint", "relative")
_FRAMES = ("body", "map")
_STATUSES = ("ok", "unknown_key", "unobservable", "invalid")
_AXES = {"roll": "rx", "pitch": "ry", "yaw": "rz"}


class _View:
    """A snapshot, with what every request needs of it."""

    def __init__(self, backend: Backend) -> None:
        self.revision = backend.revision
        self.snapshot: Snapshot = backend.snapshot()
        self.robots = backend.trajectories()
        self.keys, self.stamps, _ = self.snapshot.poses(max_pruned=0)
        self.stamp = int(self.stamps[-1]) if len(self.stamps) else 0
        self.latest = {name: backend.latest(name) for name in backend.robots()}


class Queries:
    """get_covariance, get_graph, and the covariance that goes with each robot's pose."""

    def __init__(self, node: ManagedNode, backend: Backend, robots: Robots) -> None:
        self._node = node
        self._backend = backend
        self._robots = robots
        self._view = _View(backend)
        self._copying = Budget(_SNAPSHOT_SHARE)
        self._factorising = Budget(_MARGINAL_SHARE)
        self._reader = BackgroundWorker("queries", self._update_uncertainties)
        self._covariance_views: dict[str, _View] = {}  # The snapshot from which each robot has its covariance.

    def start(self) -> None:
        self._node.scope.enter_context(self._reader)
        self._node.serve(GetCovariance, "~/get_covariance", self._reader, self._covariance)
        self._node.serve(GetGraph, "~/get_graph", self._reader, self._graph)

    def refresh(self, at_once: bool) -> None:
        """In the back-end's worker: takes a new snapshot if the graph has changed."""
        if at_once or (self._backend.revision != self._view.revision and self._copying.available):
            with self._copying.spend():
                self._view = _View(self._backend)
            self._reader.wake()

    def _covariance(self, request: GetCovariance.Request, response: GetCovariance.Response) -> None:
        view = self._view
        keys = list(request.keys) or view.keys[-1:].tolist()
        if request.kind >= len(_KINDS) or request.frame >= len(_FRAMES):
            reply = CovarianceReply("invalid", "The kind must be 0, 1 or 2, and the frame 0 or 1.")
        elif not keys:
            reply = CovarianceReply("unknown_key", "There is no keyframe yet.")
        else:
            reply = view.snapshot.covariance(keys, _KINDS[request.kind], _FRAMES[request.frame])
        response.status = _STATUSES.index(reply.status)
        response.message = reply.message
        response.failed_keys = list(reply.culprits)
        response.header = to_header(view.stamp, self._node.config.ros.map_frame)
        response.frame = request.FRAME_BODY if reply.frame == "body" else request.FRAME_PARENT
        marginal = request.kind == request.KIND_MARGINAL
        parts = [slice(i, i + 1) if marginal else slice(None) for i in range(len(reply.blocks))]
        response.blocks = [
            CovarianceBlock(
                keys=list(reply.keys[part]),
                estimates=to_poses(reply.estimates[part]),
                dimensions=[len(axes) for axes in reply.order[part]],
                order=[_AXES.get(axis, axis) for axes in reply.order[part] for axis in axes],
                covariance=packed(block),
            )
            for part, block in zip(parts, reply.blocks, strict=True)
        ]

    def _graph(self, request: GetGraph.Request, response: GetGraph.Response) -> None:
        view = self._view
        limit = min(request.limit or MAX_PAGE, MAX_PAGE)
        snapshot = view.snapshot
        keys, stamps, poses = snapshot.map_poses()
        kinds = {"point": GraphVariable.KIND_POINT_LANDMARK, "pose": GraphVariable.KIND_POSE_LANDMARK}
        variables = list(zip(keys.tolist(), [GraphVariable.KIND_KEYFRAME] * len(keys), stamps, poses, strict=True))
        variables += [(each.key, kinds[each.kind], 0, each.T_map_landmark) for each in snapshot.landmarks()]
        constraints = snapshot.constraints()
        response.header = to_header(view.stamp, self._node.config.ros.map_frame)
        response.variable_total = len(variables)
        response.constraint_total = len(constraints)
        response.variables = [
            GraphVariable(key=key, kind=kind, stamp=to_time(stamp), pose=to_pose(pose))
            for key, kind, stamp, pose in variables[request.variable_offset :][:limit]
        ]
        response.constraints = [
            GraphConstraint(
                constraint=to_constraint(each, view.robots.get(trajectory_of(each.target), "")),
                enabled=snapshot.is_enabled(each.sender, each.sequence),
            )
            for each in constraints[request.constraint_offset :][:limit]
        ]
        response.success = True

    def _update_uncertainties(self) -> None:
        """Keeps the covariance of each robot's newest keyframe up to date, while its pose has a subscriber."""
        view = self._view
        stale = {
            name: (robot, key)
            for name, robot in list(self._robots.by_name.items())
            if (key := view.latest.get(name)) is not None
            and (self._covariance_views.get(name) is not view or robot.uncertainty is None)
            and robot.pose.get_subscription_count()
        }
        if stale and self._factorising.available:
            with self._factorising.spend():
                for name, (robot, key) in stale.items():
                    robot.uncertainty = _uncertainty(view.snapshot, key)
                    self._covariance_views[name] = view


def _uncertainty(snapshot: Snapshot, key: int) -> tuple[Floats, Floats]:
    reply = snapshot.covariance([key])
    if reply.status != "ok":
        return np.eye(4), UNKNOWN_VARIANCE * np.eye(6)
    covariance = np.zeros((6, 6))
    axes = IN_PLANE if snapshot.planar else range(6)
    covariance[np.ix_(axes, axes)] = reply.blocks[0]
    return reply.estimates[0], covariance
