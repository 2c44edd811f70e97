"""Colour over DDS: found with no setting, used in tracking, and shown in the point map."""

from dataclasses import replace

import numpy as np
import pytest
from node_bench import apart, matrix
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from tf2_msgs.msg import TFMessage

from lsq_ros import msg
from lsq_ros.evaluation.simulator import Colour, textured_wall
from lsq_ros.io.messages.point_fields import fields_of
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_transform
from lsq_ros.nodes.tools.sensor_messages import to_camera_info, to_colour_image, to_depth_image
from lsq_ros.slam.appearance import unpacked


@pytest.mark.slow
def test_a_colour_camera_of_its_own_is_found_and_holds_the_pose_along_a_wall(bench):
    colour = Colour(offset=(0.04, 0.0, 0.0, 0.0, 0.0, 0.0), size=(212, 120), field=62.0, delay=0.01)
    drive = replace(textured_wall(colour, width=160), skip=2.0, seconds=0.5)
    scans = [drive.scan(index) for index in range(drive.count)]
    bench.start("frontend", "backend", ros__sensor="depth", ros__reliability="reliable", ros__map_period=0.1)
    reports = bench.listen(msg.Tracking, "lsq_frontend/tracking")
    maps = bench.listen(PointCloud2, "lsq_backend/point_map")
    mounts = [("base_link", "depth", drive.T_base_sensor), ("depth", "color", scans[0].colour.T_depth_colour)]
    links = [to_transform(0, *mount) for mount in mounts]
    bench.publisher(TFMessage, "/tf_static", qos.latched()).publish(TFMessage(transforms=links))
    images = {name: bench.publisher(Image, f"{name}/image_raw") for name in ("depth", "color")}
    cameras = {name: bench.publisher(CameraInfo, f"{name}/camera_info") for name in images}
    bench.wait(0.5)
    for scan in scans:
        pair = {"color": (to_colour_image(scan.colour, "color"), scan.colour.camera)}
        for name, (image, camera) in (pair | {"depth": (to_depth_image(scan, "depth"), scan.camera)}).items():
            cameras[name].publish(to_camera_info(image.header, camera, image.height, image.width))
            bench.wait(0.02)
            images[name].publish(image)
    bench.wait_for(lambda: len(reports) == len(scans), "a report for each image")
    truth = np.linalg.solve(drive.truth.poses[0], drive.truth.poses[-1])
    assert apart(matrix(reports[-1].pose), truth) < 0.01
    assert {report.status for report in reports} == {msg.Tracking.STATUS_TRACKING}
    colours = unpacked("rgb", fields_of(bench.wait_for(lambda: maps, "the point map")[-1])["rgb"].ravel())
    assert np.nanstd(colours) > 20
