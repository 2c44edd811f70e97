"""The back-end alone, fed by someone else's front-end. One process serves, configured anew for each test."""

import os
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from lsq_ros.srv import EnableConstraint, GetCovariance, GetGraph, LoadMap, Optimize, SaveMap
from node_bench import ForeignFrontend, apart, block_matrix, links, matrix, tracking_at
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from lsq_ros import msg
from lsq_ros.config import Config
from lsq_ros.evaluation.simulator import Detector, drifting_keyframes, second_pass, simulate
from lsq_ros.geometry import se2
from lsq_ros.io.messages import stamp_of
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import packed, to_header, to_pose, to_pose_with_covariance, to_transform
from lsq_ros.nodes.delivery.records import to_constraint, to_keyframe, to_observation
from lsq_ros.nodes.tools.demo import settle
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import LANDMARK_BIT, NO_POINTS, Constraint, Keyframe, pose_key

Request = GetCovariance.Request
Response = GetCovariance.Response
DRIVE = simulate("laser2d", seconds=20.0)
SIGMAS = np.array([1.0, 0.01, 0.2, 0.003, 0.004, 0.005])
STEP = se2.to_matrix(np.array([1.0, 0.0, np.pi / 4]))


@pytest.fixture(scope="module")
def process(shared_bench):
    return shared_bench.start("backend", ros__autostart=False, ros__map_period=0)


@pytest.fixture
def backend(shared_bench, process):
    assert shared_bench.transition("backend", "configure", "activate")
    yield shared_bench
    assert shared_bench.transition("backend", "deactivate", "cleanup")
    assert shared_bench.set("backend", "backend.mode", "mapping").successful
    shared_bench.forget()
    assert "Traceback" not in shared_bench.log("backend")


def chain(count, trajectory=7):
    """Keyframes with no points, a metre and 45° apart."""
    for index in range(count):
        key = pose_key(trajectory, index)
        pose = np.linalg.matrix_power(STEP, index)
        keyframe = Keyframe(key, (index + 1) * 10**9, "lidar3d", pose, np.eye(4), NO_POINTS)
        motion = Constraint(trajectory, index - 1, "odometry", keyframe.stamp, key - 1, key, STEP, np.diag(SIGMAS**-2))
        yield keyframe, motion if index else None


def truth_at(simulation, stamp):
    """In the map frame, which is where the first drive began."""
    return np.linalg.solve(DRIVE.truth.poses[0], simulation.T_world_base(stamp))


def call(bench, kind, name, /, **fields):
    return bench.call(kind, f"lsq_backend/{name}", **fields)


def test_six_sigmas_keep_their_order_and_frame_through_topic_and_service(backend):
    records = list(chain(2))
    ForeignFrontend(backend).send(records)
    first, second = (variable.key for variable in backend.graph(2, 1).variables)
    body = np.diag(SIGMAS**2)
    turn = np.kron(np.eye(2), STEP[:3, :3])
    for keys, kind in (([second], Request.KIND_MARGINAL), ([first, second], Request.KIND_RELATIVE)):
        for frame, expected in ((Request.FRAME_BODY, body), (Request.FRAME_PARENT, turn @ body @ turn.T)):
            reply = backend.covariance(keys, kind=kind, frame=frame)
            assert reply.frame == frame and apart(matrix(reply.blocks[0].estimates[0]), STEP) < 1e-9
            np.testing.assert_allclose(block_matrix(reply.blocks[0]), expected, atol=1e-9)

    poses = backend.listen(PoseWithCovarianceStamped, "pose")
    tracking = backend.publisher(msg.Tracking, "lsq_backend/tracking")
    backend.wait_for(lambda: tracking.publish(tracking_at(records[1][0])) or backend.wait(0.1) or poses, "a pose")
    in_map = poses[-1].pose.covariance.reshape(6, 6)
    np.testing.assert_allclose(in_map, turn @ body @ turn.T, atol=1e-9)
    assert in_map[0, 1] == pytest.approx(0.5, abs=1e-3)  # The long axis of the 100:1 ellipse lies along y = x.


def test_map_to_odom_corrects_another_nodes_odometry(backend):
    records = list(chain(3))
    tf = backend.listen(TFMessage, "/tf")
    ForeignFrontend(backend).send(records)
    backend.wait_for(lambda: links(tf, "map"), "tf for a front-end that sends only keyframes")
    backend.graph(3, 2)
    keyframe = records[-1][0]
    T_wheel_base = se2.to_matrix(np.array([5.0, -3.0, 1.0]))
    tracking = backend.publisher(msg.Tracking, "lsq_backend/tracking")
    keyframe = replace(keyframe, stamp=100 * 10**9)

    def corrections():
        """Those for the keyframes may still be on their way."""
        return [link for link in links(tf, "map") if stamp_of(link) > keyframe.stamp]

    tracking.publish(tracking_at(keyframe, has_external_pose=True, external_pose=to_pose(T_wheel_base)))
    (link,) = backend.wait_for(corrections, "tf")
    np.testing.assert_allclose(matrix(link.transform) @ T_wheel_base, keyframe.T_odom_base, atol=1e-9)
    assert backend.set("backend", "ros.publish_map_tf", False).successful
    tracking.publish(tracking_at(keyframe))
    backend.wait(0.5)
    assert backend.set("backend", "ros.publish_map_tf", True).successful and len(corrections()) == 1


def test_covariances_and_tf_go_on_while_the_worker_is_busy(backend):
    records = list(chain(3))
    tf = backend.listen(TFMessage, "/tf")
    ForeignFrontend(backend).send(records)
    backend.graph(3, 2)
    tracking = backend.publisher(msg.Tracking, "lsq_backend/tracking")
    backend.maps.mkdir(exist_ok=True)
    os.mkfifo(pipe := backend.maps / "slow.tum")  # Writing it takes until it is read.
    saving = backend.client(SaveMap, "lsq_backend/save_map").call_async(SaveMap.Request(name=pipe.name))
    try:
        backend.wait(0.5)
        tf.clear()
        tracking.publish(tracking_at(records[-1][0]))
        assert backend.covariance([]).blocks and backend.wait_for(lambda: links(tf, "map"), "tf")
        assert not saving.done()
    finally:
        assert len(pipe.read_text().splitlines()) == 3
    assert backend.wait_for(saving.result, "the save").success


def test_requests_that_have_no_answer_get_a_status(backend):
    assert backend.covariance([]).status == Response.STATUS_UNKNOWN_KEY
    ForeignFrontend(backend).send([*chain(3), *chain(2, trajectory=8)])
    backend.graph(5, 3)
    here = pose_key(7, 1)
    elsewhere = pose_key(8, 1)
    for keys, fields, status, failed in (
        ([here, 5, 2**64 - 1], {}, Response.STATUS_UNKNOWN_KEY, [5, 2**64 - 1]),
        ([here, elsewhere], {}, Response.STATUS_UNOBSERVABLE, [elsewhere]),
        ([here] * 101, {}, Response.STATUS_INVALID_REQUEST, []),
        ([here], {"kind": Request.KIND_RELATIVE}, Response.STATUS_INVALID_REQUEST, []),
        ([here], {"kind": 9}, Response.STATUS_INVALID_REQUEST, []),
    ):
        reply = backend.covariance(keys, **fields)
        assert (reply.status, list(reply.failed_keys), reply.blocks) == (status, failed, []) and reply.message
    page = call(backend, GetGraph, "get_graph", variable_offset=4, constraint_offset=1, limit=1)
    assert (page.variable_total, len(page.variables), page.constraints[0].constraint.sequence) == (5, 1, 1)


def test_gaps_are_asked_for_and_bad_or_repeated_records_do_no_harm(backend):
    records = list(chain(8))
    frontend = ForeignFrontend(backend)
    offers = backend.publisher(msg.OfferArray, "lsq_backend/offers")
    receipts = backend.listen(msg.ReceiptArray, "lsq_backend/receipts")

    def receipt(first):
        settle(backend)
        receipts.clear()
        offers.publish(
            msg.OfferArray(offers=[msg.Offer(stream=msg.Offer.STREAM_CONSTRAINTS, sender=7, first=first, end=7)])
        )
        (answer,) = backend.wait_for(lambda: receipts, "a receipt")[0].receipts
        return answer.complete_before, list(answer.missing)

    frontend.send([records[i] for i in (7, 5, 5, 3, 2, 2)] + [(keyframe, None) for keyframe, _ in records])
    assert receipt(0) == (0, [0, 3, 5])
    for index, fault in enumerate(
        ({"kind": 9}, {"information": packed([1.0] * 35)}, {"information": packed([np.nan] * 36)})
    ):
        bad = to_constraint(replace(records[1][1], sender=99, sequence=index))
        for name, value in fault.items():
            setattr(bad, name, value)
        frontend.constraints.publish(bad)
    short = to_keyframe(replace(records[0][0], key=pose_key(9, 0), points=np.ones((9, 3))), "odom", "base_link")
    short.points.width = 10**6
    frontend.keyframes.publish(short)
    frontend.send([records[4], records[6]])
    assert receipt(1) == (7, [])  # Constraint 0 has left its sender.
    status = backend.diagnosed("backend", lambda status: status["refused"] == "4")
    assert (status["lost"], status["keyframes"], status["constraints"]) == ("1", "8", "6") and "LOST" in backend.log(
        "backend"
    )


def test_an_unnumbered_constraint_acts_and_can_be_switched_off(backend):
    frontend = ForeignFrontend(backend)
    frontend.send(chain(2))
    backend.graph(2, 1)
    seen = STEP @ se2.to_matrix(np.array([0.5, 0.0, 0.0]))
    frontend.send([(None, Constraint(0, 0, "loop", 1, pose_key(7, 0), pose_key(7, 1), seen, 1e4 * np.eye(6)))])
    added = backend.graph(2, 2).constraints[1].constraint
    name = {"sender": added.sender, "sequence": added.sequence}
    for enabled, expected in ((False, STEP), (True, seen)):
        assert call(backend, EnableConstraint, "enable_constraint", **name, enabled=enabled).success
        assert call(backend, Optimize, "optimize").success
        graph = backend.graph()
        assert graph.constraints[1].enabled == enabled and apart(matrix(graph.variables[1].pose), expected) < 0.01
    refusal = call(backend, EnableConstraint, "enable_constraint", sender=1, sequence=2)
    assert not refusal.success and "no constraint" in refusal.message
    assert call(backend, Trigger, "reset").success and backend.graph().variable_total == 0


def test_landmarks_pull_drift_out_and_have_blocks_with_poses(backend):
    simulation = replace(DRIVE, detector=Detector(rate=2.0))
    records = [
        (replace(keyframe, points=NO_POINTS), step) for keyframe, step in drifting_keyframes(simulation, 0.5, 0.1)
    ]
    mount = to_transform(0, "base_link", "detector", simulation.detector.T_base_sensor)
    backend.publisher(TFMessage, "/tf_static", qos.latched()).publish(TFMessage(transforms=[mount]))
    ForeignFrontend(backend).send(records)
    last = records[-1][0]
    drift = apart(matrix(backend.graph(len(records), len(records) - 1).variables[-1].pose), truth_at(DRIVE, last.stamp))

    observations = backend.publisher(msg.LandmarkObservation, "lsq_backend/observations")
    sent = [each for each in simulation.observations() if each.stamp <= last.stamp]
    for observation in sent:
        message = to_observation(replace(observation, sender=0, T_base_sensor=np.eye(4)))
        message.header.frame_id = "detector"
        observations.publish(message)
    backend.diagnosed("backend", lambda status: int(status["observations"]) == len(sent))
    call(backend, Optimize, "optimize")
    variables = {variable.key: variable for variable in backend.graph().variables}
    assert apart(matrix(variables[last.key].pose), truth_at(DRIVE, last.stamp)) < drift / 3 and drift > 0.5

    key = LANDMARK_BIT + sent[-1].landmark_id
    assert variables[key].kind == msg.GraphVariable.KIND_POINT_LANDMARK
    (joint,) = backend.covariance([last.key, key], kind=Request.KIND_JOINT).blocks
    assert (joint.order, list(joint.dimensions)) == (["x", "y", "rz", "x", "y"], [3, 2])
    covariance = block_matrix(joint)
    marginals = backend.covariance([last.key, key]).blocks
    np.testing.assert_allclose(covariance[:3, :3], block_matrix(marginals[0]), rtol=1e-6)
    np.testing.assert_allclose(covariance[3:, 3:], block_matrix(marginals[1]), rtol=1e-6)
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert np.abs(correlation[:3, 3:]).max() > 0.8 and np.linalg.eigvalsh(covariance)[0] > 0


@pytest.fixture
def mapped(backend):
    """The back-end after a drive, which it has saved as office.lsq."""
    records = list(drifting_keyframes(DRIVE, 0.7, 0.0))
    backend.frontend = ForeignFrontend(backend)
    backend.count = len(records)
    backend.frontend.send(records)
    backend.graph(len(records), len(records) - 1)
    assert call(backend, SaveMap, "save_map", name="office").success
    return backend


def test_services_stay_in_the_map_folder_and_a_failed_load_keeps_the_map(mapped):
    for name in ("floor 1/grid.yaml", "points.ply", "graph.g2o", "path.tum"):
        assert call(mapped, SaveMap, "save_map", name=name).success and (mapped.maps / name).stat().st_size
    assert (mapped.maps / "floor 1" / "grid.pgm").exists()
    outside = mapped.folder / "outside"
    outside.mkdir()
    (mapped.maps / "link").symlink_to(outside)
    (mapped.maps / "beside.pgm").symlink_to(outside / "beside.pgm")
    for name in ("../outside/a", str(outside / "a"), "link/a", "beside.yaml", "", "a.py"):
        reply = call(mapped, SaveMap, "save_map", name=name)
        assert not reply.success and reply.message
    assert not list(outside.iterdir())
    (mapped.maps / "cut.lsq").write_bytes((mapped.maps / "office.lsq").read_bytes()[:20_000])
    for name in ("cut", "absent", "../maps/../outside/a"):
        assert not call(mapped, LoadMap, "load_map", name=name).success
    assert mapped.graph().variable_total == mapped.count


def second_visit(bench):
    """Tells the back-end roughly where a new run begins, and sends it."""
    again = second_pass(DRIVE)
    records = list(islice(drifting_keyframes(again, 0.7, 0.01, trajectory=2), 16))
    guess = truth_at(again, again.start) @ se2.to_matrix(np.array([0.3, -0.2, 0.1]))
    hint = to_pose_with_covariance(guess, np.diag([0.25, 0.25, 0, 0, 0, 0.07]))  # As RViz sends it.
    bench.publisher(PoseWithCovarianceStamped, "initialpose").publish(
        PoseWithCovarianceStamped(header=to_header(0, "map"), pose=hint)
    )
    tf = bench.listen(TFMessage, "/tf")
    last = records[-1][0]
    bench.frontend.send(records)
    bench.wait_for(lambda: [link for link in links(tf, "map") if stamp_of(link) > last.stamp], "map → odom")
    settle(bench)
    return apart(matrix(links(tf, "map")[-1].transform) @ last.T_odom_base, truth_at(again, last.stamp))


def test_a_loaded_map_is_continued(mapped):
    assert call(mapped, Trigger, "reset").success and call(mapped, LoadMap, "load_map", name="office.lsq").success
    assert second_visit(mapped) < 0.1
    status = mapped.diagnosed("backend", bool)
    assert (int(status["keyframes"]), status["pieces"]) == (mapped.count + 16, "1")


def test_localisation_finds_the_robot_and_the_map_does_not_grow(mapped):
    assert mapped.set("backend", "backend.mode", "localization").successful
    assert call(mapped, LoadMap, "load_map", name="office").success
    assert second_visit(mapped) < 0.05
    assert mapped.graph().variable_total == mapped.count
    assert list(mapped.covariance([]).blocks[0].keys) == [pose_key(2, 15)]


def test_sigint_ends_it_cleanly_with_the_store_written(shared_bench, process):
    assert shared_bench.set("backend", "ros.store", "live").successful
    assert shared_bench.transition("backend", "configure", "activate")
    ForeignFrontend(shared_bench).send(chain(5))
    shared_bench.graph(5, 4)
    assert shared_bench.stop(process) == 0
    with Backend(Config(), shared_bench.maps / "live.lsq") as reopened:
        assert (reopened.statistics().keyframes, reopened.statistics().constraints) == (5, 4)
