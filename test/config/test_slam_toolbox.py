"""Converting slam_toolbox's parameters, and the start pose that one of them becomes."""

import pytest

from lsq_ros.config import Config, load_config
from lsq_ros.config.ros import start_pose_numbers
from lsq_ros.config.slam_toolbox import convert
from lsq_ros.support.errors import InputError

PARAMETERS = """\
amcl:
  ros__parameters:
    map_frame: not_this_one
mapper:
  ros__parameters:
    solver_plugin: solver_plugins::CeresSolver
    base_frame: chassis
    scan_topic: /front/scan
    mode: localization
    map_file_name: warehouse
    map_start_pose: [1.5, -2, 0.25]
    map_start_at_dock: true
    throttle_scans: 2
    transform_publish_period: 0.05
    resolution: 0.1
    do_loop_closing: false
    minimum_travel_heading: 0.0
    invented: 1
"""


def test_a_file_is_converted_and_each_omission_has_a_reason(lsq, tmp_path):
    source = tmp_path / "mapper.yaml"
    output = tmp_path / "ours.yaml"
    source.write_text(PARAMETERS)
    left_out = lsq("config", source, "-o", output, "--set", "threads=3", "--json").json["left_out"]
    assert set(left_out) == {"solver_plugin", "map_file_name", "minimum_travel_heading", "invented"}
    assert "ros.store" in left_out["map_file_name"] and "above 0" in left_out["minimum_travel_heading"]
    assert all(name in output.read_text() for name in left_out)
    expected = {
        "threads": 3,
        "ros.sensor": "laser2d",
        "input.base_frame": "chassis",
        "input.topic": "/front/scan",
        "backend.mode": "localization",
        "ros.start_pose": "1.5 -2 0.25",
        "ros.throttle_scans": 2,
        "ros.transform_rate": 20.0,
        "map.resolution": 0.1,
        "loop.enabled": False,
    }
    assert load_config(output) == load_config(sensor="laser2d").with_values(expected)


def test_the_original_is_never_overwritten_or_taken_for_ours(lsq, tmp_path):
    source = tmp_path / "mapper.yaml"
    source.write_text(PARAMETERS)
    assert lsq("config", source, "-o", source).code == 2 and source.read_text() == PARAMETERS
    with pytest.raises(InputError, match="Convert it with `lsq config"):
        load_config(source)
    source.write_text(PARAMETERS + "lsq_backend:\n  ros__parameters:\n    threads: 5\n")
    assert lsq("config", source, "--json").json["threads"] == 5


def test_a_period_of_zero_turns_the_transform_off():
    assert convert({"transform_publish_period": "0"}).values["ros.publish_map_tf"] is False


@pytest.mark.parametrize("given", ["1.5 -2 0.25", "[1.5, -2, 0.25]", "1.5,-2,0.25", "1,5; −2; 0,25", [1.5, -2.0, 0.25]])
def test_a_start_pose_is_read_however_it_is_written(given):
    assert start_pose_numbers(Config().with_values({"ros.start_pose": given}).ros.start_pose) == [1.5, -2.0, 0.25]


@pytest.mark.parametrize("given", ["1 2", "dock", "1 2 nan", "1,5,2,0"])
def test_a_bad_start_pose_is_refused(given):
    with pytest.raises(InputError, match="x y yaw"):
        Config().with_values({"ros.start_pose": given})
