"""Tags, reflectors and GNSS through both nodes."""

import json

import numpy as np
import pytest
from lsq_ros.srv import GetCovariance, Optimize, SaveMap
from node_bench import block_matrix, links, matrix
from sensor_msgs.msg import NavSatFix
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from lsq_ros.evaluation.metrics import evaluate
from lsq_ros.evaluation.simulator import Gnss, Reflectors, TagCamera, marked_corridor, simulate
from lsq_ros.geometry.geodesy import Datum
from lsq_ros.io.trajectories import read_trajectory
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.tools.demo import drive, settle
from lsq_ros.nodes.tools.simulator import SimulatedRobot

LASER = {"ros__sensor": "laser2d", "ros__reliability": "reliable"}


def mapped(bench, simulation):
    drive(bench, SimulatedRobot(bench.node, simulation))
    settle(bench)
    assert bench.call(Optimize, "lsq_backend/optimize").success


def save(bench, name):
    return bench.call(SaveMap, "lsq_backend/save_map", name=name)


@pytest.mark.slow
@pytest.mark.parametrize("markers", [TagCamera(), Reflectors()], ids=["tags", "reflectors"])
def test_a_bare_corridor_is_mapped_with_no_wheels(markers, bench):
    simulation = marked_corridor(markers, seed=3)
    settings = {"input__tag_frames": "tag36h11:*"} if simulation.tags else {"input__reflector_intensity": 1500.0}
    bench.start("frontend", "backend", **LASER, **settings)
    mapped(bench, simulation)
    assert save(bench, "path.tum").success
    ate = evaluate(read_trajectory(bench.maps / "path.tum"), simulation.truth)["ate"]["rmse"]
    assert ate < 0.05

    landmarks = [each for each in bench.graph().variables if each.kind != each.KIND_KEYFRAME]
    reply = bench.covariance([each.key for each in landmarks], frame=GetCovariance.Request.FRAME_PARENT)
    assert reply.status == reply.STATUS_OK and len(reply.blocks) >= 30 / markers.spacing
    for landmark, block in zip(landmarks, reply.blocks, strict=True):
        error = np.linalg.norm(simulation.markers[:, :2, 3] - matrix(landmark.pose)[:2, 3], axis=1).min()
        assert error < 4 * np.sqrt(block_matrix(block)[:2, :2].trace()) < 1.0
    assert bench.diagnosed("frontend", lambda status: status["unacknowledged"] == "0")["lost_messages"] == "0"


@pytest.mark.slow
def test_a_survey_in_the_map_folder_anchors_the_map(bench):
    simulation = marked_corridor(TagCamera())
    simulation.count = 60
    bench.maps.mkdir()
    rows = [[index, *simulation.markers[index, :3, 3] + [100, 50, 0]] for index in range(6)]
    np.savetxt(bench.maps / "tags.txt", rows, fmt="%g")
    bench.start("frontend", "backend", **LASER, input__tag_frames="auto", backend__known_landmarks="tags.txt")
    mapped(bench, simulation)
    np.testing.assert_allclose(matrix(bench.graph().variables[0].pose)[:2, 3], [100, 50], atol=0.1)
    assert "Clean the node up" in bench.set("backend", "backend.known_landmarks", "other.txt").reason


@pytest.mark.slow
def test_fixes_give_a_datum_the_earth_frame_and_georeferenced_files(bench):
    simulation = simulate("laser2d", seconds=12.0, gnss=Gnss(noise=0.2, outliers=0.05, antenna=(-0.6, 0.3, 0.0)))
    simulation.route = simulation.scene.route.reversed()
    bench.start("frontend", "backend", **LASER, input__gnss_topic="gps/fix")
    datums = bench.collect(NavSatFix, "lsq_backend/datum", qos.latched())
    mapped(bench, simulation)
    static = bench.collect(TFMessage, "/tf_static", qos.latched(10))
    (link,) = bench.wait_for(lambda: links(static, "earth"), "earth → map")
    (origin,) = datums
    datum = Datum(origin.latitude, origin.longitude, origin.altitude)
    assert link.child_frame_id == "map"
    np.testing.assert_allclose(matrix(link.transform), datum.T_earth_map, atol=1e-6)

    assert all(save(bench, name).success for name in ("path.geojson", "path.tum"))
    (feature,) = json.loads((bench.maps / "path.geojson").read_text())["features"]
    track = simulation.gnss.datum.to_map(np.array(feature["geometry"]["coordinates"])[:, [1, 0, 2]])
    truth = simulation.T_world_base(read_trajectory(bench.maps / "path.tum").stamps)
    assert np.linalg.norm((track - truth[:, :3, 3])[:, :2], axis=1).max() < 0.25
    reply = save(bench, "cloud.laz")
    assert reply.success or "`las` extra" in reply.message

    assert bench.call(Trigger, "lsq_backend/reset").success
    assert bench.wait_for(lambda: datums[1:], "the datum's withdrawal")[0].status.status < 0
