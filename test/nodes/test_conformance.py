"""Our clouds and rotations against ROS's own libraries, where a full ROS install has them."""

import numpy as np
import pytest
from sensor_msgs.msg import PointField

from lsq_ros.config import Config
from lsq_ros.geometry import se2, se3, so3
from lsq_ros.io.messages import ScanDecoder, pose_of
from lsq_ros.nodes.common.conversions import to_cloud, to_header, to_pose

point_cloud2 = pytest.importorskip("sensor_msgs_py.point_cloud2", reason="needs a full ROS install")
transformations = pytest.importorskip("tf_transformations", reason="needs a full ROS install")


@pytest.mark.parametrize("datatype", [PointField.FLOAT32, PointField.FLOAT64])
def test_we_read_the_clouds_that_sensor_msgs_py_writes(rng, datatype):
    size = 4 if datatype == PointField.FLOAT32 else 8
    names = ("intensity", "z", "x", "y", "time")
    fields = [PointField(name=name, offset=size * i, datatype=datatype, count=1) for i, name in enumerate(names)]
    rows = np.column_stack([rng.normal(0, 10, (200, 4)), np.linspace(0, 0.1, 200)]).astype(f"f{size}")
    scan = ScanDecoder(Config().input).cloud(point_cloud2.create_cloud(to_header(10**18, "lidar"), fields, rows))
    np.testing.assert_allclose(np.column_stack([scan.points, scan.times]), rows[:, [2, 3, 1, 4]], rtol=1e-6)


def test_sensor_msgs_py_reads_the_clouds_that_we_write(rng):
    points = rng.normal(size=(50, 3)).astype(np.float32)
    np.testing.assert_array_equal(point_cloud2.read_points_numpy(to_cloud(to_header(0, "map"), points)), points)


def test_rotations_agree_with_tf_transformations(rng):
    for angles in rng.uniform(-1.5, 1.5, (50, 3)) * [2, 1, 2]:
        theirs = transformations.euler_matrix(*angles)
        other = so3.exp(rng.normal(size=3))
        ours = pose_of(to_pose(theirs))
        assert abs(ours[3:] @ transformations.quaternion_from_euler(*angles)) == pytest.approx(1.0)
        np.testing.assert_allclose(se3.to_matrix(ours), transformations.quaternion_matrix(ours[3:]), atol=1e-12)
        assert abs(
            so3.compose(ours[3:], other) @ transformations.quaternion_multiply(ours[3:], other)
        ) == pytest.approx(1.0)
        assert se2.from_matrix(theirs)[2] == pytest.approx(angles[2])
