"""`lsq merge`, on simulated maps that all use the same ids."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from backend_drives import Drive, arc, at, settings
from stored_maps import OFFICE, errors, stored

from lsq_ros.evaluation.simulator import Lidar, hall, second_pass, simulate, twin_aisles
from lsq_ros.geometry.geodesy import Datum
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import GnssFix


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    """Two stretches of a ring of corridor, which share a third of it in opposite directions."""
    folder = tmp_path_factory.mktemp("maps")
    first = stored(folder / "a.lsq", OFFICE, 0, 45)
    second = stored(folder / "b.lsq", second_pass(OFFICE, reverse=True), 50, 95, drift=0.005)
    return folder / "a.lsq", folder / "b.lsq", first | second


def test_maps_driven_in_opposite_directions_merge_and_stay_unchanged(maps, lsq, tmp_path):
    a, b, truth = maps
    before = a.read_bytes(), b.read_bytes()
    result = lsq("merge", a, b, "-o", tmp_path / "c.lsq", "--json").json
    assert result["pieces"] == 1 and result["closures"] >= 3 and result["keyframes"] == len(truth)
    assert result["inputs"][1]["trajectories"] == {"1": 0}
    assert errors(tmp_path / "c.lsq", truth).max() < 0.25
    assert (a.read_bytes(), b.read_bytes()) == before
    assert sorted(path.name for path in a.parent.iterdir()) == ["a.lsq", "b.lsq"]


def test_a_hint_is_followed_and_a_wrong_one_joins_nothing(maps, lsq, tmp_path):
    a, b, truth = maps
    poses = list(truth.values())
    T_a_b = np.linalg.solve(poses[0], poses[45])
    x, y, heading = *T_a_b[:2, 3], np.arctan2(T_a_b[1, 0], T_a_b[0, 0])
    wrong = lsq("merge", a, b, "-o", tmp_path / "c.lsq", "--hint", f"{x + 200} {y} {heading}")
    assert wrong.code == 2 and "near the hint" in wrong.err and not list(tmp_path.iterdir())
    assert lsq("merge", a, b, "-o", tmp_path / "c.lsq", "--hint", f"{x + 1} {y - 1} {heading + 0.2}").code == 0
    assert errors(tmp_path / "c.lsq", truth).max() < 0.25


@pytest.mark.slow
def test_two_buildings_with_the_same_corridors_are_not_joined(maps, lsq, tmp_path):
    stored(tmp_path / "other.lsq", second_pass(simulate("laser2d", seed=5)), 0, 45)
    arguments = "merge", maps[0], tmp_path / "other.lsq", "-o", tmp_path / "c.lsq"
    refused = lsq(*arguments)
    assert refused.code == 2 and "--partial" in refused.err and not (tmp_path / "c.lsq").exists()
    result = lsq(*arguments, "--partial", "--json").json
    assert (result["pieces"], result["closures"]) == (2, 0) and result["inputs"][1]["reason"]


@pytest.mark.slow
def test_twin_aisles_are_ambiguous_until_a_hint_decides(lsq, tmp_path):
    warehouse = simulate("laser2d", twin_aisles())
    truth = stored(tmp_path / "a.lsq", warehouse, 0, 64) | stored(tmp_path / "b.lsq", warehouse, 64, None)
    arguments = "merge", tmp_path / "a.lsq", tmp_path / "b.lsq", "-o", tmp_path / "c.lsq"
    refused = lsq(*arguments)
    assert refused.code == 2 and "ambiguous" in refused.err
    x, y = np.linalg.solve(*np.array(list(truth.values()))[[0, 64]])[:2, 3]
    assert lsq(*arguments, "--hint", f"{x + 0.5} {y - 0.5} 3.1").code == 0
    assert errors(tmp_path / "c.lsq", truth).max() < 0.1


def test_lidar_maps_merge(lsq, tmp_path):
    room = simulate("lidar3d", hall(), device=Lidar(mount=(0.0, 0.0, 0.8, 0.0, 0.0, 0.0), columns=360, beams=16))
    truth = stored(tmp_path / "a.lsq", room, 0, 16) | stored(tmp_path / "b.lsq", second_pass(room, reverse=True), 8, 26)
    assert lsq("merge", tmp_path / "a.lsq", tmp_path / "b.lsq", "-o", tmp_path / "c.lsq", "--json").json["pieces"] == 1
    assert errors(tmp_path / "c.lsq", truth).max() < 0.1


def test_a_shared_tag_joins_maps_and_unnamed_landmarks_stay_apart(lsq, tmp_path):
    drives = Drive(arc(6, True), True), Drive(arc(6, True, at(2.0, -3.0, 1.0)), True)
    for name, drive in zip("ab", drives, strict=True):
        with Backend(settings(), tmp_path / f"{name}.lsq", sync=False) as backend:
            drive.feed(backend)
            backend.add_observation(drive.see(2, at(3.0, 3.0, 0.5), "pose", 7))
            backend.add_observation(drive.see(3, drive.truth[3] @ at(1.0, 1.0)))
            backend.finish()
    result = lsq("merge", tmp_path / "a.lsq", tmp_path / "b.lsq", "-o", tmp_path / "c.lsq", "--json").json
    assert np.allclose(result["inputs"][1]["T_merged_input"], at(2.0, -3.0, 1.0), atol=1e-4)
    with Backend(settings(), tmp_path / "c.lsq") as merged:
        assert sorted(landmark.observations for landmark in merged.landmarks()) == [1, 1, 2]
        assert not merged.add_constraint(replace(drives[0].odometry[0]))


def test_maps_with_gnss_are_brought_to_the_first_datum(lsq, tmp_path):
    datum = Datum(48.0, 11.0, 500.0)
    starts = at(0.0, 0.0, 0.0), at(300.0, -200.0, 1.0)
    for name, start in zip("ab", starts, strict=True):
        drive = Drive(np.array([start @ at(3.0 * step) for step in range(20)]), True)
        with Backend(settings(), tmp_path / f"{name}.lsq", sync=False) as backend:
            drive.feed(backend)
            for keyframe, pose in zip(drive.keyframes, drive.truth, strict=True):
                backend.add_gnss_fix(
                    GnssFix(keyframe.stamp, *datum.to_geodetic(pose[:3, 3]), np.eye(3) / 100, np.zeros(3))
                )
            backend.finish()
    assert lsq("merge", tmp_path / "a.lsq", tmp_path / "b.lsq", "-o", tmp_path / "c.lsq").code == 0
    with Backend(settings(), tmp_path / "c.lsq") as merged:
        assert np.allclose(merged.pose(0), starts[1], atol=0.05)


def test_bad_input_writes_nothing(maps, lsq, tmp_path):
    a, b, _ = maps
    (tmp_path / "link.lsq").symlink_to(b)
    (tmp_path / "cut.lsq").write_bytes(b.read_bytes()[:20_000])
    with Backend(settings(), tmp_path / "spatial.lsq", sync=False) as backend:
        Drive(arc(3, False), False).feed(backend)
    output = tmp_path / "c.lsq"
    output.write_text("mine")
    for arguments, cause in (
        ((a, b, "-o", tmp_path / "link.lsq"), "never changed"),
        ((a, a, "-o", output), "twice"),
        ((a, tmp_path / "cut.lsq", "-o", output), "damaged"),
        ((a, tmp_path / "missing.lsq", "-o", output), "does not exist"),
        ((a, tmp_path / "spatial.lsq", "-o", output), "cannot merge"),
        ((a, b, "-o", output, "--hint", "1 2"), "--hint"),
    ):
        outcome = lsq("merge", *arguments)
        assert outcome.code == 2 and cause in outcome.err
    assert output.read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("step", ["_fold_log", "_rename"])
def test_a_merge_that_is_killed_as_it_writes_loses_nothing(step, maps, lsq, tmp_path):
    a, b, truth = maps
    output = tmp_path / "c.lsq"
    output.write_bytes(a.read_bytes())
    before = [path.read_bytes() for path in (a, b, output)]
    program = (
        "import os, sys; from lsq_ros.cli.app import main; from lsq_ros.slam.backend.storage import store;"
        f"store.{step} = lambda *_: os.kill(os.getpid(), 9); main(sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", program, "merge", a, b, "-o", output], check=False).returncode == -9
    assert [path.read_bytes() for path in (a, b, output)] == before
    assert lsq("merge", a, b, "-o", output).code == 0
    assert errors(output, truth).max() < 0.25 and list(tmp_path.iterdir()) == [output]
