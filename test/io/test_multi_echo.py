"""MultiEchoLaserScan gives the scan that a LaserScan of its first valid echoes would."""

import bag_writer as ros
import numpy as np
import pytest

from lsq_ros.config import load_config
from lsq_ros.io.sources import open_source


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_the_first_valid_echo_is_taken(kind, tmp_path):
    def echoes(beams):
        return [ros.make("sensor_msgs/LaserEcho", np.array(beam, "f4")) for beam in beams]

    ranges = echoes([[1.0, 4.0], [], [0.01, 2.0], [np.nan], [np.inf, 3.0]])
    intensities = echoes([[10, 11], [], [12, 13], [14], [15, 16]])
    sweep = 0.0, 2 * np.pi, np.pi / 2, 0.01, 0.1, 0.05, 30.0
    message = ros.make("sensor_msgs/MultiEchoLaserScan", ros.header(ros.START, "laser"), *sweep, ranges, intensities)
    topics = [(f"/{side}_laser_2d", ros.START, message) for side in ("horizontal", "vertical")]
    source = open_source(ros.write_bag(tmp_path / "bag", topics, kind), load_config())
    (ready,) = source
    assert source.sensor == "laser2d" and source.survey.config.topic == "/horizontal_laser_2d"
    np.testing.assert_allclose(ready.scan.points, [[1, 0], [-2, 0], [3, 0]], atol=1e-5)
    np.testing.assert_allclose(ready.scan.times, [0, 0.02, 0.04], atol=1e-7)
    assert ready.scan.intensities.tolist() == [10, 13, 16]
