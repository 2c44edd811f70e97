"""Loops that must close, similar places that must not, and closures that must be taken back."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from loop_drives import Watched, drive, error_of, first_lap, other_building, overconfident, revisit, second_lap, usual

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import Route, corridor, plane, rooms, second_pass, simulate, twin_aisles
from lsq_ros.geometry import se2
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.loops.verification import matcher
from lsq_ros.slam.records import Constraint, pose_key

DRIFT = 0.07  # Nominal: on these routes it parts the ends by over 4% of the way.


def odometry_gap(steps):
    (first, _, first_truth), (last, _, last_truth) = (steps[n] for n in revisit({n: s[2] for n, s in enumerate(steps)}))
    return error_of(np.linalg.solve(first.T_odom_base, last.T_odom_base), first_truth, last_truth)


@cache
def small_lap():
    return drive(simulate("laser2d", rooms(0, (8.0, 6.0), 1.3)), DRIFT, 0.6)


def spliced(*parts, trajectory=2):
    """One trajectory out of (steps, motion before them): a robot that sees each part in turn."""
    result = []
    T_odom_base = np.eye(4)
    for steps, jump in parts:
        for number, (keyframe, constraint, truth) in enumerate(steps):
            key = pose_key(trajectory, len(result))
            motion = constraint.T_source_target if number else jump
            T_odom_base = T_odom_base @ motion
            information = steps[-1][1].information
            odometry = Constraint(trajectory, len(result) - 1, "odometry", 0, key - 1, key, motion, information)
            keyframe = replace(keyframe, key=key, stamp=len(result), T_odom_base=T_odom_base, robot="spliced")
            result.append((keyframe, odometry if result else None, truth))
    return result


@pytest.mark.parametrize(("sensor", "limit"), [("laser2d", 0.05), ("depth", 0.05), ("lidar3d", 0.15)])
def test_a_loop_with_four_per_cent_of_drift_closes(sensor, limit):
    steps = first_lap(sensor, DRIFT)
    assert odometry_gap(steps) > 0.04 * usual(sensor).scene.route.length
    with Watched(sensor) as run:
        run.take(steps)
        assert len(run.closures) >= 3 and run.closure_errors().max() < 2 * limit
        assert run.gap() < limit


def test_the_search_grows_with_the_uncertainty_and_place_recognition_goes_beyond():
    steps = drive(simulate("laser2d", rooms(1, (32.0, 18.0), 1.1)), drift=DRIFT, spacing=0.8)  # 100 m round.
    assert odometry_gap(steps) > 3.0
    with Watched("laser2d", "loop.place_recognition=false") as run:
        assert run.take(steps).gap() < 0.1
    with Watched("laser2d", "loop.place_recognition=false") as run:
        assert not run.take(overconfident(steps)).closures
    with Watched("laser2d") as run:
        assert run.take(overconfident(steps)).closure_errors().max() < 0.1 and not run.retracted


@pytest.mark.parametrize(("sensor", "spacing"), [("laser2d", 0.9), ("depth", 1.3), ("lidar3d", 2.0)])
def test_identical_aisles_do_not_close(sensor, spacing):
    with Watched(sensor) as run:
        run.take(drive(simulate(sensor, twin_aisles()), 0.005, spacing))
        assert run.closure_errors().max(initial=0.0) < 0.2
        assert run.causes["too far"]
        assert all(re.fullmatch(r"[a-z -]+: .{10,}", rejection.reason) for rejection in run.rejections)


@pytest.mark.slow
def test_in_a_long_loop_the_covariance_keeps_a_narrow_camera_out_of_the_next_aisle():
    with Watched("depth") as run:
        run.take(drive(simulate("depth", twin_aisles(length=60.0)), 0.005, 1.3))
        assert not run.closures and run.causes["look-alike"]


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0.005, 0.02])
def test_look_alikes_are_remembered_in_a_loop_so_long_that_the_covariance_admits_the_next_aisle(drift):
    with Watched("laser2d") as run:
        run.take(drive(simulate("laser2d", twin_aisles(length=120.0)), drift))
        assert run.closure_errors().max(initial=0.0) < 0.2 and run.causes["repetitive"]


@pytest.mark.slow
def test_the_aisle_just_driven_the_other_way_shows_that_the_next_one_is_not_unique():
    with Watched("laser2d") as run:
        run.take(drive(simulate("laser2d", twin_aisles(4, 75.0), 4), 0.015, 0.7))
        assert not run.closures and run.causes["repetitive"]


def test_identical_aisles_do_not_close_even_where_drift_could_explain_it():
    with Watched("laser2d", "loop.max_drift=0.15") as run:
        run.take(drive(simulate("laser2d", twin_aisles()), 0.03))
        assert run.closure_errors().max(initial=0.0) < 0.2 and run.causes["repetitive"]


@pytest.mark.parametrize(("sensor", "reverse"), [("laser2d", False), ("depth", False), ("lidar3d", True)])
def test_a_second_robot_is_joined_wherever_it_starts(sensor, reverse):
    first = first_lap(sensor)
    second = spliced((second_lap(sensor, reverse)[20:30], np.eye(4)))
    with Watched(sensor) as run:
        run.take(first[:40]).take(second)
        assert run.backend.statistics().pieces == 1
        assert run.gap() < 0.1 and run.closure_errors().max() < 0.1


def test_a_robot_in_another_building_is_not_joined():
    with Watched("laser2d") as run:
        run.take(first_lap("laser2d")[:50]).take(other_building()[:25])
        assert run.backend.statistics().pieces == 2 and run.causes["conflict"]


@pytest.mark.parametrize(("confident", "metres", "information"), [(False, 0.25, 2e3), (True, 0.3, 1e6)])
def test_a_false_closure_is_outvoted_by_true_ones(confident, metres, information):
    steps = first_lap("laser2d")
    if confident:  # As certain as a real front-end, so the neighbours feel it.
        steps = overconfident(steps, 25.0)
    a, _, T_world_a = steps[8]
    b, _, T_world_b = steps[-12]
    wrong = np.linalg.solve(T_world_a, T_world_b) @ se2.to_matrix(np.array([metres, 0.0, 0.0]))
    with Watched("laser2d") as run:
        run.take(steps[:-8])
        run.backend.add_constraint(Constraint(99, 0, "loop", 0, a.key, b.key, wrong, information * np.eye(3)))
        run.take(steps[-8:])
        assert run.retracted == [(a.key, b.key)] and run.causes["outvoted"] == 1
        assert not run.backend.is_enabled(99, 0) and run.gap() < 0.03


def test_keyframes_that_were_not_searched_before_a_shutdown_are_searched_after_it(tmp_path):
    steps = small_lap()
    config = load_config(sensor="laser2d")
    with Backend(config, tmp_path / "map.lsq", sync=False) as backend:
        for number, (keyframe, constraint, _) in enumerate(steps):
            backend.add_keyframe(keyframe)
            if constraint:
                backend.add_constraint(constraint)
            backend.update(max_searches=int(number < 10))
    with Backend(config.with_values({"backend.mode": "localization"}), tmp_path / "map.lsq") as backend:
        assert backend.statistics().unsearched == 0
    with Backend(config, tmp_path / "map.lsq", sync=False) as backend:
        assert backend.statistics().unsearched == len(steps) - 10
        assert backend.update().loops
        a, b = revisit(truth := {keyframe.key: pose for keyframe, _, pose in steps})
        assert error_of(np.linalg.solve(backend.pose(a), backend.pose(b)), truth[a], truth[b]) < 0.05
    with Backend(config, tmp_path / "map.lsq") as backend:
        assert backend.statistics().unsearched == 0


def test_a_map_that_was_made_without_loop_closure_still_recognises_its_places():
    with Watched("laser2d", "loop.enabled=false") as run:
        run.take(first_lap("laser2d")[:40])
        run.backend.reconfigure(load_config(sensor="laser2d"))
        assert run.take(spliced((second_lap("laser2d")[20:30], np.eye(4)))).backend.statistics().pieces == 1


def test_a_join_is_retracted_when_the_two_places_turn_out_to_differ():
    elsewhere = other_building()
    ahead = se2.to_matrix(np.array([0.5, 0.0, 0.0]))
    twin = spliced((second_lap("laser2d")[2:12], np.eye(4)), (elsewhere[52:72], ahead))
    with Watched("laser2d") as run:
        run.take(first_lap("laser2d")[:45]).take(twin[:10])
        assert run.backend.statistics().pieces == 1
        run.take(twin[10:])
        assert run.backend.statistics().pieces == 2 and not run.closures
        assert {(r.source, r.target) for r in run.rejections if "contradicted" in r.reason} >= set(run.retracted)


def test_a_weak_loop_gives_way_to_a_stronger_one_that_it_rules_out():
    lap = second_lap("laser2d")
    away = se2.to_matrix(np.array([0.0, -40.0, 0.0]))
    twin = spliced((lap[2:12], np.eye(4)), (lap[60:82], away))
    with Watched("laser2d") as run:
        weak = set(run.take(first_lap("laser2d")[:85]).take(twin[:10]).closures)
        run.take(twin[10:])
        assert weak and set(run.retracted) == weak and run.causes["outvoted"] == len(weak)
        assert run.gap() < 0.1


def test_a_bare_corridor_and_a_bare_plane_join_nothing():
    for sensor, scene in (("laser2d", corridor(6.0)), ("lidar3d", plane(12.0))):
        simulation = simulate(sensor, scene)
        with Watched(sensor) as run:
            run.take(drive(simulation)).take(drive(second_pass(simulation), trajectory=2))
            assert not run.closures and run.rejections


@pytest.mark.parametrize("seed", [0, 7])
def test_a_return_through_a_bare_corridor_says_nothing_along_it(seed):
    there_and_back = Route(((0.0, -0.5), (14.0, -0.5), (14.0, 0.5), (0.0, 0.5)), speed=1.5, turn=0.4)
    with Watched("laser2d") as run:
        run.take(drive(simulate("laser2d", replace(corridor(), route=there_and_back), seed)))
        assert run.closures
        for (_, target), closure in run.closures.items():
            along = np.append(run.truth[target][0, :2], 0.0)
            assert along @ np.linalg.inv(closure.information + np.eye(3)) @ along > 0.5


def test_keyframes_without_points_do_not_stop_a_loop():
    blind = [np.zeros((0, 3), np.float32), np.ones((5, 3), np.float32), np.ones((50, 3), np.float32)]
    steps = small_lap()
    steps = [(replace(k, points=blind[n % 3]) if n % 4 == 0 else k, *rest) for n, (k, *rest) in enumerate(steps)]
    with Watched("laser2d") as run:
        assert run.take(steps).gap() < 0.05


def test_it_can_be_switched_off():
    with Watched("laser2d", "loop.enabled=false") as run:
        assert not run.take(small_lap()).closures and not run.rejections


def test_the_fifth_lap_takes_no_more_matches_than_the_third(monkeypatch):
    calls = []
    match_submaps = matcher.match_submaps
    monkeypatch.setattr(matcher, "match_submaps", lambda *arguments: calls.append(1) or match_submaps(*arguments))
    steps = drive(simulate("laser2d", rooms(0, (8.0, 6.0), 5.0)), spacing=1.5)
    counts = []
    with Watched("laser2d") as run:
        for lap in np.array_split(np.arange(len(steps)), 5):
            run.take(steps[lap[0] : lap[-1] + 1])
            counts.append(len(calls))
        assert 0 < counts[4] - counts[3] <= 1.3 * (counts[2] - counts[1])
        assert run.gap() < 0.03
