"""Bags with tags, reflectors and GNSS, from `lsq replay` to its files."""

import json
import lzma
from dataclasses import replace

import bag_writer as ros
import numpy as np
import pytest
from drive_messages import gnss_messages, laser_messages, tag_messages
from scipy.spatial.transform import Rotation

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import Gnss, Reflectors, TagCamera, corridor, marked_corridor, simulate
from lsq_ros.geometry import se2, se3
from lsq_ros.geometry.geodesy import Datum
from lsq_ros.io.trajectories import read_trajectory
from lsq_ros.slam.backend import Backend

TAGS = "--set", "input.tag_frames=auto"


def position_errors(folder, truth):
    return np.linalg.norm((read_trajectory(folder / "trajectory.tum").poses - truth)[:, :3, 3], axis=1)


def exported_track(folder, datum):
    (feature,) = json.loads((folder / "trajectory.geojson").read_text())["features"]
    return datum.to_map(np.array(feature["geometry"]["coordinates"])[:, [1, 0, 2]])


@pytest.mark.parametrize("length", [10.0, pytest.param(30.0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("markers", [TagCamera(), Reflectors()], ids=["tags", "reflectors"])
def test_a_bare_corridor_is_mapped_with_no_wheels(markers, length, lsq, tmp_path):
    drive = replace(marked_corridor(markers, seed=4), route=corridor(length).route)
    bag = ros.write_bag(tmp_path / "bag", laser_messages(drive) + (tag_messages(drive) if drive.tags else []), "mcap")
    settings = TAGS if drive.tags else ("--set", "input.reflector_intensity=1500")
    summary = lsq("replay", bag, "-o", tmp_path, "--truth", "/truth", *settings, "--json").json
    assert summary["errors"]["ate"]["rmse"] < 0.05
    with Backend(load_config(), tmp_path / "map.lsq") as backend:
        landmarks = backend.landmarks()
        reply = backend.covariance([landmark.key for landmark in landmarks], frame="map")
    distances = np.linalg.norm(np.array(reply.estimates)[:, None, :2, 3] - drive.markers[:, :2, 3], axis=2)
    assert reply.status == "ok" and len(set(distances.argmin(axis=1))) == len(landmarks) >= length / markers.spacing
    assert (distances.min(axis=1) < 4 * np.sqrt([block[:2, :2].trace() for block in reply.blocks])).all()
    assert all(landmark.keyframes for landmark in landmarks)
    assert '"Observations"' in (tmp_path / "report.html").read_text()


def test_surveyed_tags_anchor_the_map_and_a_tag_locates_the_robot_in_it(lsq, tmp_path):
    drive = replace(marked_corridor(TagCamera()), seconds=6.0)
    T_site_world = se2.to_matrix(np.array([120.0, -40.0, 2.0]))
    rows = [[index, *se3.from_matrix(T_site_world @ drive.markers[index])] for index in (1, 5)]
    np.savetxt(tmp_path / "tags.csv", rows, delimiter=",", header="id,x,y,z,qx,qy,qz,qw", comments="", fmt="%.9g")
    bag = ros.write_bag(tmp_path / "bag", laser_messages(drive) + tag_messages(drive))
    assert "set input.tag_frames=auto" in " ".join(lsq("inspect", bag).out.split())
    survey = "--set", f"backend.known_landmarks={tmp_path / 'tags.csv'}"
    assert lsq("replay", bag, "-o", tmp_path / "map", *TAGS, *survey).code == 0
    assert position_errors(tmp_path / "map", T_site_world @ drive.truth.poses).max() < 0.08

    visit = replace(drive, seed=1, skip=3.0, seconds=2.0)  # No scan could tell where in the corridor this is.
    bag = ros.write_bag(tmp_path / "visit", laser_messages(visit) + tag_messages(visit, "marker_{}"))
    assert lsq("replay", bag, "-o", tmp_path, "--map", tmp_path / "map/map.lsq", "--localize", *TAGS).code == 0
    assert position_errors(tmp_path, T_site_world @ visit.truth.poses).max() < 0.2


def test_fixes_put_the_track_the_cloud_and_the_graph_on_the_earth(lsq, tmp_path):
    laspy = pytest.importorskip("laspy")
    pyproj = pytest.importorskip("pyproj")
    drive = simulate("laser2d", seconds=12.0, gnss=Gnss(noise=0.2, outliers=0.05, antenna=(-0.6, 0.3, 0.0)))
    drive.route = drive.scene.route.reversed()  # So that the odometry's x axis does not point east.
    bag = ros.write_bag(tmp_path / "bag", laser_messages(drive) + gnss_messages(drive))
    outcome = lsq("replay", bag, "-o", tmp_path, "--json")
    assert outcome.json["gnss_fixes"] > 40 and "no line for" not in outcome.err
    track = exported_track(tmp_path, drive.gnss.datum)
    assert np.linalg.norm((track - drive.truth.poses[:, :3, 3])[:, :2], axis=1).max() < 0.25

    cloud = laspy.read(tmp_path / "map.las")
    assert cloud.header.parse_crs().to_epsg() == 32632
    geodetic = pyproj.Transformer.from_crs(32632, 4326).transform(cloud.x[::20], cloud.y[::20])
    points = drive.gnss.datum.to_map(np.column_stack([*geodetic, cloud.z[::20]]))
    walls = np.concatenate([drive.true_points(index) for index in range(0, drive.count, 4)])
    assert np.median(np.linalg.norm(points[:, None, :2] - walls[:, :2], axis=2).min(axis=1)) < 0.1

    graph = lsq("optimize", tmp_path / "graph.g2o", "-o", tmp_path / "again.g2o", "--json").json
    assert graph["chi2_initial"] > 40 and graph["chi2"] == pytest.approx(graph["chi2_initial"], rel=0.02)


def kitti_scan(path):
    """Millimetres, delta- and zigzag-coded, one byte plane after another."""
    planes = np.frombuffer(lzma.decompress(path.read_bytes()), "u1").reshape(3, 4, -1)
    codes = np.ascontiguousarray(planes.transpose(2, 0, 1)).view("<i4")[..., 0]
    return np.cumsum((codes >> 1) ^ -(codes & 1), axis=0) / 1000


@pytest.mark.slow
def test_the_real_kitti_fixes(data, lsq, tmp_path):
    folder = data / "lidar3d" / "kitti_0005"
    rows = np.genfromtxt(folder / "oxts.csv", delimiter=",", names=True)
    stamps = np.round(rows["stamp"] * 1e6).astype(np.int64) * 1000
    geodetic = np.column_stack([rows["lat"], rows["lon"], rows["alt"]])
    rotation = Rotation.from_euler("xyz", [0.01483, -0.00202, -0.00079]).as_quat()
    T_lidar_imu = se3.to_matrix(np.array([-0.8087, 0.3196, -0.7997, *rotation]))
    messages = [("/tf_static", stamps[0], ros.tf("base_link", "lidar", np.linalg.inv(T_lidar_imu)))]
    for path, stamp, place, sigma in zip(
        sorted(folder.glob("*.xz")), stamps, geodetic, rows["position_accuracy"], strict=True
    ):
        messages.append(("/points", stamp, ros.cloud(ros.xyz(kitti_scan(path)), stamp)))
        messages.append(("/gps/fix", stamp, ros.nav_sat_fix(*place, sigma**2 * np.eye(3), stamp, frame="base_link")))
    assert lsq("replay", ros.write_bag(tmp_path / "bag", messages, "mcap"), "-o", tmp_path).code == 0
    datum = Datum(*geodetic[0])
    rms = np.sqrt(np.square(exported_track(tmp_path, datum) - datum.to_map(geodetic)).sum(axis=1).mean())
    assert rms < 1.5
