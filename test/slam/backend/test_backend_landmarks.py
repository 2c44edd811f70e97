"""Pose-landmark graphs: every kind of observation, by id or associated, at and between keyframes."""

from dataclasses import replace

import numpy as np
import pytest
from backend_drives import SECOND, Drive, arc, at, settings, twisted

from lsq_ros.slam.backend import Backend
from lsq_ros.slam.backend.landmarks.observations import MAX_OBSERVATIONS_PER_KEYFRAME
from lsq_ros.slam.records import landmark_key
from lsq_ros.support.errors import InputError

both = pytest.mark.parametrize("planar", [True, False], ids=["planar", "spatial"])
MARKERS = [at(2, 3, 1.0), at(-3, 6, 2.0), at(7, 8, -1.0), at(0, 12, 0.5), at(-7, 1, 3.0)]
UPSIDE_DOWN = twisted(0.2, 0.1, 0, 0, 0, 0) @ twisted(0, 0, 0, np.pi, 0, 0)
CAMERA = np.array([[0, 0, 1, 0.2], [-1, 0, 0, 0], [0, -1, 0, 0.8], [0, 0, 0, 1.0]]) @ twisted(0, 0, 0, 0.2, 0, 0)


def drive_past(drive, markers, named=True, rng=None, **how):
    backend = Backend(settings())
    for index in range(len(drive.keys)):
        for name, marker in enumerate(markers):
            observation = drive.see(index, marker, name=name if named else None, **how)
            if rng:
                noise = rng.normal(0, observation.information.diagonal() ** -0.5)
                observation = replace(observation, measurement=observation.measurement + noise)
            backend.add_observation(observation)
        drive.feed(backend, index, index + 1)
    return backend


@both
@pytest.mark.parametrize("kind", ["point", "range_bearing", "bearing", "pose"])
def test_each_kind_pulls_drift_out(planar, kind):
    drive = Drive(arc(20, planar), planar, drift=at(0, 0, 0.02))
    assert drive.error(drive.feed(Backend(settings()))) > 1.5
    backend = drive_past(drive, MARKERS, kind=kind, mount=at(0.3, 0.1, 0.5), sigma=0.003)
    assert drive.error(backend) < 0.1
    assert [landmark.observations for landmark in backend.landmarks()] == [20] * 5
    for landmark in backend.landmarks():
        assert landmark.T_map_landmark[:3, 3] == pytest.approx(MARKERS[landmark.id][:3, 3], abs=0.1)


@pytest.mark.parametrize("kind", ["point", "range_bearing", "bearing", "pose"])
@pytest.mark.parametrize(("planar", "flat"), [(True, True), (True, False), (False, True)])
def test_an_upside_down_2d_sensor_or_a_tilted_camera_in_either_graph(kind, planar, flat):
    drive = Drive(arc(8, True), planar)
    mount = UPSIDE_DOWN if flat else CAMERA
    on_wall = twisted(0, 0, 1.5, 0, 0, 0) @ twisted(0, 0, 0, 0, np.pi / 2, 0)
    markers = [marker @ (twisted(0, 0, 0, np.pi, 0, 0) if flat else on_wall) for marker in MARKERS]
    backend = drive_past(drive, markers, kind=kind, mount=mount, flat=flat)
    assert backend.update().chi2 < 1e-6
    assert len(backend.landmarks()) >= 4
    for landmark in backend.landmarks():
        part = np.s_[:] if kind == "pose" else np.s_[:2, 3]
        assert landmark.T_map_landmark[part] == pytest.approx(markers[landmark.id][part], abs=1e-5)


def test_a_camera_point_keeps_its_uncertainty_in_a_planar_graph():
    drive = Drive(arc(1, True), True)
    backend = drive.feed(Backend(settings()))
    mount = CAMERA @ twisted(0, 0, 0, -0.2, 0, 0)
    observation = drive.see(0, at(4, 0), name=0, mount=mount, flat=False)
    backend.add_observation(replace(observation, information=np.diag(np.array([0.01, 0.02, 0.3]) ** -2)))
    backend.update()
    assert backend.covariance([landmark_key(0)]).blocks[0] == pytest.approx(np.diag([0.3, 0.01]) ** 2, abs=1e-9)


@both
@pytest.mark.parametrize("kind", ["point", "range_bearing"])
def test_unnamed_observations_find_their_landmarks(planar, kind, rng):
    drive = Drive(arc(32, planar), planar, drift=at(0.01, 0, 0.01), sigma=0.02)
    backend = drive_past(drive, MARKERS, named=False, rng=rng, kind=kind, sigma=0.005)
    assert len(backend.landmarks()) == 5
    assert backend.statistics().observations >= 155
    assert drive.error(backend) < 0.15


def test_the_gate_grows_with_drift_and_a_doubtful_match_is_rejected():
    drive = Drive(arc(32, True), True, drift=at(0, 0, 0.004), sigma=0.02)
    backend = drive.feed(Backend(settings()))
    twins = [at(1, -2), at(1, -2.3)]
    for marker in (at(2, 3), at(-4, 2), *twins):
        backend.add_observation(drive.see(0, marker))
    backend.add_observation(drive.see(30, twins[0]))
    (rejection,) = backend.update().rejections
    assert rejection.reason.startswith("ambiguous landmark: ")
    assert drive.error(backend) > 0.5
    for marker in (twins[0], at(2, 3), at(-4, 2)):  # The other two settle which twin it is.
        backend.add_observation(drive.see(31, marker))
    assert not backend.update().rejections
    assert [landmark.observations for landmark in backend.landmarks()] == [2, 2, 2, 1]
    assert drive.error(backend) < 0.1


@both
def test_an_observation_between_keyframes_waits_and_is_placed_by_its_stamp(planar):
    truth = arc(5, planar)
    fine = Drive(truth, planar)
    coarse = Drive(truth[::4], planar)
    coarse.keyframes[1] = replace(coarse.keyframes[1], stamp=4 * SECOND)
    backend = coarse.feed(Backend(settings()), stop=1)
    backend.add_observation(fine.see(3, MARKERS[0], name=0))
    backend.update()
    assert backend.statistics().waiting == 1
    (landmark,) = coarse.feed(backend, 1).landmarks()
    assert landmark.T_map_landmark[:3, 3] == pytest.approx(MARKERS[0][:3, 3], abs=1e-9)


def test_odometry_places_observations_with_no_further_keyframe_and_parking_adds_few():
    drive = Drive(np.array([at()] + [at(0.2, 0, 0.1)] * 99), True)
    backend = drive.feed(Backend(settings()), stop=1)
    for index in range(100):
        backend.add_odometry("", index * SECOND, drive.truth[index])
        backend.add_observation(drive.see(index, MARKERS[0], name=0))
        backend.update()
    assert backend.landmarks()[0].T_map_landmark[:2, 3] == pytest.approx(MARKERS[0][:2, 3])
    assert (backend.statistics().observations, backend.statistics().waiting) == (MAX_OBSERVATIONS_PER_KEYFRAME, 1)
    assert backend.durable(1, "observations").ranges() == [(0, 100)]


def test_a_restarted_front_end_s_observations_wait_for_its_own_keyframes():
    first = Drive(arc(3, True), True)
    second = Drive(np.array([at(5, 5)] * 20), True, 2)
    backend = first.feed(Backend(settings()))
    for index in range(10, 20):
        backend.add_odometry("", index * SECOND, at())
    backend.add_observation(second.see(12, MARKERS[0], name=0))
    backend.update()
    assert not backend.landmarks()
    backend.add_keyframe(second.keyframes[10])
    backend.update()
    assert backend.covariance([second.keys[10], landmark_key(0)], "relative").status == "ok"


@both
@pytest.mark.parametrize("kind", ["point", "pose"])
def test_shared_landmarks_join_two_robots(planar, kind):
    first = Drive(arc(4, planar), planar)
    second = Drive(arc(4, planar, at(4, 9, 3.0)), planar, 2, "b")
    backend = second.feed(drive_past(first, MARKERS, kind=kind))
    needed = 1 if kind == "pose" else 2 if planar else 3
    for name in range(needed):
        assert backend.statistics().pieces == 2
        backend.add_observation(second.see(name, MARKERS[name], kind, name))
        backend.update()
    assert backend.statistics().pieces == 1
    assert max(first.error(backend), second.error(backend)) < 1e-6


def test_a_misread_id_does_little_harm():
    drive = Drive(arc(10, True), True)
    backend = drive_past(drive, MARKERS)
    backend.add_observation(drive.see(9, MARKERS[3], name=0))
    backend.finish()
    assert drive.error(backend) < 0.05


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"measurement": np.array([np.nan, 1])}, "not finite"),
        ({"measurement": np.zeros(4)}, "2 or 3 numbers"),
        ({"kind": "range_bearing", "measurement": np.zeros(2)}, "positive"),
        ({"information": np.eye(3)}, "2×2"),
        ({"landmark_id": -1}, "landmark id"),
        ({"landmark_id": 0}, "full pose"),
        ({"robot": "a\0"}, "printable"),
    ],
)
def test_a_bad_observation_is_refused(change, words):
    drive = Drive(arc(2, True), True)
    backend = drive_past(drive, MARKERS[:1], kind="pose")
    with pytest.raises(InputError, match=words):
        backend.add_observation(replace(drive.see(1, MARKERS[1], name=1), **change))
    assert backend.received(1, "observations").end == 2


def test_observations_of_an_unknown_robot_do_not_pile_up(caplog):
    drive = Drive(arc(9, True), True, robot="typo")
    backend = Backend(settings(backend__max_waiting=3))
    for index in range(9):
        backend.add_observation(drive.see(index, MARKERS[0]))
    assert backend.statistics().waiting == 3
    assert caplog.text.count("'typo'") == 1
