from dataclasses import replace

import numpy as np
import pytest

from lsq_ros.config import Config, load_config
from lsq_ros.evaluation.sharpness import Sharpness
from lsq_ros.evaluation.simulator import Lidar, simulate
from lsq_ros.evaluation.simulator.scenes import hall
from lsq_ros.evaluation.sweep import Trial, ranked, read_grid
from lsq_ros.geometry import se2
from lsq_ros.io.clouds import write_ply
from lsq_ros.io.trajectories import Trajectory, write_tum
from lsq_ros.support.errors import InputError


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a sweep")
    lidar = Lidar(mount=(0, 0, 0.8, 0, 0, 0), columns=240, beams=16, sweep=0.0, noise=0.005)
    drive = simulate("lidar3d", hall(), device=lidar, seconds=3.0, start=0)
    for index in range(drive.count):
        write_ply(drive.scan(index).points, folder / "scans" / f"{index}.ply")
    write_tum(Trajectory(drive.stamps, drive.truth.poses @ drive.T_base_sensor), folder / "truth.tum")
    return folder


def test_a_sweep_ranks_its_runs_and_writes_the_best_for_the_nodes(lsq, recording, tmp_path):
    # At 0.2 m no point is left, and at 1.8 m few are.
    grid = "--grid", "frontend.max_range=0.2,1.8,30", "--set", "solver.kernel=huber"
    result = lsq("sweep", recording / "scans", *grid, "--truth", recording / "truth.tum", "-o", tmp_path, "--json").json
    best, worse, failed = result["runs"]
    assert [run["values"]["frontend.max_range"] for run in result["runs"]] == [30, 1.8, 0.2]
    assert (
        best["error"] < 0.02
        and best["error"] < worse["error"]
        and failed["error"] is None
        and "range" in failed["failure"]
    )
    assert load_config(tmp_path / "best.yaml", sensor="lidar3d") == load_config(
        overrides=["frontend.max_range=30", "solver.kernel=huber"], sensor="lidar3d"
    )
    assert "/**:\n  ros__parameters:" in (tmp_path / "best.yaml").read_text()
    kept = lsq("eval", tmp_path / "trajectory.tum", "--truth", recording / "truth.tum", "--json").json
    assert kept["ate"]["rmse"] == pytest.approx(best["error"], abs=1e-5)


def test_the_best_file_names_the_topic_and_frames_of_a_bag(lsq, data, tmp_path):
    bag = data / "bags/ros1_hokuyo_scan_tools.bag"
    lsq("sweep", bag, "--grid", "frontend.kernel_width=2", "-o", tmp_path, "--json")
    config = load_config(tmp_path / "best.yaml")
    assert (config.ros.sensor, config.frontend.kernel_width) == ("laser2d", 2.0)
    assert (config.input.topic, config.input.base_frame) == ("/scan", "laser")


def test_without_a_truth_a_better_trajectory_fills_fewer_cells():
    drive = simulate("laser2d", seconds=20.0)
    sharpness = Sharpness(drive)
    truth = drive.truth
    drifts = [se2.to_matrix(np.linspace(0, [0, 0, angle], len(truth))) for angle in (0, 0.02, 0.1)]
    cells = [sharpness.cells(replace(truth, poses=drift @ truth.poses)) for drift in drifts]
    assert cells[0] < cells[1] < cells[2]
    turned = sharpness.cells(replace(truth, poses=se2.to_matrix(np.array([3, 1, 0.7])) @ truth.poses))
    assert turned == pytest.approx(cells[0], rel=0.15)


def test_time_decides_between_errors_that_tie(tmp_path):
    trials = [Trial({}, Config(), tmp_path, {"seconds": s}, error) for error, s in ((0.2, 1), (0.1, 9), (0.1005, 5))]
    assert [trial.seconds for trial in ranked(trials)] == [5, 9, 1]


def test_a_grid_is_every_combination():
    assert read_grid(["threads=1,2,1", "Loop.Gate=0,5;3"]) == [
        {"threads": threads, "loop.gate": gate} for threads in (1, 2) for gate in (0.5, 3.0)
    ]
    with pytest.raises(InputError, match="limit"):
        read_grid([f"{key}={','.join(map(str, range(1, 41)))}" for key in ("threads", "loop.gate")])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Say what to try"),
        (["--grid", "loop.gaet=1,2"], "loop.gate?"),
        (["--grid", "threads=1", "loop.gate=1,-2"], "'-2'"),
        (["--grid", "threads=1", "--truth", "absent.tum"], "absent.tum"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_replay(lsq, recording, tmp_path, arguments, message):
    outcome = lsq("sweep", recording / "scans", "-o", tmp_path / "out", *arguments)
    assert outcome.code == 2 and message in outcome.err and "Sweeping" not in outcome.err
    assert not (tmp_path / "out").exists()
