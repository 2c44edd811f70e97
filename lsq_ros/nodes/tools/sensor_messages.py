"""Scans as a sensor's driver would publish them."""

import numpy as np
from sensor_msgs.msg import CameraInfo, Image, LaserScan, NavSatFix, NavSatStatus, PointCloud2
from std_msgs.msg import Header

from lsq_ros.evaluation.simulator import Laser
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.nodes.common.conversions import packed, to_cloud, to_header
from lsq_ros.slam import scans
from lsq_ros.slam.records import GnssFix


def to_point_cloud(scan: scans.CloudScan, frame: str) -> PointCloud2:
    extras = {name: each for name, each in (("time", scan.times), ("intensity", scan.intensities)) if each is not None}
    columns = np.column_stack([scan.points, *extras.values()])
    return to_cloud(to_header(scan.stamp, frame), columns, ("x", "y", "z", *extras))


def to_laser_scan(scan: scans.LaserScan, frame: str, laser: Laser) -> LaserScan:
    field = float(np.radians(laser.field))
    increment = field / laser.columns
    ranges = np.full(laser.columns, np.inf)
    beams = np.rint((np.arctan2(scan.points[:, 1], scan.points[:, 0]) + field / 2) / increment).astype(int)
    ranges[beams % laser.columns] = np.linalg.norm(scan.points, axis=1)
    intensities = np.zeros(0 if scan.intensities is None else laser.columns)
    if scan.intensities is not None:
        intensities[beams % laser.columns] = scan.intensities
    return LaserScan(
        header=to_header(scan.stamp, frame),
        angle_min=-field / 2,
        angle_max=field / 2 - increment,
        angle_increment=increment,
        time_increment=laser.sweep / laser.columns,
        scan_time=1 / laser.rate,
        range_max=laser.max_range + 1.0,
        ranges=packed(ranges, "f"),
        intensities=packed(intensities, "f"),
    )


def to_nav_sat_fix(fix: GnssFix, frame: str) -> NavSatFix:
    return NavSatFix(
        header=to_header(fix.stamp, frame),
        status=NavSatStatus(status=NavSatStatus.STATUS_FIX),
        latitude=float(fix.latitude),
        longitude=float(fix.longitude),
        altitude=float(fix.altitude),
        position_covariance=fix.covariance.ravel(),
        position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN,
    )


def to_depth_image(scan: scans.DepthScan, frame: str) -> Image:
    height, width = scan.depth.shape
    image = Image(header=to_header(scan.stamp, frame), height=height, width=width, encoding="16UC1", step=2 * width)
    image.data = packed(np.rint(scan.depth * 1000).astype("<u2").view(np.uint8), "B")
    return image


def to_colour_image(colour: scans.ColourImage, frame: str) -> Image:
    height, width, channels = colour.pixels.shape
    layout = {"height": height, "width": width, "encoding": "rgb8" if channels == 3 else "mono8"}
    image = Image(header=to_header(colour.stamp, frame), step=channels * width, **layout)
    image.data = packed(colour.pixels, "B")
    return image


def to_camera_info(header: Header, camera: Pinhole, height: int, width: int) -> CameraInfo:
    projection = np.array([[camera.fx, 0, camera.cx, 0], [0, camera.fy, camera.cy, 0], [0, 0, 1, 0]], np.float64)
    return CameraInfo(header=header, height=height, width=width, k=projection[:, :3].ravel(), p=projection.ravel())
