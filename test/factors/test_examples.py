"""The examples run, and find the truth that they made their data from."""

import runpy

import pytest

TOLERANCES = {
    "icp": 1e-9,
    "projective_registration": 2e-3,
    "bundle_adjustment": 0.01,
    "pose_graph": 0.15,
    "custom_factor": 5e-3,
    "bounds": 0.02,
    "plug_ins": 0.01,
    "imu_smoother": 2e-3,
}


@pytest.mark.parametrize("name", TOLERANCES)
def test_example_recovers_the_truth(name, root):
    assert runpy.run_path(str(root / "examples" / f"{name}.py"))["main"]() < TOLERANCES[name]
