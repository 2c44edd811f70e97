"""A lidar drive through both nodes, and then everything that a user would ask of them."""

import subprocess
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from lsq_ros.srv import GetCovariance, Optimize
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from node_bench import apart, block_matrix, links, matrix
from rcl_interfaces.srv import DescribeParameters, ListParameters
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from lsq_ros import msg
from lsq_ros.config import load_config, settings
from lsq_ros.evaluation.simulator import Lidar, simulate, town
from lsq_ros.geometry import se3
from lsq_ros.io.messages import stamp_of
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.delivery.records import constraint_of
from lsq_ros.nodes.tools.demo import drive, settle
from lsq_ros.nodes.tools.simulator import SimulatedRobot
from lsq_ros.pipeline.replay import replay

Request = GetCovariance.Request
Response = GetCovariance.Response


@pytest.fixture(scope="module")
def run(shared_bench):
    """Eight seconds of town, round the first corner."""
    bench = shared_bench
    simulation = simulate(scene=town(0, (1, 1)), device=Lidar(columns=512), seconds=9.0)
    bench.start("frontend", "backend", ros__reliability="reliable", ros__map_period=0, frontend__max_range=70)
    heard = SimpleNamespace(
        bench=bench,
        simulation=simulation,
        odometry=bench.listen(Odometry, "lsq_frontend/odometry"),
        constraints=bench.listen(msg.Constraint, "lsq_backend/constraints"),
        poses=bench.listen(PoseWithCovarianceStamped, "pose"),
        tf=bench.listen(TFMessage, "/tf"),
        truth=np.linalg.inv(simulation.truth.poses[0]) @ simulation.truth.poses,
    )
    heard.scans = drive(bench, SimulatedRobot(bench.node, simulation))
    settle(bench)
    assert bench.call(Optimize, "lsq_backend/optimize").success
    heard.graph = bench.graph(constraints=len(heard.constraints))
    return heard


def test_odometry_has_the_pose_twist_and_covariance_of_every_scan(run):
    assert [stamp_of(message) for message in run.odometry] == run.simulation.stamps.tolist()
    last = run.odometry[-1]
    report = run.scans[-1]
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    assert apart(matrix(last.pose.pose), run.truth[-1]) < 0.2
    speed = apart(run.truth[-1], run.truth[-2]) * 10
    assert last.twist.twist.linear.x == pytest.approx(speed, abs=0.4)
    assert abs(run.truth[-1][1, 0]) > 0.9  # It has turned, so the two frames differ.
    turn = np.kron(np.eye(2), matrix(last.pose.pose)[:3, :3])
    np.testing.assert_allclose(
        last.pose.covariance.reshape(6, 6), turn @ report.covariance.reshape(6, 6) @ turn.T, atol=1e-12
    )
    assert np.linalg.eigvalsh(last.twist.covariance.reshape(6, 6))[0] > 0
    assert len({message.pose.covariance[0] for message in run.odometry}) > len(run.odometry) / 2


def test_the_nodes_find_what_a_replay_finds(run, tmp_path):
    offline = replay(run.simulation, load_config(overrides=["frontend.max_range=70"], sensor="lidar3d"), tmp_path)
    assert max(map(apart, offline.odometry.poses, (matrix(each.pose.pose) for each in run.odometry))) < 0.005


def test_constraints_are_numbered_and_all_in_the_graph(run):
    assert len(run.constraints) > 5
    assert [each.sequence for each in run.constraints] == list(range(len(run.constraints)))
    held = [(each.constraint.sender, each.constraint.sequence) for each in run.graph.constraints]
    assert held == [(each.sender, each.sequence) for each in run.constraints]


def test_tf_leads_from_the_map_to_the_base(run):
    correction = links(run.tf, "map")[-1]
    odometry = links(run.tf, "odom")[-1]
    assert (correction.child_frame_id, odometry.child_frame_id) == ("odom", "base_link")
    assert stamp_of(correction) - stamp_of(odometry) == 500_000_000
    T_map_base = matrix(correction.transform) @ matrix(odometry.transform)
    assert apart(T_map_base, run.truth[-1]) < 0.2
    assert run.poses[-1].header.frame_id == "map" and apart(matrix(run.poses[-1].pose.pose), T_map_base) < 1e-6
    assert run.poses[-1].pose.covariance[0] > run.odometry[-1].pose.covariance[0]


def test_the_covariance_is_the_dense_inverse_of_the_hessian(run):
    poses = {variable.key: se3.from_matrix(matrix(variable.pose)) for variable in run.graph.variables}
    keys = list(poses)
    hessian = np.zeros((6 * len(keys),) * 2)
    for constraint in (constraint_of(each.constraint) for each in run.graph.constraints):
        ends = (constraint.source, constraint.target)
        measured = se3.from_matrix(constraint.T_source_target)

        def error(delta, ends=ends, measured=measured):
            a, b = (se3.compose(poses[key], se3.exp(d)) for key, d in zip(ends, delta.reshape(2, 6), strict=True))
            return se3.log(se3.between(measured, se3.between(a, b)))

        jacobian = np.stack([(error(step) - error(-step)) / 2e-5 for step in 1e-5 * np.eye(12)], axis=1)
        rows = np.concatenate([6 * keys.index(key) + np.arange(6) for key in ends])
        hessian[np.ix_(rows, rows)] += jacobian.T @ constraint.information @ jacobian
    expected = np.linalg.inv(hessian[6:, 6:])  # The first keyframe is the anchor.

    joint = run.bench.covariance(keys[1:], kind=Request.KIND_JOINT)
    assert (joint.status, joint.header.frame_id, joint.frame) == (Response.STATUS_OK, "map", Request.FRAME_BODY)
    assert joint.blocks[0].order == ["x", "y", "z", "rx", "ry", "rz"] * (len(keys) - 1)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(block_matrix(joint.blocks[0]) / scale, expected / scale, atol=1e-4)
    (newest,) = run.bench.covariance([]).blocks
    assert list(newest.keys) == keys[-1:]
    np.testing.assert_allclose(block_matrix(newest) / scale[-6:, -6:], (expected / scale)[-6:, -6:], atol=1e-4)


def test_large_outputs_reach_a_late_subscriber(run):
    topics = {
        OccupancyGrid: "map",
        PointCloud2: "lsq_backend/point_map",
        Path: "path",
        MarkerArray: "lsq_backend/markers",
    }
    heard = [run.bench.collect(kind, topic, qos.latched()) for kind, topic in topics.items()]
    run.bench.wait_for(lambda: all(heard), "the maps")
    grid, cloud, path, markers = (messages[-1] for messages in heard)
    assert len(grid.data) == grid.info.width * grid.info.height and set(np.unique(grid.data)) == {-1, 0, 100}
    assert cloud.header.frame_id == "map" and cloud.width > 10_000
    assert [each.pose for each in path.poses] == [each.pose for each in run.graph.variables]
    drawn = {marker.ns: len(marker.points) for marker in markers.markers}
    assert drawn["keyframes"] == len(path.poses) and drawn["odometry"] == 2 * len(run.constraints)
    assert drawn["covariances"] == 48 * len(path.poses)


def test_diagnostics_count_the_work(run):
    front = run.bench.diagnosed("frontend", lambda status: status["unacknowledged"] == "0")
    assert (front["scans"], front["dropped"], front["lost_messages"]) == (str(run.simulation.count), "0", "0")
    assert {"rate_hz", "latency_ms", "degenerate_directions"} <= front.keys()
    back = run.bench.diagnosed("backend", bool)
    assert int(back["keyframes"]) == len(run.graph.variables) and float(back["chi2"]) < 1e-6
    for kind in ("frontend", "backend"):
        assert run.bench.log(kind).index("compiled functions are ready") < run.bench.log(kind).index("Active")


def test_every_setting_of_a_node_is_a_described_parameter(run):
    declared = set()
    for kind in ("frontend", "backend"):
        names = [
            x for x in run.bench.call(ListParameters, f"lsq_{kind}/list_parameters").result.names if x in settings()
        ]
        for each in run.bench.call(DescribeParameters, f"lsq_{kind}/describe_parameters", names=names).descriptors:
            setting = settings()[each.name]
            assert each.description == setting.description
            ranges = [(span.from_value, span.to_value) for span in (*each.integer_range, *each.floating_point_range)]
            assert ranges == ([(setting.minimum, setting.maximum)] if setting.kind in (int, float) else [])
        declared.update(names)
    assert declared == {key for key in settings() if not key.startswith("graph.")}  # Those are for graph files.


def test_parameters_change_live_and_bad_values_are_refused(run):
    bench = run.bench
    assert bench.get("frontend", "frontend.max_range") == 70.0 and isinstance(
        bench.get("backend", "ros.map_period"), float
    )
    for name, value, reason in (
        ("solver.kernel", "hubr", "Did you mean huber"),
        ("solver.kernel_width", -1.0, "range"),
        ("solver.kernel_width", 0.0, "above 0"),
        ("ros.store", "other", "clean it up first"),
        ("ros.sensor", "depth", "Start it again"),
    ):
        before = bench.get("backend", name)
        result = bench.set("backend", name, value)
        assert not result.successful and reason in result.reason
        assert bench.get("backend", name) == before
    assert bench.set("backend", "ros.map_margin", 3).successful  # An integer, for a float.
    assert repr(bench.get("backend", "ros.map_margin")) == "3.0"
    assert bench.set("backend", "solver.algorithm", "dogleg").successful
    assert bench.set("backend", "solver.kernel", "cauchy").successful
    assert bench.set("backend", "solver.max_iterations", 0).successful
    assert bench.call(Optimize, "lsq_backend/optimize").message.startswith("Stopped")
    assert bench.set("backend", "solver.max_iterations", 50).successful
    assert bench.call(Optimize, "lsq_backend/optimize").message == "Converged."


@pytest.mark.skipif(
    not (find_spec("sensor_msgs_py") and find_spec("tf_transformations")), reason="needs a full ROS install"
)
def test_the_example_client(run, root):
    command = [sys.executable, root / "examples" / "covariance_client.py"]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert f"keyframe {run.graph.variables[-1].key} is at" in printed and "sigma rz" in printed
