"""Covariance replies: their numbers, frames, orders and statuses."""

from dataclasses import replace

import numpy as np
import pytest
from backend_drives import Drive, arc, at, settings, twisted

from lsq_ros.geometry import se3
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import landmark_key
from lsq_ros.solver import hessian

both = pytest.mark.parametrize("planar", [True, False], ids=["planar", "spatial"])
SIGMAS = np.array([0.01, 0.02, 0.03, 0.004, 0.005, 0.006])
IN_PLANE = [0, 1, 5]


def one_step(step, information, planar):
    drive = Drive(np.array([np.eye(4), step]), planar)
    drive.odometry[0] = replace(drive.odometry[0], information=information)
    return drive.feed(Backend(settings())), drive.keys


@both
def test_blocks_are_those_of_the_inverse_hessian(planar):
    drive = Drive(arc(20, planar), planar, drift=at(0.01, 0, 0.01))
    backend = drive.feed(Backend(settings()))
    backend.add_constraint(drive.loop(1, 19))
    for index in (3, 12):
        backend.add_observation(drive.see(index, at(2, 4), name=5))
    backend.update()
    keys = [drive.keys[17], landmark_key(5), drive.keys[4], drive.keys[17]]
    joint = backend.covariance(keys, "joint")
    marginal = backend.snapshot().covariance(keys)
    matrix, slices = hessian(backend.graph)
    inverse = np.linalg.inv(matrix.toarray())
    rows = np.r_[tuple(slices[key] for key in keys)]
    assert joint.blocks[0] == pytest.approx(inverse[np.ix_(rows, rows)], rel=1e-6, abs=1e-10)
    for key, block in zip(keys, marginal.blocks, strict=True):
        assert block == pytest.approx(inverse[slices[key], slices[key]], rel=1e-6, abs=1e-10)
    axes = ("x", "y", "yaw") if planar else ("x", "y", "z", "roll", "pitch", "yaw")
    assert (joint.frame, joint.order) == ("body", (axes, axes[: 3 - planar], axes, axes))
    assert not backend.covariance([drive.keys[0]]).blocks[0].any()


@both
def test_six_sigmas_keep_their_order(planar):
    backend, keys = one_step(at(1, 2, 1.0), np.diag(SIGMAS**-2.0), planar)
    expected = np.diag(SIGMAS[IN_PLANE if planar else slice(None)] ** 2)
    assert backend.covariance(keys[1:]).blocks[0] == pytest.approx(expected, abs=1e-12)
    assert backend.covariance(keys, "relative").blocks[0] == pytest.approx(expected, abs=1e-12)


@both
def test_a_long_ellipse_at_45_degrees_lies_along_the_diagonal_of_the_map(planar):
    backend, keys = one_step(at(1, 0, np.pi / 4), np.diag([1.0, 1e4, 1e4]), planar)
    assert backend.covariance(keys[1:]).blocks[0][:2, :2] == pytest.approx(np.diag([1, 1e-4]), abs=1e-9)
    expected = np.array([[1.0001, 0.9999], [0.9999, 1.0001]]) / 2
    for reply, frame in (
        (backend.covariance(keys[1:], frame="map"), "map"),
        (backend.covariance(keys, "relative", "map"), "source"),
    ):
        assert reply.frame == frame
        assert reply.blocks[0][:2, :2] == pytest.approx(expected)


def test_monte_carlo_agrees_in_every_frame(rng):
    truth = arc(6, False, twisted(0, 0, 0, 0.3, -0.2, 0.8))
    point = at(3, 4)
    drive = Drive(truth, False)
    drive.odometry = [replace(c, information=np.diag(SIGMAS**-2.0)) for c in drive.odometry]
    drive.keyframes[0] = replace(drive.keyframes[0], T_odom_base=truth[0])
    backend = drive.feed(Backend(settings()))
    backend.add_observation(drive.see(5, point, name=0, sigma=0.02))
    backend.update()

    samples = [np.tile(truth[0], (40_000, 1, 1))]
    for constraint in drive.odometry:
        noise = se3.to_matrix(se3.exp(rng.normal(0, SIGMAS, (40_000, 6))))
        samples.append(samples[-1] @ constraint.T_source_target @ noise)
    seen = (np.linalg.inv(truth[5]) @ point)[:, 3] + np.c_[rng.normal(0, 0.02, (40_000, 3)), np.zeros(40_000)]
    between = np.linalg.inv(samples[2]) @ samples[5]
    turned = se3.log(se3.from_matrix(samples[5] @ np.linalg.inv(truth[5])))[:, 3:]
    cases = [
        ([drive.keys[5]], "marginal", "body", se3.log(se3.from_matrix(np.linalg.inv(truth[5]) @ samples[5]))),
        ([drive.keys[5]], "marginal", "map", np.c_[samples[5][:, :3, 3], turned]),
        (drive.keys[2::3], "relative", "body", se3.log(se3.from_matrix(np.linalg.inv(truth[5]) @ truth[2] @ between))),
        ([drive.keys[2], landmark_key(0)], "relative", "body", np.einsum("nij,nj->ni", between, seen)[:, :3]),
    ]
    for keys, kind, frame, errors in cases:
        root = np.linalg.cholesky(np.linalg.inv(backend.covariance(keys, kind, frame).blocks[0]))
        assert np.cov((errors @ root).T) == pytest.approx(np.eye(len(root)), abs=0.04)


def test_requests_that_cannot_be_answered_get_a_status():
    drive = Drive(arc(3, True), True)
    backend = drive.feed(Backend(settings(backend__max_covariance_keys=4)))
    backend.add_observation(drive.see(1, at(3, 3), "bearing", name=1))
    backend.add_observation(drive.see(1, at(3, -3), "point", name=2))
    backend.add_keyframe(Drive(arc(1, True), True, 7, "isolated").keyframes[0])
    backend.update()
    key = drive.keys[1]
    for arguments, status, culprits in [
        (([key, 12345, -1, 1 << 70],), "unknown_key", (12345, -1, 1 << 70)),
        (([key, landmark_key(1)], "joint"), "unobservable", (landmark_key(1),)),
        (([7 << 24],), "unobservable", (7 << 24,)),
        (([landmark_key(2), key], "relative"), "invalid", (landmark_key(2),)),
        (([],), "invalid", ()),
        (([key] * 5,), "invalid", ()),
        (([key], "relative"), "invalid", ()),
        (([key], "conditional"), "invalid", ()),
        (([key], "marginal", "odom"), "invalid", ()),
        (([1.5],), "invalid", ()),
    ]:
        reply = backend.covariance(*arguments)
        assert (reply.status, reply.culprits, reply.blocks) == (status, culprits, [])
        assert reply.message


def test_a_snapshot_does_not_change_with_the_map():
    drive = Drive(arc(20, True), True, drift=at(0, 0, 0.01))
    backend = drive.feed(Backend(settings()), stop=15)
    snapshot = backend.snapshot()
    poses = backend.poses()[2]
    before = backend.covariance([drive.keys[14]]).blocks[0]
    backend.add_constraint(drive.loop(0, 14))
    drive.feed(backend, 15)
    assert snapshot.covariance([drive.keys[14]]).blocks[0] == pytest.approx(before)
    assert snapshot.covariance([drive.keys[15]]).status == "unknown_key"
    assert snapshot.poses()[2] == pytest.approx(poses)
    assert len(snapshot.constraints()) == len(snapshot.constraint_chi2()) == 14
