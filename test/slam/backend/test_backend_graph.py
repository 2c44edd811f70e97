"""Constraints from anyone, in any order, and graphs with several components."""

from dataclasses import replace

import numpy as np
import pytest
from backend_drives import Drive, add, arc, at, settings, twisted
from hypothesis import given
from hypothesis import strategies as st

from lsq_ros.slam.backend import Backend, NoRoomError, Sequences
from lsq_ros.support.errors import InputError

both = pytest.mark.parametrize("planar", [True, False], ids=["planar", "spatial"])


def relative(backend, keys):
    return np.linalg.inv(backend.pose(keys[0])) @ np.array([backend.pose(key) for key in keys])


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 6))), st.integers(0, 50))
def test_sequences_behave_as_a_set(runs, end):
    sequences = Sequences((start, start + length) for start, length in runs)
    numbers = {number for start, length in runs for number in range(start, start + length)}
    assert {number for number in range(50) if number in sequences} == numbers
    assert len(sequences) == len(numbers)
    assert sequences.contiguous == min(set(range(50)) - numbers)
    assert [n for gap in sequences.missing(end) for n in range(*gap)] == sorted(set(range(end)) - numbers)
    assert all(stop not in numbers for _, stop in sequences.ranges())


@both
def test_a_loop_pulls_drift_out_and_map_to_odom_follows(planar):
    drive = Drive(arc(32, planar), planar, drift=at(0, 0, 0.01))
    backend = drive.feed(Backend(settings()))
    assert drive.error(backend) > 1
    backend.add_constraint(replace(drive.loop(0, 31), information=1e3 * drive.information))
    backend.update()
    assert drive.error(backend) < 0.1
    assert backend.T_map_odom() @ drive.keyframes[-1].T_odom_base == pytest.approx(backend.pose(drive.keys[-1]))
    assert backend.T_map_odom("another") is None


@both
@pytest.mark.parametrize("seed", range(3))
def test_any_order_and_any_number_of_copies_give_the_same_graph(planar, seed):
    drive = Drive(arc(30, planar), planar, drift=at(0.01, 0, 0.005))
    records = [*drive.keyframes, *drive.odometry, drive.loop(0, 29), drive.loop(25, 3, sequence=1)]
    tidy = Backend(settings())
    messy = Backend(settings())
    rng = np.random.default_rng(seed)
    assert all(add(tidy, record) for record in records)
    accepted = 0
    for index in rng.permutation(2 * len(records)):
        accepted += add(messy, records[index % len(records)])
        if rng.random() < 0.3:
            messy.update()
    assert messy.finish().chi2 == pytest.approx(tidy.finish().chi2, rel=1e-4)
    assert accepted == len(records) == messy.statistics().duplicates
    assert (len(messy.constraints()), messy.statistics().pieces, messy.statistics().waiting) == (31, 1, 0)
    assert relative(messy, drive.keys) == pytest.approx(relative(tidy, drive.keys), abs=2e-3)
    expected = tidy.covariance([drive.keys[15]]).blocks[0]
    assert messy.covariance([drive.keys[15]]).blocks[0] == pytest.approx(expected, abs=1e-3)


@both
@pytest.mark.parametrize("backwards", [False, True])
def test_a_second_robot_is_moved_into_place_by_a_loop_and_floats_again_without_it(planar, backwards):
    first = Drive(arc(10, planar), planar).with_points()
    second = Drive(arc(20, planar, at(30, -20, 3.0)), planar, 2, "b").with_points()
    backend = second.feed(first.feed(Backend(settings())))
    alone = len(backend.point_map())
    assert backend.statistics().pieces == 2
    assert backend.covariance([first.keys[3], second.keys[3]]).culprits == (second.keys[3],)
    assert backend.covariance([first.keys[3], second.keys[3]], "relative").status == "unobservable"
    assert backend.covariance(second.keys[2:4], "relative").status == "ok"

    backend.add_constraint(second.loop(7, 4, first) if backwards else first.loop(4, 7, second))
    assert backend.update().chi2 < 1e-9
    assert max(first.error(backend), second.error(backend)) < 1e-6
    assert backend.T_map_odom("b") == pytest.approx(second.truth[0], abs=1e-6)
    assert backend.covariance([second.keys[0]]).blocks[0].trace() > 0
    assert len(backend.point_map()) > 2 * alone

    backend.enable_constraint(99, 0, False)
    assert not backend.is_enabled(99, 0)
    assert backend.covariance([second.keys[3]]).status == "unobservable"
    assert len(backend.point_map()) == alone
    backend.enable_constraint(99, 0, True)
    assert backend.covariance([second.keys[3]]).status == "ok"


def test_a_missing_constraint_leaves_the_robot_placed_by_its_odometry():
    drive = Drive(arc(10, True), True)
    backend = Backend(settings())
    for record in [*drive.keyframes, *drive.odometry[:4], *drive.odometry[5:]]:
        add(backend, record)
    backend.update()
    assert drive.error(backend) < 1e-9
    assert backend.received(1).missing(12) == [(4, 5), (9, 12)]
    assert backend.covariance([drive.keys[9]]).status == "unobservable"


def test_a_restarted_front_end_goes_on_from_where_the_robot_was():
    first = Drive(arc(5, True), True)
    second = Drive(arc(3, True), True, 2)
    backend = second.feed(first.feed(Backend(settings())))
    assert backend.pose(second.keys[0]) == pytest.approx(first.truth[-1])
    assert backend.latest() == second.keys[-1]


@both
@pytest.mark.parametrize("kind", ["prior", "position"])
def test_priors_in_a_far_frame_place_the_map_and_pull_drift_out(planar, kind):
    drive = Drive(arc(30, planar, at(450_000, 5_400_000, 3.0)), planar, drift=at(0.02, 0, 0.01))
    backend = Backend(settings())
    for index in range(30):
        drive.feed(backend, index, index + 1)
        if index % 3 == 2:
            backend.add_constraint(drive.prior(index, kind))
    backend.update()
    assert drive.error(backend) < 0.15
    assert backend.covariance([drive.keys[0]]).blocks[0][0, 0] > 1e-3


def test_positions_along_a_straight_road_do_not_roll_the_map(rng):
    drive = Drive(np.array([at(x) for x in range(40)]), False, drift=twisted(0, 1e-3, 0, 0, 0, 0), sigma=0.003)
    backend = drive.feed(Backend(settings()))
    for index in range(40):
        position = drive.prior(index, "position", np.eye(3) * 4)
        noisy = position.T_source_target @ twisted(*rng.normal(0, 0.5, 3), 0, 0, 0)
        backend.add_constraint(replace(position, T_source_target=noisy))
    backend.finish()
    assert backend.poses()[2][:, 2, 2].min() > 0.99


@both
def test_one_position_leaves_the_heading_unobservable(planar):
    drive = Drive(arc(4, planar, at(5, 5)), planar)
    backend = drive.feed(Backend(settings()))
    backend.add_constraint(drive.prior(1, "position"))
    assert backend.covariance([drive.keys[3]]).status == "unobservable"
    assert drive.error(backend) < 1e-6


@both
def test_a_front_end_may_send_constraints_alone(planar):
    drive = Drive(arc(8, planar), planar)
    backend = Backend(settings(backend__wait_for_keyframes=False))
    for index in (0, 1, 5, 6, 4, 3, 2):
        backend.add_constraint(drive.odometry[index])
        backend.update()
    assert backend.planar == planar
    assert drive.error(backend) < 1e-6


def test_limits_refuse_without_counting_the_record_as_received():
    drive = Drive(arc(5, True), True).with_points(11)
    backend = Backend(settings(backend__max_waiting=2, backend__max_keyframe_points=10))
    assert backend.add_constraint(drive.odometry[0]) and backend.add_constraint(drive.odometry[1])
    with pytest.raises(NoRoomError, match="backend.max_waiting"):
        backend.add_constraint(drive.odometry[2])
    with pytest.raises(InputError, match="backend.max_keyframe_points"):
        backend.add_keyframe(drive.keyframes[0])
    assert (backend.received(1).ranges(), backend.received(1, "keyframes").ranges()) == ([(0, 2)], [])
    backend.reconfigure(settings())
    assert drive.error(drive.feed(backend)) < 1e-9


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"T_source_target": np.full((4, 4), np.nan)}, "not finite"),
        ({"T_source_target": at(1e200)}, "absurdly large"),
        ({"T_source_target": np.diag([2.0, 2, 2, 1])}, "not a rigid"),
        ({"T_source_target": np.diag([1.0, -1, 1, 1])}, "not a rigid"),
        ({"T_source_target": np.eye(3)}, "4×4"),
        ({"information": np.diag([1, 1, np.inf])}, "zero variance"),
        ({"information": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"information": np.eye(4)}, "3×3 or 6×6"),
        ({"information": "identity"}, "array of numbers"),
        ({"source": 1 << 24 | 3}, "itself"),
        ({"target": 1 << 63}, "the target"),
        ({"kind": "gps"}, "one of odometry"),
        ({"sequence": -1}, "the sequence"),
        ({"stamp": 1.5}, "nanoseconds"),
        ({"sender": 1}, "another constraint"),
    ],
)
def test_a_bad_constraint_is_refused_and_changes_nothing(change, words):
    drive = Drive(arc(4, True), True)
    backend = drive.feed(Backend(settings()))
    with pytest.raises(InputError, match=words):
        backend.add_constraint(replace(drive.loop(0, 3), **change))
    assert backend.add_constraint(drive.loop(0, 3))
    assert backend.update().chi2 < 1e-12


def test_semidefinite_and_indefinite_information_are_used(caplog):
    drive = Drive(arc(3, True), True)
    drive.odometry[0] = replace(drive.odometry[0], information=np.diag([0.0, 1, 1]))
    drive.odometry[1] = replace(drive.odometry[1], information=np.diag([1.0, -1, 1]))
    backend = drive.feed(Backend(settings()))
    assert "negative eigenvalue" in caplog.text
    assert drive.error(backend) < 1e-9
    assert backend.covariance([drive.keys[2]]).status == "unobservable"


def test_a_key_used_again_by_another_run_is_refused():
    drive = Drive(arc(2, True), True)
    backend = drive.feed(Backend(settings()))
    with pytest.raises(InputError, match="own trajectory id"):
        backend.add_keyframe(replace(drive.keyframes[1], stamp=77))


def test_points_that_are_not_finite_are_dropped():
    drive = Drive(arc(1, False), False)
    backend = Backend(settings())
    backend.add_keyframe(replace(drive.keyframes[0], points=np.array([[1, 2, 3], [np.nan, 0, 0], [np.inf, 1, 1]])))
    assert backend.point_map() == pytest.approx(np.array([[1, 2, 3]]), abs=1e-3)


@both
def test_an_empty_back_end_answers_everything(planar, tmp_path):
    with Backend(settings(backend__space="planar" if planar else "spatial")) as backend:
        assert backend.finish().chi2 == 0
        assert [len(array) for array in backend.snapshot().poses()] == [0, 0, 0]
        assert backend.point_map().shape == (0, 3)
        assert backend.occupancy_grid().cells.tolist() == [[-1]]
        assert backend.covariance([1]).status == "unknown_key"
        backend.save(tmp_path / "empty.lsq")
        backend.load(tmp_path / "empty.lsq")
        assert Drive(arc(2, True), not planar).feed(backend).planar == planar
