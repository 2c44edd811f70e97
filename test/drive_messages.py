"""A simulated drive as the (topic, recording time, message) of a bag."""

import bag_writer as ros
import numpy as np

from lsq_ros.geometry import se3_matrix


def laser_messages(drive, clockwise=False):
    """As a driver and a base would publish them."""
    device = drive.device
    messages = [("/tf_static", drive.start, ros.tf("base_link", "laser", drive.T_base_sensor))]
    step = np.radians(device.field) / device.columns
    period = device.sweep / device.columns
    start = -np.radians(device.field) / 2
    for index, stamp in enumerate(drive.stamps):
        scan = drive.scan(index)
        ranges = np.full(device.columns, np.inf)
        beams = np.round((np.arctan2(*scan.points.T[::-1]) - start) / step).astype(int)
        ranges[beams] = np.hypot(*scan.points.T)
        layout = (ranges[::-1], start + step * (device.columns - 1), -step) if clockwise else (ranges, start, step)
        message = ros.laser(*layout, stamp, period=period)
        if scan.intensities is not None:
            message.intensities = np.zeros(device.columns, "f4")
            message.intensities[-1 - beams if clockwise else beams] = scan.intensities
        messages.append(("/scan", stamp, message))
        messages.append(("/truth", stamp, ros.odometry(drive.truth.poses[index], stamp, "world")))
        if drive.wheels:
            messages.append(
                ("/tf", stamp + 20_000_000, ros.tf("odom", "base_link", drive.wheel_odometry[index], stamp))
            )
    return messages


def tag_messages(drive, name="tag36h11:{}"):
    """As apriltag_ros would publish them."""
    return [("/tf_static", drive.start, ros.tf("base_link", "camera", drive.tags.T_base_camera))] + [
        ("/tf", arrival, ros.tf("camera", name.format(tag.landmark_id), tag.measurement, tag.stamp))
        for arrival, tag in drive.tag_detections()
    ]


def gnss_messages(drive):
    mount = ros.tf("base_link", "gps", se3_matrix.translation(np.array(drive.gnss.antenna)))
    return [("/tf_static", drive.start, mount)] + [
        ("/gps/fix", fix.stamp, ros.nav_sat_fix(fix.latitude, fix.longitude, fix.altitude, fix.covariance, fix.stamp))
        for fix in drive.gnss_fixes()
    ]
