"""Surveyed landmarks anchor a map, and one observation of a tag locates a robot."""

import numpy as np
import pytest
from backend_drives import Drive, arc, at, settings, twisted

from lsq_ros.io.known_landmarks import read_known_landmarks
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import KnownLandmark, landmark_key
from lsq_ros.support.errors import InputError

START = at(400.0, -250.0, 2.5)
ON_A_WALL = twisted(0, 0, 0, np.pi / 2, 0, 0)
TAGS = [
    START @ at(x, y, x) @ twisted(0, 0, z, 0, 0, 0) @ ON_A_WALL for x, y, z in ((2, -2, 1), (7, 5, 2), (-1, 9, 0.5))
]


def mapped(planar, kind, known, store=None):
    drive = Drive(arc(12, planar, START), planar)
    backend = Backend(settings(), store)
    backend.add_known_landmarks(known)
    for index in range(12):
        backend.add_observation(drive.see(index, TAGS[index // 4], kind, index // 4, flat=False))
        drive.feed(backend, index, index + 1)
    backend.finish()
    return backend, drive


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize(("kind", "count", "oriented"), [("pose", 1, True), ("pose", 3, False), ("point", 3, True)])
def test_known_landmarks_anchor_the_map(planar, kind, count, oriented, tmp_path):
    known = [KnownLandmark(index, TAGS[index], oriented) for index in range(3)][-count:]
    backend, drive = mapped(planar, kind, known, tmp_path / "map.lsq")
    backend.close()
    with Backend(settings(), tmp_path / "map.lsq") as reopened:
        assert drive.error(reopened) < 1e-3
        reply = reopened.covariance([landmark_key(2)])
        assert reply.status == "ok" and 0 < reply.blocks[0][0, 0] <= 1.01e-4
        with pytest.raises(InputError, match="anchored with landmark 2 at another place"):
            reopened.add_known_landmarks([KnownLandmark(2, TAGS[0], True)])


def test_one_known_position_gives_no_heading_and_leaves_the_map_alone():
    backend, drive = mapped(True, "pose", [KnownLandmark(0, TAGS[0], False)])
    with backend:
        assert np.allclose(backend.pose(drive.keys[0]), np.eye(4))
        assert backend.covariance([drive.keys[5]]).status == "ok"


@pytest.mark.parametrize("planar", [True, False])
def test_one_observation_locates_a_robot_and_three_move_it(planar):
    backend, _ = mapped(planar, "pose", [KnownLandmark(0, TAGS[0], True)])
    with backend:
        backend.reconfigure(settings(backend__mode="localization"))
        visit = Drive(arc(9, planar, START @ at(3, 1, 1.0)), planar, trajectory=2, robot="b")
        visit.feed(backend, 0, 2)
        assert backend.T_map_odom("b") is None
        backend.add_observation(visit.see(2, TAGS[1], "pose", 1, flat=False))
        visit.feed(backend, 2, 3)
        np.testing.assert_allclose(backend.T_map_odom("b"), visit.truth[0], atol=1e-3)

        visit.truth = at(4.0, 0.0, 0.0) @ visit.truth  # It is carried off, and its odometry does not notice.
        for index, expected in ((3, 4.0), (4, 4.0), (5, 0.0)):
            backend.add_observation(visit.see(index, TAGS[2], "pose", 2, flat=False))
            visit.feed(backend, index, index + 1)
            assert np.abs(backend.pose(visit.keys[index]) - visit.truth[index]).max() == pytest.approx(
                expected, abs=0.01
            )


@pytest.mark.parametrize(
    "text",
    [
        "7 1.5 2 3\n8 4 5 6\n",
        "tag36h11:7,1.5,2,3\nmarker_8,4,5,6\n",
        "X;Y;Z;Id;Note\r\n1,5;2;3;7,0;by the door\r\n4;5;6;8;\r\n",
        "# id x y z qx qy qz qw\n7 1.5 2 3 0 0 0 1\n8 4 5 6 0 0 1 0\n",
    ],
)
def test_a_survey_is_read_however_it_was_saved(text, tmp_path):
    (tmp_path / "tags.csv").write_bytes(text.encode("utf-16"))
    first, second = read_known_landmarks(tmp_path / "tags.csv")
    assert (first.id, second.id, first.has_orientation) == (7, 8, "qw" in text)
    assert first.T_map_landmark[:3, 3].tolist() == [1.5, 2, 3]


@pytest.mark.parametrize(
    ("text", "reason"),
    [("7 1 2\n", "line 1: give a landmark's id"), ("7 1 2 3\n7 1 2 4\n", "line 2: .* twice"), ("1.5 1 2 3\n", "no id")],
)
def test_a_bad_survey_is_refused_by_line(text, reason, tmp_path):
    (tmp_path / "tags.csv").write_text(text)
    with pytest.raises(InputError, match=reason):
        read_known_landmarks(tmp_path / "tags.csv")
