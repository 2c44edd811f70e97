"""The parts of loop closure, and relocalisation, on a map whose poses are true."""

from dataclasses import replace

import numpy as np
import pytest
from loop_drives import drive, error_of, first_lap, other_building, second_lap, usual

from lsq_ros.config import Config
from lsq_ros.evaluation.simulator import second_pass, simulate, twin_aisles
from lsq_ros.geometry import se2, se3
from lsq_ros.registration.free_space import FreeSpace
from lsq_ros.slam.loops import LoopCloser
from lsq_ros.slam.loops.consistency.aliasing import repetition_ends
from lsq_ros.slam.loops.detection.keyframe_database import KeyframeDatabase, new_metadata
from lsq_ros.slam.loops.detection.nearby import NearbyIndex
from lsq_ros.slam.loops.detection.place_recognition import place_descriptor
from lsq_ros.slam.loops.verification.correlation import SearchWindow
from lsq_ros.slam.loops.verification.matching import Match, match_submaps, overlap_and_conflict
from lsq_ros.slam.loops.verification.submap import Submap
from lsq_ros.slam.records import pose_key

SENSORS = ["laser2d", "depth", "lidar3d"]


class TrueMap:
    """As much of a `GraphView` as matching needs."""

    def __init__(self, steps):
        self.keyframes = {keyframe.key: keyframe for keyframe, _, _ in steps}
        self.truth = {keyframe.key: truth for keyframe, _, truth in steps}

    def poses(self, keys):
        return np.array([self.truth[key] for key in keys])

    def points(self, key):
        return self.keyframes[key].points

    def connected(self, a, b):
        return True

    def closer(self):
        closer = LoopCloser(Config(), self)
        for keyframe in self.keyframes.values():
            closer.add_keyframe(keyframe)
        return closer

    def error(self, decisions, truth):
        (closure,) = decisions.accepted
        return error_of(closure.T_source_target, self.truth[closure.source], truth)


def submap_of(steps):
    metadata = [new_metadata(keyframe, None) for keyframe, _, _ in steps]
    return Submap(metadata, np.array([truth for _, _, truth in steps]), [keyframe.points for keyframe, _, _ in steps])


def reframed(step, T_old_new):
    """The same keyframe with another base frame."""
    keyframe, constraint, truth = step
    points = se3.untransform(se3.from_matrix(T_old_new), keyframe.points).astype(np.float32)
    mount = np.linalg.solve(T_old_new, keyframe.T_base_sensor)
    return replace(keyframe, points=points, T_base_sensor=mount), constraint, truth @ T_old_new


@pytest.mark.parametrize("sensor", SENSORS)
def test_registration_finds_a_pose_at_any_heading_and_half_a_reach_away(sensor):
    first = first_lap(sensor)[10:13]
    second = second_lap(sensor)[11:12]
    source = submap_of(first)
    target = submap_of(second)
    true = np.linalg.solve(first[0][2], second[0][2])
    scene_scale = source.centre.scene_scale
    guess = true @ se2.to_matrix(np.array([0.4 * scene_scale, -0.3 * scene_scale, 2.5]))
    if sensor != "laser2d":
        guess = guess @ se3.to_matrix(se3.exp(np.array([0.0, 0.0, 0.2 * scene_scale, 0.15, -0.1, 0.0])))
    match = match_submaps(source, target, guess, SearchWindow(0.6 * scene_scale, np.pi), Config().loop)
    assert not match.reason and match.well_constrained
    assert np.abs(match.T_source_target - true).max() < 0.003 * scene_scale
    assert match.information.shape == ((3, 3) if sensor == "laser2d" else (6, 6))


def test_a_hand_held_camera_is_matched_in_its_optical_frame():
    first = first_lap("depth")[10:13]
    second = second_lap("depth")[11:12]
    optical = first[0][0].T_base_sensor
    tilted = optical @ se3.to_matrix(se3.exp(np.array([0.0, 0.0, 0.0, 0.25, 0.0, 0.3])))
    first = [reframed(step, optical) for step in first]
    keyframe, _, truth = reframed(second[0], tilted)
    second = [(replace(keyframe, T_base_sensor=np.eye(4)), None, truth)]
    match = match_submaps(submap_of(first), submap_of(second), np.eye(4), SearchWindow(2.0, np.pi), Config().loop)
    assert not match.reason and error_of(match.T_source_target, first[0][2], truth) < 0.02


def test_free_space_is_what_lies_before_a_return():
    angles = np.linspace(-1.0, 1.0, 200)
    arc = 5.0 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    before, behind, out_of_view = FreeSpace([arc], np.zeros((1, 3)), True).clearance(
        np.array([[2.0, 0.0, 0.0], [7.0, 0.0, 0.0], [-2.0, 0.0, 0.0]])
    )
    assert before == pytest.approx(3.0) and behind < 0 and out_of_view < 0


def test_a_new_wall_is_a_conflict_but_a_passer_by_is_not():
    steps = first_lap("laser2d")[10:14]
    across = np.column_stack([np.full(40, 3.0), np.linspace(-0.8, 0.8, 40), np.zeros(40)])

    def with_obstacle(step):
        keyframe, constraint, truth = step
        extra = se3.transform(se3.from_matrix(np.linalg.solve(truth, steps[0][2])), across)
        extra[:, 2] = keyframe.points[0, 2]
        return replace(keyframe, points=np.vstack([keyframe.points, extra]).astype(np.float32)), constraint, truth

    clean = submap_of(steps)
    assert overlap_and_conflict(clean, submap_of([with_obstacle(step) for step in steps]), np.eye(4))[1] > 0.05
    assert overlap_and_conflict(clean, submap_of([with_obstacle(steps[0]), *steps[1:]]), np.eye(4))[1] < 0.01


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_description_tells_places_apart_whatever_the_heading(sensor):
    def description(step):
        return place_descriptor(new_metadata(step[0], None), step[0].points)

    steps = first_lap(sensor)
    turned = description(reframed(steps[10], se2.to_matrix(np.array([1.0, 2.0, 2.0]))))
    assert np.argmax([turned @ description(step) for step in steps[:40:5]]) == 2


def test_the_keyframe_database_does_not_depend_on_the_order_of_arrival(rng):
    keyframes = [step[0] for step in first_lap("laser2d")[:30]]
    ordered = KeyframeDatabase()
    shuffled = KeyframeDatabase()
    for keyframe, index in zip(keyframes, rng.permutation(30), strict=True):
        ordered.add(keyframe)
        shuffled.add(keyframes[index])
    assert shuffled.add(keyframes[3]) is None
    first = keyframes[0].key
    last = keyframes[-1].key
    assert [each.key for each in shuffled.walk(shuffled[first], 1)] == [k.key for k in keyframes[1:]]
    assert shuffled[last].travel == pytest.approx(ordered[last].travel, rel=0.01)


def test_a_closure_shortens_routes_until_it_is_removed():
    database = KeyframeDatabase()
    first, *_, last = [database.add(step[0]) for step in first_lap("laser2d")[:30]]
    for _ in range(2):
        database.link(first.key, last.key, 0.5)
        assert database.route_lengths(first)(last) == pytest.approx(0.5)
        assert database.route_lengths(first, [(first.key, last.key)])(last) == pytest.approx(last.travel)
        database.unlink(first.key, last.key)
        assert database.route_lengths(first)(last) == pytest.approx(last.travel)


def test_the_spatial_index_follows_a_map_that_moves():
    view = TrueMap(first_lap("laser2d"))
    database = KeyframeDatabase()
    metadata = [database.add(keyframe) for keyframe in view.keyframes.values()]
    index = NearbyIndex(database, view)
    for shift in (0.0, 50.0):
        view.truth = {key: se2.to_matrix(np.array([shift, 0.0, 0.0])) @ T for key, T in view.truth.items()}
        spot = (view.truth[metadata[60].key] @ np.append(metadata[60].view_centre, 1.0))[:3]
        assert index.around(spot, 1.0)[0][1] is metadata[60]


@pytest.mark.parametrize("sensor", SENSORS)
def test_relocalisation_needs_no_guess(sensor):
    view = TrueMap(first_lap(sensor))
    closer = view.closer()
    for keyframe, _, truth in second_lap(sensor)[25:33]:
        if (decisions := closer.relocalize(keyframe)).accepted:
            assert view.error(decisions, truth) < 0.05
            return
        assert decisions.rejections
    pytest.fail("not found in eight keyframes")


def test_relocalisation_searches_as_far_as_the_covariance_says():
    view = TrueMap(first_lap("laser2d"))
    keyframe, _, truth = second_lap("laser2d")[25]
    closer = view.closer()
    guess = truth @ se2.to_matrix(np.array([1.0, -0.8, 0.5]))
    assert not closer.relocalize(keyframe, guess, 1e-4 * np.eye(3)).accepted
    assert view.error(closer.relocalize(keyframe, guess, np.diag([0.25, 0.25, 0.07])), truth) < 0.05
    assert (
        closer.relocalize(keyframe, se2.to_matrix(np.array([500.0, 0, 0]))).rejections[0].reason.startswith("unmapped")
    )


def test_a_robot_is_not_located_in_the_map_of_another_building():
    closer = TrueMap(first_lap("laser2d")).closer()
    for keyframe, _, _ in other_building()[:9:3]:
        decisions = closer.relocalize(keyframe)
        assert not decisions.accepted and decisions.rejections


def test_a_match_with_little_overlap_gives_a_less_certain_closure_and_a_free_direction_stays_free():
    keyframe = new_metadata(first_lap("laser2d")[0][0], None)
    keyframe.scene_scale = 4.0
    registered = np.diag([0.0, 1e6, 1e7])
    slight, ample = (Match(keyframe, keyframe, np.eye(4), share, 0.0, registered).closure() for share in (0.4, 0.8))
    assert ample.information == pytest.approx(registered)
    assert slight.information[0] == pytest.approx(0.0)
    assert slight.information.diagonal()[1:] ** -0.5 == pytest.approx([0.028, 0.007], rel=0.01)


@pytest.mark.parametrize(("scene", "period", "ends"), [("rooms", (1.5, 0.0), True), ("aisles", (0.0, 5.0), False)])
def test_a_repetition_ends_only_where_both_look_alikes_conflict_with_the_map(scene, period, ends):
    simulation = usual("laser2d") if scene == "rooms" else simulate("laser2d", twin_aisles())
    again = drive(second_pass(simulation), trajectory=2, count=15)
    matcher = TrueMap(drive(simulation) + again).closer().matcher
    source, target = matcher.database[pose_key(1, 14)], matcher.database[pose_key(2, 14)]
    match = matcher.match(source, matcher.submap(target, False), matcher.between(source, target), SearchWindow(0, 0))
    assert match.well_constrained and not match.reason
    assert repetition_ends(matcher, match, np.array([*period, 0.0])) == ends
