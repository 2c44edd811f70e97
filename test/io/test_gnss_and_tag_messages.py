"""NavSatFix as receivers fill it in, and tags as detectors name them."""

import bag_writer as ros
import numpy as np
import pytest

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry import se3, se3_matrix
from lsq_ros.geometry.transform_buffer import TransformBuffer
from lsq_ros.io.messages.gnss import GnssDecoder
from lsq_ros.io.messages.tags import TagDecoder

PLACE = 47.0, 8.0, 450.0
AHEAD = se3_matrix.translation(np.array([0.0, 0.0, 3.0]))


@pytest.fixture
def tree():
    tree = TransformBuffer()
    for parent, child in (("base_link", "gps"), ("base_link", "camera"), ("odom", "base_link")):
        tree.add(parent, child, 0, np.array([1.0, 2.0, 3.0, *se3.IDENTITY[3:]]), static=True)
    return tree


def fix_of(message, tree):
    return GnssDecoder(InputConfig(gnss_sigma=2.0)).fix(message, tree, "base_link")


@pytest.mark.parametrize(
    "message",
    [
        ros.nav_sat_fix(*PLACE, np.eye(3), status=-1),
        ros.nav_sat_fix(np.nan, np.nan, np.nan, np.eye(3)),
        ros.nav_sat_fix(0.0, 0.0, 0.0, np.eye(3)),
        ros.nav_sat_fix(*PLACE, 1e6 * np.eye(3)),
    ],
    ids=["no fix", "NaN", "0° 0°", "variance 1e6"],
)
def test_a_receiver_without_a_position_gives_none(message, tree):
    assert fix_of(message, tree) is None


@pytest.mark.parametrize(
    ("stated", "kind", "used"),
    [([1, 2, 3], 2, [1, 2, 3]), ([1, 2, 3], 0, [4, 4, 16]), ([0, 0, 0], 2, [4, 4, 16]), ([-1, 0, 0], 2, [4, 4, 16])],
)
def test_an_unknown_covariance_gets_the_configured_one(stated, kind, used, tree):
    fix = fix_of(ros.nav_sat_fix(*PLACE, np.diag(stated), covariance_type=kind), tree)
    assert fix.covariance.diagonal().tolist() == used and fix.antenna.tolist() == [1, 2, 3]


def test_an_unusable_altitude_and_an_unplaced_antenna_cost_only_themselves(tree, caplog):
    fix = fix_of(ros.nav_sat_fix(*PLACE, np.diag([1, 1, 1e6]), frame="navsat"), tree)
    assert np.isnan(fix.altitude) and fix.covariance[0, 0] == 2 and "base_link → navsat" in caplog.text


@pytest.mark.parametrize(
    ("patterns", "frame", "ids"),
    [
        ("auto", "tag36h11:7", [7]),
        ("auto", "/robot2/marker_12", [12]),
        ("auto", "fiducial_103", [103]),
        ("auto", "wheel_2", []),
        ("", "tag36h11:7", []),
        ("dock*, shelf_*", "shelf_4", [4]),
    ],
)
def test_the_frames_that_match_are_tags(patterns, frame, ids, tree):
    decoder = TagDecoder(InputConfig(tag_frames=patterns))
    message = ros.tf("camera", frame, AHEAD)
    tags = list(decoder.observations(message, tree, "base_link"))
    assert [tag.landmark_id for tag in tags] == ids
    for tag in tags:
        assert (tag.T_base_sensor @ tag.measurement)[:3, 3].tolist() == [1, 2, 6]
        assert tag.information[0, 0] == pytest.approx(0.03**-2)
    assert not list(decoder.observations(message, tree, "base_link"))  # A repeated detection.


@pytest.mark.parametrize("parent", ["odom", "map", "elsewhere"])
def test_a_tag_that_no_camera_on_the_robot_saw_is_named_and_left_out(parent, tree, caplog):
    decoder = TagDecoder(InputConfig(tag_frames="auto"))
    assert not list(decoder.observations(ros.tf(parent, "tag_1", AHEAD), tree, "base_link"))
    assert "The tag tag_1 is not used" in caplog.text
