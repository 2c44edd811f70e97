import logging
from itertools import accumulate

import numpy as np
import pytest

from lsq_ros.evaluation.metrics import consistency, evaluate
from lsq_ros.geometry import se2, se3
from lsq_ros.io.trajectories import Relations, Trajectory, write_tum
from lsq_ros.support.errors import InputError

START = 1_700_000_000 * 10**9


def driven(twists, period=10**8):
    poses = se3.to_matrix(np.array(list(accumulate(se3.exp(twists), se3.compose))))
    return Trajectory(START + period * np.arange(len(poses)), poses)


@pytest.fixture
def pair(rng):
    """A truth, and a drifting estimate in another frame, with jittered stamps and a gap."""
    twists = rng.normal([1, 0, 0, 0, 0, 0.02], 0.03, (300, 6))
    truth = driven(twists)
    estimate = driven(1.01 * twists + rng.normal(0, 0.003, twists.shape))
    elsewhere = se3.to_matrix(se3.exp(rng.normal(size=6)))
    kept = np.r_[5:100, 120:300]
    return Trajectory(
        estimate.stamps[kept] + rng.integers(-8e6, 8e6, len(kept)), elsewhere @ estimate.poses[kept]
    ), truth


@pytest.mark.parametrize(("align", "delta"), [("rigid", 1), ("similarity", 10), ("origin", 3), ("none", 1)])
def test_evo_reads_our_files_and_gets_our_figures(lsq, pair, tmp_path, align, delta):
    evo = pytest.importorskip("evo.core.metrics")
    from evo.core.sync import associate_trajectories
    from evo.tools.file_interface import read_tum_trajectory_file

    files = tmp_path / "estimate.tum", tmp_path / "truth.tum"
    for trajectory, file in zip(pair, files, strict=True):
        write_tum(trajectory, file)
    ours = lsq("eval", files[0], "--truth", files[1], "--align", align, "--delta", delta, "--json").json

    def expected(metric):
        metric.process_data((truth, estimate))
        return pytest.approx({name: metric.get_all_statistics()[name] for name in ours["ate"]}, rel=1e-6)

    estimate, truth = associate_trajectories(*map(read_tum_trajectory_file, files))
    assert ours["pairs"] == estimate.num_poses == 275
    assert ours["rpe"]["translation"] == expected(evo.RPE(evo.PoseRelation.translation_part, delta))
    assert ours["rpe"]["rotation_deg"] == expected(evo.RPE(evo.PoseRelation.rotation_angle_deg, delta))
    if align == "origin":
        estimate.align_origin(truth)
    elif align != "none":
        estimate.align(truth, correct_scale=align == "similarity")
    assert ours["ate"] == expected(evo.APE(evo.PoseRelation.translation_part))


def test_kitti_drift_of_a_known_scale_error_and_veer():
    ahead = np.tile([0.1, 0, 0, 0, 0, 0], (3000, 1))
    truth = driven(ahead)
    assert evaluate(driven(1.02 * ahead), truth)["drift"]["translation_percent"] == pytest.approx(2, rel=2e-3)
    veering = driven(ahead + [0, 0, 0, 0, 0, np.radians(0.001)])
    assert evaluate(veering, truth)["drift"]["rotation_deg_per_100m"] == pytest.approx(1, rel=2e-3)
    assert evaluate(driven(ahead[:900]), truth)["drift"] is None


def test_a_mirror_image_is_not_aligned_away(rng):
    truth = driven(rng.normal([1, 0, 0, 0, 0, 0], 0.3, (100, 6)))
    mirror = np.diag([1.0, -1, 1, 1])
    assert evaluate(Trajectory(truth.stamps, mirror @ truth.poses @ mirror), truth)["ate"]["rmse"] > 1


def test_a_truth_between_the_stamps_is_interpolated():
    fine = driven(np.tile([0.05, 0, 0, 0, 0, 0.001], (200, 1)), period=5 * 10**7)
    errors = evaluate(
        Trajectory(fine.stamps[::2], fine.poses[::2]), Trajectory(fine.stamps[1::2], fine.poses[1::2]), "none"
    )
    assert errors["interpolated"] and errors["pairs"] == 99 and errors["ate"]["max"] < 1e-4


def test_swapped_and_repeated_stamps_change_nothing(pair):
    estimate, truth = pair
    order = np.r_[1, 0, 0, 2 : len(estimate)]
    assert evaluate(Trajectory(estimate.stamps[order], estimate.poses[order]), truth) == evaluate(estimate, truth)


def test_relations_are_scored_where_the_estimate_covers_them(caplog):
    estimate = driven(np.tile([1.1, 0, 0, 0, 0, 0], (11, 1)))
    first, second = START + np.array([[0, 25, 0], [20, 65, 900]]) * 10**7
    relations = Relations(first, second, se2.to_matrix(np.array([[2, 0, 0], [4, 0, np.radians(2)], [90, 0, 0]])))
    errors = evaluate(estimate, relations)["relations"]
    assert (errors["count"], errors["translation"]["mean"], errors["rotation_deg"]["mean"]) == pytest.approx(
        (2, 0.3, 1)
    )
    assert "1 of 3 relations" in caplog.text


@pytest.mark.parametrize("group", [se2, se3], ids=["se2", "se3"])
def test_nees_is_one_for_honest_information_and_four_for_half_the_sigma(rng, group):
    sigmas = np.array([0.01, 0.1, 0.002] if group is se2 else [0.01, 0.1, 0.03, 0.001, 0.01, 0.002])
    truth = driven(np.tile([1, 0, 0, 0, 0, 0.8], (2001, 1)))
    noise = group.to_matrix(group.exp(rng.normal(0, sigmas, (2000, len(sigmas)))))
    measured = np.linalg.inv(truth.poses[:-1]) @ truth.poses[1:] @ noise
    for factor in (1, 4):
        information = np.tile(factor * np.diag(sigmas**-2), (2000, 1, 1))
        nees = consistency(truth, truth.stamps[:-1], truth.stamps[1:], measured, information)
        assert nees == pytest.approx(factor, rel=0.06)


def test_poses_without_times_pair_by_number_or_are_refused(pair):
    estimate, truth = pair
    unstamped = Trajectory(np.arange(300), truth.poses, stamped=False)
    assert evaluate(truth, unstamped)["ate"]["max"] < 1e-9
    with pytest.raises(InputError, match="275 poses and the truth 300"):
        evaluate(estimate, unstamped)


def test_another_clock_is_named_and_can_be_shifted(lsq, pair, tmp_path):
    _, truth = pair
    write_tum(truth, tmp_path / "estimate.tum")
    write_tum(Trajectory(truth.stamps - START, truth.poses), tmp_path / "truth.tum")
    command = "eval", tmp_path / "estimate.tum", "--truth", tmp_path / "truth.tum"
    assert lsq(*command).code == 2 and "share no time" in lsq(*command).err
    assert "300 poses" in lsq(*command, "--offset", START / 1e9).out


def test_a_truth_in_camera_axes_is_pointed_out(pair, caplog):
    estimate, truth = pair
    optical = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
    with caplog.at_level(logging.WARNING):
        evaluate(estimate, truth)
        assert not caplog.text
        evaluate(estimate, Trajectory(truth.stamps, truth.poses @ optical))
    assert "body axes" in caplog.text
