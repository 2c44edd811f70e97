"""Colour and intensity beside geometry: accuracy with and without them, and Open3D's hybrid odometry.

python -m benchmarks.photometric

Times are CPU times of one frame, from decoded images to the pose, as the least of several interleaved runs.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.graph_peers import GRAPHS
from benchmarks.odometry import Odometry, scans_of, track
from lsq_ros.cli.common import format_table
from lsq_ros.evaluation.simulator import Colour, DepthCamera, Simulation, marked_tunnel, simulate, textured_wall
from lsq_ros.geometry import se3, se3_matrix
from lsq_ros.geometry.camera import intrinsics
from lsq_ros.io.intrinsics import read_intrinsics
from lsq_ros.io.messages.colour import read_colour_image
from lsq_ros.io.messages.depth import read_depth_image, to_metres
from lsq_ros.slam.scans import ColourImage, DepthScan, ReadyScan

GEOMETRY_ALONE = "frontend.photometric=false"
_ROUNDS = 3


def largest_error(run: Odometry, drive: Simulation) -> float:
    """The metres by which the sensor is off at worst, with only the first pose aligned."""
    truth = np.linalg.inv(drive.truth.poses[0]) @ drive.truth.poses
    return float(np.linalg.norm(((run.poses - truth) @ drive.T_base_sensor)[:, :3, 3], axis=1).max())


def tum_pair(folder: Path) -> tuple[list[ReadyScan], np.ndarray]:
    """Two real frames, and the second's pose in the first by motion capture."""
    camera = read_intrinsics(str(folder.parent / "kinect_params.txt"))
    scans = []
    for stamp, name in ((0, "prev"), (10**8, "curr")):
        colour = ColourImage(stamp, read_colour_image(folder / f"img_{name}.png", name), camera)
        depth = to_metres(read_depth_image(folder / f"dep_{name}.png", name), 5000)
        scans.append(ReadyScan(DepthScan(stamp, "camera", depth, camera, colour)))
    first, second = (se3.to_matrix(np.loadtxt(folder / f"pose_{name}.txt")) for name in ("prev", "curr"))
    return scans, se3_matrix.between(first, second)


def pair_error(pose: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Millimetres and degrees."""
    error = se3_matrix.local_coordinates(truth, np.ascontiguousarray(pose))
    return 1e3 * float(np.linalg.norm(error[:3])), float(np.degrees(np.linalg.norm(error[3:])))


def open3d_hybrid(scans: list[ReadyScan]) -> tuple[np.ndarray, float]:
    """The camera's poses by the tensor module's hybrid odometry, frame to frame, and its CPU seconds a frame."""
    import open3d as o3d

    odometry = o3d.t.pipelines.odometry
    camera = scans[0].scan.camera
    matrix = o3d.core.Tensor([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    frames = [
        o3d.t.geometry.RGBDImage(o3d.t.geometry.Image(scan.colour.pixels), o3d.t.geometry.Image(scan.depth))
        for scan, _, _ in scans
    ]
    poses = [np.eye(4)]
    started = time.process_time()
    for before, after in zip(frames, frames[1:], strict=False):
        result = odometry.rgbd_odometry_multi_scale(
            after, before, matrix, depth_scale=1.0, depth_max=4.0, method=odometry.Method.Hybrid
        )
        poses.append(poses[-1] @ result.transformation.numpy())
    return np.array(poses), (time.process_time() - started) / (len(scans) - 1)


def open3d_legacy_hybrid(scans: list[ReadyScan]) -> np.ndarray:
    """The second frame's pose by the older implementation, which is slower and has a wider basin."""
    import open3d as o3d

    odometry = o3d.pipelines.odometry
    camera = scans[0].scan.camera
    pinhole = o3d.camera.PinholeCameraIntrinsic(*scans[0].scan.depth.shape[::-1], *intrinsics(camera))
    first, second = (
        o3d.geometry.RGBDImage.create_from_color_and_depth(
            o3d.geometry.Image(scan.colour.pixels), o3d.geometry.Image(scan.depth), depth_scale=1.0, depth_trunc=4.0
        )
        for scan, _, _ in scans
    )
    hybrid = odometry.RGBDOdometryJacobianFromHybridTerm()
    return np.array(odometry.compute_rgbd_odometry(second, first, pinhole, np.eye(4), hybrid)[1])


def drive_rows() -> Iterator[tuple]:
    for drive in (textured_wall(width=640), marked_tunnel()):
        scans = list(scans_of(drive))
        errors = [largest_error(track(scans, *settings), drive) for settings in ((), (GEOMETRY_ALONE,))]
        if drive.sensor == "depth":
            mount = drive.T_base_sensor
            truth = np.linalg.inv(drive.truth.poses[0] @ mount) @ drive.truth.poses @ mount
            errors.append(float(np.linalg.norm((open3d_hybrid(scans)[0] - truth)[:, :3, 3], axis=1).max()))
        yield f"{drive.scene.name}, largest error (m)", *[*errors, None, None][:4]


def pair_rows() -> Iterator[tuple]:
    for folder in sorted((GRAPHS.parent / "pairs/tum_pairs").glob("case_*")):
        scans, truth = tum_pair(folder)
        poses = [track(scans).poses[1], track(scans, GEOMETRY_ALONE).poses[1], open3d_hybrid(scans)[0][1]]
        poses.append(open3d_legacy_hybrid(scans))
        yield f"TUM {folder.name}", *("{:.2f} mm, {:.3f}°".format(*pair_error(each, truth)) for each in poses)


def time_row() -> tuple:
    device = DepthCamera(width=640, height=480, rate=30.0, colour=Colour())
    scans = list(scans_of(simulate("depth", device=device, skip=3.0, seconds=1.0)))
    plain = [ready._replace(scan=replace(ready.scan, colour=None)) for ready in scans]

    def seconds(frames: list[ReadyScan]) -> float:
        started = time.process_time()
        track(frames)
        return (time.process_time() - started) / len(frames)

    rounds = [(seconds(scans), seconds(plain), open3d_hybrid(scans)[1]) for _ in range(_ROUNDS)]
    least = np.min(rounds, axis=0)
    return "a 640×480 frame", *(f"{1e3 * each:.1f} ms ({each / least[-1]:.2f})" for each in least), None


if __name__ == "__main__":
    header = ("input", "with the cue", "geometry alone", "Open3D hybrid", "its legacy hybrid")
    print(format_table([header, *pair_rows(), *drive_rows(), time_row()]))
